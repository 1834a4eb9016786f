"""The auction that the parameters describe, its seasons and its bidders."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.cache import cached, digest
from ilmgym.core.days import LoadParams
from ilmgym.envs.common.calibration import LEAST_ACTING, Hopeless, NotReal, calibrated
from ilmgym.envs.common.networks import Opened
from ilmgym.envs.reactive.case.tables import (
    PAPER_NETWORK,
    GeneratorParams,
    balanced,
    has_papers_schedule,
    preset_file,
    read_capability,
    read_offers,
    read_zones,
)
from ilmgym.envs.reactive.model.generators import (
    EDGE_MVAR,
    Capability,
    Prices,
    Region,
    at_load,
    payment,
)
from ilmgym.envs.reactive.model.procurement import Awards, Loadability, has_many_generators
from ilmgym.envs.reactive.solve.loadability import loadability_by_outage, worst_case
from ilmgym.envs.reactive.solve.procurement import Method, Procurement, Season
from ilmgym.errors import InputError
from ilmgym.params import param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import parse_outages
from ilmgym.progress import track

MOST_CLEARINGS = 1_000_000
_AUCTION_RULES = ("rule", "search", "worth_per_mwh", "voltage_floor", "output_cap")
_PRINTED_SLACK_MW = 461.0  # the input of Table 4.1; the power flow gives 460.78
_PAPER_BIDDERS = (1013, 1012)
_Multiple = Annotated[float, Field(gt=0, le=1e3)]

_OTHER_SEASONS = (
    (0.91, 0.93, 0.95, 0.97),
    (0.78, 0.81, 0.84, 0.87),
    (0.6, 0.63, 0.66, 0.69),
    (0.48, 0.51, 0.54, 0.57),
    (0.35, 0.38, 0.41, 0.44),
)
_AIMED_ACTING = 0.4  # above the least, since a sample of rounds may fall short of the true share
_MOST_RANKED_BIDDERS, _MOST_TRIED_BIDDERS = 12, 3
_LEAST_GAIN_PER_H = 1e-4
_MORE_RIVALS = (
    "use a network or offers with more rivals, or set seasons to loads that the network can "
    "carry, to take the task as it is"
)


class AuctionParams(GeneratorParams):
    offers: str | Path | None = param(None, "File with each generator's offers m0 to m3")
    pricing: Literal["zonal", "system"] = param("zonal", "A price for each zone, or one for all")
    rule: Literal["consistent", "printed"] = param(
        "consistent", "Pay as the contracts say, or by El-Samahy's printed objective"
    )
    search: Method = param("grpc", "How the generators' regions are chosen")
    worth_per_mwh: float = param(
        100.0,
        "The worth of each further MW of load that the grid could carry",
        "$/MWh",
        ge=0,
        le=1e5,
    )
    voltage_floor: bool = param(False, "Whether loadability ends at the lower voltage limit")
    output_cap: bool = param(False, "Whether loadability ends at a generator's greatest MW")


class BiddingParams(AuctionParams, LoadParams):
    bidders: tuple[int, ...] = param((), "The bidders' buses. A single agent is the first")
    ladder: tuple[_Multiple, ...] = param(
        (1.0, 1.5, 2.0, 3.0, 4.0, 6.0), "Multiples of the listed offers to bid", min_length=2
    )
    seasons: tuple[Annotated[float, Field(gt=0, le=10)], ...] = param(
        (0.99, 1.01, 1.03, 1.05), "Each season's multiple of the network's load", min_length=1
    )
    outages: tuple[str, ...] = param(("none",), "Branches whose loss each season studies, or all")
    least_cost: float = param(0.5, "The least true cost, as a multiple of the listed offers", gt=0)
    most_cost: float = param(
        5.0, "The greatest true cost, as a multiple of the listed offers", gt=0
    )

    @field_validator("ladder", "seasons")
    @classmethod
    def _rising(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if (np.diff(values) <= 0).any():
            raise ValueError("write the values in rising order, each once")
        return values

    @model_validator(mode="after")
    def _costs_in_order(self) -> Self:
        if self.least_cost > self.most_cost:
            raise ValueError("least_cost is above most_cost; swap them")
        return self


class AuctionCase(NamedTuple):
    net: Network
    capability: Capability
    zones: Array
    offers: Prices
    price_zones: Array
    """Generators with the same entry share their prices."""


def auction_case(opened: Opened, params: AuctionParams) -> AuctionCase:
    net, curves = opened.net, preset_file(opened, "generators")
    if has_papers_schedule(opened):
        is_slack = np.arange(net.n_gen) == net.slack_gen
        net = net.replace(gen_mw=np.where(is_slack, _PRINTED_SLACK_MW, net.gen_mw))
    else:
        net = balanced(net)
    offers = read_offers(net, params.offers)
    zones = read_zones(net, params.zones, params.offers, params.generators, curves)
    price_zones = zones if params.pricing == "zonal" else np.full(net.n_gen, "all", object)
    capability = read_capability(net, curves, params.generators)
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


def bidding_generators(case: AuctionCase, buses: tuple[int, ...], is_paper: bool = False) -> Ints:
    """The first generator with an offer at each bus."""
    net, offering = case.net, ~np.isnan(case.offers.availability_per_h)
    if not offering.any():
        raise InputError(f"offers: no regulating generator of {net.name} has one")
    if not buses and is_paper and offering.all():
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


class Results(NamedTuple):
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
        params: BiddingParams,
        bidders: Ints,
        payments: Callable[[Awards], Floats],
    ) -> None:
        self.case, self.params, self.bidders, self._payments = case, params, bidders, payments
        self.outages, load_scales = line_outages(case.net, params.outages), params.seasons
        self.nets = [at_load(case.net, case.capability, scale) for scale in load_scales]
        self._multiples = np.append(params.ladder, 1.0)
        self._shape = (len(load_scales), *[len(self._multiples)] * len(bidders))
        count = len(load_scales) * len(self._multiples) ** len(bidders)
        limits.require_at_most(count, MOST_CLEARINGS, "clearings", "seasons, ladder and bidders")
        self._known = np.zeros(count, bool)
        self._results = np.zeros((len(Results._fields), count, len(bidders)))
        self._seasons: dict[int, Season] = {}

    def for_bidder(self, params: BiddingParams, generator: int) -> "Clearings":
        """Another bidder's clearings, in the same seasons."""
        other = Clearings(self.case, params, np.array([generator]), self._payments)
        other._seasons = self._seasons
        return other

    def require_solutions(self) -> None:
        """Raise NotReal for a season in which no offers could clear."""

        def fault_of(season: int) -> str:
            try:
                if self.season(season).can_clear(self.case.offers):
                    return ""
            except InputError:
                return "the maximum loadability, which prices reactive power, cannot be found"
            return "no reactive dispatch keeps the limits on voltages and branches"

        for season in reversed(range(len(self.nets))):
            inputs = self._inputs(season), self.case.offers
            if fault := cached("reactive-season", inputs, partial(fault_of, season)):
                raise NotReal(
                    f"{fault} at {self.params.seasons[season]:g} times the load",
                    "set seasons to loads that the network can carry, or outages to fewer. "
                    "`ilmgym check` shows which limits are broken",
                )

    def _inputs(self, season: int) -> tuple[Any, ...]:
        rules = {name: getattr(self.params, name) for name in _AUCTION_RULES}
        return self.nets[season], self.case.capability, self.case.price_zones, self.outages, rules

    def results(self, seasons: Ints, rungs: Ints) -> Results:
        codes = np.ravel_multi_index((seasons, *rungs.T), self._shape, mode="wrap")
        if not (known := self._known[codes]).all():
            self._fill(np.unique(codes[~known]))
        return Results(*self._results[:, codes])

    def procurements(self, season: int, all_rungs: Ints) -> list[Procurement]:
        """The real clearing of each row of rungs, from the disk cache if it is there."""
        inputs, label = digest(self._inputs(season)), f"Clearing season {season + 1}"

        def last_of(path: list[Prices]) -> Procurement:
            def clear() -> Procurement:
                if len(path) == 1:
                    return self.season(season).clear(path[0], self.params.search)
                return self.season(season).clear_from(last_of(path[:-1]), path[-1])

            return cached("reactive-procurement", (inputs, path), clear)

        paths = [self._path(rungs) for rungs in all_rungs]
        return [last_of(path) for path in track(paths, f"{label} of {len(self.nets)}")]

    def _path(self, rungs: Ints) -> list[Prices]:
        """Offers that end at these, and whose clearings each start from the one before.

        Among many generators a search from scratch is long, and chance would decide how its end
        depends on the bid. So the bidders climb their ladders in turn, from the listed offers.
        """
        if self.params.search != "grpc" or not has_many_generators(self.case.net):
            return [self.offers(rungs)]
        path, reached = [self.case.offers], np.full(len(rungs), -1)
        for bidder, top in enumerate(rungs.tolist()):
            for reached[bidder] in range(top + 1):
                if not np.array_equal(offers := self.offers(reached), path[-1], equal_nan=True):
                    path.append(offers)
        return path

    def at_listed_offers(self, season: int) -> Procurement:
        return self.procurements(season, np.full((1, len(self.bidders)), -1))[0]

    def offers(self, rungs: Ints) -> Prices:
        multiples = np.ones(self.case.net.n_gen)
        multiples[self.bidders] = self._multiples[rungs]
        return self.case.offers.times(multiples)

    def _fill(self, codes: Ints) -> None:
        seasons, *rungs = np.unravel_index(codes, self._shape)
        for season in np.unique(seasons).tolist():
            here = seasons == season
            bids = np.transpose(rungs)[here]
            for code, bid, each in zip(
                codes[here], bids, self.procurements(season, bids), strict=True
            ):
                self._results[:, code] = self._summary(season, bid, each)[:, self.bidders]
                self._known[code] = True

    def _summary(self, season: int, rungs: Ints, cleared: Procurement) -> Floats:
        edges = self.case.capability.edges(self.nets[season].gen_mw)
        cost = payment(cleared.mvar, edges, self.case.offers) * cleared.contracted
        prices = cleared.prices.or_zero()
        absorbs = cleared.regions == Region.UNDER
        price = np.where(absorbs, prices.under_per_mvarh, prices.over_per_mvarh)
        awards = cleared.awards(edges, self.offers(rungs), self.params.rule == "printed")
        return np.array(Results(paid_by(self._payments, awards), cost, cleared.mvar, price))

    def season(self, season: int) -> Season:
        if season not in self._seasons:
            opened = open_season(self.case, self.params, self.nets[season], self.outages)
            self._seasons[season] = opened[0]
        return self._seasons[season]


def uniform_payments(awards: Awards) -> Floats:
    return awards.paid_at(awards.prices)


def paid_by(payments: Callable[[Awards], Floats], awards: Awards) -> Floats:
    """What a rule of payment, which may be a user's, gives each generator in one auction."""
    paid = np.asarray(payments(awards), float)
    if paid.shape != awards.mvar.shape or not np.isfinite(paid).all():
        raise InputError(
            f"payments() must return finite dollars of the shape (batch, generator), here "
            f"{awards.mvar.shape}; a price that nobody asked is NaN, which awards.paid_at skips"
        )
    return paid[0]


def calibrated_params(
    opened: Opened, case: AuctionCase, params: BiddingParams
) -> tuple[BiddingParams, list[str]]:
    """Off El-Samahy's network: seasons that clear, and a bidder that can lose its contract.

    The ladder then reaches past the offer at which it does so, and its costs lie around that.
    """
    if opened.preset == PAPER_NETWORK:
        return params, []
    usual, is_set = bidding_generators(case, params.bidders), params.model_fields_set

    def trial(candidate: BiddingParams, is_default: bool) -> dict[str, Any]:
        if np.count_nonzero(case.net.gen_regulates) == 1:
            raise Hopeless(
                "its only generator has no rival, so the highest offer always wins",
                "use a network with several generators that regulate voltage, or set "
                "calibrate=false to take the task as it is",
            )
        first = Clearings(case, candidate, usual[:1], uniform_payments)
        first.require_solutions()
        if is_default and _may_lose(first) and _acts_enough(first, LEAST_ACTING):
            return {}
        break_evens = _break_evens(first, usual[:1] if params.bidders else None)
        if not break_evens:
            raise NotReal(
                "no rival can replace the bidder, so its highest offer always wins", _MORE_RIVALS
            )
        for generator, multiple in list(break_evens.items())[:_MOST_TRIED_BIDDERS]:
            buses = case.net.bus_ids[case.net.gen_bus[[generator, *break_evens, *usual]]].tolist()
            chosen: dict[str, Any] = {}
            if not params.bidders:
                chosen["bidders"] = tuple(dict.fromkeys(buses))[:2]
            if "ladder" not in is_set and 1.5 * multiple > params.ladder[-1]:
                rungs = np.geomspace(1, 2 * multiple, len(params.ladder))
                chosen["ladder"] = tuple(float(f"{rung:.2g}") for rung in rungs)
            clearings = first.for_bidder(candidate.model_copy(update=chosen), generator)
            if "most_cost" not in is_set:
                chosen["most_cost"] = _most_cost(clearings)
                clearings.params = candidate.model_copy(update=chosen)
            if _acts_enough(clearings, _AIMED_ACTING):
                return chosen
        raise NotReal(
            "the bidder rarely gains by offering less than the highest multiple", _MORE_RIVALS
        )

    alternatives = [{"seasons": seasons} for seasons in _OTHER_SEASONS]
    names = ("seasons", "bidders", "ladder", "most_cost")
    return calibrated(params, opened.net, names, alternatives, trial)


def _may_lose(clearings: Clearings) -> bool:
    """Whether the highest offer can cost the bidder its contract. Small auctions are just tried."""
    if not has_many_generators(clearings.case.net):
        return True
    break_evens = _break_evens(clearings, clearings.bidders).values()
    return min(break_evens, default=np.inf) < clearings.params.ladder[-1]


def _break_evens(clearings: Clearings, only: Ints | None) -> dict[int, float]:
    """Of generators that can be replaced; those first that suit the default ladder best."""
    case, middle = clearings.case, len(clearings.nets) // 2
    cleared = clearings.at_listed_offers(middle)
    offering = np.flatnonzero(~np.isnan(case.offers.availability_per_h))
    eligible = offering[np.unique(case.net.gen_bus[offering], return_index=True)[1]]
    eligible = eligible if only is None else only
    eligible = eligible[cleared.contracted[eligible]]
    # One that adds more to security than it is paid is seldom replaced.
    is_valued = cleared.benefit_per_h > cleared.payment_per_h
    ranked = eligible[np.lexsort((-abs(cleared.mvar[eligible]), is_valued[eligible]))]
    break_even = partial(clearings.season(middle).break_even, case.offers, cleared)
    found = {
        g: break_even(g) for g in track(ranked[:_MOST_RANKED_BIDDERS].tolist(), "Ranking bidders")
    }
    replaceable = [pair for pair in found.items() if pair[1] < np.inf]
    return dict(sorted(replaceable, key=lambda pair: abs(np.log(pair[1] / 3))))


def _most_cost(clearings: Clearings) -> float:
    """The cost up to which two thirds of the bidder's costs leave it a profit at some rung."""
    params, middle, covered = clearings.params, np.array([len(clearings.nets) // 2]), 1.0
    for rung in range(len(params.ladder) - 1):
        results = clearings.results(middle, np.array([[rung]]))
        if not results.listed_cost_per_h.any():
            break
        covered = max(covered, (results.payment_per_h / results.listed_cost_per_h).item())
    return float(f"{params.least_cost + 1.5 * max(covered - params.least_cost, 0.0):.2g}")


def _acts_enough(clearings: Clearings, share: float) -> bool:
    """Whether in that share of rounds a lower rung earns something, and more than the top one."""
    params, acting = clearings.params, 0.0
    costs, top = np.linspace(params.least_cost, params.most_cost, 100), len(params.ladder) - 1

    def result(season: int, rung: int) -> tuple[Floats, float]:
        results = clearings.results(np.array([season]), np.array([[rung]]))
        return results.payment_per_h[0] - costs * results.listed_cost_per_h[0], results.mvar[0, 0]

    for season in range(len(params.seasons)):
        at_top, top_mvar = result(season, top)
        gains = np.zeros(len(costs), bool)
        for rung in range(top):
            profit, mvar = result(season, rung)
            gains |= profit > np.maximum(at_top, 0.0) + _LEAST_GAIN_PER_H
            if acting + gains.mean() >= share * len(params.seasons):
                return True
            if abs(mvar - top_mvar) < EDGE_MVAR:  # and so at every rung between the two
                break
        acting += gains.mean()
        if acting + len(params.seasons) - 1 - season < share * len(params.seasons):
            break
    return False
