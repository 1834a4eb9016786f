"""The two steps of Yousefi, Nguyen, Zareipour and Malik (2012), in the paper's order.

Elastic demand (1)-(11) bids blocks of demand response (DR). Step 1, (12)-(15), clears energy with
no network. Step 2, (16)-(21), makes that schedule fit the network with the blocks, the generators
and the FACTS devices.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common.requirements import Requirements, add_cuts
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.physics.opf import (
    Expression,
    Model,
    Problem,
    add_grid,
    column,
    generation_cost,
    pick,
    scatter,
)

_ROUNDING_MW = 1e-9
_SETTING_PU = 0.1
_IPOPT = {
    "bound_relax_factor": 0.0,  # a violation just below zero would be paid the high price of one
    # A block moves the optimum well away from the last one, so a warm start must not hug bounds.
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


class ElasticDemand(NamedTuple):
    """Customers of constant elasticity: (1)-(11)."""

    load_mw: Floats
    """L0."""
    price_per_mwh: float
    """The price at which they consume L0."""
    elasticity: float = -0.1

    def benefit(self, load_mw: Floats) -> Floats:
        """B(L) - B0 in $/h, in the form for which (11) is exact. (7) gives it only roughly."""
        power, share = 1 + 1 / self.elasticity, load_mw / self.load_mw
        growth = np.log(share) if power == 0 else (share**power - 1) / power
        return self.price_per_mwh * self.load_mw * growth

    def net_benefit(
        self, load_mw: Floats, incentive: float, penalty: float, requested_mw: Floats
    ) -> Floats:
        """(4): the benefit less the bill, plus the incentive (2), less the penalty (3)."""
        cut_mw = self.load_mw - load_mw
        bill = self.price_per_mwh * load_mw
        return self.benefit(load_mw) - bill + incentive * cut_mw - penalty * (requested_mw - cut_mw)

    def cut_mw(self, incentive: float, penalty: float) -> Floats:
        """(1) at the load (11), which maximises the net benefit at an unchanged price."""
        ratio = (self.price_per_mwh + incentive + penalty) / self.price_per_mwh
        return self.load_mw * (1 - ratio**self.elasticity)


class Blocks(NamedTuple):
    """Bids to cut load, grouped by bus. A block is taken whole, and only after those before it."""

    bus: Ints
    size_mw: Floats
    price_per_mwh: Floats

    @property
    def buses(self) -> Ints:
        return np.unique(self.bus)

    @property
    def owner(self) -> Ints:
        """Each block's place in `buses`."""
        return np.searchsorted(self.buses, self.bus)

    @property
    def rank(self) -> Ints:
        """How many blocks of its bus come before each."""
        return np.arange(len(self.bus)) - np.searchsorted(self.bus, self.bus)

    def ahead_mw(self, size_mw: Floats) -> Floats:
        """With blocks of these sizes, the MW of its bus that come before each."""
        before_mw = np.cumsum(size_mw) - size_mw
        return before_mw - before_mw[np.searchsorted(self.bus, self.bus)]

    @classmethod
    def of(cls, bus: ArrayLike, size_mw: ArrayLike, price_per_mwh: ArrayLike) -> "Blocks":
        """From rows in any order of buses. Those of one bus keep their order."""
        order = np.argsort(np.asarray(bus), kind="stable")
        kinds = zip((bus, size_mw, price_per_mwh), (np.int64, float, float), strict=True)
        return cls(*(np.asarray(values, kind)[order] for values, kind in kinds))


def bid_blocks(
    demand: ElasticDemand, buses: Ints, incentives: ArrayLike, penalty_ratio: float, step_mw: float
) -> Blocks:
    """For each rising incentive, a block of the further cut that it brings, in whole steps."""
    prices = np.asarray(incentives, dtype=float)
    cuts_mw = np.array([demand.cut_mw(price, penalty_ratio * price) for price in prices]).T
    sizes_mw = step_mw * np.round(np.diff(cuts_mw, prepend=0.0) / step_mw)
    owner, step = np.nonzero(sizes_mw > 0)
    return Blocks.of(buses[owner], sizes_mw[owner, step], prices[step])


class Bids(NamedTuple):
    """Blocks that buyers want on top of the fixed load, each up to its price."""

    bus: Ints
    min_mw: Floats
    max_mw: Floats
    price_per_mwh: Floats


NO_BIDS = Bids(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))


class Schedule(NamedTuple):
    """The batch axis is first."""

    price_per_mwh: Floats
    gen_mw: Floats
    bought_mw: Floats


class EnergyMarket:
    """(12)-(15), solved exactly for any fixed load.

    A bid is a unit with negative output. Net supply rises with the price in straight pieces, whose
    corners are found once. Units that tie at the price share in proportion to their ranges, and
    where a range of prices clears the market, the highest is taken.
    """

    def __init__(self, net: Network, bids: Bids = NO_BIDS) -> None:
        self._net = net
        self._c2 = np.r_[net.gen_cost[:, 0], np.zeros(len(bids.bus))]
        c1 = np.r_[net.gen_cost[:, 1], bids.price_per_mwh]
        self._least = np.r_[net.gen_min_mw, -bids.max_mw]
        self._range = np.r_[net.gen_max_mw, -bids.min_mw] - self._least
        self._first_price = c1 + 2 * self._c2 * self._least
        last_price = self._first_price + 2 * self._c2 * self._range
        self._sloped = last_price > self._first_price
        self._rise = np.where(self._sloped, last_price - self._first_price, 1.0)
        # Each price is two corners: before and after the flat units at that price come in.
        movable = self._range > 0 if (self._range > 0).any() else slice(None)
        prices = np.unique(np.r_[self._first_price[movable], last_price[movable]])
        self._corner_prices = prices.repeat(2)
        self._first_corner = 2 * np.searchsorted(prices, self._first_price)
        corners = np.arange(2.0 * len(prices))
        parts = np.array_split(corners, 1 + corners.size * c1.size // 2**20)
        self._corner_mw = np.concatenate([self._at(part)[1].sum(axis=1) for part in parts])

    def clear(self, fixed_load_mw: Floats) -> Schedule:
        least, most = self._corner_mw[[0, -1]]
        beyond = (fixed_load_mw < least - _ROUNDING_MW) | (fixed_load_mw > most + _ROUNDING_MW)
        if beyond.any():
            raise InputError(
                f"{self._net.name}: a load of {fixed_load_mw[beyond][0]:.6g} MW is outside the "
                f"{least:.6g} to {most:.6g} MW that can be supplied; change the load or the limits"
            )
        position = np.interp(fixed_load_mw, self._corner_mw, np.arange(len(self._corner_mw)))
        price, output = self._at(position)
        return Schedule(price, output[:, : self._net.n_gen], 0.0 - output[:, self._net.n_gen :])

    def _at(self, position: Floats) -> tuple[Floats, Floats]:
        """The price and every unit's output, at fractional positions among the corners."""
        price = np.interp(position, np.arange(len(self._corner_prices)), self._corner_prices)
        on_slope = (price[:, None] - self._first_price) / self._rise
        share = np.where(self._sloped, on_slope, position[:, None] - self._first_corner)
        return price, self._least + self._range * share.clip(0, 1)


def fuel_cost(net: Network, gen_mw: Floats) -> Floats:
    """(22) in $/h, with the generators on the last axis."""
    c2, c1, c0 = net.gen_cost.T
    return (c2 * gen_mw + c1) * gen_mw + c0


class Device(NamedTuple):
    """A reactance added to a branch (19, A.1), or a susceptance at a bus (20, A.7), in p.u."""

    kind: Literal["tcsc", "svc"]
    place: int
    """The position of the branch or bus."""
    min_pu: float
    max_pu: float
    transformer_x_pu: float = 0.0
    """An SVC's coupling transformer."""
    slope_pu: float = 0.0
    """An SVC's slope reactance."""
    min_reference_pu: float = -np.inf
    max_reference_pu: float = np.inf
    """The range of an SVC's reference voltage."""

    def name(self, net: Network) -> str:
        if self.kind == "tcsc":
            return f"TCSC {net.branch_names[self.place]}"
        return f"SVC {net.bus_ids[self.place]}"

    @property
    def limits_reference(self) -> bool:
        return self.min_reference_pu > -np.inf or self.max_reference_pu < np.inf

    @property
    def grid_range_pu(self) -> tuple[float, float]:
        """The range that the grid sees, through any transformer."""
        low, high = (b / (1 - self.transformer_x_pu * b) for b in (self.min_pu, self.max_pu))
        return low, high

    def own_setting_pu(self, grid_pu: float) -> float:
        return grid_pu / (1 + self.transformer_x_pu * grid_pu)

    def reference_pu(self, grid_pu: float, vm: float) -> float:
        """(A.6), |V| = Vref + a I, solved for Vref. A capacitor draws I = -B |V|."""
        return vm * (1 + self.slope_pu * grid_pu)


def grid_ranges(devices: tuple[Device, ...]) -> Floats:
    """The least settings, and the greatest."""
    return np.array([device.grid_range_pu for device in devices]).reshape(-1, 2).T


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
    signed: bool
    """Whether a lowered generator refunds its saving, where (16) pays for any change in cost."""
    regulation: float
    violation_factor: float
    assumptions: tuple[str, ...]
    """What was filled in because the network lacks it."""
    requirements: Requirements = field(default_factory=lambda: Requirements({}))
    """The user's further security checks."""

    @property
    def price_per_mwh(self) -> float:
        return float(self.schedule.price_per_mwh[0])

    @cached_property
    def violation_per_mva(self) -> float:
        return self.violation_factor * max(abs(self.price_per_mwh), 1.0)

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
        return self.regulation * (self.net.gen_max_mw - self.net.gen_min_mw)

    @property
    def mva_per_voltage_pu(self) -> float:
        """A voltage 1 % outside its band weighs as much as an overload of 2 % of the total load."""
        return 2 * float(abs(self.net.load_mw).sum())

    @property
    def mva_per_margin(self) -> float:
        """A check that is missed by 1 % weighs as much as an overload of 1 % of the total load."""
        return float(abs(self.net.load_mw).sum())

    @property
    def turnover(self) -> float:
        """The value in $/h of the energy that step 1 trades."""
        return max(abs(self.price_per_mwh), 1.0) * float(self.net.load_mw.sum())

    @property
    def tolerance(self) -> float:
        return max(0.05, 1e-6 * self.turnover)


class Orders(NamedTuple):
    """What the operator decides in step 2. The batch axis is first."""

    counts: Ints
    """How many blocks are taken at each DR bus."""
    gen_mw: Floats
    """The entries of the balancing generators are ignored."""
    gen_vm: Floats | None
    """None for the network's own."""
    setting_pu: Floats
    """Each device's, as the grid sees it."""


def redispatch_programme(case: Case, branches: Bools, buses: Bools) -> Problem:
    """(16)-(21) for one hour, with the limits of some branches and buses.

    Blocks are relaxed to shares from 0 to 1. The limits (18) are soft, at the price that
    the settlement charges.
    """
    net, blocks, model = case.net, case.blocks, Model()
    size_mw = model.parameter("size_mw", blocks.size_mw)
    price = model.parameter("price_per_mwh", blocks.price_per_mwh)
    mvar_per_mw = model.parameter("mvar_per_mw", np.zeros(len(blocks.bus)))
    schedule_mw = model.parameter("schedule_mw", net.gen_mw)

    cut_mw = size_mw * model.variable("taken", len(blocks.bus), 0, 1)
    output_mw, beyond_mw = _outputs(model, case, schedule_mw)  # (21)
    least, most = grid_ranges(case.devices)  # (19), (20)
    setting = model.variable("setting_pu", len(case.devices), least, most, scale=_SETTING_PU)
    lacking_mvar, beyond_mvar = _reactive_shortfall(model, case)
    grid = add_grid(  # (17), (18)
        model,
        net.replace(rating_mva=np.where(branches, net.rating_mva, np.inf)),
        gen_mw=output_mw,
        injection_mw=scatter(cut_mw, blocks.bus, net.n_bus),
        injection_mvar=scatter(cut_mw * mvar_per_mw, blocks.bus, net.n_bus) + lacking_mvar,
        tcsc_x=_placed(case, setting, "tcsc", net.n_branch),
        svc_b=_placed(case, setting, "svc", net.n_bus),
        branch_limits="soft",
        voltage_limits="off",
    )
    _limit_references(model, case, setting, grid.vm)  # (A.6)

    change = generation_cost(net, output_mw) - generation_cost(net, schedule_mw)  # (16)
    model.cost("redispatch", change if case.signed else _magnitude(model, case, change))
    model.cost("demand_response", price * cut_mw)
    over_mva = grid.overload * column(net.rating_mva[branches & np.isfinite(net.rating_mva)])
    off_mva = case.mva_per_voltage_pu * _voltage_violations(model, case, grid.vm, buses)
    violations = ca.vertcat(over_mva, off_mva, beyond_mw, beyond_mvar)
    if case.requirements:
        cut_at_buses = scatter(cut_mw, blocks.owner, len(blocks.buses))
        controls = ca.vertcat(cut_at_buses, output_mw, pick(grid.vm, case.regulated_buses), setting)
        shortfall = add_cuts(model, controls, case.requirements.most_cuts)
        violations = ca.vertcat(violations, case.mva_per_margin * shortfall)
    model.cost("penalty", case.violation_per_mva * violations)
    return model.build(**_IPOPT)


def _outputs(model: Model, case: Case, schedule_mw: Expression) -> tuple[Expression, Expression]:
    """Each unit's output, and the MW by which the balancing units pass their limits."""
    net, balancing = case.net, case.balancing
    least = ca.fmax(column(net.gen_min_mw), schedule_mw - column(case.reach_mw))
    most = ca.fmin(column(net.gen_max_mw), schedule_mw + column(case.reach_mw))
    scale = net.base_mva
    within = model.variable("within_mw", net.n_gen, least, most, schedule_mw, scale)
    above, below = (
        model.variable(name, balancing.sum(), lower=0, scale=scale)
        for name in ("above_mw", "below_mw")
    )
    return within + scatter(above - below, np.flatnonzero(balancing), net.n_gen), above + below


def _reactive_shortfall(model: Model, case: Case) -> tuple[Expression, Expression]:
    """The Mvar that each bus needs beyond its generators' limits, and their magnitudes."""
    net, buses = case.net, case.regulated_buses
    above, below = (
        model.variable(name, len(buses), lower=0, scale=net.base_mva)
        for name in ("above_mvar", "below_mvar")
    )
    return scatter(above - below, buses, net.n_bus), above + below


def _placed(case: Case, setting: Expression, kind: str, size: int) -> Expression:
    chosen = [index for index, device in enumerate(case.devices) if device.kind == kind]
    return scatter(pick(setting, chosen), [case.devices[index].place for index in chosen], size)


def _magnitude(model: Model, case: Case, change: Expression) -> Expression:
    """The absolute value of a cost that is being minimised."""
    scale = case.net.base_mva * max(abs(case.price_per_mwh), 1.0)
    rise, fall = (model.variable(name, change.numel(), 0, scale=scale) for name in ("rise", "fall"))
    model.equation("change_of_cost", change - rise + fall, scale)
    return rise + fall


def _voltage_violations(model: Model, case: Case, vm: Expression, buses: Bools) -> Expression:
    net = case.net
    above, below = (model.variable(name, buses.sum(), 0) for name in ("above_pu", "below_pu"))
    model.constraint("band", pick(vm, buses) - above + below, net.vm_min[buses], net.vm_max[buses])
    return above + below


def _limit_references(model: Model, case: Case, setting: Expression, vm: Expression) -> None:
    for index, device in enumerate(case.devices):
        if device.limits_reference:
            reference = device.reference_pu(setting[index], vm[device.place])
            limits = device.min_reference_pu, device.max_reference_pu
            model.constraint(f"reference_{index}", reference, *limits)
