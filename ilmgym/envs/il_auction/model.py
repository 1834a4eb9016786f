"""The equations of Tuan, Bhattacharya and Daalder (2005).

`load_flow` (1)-(5) finds the overloads, `relief` (10)-(12) turns them into requirements on the
interruptions, and `relief_programme` (6)-(15) states the auction that meets those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.dc_flow import dc_flow
from ilmgym.physics.network import Network

Objective = Literal["nils", "pils", "payment", "compromise"]
MEASURES: tuple[Objective, ...] = ("nils", "pils", "payment")
"""Equations (6), (7) and (8), in the order of every triple of weights or scales."""


_ROUNDING_MW = 1e-6
_NEVER_BINDS_MW = -1e9
_ROUNDING = 1e-10


class Auction(NamedTuple):
    """Offers, and the requirements `effect @ awarded_mw >= need_mw` that they are to meet.

    A requirement is one direction of a line's limit (11), or the reserve (12).
    """

    effect: Floats
    """(requirement, offer): the MW of relief for each MW interrupted; negative for counter-flow."""
    need_mw: Floats
    """The overload before any interruption; negative where there is headroom."""
    price_per_mwh: Floats
    quantity_mw: Floats
    lot: Floats
    """Each offer's random number in [0, 1). The lower wins a tie that nothing else settles."""


class Auctions(NamedTuple):
    """The fields of an `Auction` with the batch first. Each row names its `effect` by index."""

    topology: Ints
    need_mw: Floats
    price_per_mwh: Floats
    quantity_mw: Floats
    lot: Floats


class BatchAwards(NamedTuple):
    awarded_mw: Floats
    price_per_mwh: Floats
    unrelieved_mw: Floats


@dataclass(frozen=True)
class Awards:
    awarded_mw: Floats
    price_per_mwh: float
    """The highest accepted price (15), or 0 if none is accepted."""
    objective: float
    """The minimised value: a count, MW, $/h or the compromise (9)."""
    unrelieved_mw: float
    """The overload and missing reserve, summed, that no choice of offers removes."""
    gap: float
    """The share of `objective` by which the optimum may lie below it: 0 when proved."""
    method: Literal["kernel", "milp"]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.awarded_mw))

    @property
    def interrupted_mw(self) -> float:
        return float(self.awarded_mw.sum())


def relief_programme(
    auction: Auction, pay_as_bid: bool = False
) -> tuple[Any, Any, list[Any], list[tuple[Any, list[Any]]]]:
    """In cvxpy: the awards, the unrelieved MW, their limits, and each measure with its own.

    Price times MW (8) is linear once the MW are booked at one price chosen from those offered.
    Under pay-as-bid (Wu 2008, section 3.4.3) the payment is the awards' cost at their own prices.
    """
    import cvxpy as cp

    effect, need_mw, price_per_mwh, quantity_mw, _ = auction
    awarded_mw = cp.Variable(len(quantity_mw), bounds=[np.zeros_like(quantity_mw), quantity_mw])
    unrelieved_mw = cp.Variable(len(need_mw), nonneg=True)
    requirements = [effect @ awarded_mw + unrelieved_mw >= need_mw]  # (10)-(12)

    selected = cp.Variable(len(quantity_mw), boolean=True)
    count = cp.sum(selected), [awarded_mw <= cp.multiply(quantity_mw, selected)]  # (6), (13)
    total_mw = cp.sum(awarded_mw)  # (7)

    prices, level = np.unique(price_per_mwh, return_inverse=True)
    is_price = cp.Variable(len(prices), boolean=True)
    booked_mw = cp.Variable(len(prices), nonneg=True)
    price_reaches = 1 - (cp.cumsum(is_price) - is_price)[level]
    one_price = [
        cp.sum(is_price) == 1,
        awarded_mw <= cp.multiply(quantity_mw, price_reaches),  # (15)
        booked_mw <= cp.multiply(np.bincount(level, quantity_mw).cumsum(), is_price),
        cp.sum(booked_mw) == total_mw,
    ]
    payment = (price_per_mwh @ awarded_mw, []) if pay_as_bid else (prices @ booked_mw, one_price)
    return awarded_mw, unrelieved_mw, requirements, [count, (total_mw, []), payment]


class Contracts(NamedTuple):
    """Bilateral trades: the entries of the paper's matrix Pgcon that are not zero."""

    generator_bus: Ints
    load_bus: Ints
    """Both are positions in the network."""
    quantity_mw: Floats


@dataclass(frozen=True)
class LoadFlow:
    """The hour ahead, before any interruption. What is not bilateral is traded on the spot."""

    network: Network
    load_mw: Floats
    bilateral_load_mw: Floats
    gen_mw: Floats
    bilateral_gen_mw: Floats
    running: Bools
    branch_out: Bools
    flow_mw: Floats

    @property
    def overload_mw(self) -> Floats:
        return np.maximum(np.abs(self.flow_mw) - self.network.rating_mva, 0.0)

    @property
    def reserve_mw(self) -> float:
        """Committed capacity less demand: the left side of (12) before any interruption."""
        return float(self.network.gen_max_mw[self.running].sum() - self.gen_mw.sum())


def load_flow(
    net: Network,
    *,
    load_scale: float = 1.0,
    line_outages: Sequence[str] = (),
    generator_outages: Sequence[int] = (),
    contracts: Contracts | float = 0.8,
    contract_limits: tuple[float, float] = (0.0, 1.0),
) -> LoadFlow:
    """Schedule the network's generators against its loads, and find the flows (4), (5).

    `contracts` are the trades, or the share of the schedule that is bilateral. `contract_limits`
    are a1 and a2 of (3). Spot generation meets whatever contracts do not, the contracts of a
    generator that is out among them.
    """
    branch_out, running = np.zeros(net.n_branch, dtype=bool), np.ones(net.n_gen, dtype=bool)
    branch_out[[net.branch_index(name, "line_outages") for name in line_outages]] = True
    for bus in generator_outages:
        running[net.gens_at(bus, "generator_outages")] = False
    if not running.any():
        raise InputError("generator_outages: no generator is left running")

    load_mw = load_scale * net.load_mw
    demand_mw = load_mw.sum() + net.shunt_mw.sum()
    gen_mw = net.gen_mw.copy()
    gen_mw[net.slack_gen] += net.load_mw.sum() + net.shunt_mw.sum() - gen_mw.sum()  # no losses
    gen_mw = _meeting(demand_mw, gen_mw, net.gen_min_mw, net.gen_max_mw, running)

    lowest, highest = (np.maximum(net.gen_max_mw, 0) * a if a else 0 for a in contract_limits)
    if isinstance(contracts, Contracts):
        sold_mw, bought_mw = _contracted(net, contracts, load_mw, running)
        _require_within(net, sold_mw, np.where(running, lowest, 0.0), highest)
    else:
        sold_mw = np.where(running, np.clip(contracts * gen_mw, lowest, highest), 0.0)
        buying_mw = np.maximum(load_mw, 0)
        if not sold_mw.sum() <= buying_mw.sum() + max(net.shunt_mw.sum(), 0) + _ROUNDING_MW:
            raise InputError("contract_limits: generators would have to sell more than the load")
        bought_mw = buying_mw * sold_mw.sum() / max(buying_mw.sum(), _ROUNDING_MW)
    floor_mw = np.where(sold_mw > 0, sold_mw, -np.inf)
    least_mw = np.maximum(floor_mw, net.gen_min_mw)
    gen_mw = _meeting(demand_mw, np.maximum(gen_mw, floor_mw), least_mw, net.gen_max_mw, running)

    flow_mw = dc_flow(net, load_mw, gen_mw, branch_out).from_mw[0]
    return LoadFlow(net, load_mw, bought_mw, gen_mw, sold_mw, running, branch_out, flow_mw)


def footroom_mw(gen_mw: Floats, least_mw: Floats) -> Floats:
    """How far each generator can back off. None is taken to turn into a load."""
    return np.maximum(gen_mw - np.maximum(least_mw, 0.0), 0.0)


def _meeting(
    demand_mw: float, gen_mw: Floats, least_mw: Floats, most_mw: Floats, running: Bools
) -> Floats:
    """Move the running generators to meet the demand, each in proportion to its headroom.

    What the headroom cannot take is shared by output, and shows as missing reserve in (12).
    """
    gen_mw = np.where(running, gen_mw, 0.0)
    missing_mw = demand_mw - gen_mw.sum()
    if abs(missing_mw) <= _ROUNDING_MW:
        return gen_mw
    to_rise_mw = np.clip(most_mw - gen_mw, 0.0, abs(demand_mw))
    room_mw = running * (to_rise_mw if missing_mw > 0 else footroom_mw(gen_mw, least_mw))
    gen_mw = gen_mw + room_mw * np.clip(missing_mw / max(room_mw.sum(), _ROUNDING_MW), -1, 1)
    output_mw = running * np.maximum(gen_mw, _ROUNDING_MW)
    return gen_mw + (demand_mw - gen_mw.sum()) * output_mw / output_mw.sum()


def _contracted(
    net: Network, contracts: Contracts, load_mw: Floats, running: Bools
) -> tuple[Floats, Floats]:
    """What each generator sells (2) and each bus buys (1). A bus's units share by capacity."""
    size_mw = running * np.clip(net.gen_max_mw, _ROUNDING_MW, 1e9)
    at_bus_mw = np.bincount(net.gen_bus, size_mw, net.n_bus)
    quantity_mw = contracts.quantity_mw * (at_bus_mw[contracts.generator_bus] > 0)
    bought_mw = np.bincount(contracts.load_bus, quantity_mw, net.n_bus).astype(float)
    for bus in np.flatnonzero(bought_mw > np.maximum(load_mw, 0) + _ROUNDING_MW)[:1]:
        raise InputError(
            f"contracts: bus {net.bus_ids[bus]} buys {bought_mw[bus]:g} MW, "
            f"but its load is {load_mw[bus]:g} MW"
        )
    sold_at_bus_mw = np.bincount(contracts.generator_bus, quantity_mw, net.n_bus)
    return (sold_at_bus_mw / np.maximum(at_bus_mw, 1e-12))[net.gen_bus] * size_mw, bought_mw


def _require_within(
    net: Network, sold_mw: Floats, lowest: Floats | float, highest: Floats | float
) -> None:
    """Equation (3)."""
    allowed_mw = np.clip(sold_mw, lowest, highest)
    for gen in np.flatnonzero(np.abs(sold_mw - allowed_mw) > _ROUNDING_MW)[:1]:
        bound = "at most" if sold_mw[gen] > allowed_mw[gen] else "at least"
        raise InputError(
            f"contracts: the generator at bus {net.bus_ids[net.gen_bus[gen]]} sells "
            f"{sold_mw[gen]:g} MW, but contract_limits allow {bound} {allowed_mw[gen]:g} MW"
        )


@dataclass(frozen=True)
class Relief:
    """The effect of interrupting load at some buses, which generators balance by backing off."""

    balancing_share: Floats
    """Each generator's share of the balancing."""
    flow_change: Floats
    """(branch, offer): the MW that each MW interrupted adds to a branch's flow."""
    keeps_minimum: bool
    """Whether the balancing generators must stay above their least output."""

    def requirements(self, flow: LoadFlow, reserve_mw: float = 0.0) -> tuple[Floats, Floats]:
        """`effect` and `need_mw` of an `Auction`.

        The rows are each rated branch forwards, then each backwards (11), the reserve (12), and
        how far the balancing generators can back off.
        """
        net, offers = flow.network, self.flow_change.shape[1]
        rated = np.isfinite(net.rating_mva)
        change, flow_mw, limit_mw = (
            self.flow_change[rated],
            flow.flow_mw[rated],
            net.rating_mva[rated],
        )
        # Weighted above all other rows together, so that no relief is bought by breaking it.
        weight = 2.0 + np.abs(change).sum(axis=0).max(initial=0.0)
        room_mw = footroom_mw(flow.gen_mw, net.gen_min_mw).sum() if self.keeps_minimum else np.inf
        effect = np.vstack([-change, change, np.ones(offers), np.full(offers, -weight)])
        need_mw = np.r_[
            flow_mw - limit_mw, -flow_mw - limit_mw, reserve_mw - flow.reserve_mw, -weight * room_mw
        ]
        return effect, np.maximum(need_mw, _NEVER_BINDS_MW)


def relief(flow: LoadFlow, buses: Ints, balancing: Sequence[int] | None = None) -> Relief:
    """The relief from the bus positions `buses`, one for each offer.

    By default every generator backs off in proportion to its output above its minimum, and none
    goes below it. With `balancing`, those at the given bus numbers do it all, without a floor.
    """
    net = flow.network
    share = _balancing_share(flow, balancing)
    cells = max(net.n_branch, net.n_bus) * len(buses)
    limits.require_at_most(cells, limits.BATCH_TIMES_BUSES, "branches times offers", net.name)
    distinct, of_offer = np.unique(buses, return_inverse=True)
    # Row 0 interrupts nothing: it holds the flows that shunts and phase shifters alone drive.
    load_mw = np.zeros((1 + len(distinct), net.n_bus))
    load_mw[1 + np.arange(len(distinct)), distinct] = -net.base_mva
    gen_mw = np.outer(load_mw.sum(axis=1), share)
    flows = dc_flow(net, load_mw, gen_mw, flow.branch_out).from_mw / net.base_mva
    change = (flows[1:] - flows[0]).T[:, of_offer]
    return Relief(share, np.where(np.abs(change) > _ROUNDING, change, 0.0), not balancing)


def _balancing_share(flow: LoadFlow, balancing: Sequence[int] | None) -> Floats:
    net, balances = flow.network, flow.running
    if balancing:
        named = np.concatenate([net.gens_at(bus, "balancing") for bus in balancing])
        balances = balances & np.isin(np.arange(net.n_gen), named)
        if not balances.any():
            raise InputError("balancing: those generators are out of service; name a running one")
    room_mw = balances * footroom_mw(flow.gen_mw, net.gen_min_mw)
    share = room_mw if room_mw.any() else balances.astype(float)
    return share / share.sum()
