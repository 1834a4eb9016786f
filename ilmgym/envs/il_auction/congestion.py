"""The congestion that ILAuction's bidders face: its load levels, outages and line limits."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import field_validator

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.il_auction import case as cases
from ilmgym.envs.il_auction.load_flow import LoadFlow, load_flow
from ilmgym.envs.il_auction.offers import largest_loads
from ilmgym.envs.il_auction.relief import Relief, relief
from ilmgym.envs.il_auction.rules import AuctionRules
from ilmgym.errors import InputError
from ilmgym.params import param
from ilmgym.physics.network import Network
from ilmgym.physics.topology import bridges
from ilmgym.plugins.networks import load_network

_DEFAULT_BIDDERS = 6
_DERATED_LINES = 3
_LOWEST_LEVEL = 0.5
_CANDIDATE_OUTAGES = 12
_USEFUL_EFFECT = 0.01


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

    @field_validator("bidders", mode="before")
    @classmethod
    def _one_bidder_or_many(cls, value: Any) -> Any:
        return cls._one_or_many(value)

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
        net = cases.paper_network() if is_paper else load_network(params.network)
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
            lines = sum(cases.LINE_OUTAGES.values(), ()) if lines is None else lines
            generators = cases.GENERATOR_OUTAGES["D"] if generators is None else generators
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
