import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peers import pypower_flow

import ilmgym
from ilmgym import Chance, InputError
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.core.search import improve
from ilmgym.envs.congestion.kernel import action_of, moves_of
from ilmgym.envs.congestion.solve import optimal_dispatch
from ilmgym.physics.outages import after_outages
from ilmgym.testing import check_market

AS_PRINTED = {"load_levels": (1, 1), "load_spread": 0, "type_spread": 0}


def as_float32(actions):
    return actions.clip(-1, 1).astype(np.float32).astype(np.float64)


@pytest.mark.slow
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


@pytest.mark.slow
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

    assert (required_s(), required_s(required_cct_s="0.17")) == (0.18, 0.17)
    with pytest.warns(UserWarning, match="no limit binds"):
        assert required_s(required_cct_s=0.1) == 0.1


@pytest.mark.slow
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
        ("CongestionRelief", {"load_levels": "1,0.5"}, "least load and then the greatest"),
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


def test_a_payoff_is_rebuilt_from_a_rollout_with_pypower():
    net, fine, outages = ilmgym.load_network("ieee30_wu"), 20_000, ["1-3", "3-4", "2-5"]
    buses = net.bus_ids.tolist()

    def timid(observation):
        return np.r_[np.full(9, 0.15), 0.3, -0.25, 0.4]

    table = ilmgym.rollout("CongestionRelief", timid, seed=3)
    rows = table.sort_values("payoff").iloc[[0, 5, -1]]
    assert rows.secure.tolist() == [False, False, True]
    for _, row in rows.iterrows():

        def by_bus(name, row=row):
            return np.array([row.get(f"{name}_bus_{bus}", 0.0) for bus in buses], float)

        load_mw, cut_mw, moved_mw = by_bus("load_mw"), by_bus("cut_mw"), by_bus("redispatch_mw")
        kept = 1 - cut_mw / np.where(load_mw > 0, load_mw, 1)
        cost = (0.0025 * cut_mw**2 + 23 * (1 - by_bus("type")) * cut_mw).sum()
        cost += row.redispatch_price_per_mwh * abs(moved_mw).sum()
        loads = {"load_mw": kept * load_mw, "load_mvar": kept * by_bus("load_mvar")}
        for outage in (None, *outages):
            out = np.array(net.branch_names) == outage
            gen_mw = (by_bus("gen_mw") + moved_mw)[net.gen_bus]
            voltage = pypower_flow(net, gen_mw=gen_mw, branch_out=out, **loads).voltage
            drop = voltage[net.branch_from] / net.tap - voltage[net.branch_to]
            current = abs(drop / (net.branch_r + 1j * net.branch_x)) * ~out
            cost += fine * np.maximum(100 * current / net.rating_mva - 1, 0).sum()
        assert row.payoff == pytest.approx(-cost, abs=0.01)


def test_a_partial_scenario_is_coherent():
    env = gym.make("ilmgym/CongestionRelief-v0", mode="corrective").unwrapped
    env.reset(seed=0)
    drawn = env.scenario
    env.reset(seed=0, options={"scenario": {"load_mw_bus_5": 90.0, "outage": "5-2"}})
    given = env.scenario
    assert given["load_mvar_bus_5"] == pytest.approx(
        90 * drawn["load_mvar_bus_5"] / drawn["load_mw_bus_5"]
    )
    total_mw = [
        sum(v for k, v in each.items() if k.startswith("load_mw")) for each in (drawn, given)
    ]
    assert given["gen_mw_bus_2"] / drawn["gen_mw_bus_2"] == pytest.approx(total_mw[1] / total_mw[0])
    assert (given["outage"], given["load_mw_bus_7"]) == ("2-5", drawn["load_mw_bus_7"])
    info = env.step(np.r_[np.full(9, -1.0), 0, 0, 0])[4]
    assert info["reason"].startswith("outage 2-5")
    assert info["cost"] == pytest.approx(info["fines"] / 20_000)
    assert env.flow.load_mw[0, 4] == 90


@pytest.mark.parametrize(
    ("mode", "scenario", "words"),
    [
        ("preventive", {"load_mw_bus_5": -1}, "0 or more"),
        ("preventive", {"type_bus_5": 1.2}, "from 0 to 1"),
        ("preventive", {"redispatch_price_per_mwh": -2}, "0 or more"),
        ("corrective", {"outage": "4-6"}, "unknown outage"),
        ("both", {"outage": "2-5"}, "use mode=corrective"),
    ],
)
def test_a_senseless_scenario_is_refused(mode, scenario, words):
    with pytest.raises(InputError, match=words):
        gym.make("ilmgym/CongestionRelief-v0", mode=mode).reset(options={"scenario": scenario})


def test_values_in_force_are_never_left_to_the_paper():
    values = make_market("VoltageStability").values_in_force()
    assert values["outages"] == ("3-4", "4-5", "8-9", "9-39", "15-16")
    assert (values["fine"], values["k2"], values["vsm_supply"]) == (40_000, 23, "slack")
    assert {name for name, value in values.items() if value is None} <= {
        *("loads", "load_column", "tz", "where")
    }


def test_a_full_scope_sees_every_load_and_fines_every_outage():
    market = make_market("CongestionRelief", {"scope": "full"})
    net, security = market.security.network, market.security
    assert len(security.outages) + len(market.outages_left_out) == net.n_branch
    assert len(security.generators) == np.count_nonzero(net.gen_max_mw > net.gen_min_mw)
    seen = [name for name in market.observation_names if name.startswith("load at")]
    assert len(seen) == np.count_nonzero(net.load_mw)

    hours = market.draw(Chance.of_seed(0, 130))
    actions = as_float32(np.random.default_rng(0).uniform(-1, 1, (130, *market.action_space.shape)))
    cost = market.settle(hours, actions).details["cost"]
    assert (
        market.settle(take(hours, slice(40)), actions[:40]).details["cost"].tolist()
        == cost[:40].tolist()
    )
    worst = take(hours, [cost.argmax()])
    intact = market.flow_after(worst, actions[[cost.argmax()]])
    loading = np.vstack([intact.loading, after_outages(intact, security.outages).loading])
    assert cost.max() == pytest.approx(np.maximum(loading - 1, 0).sum(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["case39", "case30", "ne39_wu"])
def test_thermal_and_voltage_limits_give_a_secure_optimum(network):
    market = make_market("CongestionRelief", {"network": network, "checks": "thermal,voltage"})
    hours = market.draw(Chance.of_seed(0, 12))
    assert market.settle(hours, market.optimum(hours)).secure.sum() >= 11
    assert sum("set-point" in remark for remark in market.remarks) == (network != "case30")


@pytest.mark.slow
def test_an_insecure_optimum_is_not_beaten_by_another_search():
    params = {"network": "case39", "checks": "thermal,voltage", "calibrate": False}
    market = make_market("CongestionRelief", params)
    hours = market.draw(Chance.of_seed(0, 12))
    hours = take(hours, np.argsort(hours.conditions.schedule.load_mw.sum(axis=1))[[0, 2]])
    best = market.optimum(hours)
    assert not market.settle(hours, best).secure.any()
    rival = improve(market, hours, market.idle(hours), 6000, seed=5)
    assert (market.value(hours, rival) <= 0.999 * market.value(hours, best)).all()
