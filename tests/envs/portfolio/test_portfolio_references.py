"""The joint programme against brute force, and the bracket around it."""

import math
from functools import cache
from itertools import product

import numpy as np
import pytest

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.envs.portfolio.model import DELIVERY, ERROR_ODDS
from ilmgym.experiments.evaluation.play import BatchPolicy, first_episodes, play

TABLE = """customer,mw,type,hours,calls,notice_days,reliability,penalty_per_mwh,rebound
mill,4,0.7,6,2,0,0.9,10,0.5
kiln,3,0.3,3,{calls},1,0.8,20,0
"""


def brute_force(market):
    """The least expected cost, by a search over every call and every turn of luck."""
    contracts, season = market.contracts, market.season
    everyone = range(market.size)

    def outcomes(chances):
        for happens in product((False, True), repeat=len(chances)):
            odds = math.prod(p if yes else 1 - p for p, yes in zip(chances, happens, strict=True))
            if odds:
                yield odds, happens

    def today(stress, due):
        total = 0.0
        for odds, delivers in outcomes([chance or 0.0 for chance in due]):
            delivered = np.array(delivers)
            failed = np.array([chance is not None for chance in due]) & ~delivered
            money = (
                delivered @ (contracts.payment + contracts.rebound_cost)
                - failed @ contracts.penalty
            )
            short_mw = season.forecast_mw[stress] * season.errors - delivered @ contracts.relief_mw
            total += odds * (money + season.price_per_mw[stress] * short_mw.clip(0) @ ERROR_ODDS)
        return total

    @cache
    def least(day, stress, left, fatigue, promised):
        if day == season.days:
            return 0.0
        costs = []
        for calls in product(*[(0, 1) if count else (0,) for count in left]):
            made = [
                contracts.reliability[i] * DELIVERY[fatigue[i]] if calls[i] else None
                for i in everyone
            ]
            cost = today(
                stress, [promised[i] if contracts.day_ahead[i] else made[i] for i in everyone]
            )
            notices = tuple(made[i] if contracts.day_ahead[i] else None for i in everyone)
            fewer = tuple(left[i] - calls[i] for i in everyone)
            for odds, rests in outcomes([season.recovery] * market.size):
                then = tuple(
                    min(fatigue[i] + 1, 3) if calls[i] else max(fatigue[i] - rests[i], 0)
                    for i in everyone
                )
                for level, chance in enumerate(season.transition[stress]):
                    cost += odds * chance * least(day + 1, level, fewer, then, notices)
            costs.append(cost)
        return min(costs)

    start = (tuple(contracts.budget), (0,) * market.size, (None,) * market.size)
    return np.array([least(0, stress, *start) for stress in range(5)])


def least_costs(market):
    drawn = market.draw(ilmgym.Chance.of_seed(0, 5))
    state = market.with_scenario(drawn, {"stress": np.arange(5)})
    return -market.value(state, market.optimum(state))


@pytest.mark.parametrize(("days", "calls", "recovery"), [(3, 1, 0.3), (5, 4, 0.5), (4, 2, 0.0)])
def test_the_joint_programme_equals_brute_force(tmp_path, days, calls, recovery):
    (tmp_path / "c.csv").write_text(TABLE.format(calls=calls))
    params = {"season_days": days, "recovery": recovery, "heat_wave_mw": 5}
    market = make_market("ContractPortfolio", {"customers": tmp_path / "c.csv", **params})
    assert market.reference == "exact"
    np.testing.assert_allclose(least_costs(market), brute_force(market), rtol=1e-12)


def played(market, rule, seasons):
    return play(market, BatchPolicy(lambda run: rule(run.state)), first_episodes(3, seasons))


def mean_and_error(samples):
    return samples.mean(), samples.std(ddof=1) / len(samples) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [
        {"customers": 2, "season_days": 6, "calls": 1},
        {"customers": 3, "season_days": 12, "calls": 2, "heat_wave_mw": 4},
        {"customers": 4, "season_days": 10, "forecast_error": 0.0, "recovery": 0.8},
    ],
)
def test_the_exact_optimum_lies_between_the_index_policy_and_the_bound(params):
    market = make_market("ContractPortfolio", params)
    exact = least_costs(market) @ market.season.first_odds
    index = played(market, market.benchmarks()["index"], 400)
    regrets = sum(
        market.value(state, market.optimum(state)) - market.value(state, action)
        for state, action in zip(index.states, index.actions, strict=True)
    )
    assert regrets.min() >= -1e-6
    assert regrets.mean() < 0.15 * exact
    cost, error = mean_and_error(-index.payoffs.sum(axis=0) - regrets)
    assert cost == pytest.approx(exact, abs=4 * error)  # the step is the programme's model
    # Without its term of mean zero, and given the first day's stress, the bound varies little.
    first = index.states[0]
    bounds = -market.bound(first) - market._luck_of_the_weather(first)
    luck, luck_error = mean_and_error(market._luck_of_the_weather(first))
    assert abs(luck) < 4 * luck_error
    bound, error = mean_and_error(bounds - least_costs(market)[first.stress])
    assert -0.8 * exact < bound < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_no_benchmark_beats_the_bound_or_sees_what_the_agent_cannot(hidden):
    market = make_market(
        "ContractPortfolio", {"customers": 12, "season_days": 12, "calls": 2, "hidden": hidden}
    )
    assert market.reference == "bracket"
    rules = {"optimal": market.optimum, **market.benchmarks()}
    plays = {name: played(market, rule, 100) for name, rule in rules.items()}
    bounds = market.bound(plays["optimal"].states[0])
    other = plays["rule"].states[2]
    for name, rule in rules.items():
        gain, error = mean_and_error(plays[name].payoffs.sum(axis=0) - bounds)
        assert gain < 2 * error
        state = plays[name].states[5]
        unseen = {
            each: getattr(other, each) for each in ("shortage_mw", "delivery_luck", "weather_luck")
        }
        if hidden:
            reliability = state.portfolio.reliability[::-1].copy()
            fatigue = state.portfolio.notified.astype(np.int64)
            unseen["portfolio"] = state.portfolio._replace(fatigue=fatigue, reliability=reliability)
        twin = state._replace(**unseen)
        np.testing.assert_array_equal(market.observe(twin), market.observe(state))
        np.testing.assert_array_equal(rule(twin), rule(state))


def test_the_belief_predicts_the_hidden_chance_of_delivery():
    market = make_market("ContractPortfolio", {"customers": 10, "season_days": 8, "hidden": True})
    rng = np.random.default_rng(0)
    calls = played(
        market, lambda _: np.hstack([np.ones((4000, 2)), rng.uniform(-1, 1, (4000, 10))]), 4000
    )
    state = calls.states[-1]
    believed = market.known(state).chance
    true = state.portfolio.reliability * DELIVERY[state.portfolio.fatigue]
    for notice, band in product((False, True), range(2, 10)):
        chosen = ((10 * believed).astype(int) == band) & (market.contracts.day_ahead == notice)
        if chosen.sum() > 200:
            off, error = mean_and_error((true - believed)[chosen])
            assert abs(off) < 4 * error
    assert np.corrcoef(believed.ravel(), true.ravel())[0, 1] > 0.6
