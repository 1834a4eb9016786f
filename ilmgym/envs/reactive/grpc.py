"""The search for the generators' regions: the GRPC algorithm, and enumeration to check it."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.reactive.advantage import Auction, Dispatched, Subproblem
from ilmgym.envs.reactive.capability import EDGE_MVAR, Region

MOST_ENUMERATED = 20_000
_GAIN_PER_H = 1e-3  # a move must gain more than the solver's noise
_MOST_CUTS = 12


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
        self._allowed = auction.allowed

    def evaluate(self, regions: Ints) -> Choice | None:
        self.solves += 1
        dispatched = self.subproblem.solve(self.auction.advantage(regions))
        return None if dispatched is None else self._valued(regions, dispatched)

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

    def grpc(self, start: Ints) -> Choice | None:
        """GRPC in which a generator may try any region, and price setters may leave together.

        Moves are tried in order of promise rather than of position. One is skipped if the
        marginal values of earlier solutions show that it cannot gain.
        """
        best = self.evaluate(start)
        if best is None:
            return None
        tried, cuts = {start.tobytes()}, [best.dispatched]
        while True:
            best = self._without_idle(best)
            moves = np.array(
                [each for each in self._moves(best.regions) if each.tobytes() not in tried]
            )
            if not len(moves):
                return best
            promise = self._promise(moves, [best.dispatched, *cuts[-_MOST_CUTS:]])
            if promise.max() <= best.value_per_h + _GAIN_PER_H:
                return best
            regions = moves[np.argmax(promise)]
            tried.add(regions.tobytes())
            if (rival := self.evaluate(regions)) is not None:
                cuts.append(rival.dispatched)
                if self._without_idle(rival).value_per_h > best.value_per_h + _GAIN_PER_H:
                    best = rival

    def enumerate(self) -> Choice | None:
        """The best of every choice of regions, each solved locally."""
        options = [np.flatnonzero(each) for each in self._allowed.T]
        count = int(np.prod([len(each) for each in options], dtype=object))
        limits.require_at_most(count, MOST_ENUMERATED, "choices of regions", "search=enumerate")
        choices = (self.evaluate(np.array(regions)) for regions in product(*options))
        best = max(filter(None, choices), key=lambda each: each.value_per_h, default=None)
        return best and self._without_idle(best)

    def _valued(self, regions: Ints, dispatched: Dispatched) -> Choice:
        advantage = self.auction.advantage(regions).at(dispatched.mvar).sum()
        short = abs(dispatched.shortage_mvar)
        penalty = self.subproblem.shortage_per_mvarh * short[short > EDGE_MVAR].sum()
        return Choice(regions, dispatched, float(advantage - penalty))

    def _without_idle(self, choice: Choice) -> Choice:
        """A generator that stays on the edge of the mandatory band needs no contract."""
        idle = self.auction.edges.region_of(choice.dispatched.mvar) == Region.BAND
        return self._valued(np.where(idle, Region.BAND, choice.regions), choice.dispatched)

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
                dearest = selling & (zones == zones[generator]) & (offer >= offer[generator])
                yield _moved(regions, dearest, fallback)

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


def _moved(regions: Ints, generators: int | Bools, region: int | np.integer) -> Ints:
    moved = regions.copy()
    moved[generators] = region
    return moved
