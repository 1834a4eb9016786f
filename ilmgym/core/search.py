"""A population search for better continuous actions, through a market's own `value`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.actions import checked_actions
from ilmgym.core.market import Market, take

_FIRST_STEPS = (0.5, 0.05)  # across the whole box, then around the best so far
_MOST_ENTRIES_WITH_COVARIANCE = 100


def improve(
    market: Market[Any], state: Any, action: Array, evaluations: int = 20_000, seed: int = 0
) -> Array:
    """The best actions that CMA-ES finds from `action`, and never worse ones.

    Each row has its own `evaluations` and the same random numbers, so none depends on another.
    """
    best = checked_actions(market.action_space, action, len(action))
    for row in range(len(best)):

        def value(actions: Array, row: int = row) -> Floats:
            return market.value(take(state, np.full(len(actions), row)), actions)

        for step in _FIRST_STEPS:
            budget = evaluations // len(_FIRST_STEPS)
            best[row] = evolve(value, best[row], step, budget, seed, market.tolerance / 10)
    return best


def improve_insecure(
    market: Market[Any], state: Any, action: Array, evaluations: int = 20_000
) -> Array:
    """`improve` the actions that leave the grid insecure, where a local solver is often stuck."""
    best = checked_actions(market.action_space, action, len(action))
    secure = market.settle(state, best).secure
    if secure is not None and len(rows := np.flatnonzero(~secure)):
        best[rows] = improve(market, take(state, rows), best[rows], evaluations)
    return best


def evolve(
    value: Callable[[Array], Floats],
    start: Array,
    step: float,
    evaluations: int,
    seed: int = 0,
    tolerance: float = 0.0,
) -> Array:
    """The point from -1 to 1 with the greatest `value` that CMA-ES meets, rounded to float32.

    CMA-ES follows the ridges that a priced limit puts in a payoff. It stops early once the values
    of a whole generation are within `tolerance` of each other.
    """
    from cmaes import CMA, SepCMA

    size = max(2, start.size)  # SepCMA and older releases of CMA need two entries
    kind = CMA if size <= _MOST_ENTRIES_WITH_COVARIANCE else SepCMA
    population = 16 + 2 * min(size, 24)
    strategy = kind(np.resize(start, size), step, seed=seed, population_size=population)
    best, best_value = start, value(start[None])[0]
    for _ in range(evaluations // population):
        points = np.array([strategy.ask() for _ in range(population)])
        inside = np.clip(points, -1, 1).astype(np.float32).astype(np.float64)
        actions = inside[:, : start.size].reshape(population, *start.shape)
        values = value(actions)
        if values.max() > best_value:
            best, best_value = actions[values.argmax()], values.max()
        # The payoff is flat outside the box, so a slope there keeps the search from drifting off.
        spread = np.subtract(*np.quantile(values, [0.75, 0.25]))
        losses = spread * np.square(points - inside).sum(axis=1) - values
        strategy.tell(list(zip(points, losses, strict=True)))
        if np.ptp(values) <= tolerance or strategy.should_stop():
            break
    return best
