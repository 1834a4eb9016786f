"""The prices and quantities that ILAuction's sellers may bid, and the costs behind them."""

from typing import Self

import numpy as np
from pydantic import model_validator

from ilmgym.arrays import Floats, Ints
from ilmgym.params import Params, param

_MOST_TICKS = 1000
_ROUNDING = 1e-9


class TickParams(Params):
    price_range: tuple[float, float] = param((30.0, 45.0), "The lowest bid and the cap", "$/MWh")
    price_tick: float = param(1.0, "The step between bids", "$/MWh", gt=0)
    quantity_steps: int = param(4, "Equal steps in which spare MW are offered", ge=1, le=100)
    cost_range: tuple[float, float] = param(
        (30.0, 40.0), "Private costs are drawn from the ticks in this range", "$/MWh"
    )
    rival_markup: float = param(3.0, "The most that a scripted seller adds to cost", "$/MWh", ge=0)

    @model_validator(mode="after")
    def _ticks_fit(self) -> Self:
        (floor, cap), (cheapest, dearest) = self.price_range, self.cost_range
        steps = (cap - floor) / self.price_tick
        if (
            floor < 0
            or not 1 - _ROUNDING <= steps <= _MOST_TICKS
            or abs(steps - round(steps)) > 1e-6
        ):
            raise ValueError(
                f"price_range must start at 0 or above and span 1 to {_MOST_TICKS} whole "
                f"steps of price_tick={self.price_tick:g}"
            )
        if not floor <= cheapest <= dearest <= cap or not len(Ticks(self).cost_ticks):
            raise ValueError("cost_range must lie within price_range and hold at least one tick")
        return self


class Ticks:
    def __init__(self, params: TickParams) -> None:
        (floor, cap), (cheapest, dearest) = params.price_range, params.cost_range
        self.prices = np.linspace(floor, cap, round((cap - floor) / params.price_tick) + 1)
        self.shares = np.linspace(0.0, 1.0, params.quantity_steps + 1)
        is_cost = (self.prices >= cheapest - _ROUNDING) & (self.prices <= dearest + _ROUNDING)
        self.cost_ticks = np.flatnonzero(is_cost)
        self._markups = int(params.rival_markup / params.price_tick + _ROUNDING) + 1
        every_bid = np.indices((len(self.prices), len(self.shares))).reshape(2, -1).T
        self.distinct_bids = every_bid[(every_bid[:, 1] > 0) | (every_bid[:, 0] == 0)]
        """Every action, but for those that offer nothing at a price above the lowest."""

    def scripted(self, for_cost: Floats, for_markup: Floats) -> tuple[Ints, Ints]:
        """From uniform draws, each seller's cost and the price of its scripted offer, as ticks."""
        cost = self.cost_ticks[0] + (for_cost * len(self.cost_ticks)).astype(np.int64)
        markup = (for_markup * self._markups).astype(np.int64)
        return cost, np.minimum(cost + markup, len(self.prices) - 1)

    def truthful(self, cost_tick: Ints) -> Ints:
        """The actions that offer everything at these costs."""
        return np.stack([cost_tick, np.full_like(cost_tick, len(self.shares) - 1)], axis=-1)
