"""Clearing the auction: a search over the generators' regions, with an NLP for each choice."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import islice, product
from typing import Literal, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.reactive.model.generators import (
    EDGE_MVAR,
    Capability,
    Edges,
    Prices,
    Region,
    filled,
    segment_bounds,
    with_heating_limits,
)
from ilmgym.envs.reactive.model.procurement import (
    REGION_SEGMENTS,
    Auction,
    Awards,
    Curves,
    Loadability,
    auction_programme,
    benefits,
    has_many_generators,
)
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network

Method = Literal["grpc", "grpc-printed", "enumerate"]

MOST_ENUMERATED = 20_000
_GAIN_PER_H = 1e-3  # a move must gain more than the solver's noise
_MOST_CUTS, _MOST_CUTS_OF_MANY = 12, 100
_FIRST_STRIDE = 8  # moves made at once
_TRIED_MULTIPLES = np.geomspace(1.1, 400, 40)
_MOST_REMEMBERED = 20_000
# A shortage must cost more than any Mvar is worth. An offer above its price is never accepted.
_LEAST_SHORTAGE_PER_MVARH = 1_000.0
_SHORTAGE_OVER_BENEFIT = 10.0


class Dispatched(NamedTuple):
    """The outputs that are worth most on given curves."""

    mvar: Floats
    shortage_mvar: Floats
    """What the network needs at each generator beyond its region. Negative if it has too much."""
    marginal_per_mvarh: Floats
    """What one more Mvar at each generator's bus is worth to the rest of the network."""
    vm: Floats
    loss_mw: float


class Subproblem:
    """The auction with its regions fixed, which is an NLP: (4.14)-(4.21).

    Real outputs are the network's, but for the slack's. So that every choice of regions has a
    value, reactive power beyond a region can be had at `shortage_per_mvarh`. Every solve starts
    from the same point, so a result depends on its curves alone and is remembered.
    """

    def __init__(self, net: Network, edges: Edges, shortage_per_mvarh: float) -> None:
        self.net, self.edges, self.shortage_per_mvarh = net, edges, shortage_per_mvarh
        self._problem = auction_programme(net, edges, shortage_per_mvarh)
        self._remembered = lru_cache(_MOST_REMEMBERED)(self._solve_packed)

    def solve(self, curves: Curves) -> Dispatched | None:
        slopes = np.tile(curves.slope, (len(REGION_SEGMENTS), 1))
        return self.solve_on(curves.least, curves.most, slopes, curves.curvature)

    def solve_on(
        self, least: Floats, most: Floats, slopes: Floats, curvature: Floats
    ) -> Dispatched | None:
        """The same with a slope for each region, so that a span may cover several."""
        return self._remembered(np.vstack([least, most, curvature, slopes]).tobytes())

    def _solve_packed(self, packed: bytes) -> Dispatched | None:
        least, most, curvature, *slopes = np.frombuffer(packed).reshape(-1, self.net.n_gen)
        solution = self._problem.solve(
            {"curvature": curvature, "slopes": np.ravel(slopes)},
            bounds=segment_bounds(REGION_SEGMENTS, self.edges, least, most),
            start=filled(REGION_SEGMENTS, self.edges, np.clip(self.net.gen_mvar, least, most)),
        )
        if not solution.ok:
            return None
        return Dispatched(
            mvar=self.edges.lowest + sum(solution[name] for name in REGION_SEGMENTS),
            shortage_mvar=solution["deficit_mvar"] - solution["surplus_mvar"],
            marginal_per_mvarh=solution.dual("balance_mvar")[self.net.gen_bus],
            vm=solution["vm"],
            loss_mw=float(solution["loss_mw"][0]),
        )


class Choice(NamedTuple):
    regions: Ints
    dispatched: Dispatched
    value_per_h: float
    """The societal advantage, less the price of any shortage."""


class Search:
    """Searches over one auction. `solves` counts the NLPs that they have asked for."""

    def __init__(self, auction: Auction, subproblem: Subproblem) -> None:
        self.auction, self.subproblem = auction, subproblem
        self.solves = 0
        self.cuts: list[Dispatched] = []
        """Solutions whose marginal values bound the gain of a move. They hold at any offers."""
        self.losses: dict[bytes, tuple[Choice, Choice]] = {}
        """The choices before and after each move that has failed."""
        self._allowed = auction.allowed

    def evaluate(self, regions: Ints) -> Choice | None:
        self.solves += 1
        dispatched = self.subproblem.solve(self.auction.advantage(regions))
        return None if dispatched is None else self.valued(regions, dispatched)

    def classify(self, mvar: Floats) -> Ints:
        """The region of each output, or the nearest one that the generator has offered."""
        regions = self.auction.edges.region_of(mvar)
        for fallback in (Region.OVER, Region.BAND):
            barred = ~np.choose(regions, self._allowed)
            regions = np.where(barred, np.minimum(regions, fallback), regions)
        return np.where(np.choose(regions, self._allowed), regions, Region.BAND)

    def printed_grpc(self, start: Ints) -> Choice | None:
        """Figure 4.2: in turn, each generator on the edge of its region tries the next one."""
        best, improved = self.evaluate(start), True
        while best is not None and improved:
            improved = False
            for generator in range(len(start)):
                for regions in self._steps_over_edge(best, generator):
                    rival = self.evaluate(regions)
                    if rival is not None and rival.value_per_h > best.value_per_h + _GAIN_PER_H:
                        best, improved = rival, True
                        break
        return best and self._without_idle(best)

    def grpc(self, start: Ints, ruled_out: Container[bytes] = ()) -> Choice | None:
        """GRPC in which a generator may try any region, and price setters may leave together.

        Moves are tried in order of promise rather than of position. One is skipped if the
        marginal values of earlier solutions show that it cannot gain, or if it is `ruled_out`.
        Among many generators, several moves are made at once for as long as that succeeds.
        """
        best = self.evaluate(start)
        if best is None:
            return None
        many = has_many_generators(self.subproblem.net)
        most_cuts, stride = (_MOST_CUTS_OF_MANY, _FIRST_STRIDE) if many else (_MOST_CUTS, 1)
        self.cuts = [*self.cuts, best.dispatched] if many else [best.dispatched]
        tried = {start.tobytes()}
        while True:
            best = self._without_idle(best)
            cuts, enough = (
                [best.dispatched, *self.cuts[-most_cuts:]],
                best.value_per_h + _GAIN_PER_H,
            )
            moves = [
                move
                for move in self._moves(best.regions)
                if move.tobytes() not in tried and _change(best.regions, move) not in ruled_out
            ]
            for some_cuts in (cuts[:1], cuts) if many else (cuts,):  # the first rules out most
                moves = self._promising(moves, some_cuts, enough)
            if not moves:
                return best
            joint = islice(_joined(best.regions, moves), stride)
            moves = [each for each in joint if each.tobytes() not in tried]
            place = int(self._promise(np.array(moves), cuts).argmax()) if len(moves) > 1 else 0
            tried.add(moves[place].tobytes())
            if (rival := self.evaluate(moves[place])) is not None:
                self.cuts.append(rival.dispatched)
            if rival is not None and self._without_idle(rival).value_per_h > enough:
                best, stride = rival, max(stride, 2 * (place + 1)) if many else 1
            elif place:
                stride = (place + 1) // 2
            elif rival is not None and many and (rival.regions != best.regions).any():
                self.losses[_change(best.regions, rival.regions)] = best, rival

    def still_losing(self) -> set[bytes]:
        """The moves of `losses` whose outputs would gain nothing at these offers either."""

        def value(choice: Choice) -> float:
            return self._without_idle(choice).value_per_h

        pairs = self.losses.items()
        return {move for move, (old, new) in pairs if value(new) <= value(old) + _GAIN_PER_H}

    def enumerate(self) -> Choice | None:
        """The best of every choice of regions, each solved locally."""
        options = [np.flatnonzero(each) for each in self._allowed.T]
        count = int(np.prod([len(each) for each in options], dtype=object))
        limits.require_at_most(count, MOST_ENUMERATED, "choices of regions", "search=enumerate")
        choices = (self.evaluate(np.array(regions)) for regions in product(*options))
        best = max(filter(None, choices), key=lambda each: each.value_per_h, default=None)
        return best and self._without_idle(best)

    def valued(self, regions: Ints, dispatched: Dispatched) -> Choice:
        advantage = self.auction.advantage(regions).at(dispatched.mvar).sum()
        short = abs(dispatched.shortage_mvar)
        penalty = self.subproblem.shortage_per_mvarh * short[short > EDGE_MVAR].sum()
        return Choice(regions, dispatched, float(advantage - penalty))

    def _without_idle(self, choice: Choice) -> Choice:
        """A generator that stays on the edge of the mandatory band needs no contract."""
        idle = self.auction.edges.region_of(choice.dispatched.mvar) == Region.BAND
        return self.valued(np.where(idle, Region.BAND, choice.regions), choice.dispatched)

    def _steps_over_edge(self, choice: Choice, generator: int) -> Iterator[Ints]:
        """Each region that touches the generator's output, other than its own."""
        edges, mvar = np.array(self.auction.edges)[:, generator], choice.dispatched.mvar[generator]
        touching = (edges[:-1] - EDGE_MVAR <= mvar) & (mvar <= edges[1:] + EDGE_MVAR)
        for region in np.flatnonzero(touching & self._allowed[:, generator]):
            if region != choice.regions[generator]:
                yield _moved(choice.regions, generator, region)

    def _moves(self, regions: Ints) -> Iterator[Ints]:
        yield regions  # dropping idle generators can lower the prices, and so move the rest
        for region, generator in np.argwhere(self._allowed):
            yield _moved(regions, generator, region)
        offers, zones = self.auction.offers, self.auction.zones
        sellers = (regions == Region.UNDER, regions >= Region.OVER, regions == Region.OPPORTUNITY)
        fallbacks = (Region.BAND, Region.BAND, Region.OVER)
        for selling, offer, fallback in zip(sellers, offers[1:], fallbacks, strict=True):
            for generator in np.flatnonzero(selling):
                costliest = selling & (zones == zones[generator]) & (offer >= offer[generator])
                yield _moved(regions, costliest, fallback)

    def _promising(self, moves: list[Ints], cuts: list[Dispatched], enough: float) -> list[Ints]:
        """Those that may be worth more than `enough`, the most promising first."""
        promise = self._promise(np.array(moves), cuts) if moves else np.zeros(0)
        return [moves[k] for k in np.argsort(-promise, kind="stable") if promise[k] > enough]

    def _promise(self, moves: Ints, cuts: list[Dispatched]) -> Floats:
        """The Lagrangian bound on each move's value, which holds where the network is convex."""
        curves, promise = self.auction.advantage(moves), np.full(len(moves), np.inf)
        for cut in cuts:
            slope = curves.slope + cut.marginal_per_mvarh
            peak = curves.heating + slope / np.maximum(curves.curvature, 1e-12)
            mvar = np.clip(peak, curves.least, curves.most)
            change = mvar - cut.mvar - cut.shortage_mvar
            promise = np.minimum(
                promise, (curves.at(mvar) + cut.marginal_per_mvarh * change).sum(axis=1)
            )
        return promise


def _change(regions: Ints, moved: Ints) -> bytes:
    """Names a move, whatever regions the other generators are in."""
    return np.where(moved != regions, moved, -1).tobytes()


def _joined(regions: Ints, moves: list[Ints]) -> Iterator[Ints]:
    """The first move, then that with the second, and so on. No generator is moved twice."""
    joint = moves[0]
    yield joint
    for move in moves[1:]:
        changed = move != regions
        if changed.any() and not (changed & (joint != regions)).any():
            yield (joint := np.where(changed, move, joint))


def _moved(regions: Ints, generators: int | Bools, region: int | np.integer) -> Ints:
    moved = regions.copy()
    moved[generators] = region
    return moved


@dataclass(frozen=True)
class Procurement:
    """A cleared auction. Arrays are by generator, and money is in $/h."""

    regions: Ints
    mvar: Floats
    prices: Prices
    """The prices of each generator's zone, whether or not it has a contract."""
    payment_per_h: Floats
    benefit_per_h: Floats
    vm: Floats
    """By bus."""
    loss_mw: float
    shortage_mvar: float
    """Reactive power that the network needs, in either direction, and that nobody offers."""
    solves: int
    cuts: tuple[Dispatched, ...] = field(default=(), repr=False)
    losses: dict[bytes, tuple[Choice, Choice]] = field(default_factory=dict, repr=False)
    """What the search has learnt, for `Season.clear_from`."""

    @property
    def contracted(self) -> Bools:
        return self.regions != Region.BAND

    @property
    def advantage_per_h(self) -> float:
        """SAF: the total marginal benefit less the total expected payment."""
        return float(self.benefit_per_h.sum() - self.payment_per_h.sum())

    def awards(self, edges: Edges, offers: Prices, printed: bool) -> Awards:
        """This auction as a batch of one."""
        asked, paid = (Prices(*np.array(each)[:, None]) for each in (offers, self.prices))
        rows = Edges(*np.array(edges)[:, None])
        return Awards(self.mvar[None], self.regions[None], asked, paid, rows, printed)


class Season:
    """The second step, for one operating point: an auction that can clear any offers."""

    def __init__(
        self,
        net: Network,
        capability: Capability,
        zones: Array,
        loadability: Loadability,
        worth_per_mwh: float = 100.0,
        printed: bool = False,
    ) -> None:
        self.net, self.printed = with_heating_limits(net, capability), printed
        self.edges = capability.edges(net.gen_mw)
        self.zones = np.unique(zones, return_inverse=True)[1]
        self.benefit_per_mvarh = benefits(loadability, worth_per_mwh)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_subproblem"}

    def auction(self, offers: Prices) -> Auction:
        return Auction(self.edges, offers, self.zones, self.benefit_per_mvarh, self.printed)

    def clear(self, offers: Prices, method: Method = "grpc") -> Procurement:
        """Maximise the societal advantage: (4.13)-(4.25)."""
        search = self.search(offers)
        if method == "enumerate":
            choices = [search.enumerate()]
        elif method == "grpc-printed":
            choices = [search.printed_grpc(self.power_flow_start(search))]
        else:
            starts = (self.power_flow_start(search), self.relaxed_start(search))
            choices = [search.grpc(start) for start in starts if start is not None]
        best = max(filter(None, choices), key=lambda each: round(each.value_per_h, 3), default=None)
        if best is None and (best := search.grpc(self._uncontracted)) is None:
            raise InputError(
                f"{self.net.name}: no reactive dispatch keeps its voltage limits and branch "
                "ratings at this schedule; lower load_scale, or check the limits"
            )
        return _procurement(search, best)

    def clear_from(self, earlier: Procurement, offers: Prices) -> Procurement:
        """Continue GRPC from a clearing of this season in which a few prices were different.

        A move that failed there is solved again only if the new prices favour its outputs.
        """
        search = self.search(offers)
        search.cuts, search.losses = list(earlier.cuts), dict(earlier.losses)
        best = search.grpc(earlier.regions, search.still_losing())
        return self.clear(offers) if best is None else _procurement(search, best)

    def can_clear(self, offers: Prices) -> bool:
        """Whether the last start that `clear` tries has a solution. No offer changes that."""
        return self.search(offers).evaluate(self._uncontracted) is not None

    def break_even(self, offers: Prices, cleared: Procurement, generator: int) -> float:
        """Roughly the multiple of its offers at which a contracted generator would be dropped.

        It is infinite if the network would then be short of reactive power.
        """
        search, here = self.search(offers), np.arange(self.net.n_gen) == generator
        kept = search.evaluate(cleared.regions)
        dropped = search.evaluate(np.where(here, Region.BAND, cleared.regions))

        def is_short(choice: Choice) -> bool:
            return abs(choice.dispatched.shortage_mvar).sum() > cleared.shortage_mvar + EDGE_MVAR

        if dropped is None or is_short(dropped):  # others may have to change their regions
            start = self.relaxed_start(self.search(offers.times(np.where(here, np.nan, 1.0))))
            dropped = None if start is None else search.evaluate(start)
        if kept is None or dropped is None or is_short(dropped):
            return np.inf
        for multiple in _TRIED_MULTIPLES:
            raised = self.search(offers.times(np.where(here, multiple, 1.0)))
            if raised.valued(kept.regions, kept.dispatched).value_per_h < dropped.value_per_h:
                return float(multiple)
        return np.inf

    @property
    def _uncontracted(self) -> Ints:
        return np.full(self.net.n_gen, Region.BAND)

    def search(self, offers: Prices) -> Search:
        return Search(self.auction(offers), self._subproblem)

    def power_flow_start(self, search: Search) -> Ints:
        """Figure 4.1: the regions of a power flow, and Region III wherever gamma is not zero."""
        helps = self.benefit_per_mvarh[Region.OPPORTUNITY] > 0
        return search.classify(np.where(helps, self.edges.highest, self._flow_mvar))

    def relaxed_start(self, search: Search) -> Ints | None:
        """The regions that the optimum takes when all are open at one typical price."""
        auction, edges = search.auction, self.edges
        allowed = auction.allowed
        prices = [
            np.median(offer[offer >= 0]) if (offer >= 0).any() else 0.0 for offer in auction.offers
        ]
        under, _, over, opportunity = self.benefit_per_mvarh
        slopes = np.array([prices[1] - under, 0 * under, over - prices[2], opportunity - prices[2]])
        least = np.where(allowed[Region.UNDER], edges.lowest, edges.lead)
        most = np.select(
            [allowed[Region.OPPORTUNITY], allowed[Region.OVER]],
            [edges.highest, edges.heating],
            edges.lag,
        )
        search.solves += 1
        relaxed = self._subproblem.solve_on(least, most, slopes, np.full(len(least), prices[3]))
        return relaxed and search.classify(relaxed.mvar)

    @cached_property
    def _flow_mvar(self) -> Floats:
        flow = power_flow(self.net)
        mvar = flow.gen_mvar[0] if flow.solved[0] else self.net.gen_mvar
        return np.clip(mvar, self.edges.lowest, self.edges.heating)

    @cached_property
    def _subproblem(self) -> Subproblem:
        costliest = _SHORTAGE_OVER_BENEFIT * self.benefit_per_mvarh.max()
        return Subproblem(self.net, self.edges, max(costliest, _LEAST_SHORTAGE_PER_MVARH))


def _procurement(search: Search, choice: Choice) -> Procurement:
    auction, regions, dispatched = search.auction, choice.regions, choice.dispatched
    mvar = np.clip(dispatched.mvar, *auction.edges.span(regions))
    payment = 0.0 - auction.payments(regions).at(mvar)
    short = abs(dispatched.shortage_mvar)
    return Procurement(
        regions=regions,
        mvar=mvar,
        prices=auction.prices(regions),
        payment_per_h=payment,
        benefit_per_h=auction.advantage(regions).at(mvar) + payment,
        vm=dispatched.vm,
        loss_mw=dispatched.loss_mw,
        shortage_mvar=float(short[short > EDGE_MVAR].sum()),
        solves=search.solves,
        cuts=tuple(search.cuts[-_MOST_CUTS_OF_MANY:]),
        losses=search.losses,
    )
