"""The exact optimum of a small portfolio, by dynamic programming over all customers together."""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.portfolio.model import (
    DELIVERY,
    FATIGUES,
    LEVELS,
    Contracts,
    Portfolio,
    Season,
    call_cost,
    fatigue_moves,
    shortage_cost,
)
from ilmgym.progress import track

_MOST_CUSTOMERS = 6
_MOST_VALUES = 20_000_000  # 160 MB


class _Customer(NamedTuple):
    """One customer's own states. `moves` and `chance` begin with an axis for rest or call."""

    place: Ints
    """(calls left, fatigue, notified): the number of that state."""
    moves: Floats
    chance: Floats
    """That it delivers today; NaN if nothing is due."""


def _states(budget: int, day_ahead: bool) -> list[tuple[int, int, int]]:
    """Fatigue cannot exceed the calls used, and no longer matters once the last is delivered."""
    every = product(range(budget + 1), range(FATIGUES), range(1 + day_ahead))
    return [
        (left, fatigue, notified)
        for left, fatigue, notified in every
        if notified <= fatigue <= budget - left and (left or notified or not fatigue)
    ]


def fits(contracts: Contracts, season: Season) -> bool:
    if len(contracts.budget) > _MOST_CUSTOMERS:
        return False
    counts = map(len, map(_states, contracts.budget.tolist(), contracts.day_ahead.tolist()))
    return math.prod(counts) * LEVELS * season.days <= _MOST_VALUES


def _customer(budget: int, day_ahead: bool, reliability: float, recovery: float) -> _Customer:
    states = _states(budget, day_ahead)
    place = np.zeros((budget + 1, FATIGUES, 2), np.int64)
    place[tuple(np.transpose(states))] = np.arange(len(states))
    moves, chance = np.zeros((2, len(states), len(states))), np.full((2, len(states)), np.nan)
    tiring = fatigue_moves(recovery)
    for asked, (here, (left, fatigue, notified)) in product((0, 1), enumerate(states)):
        call = int(asked and left > 0)
        there = place[left - call, :, call * day_ahead]
        np.add.at(moves[asked, here], there, tiring[call, fatigue])
        if notified if day_ahead else call:
            chance[asked, here] = reliability * DELIVERY[fatigue - notified]
    return _Customer(place, moves, chance)


def _along_each_axis(values: Floats, matrices: list[Floats]) -> Floats:
    """Multiply each of the first axes by its matrix. The untouched last axis ends up first."""
    for matrix in matrices:
        values = np.tensordot(values, matrix.reshape(-1, matrix.shape[-1]), (0, 1))
    return values


class JointProgramme:
    """V_t(s, x) = min over the calls of today's expected cost + E[V_t+1(s', x')]."""

    def __init__(self, contracts: Contracts, season: Season) -> None:
        self.contracts, self.season = contracts, season
        terms = (contracts.budget.tolist(), contracts.day_ahead.tolist(), contracts.reliability)
        self._customers = [_customer(*own, season.recovery) for own in zip(*terms, strict=True)]
        self.subsets: Bools = np.array(list(product((False, True), repeat=len(self._customers))))

    def solve(self) -> Floats:
        """(day, stress, *customers' states): the least expected cost from the next day on."""
        season, customers = self.season, self._customers
        counts = [each.moves.shape[1] for each in customers]
        today = self._costs_of_a_day()
        ahead = np.zeros((season.days, LEVELS, *counts))
        for day in track(range(season.days - 1, 0, -1), "Solving the joint programme"):
            costs = _along_each_axis(np.moveaxis(ahead[day], 0, -1), [c.moves for c in customers])
            costs += today
            for axis, count in enumerate(counts, 1):
                rest, call = np.split(costs, [count], axis)
                costs = np.minimum(rest, call)
            ahead[day - 1] = np.tensordot(season.transition, costs, 1)
        return ahead

    def _costs_of_a_day(self) -> Floats:
        """(stress, *each customer's choice and state)"""
        season, chances = self.season, [each.chance.ravel() for each in self._customers]
        relief = (self.subsets @ self.contracts.relief_mw)[:, None] + np.zeros(LEVELS)
        uncovered = shortage_cost(season, np.arange(LEVELS), season.forecast_mw, relief)
        odds = [np.column_stack([1 - p, p]) for p in map(np.nan_to_num, chances)]
        own = [call_cost(self.contracts, p[:, None])[:, i] for i, p in enumerate(chances)]
        calls = reduce(np.add.outer, map(np.nan_to_num, own))
        return _along_each_axis(uncovered.reshape(*[2] * len(chances), LEVELS), odds) + calls

    def expected_costs(
        self,
        ahead: Floats,
        day: Ints,
        stress: Ints,
        forecast_mw: Floats,
        portfolio: Portfolio,
        called: Bools,
    ) -> Floats:
        """Of each row's calls and of optimal play afterwards, to the end of the season."""
        contracts, season, outcomes = self.contracts, self.season, self.subsets
        left, fatigue, notified, _ = portfolio
        due = np.where(contracts.day_ahead, notified, called)
        chance = due * contracts.reliability * DELIVERY[fatigue - notified]
        odds = np.where(outcomes, chance[:, None], 1 - chance[:, None]).prod(axis=2)
        relief = outcomes @ contracts.relief_mw
        uncovered = shortage_cost(season, stress[:, None], forecast_mw[:, None], relief)
        today = (due * call_cost(contracts, chance)).sum(axis=1) + (odds * uncovered).sum(axis=1)

        places = []
        for i, customer in enumerate(self._customers):
            call, own = called[:, i, None], fatigue[:, i, None]
            after = np.clip(np.where(call, own + 1, own - outcomes[:, i]), 0, FATIGUES - 1)
            notice = (call & contracts.day_ahead[i]).astype(int)
            places.append(customer.place[left[:, i, None] - call, after, notice])
        recoveries = np.where(outcomes, season.recovery, 1 - season.recovery).prod(axis=1)
        return today + ahead[day[:, None], stress[:, None], *places] @ recoveries

    def best_calls(
        self, ahead: Floats, day: Ints, stress: Ints, forecast_mw: Floats, portfolio: Portfolio
    ) -> Bools:
        is_last = day[:, None] == self.season.days - 1
        able = (portfolio.calls_left > 0) & ~(is_last & self.contracts.day_ahead)
        given = (ahead, day, stress, forecast_mw, portfolio)
        costs = [self.expected_costs(*given, able & subset) for subset in self.subsets]
        return able & self.subsets[np.argmin(costs, axis=0)]
