"""The hours that ILAuction draws: load levels, outages, line limits and the sellers' offers."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import field_validator, model_validator

from ilmgym.arrays import Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadParams
from ilmgym.envs.common.calibration import OptionalLoadLevels
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.il_auction.case.offers import (
    GENERATOR_OUTAGES,
    LINE_OUTAGES,
    AuctionRules,
    largest_loads,
)
from ilmgym.envs.il_auction.model import Auctions, LoadFlow, Relief, load_flow, relief
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.network import Network
from ilmgym.physics.outages import parse_outages
from ilmgym.physics.topology import bridges

_MOST_TICKS = 1000
_ROUNDING = 1e-9
DEFAULT_BIDDERS = 6
_DERATED_LINES = 3
_LOWEST_LEVEL = 0.5
_CANDIDATE_OUTAGES = 12
_USEFUL_EFFECT = 0.01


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

    def scripted(self, for_cost: Floats, for_markup: Floats) -> tuple[Ints, Ints]:
        """From uniform draws, each seller's cost and the price of its scripted offer, as ticks."""
        cost = self.cost_ticks[0] + (for_cost * len(self.cost_ticks)).astype(np.int64)
        markup = (for_markup * self._markups).astype(np.int64)
        return cost, np.minimum(cost + markup, len(self.prices) - 1)

    def at_or_above(self, price_per_mwh: Floats) -> Ints:
        """The first tick that is not below each price, or the cap."""
        return np.searchsorted(self.prices[:-1], price_per_mwh - _ROUNDING)

    def truthful(self, cost_per_mwh: Floats) -> Ints:
        """The actions that offer everything at these costs, or nothing if they exceed the cap."""
        steps = (len(self.shares) - 1) * (cost_per_mwh <= self.prices[-1] + _ROUNDING)
        return np.stack([self.at_or_above(cost_per_mwh), steps], axis=-1)


class ILAuctionParams(LoadParams, TickParams, AuctionRules):
    aliases: ClassVar = {"load_range": "load_levels"}

    line_outages: tuple[str, ...] | None = param(None, "Branches that may be out; chosen if unset")
    generator_outages: tuple[int, ...] | None = param(
        None, "Buses whose generators may be out; chosen if unset"
    )
    outage_probability: float = param(0.3, "Chance that an hour has one outage", ge=0, le=1)
    load_levels: OptionalLoadLevels = param(
        None, "Least and greatest share of the network's load; if unset, from the first overload up"
    )
    ratings: Literal["auto", "network", "derated"] = param(
        "auto", "The network's ratings, or three of them lowered; `auto` lowers if none binds"
    )
    sellers: int = param(22, "How many of the largest loads make offers", ge=1, le=500)
    bidders: tuple[int, ...] | None = param(
        None, "Buses of the loads that agents play; if unset, the six that relieve most"
    )
    offer_share: tuple[float, float] = param((0.3, 0.4), "Range of the share of a load on offer")

    @field_validator("offer_share")
    @classmethod
    def _shares_in_order(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if not 0 < ends[0] <= ends[1] <= 1:
            raise ValueError("give two numbers above 0 and up to 1, the lower first")
        return ends


class Outage(NamedTuple):
    lines: tuple[str, ...] = ()
    generators: tuple[int, ...] = ()

    def __str__(self) -> str:
        names = [f"line {n}" for n in self.lines] + [f"generator {n}" for n in self.generators]
        return f"{', '.join(names)} out" if names else "no outage"


class Hour(NamedTuple):
    auction: Auctions
    """Every seller's scripted offer: all its MW, at its cost plus a markup."""
    offer_tick: Ints
    cost_per_mwh: Floats
    position: Floats
    """Where the load lies in its range, from 0 to 1."""
    bidder: Ints
    """Which of the bidders a single agent plays."""


class Congestion:
    """For each outage, the auction's requirements at the lowest and at the highest load.

    The dispatch between those two is interpolated, so the needs are linear in the load level.
    """

    def __init__(self, params: ILAuctionParams, net: Network, is_paper: bool = False) -> None:
        self.params, self.ticks, self.given_network = params, Ticks(params), net
        self.network = with_ratings(net, params.limits, "limits")
        self.peak_level = params.load_levels[1] if params.load_levels else 1.0
        self.sellers = np.union1d(largest_loads(net, params.sellers), _named_bidders(net, params))
        """Bus positions."""
        self.seller_load_mw = net.load_mw[self.sellers]
        self._typical_mw = self.seller_load_mw * self.peak_level * np.mean(params.offer_share)
        if params.ratings == "derated" or (
            params.ratings == "auto" and self._strain(Outage()) == 0
        ):
            self.network = self._derated()
        self.outages = [Outage(), *self._outages(is_paper)]
        self.lowest_level = params.load_levels[0] if params.load_levels else self._first_overload()
        others = len(self.outages) - 1
        chance = params.outage_probability if others else 0.0
        self._outage_weights = np.r_[1 - chance, np.full(others, chance / max(others, 1))]

        effect, at_peak = map(np.array, zip(*map(self.requirements, self.outages), strict=True))
        at_lowest = np.array([self.requirements(o, self.lowest_level)[1] for o in self.outages])
        self._every_effect, self._every_need = effect, (at_lowest, at_peak - at_lowest)
        self.most_mw = self.seller_load_mw * self.peak_level * params.offer_share[1]
        most_need_mw = np.maximum(at_lowest, at_peak)
        self.is_ever_congested = bool((most_need_mw > 0).any())
        self._can_bind = (most_need_mw > np.minimum(effect, 0) @ self.most_mw).any(axis=0)
        self.effect: Floats = np.ascontiguousarray(effect[:, self._can_bind])
        """(outage, requirement, seller), for the requirements that can bind in a drawn hour."""
        self._at_lowest, self._rise = (each[:, self._can_bind] for each in self._every_need)
        self.bidders = self._bidders()
        """Positions among the sellers."""

    def draw(self, chance: Chance, position: Floats) -> Hour:
        outage = chance.choice(self._outage_weights)
        draws = chance.random((4, len(self.sellers))).transpose(1, 0, 2)
        for_cost, for_markup, for_share, lot = draws
        cost_tick, offer_tick = self.ticks.scripted(for_cost, for_markup)
        least_share, most_share = self.params.offer_share
        load_mw = self.level(position)[:, None] * self.seller_load_mw
        auction = Auctions(
            topology=outage,
            need_mw=self._at_lowest[outage] + position[:, None] * self._rise[outage],
            price_per_mwh=self.ticks.prices[offer_tick],
            quantity_mw=load_mw * (least_share + (most_share - least_share) * for_share),
            lot=lot.copy(),
        )
        bidder = chance.daily.integers(len(self.bidders))
        return Hour(auction, offer_tick, self.ticks.prices[cost_tick], position, bidder)

    def level(self, position: Any) -> Any:
        """The factor on the loads, for a position from 0 to 1 in the load range."""
        return self.lowest_level + position * (self.peak_level - self.lowest_level)

    def need_mw(self, outage: Ints, position: Floats, quantity_mw: Floats) -> Floats:
        """The needs in any hours. Beyond the drawn ones, other lines may bind, and all are kept."""
        at_lowest, rise = self._every_need
        need_mw = at_lowest[outage] + position[:, None] * rise[outage]
        for row in np.flatnonzero(_is_outside(position)):
            level = float(self.level(position[row]))
            need_mw[row] = self.requirements(self.outages[outage[row]], level)[1]
        is_usual = not _is_outside(position).any() and (quantity_mw <= self.most_mw).all()
        return np.ascontiguousarray(need_mw[:, self._can_bind]) if is_usual else need_mw

    def effect_on(self, auction: Auctions) -> Floats:
        """The effects on the requirements that `auction` has."""
        is_usual = auction.need_mw.shape[1] == self.effect.shape[1]
        return self.effect if is_usual else self._every_effect

    def flow_mw(self, outage: int, position: float, awarded_mw: Floats) -> Floats:
        """Every branch's flow after the interruptions."""
        peak, effects = self.at(self.outages[outage])
        if _is_outside(position):
            before_mw = self.at(self.outages[outage], self.level(position))[0].flow_mw
        else:
            lowest = self.at(self.outages[outage], self.lowest_level)[0]
            before_mw = lowest.flow_mw + position * (peak.flow_mw - lowest.flow_mw)
        return before_mw + effects.flow_change @ awarded_mw

    def at(self, outage: Outage, level: float | None = None) -> tuple[LoadFlow, Relief]:
        flow = load_flow(
            self.network,
            load_scale=level or self.peak_level,
            line_outages=outage.lines,
            generator_outages=outage.generators,
            contracts=0.0,  # a share of the schedule that is bilateral changes no flow
        )
        return flow, relief(flow, self.sellers, self.params.balancing)

    def requirements(self, outage: Outage, level: float | None = None) -> tuple[Floats, Floats]:
        flow, effects = self.at(outage, level)
        return effects.requirements(flow, self.params.reserve_mw)

    def _strain(self, outage: Outage) -> float:
        """At the peak, the greatest share that a requirement needs of the relief on offer."""
        effect, need_mw = self.requirements(outage)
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
        if self.params.calibrate:  # the user's own limits stand
            stated = [
                self.network.branch_index(name, "limits") for name in self.params.limits or ()
            ]
            lines = lines[~np.isin(lines, stated)]
        rating = self.network.rating_mva.copy()
        rating[lines] = np.minimum(rating[lines], np.abs(flow.flow_mw[lines]) - unloaded_mw[lines])
        return self.network.replace(rating_mva=rating)

    def _outages(self, is_paper: bool) -> Iterator[Outage]:
        """Those named; else the paper's; else the hardest that the offers can still relieve."""
        lines, generators = self.params.line_outages, self.params.generator_outages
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
            output_mw[np.r_[net.slack_buses, net.bus_indices(self.params.balancing or ())]] = 0.0
            largest = [k for k in np.argsort(-output_mw)[:_CANDIDATE_OUTAGES] if output_mw[k] > 0]
            yield from self._hardest([Outage((), (int(net.bus_ids[k]),)) for k in largest], 1)
        named = parse_outages(net, lines or (), "line_outages", generators=False).names
        yield from (Outage(lines=(name,)) for name in named)
        yield from (Outage(generators=(bus,)) for bus in dict.fromkeys(generators or ()))

    def _hardest(self, outages: list[Outage], count: int) -> list[Outage]:
        strain = {outage: round(self._strain(outage), 9) for outage in outages}
        relievable = [outage for outage in outages if 0 < strain[outage] < 1]
        return sorted(relievable, key=lambda outage: -strain[outage])[:count]

    def _first_overload(self) -> float:
        """The load level at which the intact network first needs relief."""
        effect, at_peak = self.requirements(Outage())
        at_lowest = self.requirements(Outage(), _LOWEST_LEVEL)[1]
        rising = (at_peak > np.maximum(at_lowest, 0)) & (effect.max(axis=1) > _USEFUL_EFFECT)
        position = (at_lowest[rising] / (at_lowest - at_peak)[rising]).min(initial=1.0)
        return _LOWEST_LEVEL + (1 - _LOWEST_LEVEL) * float(np.clip(position, 0.0, 0.95))

    def _bidders(self) -> Ints:
        if self.params.bidders:
            return np.searchsorted(self.sellers, _named_bidders(self.network, self.params))
        overloaded = np.maximum(self._at_lowest, self._at_lowest + self._rise).clip(min=0)
        usefulness = np.einsum("or,ors->s", overloaded, self.effect) * self.seller_load_mw
        ranked = np.argsort(-usefulness, kind="stable")[:DEFAULT_BIDDERS]
        return ranked[: max(1, int(np.sum(usefulness > 0)))]


def _is_outside(position: Any) -> Any:
    return np.abs(position - 0.5) > 0.5 + _ROUNDING


def _named_bidders(net: Network, params: ILAuctionParams) -> Ints:
    buses = net.bus_indices(params.bidders or (), "bidders")
    for place, bus in enumerate(buses):
        if net.load_mw[bus] <= 0 or bus in buses[:place]:
            fault = "has no load" if net.load_mw[bus] <= 0 else "is named twice"
            raise InputError(f"bidders: bus {net.bus_ids[bus]} {fault}")
    return buses
