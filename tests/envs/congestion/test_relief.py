import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ilmgym
from ilmgym import Chance, InputError
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.envs.congestion.kernel import action_of, moves_of
from ilmgym.envs.congestion.solve import optimal_dispatch
from ilmgym.testing import check_market

AS_PRINTED = {"load_levels": (1, 1), "load_spread": 0, "type_spread": 0}


def as_float32(actions):
    return actions.clip(-1, 1).astype(np.float32).astype(np.float64)


@pytest.mark.parametrize(
    "params",
    [
        {"mode": "corrective", "load_levels": (0.99, 1.02)},
        {"mode": "both", "outages": "2-5", "outage_probability": 0.4, "load_levels": (0.9, 1)},
        {"checks": "thermal,voltage", "min_voltage_pu": 0.97, "outages": "2-5"},
        {"network": "ieee14_liao", "ratings": "derived"},
    ],
    ids=str,
)
def test_the_promises_hold_with_other_options(params):
    check_market("CongestionRelief", scenarios=3, **params)


@given(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from([0, 2, 5]))
def test_every_action_is_a_balanced_plan_within_bounds(seed, n, gens):
    rng = np.random.default_rng(seed)
    upper = rng.uniform(-2, 20, (8, n + gens)).clip(0)
    lower = -rng.uniform(-2, 20, upper.shape).clip(0) * (np.arange(n + gens) >= n)
    moves = moves_of(rng.uniform(-1, 1, (8, n + max(gens - 1, 0))), lower, upper, n)
    assert ((lower - 1e-12 <= moves) & (moves <= upper + 1e-12)).all()
    assert moves[:, n:].sum(axis=1) == pytest.approx(0, abs=1e-9)
    assert moves_of(action_of(moves, lower, upper, n), lower, upper, n) == pytest.approx(moves)


def test_the_thesis_case():
    env = gym.make("ilmgym/CongestionRelief-v0", render_mode="rgb_array", **AS_PRINTED)
    env.reset(seed=0)
    info = env.step(env.unwrapped.optimal_action())[4]
    assert info["payoff"] == pytest.approx(-212.12, abs=0.005)
    assert info["curtailed_mw"] == pytest.approx(36.32, abs=0.005)
    assert (info["secure"], info["reason"]) == (True, "")
    assert env.render().std() > 0

    info = env.step(np.zeros(12))[4]
    currents = np.array([1.3391, 1.3136, 0.8350, 0.9524, 1.1329, 1.3746])
    overload = (currents / [1.3, 1.3, 0.65, 0.9, 0.7, 1.3] - 1).sum()
    assert info["payoff"] == pytest.approx(-20_000 * overload, rel=1e-3)
    assert info["reason"] == "outage 2-5: thermal: branch 5-7 is broken"


def test_an_island_is_priced_and_explained():
    env = gym.make("ilmgym/CongestionRelief-v0", outages="9-11,2-5")
    env.reset(seed=0)
    info = env.step(env.unwrapped.optimal_action())[4]
    assert info["reason"] == "outage 9-11: split, or no power flow"
    assert info["fines"] == pytest.approx(41 * 20_000)


def test_the_value_of_two_decisions_is_their_mean_payoff():
    market = make_market("CongestionRelief", {"mode": "both", "corrective_share": 0.2})
    hours = market.draw(Chance.of_seed(3, 8))
    first = take(hours, [hours.conditions.schedule.load_mw.sum(axis=1).argmax()])
    best = as_float32(market.optimum(first))
    cleared = optimal_dispatch(market.relief, first.conditions, "both")
    assert cleared.preventive_mw.any()
    assert market.value(first, best)[0] == pytest.approx(-cleared.cost, abs=0.005)

    # Too little is done at first, so that the fine after outage 2-5 counts too.
    action, copies = as_float32(0.5 * best), np.zeros(4000, int)
    second = market.advance(take(first, copies), action[copies], Chance.of_seed(0, len(copies)))
    states, rows, counts = np.unique(
        second.contingencies[:, 0], return_index=True, return_counts=True
    )
    assert counts / len(copies) == pytest.approx([0.85, 0.05, 0.05, 0.05], abs=0.015)
    each = take(second, rows)
    outcome = market.settle(each, as_float32(market.optimum(each)))
    assert outcome.secure.tolist() == [True, True, True, False]
    expected = market.settle(first, action).payoff + market.relief.weights[states] @ outcome.payoff
    assert market.value(first, action) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["CongestionRelief", "VoltageStability", "TransientStability"])
def test_requirements_bind_and_no_nearby_action_does_better(name):
    market, rng = make_market(name), np.random.default_rng(0)
    hours = market.draw(Chance.of_seed(0, 8))
    best = as_float32(market.optimum(hours))
    assert market.settle(hours, market.idle(hours)).secure.sum() <= 5
    assert market.settle(hours, best).secure.all()
    rows = np.arange(8).repeat(40)
    noise = rng.normal(size=best[rows].shape) * 10 ** rng.uniform(-5, -0.5, (len(rows), 1))
    rivals = market.value(take(hours, rows), as_float32(best[rows] + noise))
    assert (rivals <= market.value(hours, best)[rows] + market.tolerance).all()


def test_a_preset_passes_its_requirement_to_the_check():
    def required_s(**params):
        return (
            make_market("TransientStability", params).security.checks["cct"].params.required_cct_s
        )

    assert (required_s(), required_s(required_cct_s="0.17")) == (0.16, 0.17)
    with pytest.warns(UserWarning, match="no limit binds"):
        assert required_s(required_cct_s=0.1) == 0.1


def test_case118_with_a_load_series_is_a_real_task(tmp_path):
    times = pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC")
    load = 900 + 200 * np.sin(np.arange(96) * np.pi / 12)
    pd.DataFrame({"time": times, "load": load}).to_csv(tmp_path / "load.csv", index=False)
    market = make_market("CongestionRelief", {"network": "case118", "loads": tmp_path / "load.csv"})
    assert market.days is not None
    assert market.security.n_contingencies == 4
    hours = market.draw(Chance.of_seed(0, 12))
    assert 0 < market.settle(hours, market.idle(hours)).secure.mean() < 0.6
    assert market.settle(hours, as_float32(market.optimum(hours))).secure.all()


@pytest.mark.parametrize(
    ("name", "params", "words"),
    [
        ("TransientStability", {"mode": "both"}, "preventive"),
        ("CongestionRelief", {"load_levels": "1,0.5"}, "lesser first"),
        ("CongestionRelief", {"means": "curtailment", "marginal_type": 0.95}, "nothing can be"),
    ],
)
def test_refusals(name, params, words):
    with pytest.raises(InputError, match=words):
        ilmgym.vec_env(name, n_envs=1, **params)


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_the_compiled_step_equals_the_general_one(mode):
    market = make_market("CongestionRelief", {"mode": mode, "max_loading_percent": 95})
    hours = market.draw(Chance.of_seed(0, 200))
    actions = as_float32(np.random.default_rng(0).uniform(-1, 1, (200, 12)))
    general, compiled = (
        market.settle(hours, actions),
        market.settle(take(hours, slice(30)), actions[:30]),
    )
    assert 0 < compiled.secure.sum() < 30
    for ours, theirs in zip(compiled[:3], general[:3], strict=True):
        assert ours.tolist() == theirs[:30].tolist()
