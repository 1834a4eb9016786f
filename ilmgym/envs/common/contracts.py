"""What an interrupted customer loses, and what it is paid (Wu 2008, chapter 4).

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
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Floats
from ilmgym.envs.common.interruption_cost import interruption_cost
from ilmgym.errors import InputError

Rule = Literal["incentive_compatible", "published"]

CURTAILED_MW = 1e-6
"""A smaller quantity is a solver's rounding, and does not count as a curtailment."""
_TYPE_DECIMALS = 9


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


def continuous_payment(
    model: CostModel, marginal_type: float, report: float, mw_if: Callable[[float], float]
) -> float:
    """The payment where any type above the marginal one may be reported (4.12)."""
    from scipy.integrate import quad

    if report < marginal_type:
        return 0.0
    area, _ = quad(mw_if, marginal_type, report, limit=200)
    return float(model.cost(mw_if(report), report) + model.k2 * area)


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
