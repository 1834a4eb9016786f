"""The menu of contracts that is best for the operator (Liao et al. 2011, eq. 2-3, corrected).

The operator values each interrupted MW at `value_per_mwh`, knows only how likely each type is, and
maximises `sum_j p_j (value x_j - S_j)`. Every type must prefer its own contract to any other
(incentive compatibility, Wu 4.2) and to none (individual rationality, Wu 4.1).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Floats
from ilmgym.envs.common.contracts import CostModel, payments
from ilmgym.errors import InputError


@dataclass(frozen=True)
class Menu:
    """One contract a type, on the last axis. Leading axes are a batch."""

    types: Floats
    mw: Floats
    payment: Floats
    """$/h."""


def optimal_menu(
    model: CostModel,
    types: ArrayLike,
    probability: ArrayLike,
    value_per_mwh: ArrayLike,
    most_mw: ArrayLike = np.inf,
) -> Menu:
    """The operator's best menu. `types` ascend; the value and the cap have the batch's shape.

    With the rents of eq. 2 substituted, type j adds `gain_j x_j - p_j K1 x_j^2` to the objective,
    and eq. 3 is the top of that parabola. Quantities must not fall as the type rises. Where eq. 3
    does fall, neighbours are pooled on one contract, the top of the sum of their parabolas.
    """
    types, probability = np.broadcast_arrays(
        np.asarray(types, float), np.asarray(probability, float)
    )
    cap = np.asarray(most_mw, float)[..., None]
    _require_well_posed(model, types, probability, cap)
    gain = _virtual_gain(model, types, probability, value_per_mwh)
    mw = np.clip(_pooled_peaks(gain, 2 * model.k1 * probability), 0, cap)
    # A type that never occurs takes the contract below, which adds the least to the rents above.
    mw = np.maximum.accumulate(np.where(probability > 0, mw, 0.0), axis=-1)
    return Menu(np.broadcast_to(types, mw.shape), mw, payments(model, types, mw))


def unpooled_mw(
    model: CostModel,
    types: Floats,
    probability: Floats | float,
    value_per_mwh: ArrayLike,
    most_mw: float = np.inf,
) -> Floats:
    """Eq. 3 for each type by itself, with a minus where the paper prints a second equals sign."""
    probability = np.broadcast_to(probability, types.shape)
    gain = _virtual_gain(model, types, probability, value_per_mwh)
    return np.clip(_peak(gain, 2 * model.k1 * probability), 0, most_mw)


def _virtual_gain(
    model: CostModel, types: Floats, probability: Floats, value_per_mwh: ArrayLike
) -> Floats:
    """The numerator of eq. 3: what a type's first MW earns, less the rent it gives those above."""
    above = np.cumsum(probability[..., ::-1], axis=-1)[..., ::-1] - probability
    step = np.diff(types, append=types[..., -1:])
    margin = np.asarray(value_per_mwh, float)[..., None] - model.marginal_cost(0.0, types)
    return probability * margin - model.k2 * step * above


def _pooled_peaks(gain: Floats, curvature: Floats) -> Floats:
    """The non-decreasing x that maximises `sum(gain x - curvature x^2 / 2)`.

    This is isotonic regression by its max-min formula, which unlike the usual pooling loop takes a
    whole batch at once: x_j is the largest over i <= j of the least over k >= j of the peak of the
    pool i..k.
    """
    index = np.arange(gain.shape[-1])
    in_order = index[:, None] <= index
    pool_gain = np.cumsum(gain[..., None, :] * in_order, axis=-1)
    pool_curvature = np.cumsum(curvature[..., None, :] * in_order, axis=-1)
    peak = _peak(pool_gain, pool_curvature)
    least = np.minimum.accumulate(peak[..., ::-1], axis=-1)[..., ::-1]
    return np.where(in_order, least, -np.inf).max(-2)


def _peak(gain: Floats, curvature: Floats) -> Floats:
    """Where `gain x - curvature x^2 / 2` is greatest. A straight line peaks at either infinity."""
    return np.divide(gain, curvature, out=np.where(gain > 0, np.inf, -np.inf), where=curvature > 0)


def _require_well_posed(model: CostModel, types: Floats, probability: Floats, cap: Floats) -> None:
    if not (np.diff(types) > 0).all():
        raise InputError("a menu's types must ascend, each given once")
    if not ((probability >= 0).all() and (probability.sum(-1) > 0).all()):
        raise InputError("the types' probabilities must be 0 or more, and not all 0")
    if model.k1 == 0 and np.isinf(cap).any():
        raise InputError("k1=0: the best quantity is unbounded; give k1 above 0 or a cap in MW")
