"""A sequential market with an exact optimum."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from gymnasium.spaces import Box

import ilmgym

HOURS = 8
TOP_PRICE_PER_MWH = 100.0


class BatteryParams(ilmgym.Params):
    power_mw: float = ilmgym.param(10.0, "Greatest rate of charge or discharge", "MW", gt=0)
    energy_mwh: float = ilmgym.param(20.0, "Capacity", "MWh", gt=0)
    wear: float = ilmgym.param(1.0, "Cost of an hour at x MW, over x squared", "$/MW²h", gt=0)


class State(NamedTuple):
    prices: np.ndarray  # of the hours that are left, in $/MWh
    stored_mwh: float


class Battery(ilmgym.SimpleMarket):
    """A battery trades on prices that are known eight hours ahead.

    The action runs from charging at full power (-1) to discharging at full power (1). The agent
    sees the prices ahead, its charge and the hours left.
    """

    Params = BatteryParams
    reference = "exact"
    sequential = True
    horizon = HOURS
    tolerance = 1e-3
    recipe = ilmgym.Recipe(steps=500_000, episodes=20, fit_steps=20_000)

    def __init__(self, params: BatteryParams) -> None:
        super().__init__(params)
        self.observation_space = Box(-1.0, 1.0, (HOURS + 2,))
        self.action_space = Box(-1.0, 1.0, (1,))

    def draw_one(self, rng: np.random.Generator) -> State:
        prices = rng.uniform(0.0, TOP_PRICE_PER_MWH, HOURS)
        return State(prices, rng.uniform(0.0, self.params.energy_mwh))

    def observe_one(self, state: State) -> np.ndarray:
        shares = np.zeros(HOURS + 2)
        shares[: len(state.prices)] = state.prices / TOP_PRICE_PER_MWH
        shares[HOURS:] = state.stored_mwh / self.params.energy_mwh, len(state.prices) / HOURS
        return 2 * shares - 1

    def settle_one(self, state: State, action: np.ndarray) -> float:
        sold_mw = self.sold_mw(state, action)
        return state.prices[0] * sold_mw - self.params.wear * sold_mw**2

    def advance_one(self, state: State, action: np.ndarray, rng: object = None) -> State:
        return State(state.prices[1:], state.stored_mwh - self.sold_mw(state, action))

    def sold_mw(self, state: State, action: np.ndarray) -> float:
        free_mwh = self.params.energy_mwh - state.stored_mwh
        return min(max(action[0] * self.params.power_mw, -free_mwh), state.stored_mwh)

    def payoff_scale(self, state: object) -> float:
        return TOP_PRICE_PER_MWH * self.params.power_mw

    def optimum_one(self, state: State) -> list[float]:
        return [self.plan(state)[1][0] / self.params.power_mw]

    def value_one(self, state: State, action: np.ndarray) -> float:
        after = self.advance_one(state, action)
        return self.settle_one(state, action) + (self.plan(after)[0] if len(after.prices) else 0.0)

    def plan(self, state: State) -> tuple[float, np.ndarray]:
        """The best profit over the hours that are left, and the MW to sell in each."""
        power_mw = self.params.power_mw
        sold_mw = cp.Variable(len(state.prices), bounds=[-power_mw, power_mw])
        stored_mwh = state.stored_mwh - cp.cumsum(sold_mw)
        profit = state.prices @ sold_mw - self.params.wear * cp.sum_squares(sold_mw)
        limits = [stored_mwh >= 0, stored_mwh <= self.params.energy_mwh]
        return cp.Problem(cp.Maximize(profit), limits).solve(cp.CLARABEL), sold_mw.value
