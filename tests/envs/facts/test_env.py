from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import pypower_flow
from pypower.api import case39

from ilmgym import InputError, load_network
from ilmgym.core.actions import checked_actions, random_actions
from ilmgym.core.chance import Chance
from ilmgym.core.episodes import Episodes
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.core.picture import drawn_figure, pixels
from ilmgym.core.scenarios import applied
from ilmgym.envs.facts import kernel
from ilmgym.envs.facts.solve import Effort, Redispatcher
from ilmgym.experiments.evaluation.play import first_episodes
from ilmgym.physics.opf import Problem
from ilmgym.testing import check_market


def facts_dispatch(**params):
    return make_market("FactsDispatch", params)


def optimum(market, state):
    return checked_actions(market.action_space, market.optimum(state), len(state.drawn))


@pytest.fixture(scope="module")
def market():
    return facts_dispatch()


@pytest.fixture(scope="module")
def solved(market):
    state = market.draw(Chance.of_seed(3, 8))
    return state, optimum(market, state)


def test_with_free_voltages_and_no_chance_it_is_the_papers_step_2():
    still = {"min_load": 1, "max_load": 1, "load_noise": 0, "price_spread": 1}
    market = facts_dispatch(voltage_range_pu=1, regulation=1, **still)
    state = market.draw(Chance.of_seed(0, 1))
    rules = [market.optimum, *map(market.benchmarks().get, ("no_dr", "no_facts"))]
    actions = [checked_actions(market.action_space, rule(state), 1) for rule in rules]
    costs = [-market.settle(state, action).payoff[0] for action in actions]
    assert costs == pytest.approx([528.32, 1906.50, 1285.19], abs=0.05)


@pytest.mark.slow
def test_no_other_blocks_and_no_climb_beat_the_optimum(market, solved):
    state, best = solved
    outcome, random = market.settle(state, best), np.random.default_rng(0)
    assert outcome.secure.all()
    for row, (action, payoff) in enumerate(zip(best, outcome.payoff, strict=True)):
        rivals = np.tile(action, (3**7, 1))
        rivals[:, :7] = list(product([-1, 0, 1], repeat=7))
        for spread in (0.3, 0.1, 0.03, 0.01, 0.003, 0.001):
            payoffs = market.settle(take(state, [row] * len(rivals)), rivals).payoff
            assert payoffs.max() <= payoff + market.tolerance
            rivals = rivals[np.argsort(-payoffs)[:32]].repeat(32, axis=0)
            steps = spread * random.normal(size=rivals.shape) * (random.random(rivals.shape) < 0.3)
            rivals = (rivals + steps).clip(-1, 1)


def test_the_optimum_finds_the_cheaper_side_of_a_device(market):
    """In this hour the SVC has a local optimum just above 0 p.u., and a better one at 0.13."""
    day = Episodes(market, 1)
    day.start(first_episodes(0, 16)[15:])
    for _ in range(9):
        day.step(day.checked(market.idle(day.state)))
    best = optimum(market, day.state)
    rivals = np.tile(best, (101**2, 1))
    rivals[:, 7:12], rivals[:, 12:] = 0, list(product(np.linspace(-1, 1, 101), repeat=2))
    on_grid = market.settle(take(day.state, [0] * len(rivals)), rivals).payoff.max()
    assert -144.5 < on_grid <= market.settle(day.state, best).payoff[0] + market.tolerance


@pytest.mark.slow
def test_the_optimum_equals_that_of_plain_branch_and_bound(market, solved):
    state, best = solved
    plain = Redispatcher(market.case, Effort(starts=1), market._controls.vm_range)
    costs = [plain.solve(take(state.hour, [row])).solution.objective for row in range(2)]
    assert -market.settle(state, best).payoff[:2] == pytest.approx(costs, abs=market.tolerance)


@settings(max_examples=15)
@given(seed=st.integers(0, 1000))
def test_the_payoff_is_that_of_pypowers_flow(market, seed):
    chance = Chance.of_seed(seed, 1)
    state, action = market.draw(chance), random_actions(market.action_space, chance)
    net, (load_mw, load_mvar, schedule_mw, size_mw, prices) = market.case.net, take(state.hour, 0)
    assert schedule_mw.sum() == pytest.approx(load_mw.sum())

    blocks, moves, (tcsc, svc) = np.split(action[0], [7, 12])
    cut_mw = size_mw * (blocks[:, None] >= [-1 / 3, 1 / 3]).ravel()
    left = 1 - np.bincount(market.case.blocks.bus, cut_mw, 30) / load_mw.clip(1e-9)
    beyond = np.r_[0, np.interp(moves, [-1, -0.15, 0.15, 1], [-1, 0, 0, 1])]
    shares = 0.2 * beyond * abs(beyond)
    flow = pypower_flow(
        net,
        load_mw=left * load_mw,
        load_mvar=left * load_mvar,
        gen_mw=(schedule_mw + shares * net.gen_max_mw).clip(0, net.gen_max_mw),
        tcsc_x=0.105 * tcsc * (np.arange(41) == 27),
        svc_b=0.15 * svc * (np.arange(30) == 29),
    )
    mva = np.maximum(np.hypot(flow.from_mw, flow.from_mvar), np.hypot(flow.to_mw, flow.to_mvar))
    violation_mva = (
        (mva - net.rating_mva).clip(0).sum()
        + 2 * 217.4 * abs(flow.vm - flow.vm.clip(net.vm_min, net.vm_max)).sum()
        + abs(flow.gen_mvar - flow.gen_mvar.clip(net.gen_min_mvar, net.gen_max_mvar)).sum()
        + max(abs(flow.gen_mw[0] - schedule_mw[0]) - 16, 0)
    )
    after, before = (np.polyval(net.gen_cost.T, mw) for mw in (flow.gen_mw, schedule_mw))
    penalty = market.params.violation_factor * 162.730903 * violation_mva
    outcome = market.settle(state, action)
    cost = abs(after - before).sum() + cut_mw @ prices + penalty
    assert -outcome.payoff[0] == pytest.approx(cost, abs=0.05)
    assert outcome.secure[0] == (violation_mva < 1e-4) == (outcome.reason[0] == "")


def test_the_fallback_to_the_general_power_flow_pays_the_same(market, solved, monkeypatch):
    state, actions = solved[0], np.full((8, 14), 0.4)
    expected = market.settle(state, actions)
    at_once = kernel.settle_at_once

    def broken_down(*arguments):
        at_once(*arguments)
        arguments[-2][[kernel.TOTAL, kernel.REDISPATCH, kernel.PENALTY]] = 0
        return False

    monkeypatch.setattr(kernel, "settle_at_once", broken_down)
    assert market.settle(state, actions).payoff == pytest.approx(expected.payoff, rel=1e-12)


def test_a_diverged_flow_is_the_worst_finite_outcome(market, solved):
    state = take(solved[0], [0, 0])
    state.hour.load_mvar[1] *= 30
    outcome = market.settle(state, np.ones((2, 14)))
    assert -np.inf < outcome.payoff[1] < outcome.payoff[0]
    assert outcome.reason[1] == "the power flow diverged"
    assert abs(market.observe(state)).max() <= 1
    assert pixels(drawn_figure(market, take(state, [1]), market.idle(state)[[1]])).std() > 0


@pytest.mark.parametrize(
    "params",
    [
        {"dr": False, "payment": "signed", "voltage_range_pu": 0.01},
        {"network": "ieee14_liao", "facts": False, "ratings": {"2-4": 48}, "dr_count": 3},
    ],
)
@pytest.mark.slow
def test_other_options_keep_the_rules(params):
    check_market("FactsDispatch", scenarios=3, **params)


def test_a_load_series_sets_the_level(tmp_path):
    times = pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC")
    pd.DataFrame({"time": times, "mw": np.arange(96) % 2}).to_csv(tmp_path / "l.csv", index=False)
    state = facts_dispatch(loads=tmp_path / "l.csv").draw(Chance.of_seed(0, 20))
    assert set((state.hour.load_mw.sum(axis=1) / 217.4).round(9)) == {0.8, 1.05}


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"max_load": 2}, "outside the 0 to 335 MW"),
        ({"min_load": 1.2}, "least load and then the greatest"),
        ({"dr": False, "facts": False, "regulation": 0}, "nothing to decide"),
    ],
)
def test_impossible_parameters_are_refused(params, message):
    with pytest.raises(InputError, match=message):
        facts_dispatch(**params)


def test_a_scenario_sets_loads_and_prices_and_all_that_follows(market):
    drawn = market.draw(Chance.of_seed(0, 2))
    state = applied(market, drawn, {"load_mw_bus_21": [16, 17], "dr_price_per_mwh_bus_8": 60})
    hour, others = state.hour, np.arange(30) != 20
    assert hour.load_mw[:, others] == pytest.approx(drawn.hour.load_mw[:, others])
    assert hour.load_mvar[:, 20] == pytest.approx(np.array([16, 17]) * 0.48432)
    assert hour.schedule_mw.sum(axis=1) == pytest.approx(hour.load_mw.sum(axis=1))
    assert hour.price_per_mwh[:, 2:4] == pytest.approx(np.array([[60, 120]] * 2))
    assert hour.size_mw[:, 10] == pytest.approx(0.97 * np.array([16, 17]) / 17.5)
    for scenario in ({"load_mw_bus_21": 0}, {"load_level": -1}, {"dr_price_per_mwh_bus_8": 0}):
        with pytest.raises(InputError, match=f"scenario: {next(iter(scenario))}="):
            applied(market, drawn, scenario)


def test_a_scenario_is_seen_alike_where_the_draws_have_no_range():
    market = facts_dispatch(load_levels=(1, 1), load_noise=0, price_spread=1)
    state, other = (market.draw(Chance.of_seed(seed, 2)) for seed in (0, 1))
    rebuilt = market.with_scenario(other, market.read_scenario(state))
    assert rebuilt.drawn == pytest.approx(state.drawn)


def test_the_itemised_moves_and_cuts_cover_the_losses(market, solved):
    items, flow = market.itemise_action(*solved), market.flow_after(*solved)
    total_mw = sum(column for name, column in items.items() if "_mw_" in name)
    assert total_mw == pytest.approx(flow.loss_mw, abs=1e-6)


@pytest.mark.slow
def test_a_check_costs_what_the_same_limit_would_in_the_network():
    net = load_network("ieee30_yousefi")
    still = {"set_points": "network", "load_levels": (0.8, 0.9), "regulation": 1}
    checked = facts_dispatch(checks="thermal", max_loading_percent=90, **still)
    tight = net.replace(rating_mva=0.9 * net.rating_mva)
    rated = facts_dispatch(network=tight, preset="ieee30_yousefi", **still)
    state = checked.draw(Chance.of_seed(0, 1))
    ours, theirs = (each.settle(state, optimum(each, state)) for each in (checked, rated))
    assert ours.secure.all() and ours.payoff == pytest.approx(theirs.payoff, abs=0.2)
    loose = optimum(facts_dispatch(**still), state)
    outcome, loading = checked.settle(state, loose), checked.flow_after(state, loose).loading
    assert outcome.reason[0] == "the thermal check is not met"
    assert outcome.details["cost"] == pytest.approx(217.4 * (loading / 0.9 - 1).clip(0).sum())
    assert checked.values_in_force()["max_loading_percent"] == 90


@pytest.mark.slow
def test_a_congested_network_gets_wider_moves_and_says_so():
    params = {"network": "ieee14_liao", "ratings": {"1-2": 60}}
    fitted, released = facts_dispatch(**params), facts_dispatch(calibrate=False, **params)
    assert fitted.params.regulation > released.params.regulation == 0.2
    assert "branch 1-2 is overloaded" in fitted.remarks[-1]
    state = fitted.draw(Chance.of_seed(5, 3))
    assert fitted.settle(state, optimum(fitted, state)).secure.all()
    with pytest.raises(InputError, match=r"13-14 is overloaded|9-14 is overloaded"):
        facts_dispatch(
            network="ieee14_liao",
            ratings={"9-14": 0.1, "13-14": 0.1},
            load_noise=0,
            set_points="network",
        )


def test_what_step_2_leaves_out_of_a_network_is_remarked():
    limited = load_network("ieee30_yousefi").replace(angle_max=0.5)
    remarks = facts_dispatch(network=limited, preset="ieee30_yousefi").remarks
    assert any("angle differences of 41 branch(es)" in remark for remark in remarks)


@pytest.mark.slow
def test_the_engineers_dispatch_is_secure_and_between_the_optimum_and_idle(market, solved):
    state, best = take(solved[0], slice(4)), solved[1][:4]
    actions = best, market.benchmarks()["engineer"](state), market.idle(state)
    optimal, engineer, idle = (market.settle(state, each) for each in actions)
    assert engineer.secure.all() and (engineer.payoff < optimal.payoff).all()
    assert (engineer.payoff > idle.payoff).all()


@pytest.mark.slow
def test_on_a_large_network_the_optimum_keeps_clear_of_the_limits_that_bind():
    params = {"network": case39(), "calibrate": False, "regulation": 1, "voltage_range_pu": 0.2}
    market = make_market("FactsDispatch", params | {"dr": False})
    state = market.draw(Chance.of_seed(0, 2))
    action = checked_actions(market.action_space, market.optimum(state), 2)
    outcome = market.settle(state, action)
    assert outcome.secure.all() and not outcome.details["penalty"].any()
    assert (market.flow_after(state, action).vm - market.case.net.vm_max).max() > -1e-6


def test_a_first_solve_that_rests_at_an_insecure_point_is_not_the_last_word(monkeypatch):
    """On PGLib's 162 buses Ipopt does so by itself. Here the first try is held at the schedule."""
    market = facts_dispatch(dr=False, facts=False, regulation=1)
    hour = market.case.hour
    best = market._redispatcher.solve(hour).solution
    solve, stuck = Problem.solve, []

    def held_unless_restarted(problem, parameters, *, bounds, start=None, starts=1):
        if starts > 1 or start not in [None, *stuck]:
            return solve(problem, parameters, bounds=bounds, start=start, starts=starts)
        held = {"within_mw": (hour.schedule_mw[0], hour.schedule_mw[0])}
        stuck.append(solve(problem, parameters, bounds=bounds | held))
        return stuck[-1]

    monkeypatch.setattr(Problem, "solve", held_unless_restarted)
    found = market._redispatcher.relaxed(hour), market._redispatcher.solve(hour).solution
    assert stuck[0].objective > 2 * best.objective
    assert [each.objective for each in found] == pytest.approx([best.objective] * 2, abs=0.05)
