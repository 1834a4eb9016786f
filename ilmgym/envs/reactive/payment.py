"""The four components of an offer or a price, and what a generator is paid at them."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reactive.capability import Edges, Region


class Prices(NamedTuple):
    """Offers (m_0 to m_3) or prices (rho_0 to rho_3) by generator. NaN where there is none."""

    availability_per_h: Floats
    under_per_mvarh: Floats
    over_per_mvarh: Floats
    opportunity_per_mvar2h: Floats

    def or_zero(self) -> "Prices":
        return Prices(*np.nan_to_num(self))

    def times(self, factor: Floats | float) -> "Prices":
        return Prices(*(price * factor for price in self))


def usage_payment(mvar: Floats, edges: Edges, prices: Prices) -> Floats:
    """The payment function (3.1) without its availability term, in $/h. Prices hold no NaN."""
    under = np.maximum(edges.lead - mvar, 0.0)
    over = np.maximum(mvar - edges.lag, 0.0)
    beyond = np.maximum(mvar - edges.heating, 0.0)
    return (
        prices.under_per_mvarh * under
        + prices.over_per_mvarh * over
        + 0.5 * prices.opportunity_per_mvar2h * beyond**2
    )


def payment(mvar: Floats, edges: Edges, prices: Prices) -> Floats:
    """The payment function (3.1) in $/h. A generator without a contract has no prices."""
    prices = prices.or_zero()
    return prices.availability_per_h + usage_payment(mvar, edges, prices)


def uniform_prices(offers: Prices, regions: Ints, zones: Ints, printed: bool = False) -> Prices:
    """Each zone's highest accepted offers, (4.22)-(4.25), at every generator of the zone.

    A generator in Region III is paid rho_2, so it also sets it, as in the thesis's tables. In
    (4.23) as `printed` it does not. `regions` may have a batch axis.
    """
    accepted = (
        regions != Region.BAND,
        regions == Region.UNDER,
        regions == Region.OVER if printed else regions >= Region.OVER,
        regions == Region.OPPORTUNITY,
    )
    bids = np.array(
        [np.where(each, offer, np.nan) for each, offer in zip(accepted, offers, strict=True)]
    )
    for zone in np.unique(zones):
        bids[..., zones == zone] = np.fmax.reduce(bids[..., zones == zone], axis=-1, keepdims=True)
    return Prices(*bids)
