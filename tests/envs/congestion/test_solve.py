"""The iterated programme against its cvxpy statement and against a direct AC optimisation."""

import numpy as np
import pytest
from grids import two_buses
from hypothesis import given, settings
from hypothesis import strategies as st

from ilmgym.envs.congestion.clear import Settings, prepare
from ilmgym.envs.congestion.model import ac_programme
from ilmgym.envs.congestion.solve import (
    Limits,
    Terms,
    optimal_dispatch,
    solve_quickly,
    solve_statement,
)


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
        rng.dirichlet(np.ones(decisions)),
        bool(seed % 2),
        rng.uniform(0.1, 5, decisions),
        rng.uniform(1e3, 1e4),
        shares * least,
        shares * most,
    )
    slopes = rng.normal(0.005, 0.01, (rows, n + gens))
    limits = Limits(rng.integers(0, decisions, rows), rng.normal(-0.1, 0.1, rows), slopes)

    def objective(step):
        broken = np.maximum(-limits.margins(step.plan), 0)
        return terms.cost(step.plan) + terms.fine * broken.sum()

    stated, quick = solve_statement(terms, limits), solve_quickly(terms, limits)
    assert objective(quick) == pytest.approx(objective(stated), rel=1e-6, abs=1e-5)
    assert quick.shadow_prices == pytest.approx(stated.shadow_prices, rel=1e-2, abs=0.5)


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
