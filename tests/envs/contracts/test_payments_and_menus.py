"""Payments and menus, against the papers' figures, closed forms and cvxpy."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from ilmgym import InputError
from ilmgym.envs.common.contracts import (
    CostModel,
    Menu,
    counterfactual_rent,
    eligible_types,
    liao_rents,
    optimal_menu,
    own_rents,
    payments,
    published_rents,
)

WU = CostModel(0.0025, 23)
LIAO = CostModel(2.388, 31.25)
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("reports", "mw", "printed"),
    [([0.9, 0.8, 0.75], [0.96, 0, 2.67], 26.79), ([0.8], [1.28], 5.89), ([0.75], [36.33], 212.20)],
)
def test_published_rule_gives_the_costs_of_wu_table_5_3(reports, mw, printed):
    paid = WU.cost(mw, reports) + published_rents(WU, reports, mw)
    assert paid.sum() == pytest.approx(printed, abs=0.005)


@given(seeds)
def test_published_rent_is_4_14_over_the_sorted_curtailed_customers(seed):
    rng = np.random.default_rng(seed)
    reports, mw = rng.uniform(size=6), rng.uniform(1, 9, 6) * (rng.random(6) < 0.7)
    order = [i for i in np.argsort(reports) if mw[i] > 0]
    expected = np.zeros(6)
    for below, i in pairwise(order):
        expected[i] = expected[below] + WU.k2 * (reports[i] - reports[below]) * mw[below]
    assert published_rents(WU, reports, mw) == pytest.approx(expected)


def test_published_rent_does_not_depend_on_the_order_of_equal_reports():
    rents = published_rents(WU, [0.5, 0.5, 0.7], [[1, 3, 2], [3, 1, 2]])
    assert rents == pytest.approx(np.array([[0, 0, 23 * 0.2 * 2]] * 2))


def test_a_customer_cut_whatever_it_reports_is_paid_as_the_lowest_type():
    rent = counterfactual_rent(WU, eligible_types(0.4), 0.75, lambda report: 36.318)
    assert WU.cost(36.318, 0.75) + rent == pytest.approx(462.72, abs=0.005)


def test_eligible_types_lie_strictly_above_the_marginal_one():
    assert eligible_types(0.7, 0.1, also=[0.2, 0.8, 0.83]).tolist() == [0.8, 0.83, 0.9, 1.0]


def test_marginal_type_breaks_even_at_the_price():
    assert WU.cost(40, WU.marginal_type(13.9, 40)) == pytest.approx(13.9 * 40)
    assert WU.marginal_type([np.inf, -5]).tolist() == [0, 1]


def test_the_payment_on_a_fine_grid_of_types_tends_to_wus_integral():
    exact = LIAO.cost(4.0, 0.8) + LIAO.k2 * 10 * 0.4**2 / 2
    types = np.linspace(0.4, 0.8, 4001)
    assert payments(LIAO, types, 10 * (types - 0.4))[-1] == pytest.approx(exact, rel=1e-4)


def least_cost_mw(model, reports, relief, most_mw, needed):
    """Minimise the reported cost subject to `relief @ mw >= needed`."""

    def supply(price):
        return np.clip((price * relief - model.k2 * (1 - reports)) / (2 * model.k1), 0, most_mw)

    return supply(brentq(lambda price: relief @ supply(price) - needed, 0, 1e5, xtol=1e-13))


def test_on_random_dispatches_no_lie_gains_by_default_and_most_have_one_that_does_as_published():
    rng, types = np.random.default_rng(0), eligible_types(0.4)
    default_gain, published_gain = [], []
    for _ in range(100):
        model = CostModel(rng.uniform(0.01, 1), 23)
        truth, relief, most = rng.choice(types, 4), rng.uniform(0.1, 1, 4), rng.uniform(1, 30, 4)
        needed = rng.uniform(0.1, 0.9) * relief @ most
        gains = []
        for me in range(4):
            reports = np.tile(truth, (len(types), 1))
            reports[:, me] = types
            mw = np.array([least_cost_mw(model, row, relief, most, needed) for row in reports])
            margin = model.cost(mw[:, me], types) - model.cost(mw[:, me], truth[me])
            own = own_rents(model, types, mw[:, me])
            mw_if = dict(zip(types, mw[:, me], strict=True)).__getitem__
            assert [counterfactual_rent(model, types, t, mw_if) for t in types] == pytest.approx(
                own
            )
            profit = margin + np.array([own, published_rents(model, reports, mw)[:, me]])
            honest = profit[:, types == truth[me]][:, 0]
            assert honest[0] >= 0
            gains.append(profit.max(1) - honest)
        default_gain.append(np.max(gains, 0)[0])
        published_gain.append(np.max(gains, 0)[1])
    assert max(default_gain) < 1e-9
    assert np.mean(np.array(published_gain) > 0.01) > 0.9


def profits_of(menu, model):
    """`[i, j]` is what type i makes from contract j."""
    return menu.payment - model.cost(menu.mw, menu.types[:, None])


def menu_programme(model, types, probability, value, most_mw):
    """The screening problem with every IC and IR constraint, in each type's profit and MW."""
    mw, profit = cp.Variable(len(types), nonneg=True), cp.Variable(len(types))
    payment = profit + model.k1 * mw**2 + model.k2 * cp.multiply(1 - types, mw)
    compatible = [
        profit[i] >= profit + model.k2 * cp.multiply(t - types, mw) for i, t in enumerate(types)
    ]
    problem = cp.Problem(
        cp.Maximize(probability @ (value * mw - payment)), [*compatible, profit >= 0, mw <= most_mw]
    )
    return problem.solve(cp.CLARABEL), mw.value


@given(seeds, st.integers(1, 7), st.sampled_from([0.0, 0.3, 2.388]), st.booleans())
def test_optimal_menu_solves_the_programme_with_all_constraints(seed, count, k1, with_gaps):
    rng, model = np.random.default_rng(seed), CostModel(k1, 31.25)
    types = np.sort(rng.choice(np.linspace(0, 1, 21), count, replace=False))
    probability = rng.dirichlet(np.ones(count)) + 0.01
    if with_gaps:
        probability[rng.permutation(count)[: count // 2]] = 0
    value, most_mw = rng.uniform(5, 70), rng.uniform(3, 30)
    menu = optimal_menu(model, types, probability, value, most_mw)
    best, mw = menu_programme(model, types, probability, value, most_mw)
    assert probability @ (value * menu.mw - menu.payment) == pytest.approx(best, rel=1e-6, abs=1e-5)
    assert menu.mw[probability > 0] == pytest.approx(mw[probability > 0], abs=5e-3)
    profits = profits_of(menu, model)
    assert (np.diag(profits) >= np.maximum(profits.max(1), 0) - 1e-9).all()


def test_a_rare_middle_type_is_pooled_with_the_one_below():
    types, probability = np.array([0.5, 0.6, 0.7]), np.array([0.5, 0.05, 0.45])
    menu = optimal_menu(LIAO, types, probability, 49.0)
    assert 0 < menu.mw[0] == menu.mw[1] < menu.mw[2]
    assert menu.payment[0] == pytest.approx(menu.payment[1])
    assert menu.mw == pytest.approx(menu_programme(LIAO, types, probability, 49, 99)[1], abs=1e-4)


def test_a_batch_of_menus_is_each_menu_alone():
    rng, types = np.random.default_rng(1), [0.2, 0.5, 0.6, 0.9]
    probability, value = rng.dirichlet(np.ones(4), 9), rng.uniform(10, 60, 9)
    alone = [optimal_menu(LIAO, types, p, v).mw for p, v in zip(probability, value, strict=True)]
    assert (optimal_menu(LIAO, types, probability, value).mw == alone).all()


def test_liao_eq_2_as_printed_pays_the_middle_type_to_claim_the_top_one():
    types, mw = np.array([0.5, 0.6, 0.7]), np.array([4.4, 7.0, 8.3])
    printed = Menu(types, mw, LIAO.cost(mw, types) + liao_rents(LIAO, types, mw))
    assert printed.payment[1] == pytest.approx(226.39, abs=0.005)
    assert np.diff(profits_of(printed, LIAO)[1])[1] == pytest.approx(4.06, abs=0.005)
    assert payments(LIAO, types, mw)[1] == pytest.approx(218.26, abs=0.005)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CostModel(-1, 2), "k1=-1"),
        (lambda: optimal_menu(LIAO, [0.6, 0.5], [0.5, 0.5], 40), "must ascend"),
        (lambda: optimal_menu(LIAO, [0.5, 0.6], [0, 0], 40), "not all 0"),
        (lambda: optimal_menu(CostModel(0, 2), [0.5], [1], 40), "unbounded"),
    ],
)
def test_ill_posed_problems_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
