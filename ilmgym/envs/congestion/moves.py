"""Between a congestion environment's actions and moves in MW.

The optimum moves few things, so much of each axis means "do nothing". The first generator has no
action: it takes the opposite of the others' sum.
"""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.jit import kernel

DEAD_BAND = 0.2


@kernel
def moves_of(action: Floats, lower_mw: Floats, upper_mw: Floats, n_customers: int) -> Floats:
    moves_mw = np.zeros(lower_mw.shape)
    balancing, n_moves = n_customers, lower_mw.shape[1]
    for row in range(len(action)):
        for customer in range(n_customers):
            moves_mw[row, customer] = max(action[row, customer], 0.0) * upper_mw[row, customer]
        if balancing == n_moves:
            continue
        needed_mw = 0.0
        for gen in range(balancing + 1, n_moves):
            position = action[row, gen - 1]
            share = max(abs(position) - DEAD_BAND, 0.0) / (1 - DEAD_BAND)
            moves_mw[row, gen] = share * (upper_mw if position > 0 else lower_mw)[row, gen]
            needed_mw -= moves_mw[row, gen]
        given_mw = min(max(needed_mw, lower_mw[row, balancing]), upper_mw[row, balancing])
        moves_mw[row, balancing] = given_mw
        _trim(moves_mw[row, balancing + 1 :], given_mw - needed_mw)
    return moves_mw


@kernel
def _trim(moves_mw: Floats, excess_mw: float) -> None:
    """Take what cannot be balanced off the moves in its direction, in proportion."""
    same_way_mw = 0.0
    for move_mw in moves_mw:
        if move_mw * excess_mw > 0:
            same_way_mw += move_mw
    for gen in range(len(moves_mw)):
        if moves_mw[gen] * excess_mw > 0:
            moves_mw[gen] *= 1 - excess_mw / same_way_mw


def action_of(moves_mw: Floats, lower_mw: Floats, upper_mw: Floats, n_customers: int) -> Floats:
    """The inverse of `moves_of`. What is not moved is put in the middle of its idle range."""
    room_mw = np.where(moves_mw > 0, upper_mw, -lower_mw)
    share = np.clip(moves_mw / np.where(room_mw > 0, room_mw, np.inf), -1, 1)
    curtailed, moved = share[:, :n_customers], share[:, n_customers + 1 :]
    return np.hstack(
        [
            np.where(curtailed > 0, curtailed, -0.5),
            np.sign(moved) * DEAD_BAND + (1 - DEAD_BAND) * moved,
        ]
    )


@kernel
def costs_of(
    moves_mw: Floats, k1: float, marginal_per_mwh: Floats, redispatch_per_mwh: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cost (5.1), the MW curtailed, and the MW that generators give up to others."""
    size, n_customers = marginal_per_mwh.shape
    cost, curtailed_mw, redispatched_mw = np.zeros(size), np.zeros(size), np.zeros(size)
    for row in range(size):
        for move, mw in enumerate(moves_mw[row]):
            if move < n_customers:
                cost[row] += (k1 * mw + marginal_per_mwh[row, move]) * mw
                curtailed_mw[row] += mw
            else:
                cost[row] += redispatch_per_mwh[row] * abs(mw)
                redispatched_mw[row] += abs(mw) / 2
    return cost, curtailed_mw, redispatched_mw


@kernel
def violations_of(margins: Floats, states: Ints) -> tuple[Floats, Bools, Ints]:
    """The sum of the negative margins, whether there are none, and the number of the reason.

    Reason 0 is none. Each state then has one for each margin, and a last one for no solution.
    """
    size, count, n_labels = margins.shape
    shortfall, reason = np.zeros(size), np.zeros(size, np.int64)
    for row in range(size):
        worst = 0.0
        for position in range(count):
            first, unsolved = 1 + states[row, position] * (n_labels + 1), n_labels > 0
            for label, margin in enumerate(margins[row, position]):
                unsolved &= margin == -1
                if margin < 0:
                    shortfall[row] -= margin
                    if margin < worst:
                        worst, reason[row] = margin, first + label
            if unsolved:
                worst, reason[row] = -np.inf, first + n_labels
    return shortfall, reason == 0, reason
