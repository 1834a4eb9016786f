import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import pypower_flow

import ilmgym
from ilmgym.core.actions import random_actions
from ilmgym.core.least_distance import shortest_step
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.core.shield import secured
from ilmgym.experiments.evaluation.shield import Shielded, shield


class Cover(ilmgym.Market):
    """Two units, each from 0 to 1 MW at 1 $, must cover a need. It says only whether they do."""

    recipe = ilmgym.Recipe(steps=512, n_envs=16, episodes=2, fit_steps=2000)

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = spaces.Box(0.0, 3.0, (1,))
        self.action_space = spaces.Box(-1.0, 1.0, (2,))

    def draw(self, chance):
        return chance.uniform(0.2, 1.8, 1)

    def observe(self, state):
        return state

    def covered(self, action):
        return action.clip(0).sum(axis=1)

    def settle(self, state, action):
        short = state[:, 0] - self.covered(action)
        return ilmgym.Outcome(-self.covered(action) - 10 * (short > 0), short <= 0)

    def optimum(self, state):
        return state.repeat(2, axis=1) / 2 + 1e-6


class CoverWithCost(Cover):
    def settle(self, state, action):
        short = np.maximum(state[:, 0] - self.covered(action), 0)
        return super().settle(state, action)._replace(details={"cost": short})


class CoverInSteps(Cover):
    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.MultiDiscrete([5, 5])

    def covered(self, action):
        return action.sum(axis=1) / 4

    def optimum(self, state):
        steps = np.ceil(4 * state)
        return np.hstack([steps // 2, steps - steps // 2])


def drawn(market, size, seed=5):
    chance = ilmgym.Chance.of_seed(seed, size)
    return market.draw(chance), random_actions(market.action_space, chance)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10_000), st.sampled_from([(4, 6), (30, 8), (20, 60)]))
def test_the_step_is_the_shortest_by_cvxpy(seed, shape):
    import cvxpy as cp

    generator = np.random.default_rng(seed)
    size = shape[1]
    slopes, weights = generator.normal(size=shape), generator.uniform(0.02, 3, size)
    slopes[1] = slopes[0]  # as one limit has in two contingencies
    lower, upper = generator.uniform(-1, 1, size).clip(max=0), generator.random(size)
    need = slopes @ generator.uniform(lower, upper) - generator.uniform(0, 0.1, shape[0])
    x = cp.Variable(size)
    limits = [slopes @ x >= need, x >= lower, x <= upper]
    cp.Problem(cp.Minimize(cp.square(x) @ (1 / weights)), limits).solve(cp.CLARABEL)
    assert shortest_step(slopes, need, weights, lower, upper) == pytest.approx(x.value, abs=2e-3)


def test_limits_that_conflict_give_way_equally():
    slopes, need, wide = np.array([[1.0], [-1.0]]), np.array([3.0, -1.0]), np.array([9.0])
    assert shortest_step(slopes, need, np.ones(1), -wide, wide) == pytest.approx([2], abs=1e-3)
    assert shortest_step(slopes[:1], need[:1], np.ones(1), -wide, wide / 9).tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize("guess", ["own", "useless"])
def test_screened_contingencies_end_as_secure_as_all(guess, monkeypatch):
    market = make_market("CongestionRelief", {"scope": "full"})
    monkeypatch.setattr("ilmgym.core.shield._CRITICAL", 4)
    assert market.n_contingencies > 8
    state, _ = drawn(market, 16)
    idle = market.idle(state).astype(np.float32).astype(float)
    margins, guessed = market.limit_margins(state, idle), market.estimated_margins(state, idle)
    true = margins[..., : guessed.shape[2]]
    errors, effects = abs(guessed - true)[true < 0.1], abs(true[:, :1] - true)[true < 0.1]
    assert errors.mean() < effects.mean() / 5
    if guess == "useless":
        monkeypatch.setattr(
            market, "estimated_margins", lambda _, a: np.ones_like(guessed[: len(a)])
        )
    result, broken = secured(market, state, idle), (margins < 0).any(axis=(1, 2))
    assert broken.any()
    assert (result.acted == broken).all()
    assert not result.failed.any()
    after = market.security.margins(
        state.conditions.schedule, market._moves_mw(state, result.actions), state.contingencies
    )
    assert after.min() > -1e-8
    row = [broken.argmax()]
    alone = secured(market, take(state, row), idle[row]).actions
    assert alone == pytest.approx(result.actions[row], abs=1e-5)


def test_a_row_with_no_power_flow_leaves_the_others_guesses_alone():
    market = make_market("CongestionRelief", {"scope": "full"})
    state, _ = drawn(market, 3)
    idle = market.idle(state)
    before = market.estimated_margins(state, idle)
    state.conditions.schedule.load_mw[0] *= 20
    after = market.estimated_margins(state, idle)
    assert np.isneginf(after[0]).all()
    assert (after[1:] == before[1:]).all()


@pytest.mark.parametrize("kind", [Cover, CoverWithCost])
def test_a_market_with_only_a_verdict_is_taken_just_past_its_limit(kind):
    market = make_market(kind, {})
    state, actions = drawn(market, 40)
    was_secure = market.settle(state, actions).secure
    result = secured(market, state, actions)
    assert 0 < was_secure.sum() < 40
    assert (result.acted == ~was_secure).all()
    assert not result.failed.any()
    surplus = market.covered(result.actions) - state[:, 0]
    assert surplus.min() >= 0
    assert surplus[result.acted].max() < 0.06
    trimmed = secured(market, state, actions, trim=True).actions
    assert market.covered(trimmed) == pytest.approx(state[:, 0], abs=1e-3)


def test_a_discrete_action_goes_to_the_nearest_secure_one():
    market = make_market(CoverInSteps, {})
    state, actions = drawn(market, 30)
    changed = abs(secured(market, state, actions).actions - actions).sum(axis=1)
    assert (changed == np.maximum(np.ceil(4 * state[:, 0]) - actions.sum(axis=1), 0)).all()


def test_where_nothing_is_secure_it_fails_and_breaks_the_limit_least():
    market = make_market(CoverWithCost, {})
    result = secured(market, np.array([[2.5], [1.0]]), np.zeros((2, 2)))
    assert result.failed.tolist() == [True, False]
    assert result.actions[0].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("env", "params"),
    [
        ("CongestionRelief", {}),
        ("CongestionRelief", {"mode": "corrective"}),
        ("FactsDispatch", {}),
        ("ReactiveDispatch-v1", {}),
        ("VoltageStability", {}),
        pytest.param("TransientStability-v1", {}, marks=pytest.mark.slow),
    ],
)
def test_it_secures_without_the_optimiser_and_each_row_alone(env, params, monkeypatch):
    market = make_market(env, params)

    def forbidden(*_, **__):
        raise AssertionError("the shield called an optimiser")

    for name in ("optimum", "value", "benchmarks"):
        monkeypatch.setattr(market, name, forbidden)
    for name in ("clarabel.DefaultSolver", "casadi.nlpsol"):
        monkeypatch.setattr(name, forbidden)
    state, _ = drawn(market, 8)
    idle = market.idle(state).astype(np.float32).astype(float)
    was_secure, result = market.settle(state, idle).secure, secured(market, state, idle)
    assert not was_secure.all()
    assert (market.settle(state, result.actions).secure == ~result.failed).all()
    assert result.failed.sum() <= (params.get("mode") == "corrective")
    assert (result.acted == ~was_secure).all()
    row = [result.acted.argmax()]
    alone = secured(market, take(state, row), idle[row]).actions
    assert alone == pytest.approx(result.actions[row], abs=1e-5)


@pytest.mark.parametrize("env", ["CongestionRelief", "FactsDispatch", "ReactiveDispatch-v1"])
def test_margins_agree_with_the_verdict_and_moves_with_the_action(env):
    market = make_market(env, {})
    state, actions = drawn(market, 24)
    actions[:12] = secured(market, take(state, slice(12)), actions[:12]).actions
    met = (market.limit_margins(state, actions) >= 0).reshape(24, -1).all(axis=1)
    assert 0 < met.sum() < 24
    assert (met == market.settle(state, actions).secure).all()
    again = market.action_of(state, market.moves_of(state, actions))
    assert market.settle(state, again).payoff == pytest.approx(market.settle(state, actions).payoff)


def test_pypower_finds_a_shielded_policy_just_secure():
    net = ilmgym.load_network("ieee30_wu")
    table = ilmgym.rollout("CongestionRelief", shield("idle", trim=True), seed=3)
    assert table.secure.all()
    for _, row in table[table.shield_acted].head(3).iterrows():

        def by_bus(name, row=row):
            return np.array([row.get(f"{name}_bus_{bus}", 0.0) for bus in net.bus_ids], float)

        load_mw, loadings = by_bus("load_mw"), []
        kept = 1 - by_bus("cut_mw") / np.where(load_mw > 0, load_mw, 1)
        inputs = {"load_mw": kept * load_mw, "load_mvar": kept * by_bus("load_mvar")}
        inputs["gen_mw"] = (by_bus("gen_mw") + by_bus("redispatch_mw"))[net.gen_bus]
        for outage in (None, "1-3", "3-4", "2-5"):
            out = np.array(net.branch_names) == outage
            voltage = pypower_flow(net, branch_out=out, **inputs).voltage
            drop = voltage[net.branch_from] / net.tap - voltage[net.branch_to]
            current = abs(drop / (net.branch_r + 1j * net.branch_x)) * ~out
            loadings.append(100 * current / net.rating_mva)
        assert 0.999 < np.max(loadings) <= 1 + 1e-7


@pytest.mark.usefixtures("own_registry")
def test_it_meets_a_plugins_check():
    usual = make_market("CongestionRelief", {})
    state, _ = drawn(usual, 12)
    limit_mw = usual.flow_after(state, usual.idle(state)).from_mw[:, 0].max() - 5

    class Import(ilmgym.Check):
        def margins(self, flow):
            return 1 - flow.from_mw[:, 0] / limit_mw

    ilmgym.register(checks={"import": Import})
    market = make_market("CongestionRelief", {"checks": "import", "outages": "none"})
    state, _ = drawn(market, 12)
    result = secured(market, state, market.idle(state))
    flow_mw = market.flow_after(state, result.actions).from_mw[:, 0]
    assert result.acted.any()
    assert flow_mw.max() <= limit_mw
    assert flow_mw[result.acted].min() > limit_mw - 0.2


def test_it_counts_and_its_results_are_told_from_bare_ones():
    guarded = shield("idle")
    bare, result = ilmgym.compare(Cover, ["idle", guarded])
    assert (bare.policy, bare.shielded, bare.shield_acted, bare.insecure) == (
        "idle",
        False,
        None,
        1,
    )
    assert (result.policy, result.shielded, result.insecure) == ("idle + shield", True, 0)
    assert (result.shield_acted, result.shield_failed) == (1, 0)
    assert (guarded.decisions, guarded.acted, guarded.failed) == (48, 48, 0)
    with pytest.raises(ilmgym.InputError, match="no security limits"):
        ilmgym.evaluate("ReserveBidding", shield("idle"))


def test_the_wrapper_shields_a_loop_of_ones_own():
    env = Shielded(gym.make("ilmgym/CongestionRelief-v0"))
    env.reset(seed=3)
    infos = [env.step(np.zeros(env.action_space.shape, np.float32))[4] for _ in range(6)]
    assert all(info["secure"] and not info["shield_failed"] for info in infos)
    assert any(info["shield_acted"] and info["shielded_action"].max() > 0 for info in infos)


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
def test_a_shielded_run_stays_shielded_and_says_so(command, tmp_path):
    ilmgym.register(markets={"Cover": CoverWithCost})
    status, output, _ = command("train", "Cover", "--shield", "--out", tmp_path)
    assert status == 0
    assert "PPO + shield" in output
    record = json.loads((tmp_path / "run.json").read_text())
    agent, *_, bare = record["results"]["policies"]
    assert record["spec"]["shield"] is agent["shielded"] is True
    assert (bare["policy"], bare["shielded"]) == ("bare agent", False)
    assert agent["insecure"] == 0 < bare["insecure"]
    assert "agent + shield" in (tmp_path / "report.html").read_text()

    def compared(*flags):
        return json.loads(command("compare", "Cover", "--json", *flags)[1])

    assert compared("--policy", tmp_path)[0]["payoff"] == agent["payoff"]
    assert compared("--policy", tmp_path, "--no-shield")[0]["payoff"] == bare["payoff"]
    assert [row["shielded"] for row in compared("--shield")] == [False, True, True, True]
    assert ilmgym.decide("Cover", tmp_path, {}).secure.all()
