"""The auction that the parameters describe, its seasons and its bidders."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.core.days import LoadParams
from ilmgym.envs.reactive.case.tables import (
    GeneratorParams,
    balanced,
    has_cigre_generators,
    has_cigre_schedule,
    read_capability,
    read_offers,
    read_zones,
)
from ilmgym.envs.reactive.model.generators import Capability, Prices, Region, at_load, payment
from ilmgym.envs.reactive.model.procurement import Loadability
from ilmgym.envs.reactive.solve.loadability import loadability_by_outage, worst_case
from ilmgym.envs.reactive.solve.procurement import Method, Procurement, Season
from ilmgym.errors import InputError
from ilmgym.params import param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import parse_outages

MOST_CLEARINGS = 1_000_000
_AUCTION_RULES = ("rule", "search", "worth_per_mwh", "voltage_floor", "output_cap")
_PRINTED_SLACK_MW = 461.0  # the input of Table 4.1; the power flow gives 460.78
_PAPER_BIDDERS = (1013, 1012)
_Multiple = Annotated[float, Field(gt=0, le=1e3)]


class AuctionParams(GeneratorParams):
    offers: str | Path | None = param(None, "File with each generator's offers m0 to m3")
    pricing: Literal["zonal", "system"] = param("zonal", "Where a uniform price holds")
    rule: Literal["consistent", "printed"] = param(
        "consistent", "Pay by (3.1), or follow (4.13) and (4.23) to the letter"
    )
    search: Method = param("grpc", "How the generators' regions are chosen")
    worth_per_mwh: float = param(100.0, "C_L: the worth of loadability", "$/MWh", ge=0, le=1e5)
    voltage_floor: bool = param(False, "Whether loadability ends at the lower voltage limit")
    output_cap: bool = param(False, "Whether loadability ends at a generator's Pmax, as in (4.8)")


class BiddingParams(AuctionParams, LoadParams):
    bidders: tuple[int, ...] = param((), "The bidders' buses. A single agent is the first")
    ladder: tuple[_Multiple, ...] = param(
        (1.0, 1.5, 2.0, 3.0, 4.0, 6.0), "Multiples of the listed offers to bid", min_length=2
    )
    seasons: tuple[Annotated[float, Field(gt=0, le=10)], ...] = param(
        (0.99, 1.01, 1.03, 1.05), "Each season's load over the network's", min_length=1
    )
    outages: tuple[str, ...] = param(("none",), "Branches whose loss each season studies, or all")
    least_cost: float = param(0.5, "The least private cost, over the listed offers", gt=0)
    most_cost: float = param(5.0, "The most private cost, over the listed offers", gt=0)

    @field_validator("ladder", "seasons")
    @classmethod
    def _rising(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if (np.diff(values) <= 0).any():
            raise ValueError("write the values in rising order, each once")
        return values


class AuctionCase(NamedTuple):
    net: Network
    capability: Capability
    zones: Array
    offers: Prices
    price_zones: Array
    """Generators with the same entry share their prices."""


def auction_case(net: Network, params: AuctionParams) -> AuctionCase:
    if has_cigre_schedule(net):
        is_slack = np.arange(net.n_gen) == net.slack_gen
        net = net.replace(gen_mw=np.where(is_slack, _PRINTED_SLACK_MW, net.gen_mw))
    else:
        net = balanced(net)
    offers = read_offers(net, params.offers)
    zones = read_zones(net, params.zones, params.offers, params.generators)
    price_zones = zones if params.pricing == "zonal" else np.full(net.n_gen, "all", object)
    capability = read_capability(net, params.generators)
    return AuctionCase(net, capability, zones, offers, price_zones)


def line_outages(net: Network, names: Sequence[str]) -> list[int | None]:
    """The intact network, as None, then the branches named."""
    return [None, *parse_outages(net, names, generators=False).branches.tolist()]


def open_season(
    case: AuctionCase, params: AuctionParams, net: Network, outages: Sequence[int | None]
) -> tuple[Season, list[Loadability | None]]:
    """The auction at the multipliers of the worst outage, and the loadability after each."""
    ends = params.voltage_floor, params.output_cap
    results = loadability_by_outage(net, case.capability, outages, *ends)
    rules = params.worth_per_mwh, params.rule == "printed"
    return Season(net, case.capability, case.price_zones, worst_case(net, results), *rules), results


def bidding_generators(case: AuctionCase, buses: tuple[int, ...]) -> Ints:
    """The first generator with an offer at each bus."""
    net, offering = case.net, ~np.isnan(case.offers.availability_per_h)
    if not offering.any():
        raise InputError(f"offers: no regulating generator of {net.name} has one")
    if not buses and has_cigre_generators(net) and offering.all():
        buses = _PAPER_BIDDERS
    elif not buses:
        by_output = np.argsort(-power_flow(net).gen_mvar[0], kind="stable")
        ranked = net.bus_ids[net.gen_bus[by_output[offering[by_output]]]]
        buses = tuple(dict.fromkeys(ranked.tolist()))[:2]
    generators = []
    for bus in buses:
        here = [each for each in net.gens_at(bus, "bidders") if offering[each]]
        if not here or here[0] in generators:
            raise InputError(f"bidders: bus {bus} {'is named twice' if here else 'has no offer'}")
        generators.append(here[0])
    return np.array(generators)


class Awards(NamedTuple):
    """(batch, bidder)."""

    payment_per_h: Floats
    listed_cost_per_h: Floats
    """What the award would be paid at the bidder's own listed offers."""
    mvar: Floats
    price_per_mvarh: Floats
    """The zone's rho_1 if the bidder absorbs, and otherwise its rho_2; zero if there is none."""


class Clearings:
    """One clearing for each season and choice of rungs, made when it is first needed.

    A rung of -1 stands for the bidder's listed offers.
    """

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

    def procurements(self, season: int, all_rungs: Ints) -> list[Procurement]:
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

    def _summary(self, season: int, cleared: Procurement) -> Floats:
        edges = self.case.capability.edges(self.nets[season].gen_mw)
        cost = payment(cleared.mvar, edges, self.case.offers) * cleared.contracted
        prices = cleared.prices.or_zero()
        absorbs = cleared.regions == Region.UNDER
        price = np.where(absorbs, prices.under_per_mvarh, prices.over_per_mvarh)
        return np.array(Awards(cleared.payment_per_h, cost, cleared.mvar, price))

    def _season(self, season: int) -> Season:
        if season not in self._seasons:
            opened = open_season(self.case, self.params, self.nets[season], self.outages)
            self._seasons[season] = opened[0]
        return self._seasons[season]
