"""The iterated programme against its cvxpy statement and against a direct AC optimisation."""

from dataclasses import replace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from grids import two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

from ilmgym.envs.congestion.clear import Settings, prepare
from ilmgym.envs.congestion.model import ac_programme
from ilmgym.envs.congestion.solve import (
    iteration,
    minimise,
    optimal_dispatch,
    programme,
    rents,
    survivable,
)
from ilmgym.envs.congestion.solve.programme import (
    Limits,
    Step,
    Terms,
    solve_in_blocks,
    solve_quickly,
    solve_statement,
)
from ilmgym.physics import Network


def study_of(**values):
    return prepare(Settings.parse(values))


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.sampled_from([(3, 0, 4), (0, 3, 4), (4, 2, 4), (9, 4, 90), (150, 70, 60), (0, 210, 5)]),
)
def test_the_quick_programme_is_the_stated_one(seed, decisions, sizes):
    """The larger ones are solved in part, and in some of them many limits stay broken."""
    rng, (n, gens, rows) = np.random.default_rng(seed), sizes
    most = rng.uniform(1, 20, n + gens)
    least = np.append(np.zeros(n), -rng.uniform(1, 20, gens))
    shares = np.append(1.0, rng.random(decisions - 1))[:, None]
    terms = Terms(
        rng.uniform(0.001, 0.3),
        rng.uniform(1, 10, n),
        rng.dirichlet(np.ones(decisions)),
        bool(seed % 2),
        rng.uniform(0.1, 5, decisions),
        rng.uniform(1e3, 1e4),
        shares * least,
        shares * most,
        least,
        most,
    )
    slopes = rng.normal(0.005, 0.01, (rows, n + gens)) * rng.choice([1, 0.03])
    limits = Limits(
        rng.integers(0, decisions, rows), np.arange(rows) % 7, rng.normal(-0.1, 0.1, rows), slopes
    )

    def objective(step):
        broken = np.maximum(-limits.margins(step.plan), 0)
        return terms.cost(step.plan) + terms.fine * broken.sum()

    stated, near = solve_statement(terms, limits), Step(0 * terms.lower_mw, np.zeros(rows))
    with patch.object(programme, "solve_quickly", None):  # on which it would fall back
        in_blocks = solve_in_blocks(terms, limits, near)
    for quick in (solve_quickly(terms, limits, near), in_blocks):
        assert objective(quick) == pytest.approx(objective(stated), rel=1e-6, abs=1e-5)
        assert quick.plan[:, n:].sum(axis=1) == pytest.approx(0, abs=1e-5)
        assert quick.shadow_prices == pytest.approx(stated.shadow_prices, rel=1e-2, abs=0.5)
        assert (abs(quick.plan.clip(terms.lower_mw, terms.upper_mw) - quick.plan) < 1e-6).all()


def test_a_large_fine_does_not_make_the_programme_look_unbounded():
    most = np.full((1, 12), 1000.0)
    terms = Terms(
        0.0025, np.linspace(2, 9, 12), np.ones(1), True, np.ones(1), 2.5e9, 0 * most, most, 0, most
    )
    limits = Limits(np.zeros(1, int), np.zeros(1, int), np.array([-0.23]), np.full((1, 12), 0.003))
    step = solve_quickly(terms, limits, Step(0 * most, np.zeros(1)))
    assert step.plan[0] == pytest.approx([0.23 / 0.003, *np.zeros(11)], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["corrective", "both"])
def test_the_ways_of_a_large_market_give_the_same_costs_and_rents(mode, monkeypatch):
    outages = "1-2,1-3,2-4,3-4,2-5,2-6,4-6,5-7,6-7,6-8,4-12" if mode == "both" else "all"
    study = study_of(outages=outages, load_level=1.15, corrective_share=0.15)
    relief, conditions, found = study.relief, study.conditions, []
    for many in (np.inf, 0):
        monkeypatch.setattr(iteration, "_MANY_CORRECTIONS", many)
        dispatch = optimal_dispatch(relief, conditions, mode)
        kept = survivable(replace(study.task(conditions), mode="corrective"))
        found.append((dispatch.cost + dispatch.fines, rents(relief, conditions, dispatch), kept))
    (objective, rent, kept), (quick_objective, quick_rent, quick_kept) = found
    assert quick_objective == pytest.approx(objective, rel=1e-5)
    assert rent.max() > 1
    assert quick_rent == pytest.approx(rent, abs=2e-3 * rent.max())
    assert np.array_equal(quick_kept, kept)


def direct_optimum(study, corrects):
    solution = ac_programme(study.relief, study.conditions, corrects).build().solve()
    assert solution.ok
    return solution.objective


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"outages": "1-3,4-6", "redispatch_price": 2},
        {"outages": "1-3,4-6", "redispatch_price": 2, "load_level": 1.1, "k1": 0.2},
        {"mode": "both", "corrective_share": 0.15, "outages": "1-3,2-5", "redispatch_price": 2},
        {"network": "ne39_wu", "redispatch_price": 1},
    ],
    ids=str,
)
def test_the_iteration_finds_the_direct_ac_optimum(values):
    study, mode = study_of(**values), values.get("mode", "preventive")
    direct = direct_optimum(study, corrects=mode == "both")
    assert direct > 1
    for solver in (solve_statement, solve_quickly):
        dispatch = optimal_dispatch(study.relief, study.conditions, mode, solver=solver)
        assert dispatch.secure.all()
        assert dispatch.cost == pytest.approx(direct, abs=0.005)


def test_a_narrow_trust_region_does_not_bind_the_corrections():
    """Row 0 may not move, and the correction still may, as far as the total allows."""
    zero, ten = np.zeros((2, 1)), np.array([[0.0], [10.0]])
    terms = Terms(
        0.0, np.ones(1), np.array([0.9, 0.1]), True, np.ones(2), 1e3, zero, ten, zero[0], ten[1]
    )
    limits = Limits(np.array([1]), np.array([0]), np.array([-0.4]), np.array([[0.1]]))
    for solver in (solve_statement, solve_quickly):
        assert solver(terms, limits, Step(zero, np.zeros(1))).plan.ravel() == pytest.approx(
            [0, 4], abs=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["preventive", "both"])
def test_outages_that_enter_as_they_break_give_the_direct_optimum(mode):
    outages = "1-2,1-3,2-4,3-4,2-5,2-6,4-6,5-7,6-7,6-8,4-12"
    study = study_of(outages=outages, load_level=1.05, corrective_share=0.15)
    dispatch = optimal_dispatch(study.relief, study.conditions, mode)
    assert dispatch.secure.all()
    assert dispatch.cost == pytest.approx(direct_optimum(study, mode == "both"), abs=0.005)


def test_fines_count_in_outages_that_never_entered(monkeypatch):
    """Some branches are overloaded in most outages, and nothing can fully relieve them."""
    study = study_of(
        outages="all", max_loading_percent=55, curtailable_share=0.05, max_redispatch_mw=2
    )
    task = study.task(study.conditions)
    lazy = minimise(task)
    assert lazy.broken.sum() > 20
    monkeypatch.setattr(iteration, "FEW_CONTINGENCIES", 100)
    assert task.merit(lazy) == pytest.approx(task.merit(minimise(task)), rel=1e-6)


def test_no_outage_that_is_left_out_can_be_added():
    study = study_of(outages="all", load_level=1.1)
    task = study.task(study.conditions)
    kept = survivable(task)
    assert minimise(task.only(kept)).secure
    assert 1 < np.count_nonzero(~kept) < 8
    for row in np.flatnonzero(~kept):
        assert not minimise(task.only(kept | (task.contingencies == row)), starts=3).secure


def test_analytic_slopes_equal_differences_of_the_margins():
    study = study_of(network="ne39_wu", checks="thermal,voltage")
    task, rng = study.task(study.conditions), np.random.default_rng(0)
    plan = 0.2 * task.terms.upper_mw
    wanted = rng.random(task.assess().margins.shape) < 0.2
    step = 0.01 * rng.normal(size=plan.shape)
    change = task.assess(plan + step).margins - task.assess(plan - step).margins
    assert task.slopes(plan, wanted) @ step[0] == pytest.approx(change[wanted] / 2, abs=1e-8)


def test_a_shadow_price_is_what_a_higher_limit_saves():
    tight, loose = (study_of(outage="2-5", max_loading_percent=each) for each in (100, 100.01))
    before, after = (optimal_dispatch(each.relief, each.conditions) for each in (tight, loose))
    assert before.cost - after.cost == pytest.approx(1e-4 * before.shadow_prices.sum(), rel=1e-2)


def test_a_state_without_a_power_flow_is_rescued_from_another_start():
    # The line can deliver 500 MW at most. At its 450 MVA, the sine of its angle is 0.45.
    network = two_buses(load_mw=[0, 300], rating_mva=450)
    study = study_of(network=network, outages="intact", marginal_type=0, load_level=2)
    dispatch = optimal_dispatch(study.relief, study.conditions)
    assert dispatch.secure.all()
    assert dispatch.curtailed_mw == pytest.approx([600 - 450 * (1 - 0.45**2) ** 0.5], abs=1e-3)


@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_where_only_voltage_collapse_binds_the_cheapest_point_of_its_edge_is_found(mode, tmp_path):
    """Behind the reactance x, a load has a power flow as long as Q + x P^2 <= 1 / (4 x)."""
    network = Network(
        bus_ids=[1, 2, 3, 4],
        load_mw=[0, 80, 60, 100],
        load_mvar=[0, 5, 50, 10],
        gen_bus=[0],
        branch_from=[0, 0, 1, 0],
        branch_to=[1, 1, 2, 3],
        branch_x=[0.2, 0.2, 1e-5, 0.05],
        rating_mva=5000,
    )
    (tmp_path / "customers.csv").write_text("bus,type\n2,0.9\n3,0.7\n4,0.95\n")
    given = {"network": network, "customers": tmp_path / "customers.csv", "outage": "1-2#1"}
    study = study_of(**given, mode=mode, load_level=1.4, corrective_share=0.3, k1=0.05)
    dispatch = optimal_dispatch(study.relief, study.conditions, mode)

    cut_mw, (load_mw, load_mvar, _) = cp.Variable(3, nonneg=True), study.conditions.schedule
    kept = 1 - cut_mw[:2] / load_mw[0, 1:3]
    p, q = kept @ load_mw[0, 1:3] / 100, kept @ load_mvar[0, 1:3] / 100
    linear = study.relief.costs.marginal_cost(0.0, study.conditions.types[0])
    cost = 0.05 * cp.sum_squares(cut_mw) + linear @ cut_mw
    cp.Problem(cp.Minimize(cost), [q + 0.2 * p**2 <= 1.25]).solve(cp.CLARABEL)
    assert dispatch.secure.all()
    assert cut_mw.value[:2].min() > 1
    assert dispatch.moves_mw[1, :3] == pytest.approx(cut_mw.value, abs=0.05)
