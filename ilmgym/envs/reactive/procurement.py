"""The seasonal procurement of reactive power: El-Samahy 2008, chapter 4."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.envs.reactive.advantage import Auction, Subproblem, benefits
from ilmgym.envs.reactive.capability import EDGE_MVAR, Capability, Region
from ilmgym.envs.reactive.cases import Method
from ilmgym.envs.reactive.grpc import Choice, Search
from ilmgym.envs.reactive.loadability import Loadability, LoadabilityStudy
from ilmgym.envs.reactive.payment import Prices
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network

# A shortage must cost more than any reactive power is worth. Its price also caps the offers'.
_LEAST_SHORTAGE_PER_MVARH = 1_000.0
_SHORTAGE_OVER_BENEFIT = 10.0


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

    @property
    def contracted(self) -> Bools:
        return self.regions != Region.BAND

    @property
    def advantage_per_h(self) -> float:
        """SAF: the total marginal benefit less the total expected payment."""
        return float(self.benefit_per_h.sum() - self.payment_per_h.sum())


def with_heating_limits(net: Network, capability: Capability) -> Network:
    """The network with the reactive limits of (4.4) and (4.5) at its schedule."""
    return net.replace(
        gen_min_mvar=capability.min_mvar, gen_max_mvar=capability.most_mvar(net.gen_mw)
    )


def loadability_by_outage(
    net: Network,
    capability: Capability,
    outages: Sequence[int | None],
    voltage_floor: bool = False,
    output_cap: bool = False,
) -> list[Loadability | None]:
    """The first step, for each outage. None stands for the intact network, and for no solution."""
    inputs = (with_heating_limits(net, capability), voltage_floor, output_cap)
    study = LoadabilityStudy(*inputs)
    return cached_each("reactive-loadability", inputs, outages, study.solve, "Maximum loadability")


def worst_case(net: Network, results: Sequence[Loadability | None]) -> Loadability:
    """The solution with the least loading factor."""
    solved = [each for each in results if each is not None]
    if not solved:
        raise InputError(
            f"{net.name}: no loading keeps the voltage ceilings and branch ratings at the "
            "generators' set points; check them, or study other outages"
        )
    return min(solved, key=lambda each: each.loading_factor)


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
        if best is None:
            raise InputError(
                f"{self.net.name}: no reactive dispatch keeps its voltage limits and branch "
                "ratings at this schedule; lower load_scale, or check the limits"
            )
        return _procurement(search, best)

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
        dearest = _SHORTAGE_OVER_BENEFIT * self.benefit_per_mvarh.max()
        return Subproblem(self.net, self.edges, max(dearest, _LEAST_SHORTAGE_PER_MVARH))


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
    )
