"""Settings that make ILAuction a real task on a network that is not the paper's.

A task is real if the agent can profit in a quarter of the hours, and the offers relieve all
congestion in 95 %. Both are measured at the least uniform payment, whatever `pricing` and
`objective` are, so that those rules can be compared on the same hours.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.cache import cached
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.envs.common.calibration import (
    AIMED_SECURE,
    LEAST_ACTING,
    LEAST_SECURE,
    has_own_dispatch,
)
from ilmgym.envs.common.networks import NetworkParams, open_network
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.il_auction.case.hours import (
    DEFAULT_BIDDERS,
    Congestion,
    Hour,
    ILAuctionParams,
    Outage,
)
from ilmgym.envs.il_auction.case.offers import PAPERS_NETWORK, paper_network
from ilmgym.envs.il_auction.model import Auction, Auctions, BatchAwards
from ilmgym.envs.il_auction.solve import clear, clear_batch
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.progress import track

Settings = dict[str, Any]

_HOURS = 1000
_SEED = 2**61 + 7
_LEVELS = np.arange(30, 151, 2) / 100
_RIVALS = 3  # bidders that several agents should have, if any settings give them
_WIDEST_RANGE = 0.3
_HEADROOM = 1.02  # on a raised rating, and between the peak load and the generators' capacity
_NOT_IN_THE_TASK = {
    *NetworkParams.model_fields,
    *LoadParams.model_fields,
    *("pricing", "objective", "weights", "unrelieved_price_per_mwh"),
}


class _Shares(NamedTuple):
    """The shares of hours in which the agent can profit, and in which all is relieved."""

    profitable: float
    relieved: float

    def reach(self, least: "_Shares") -> bool:
        return self.profitable >= least.profitable and self.relieved >= least.relieved


_REAL = _Shares(LEAST_ACTING, LEAST_SECURE)
_AIM = _Shares(0.4, AIMED_SECURE)  # with a margin, so that a short sample of hours passes too


def open_congestion(params: ILAuctionParams, load: LoadLevel) -> tuple[Congestion, list[str]]:
    """The hours that the parameters give, and remarks on what was chosen."""
    net, preset = open_network(params)
    is_paper, chosen = preset == PAPERS_NETWORK, dict[str, Any]()
    remarks = list(net.remarks)
    if is_paper:
        net = paper_network(net=net)
        remarks.append("The loads, dispatch and outages are fitted to Tuan et al. (2005), Table 1.")
    elif params.calibrate:
        known = load.positions[load.days.training_rows] if load.days else np.linspace(0, 1, _HOURS)
        positions = np.quantile(known, np.linspace(0, 1, _HOURS))
        task = {name: value for name, value in params if name not in _NOT_IN_THE_TASK}
        enough = _REAL if has_own_dispatch(params, net) else _AIM
        inputs = net.fingerprint, task, positions, enough
        chosen, shares = cached(
            "il-auction", inputs, lambda: _calibrate(params, net, positions, enough)
        )
        if not shares.reach(_REAL):
            raise InputError(f"{net.name}{_refusal(params, shares)}")
        if chosen:
            remarks.append(
                f"The defaults gave too weak a task on this network, so they were calibrated: the "
                f"agent can now profit in {shares.profitable:.0%} of the hours, and the offers "
                f"relieve all congestion in {shares.relieved:.1%}. calibrate=false keeps them."
            )
    congestion = Congestion(params.model_copy(update=chosen), net, is_paper)
    if not congestion.is_ever_congested:
        raise InputError(f"{net.name}{_refusal(params, _Shares(0, 1))}")
    return congestion, [*remarks, *_choices(params, net, congestion)]


def settings_of(congestion: Congestion) -> Settings:
    """The values of the parameters that give this congestion and leave nothing to be chosen."""
    rated = congestion.network
    settings = {
        "load_levels": (congestion.lowest_level, congestion.peak_level),
        "line_outages": sum((outage.lines for outage in congestion.outages), ()),
        "generator_outages": sum((outage.generators for outage in congestion.outages), ()),
        "bidders": tuple(rated.bus_ids[congestion.sellers[congestion.bidders]].tolist()),
    }
    changed = np.flatnonzero(rated.rating_mva != congestion.given_network.rating_mva)
    limits = {rated.branch_names[line]: float(rated.rating_mva[line]) for line in changed}
    return settings | {"ratings": "network", "limits": limits}


def _calibrate(
    params: ILAuctionParams, net: Network, positions: Floats, enough: _Shares
) -> tuple[Settings, _Shares]:
    """No settings if the task is real `enough`; otherwise the least change that makes it so."""
    given = Congestion(params, net)
    best: tuple[Settings, _Shares] = {}, _measure(given, positions)
    if best[1].reach(enough):
        return best
    for change in track([_as_given, _fit_load, _fit_ratings], "Calibrating the auction"):
        if (settings := change(params, given)) is None:
            continue
        for tried in _refined(
            params, Congestion(params.model_copy(update=settings), net), positions
        ):
            found = settings_of(tried), _measure(tried, positions)
            has_rivals = params.bidders or len(tried.bidders) >= min(_RIVALS, len(tried.sellers))
            if found[1].reach(_AIM) and has_rivals:
                return found
            best = max(best, found, key=lambda each: _merit(each[1]))
    return best


def _merit(shares: _Shares) -> tuple[bool, float]:
    """Real tasks first, and then by how near the worse of the two shares is to its aim."""
    relieved = (1 - _AIM.relieved) / max(1 - shares.relieved, 1e-9)
    return shares.reach(_REAL), min(shares.profitable / _AIM.profitable, relieved)


def _as_given(params: ILAuctionParams, given: Congestion) -> Settings | None:
    return {}


def _fit_load(params: ILAuctionParams, given: Congestion) -> Settings | None:
    """Keep the ratings, and take the widest range of load whose congestion can be relieved."""
    if params.load_levels is not None:
        return None
    rated = {"ratings": "network"} if params.ratings == "auto" else {}
    grid = Congestion(params.model_copy(update=rated), given.given_network)

    def is_useful(level: float) -> bool:
        congested = grid.requirements(Outage(), level)[1].max() > 0
        return bool(congested) and _can_be_relieved(grid, Outage(), level)

    levels = _LEVELS[max(1.0, _greatest_level(grid)) >= _LEVELS].tolist()
    widest = max(
        (list(run) for useful, run in groupby(levels, is_useful) if useful), key=len, default=[]
    )
    if len(widest) < 2:
        return None
    load_levels = max(widest[0], round(widest[-1] - _WIDEST_RANGE, 2)), widest[-1]
    limits = settings_of(grid)["limits"]
    return {"ratings": "network", "limits": limits, "load_levels": load_levels}


def _fit_ratings(params: ILAuctionParams, given: Congestion) -> Settings | None:
    """Raise every rating that could bind in the intact network, and then derate three lines."""
    if params.ratings == "network":
        return None
    net = given.given_network
    peak = given.peak_level if params.load_levels else min(1.0, _greatest_level(given))
    most_mw = np.zeros(net.n_branch)
    for level in np.linspace(params.load_levels[0] if params.load_levels else peak / 2, peak, 3):
        flow, effects = given.at(Outage(), level)
        moved_mw = effects.flow_change * given.seller_load_mw * level * params.offer_share[1]
        for extreme_mw in (np.minimum(moved_mw, 0), np.maximum(moved_mw, 0)):
            most_mw = np.maximum(most_mw, _HEADROOM * np.abs(flow.flow_mw + extreme_mw.sum(axis=1)))
    raised = np.flatnonzero(most_mw > net.rating_mva)
    limits = {net.branch_names[line]: float(most_mw[line]) for line in raised}
    settings: Settings = {"ratings": "derated", "limits": limits | (params.limits or {})}
    if params.load_levels is None and peak < 1:
        settings["load_levels"] = (round(0.85 * peak, 3), round(peak, 3))
    return settings


def _greatest_level(congestion: Congestion) -> float:
    """The load level that the generators can still serve."""
    net = congestion.network
    capacity_mw = net.gen_max_mw.sum() - net.shunt_mw.sum()
    return max(float(capacity_mw / max(_HEADROOM * net.load_mw.sum(), 1e-9)), float(_LEVELS[0]))


def _refined(params: ILAuctionParams, base: Congestion, positions: Floats) -> Iterator[Congestion]:
    """`base` with outages that can be relieved and bidders who can win, as far as those are unset.

    Then the same in the upper half of its load range, where more sellers are needed.
    """
    settings, low, peak = settings_of(base), base.lowest_level, base.peak_level
    kept = [o for o in base.outages if all(_can_be_relieved(base, o, at) for at in (low, peak))]
    if params.line_outages is None:
        settings["line_outages"] = sum((outage.lines for outage in kept), ())
    if params.generator_outages is None:
        settings["generator_outages"] = sum((outage.generators for outage in kept), ())
    for lowest in (low,) if params.load_levels else (low, (low + peak) / 2):
        settings["load_levels"] = (lowest, peak)
        tried = Congestion(params.model_copy(update=settings), base.given_network)
        if not tried.is_ever_congested:
            return
        if params.bidders is None:
            wins = (_cleared(tried, _sample(tried, positions).auction).awarded_mw > 0).mean(axis=0)
            ranked = np.argsort(-wins, kind="stable")[:DEFAULT_BIDDERS]
            often = np.cumsum(wins[ranked]) / np.arange(1, len(ranked) + 1) >= _AIM.profitable
            tried.bidders = ranked[: max(1, np.sum(often & (wins[ranked] > wins.max() / 4)))]
        yield tried


def _can_be_relieved(congestion: Congestion, outage: Outage, level: float) -> bool:
    """Whether the smallest offers that are ever drawn remove all congestion."""
    least_mw = congestion.seller_load_mw * level * congestion.params.offer_share[0]
    ones, order = np.ones(len(least_mw)), np.linspace(0, 1, len(least_mw), endpoint=False)
    auction = Auction(*congestion.requirements(outage, level), ones, least_mw, order)
    return clear(auction, "pils").unrelieved_mw == 0


def _sample(congestion: Congestion, positions: Floats) -> Hour:
    return congestion.draw(Chance.of_seed(_SEED, len(positions)), positions)


def _cleared(congestion: Congestion, auctions: Auctions) -> BatchAwards:
    return clear_batch(congestion.effect, auctions, "payment", (1.0, 1.0, 1.0))


def _measure(congestion: Congestion, positions: Floats) -> _Shares:
    """The agent can profit if it is paid above its cost when it bids that, or one tick more."""
    if not congestion.is_ever_congested:
        return _Shares(0.0, 1.0)
    hours, ticks = _sample(congestion, positions), congestion.ticks
    own = np.arange(len(positions)), congestion.bidders[hours.bidder]
    cost, profits = hours.cost_per_mwh[own], np.zeros(len(positions), bool)
    for markup in (0.0, congestion.params.price_tick):
        hours.auction.price_per_mwh[own] = ticks.prices[ticks.at_or_above(cost + markup)]
        awards = _cleared(congestion, hours.auction)
        profits |= (awards.awarded_mw[own] > 0) & (awards.price_per_mwh > cost)
    return _Shares(float(profits.mean()), float(np.mean(awards.unrelieved_mw == 0)))


def _refusal(params: ILAuctionParams, shares: _Shares) -> str:
    """Why there is no real task, to follow the network's name, and what may be changed."""
    fixed = [
        name
        for name in (
            "load_levels",
            "limits",
            "line_outages",
            "generator_outages",
            "bidders",
            "balancing",
            "reserve_mw",
        )
        if getattr(params, name)
    ]
    changes = ["set ratings=derated"] * (params.ratings == "network")
    changes += [f"change or unset {', '.join(fixed)}"] * bool(fixed)
    if shares.relieved < _REAL.relieved:
        cause = f": the offers relieve all congestion in only {shares.relieved:.0%} of the hours"
        changes.append("raise sellers or offer_share")
    elif shares.profitable > 0 or params.bidders:
        cause = f": the agent can profit in only {shares.profitable:.0%} of the hours"
        changes.append("lower limits on lines that the bidders relieve")
    else:
        cause = " is never congested in a way that a seller could profit from"
        changes.append("lower limits on lines that feed loads")
    keep = ". calibrate=false keeps a congested task as it is" * params.calibrate
    return f"{cause}; {', or '.join(changes)}{keep}"


def _choices(params: ILAuctionParams, net: Network, congestion: Congestion) -> Iterator[str]:
    """A sentence for each setting that the user left open."""
    chosen, limit_mw = settings_of(congestion), congestion.network.rating_mva
    given_mw = with_ratings(net, params.limits, "limits").rating_mva
    overloaded = congestion.at(Outage())[0].overload_mw > 0
    if len(derated := np.flatnonzero(overloaded & (limit_mw != given_mw))):
        lines = ", ".join(f"{net.branch_names[k]} to {limit_mw[k]:.4g} MW" for k in derated)
        yield f"To congest the network, these lines are limited: {lines}."
    if raised := np.sum(~overloaded & (limit_mw > given_mw)):
        yield f"The ratings of {raised} line(s) are raised, so that only an outage overloads them."
    if params.load_levels is None:
        yield "The load is {:.1%} to {:.1%} of the network's.".format(*chosen["load_levels"])
    if params.line_outages is None or params.generator_outages is None:
        yield f"The possible outages are: {'; '.join(map(str, congestion.outages[1:])) or 'none'}."
    if params.bidders is None:
        yield f"The agents play the loads at the buses {', '.join(map(str, chosen['bidders']))}."
