"""What an interrupted customer loses and is paid (Wu 2008, chapter 4), and the best menu.

A customer's type, between 0 and 1, is private. The higher it is, the less an interruption hurts.
The customer is paid its reported cost plus an information rent (4.6). There are two rents:

- `own_rents`, the default, sums the quantities that the customer itself would have been given for
  each lower report. If its quantity never falls as its report rises, no lie pays.
- `published_rents` sums the quantities of the other curtailed customers, as Wu's case studies do.
  `liao_rents` is eq. 2 of Liao et al. (2011) as printed. Under either, lying can pay.

Money is in dollars an hour. Every function takes batches on its leading axes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Floats
from ilmgym.errors import InputError

Rule = Literal["incentive_compatible", "published"]

CURTAILED_MW = 1e-6
"""A smaller quantity is a solver's rounding, and does not count as a curtailment."""
_TYPE_DECIMALS = 9


def interruption_cost(curtailed_mw: Any, customer_type: Any, k1: Any, k2: Any) -> Any:
    """K1 x^2 + K2 (1 - theta) x in $/h (Wu 3.6), of numbers, arrays or solver expressions.

    The type theta runs from 0, the least willing to be interrupted, to 1.
    """
    return k1 * curtailed_mw**2 + (k2 * (1 - customer_type)) * curtailed_mw


@dataclass(frozen=True)
class CostModel:
    """The cost of interruption, `K1 x^2 + K2 (1 - type) x` (3.6)."""

    k1: float
    """$/(MW^2 h)."""
    k2: float
    """$/MWh."""

    def __post_init__(self) -> None:
        for name, value in (("k1", self.k1), ("k2", self.k2)):
            if not 0 <= value < np.inf:
                raise InputError(f"{name}={value}: a cost coefficient must be 0 or more")

    def cost(self, mw: ArrayLike, load_type: ArrayLike) -> Floats:
        return interruption_cost(np.asarray(mw, float), np.asarray(load_type), self.k1, self.k2)

    def marginal_cost(self, mw: ArrayLike, load_type: ArrayLike) -> Floats:
        """The cost of one more MW, in $/MWh."""
        return 2 * self.k1 * np.asarray(mw, float) + self.k2 * (1 - np.asarray(load_type, float))

    def marginal_type(self, price_per_mwh: ArrayLike, mw: ArrayLike = 0.0) -> Floats:
        """The type for which cutting `mw` costs as much as supplying it at the price (4.4.3).

        Only higher types are worth interrupting. An infinite price, where no supply is left, gives
        0; a price too low for any type gives 1.
        """
        left = np.asarray(price_per_mwh, float) - self.k1 * np.asarray(mw, float)
        return np.clip(1 - left / self.k2, 0, 1) if self.k2 else np.where(left > 0, 0.0, 1.0)


LIAO_COSTS = CostModel(k1=2.388, k2=31.25)
"""Liao's K1 is printed as 238.8, but the printed payments need a hundredth of that."""


def eligible_types(marginal_type: float, step: float = 0.05, also: ArrayLike = ()) -> Floats:
    """The types that may be reported: each multiple of `step`, and `also`, above the marginal one.

    Truth is optimal for the types on this grid, so every customer's type should be on it.
    """
    types = np.append(np.arange(0, 1 + 1e-9, step), np.asarray(also, float))
    types = np.unique(types.round(_TYPE_DECIMALS))
    return types[types > round(marginal_type, _TYPE_DECIMALS)]


def own_rents(model: CostModel, types: ArrayLike, mw: ArrayLike) -> Floats:
    """The rent for each report (4.14). `mw[..., t]` is what a report of `types[..., t]` is given.

    `types` ascend. The lowest gets no rent (4.13).
    """
    mw = np.asarray(mw, float)
    steps = model.k2 * np.diff(np.asarray(types, float)) * mw[..., :-1]
    return np.concatenate([np.zeros((*steps.shape[:-1], 1)), steps.cumsum(-1)], -1)


def payments(model: CostModel, types: ArrayLike, mw: ArrayLike) -> Floats:
    """The payment for each report, cost and rent together (4.14). Arguments as in `own_rents`."""
    return model.cost(mw, types) + own_rents(model, types, mw)


def counterfactual_rent(
    model: CostModel, types: ArrayLike, report: float, mw_if: Callable[[float], float]
) -> float:
    """One customer's rent (4.14), where `mw_if(type)` clears the market with that as its report.

    `types` are the eligible ones. They are tried downwards from the report, and only until one is
    given nothing, since a least-cost clearing then gives nothing to any lower one.
    """
    types = np.asarray(types, float)
    rent, above = 0.0, report
    for lower in types[types < report - 10.0**-_TYPE_DECIMALS][::-1]:
        mw = mw_if(float(lower))
        if mw <= CURTAILED_MW:
            break
        rent += model.k2 * (above - lower) * mw
        above = lower
    return float(rent)


def published_rents(model: CostModel, reports: ArrayLike, mw: ArrayLike) -> Floats:
    """Each customer's rent as Wu's case studies compute it. The last axis is the customers.

    The curtailed customers are sorted by report, and 4.14 is summed over those below. Customers
    with equal reports count as one type, whose quantity is their mean, so no order is favoured.
    """
    reports, mw = np.broadcast_arrays(np.asarray(reports, float), np.asarray(mw, float))
    curtailed = mw > CURTAILED_MW
    mine, other = reports[..., :, None], reports[..., None, :]
    higher = (other > mine) & curtailed[..., None, :]
    peers = ((other == mine) & curtailed[..., None, :]).sum(-1)
    gap = np.where(higher, other - mine, np.inf).min(-1, initial=np.inf)
    step = np.where(curtailed & higher.any(-1), gap, 0.0) * mw / np.maximum(peers, 1)
    return model.k2 * curtailed * (higher * step[..., :, None]).sum(-2)


def liao_rents(model: CostModel, types: ArrayLike, mw: ArrayLike) -> Floats:
    """A menu's rents by Liao's eq. 2 as printed, which has `x_j` in the sum where `x_m` belongs."""
    types = np.asarray(types, float)
    return model.k2 * (types - types[..., :1]) * np.asarray(mw, float)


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
    """The operator's best menu (Liao 2-3). `types` ascend; value and cap have the batch's shape.

    It maximises `sum_j p_j (value x_j - S_j)`, where every type must prefer its own contract to
    any other (Wu 4.2) and to none (Wu 4.1).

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
