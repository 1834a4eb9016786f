import numpy as np
import pytest
from rotors import flows_after, stays_in_step

from ilmgym import Chance
from ilmgym.core.market import take
from ilmgym.envs.congestion.env.stability import TransientStability, TransientStabilityV0


def market_of(kind=TransientStability, **params):
    return kind(kind.Params.parse(params))


def best_actions(market, state):
    return market.optimum(state).astype(np.float32).astype(np.float64)


def in_step(market, state, actions):
    check = market.security.checks["cct"]
    return stays_in_step(
        check, flows_after(market, state, actions), check.params.required_cct_s, 10
    )


@pytest.fixture(scope="module")
def hours():
    market = market_of()
    state = market.draw(Chance.of_seed(0, 48))
    return market, state, best_actions(market, state)


@pytest.mark.slow
def test_the_task_is_real(hours):
    market, state, best = hours
    outcome = market.settle(state, best)
    assert outcome.secure.all() and 0.4 <= np.mean(outcome.payoff < 0) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-5, 1e-3, 0.05, 1])
def test_every_secure_decision_stays_in_step_for_ten_seconds(hours, noise):
    market, state, best = hours
    actions = (best + noise * np.random.default_rng(1).normal(size=best.shape)).clip(-1, 1)
    rows = np.flatnonzero(market.settle(state, actions).secure)
    assert len(rows) >= 10 and in_step(market, take(state, rows), actions[rows]).all()


@pytest.mark.slow
def test_the_optimum_buys_no_more_than_it_needs(hours):
    market, state, best = hours
    rows = np.flatnonzero(market.settle(state, best).payoff < 0)[:8]
    flows, check = flows_after(market, take(state, rows), best[rows]), market.security.checks["cct"]
    assert not stays_in_step(check, flows, check.params.required_cct_s + 2e-4, 10).any()


@pytest.mark.slow
def test_doubling_the_horizon_leaves_the_optimal_cost(hours):
    market, state, best = hours
    longer, few = market_of(horizon_s=2 * market.params.horizon_s), take(state, slice(16))
    cost = market.settle(few, best[:16]).payoff.mean()
    assert longer.settle(few, best_actions(longer, few)).payoff.mean() == pytest.approx(cost, 1e-3)


@pytest.mark.slow
def test_version_0_has_the_same_interface_and_warns_of_its_fault(hours):
    new = hours[0]
    with pytest.warns(UserWarning, match="lose synchronism later; use TransientStability-v1"):
        old = market_of(TransientStabilityV0)
    assert (old.observation_space, old.action_space) == (new.observation_space, new.action_space)
    assert list(old.Params.model_fields) == list(new.Params.model_fields)

    state = old.draw(Chance.of_seed(0, 6))
    best = best_actions(old, state)
    assert old.settle(state, best).secure.all() and not in_step(old, state, best).any()
