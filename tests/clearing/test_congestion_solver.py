"""The iterated programme against its cvxpy statement and against a direct AC optimisation."""

import casadi as ca
import numpy as np
import pytest
from grids import two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

from ilmgym.envs.congestion.clear import Settings, prepare
from ilmgym.envs.congestion.dispatch import clear
from ilmgym.envs.congestion.fast_programme import solve_quickly
from ilmgym.envs.congestion.programme import Limits, Terms, solve_statement
from ilmgym.physics.opf import Model, add_grid, column, scatter


def study_of(**values):
    return prepare(Settings.parse(values))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([(3, 0), (0, 3), (4, 2)]))
def test_the_quick_programme_is_the_stated_one(seed, decisions, sizes):
    rng, (n, gens), rows = np.random.default_rng(seed), sizes, 4
    most = rng.uniform(1, 20, n + gens)
    least = np.append(np.zeros(n), -rng.uniform(1, 20, gens))
    shares = np.append(1.0, rng.random(decisions - 1))[:, None]
    terms = Terms(
        rng.uniform(0.001, 0.3),
        rng.uniform(1, 10, n),
        rng.uniform(0, 5, n),
        rng.dirichlet(np.ones(decisions)),
        bool(seed % 2),
        rng.uniform(0.1, 5, decisions),
        shares * least,
        shares * most,
        least,
        most,
    )
    slopes = rng.normal(0.005, 0.01, (rows, n + gens))
    prices = rng.uniform(1e3, 1e4, rows)
    limits = Limits(rng.integers(0, decisions, rows), rng.normal(-0.1, 0.1, rows), slopes, prices)

    def objective(step):
        broken = np.maximum(-limits.margins(terms.totals @ step.plan), 0)
        return terms.cost(step.plan) + prices @ broken

    stated, quick = solve_statement(terms, limits), solve_quickly(terms, limits)
    assert objective(quick) == pytest.approx(objective(stated), rel=1e-6, abs=1e-5)
    assert quick.shadow_prices == pytest.approx(stated.shadow_prices, rel=1e-2, abs=0.5)


def direct_optimum(study, corrects):
    """The whole problem as one nonlinear programme, with a copy of the network for each state."""
    relief, conditions, model = study.relief, study.conditions, Model()
    security, types, price = relief.security, conditions.types[0], conditions.redispatch_per_mwh[0]
    net, n = security.network, len(security.customers)
    load_mw, load_mvar, gen_mw = (each[0] for each in conditions.schedule)
    least, most = (each[0] for each in relief.bounds(conditions))

    def moves(name, lower, upper, weight):
        up = model.variable(f"{name} up", len(upper), 0, upper, scale=10)
        down = model.variable(f"{name} down", len(lower), 0, -lower, scale=10)
        model.equation(f"{name} balance", ca.sum1((up - down)[n:]))
        model.cost(f"{name} redispatch", weight * price * (up + down)[n:])
        return up - down

    first = moves("first", least, most, 1.0)
    for state, weight in enumerate(relief.weights):
        total = first
        if corrects and state:
            lower, upper = (each[0] for each in relief.corrective_bounds(conditions))
            total = first + moves(f"after {state}", lower, upper, weight)
            model.constraint(f"total {state}", total, least, most)
        x = total[:n]
        per_mwh = relief.costs.k1 * x + column(relief.costs.k2 * (1 - types))
        model.cost(f"curtailment {state}", weight * per_mwh * x)
        slack_mw = scatter(model.variable(f"slack {state}", scale=100), [net.slack_gen], net.n_gen)
        ratio = column(load_mvar[security.customers] / load_mw[security.customers])
        add_grid(
            model,
            net,
            f"{state} ",
            load_mw=column(load_mw) - scatter(x, security.customers, net.n_bus),
            load_mvar=column(load_mvar) - scatter(ratio * x, security.customers, net.n_bus),
            gen_mw=column(gen_mw) + scatter(total[n:], security.generators, net.n_gen) + slack_mw,
            branch_out=np.arange(net.n_branch) == (security.outages[state - 1] if state else -1),
            voltage_limits="off",
            q_limits=False,
            hold_voltages=True,
        )
    solution = model.build().solve()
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
        dispatch = clear(study.relief, study.conditions, mode, solver=solver)
        assert dispatch.secure.all()
        assert dispatch.cost == pytest.approx(direct, abs=0.005)


def test_a_shadow_price_is_what_a_higher_limit_saves():
    tight, loose = (study_of(outage="2-5", max_loading_percent=each) for each in (100, 100.01))
    before, after = (clear(each.relief, each.conditions) for each in (tight, loose))
    assert before.cost - after.cost == pytest.approx(1e-4 * before.shadow_prices.sum(), rel=1e-2)


def test_a_state_without_a_power_flow_is_rescued_from_another_start():
    # The line can deliver 500 MW at most. At its 450 MVA, the sine of its angle is 0.45.
    network = two_buses(load_mw=[0, 300], rating_mva=450)
    study = study_of(network=network, outages="intact", marginal_type=0, load_level=2)
    dispatch = clear(study.relief, study.conditions)
    assert dispatch.secure.all()
    assert dispatch.curtailed_mw == pytest.approx([600 - 450 * (1 - 0.45**2) ** 0.5], abs=1e-3)
