"""The auction's inputs: Tuan's cases, a user's files, and the hours that ILAuction draws from."""

from collections.abc import Iterator
from hashlib import blake2b
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import bundled, integer, number, read_table, text
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.il_auction.model import Contracts, LoadFlow, Objective, Relief, load_flow, relief
from ilmgym.errors import InputError
from ilmgym.params import Params, none_is_empty, param
from ilmgym.physics.network import Network
from ilmgym.physics.topology import bridges
from ilmgym.plugins.networks import load_network

Case = Literal["A", "B", "C", "D"]

LINE_OUTAGES: dict[str, tuple[str, ...]] = {"B": ("4042-4044",), "C": ("4021-4042",)}
GENERATOR_OUTAGES: dict[str, tuple[int, ...]] = {"D": (4041,)}
OFFERS = bundled("cigre32/auction_offers.csv")

# Assumed: at 2000 MW, like the other 400 kV lines, this one could not overload in case B.
_LIMITS_MW = {"4042-4043": 1700.0}


_MOST_DEFAULT_OFFERS = 220
_OFFER_COLUMNS = [
    integer("bus"),
    number("quantity_mw", aliases=["quantity", "mw"], ge=0),
    number("price", aliases=["price_per_mwh", "price_usd_per_mwh"], ge=0, le=1e6),
    text("supplier", default="", aliases=["name"]),
]
_MOST_TICKS = 1000
_ROUNDING = 1e-9
_DEFAULT_BIDDERS = 6
_DERATED_LINES = 3
_LOWEST_LEVEL = 0.5
_CANDIDATE_OUTAGES = 12
_USEFUL_EFFECT = 0.01


def paper_network(case: Case = "A", net: Network | None = None) -> Network:
    """CIGRE 32 with the loads, dispatch and limits that give the overloads of Table 1.

    The paper's DC model ignores transformer ratios, so they are set to 1.
    """
    own = BUNDLED["cigre32"]()
    net = own if net is None else net
    if set(net.bus_ids.tolist()) != set(own.bus_ids.tolist()):
        raise InputError(f"case={case} is a scenario of cigre32; leave it out for {net.name}")
    output = "gen_case_d_mw" if case == "D" else "gen_mw"
    table = read_table(
        bundled("cigre32/auction_buses.csv"), [integer("bus"), number("load_mw"), number(output)]
    )
    row = np.argsort(net.bus_indices(table["bus"]))
    gen_mw = table[output][row][net.gen_bus] / np.bincount(net.gen_bus)[net.gen_bus]
    scenario = net.replace(load_mw=table["load_mw"][row], gen_mw=gen_mw, tap=1.0)
    return with_ratings(scenario, _LIMITS_MW, "case")


class AuctionRules(Params):
    network: Any = param("cigre32", "A network's name, a .m or .json file, or a pandapower net")
    objective: Objective = param("payment", "What the operator minimises")
    weights: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = param(
        (1.0, 1.0, 1.0), "Weights of the squared count, MW and payment in the compromise"
    )
    balancing: tuple[int, ...] | None = param(
        None,
        "Buses whose generators balance the interruptions; if unset, all, down to their minimum",
    )
    reserve_mw: float = param(0.0, "Operating reserve that must remain", "MW", ge=0)
    limits: dict[str, PositiveFloat] | None = param(
        None, "Limits that replace the network's, as FROM-TO=limit", "MW"
    )
    line_outages: tuple[str, ...] | None = param(None, "Branches that are out, as FROM-TO")
    generator_outages: tuple[int, ...] | None = param(None, "Buses whose generators are out")
    unrelieved_price_per_mwh: float = param(
        1000.0,
        "What overload or missing reserve costs if the offers cannot remove it",
        "$/MWh",
        ge=0,
    )

    _no_outages = none_is_empty("line_outages", "generator_outages")

    @field_validator("balancing", "generator_outages", "bidders", mode="before", check_fields=False)
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, Integral) else value

    @field_validator("weights")
    @classmethod
    def _some_weight(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        if not all(weight == 0 or 1e-6 <= weight <= 1e6 for weight in weights) or not any(weights):
            raise ValueError("one at least must be positive, and each 0 or from 1e-6 to 1e6")
        return weights


class Offers(NamedTuple):
    supplier: Array
    bus: Ints
    """Positions in the network."""
    quantity_mw: Floats
    price_per_mwh: Floats

    def lots(self, net: Network, seed: int) -> Floats:
        """Each offer's draw, which depends on the offer and on `seed` alone."""
        columns = (each.tolist() for each in self._replace(bus=net.bus_ids[self.bus]))
        return np.array([draw_lot(seed, *offer) for offer in zip(*columns, strict=True)])


def draw_lot(*identity: object) -> float:
    """A draw in [0, 1) that depends on what an offer is, and not on its place in a list."""
    digest = blake2b(repr(identity).encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


def read_offers(path: str | Path, flow: LoadFlow, max_share: float = 1.0) -> Offers:
    """The offers in a table. Those at a bus may add up to `max_share` of its load (14)."""
    table, net = read_table(path, _OFFER_COLUMNS, max_rows=limits.OFFERS), flow.network
    bus = table.buses(net)
    offered_mw = np.bincount(bus, table["quantity_mw"], net.n_bus)
    allowed_mw = max_share * np.maximum(flow.load_mw, 0)
    for row in np.flatnonzero((offered_mw > allowed_mw + 1e-6)[bus])[:1]:
        at = bus[row]
        cause = (
            f"bus {net.bus_ids[at]} offers {offered_mw[at]:g} MW in all, but its load of "
            f"{flow.load_mw[at]:g} MW allows {allowed_mw[at]:g} MW (max_offer_share={max_share:g})"
        )
        raise table.error(int(row), "quantity_mw", cause)
    return Offers(table["supplier"], bus, table["quantity_mw"], table["price"])


def paper_offers(flow: LoadFlow, max_share: float = 1.0) -> Offers:
    """The paper's offers, one at a bus, each cut to `max_share` of its load (14)."""
    table = read_table(OFFERS, _OFFER_COLUMNS)
    bus = table.buses(flow.network)
    quantity_mw = np.minimum(table["quantity_mw"], max_share * flow.load_mw[bus])
    return Offers(table["supplier"], bus, quantity_mw, table["price"])


def default_offers(flow: LoadFlow, seed: int, max_share: float = 1.0) -> Offers:
    """As in the paper's section 3.2: each load offers 20 to 30 % of itself, at 30 to 40 $/MWh."""
    bus = largest_loads(flow.network, _MOST_DEFAULT_OFFERS)
    numbers = flow.network.bus_ids[bus].tolist()
    share = np.array([0.2 + 0.1 * draw_lot(seed, "share", each) for each in numbers])
    price = np.array([30 + 10 * draw_lot(seed, "price", each) for each in numbers])
    quantity_mw = np.minimum(share, max_share) * flow.load_mw[bus]
    return Offers(np.full(len(bus), "", dtype=object), bus, quantity_mw, price.round(2))


def largest_loads(net: Network, most: int) -> Ints:
    """The positions of the `most` buses with the largest loads, in the network's order."""
    largest = np.lexsort((net.bus_ids, -net.load_mw))[:most]
    if not net.load_mw.max() > 0:
        raise InputError(f"{net.name} has no load to interrupt")
    return np.sort(largest[net.load_mw[largest] > 0])


def read_contracts(path: str | Path, net: Network) -> Contracts:
    columns = [integer("generator_bus"), integer("load_bus"), number("quantity_mw", ge=0)]
    table = read_table(path, columns)
    generator_bus = table.buses(net, "generator_bus")
    table.require(np.isin(generator_bus, net.gen_bus), "generator_bus", "has no generator")
    return Contracts(generator_bus, table.buses(net, "load_bus"), table["quantity_mw"])


class TickParams(Params):
    price_range: tuple[float, float] = param((30.0, 45.0), "The lowest bid and the cap", "$/MWh")
    price_tick: float = param(1.0, "The step between bids", "$/MWh", gt=0)
    quantity_steps: int = param(4, "Equal steps in which spare MW are offered", ge=1, le=100)
    cost_range: tuple[float, float] = param(
        (30.0, 40.0), "Private costs are drawn from the ticks in this range", "$/MWh"
    )
    rival_markup: float = param(3.0, "The most that a scripted seller adds to cost", "$/MWh", ge=0)

    @model_validator(mode="after")
    def _ticks_fit(self) -> Self:
        (floor, cap), (cheapest, costliest) = self.price_range, self.cost_range
        steps = (cap - floor) / self.price_tick
        if (
            floor < 0
            or not 1 - _ROUNDING <= steps <= _MOST_TICKS
            or abs(steps - round(steps)) > 1e-6
        ):
            raise ValueError(
                f"price_range must start at 0 or above and span 1 to {_MOST_TICKS} whole "
                f"steps of price_tick={self.price_tick:g}"
            )
        if not floor <= cheapest <= costliest <= cap or not len(Ticks(self).cost_ticks):
            raise ValueError("cost_range must lie within price_range and hold at least one tick")
        return self


class Ticks:
    def __init__(self, params: TickParams) -> None:
        (floor, cap), (cheapest, costliest) = params.price_range, params.cost_range
        self.prices = np.linspace(floor, cap, round((cap - floor) / params.price_tick) + 1)
        self.shares = np.linspace(0.0, 1.0, params.quantity_steps + 1)
        is_cost = (self.prices >= cheapest - _ROUNDING) & (self.prices <= costliest + _ROUNDING)
        self.cost_ticks = np.flatnonzero(is_cost)
        self._markups = int(params.rival_markup / params.price_tick + _ROUNDING) + 1
        every_bid = np.indices((len(self.prices), len(self.shares))).reshape(2, -1).T
        self.distinct_bids = every_bid[(every_bid[:, 1] > 0) | (every_bid[:, 0] == 0)]
        """Every action, but for those that offer nothing at a price above the lowest."""

    def scripted(self, for_cost: Floats, for_markup: Floats) -> tuple[Ints, Ints]:
        """From uniform draws, each seller's cost and the price of its scripted offer, as ticks."""
        cost = self.cost_ticks[0] + (for_cost * len(self.cost_ticks)).astype(np.int64)
        markup = (for_markup * self._markups).astype(np.int64)
        return cost, np.minimum(cost + markup, len(self.prices) - 1)

    def truthful(self, cost_tick: Ints) -> Ints:
        """The actions that offer everything at these costs."""
        return np.stack([cost_tick, np.full_like(cost_tick, len(self.shares) - 1)], axis=-1)


class CongestionParams(AuctionRules):
    line_outages: tuple[str, ...] | None = param(None, "Branches that may be out; chosen if unset")
    generator_outages: tuple[int, ...] | None = param(
        None, "Buses whose generators may be out; chosen if unset"
    )
    outage_probability: float = param(0.3, "Chance that an hour has one outage", ge=0, le=1)
    load_range: tuple[float, float] | None = param(
        None, "Least and greatest factor on the loads; if unset, from the first overload up to 1"
    )
    ratings: Literal["auto", "network", "derated"] = param(
        "auto", "The network's ratings, or three lines derated; `auto` derates if none binds"
    )
    sellers: int = param(22, "How many of the largest loads make offers", ge=1, le=500)
    bidders: tuple[int, ...] | None = param(
        None, "Buses of the loads that agents play; if unset, the six that relieve most"
    )
    offer_share: tuple[float, float] = param((0.3, 0.4), "Range of the share of a load on offer")

    @field_validator("load_range", "offer_share")
    @classmethod
    def _positive_range(cls, ends: tuple[float, float] | None, info: Any) -> Any:
        most = 1 if info.field_name == "offer_share" else 100
        if ends is not None and not 0 < ends[0] <= ends[1] <= most:
            raise ValueError(f"give two numbers above 0 and up to {most}, the lower first")
        return ends


class Outage(NamedTuple):
    lines: tuple[str, ...] = ()
    generators: tuple[int, ...] = ()

    def __str__(self) -> str:
        names = [f"line {n}" for n in self.lines] + [f"generator {n}" for n in self.generators]
        return f"{', '.join(names)} out" if names else "no outage"


class Congestion:
    """For each outage, the auction's requirements at the lowest and at the highest load.

    The dispatch between those two is interpolated, so the needs are linear in the load level.
    """

    def __init__(self, params: CongestionParams) -> None:
        self._params = params
        is_paper = isinstance(params.network, str) and params.network == "cigre32"
        net = paper_network() if is_paper else load_network(params.network)
        self.network = with_ratings(net, params.limits, "limits")
        self.peak_level = params.load_range[1] if params.load_range else 1.0
        self.sellers = np.union1d(largest_loads(net, params.sellers), _named_bidders(net, params))
        """Bus positions."""
        self.seller_load_mw = net.load_mw[self.sellers]
        self._typical_mw = self.seller_load_mw * self.peak_level * np.mean(params.offer_share)
        if params.ratings == "derated" or (
            params.ratings == "auto" and self._strain(Outage()) == 0
        ):
            self.network = self._derated()
        self.outages = [Outage(), *self._outages(is_paper)]
        self.lowest_level = params.load_range[0] if params.load_range else self._first_overload()

        effect, at_peak = map(np.array, zip(*map(self._requirements, self.outages), strict=True))
        at_lowest = np.array([self._requirements(o, self.lowest_level)[1] for o in self.outages])
        most_mw = self.seller_load_mw * self.peak_level * params.offer_share[1]
        can_bind = (np.maximum(at_lowest, at_peak) > np.minimum(effect, 0) @ most_mw).any(axis=0)
        if not (np.maximum(at_lowest, at_peak) > 0).any():
            raise InputError(
                f"{net.name} is never congested; use ratings=derated, lower limits or a higher "
                "load_range"
            )
        self.effect: Floats = np.ascontiguousarray(effect[:, can_bind])
        """(outage, requirement, seller)."""
        self._at_lowest, self._rise = at_lowest[:, can_bind], (at_peak - at_lowest)[:, can_bind]
        self.bidders = self._bidders()
        """Positions among the sellers."""

    def level(self, position: Floats) -> Floats:
        """The factor on the loads, for a position from 0 to 1 in the load range."""
        return self.lowest_level + position * (self.peak_level - self.lowest_level)

    def need_mw(self, outage: Ints, position: Floats) -> Floats:
        return self._at_lowest[outage] + position[:, None] * self._rise[outage]

    def flow_mw(self, outage: int, position: float, awarded_mw: Floats) -> Floats:
        """Every branch's flow after the interruptions."""
        peak, effects = self.at(self.outages[outage])
        lowest = self.at(self.outages[outage], self.lowest_level)[0]
        before_mw = lowest.flow_mw + position * (peak.flow_mw - lowest.flow_mw)
        return before_mw + effects.flow_change @ awarded_mw

    def at(self, outage: Outage, level: float | None = None) -> tuple[LoadFlow, Relief]:
        flow = load_flow(
            self.network,
            load_scale=level or self.peak_level,
            line_outages=outage.lines,
            generator_outages=outage.generators,
        )
        return flow, relief(flow, self.sellers, self._params.balancing)

    def _requirements(self, outage: Outage, level: float | None = None) -> tuple[Floats, Floats]:
        flow, effects = self.at(outage, level)
        return effects.requirements(flow, self._params.reserve_mw)

    def _strain(self, outage: Outage) -> float:
        """At the peak, the greatest share that a requirement needs of the relief on offer."""
        effect, need_mw = self._requirements(outage)
        on_offer_mw = np.maximum(effect, 0) @ self._typical_mw
        relievable = effect.max(axis=1) > _USEFUL_EFFECT
        return float((need_mw[relievable] / on_offer_mw[relievable]).max(initial=0.0))

    def _derated(self) -> Network:
        """Limit three lines to what they carry when the helpful sellers give 60 % of their offers.

        The first is the line on which sellers compete most: the relief on offer is greatest once
        the largest seller is left out. The others are those that the same MW unload most.
        """
        flow, effects = self.at(Outage())
        relief_mw = -np.sign(flow.flow_mw)[:, None] * effects.flow_change * self._typical_mw
        helpful_mw = np.maximum(relief_mw, 0)
        contested_mw = helpful_mw.sum(axis=1) - helpful_mw.max(axis=1) * (1 - 1e-3)
        corridor = np.argmax(np.minimum(contested_mw, np.abs(flow.flow_mw) / 2))
        unloaded_mw = np.minimum(
            relief_mw @ (0.6 * (relief_mw[corridor] > 0)), np.abs(flow.flow_mw) / 2
        )
        ranked = np.argsort(-unloaded_mw, kind="stable")
        lines = np.r_[corridor, ranked[ranked != corridor]][:_DERATED_LINES]
        lines = lines[unloaded_mw[lines] > 1e-6]
        rating = self.network.rating_mva.copy()
        rating[lines] = np.minimum(rating[lines], np.abs(flow.flow_mw[lines]) - unloaded_mw[lines])
        return self.network.replace(rating_mva=rating)

    def _outages(self, is_paper: bool) -> Iterator[Outage]:
        """Those named; else the paper's; else the hardest that the offers can still relieve."""
        lines, generators = self._params.line_outages, self._params.generator_outages
        if is_paper:
            lines = sum(LINE_OUTAGES.values(), ()) if lines is None else lines
            generators = GENERATOR_OUTAGES["D"] if generators is None else generators
        net = self.network
        if lines is None:
            loading = np.abs(self.at(Outage())[0].flow_mw)
            loading[bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)] = 0.0
            heaviest = [k for k in np.argsort(-loading)[:_CANDIDATE_OUTAGES] if loading[k] > 0]
            yield from self._hardest([Outage((net.branch_names[k],)) for k in heaviest], 2)
        if generators is None:
            output_mw = np.bincount(net.gen_bus, net.gen_mw, net.n_bus)
            output_mw[np.r_[net.slack_buses, net.bus_indices(self._params.balancing or ())]] = 0.0
            largest = [k for k in np.argsort(-output_mw)[:_CANDIDATE_OUTAGES] if output_mw[k] > 0]
            yield from self._hardest([Outage((), (int(net.bus_ids[k]),)) for k in largest], 1)
        yield from (Outage(lines=(name,)) for name in lines or ())
        yield from (Outage(generators=(bus,)) for bus in generators or ())

    def _hardest(self, outages: list[Outage], count: int) -> list[Outage]:
        strain = {outage: round(self._strain(outage), 9) for outage in outages}
        relievable = [outage for outage in outages if 0 < strain[outage] < 1]
        return sorted(relievable, key=lambda outage: -strain[outage])[:count]

    def _first_overload(self) -> float:
        """The load level at which the intact network first needs relief."""
        effect, at_peak = self._requirements(Outage())
        at_lowest = self._requirements(Outage(), _LOWEST_LEVEL)[1]
        rising = (at_peak > np.maximum(at_lowest, 0)) & (effect.max(axis=1) > _USEFUL_EFFECT)
        position = (at_lowest[rising] / (at_lowest - at_peak)[rising]).min(initial=1.0)
        return _LOWEST_LEVEL + (1 - _LOWEST_LEVEL) * float(np.clip(position, 0.0, 0.95))

    def _bidders(self) -> Ints:
        if self._params.bidders:
            return np.searchsorted(self.sellers, _named_bidders(self.network, self._params))
        overloaded = np.maximum(self._at_lowest, self._at_lowest + self._rise).clip(min=0)
        usefulness = np.einsum("or,ors->s", overloaded, self.effect) * self.seller_load_mw
        ranked = np.argsort(-usefulness, kind="stable")[:_DEFAULT_BIDDERS]
        return ranked[: max(1, int(np.sum(usefulness > 0)))]


def _named_bidders(net: Network, params: CongestionParams) -> Ints:
    buses = net.bus_indices(params.bidders or (), "bidders")
    for place, bus in enumerate(buses):
        if net.load_mw[bus] <= 0 or bus in buses[:place]:
            fault = "has no load" if net.load_mw[bus] <= 0 else "is named twice"
            raise InputError(f"bidders: bus {net.bus_ids[bus]} {fault}")
    return buses
