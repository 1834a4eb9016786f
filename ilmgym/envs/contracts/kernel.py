"""ContractDesign's step: between actions and menus, and what each type signs."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.common.contracts import Menu, interruption_cost
from ilmgym.jit import kernel

_DEAD_BAND = 0.5
_cost = kernel(interruption_cost)


class Terms(NamedTuple):
    k1: float
    k2: float
    max_mw: float
    pays_rent: bool
    """Whether a payment holds the rent of eq. 4.14 before it is adjusted."""
    tie: float
    """Profits that are this close, in $/h, are equal."""


@kernel
def posted(terms: Terms, types: Floats, action: Floats) -> tuple[Floats, Floats]:
    """Each contract's MW and payment."""
    batch, count = types.shape
    mw = (action[:, :count] + 1) * (0.5 * terms.max_mw)
    payment = _unadjusted(terms, types, mw)
    for row in range(batch):
        largest_mw = mw[row].max()
        for contract, lever in enumerate(action[row, count:]):
            share = (lever - min(max(lever, -_DEAD_BAND), _DEAD_BAND)) / (1 - _DEAD_BAND)
            payment[row, contract] += share * terms.k2 * largest_mw
    return mw, payment


def action_of(terms: Terms, menu: Menu) -> Floats:
    """The inverse of `posted`."""
    adjustment = menu.payment - _unadjusted(terms, menu.types.copy(), menu.mw)
    whole = terms.k2 * menu.mw.max(-1, keepdims=True)
    share = np.divide(adjustment, whole, out=np.zeros_like(adjustment), where=whole > 0)
    lever = _DEAD_BAND * np.sign(share) + (1 - _DEAD_BAND) * share
    return np.hstack([2 * menu.mw / terms.max_mw - 1, lever])


@kernel
def _unadjusted(terms: Terms, types: Floats, mw: Floats) -> Floats:
    payment = np.empty(mw.shape)
    for row in range(len(mw)):
        rent = 0.0
        for j, load_type in enumerate(types[row]):
            if terms.pays_rent and j > 0:
                rent += terms.k2 * (load_type - types[row, j - 1]) * mw[row, j - 1]
            payment[row, j] = _cost(mw[row, j], load_type, terms.k1, terms.k2) + rent
    return payment


@kernel
def signed(
    terms: Terms, load_type: float, value_per_mwh: float, mw: Floats, payment: Floats
) -> tuple[float, float]:
    """The MW and payment that one type signs for in its own interest; zeros if it signs nothing.

    Between equal profits the operator's gain decides.
    """
    best_profit = 0.0
    for j in range(len(mw)):
        best_profit = max(best_profit, payment[j] - _cost(mw[j], load_type, terms.k1, terms.k2))
    enough = best_profit - terms.tie
    choice, best_gain = (0.0, 0.0), 0.0 if enough <= 0 else -np.inf
    for j in range(len(mw) - 1, -1, -1):  # so the first of equal contracts wins
        profit = payment[j] - _cost(mw[j], load_type, terms.k1, terms.k2)
        gain = value_per_mwh * mw[j] - payment[j]
        if profit >= enough and gain >= best_gain:
            choice, best_gain = (mw[j], payment[j]), gain
    return choice


@kernel
def expected_results(
    terms: Terms, types: Floats, probability: Floats, value_per_mwh: Floats, action: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The operator's gain, the MW, the payment and the rent, as means over the types."""
    mw, payment = posted(terms, types, action)
    mean_mw, mean_payment, mean_cost = np.zeros(len(mw)), np.zeros(len(mw)), np.zeros(len(mw))
    for row in range(len(mw)):
        for j, load_type in enumerate(types[row]):
            own_mw, paid = signed(terms, load_type, value_per_mwh[row], mw[row], payment[row])
            mean_mw[row] += probability[row, j] * own_mw
            mean_payment[row] += probability[row, j] * paid
            mean_cost[row] += probability[row, j] * _cost(own_mw, load_type, terms.k1, terms.k2)
    return value_per_mwh * mean_mw - mean_payment, mean_mw, mean_payment, mean_payment - mean_cost
