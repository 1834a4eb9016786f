"""The load-flow model, equations (1) to (5): bilateral and spot trades, and their DC flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.dc_flow import dc_flow
from ilmgym.physics.network import Network

_ROUNDING_MW = 1e-6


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


def room_to_fall_mw(gen_mw: Floats, least_mw: Floats) -> Floats:
    """How far each generator can back off. None is taken to turn into a load."""
    return np.maximum(gen_mw - np.maximum(least_mw, 0.0), 0.0)


def _meeting(
    demand_mw: float, gen_mw: Floats, least_mw: Floats, most_mw: Floats, running: Bools
) -> Floats:
    """Move the running generators to meet the demand, each in proportion to its room.

    What the room cannot take is shared by output, and shows as missing reserve in (12).
    """
    gen_mw = np.where(running, gen_mw, 0.0)
    missing_mw = demand_mw - gen_mw.sum()
    if abs(missing_mw) <= _ROUNDING_MW:
        return gen_mw
    to_rise_mw = np.clip(most_mw - gen_mw, 0.0, abs(demand_mw))
    room_mw = running * (to_rise_mw if missing_mw > 0 else room_to_fall_mw(gen_mw, least_mw))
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
