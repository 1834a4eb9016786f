"""PeakDispatch's optimum, against a search of the whole tree and against play."""

from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ilmgym
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.scenarios import applied
from ilmgym.envs.peak.case import PeakDispatchParams
from ilmgym.envs.peak.env import Period
from ilmgym.testing import check_market


@pytest.fixture(scope="module")
def market():
    return make_market("PeakDispatch")


@pytest.fixture
def small(tmp_path):
    customers, periods = tmp_path / "customers.csv", tmp_path / "periods.csv"
    customers.write_text("name,bus,mw,payment,max_calls\n$a$ & <b>,3,9,300,1\nmill,9,4,170,2\n")
    periods.write_text("load_scale,shortage_mw\n0.98,3.5\n0.99,0\n1,8.5\n0.99,4\n")
    return {"customers": customers, "periods": periods}


@pytest.fixture
def loads(tmp_path):
    stamps = pd.date_range("2024-03-28", periods=8 * 96, freq="15min", tz="UTC")
    hour = np.arange(len(stamps)) / 4
    load = 900 + hour + 200 * np.cos((hour - 18.375) * np.pi / 12)
    pd.DataFrame({"time": stamps, "load": load}).to_csv(tmp_path / "load.csv", index=False)
    return tmp_path / "load.csv"


def test_without_uncertainty_the_optimum_is_the_twelve_period_plan(market):
    certain = {"shortage_chance": 1, "load_error": 0, "shortage_error": 0}
    env = gym.make("ilmgym/PeakDispatch-v0", regret=True, **certain)
    env.reset(seed=0)
    infos = [env.step(env.unwrapped.optimal_action())[-1] for _ in range(12)]
    assert sum(info["payoff"] for info in infos) == pytest.approx(-135_537.16, abs=0.01)
    assert all(info["secure"] and info["regret"] == 0 for info in infos)
    myopic = ilmgym.evaluate(env.unwrapped.market, "myopic", episodes=2)
    assert myopic.secure < 1 and 12 * myopic.regret > 42_100


def test_value_is_the_expectation_over_the_whole_tree(small):
    market = make_market("PeakDispatch", small | {"persistence": 0.4, "period_hours": 2})
    forecast, actions = (
        [(0.98, 3.5), (0.99, 0), (1, 8.5), (0.99, 4)],
        list(product([0, 1], repeat=2)),
    )

    def state(t, error, strikes, left):
        scale, short_mw = forecast[t]
        level = np.abs(market.forecasts.ladder - scale - 0.01 * (error - 1)).argmin()
        short_mw = (short_mw + 1.3 * (error - 1)) * (strikes and short_mw > 0)
        return Period(*(np.array([each]) for each in (0, t, error, level, float(short_mw), left)))

    @cache
    def q(t, error, strikes, left, action):
        value = market.settle(state(t, error, strikes, left), np.array([action])).payoff[0]
        left = tuple(max(calls - called, 0) for calls, called in zip(left, action, strict=True))
        for following, struck in product(range(3), [0, 1]) if t < 3 else []:
            chance = (0.2 + 0.4 * (following == error)) * (0.7 if struck else 0.3)
            value += chance * max(q(t + 1, following, struck, left, each) for each in actions)
        return value

    for case in product(range(4), range(3), [0, 1], product(range(2), range(3))):
        now, expected = state(*case), [q(*case, action) for action in actions]
        values = [market.value(now, np.array([action]))[0] for action in actions]
        assert values == pytest.approx(expected, abs=1e-7)
        assert q(*case, tuple(market.optimum(now)[0])) == pytest.approx(max(expected), abs=1e-7)


def test_value_is_the_payoff_and_the_mean_value_of_what_the_environment_draws_next(market):
    state = market.draw(Chance.of_seed(0, 20_000))
    for t in range(4):
        action = Chance.of_seed(100 + t, 20_000).integers(2, 5)
        following = market.advance(state, action, Chance.of_seed(1 + t, 20_000))
        later = market.value(following, market.optimum(following))
        surprise = market.settle(state, action).payoff + later - market.value(state, action)
        for error in range(3):
            sample = surprise[state.error == error]
            assert abs(sample.mean()) < 4 * sample.std() / len(sample) ** 0.5
        state = following


def test_in_the_last_period_the_optimum_covers_whatever_can_be_covered(market):
    rng, state = np.random.default_rng(0), market.draw(Chance.of_seed(0, 2000))
    left = rng.integers(0, 2, (2000, 5))
    just_over = rng.integers(0, 2, (2000, 5)) @ market.customers.mw + 1e-3
    state = state._replace(number=state.number + 11, calls_left=left, shortage_mw=just_over)
    secure = market.settle(state, market.optimum(state)).secure
    assert (secure == (left @ market.customers.mw >= just_over)).all()


def test_a_call_beyond_the_budget_is_refused_and_counted(small):
    env = gym.make("ilmgym/PeakDispatch-v0", render_mode="rgb_array", shortage_chance=1, **small)
    env.reset(seed=0)
    steps = [env.step([1, 1]) for _ in range(4)]
    infos = [step[-1] for step in steps]
    assert [info["interrupted_mw"] for info in infos] == [13, 4, 0, 0]
    assert [info["refused_calls"] for info in infos] == [0, 1, 2, 2]
    assert [info["reason"] for info in infos] == ["", ""] + ["shortage not covered"] * 2
    assert [step[2] for step in steps] == [False, False, False, True]
    assert env.render().std() > 0


def test_optimal_play_beats_every_rule(market):
    optimal, smallest, myopic = ilmgym.compare(market, ["optimal", "smallest_cover", "myopic"])
    assert optimal.regret == 0 < smallest.regret < myopic.regret
    assert optimal.secure > smallest.secure > myopic.secure


def test_a_series_gives_one_forecast_a_day_around_its_peak(small, loads):
    params = small | {"loads": loads, "load_levels": 4, "firm_supply_mw": 335}
    training, held_out = (
        make_market("PeakDispatch", params | {"days": days}).forecasts for days in ("train", "test")
    )
    assert (len(training.level), len(held_out.level)) == (6, 2)
    assert held_out.shortage_mw[-1, :, 1].argmax() == 2
    assert held_out.shortage_mw[-1, 2, 1] == pytest.approx(1.02 * 340 - 335)
    assert training.largest_shortage_mw == held_out.largest_shortage_mw


@pytest.mark.slow
def test_check_market_on_a_users_network_and_series(small, loads):
    params = {"network": "case9", "periods": small["periods"], "loads": loads}
    check_market("PeakDispatch", load_levels=2, starts=1, greatest_load_scale=0.9, **params)


def test_what_cannot_be_solved_or_used_is_refused(tmp_path):
    (tmp_path / "many.csv").write_text("bus,mw,payment,max_calls\n" + "3,1,30,1\n" * 11)
    with pytest.raises(ilmgym.InputError, match=r"clear peak.*11 customers"):
        make_market("PeakDispatch", {"customers": tmp_path / "many.csv"})
    with pytest.raises(ilmgym.InputError, match="needs a series"):
        make_market("PeakDispatch", {"firm_supply_mw": 300})


def test_a_scenario_is_settled_at_its_own_numbers(market):
    scenario = {"period": 8, "load_mw": 340, "shortage_mw": 12, "calls_left_bus_7": 0}
    state = applied(market, market.draw(Chance.of_seed(0, 1)), scenario)
    assert market.read_scenario(state)["forecast_error"] == -1  # the forecast is 1.01 x 340 MW
    assert market.allowed_actions(state)[0].tolist() == [True] * 5 + [False] + [True] * 4
    action = np.array([[1, 1, 1, 0, 0]])
    outcome, cuts = market.settle(state, action), market.itemise_action(state, action)
    assert [cut[0] for cut in cuts.values()] == [6.5, 3, 0, 0, 0]
    assert outcome.details["cost"] == outcome.details["uncovered_mw"] == 2.5
    flow = market.flow_after(state, action)
    assert flow.load_mw.sum() == pytest.approx(330.5)
    assert flow.loss_mw == pytest.approx(outcome.details["loss_mw"], abs=1e-5)


def test_an_episode_that_starts_late_ends_with_the_last_period(market):
    env = gym.make("ilmgym/PeakDispatch-v0", regret=True, shortage_chance=1)
    env.reset(seed=0, options={"scenario": {"period": 11}})
    steps = [env.step([1] * 5) for _ in range(2)]
    assert all(step[0] in env.observation_space for step in steps)
    assert [(step[-1]["interrupted_mw"] > 0, step[2]) for step in steps] == [
        (True, False),
        (True, True),
    ]


@pytest.mark.parametrize(
    "scenario", [{"period": 13}, {"load_mw": 500}, {"shortage_mw": -1}, {"calls_left_bus_7": 4}]
)
def test_a_scenario_that_makes_no_sense_is_refused(market, scenario):
    with pytest.raises(ilmgym.InputError, match=f"scenario: {next(iter(scenario))}="):
        applied(market, market.draw(Chance.of_seed(0, 1)), scenario)


def test_the_former_names_of_the_load_still_work():
    params = PeakDispatchParams.parse(
        {"load_levels": "3", "loads": "x", "greatest_load_scale": 0.9}
    )
    assert (params.load_rungs, params.load_levels) == (3, (0.7, 0.9))
    assert PeakDispatchParams.parse({"load_levels": "0.5,1"}).load_levels == (0.5, 1)


@pytest.mark.filterwarnings("ignore:.*own dispatch")
def test_a_network_that_cannot_carry_its_load_gets_a_lower_one(small):
    short = ilmgym.load_network("ieee14_liao").replace(gen_max_mw=[120, 50, 50, 50, 42])
    params = {"network": short, "customers": small["customers"], "load_rungs": 2, "starts": 1}
    fitted, released = (
        make_market("PeakDispatch", params | {"calibrate": it}) for it in (True, False)
    )
    assert fitted.params.load_levels == (0.807, 0.867) and "load_levels=0.807" in fitted.remarks[-1]
    assert fitted.table.within_limits.all() and not released.table.within_limits[-1].any()
    state = released.draw(Chance.of_seed(0, 1))
    assert released.settle(state, np.ones((1, 2), int)).details["cost"] > 15  # MW short


def test_after_the_last_period_the_optimum_calls_nobody(market):
    state = market.draw(Chance.of_seed(0, 2))
    after = state._replace(number=state.number + market.horizon)
    best = market.optimum(after)
    assert not best.any()
    assert np.isfinite(market.value(after, best)).all()
