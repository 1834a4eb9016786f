"""The clearings of ReactiveBidding: one for each season and choice of rungs, made when needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.envs.reactive.capability import Region
from ilmgym.envs.reactive.cases import AuctionCase, AuctionParams
from ilmgym.envs.reactive.payment import Prices, payment
from ilmgym.envs.reactive.schedule import at_load

if TYPE_CHECKING:
    from ilmgym.envs.reactive.procurement import Procurement, Season

MOST_CLEARINGS = 1_000_000
_AUCTION_RULES = ("rule", "search", "worth_per_mwh", "voltage_floor", "output_cap")


class Awards(NamedTuple):
    """(batch, bidder)."""

    payment_per_h: Floats
    listed_cost_per_h: Floats
    """What the award would be paid at the bidder's own listed offers."""
    mvar: Floats
    price_per_mvarh: Floats
    """The zone's rho_1 if the bidder absorbs, and otherwise its rho_2; zero if there is none."""


class Clearings:
    """A rung of -1 stands for the bidder's listed offers."""

    def __init__(
        self,
        case: AuctionCase,
        params: AuctionParams,
        load_scales: Sequence[float],
        outages: Sequence[int | None],
        bidders: Ints,
        ladder: Floats,
    ) -> None:
        self.case, self.params, self.outages, self.bidders = case, params, outages, bidders
        self.nets = [at_load(case.net, case.capability, scale) for scale in load_scales]
        self._multiples = np.append(ladder, 1.0)
        self._shape = (len(load_scales), *[len(self._multiples)] * len(bidders))
        count = len(load_scales) * len(self._multiples) ** len(bidders)
        limits.require_at_most(count, MOST_CLEARINGS, "clearings", "seasons, ladder and bidders")
        self._known = np.zeros(count, bool)
        self._awards = np.zeros((len(Awards._fields), count, len(bidders)))
        self._seasons: dict[int, Season] = {}

    def awards(self, seasons: Ints, rungs: Ints) -> Awards:
        codes = np.ravel_multi_index((seasons, *rungs.T), self._shape, mode="wrap")
        if not (known := self._known[codes]).all():
            self._fill(np.unique(codes[~known]))
        return Awards(*self._awards[:, codes])

    def procurements(self, season: int, all_rungs: Ints) -> list["Procurement"]:
        """The real clearing of each row of rungs, from the disk cache if it is there."""
        rules = {name: getattr(self.params, name) for name in _AUCTION_RULES}
        inputs = (
            self.nets[season],
            self.case.capability,
            self.case.price_zones,
            self.outages,
            rules,
        )
        return cached_each(
            "reactive-procurement",
            inputs,
            [self.offers(rungs) for rungs in all_rungs],
            lambda offers: self._season(season).clear(offers, self.params.search),
            f"Clearing season {season + 1} of {len(self.nets)}",
        )

    def offers(self, rungs: Ints) -> Prices:
        multiples = np.ones(self.case.net.n_gen)
        multiples[self.bidders] = self._multiples[rungs]
        return self.case.offers.times(multiples)

    def _fill(self, codes: Ints) -> None:
        seasons, *rungs = np.unravel_index(codes, self._shape)
        for season in np.unique(seasons).tolist():
            here = seasons == season
            cleared = self.procurements(season, np.transpose(rungs)[here])
            for code, each in zip(codes[here], cleared, strict=True):
                self._awards[:, code] = self._summary(season, each)[:, self.bidders]
                self._known[code] = True

    def _summary(self, season: int, cleared: "Procurement") -> Floats:
        edges = self.case.capability.edges(self.nets[season].gen_mw)
        cost = payment(cleared.mvar, edges, self.case.offers) * cleared.contracted
        prices = cleared.prices.or_zero()
        absorbs = cleared.regions == Region.UNDER
        price = np.where(absorbs, prices.under_per_mvarh, prices.over_per_mvarh)
        return np.array(Awards(cleared.payment_per_h, cost, cleared.mvar, price))

    def _season(self, season: int) -> "Season":
        from ilmgym.envs.reactive.procurement import Season, loadability_by_outage, worst_case

        if season not in self._seasons:
            net, case, params = self.nets[season], self.case, self.params
            results = loadability_by_outage(
                net, case.capability, self.outages, params.voltage_floor, params.output_cap
            )
            worst, printed = worst_case(net, results), params.rule == "printed"
            self._seasons[season] = Season(
                net, case.capability, case.price_zones, worst, params.worth_per_mwh, printed
            )
        return self._seasons[season]
