"""A network with its market, its demand response and its devices, and defaults for each."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import bundled
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.facts.devices import Device
from ilmgym.envs.facts.elastic_demand import (
    Blocks,
    ElasticDemand,
    bid_blocks,
    buses_by_shift_factor,
)
from ilmgym.envs.facts.files import read_blocks, read_devices
from ilmgym.envs.facts.siting import default_devices
from ilmgym.envs.facts.welfare import NO_BIDS, Bids, EnergyMarket, Schedule
from ilmgym.errors import InputError
from ilmgym.params import Params, none_is_empty, param
from ilmgym.physics.network import Network

PAPER_NETWORK = "ieee30_yousefi"
PAPER_BUSES = (7, 8, 12, 17, 19, 21, 30)
"""Table 2."""

_PAPER_INCENTIVES = (50.0, 100.0)
_INCENTIVE_SHARES = (0.3, 0.6)
_ASSUMED_MARGINAL_COSTS = (20.0, 40.0)
_WIDEST_OUTPUT = 3.0  # times the total load: it stands in for a missing limit


class CaseParams(Params):
    dr: bool = param(True, "Whether demand response may be called")
    facts: bool = param(True, "Whether the FACTS devices may be used")
    blocks: str | Path | None = param(None, "File of DR blocks: bus, size_mw, price_per_mwh")
    dr_buses: tuple[int, ...] | None = param(None, "The buses whose elastic demand bids")
    dr_count: int | None = param(None, "Choose this many DR buses by shift factor", ge=1)
    incentives: tuple[float, ...] | None = param(None, "The rising prices of the blocks", "$/MWh")
    penalty_ratio: float = param(1.5, "Penalty for not responding, over the incentive", ge=0)
    elasticity: float = param(-0.1, "Self-elasticity of demand", lt=0)
    devices: str | Path | None = param(None, "File of devices: device, at, min_pu, max_pu")
    ratings: dict[str, float] | None = param(None, "Ratings to change, as FROM-TO=value", "MVA")
    payment: Literal["absolute", "signed"] = param(
        "absolute", "Pay for any change in a unit's cost, as eq. 16 does, or refund savings"
    )
    regulation: float = param(1.0, "How far a unit may move, as a share of its range", ge=0, le=1)
    violation_factor: float = param(100.0, "Price of a violated MVA, over the energy price", gt=0)

    _no_blocks = none_is_empty("dr_buses")

    @model_validator(mode="after")
    def _one_source_of_blocks(self) -> Self:
        given = [name for name in ("blocks", "dr_buses", "dr_count") if getattr(self, name)]
        if self.blocks and self.incentives:
            given.append("incentives")
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} both decide the DR blocks; give one")
        if self.incentives and not all(np.diff([0, *self.incentives]) > 0):
            raise ValueError("incentives must be positive and rising, such as 50,100")
        if self.incentives == () or self.dr_buses == ():
            raise ValueError("incentives and dr_buses cannot be empty; for no DR set dr=false")
        return self


class Hour(NamedTuple):
    """What step 2 starts from. The batch axis is first."""

    load_mw: Floats
    load_mvar: Floats
    schedule_mw: Floats
    size_mw: Floats
    price_per_mwh: Floats
    """Of each DR block."""


@dataclass(frozen=True, eq=False)
class Case:
    net: Network
    """With the loads and the generation of step 1."""
    schedule: Schedule
    blocks: Blocks
    devices: tuple[Device, ...]
    params: CaseParams
    assumptions: tuple[str, ...]
    """What was filled in because the network lacks it."""

    @property
    def price_per_mwh(self) -> float:
        return float(self.schedule.price_per_mwh[0])

    @cached_property
    def violation_per_mva(self) -> float:
        return self.params.violation_factor * max(abs(self.price_per_mwh), 1.0)

    @property
    def hour(self) -> Hour:
        """The case itself, as a batch of one."""
        net, blocks = self.net, self.blocks
        rows = net.load_mw, net.load_mvar, net.gen_mw, blocks.size_mw, blocks.price_per_mwh
        return Hour(*(row[None].copy() for row in rows))

    @cached_property
    def balancing(self) -> Bools:
        """The generators whose output follows from the power flow: one at each slack bus."""
        net = self.net
        firsts = [np.argmax((net.gen_bus == bus) & net.gen_regulates) for bus in net.slack_buses]
        return np.isin(np.arange(net.n_gen), firsts)

    @cached_property
    def regulated_buses(self) -> Ints:
        return np.unique(self.net.gen_bus[self.net.gen_regulates])

    @cached_property
    def reach_mw(self) -> Floats:
        """(21): how far each generator may be moved from its schedule."""
        return self.params.regulation * (self.net.gen_max_mw - self.net.gen_min_mw)


def is_papers(net: Network) -> bool:
    return net == BUNDLED[PAPER_NETWORK]()


def make_case(net: Network, params: CaseParams, bids: Bids = NO_BIDS) -> Case:
    """Clear step 1, and draw up the blocks and devices of step 2 around its schedule."""
    is_paper = is_papers(net)
    net, assumptions = _with_offers(with_ratings(net, params.ratings, "ratings"), bids)
    if np.isinf(net.rating_mva).all():
        assumptions.append("no branch has a rating, so none can congest")
    schedule = EnergyMarket(net, bids).clear(net.load_mw.sum(keepdims=True))
    net = _scheduled(net, schedule, bids)
    blocks = Blocks.of([], [], [])
    if params.dr and params.blocks is not None:
        blocks = read_blocks(params.blocks, net)
    elif params.dr:
        blocks = _elastic_blocks(net, float(schedule.price_per_mwh[0]), params, is_paper)
    devices: tuple[Device, ...] = ()
    if params.facts and (params.devices is not None or is_paper):
        devices = read_devices(params.devices or bundled("liao_yousefi/yousefi_devices.csv"), net)
    elif params.facts:
        devices = default_devices(net)
        assumptions += [f"{device.name(net)} is assumed" for device in devices]
    return Case(net, schedule, blocks, devices, params, tuple(assumptions))


def _with_offers(net: Network, bids: Bids) -> tuple[Network, list[str]]:
    """The network with a finite range and a convex cost for every generator."""
    if net.load_mw.sum() + bids.max_mw.sum() <= 0:
        raise InputError(f"{net.name} has no load, so there is no market to clear")
    widest = _WIDEST_OUTPUT * (abs(net.load_mw).sum() + bids.max_mw.sum())
    least, most = net.gen_min_mw.clip(-widest, widest), net.gen_max_mw.clip(-widest, widest)
    unpriced = np.isnan(net.gen_cost.sum(axis=1))
    fixed = unpriced & ~net.gen_regulates
    least, most = np.where(fixed, net.gen_mw, least), np.where(fixed, net.gen_mw, most)
    least = np.where(unpriced & ~fixed, least.clip(np.minimum(0, most)), least)
    low, high = _ASSUMED_MARGINAL_COSTS
    assumed = np.zeros((net.n_gen, 3))
    assumed[~fixed, 0], assumed[~fixed, 1] = (high - low) / 2 / most[~fixed].clip(1e-3), low
    cost = np.where(unpriced[:, None], assumed, net.gen_cost)
    for bus in net.bus_ids[net.gen_bus[cost[:, 0] < 0]]:
        raise InputError(f"{net.name}: the generator at bus {bus} has a concave cost; make c2 >= 0")
    notes = {
        f"have no cost, so it is taken to rise from {low:g} to {high:g} $/MWh": unpriced & ~fixed,
        "have no cost and regulate no voltage, so they keep their output": fixed,
    }
    assumptions = [
        f"{some.sum()} generator(s) {note}" for note, some in notes.items() if some.any()
    ]
    return net.replace(gen_min_mw=least, gen_max_mw=most, gen_cost=cost), assumptions


def _scheduled(net: Network, schedule: Schedule, bids: Bids) -> Network:
    """Bought power is load at its bus's power factor, or at the network's if the bus has none."""
    bought_mw = np.bincount(bids.bus, schedule.bought_mw[0], net.n_bus)
    loaded = net.load_mw > 0
    ratio = np.full(net.n_bus, net.load_mvar[loaded].sum() / max(net.load_mw[loaded].sum(), 1e-9))
    ratio[loaded] = net.load_mvar[loaded] / net.load_mw[loaded]
    load_mw, load_mvar = net.load_mw + bought_mw, net.load_mvar + ratio * bought_mw
    return net.replace(gen_mw=schedule.gen_mw[0], load_mw=load_mw, load_mvar=load_mvar)


def _elastic_blocks(net: Network, price: float, params: CaseParams, is_paper: bool) -> Blocks:
    if price <= 0:
        raise InputError(f"{net.name}: elastic demand needs a positive price; give a blocks file")
    if params.dr_buses or (is_paper and not params.dr_count):
        buses = np.unique(net.bus_indices(params.dr_buses or PAPER_BUSES, "dr_buses"))
    else:
        buses = buses_by_shift_factor(net, params.dr_count or len(PAPER_BUSES))
    for bus in net.bus_ids[buses[net.load_mw[buses] <= 0]]:
        raise InputError(f"dr_buses: bus {bus} has no load to cut; leave it out")
    usual = _PAPER_INCENTIVES if is_paper else price * np.array(_INCENTIVE_SHARES)
    lot_mw = 10 ** (np.floor(np.log10(abs(net.load_mw).sum())) - 4)
    demand = ElasticDemand(net.load_mw[buses], price, params.elasticity)
    return bid_blocks(demand, buses, params.incentives or usual, params.penalty_ratio, lot_mw)
