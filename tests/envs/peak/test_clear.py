"""Liao's peak clearing, against PYPOWER, a MILP, brute force and the paper."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peers import pypower_case

import ilmgym
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.peak.case import PeakParams, peak_problem
from ilmgym.envs.peak.solve import Budgets, Supply, best_plan, best_subsets
from ilmgym.experiments.clear import clear
from ilmgym.physics.opf import optimal_power_flow

NOBODY = np.zeros(5, bool)


def problem_of(net="ieee14_liao", **params):
    parsed = PeakParams.parse({"network": net, "dispatch": "file", **params})
    return peak_problem(open_network(parsed), parsed)


@pytest.fixture
def files(tmp_path):
    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return {name: tmp_path / f"{name}.csv" for name in texts}

    return write


def test_twelve_periods_cost_135_537_16_and_the_accounts_add_up():
    cleared = clear("peak", {})
    facts, tables = cleared.facts, cleared.tables
    assert cleared.objective == pytest.approx(135_537.16, abs=0.01)
    assert (cleared.reference, facts["secure"], facts["uncovered_mwh"]) == ("local", True, 0)
    parts = facts["purchase_cost"] + facts["loss_cost"] + tables["awards"]["payment"].sum()
    assert parts == pytest.approx(cleared.objective)
    assert tables["customers"]["calls"].tolist() == [6, 4, 3, 8, 4]
    periods = tables["periods"]
    bought = tables["generators"].groupby("period", sort=False)["output_mw"].sum()
    needed = periods["load_mw"] - periods["interrupted_mw"] + periods["loss_mw"]
    assert bought.to_numpy() == pytest.approx(needed.to_numpy())


def test_the_papers_rule_runs_out_of_calls():
    cleared = clear("peak", {"policy": "myopic"})
    assert cleared.objective == pytest.approx(177_648.05, abs=0.01)
    assert cleared.facts["uncovered_mwh"] == pytest.approx(42.1)
    assert not cleared.facts["secure"]


def test_the_plan_solves_the_milp_over_the_same_power_flows():
    problem = problem_of()
    subsets, customers = Budgets(problem.max_calls).subsets, problem.customers
    cost = Supply(problem, 2).table(problem.load_scale).cost + subsets @ customers.payment_per_hour
    covers = subsets @ customers.mw >= problem.shortage_mw[:, None]
    chosen = cp.Variable(cost.shape, boolean=True)
    constraints = [
        cp.sum(chosen, axis=1) == 1,
        chosen <= covers,
        cp.sum(chosen @ subsets, axis=0) <= customers.max_calls,
    ]
    milp = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost - cost[:, :1], chosen))), constraints)
    least = milp.solve(cp.HIGHS, mip_rel_gap=0) + cost[:, 0].sum()
    assert best_plan(Supply(problem, 2)).total == pytest.approx(least, abs=1e-5)


def test_cost_and_nodal_prices_agree_with_pypower():
    from pypower.api import ppoption, runopf

    problem, called = problem_of(), np.array([0, 1, 1, 1, 1], bool)
    loads = problem.loads(1.0, called)
    # The charge on losses is one on all output, less a constant.
    charged = problem.net.replace(gen_cost=problem.net.gen_cost + np.array([0, 38, 0]))
    theirs = runopf(pypower_case(charged, **loads), ppoption(VERBOSE=0, OUT_ALL=0))
    ours = Supply(problem, 2).dispatch(1.0, called)
    assert ours.cost == pytest.approx(theirs["f"] - 38 * loads["load_mw"].sum(), abs=0.01)
    assert ours.price_per_mwh == pytest.approx(theirs["bus"][:, 13] - 38, abs=1e-3)


@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(1, 4))
def test_dynamic_programme_equals_brute_force(seed, customers, periods):
    rng = np.random.default_rng(seed)
    budgets = Budgets(rng.integers(0, 3, customers))
    cost = rng.normal(size=(periods, 2**customers))
    plans = np.array(list(product(range(2**customers), repeat=periods)))
    within = (budgets.subsets[plans].sum(1) <= budgets.max_calls).all(1)
    best = plans[within][cost[np.arange(periods), plans[within]].sum(1).argmin()]
    assert best_subsets(budgets, cost).tolist() == best.tolist()


@pytest.mark.parametrize("myopic", [False, True])
def test_cuts_find_what_enumeration_does(files, myopic):
    customers = "bus,mw,payment,max_calls\n3,30,1150,1\n4,9,300,2\n9,12,520,2\n14,5,190,1\n"
    periods = "load_scale,shortage_mw\n0.7,10\n1,0\n1,44\n"
    problem = problem_of(period_hours=0.5, **files(customers=customers, periods=periods))
    listed, cut = (
        best_plan(Supply(problem, 2), myopic, method) for method in ("enumeration", "cuts")
    )
    assert cut.total == pytest.approx(listed.total, rel=1e-5)
    assert 0 <= cut.gap <= 1e-5 * cut.total


@pytest.mark.slow
def test_twelve_customers_clear_on_a_users_network(files):
    net = ilmgym.load_network("case118")
    buses = np.argsort(-net.load_mw)[:12]
    mw, prices = net.load_mw[buses] / 10, np.random.default_rng(0).uniform(30, 70, 12)
    rows = [f"{b},{x},{x * p},1" for b, x, p in zip(net.bus_ids[buses], mw, prices, strict=True)]
    given_files = files(
        customers="bus,mw,payment_per_hour,max_calls\n" + "\n".join(rows),
        periods="period,load_scale,shortage_mw\nMon,0.95,50\nTue,1,70\n",
    )
    cleared = clear("peak", {"network": "case118", "starts": 1, **given_files})
    periods = cleared.tables["periods"]
    assert cleared.facts["method"] == "cuts" and cleared.facts["secure"]
    assert cleared.facts["gap"] <= 1e-5 * cleared.objective
    assert periods["period"].tolist() == ["Mon", "Tue"]
    assert (periods["interrupted_mw"] >= [50, 70]).all()
    assert cleared.tables["customers"]["calls"].max() == 1


def test_an_expensive_call_is_made_if_the_network_needs_it(files):
    net = ilmgym.load_network("ieee14_liao")
    short = net.replace(gen_max_mw=[150, 50, 50, 50, 42])
    texts = {"customers": "bus,mw,payment,max_calls\n3,20,9000,1\n"}
    texts["periods"] = "load_scale,shortage_mw\n1,0\n1.01,0\n"
    for method in ("enumeration", "cuts"):
        plan = best_plan(Supply(problem_of(short, **files(**texts)), 2), method=method)
        assert plan.called[:, 0].tolist() == plan.dispatch.within_limits.tolist() == [False, True]
        assert np.isfinite(plan.total) and plan.dispatch.violation_cost[0] > 20_000


def test_generators_without_costs_get_the_stated_default():
    net = ilmgym.load_network("ieee14_liao")
    unpriced, priced = (
        net.replace(gen_cost=np.tile(c, (5, 1))) for c in ([np.nan] * 3, [0.01, 40, 0])
    )
    costs = [Supply(problem_of(each), 2).dispatch(1.0, NOBODY).cost for each in (unpriced, priced)]
    assert costs[0] == costs[1]


def test_contracts_come_from_the_file_the_cost_model_or_a_menu(files):
    given_files = files(
        customers="name,bus,max_calls,mw,payment_per_hour,load_type,value_per_mwh\n"
        "mill,3,2,10,333,,\nfoundry,9,1,5,,0.6,\n,7,3,,,0.6,49.08\n",
        menus="bus,load_type,probability\n7,0.7,0.4\n7,0.5,0.2\n7,0.6,0.4\n",
    )
    customers = problem_of(**given_files).customers
    assert customers.names == ("mill", "foundry", "bus 7")
    assert customers.mw == pytest.approx([10, 5, 7.0048], abs=1e-4)
    designed = 2.388 * 7.0048**2 + 31.25 * (0.4 * 7.0048 + 0.1 * 4.3876)
    assert customers.payment_per_hour == pytest.approx([333, 122.2, designed], abs=0.01)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"customers": "bus,mw,payment,max_calls\n99,1,1,1\n"}, "line 2.*no bus 99"),
        ({"customers": "bus,mw,payment,max_calls\n5,4,1,1\n5,4,1,1\n"}, "line 3.*load is 7.6 MW"),
        ({"customers": "bus,mw,max_calls\n5,4,1\n"}, "line 2.*or a load_type"),
        ({"customers": "bus,load_type,max_calls\n5,0.5,1\n"}, "line 2.*`menus`"),
        ({"menus": "bus,load_type,mw\n1,0.5,1\n"}, "0.8 is not on the bus's menu: 0.5"),
        ({"menus": "bus,load_type,mw\n1,0.7,2\n1,0.8,1\n"}, "line 3.*lying would pay"),
        ({"menus": "bus,load_type,probability\n1,0.7,0.2\n1,0.8,0.2\n"}, "add up to 0.4"),
        ({"periods": "load_scale,shortage_mw\n1,-3\n"}, "line 2.*at least 0"),
    ],
)
def test_bad_files_are_refused_by_line(files, texts, message):
    with pytest.raises(ilmgym.InputError, match=message):
        problem_of(**files(**texts))


@pytest.mark.slow
def test_reproduce_covers_every_table(paper_figures):
    figures = paper_figures("liao")
    assert not [figure for figure in figures if figure.status == "mismatch"]
    quantities = [each for each in figures if each.source.endswith("Table 1")]
    assert len(quantities) == 14
    assert max(abs(each.computed - each.printed) for each in quantities) < 0.04
    computed = {figure.quantity: figure.computed for figure in figures}
    expected = {
        "K1 ($/MW²h)": 2.388,
        "cost of interruption ($)": 558.61,
        "cost of purchasing before ($)": 11_382.05,
        "cost of purchasing after ($)": 10_591.88,
        "mean nodal price before ($/MWh)": 40.94,
        "twelve periods planned together ($)": 135_537.16,
    }
    assert {name: computed[name] for name in expected} == pytest.approx(expected, abs=0.01)


def test_the_supply_respects_all_that_the_standard_optimal_power_flow_does():
    net = ilmgym.load_network("ieee14_liao")
    points = np.full((5, 3, 2), np.nan)
    points[1] = [[0, 0], [30, 600], [140, 6100]]
    detailed = {
        "angle_max": np.radians(7),
        "gen_cost_points": points,
        "gen_regulates": [True, True, True, False, True],
    }
    costs = []
    for changes in [{}, *({name: value} for name, value in detailed.items())]:
        problem = problem_of(net.replace(**changes), loss_price_per_mwh=0, free_mvar=True)
        costs.append(Supply(problem, 1).dispatch(1.0, NOBODY).cost)
        assert costs[-1] == pytest.approx(optimal_power_flow(problem.net).objective, abs=1e-3)
    assert costs[1] > costs[0] + 1 and abs(costs[2] - costs[0]) > 1
    assert costs[3] == pytest.approx(costs[0])  # its Mvar are dispatched all the same
    held = Supply(problem_of(problem.net, loss_price_per_mwh=0), 1).dispatch(1.0, NOBODY)
    assert held.gen_mvar[3] == pytest.approx(net.gen_mvar[3]) and held.cost > costs[0]


def test_liaos_customers_come_with_the_content_of_his_network():
    net = ilmgym.load_network("ieee14_liao")
    changed = net.replace(load_mw=1.01 * net.load_mw)
    problems = problem_of(net.replace(name="mine")), problem_of(changed, preset="ieee14_liao")
    assert [each.customers.mw.sum() for each in problems] == pytest.approx([25.7, 25.7])
    assert problem_of(changed).customers.names[0] == "bus 3"
