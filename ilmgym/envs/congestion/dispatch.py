"""One clearing: the least reported cost of curtailment and redispatch that secures the network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.fast_programme import solve_quickly
from ilmgym.envs.congestion.iteration import Point, Solver, Task, minimise
from ilmgym.envs.congestion.problem import Conditions, Mode, Relief
from ilmgym.envs.congestion.security import INTACT

# If the fine alone does not buy security, it is tried at this many times its size.
_INSISTENCE = 300.0


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays have a row for each state. Money is in dollars an hour, and expected over states."""

    mode: Mode
    preventive_mw: Floats
    """The moves made before any outage: each customer's curtailment, then each generator's."""
    corrective_mw: Floats
    """The further moves in each state."""
    costed_mw: Floats
    """The curtailment for which each customer is paid in each state."""
    weights: Floats
    curtailment_costs: Floats
    """Each customer's reported cost."""
    redispatch_cost: float
    fines: float
    margins: Floats
    shadow_prices: Floats
    """The fall of the objective for one more unit of each margin."""

    @property
    def moves_mw(self) -> Floats:
        return self.preventive_mw + self.corrective_mw

    @property
    def curtailed_mw(self) -> Floats:
        """Each customer's expected curtailment."""
        return self.weights @ self.costed_mw

    @property
    def cost(self) -> float:
        """Without rents or fines."""
        return float(self.curtailment_costs.sum() + self.redispatch_cost)

    @property
    def secure(self) -> Bools:
        return np.asarray((self.margins >= 0).all(axis=1))


class _Moves(NamedTuple):
    preventive_mw: Floats
    corrective_mw: Floats
    shadow_prices: Floats


def clear(
    relief: Relief,
    conditions: Conditions,
    mode: Mode = "preventive",
    *,
    solver: Solver = solve_quickly,
    starts: int = 1,
) -> Dispatch:
    """Clear a batch of one. The result is a local optimum, and secure whenever one is found.

    Where none is, it has the least cost plus fines. `solver` may be `solve_statement`.
    """

    def solve(task: Task) -> Point:
        point = minimise(task, solver, starts)
        if point.secure:
            return point
        insisted = minimise(task._replace(prices=_INSISTENCE * task.prices), solve_quickly)
        return insisted if insisted.secure else point

    security = relief.security
    moves = _Moves(
        np.zeros(security.n_moves),
        np.zeros((security.n_states, security.n_moves)),
        np.zeros((security.n_states, len(security.labels))),
    )
    if mode == "corrective":
        for state in range(security.n_states):
            point = solve(relief.corrective_task(conditions, state))
            moves.corrective_mw[state] = point.plan[0]
            moves.shadow_prices[state] = relief.weights[state] * point.shadow_prices[0]
    else:
        _plan_ahead(relief, conditions, mode, solve, moves)
    return _dispatch(relief, conditions, mode, moves)


def curtailed_mw(
    relief: Relief, conditions: Conditions, types: Floats, mode: Mode = "preventive"
) -> Floats:
    """Each customer's expected curtailment when the customers report `types`."""
    reported = conditions._replace(types=np.asarray(types, float)[None])
    return clear(relief, reported, mode).curtailed_mw


def _plan_ahead(
    relief: Relief,
    conditions: Conditions,
    mode: Mode,
    solve: Callable[[Task], Point],
    moves: _Moves,
) -> None:
    """Fill in `moves`. An outage enters the problem once it is found insecure."""
    entered = np.zeros(relief.security.n_states, bool)
    while (found := (_margins(relief, conditions, moves) < 0).any(axis=1) & ~entered).any():
        entered |= found
        entered[INTACT] = True
        states: Ints = np.flatnonzero(entered)
        if mode == "both":
            point = solve(relief.joint_task(conditions, states[1:]))
            moves.corrective_mw[states[1:]] = point.plan[1:]
        else:
            point = solve(relief.preventive_task(conditions, states))
        moves.preventive_mw[:] = point.plan[0]
        moves.shadow_prices[states] = point.shadow_prices


def _margins(relief: Relief, conditions: Conditions, moves: _Moves) -> Floats:
    states = np.arange(relief.security.n_states)[:, None]
    moves_mw = moves.preventive_mw + moves.corrective_mw
    return relief.security.margins(conditions.schedule, moves_mw, states)[:, 0]


def _dispatch(relief: Relief, conditions: Conditions, mode: Mode, moves: _Moves) -> Dispatch:
    n, weights = len(relief.security.customers), relief.weights
    # The states in which the preventive moves are paid for.
    paid = np.ones(len(weights))
    if mode == "both" and relief.published_weights:
        paid[1:] = 0.0
    costed_mw = paid[:, None] * moves.preventive_mw[:n] + moves.corrective_mw[:, :n]
    redispatched_mw = paid * np.abs(moves.preventive_mw[n:]).sum()
    redispatched_mw += np.abs(moves.corrective_mw[:, n:]).sum(axis=1)
    margins = _margins(relief, conditions, moves)
    shortfall = np.maximum(-margins, 0).sum(axis=1)
    return Dispatch(
        mode=mode,
        preventive_mw=moves.preventive_mw,
        corrective_mw=moves.corrective_mw,
        costed_mw=costed_mw,
        weights=weights,
        curtailment_costs=weights @ relief.costs.cost(costed_mw, conditions.types[0]),
        redispatch_cost=float(conditions.redispatch_per_mwh[0] * weights @ redispatched_mw),
        fines=relief.fine * float(weights @ shortfall if mode == "corrective" else shortfall.sum()),
        margins=margins,
        shadow_prices=moves.shadow_prices,
    )
