"""`check_market` passes sound markets, and names the fault of each broken one."""

import numpy as np
import pytest
from games import Cournot
from gymnasium import spaces
from toy_markets import Aim, Darts, Voucher

from ilmgym import Market, Outcome, SimpleMarket
from ilmgym.testing import check_market


class NoOptimum(Darts):
    optimum = Market.optimum


class Bracketed(Voucher):
    """Spends the voucher on a prize above a half, and knows that no prize is above 1."""

    reference = "bracket"
    value_one = SimpleMarket.value_one

    def optimum_one(self, state):
        return int(state[0] > 0.5)

    def bound(self, state):
        return np.ones(len(state))


@pytest.mark.parametrize("market", [Darts, Voucher, NoOptimum, Bracketed])
def test_a_sound_market_passes(market):
    check_market(market)


class SlightlyOff(Darts):
    def optimum(self, state):
        return state.target * 0.99


class NeverMoves(Darts):
    def draw(self, chance):
        return Aim(np.zeros((chance.size, 1)))


class OwnRandomNumbers(Darts):
    def draw(self, chance):
        return Aim(np.random.default_rng().uniform(-1, 1, (chance.size, 1)))


class ReadsItsNeighbours(Darts):
    def settle(self, state, action):
        return Outcome(super().settle(state, action).payoff + state.target.mean())


class ChangesItsState(Darts):
    def optimum(self, state):
        state.target[:] = state.target.round(2)
        return state.target


class DivergesAtABound(Darts):
    def settle(self, state, action):
        return Outcome(np.where(action[:, 0] == -1, np.nan, super().settle(state, action).payoff))


class LeavesItsBox(Darts):
    def observe(self, state):
        return 3 * state.target


class UnscaledActions(Darts):
    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.Box(0.0, 250.0, (1,))


class GivesNoReason(Darts):
    def settle(self, state, action):
        return super().settle(state, action)._replace(secure=action[:, 0] > -0.9)


class InsecurityIsFree(Darts):
    def settle(self, state, action):
        reason = np.full(len(action), "overload")
        return super().settle(state, action)._replace(secure=action[:, 0] < 0, reason=reason)


class Myopic(Voucher):
    def optimum_one(self, state):
        return 1


class Shaped(Voucher):
    def payoff_shift(self, state):
        return np.array([held for _, held, _ in state], dtype=float)


class OverratesTheFuture(Voucher):
    WORTH = (0.0, 0.5, 0.95)


class PricesThreeProducts(Cournot):
    def settle_bids(self, demand, bids):
        payoff, _, _, details = super().settle_bids(demand, bids)
        return Outcome(payoff, details=details | {"prices": np.ones((len(demand), 3))})


class ClaimsAnOptimum(NoOptimum):
    reference = "exact"


class LowBound(Bracketed):
    def bound(self, state):
        return np.full(len(state), 0.2)


class Named(Darts):
    def read_scenario(self, state):
        return super().read_scenario(state)


class Misnamed(Named):
    observation_names = ("target (m)", "wind (m/s)")


class ForgetsItsScenario(Darts):
    def read_scenario(self, state):
        return {"target_m": state.target[:, 0]}

    def with_scenario(self, state, values):
        return state


class CostsMoney(Named):
    def settle(self, state, action):
        payoff = super().settle(state, action).payoff
        return Outcome(payoff, payoff <= 0, np.full(len(action), ""), {"cost": -payoff})


class NoChoice(Voucher):
    def allowed_actions(self, state):
        return np.zeros((len(state), 2), bool)


@pytest.mark.parametrize(
    ("market", "fault"),
    [
        (ClaimsAnOptimum, "there is no optimum"),
        (LowBound, "the bound is beaten by optimal"),
        (Misnamed, "2 names for 1 entries"),
        (ForgetsItsScenario, "gives another observation"),
        (CostsMoney, "0 where secure"),
        (NoChoice, "no choice"),
        (SlightlyOff, "is beaten"),
        (NeverMoves, "always optimal"),
        (OwnRandomNumbers, "two trajectories"),
        (ReadsItsNeighbours, "depends on its batch"),
        (ChangesItsState, "changed its state"),
        (DivergesAtABound, "not finite"),
        (LeavesItsBox, "is not in"),
        (UnscaledActions, "from -1 to 1"),
        (GivesNoReason, "no reason"),
        (InsecurityIsFree, "optimum is insecure"),
        (Myopic, "is beaten"),
        (Shaped, "depends on actions"),
        (OverratesTheFuture, "value disagrees"),
        (PricesThreeProducts, "prices must have the shape"),
    ],
)
def test_a_fault_is_named(market, fault):
    with pytest.raises(AssertionError, match=fault):
        check_market(market, scenarios=48)


class WithOwnAttributes(Voucher):
    action_names, allowed_actions = ("keep", "spend"), (0, 1)


def test_a_market_of_an_earlier_release_may_use_newer_names_in_its_own_sense():
    with pytest.warns(UserWarning, match="2 names for 1 entries"):
        check_market(WithOwnAttributes)
