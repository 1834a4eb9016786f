"""The step of FactsDispatch: from an action to orders, and their cost by an AC power flow."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.envs.facts.model import Case, Hour, Orders, grid_ranges
from ilmgym.jit import kernel, with_fixed_types
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.inputs import records
from ilmgym.physics.flow.step import (
    StepSolver,
    branch_loading,
    generator_output,
    scenarios_of,
    solve_flows,
    step_solver,
)

REASONS = np.array(
    [
        "",
        "a branch is overloaded",
        "a voltage is outside its band",
        "a generator is beyond its reactive limit",
        "the slack generator is beyond its limit",
        "the power flow diverged",
    ]
)
_SECURE_PU = 1e-6
# Beyond this band a generator's move grows as the square, since most useful moves are small.
DEAD_BAND = 0.15


TOTAL, REDISPATCH, DEMAND_RESPONSE, PENALTY, CUT_MW, VIOLATION_MVA = range(6)
"""The rows of `sums`."""
SECURE, OVERLOAD, VOLTAGE, REACTIVE, SLACK, DIVERGED = range(6)


class Account(NamedTuple):
    """Dollars for one hour. The batch axis is first."""

    total: Floats
    redispatch: Floats
    demand_response: Floats
    penalty: Floats
    cut_mw: Floats
    violation_mva: Floats
    """All that is fined, in MVA of overload. Zero means secure."""
    reason: Array
    """The greatest kind of violation."""


class Terms(NamedTuple):
    """A case as numbers and record arrays."""

    blocks: Array
    devices: Array
    buses: Array
    gens: Array
    rating_mva: Floats
    """Zero where there is none."""
    signed: bool
    violation_per_mva: float
    mva_per_voltage_pu: float
    secure_mva: float


@kernel
def carry_out(
    terms: Terms,
    load_mw: Floats,
    load_mvar: Floats,
    size_mw: Floats,
    counts: Ints,
    setting_pu: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The loads that are left, at their own power factors, and `tcsc_x` and `svc_b`."""
    left_mw, left_mvar = load_mw.copy(), load_mvar.copy()
    tcsc_x, svc_b = np.zeros((len(counts), len(terms.rating_mva))), np.zeros(load_mw.shape)
    for s in range(len(counts)):
        for k, block in enumerate(terms.blocks):
            if block.rank < counts[s, block.owner]:
                left_mw[s, block.bus] -= size_mw[s, k]
                mvar_per_mw = load_mvar[s, block.bus] / load_mw[s, block.bus]
                left_mvar[s, block.bus] -= size_mw[s, k] * mvar_per_mw
        for d, device in enumerate(terms.devices):
            (tcsc_x if device.in_series else svc_b)[s, device.place] = setting_pu[s, d]
    return left_mw, left_mvar, tcsc_x, svc_b


@kernel
def pay_blocks(
    terms: Terms, size_mw: Floats, price_per_mwh: Floats, counts: Ints, sums: Floats
) -> None:
    for s in range(len(counts)):
        for k, block in enumerate(terms.blocks):
            if block.rank < counts[s, block.owner]:
                sums[CUT_MW, s] += size_mw[s, k]
                sums[DEMAND_RESPONSE, s] += size_mw[s, k] * price_per_mwh[s, k]


@kernel
def assess(
    terms: Terms,
    loading: Floats,
    vm: Floats,
    gen_mw: Floats,
    gen_mvar: Floats,
    schedule_mw: Floats,
    sums: Floats,
    fault: Ints,
) -> None:
    """Fill in the payment to generators, the penalty, the total and the fault."""
    bus_mvar, violation_mva = np.empty(len(terms.buses)), np.empty(DIVERGED + 1)
    for s in range(len(vm)):
        bus_mvar[:] = violation_mva[:] = payment = 0.0
        if np.isnan(vm[s, 0]):  # priced as if a whole p.u. of voltage were lost at every bus
            violation_mva[DIVERGED] = terms.mva_per_voltage_pu * len(terms.buses)
        else:
            for g, gen in enumerate(terms.gens):
                before, after = schedule_mw[s, g], gen_mw[s, g]
                change = (gen.c2 * (after + before) + gen.c1) * (after - before)
                payment += change if terms.signed else abs(change)
                least = max(gen.min_mw, before - gen.reach_mw)
                violation_mva[SLACK] += _outside(
                    after, least, min(gen.max_mw, before + gen.reach_mw)
                )
                bus_mvar[gen.bus] += gen_mvar[s, g] if gen.regulates else 0.0
            for k, rating in enumerate(terms.rating_mva):
                violation_mva[OVERLOAD] += rating * max(loading[s, k] - 1, 0.0)
            for i, bus in enumerate(terms.buses):
                off_pu = _outside(vm[s, i], bus.vm_min, bus.vm_max)
                violation_mva[VOLTAGE] += terms.mva_per_voltage_pu * off_pu
                violation_mva[REACTIVE] += _outside(bus_mvar[i], bus.min_mvar, bus.max_mvar)
        penalty = terms.violation_per_mva * violation_mva.sum()
        sums[REDISPATCH, s], sums[PENALTY, s] = payment, penalty
        sums[TOTAL, s] = payment + sums[DEMAND_RESPONSE, s] + penalty
        if violation_mva.sum() > terms.secure_mva:
            fault[s], sums[VIOLATION_MVA, s] = violation_mva.argmax(), violation_mva.sum()


@kernel
def _outside(value: float, least: float, most: float) -> float:
    return max(least - value, value - most, 0.0)


@with_fixed_types
@kernel
def settle_at_once(
    terms: Terms,
    solver: StepSolver,
    load_mw: Floats,
    load_mvar: Floats,
    schedule_mw: Floats,
    size_mw: Floats,
    price_per_mwh: Floats,
    gen_mw: Floats,
    gen_vm: Floats,
    setting_pu: Floats,
    counts: Ints,
    sums: Floats,
    fault: Ints,
) -> bool:
    """The kernels above and the power flow in one call, as the Python between them is slower.

    False if a scenario needs the solver with pivoting, and has yet to be assessed.
    """
    pay_blocks(terms, size_mw, price_per_mwh, counts, sums)
    mw, mvar, x, b = carry_out(terms, load_mw, load_mvar, size_mw, counts, setting_pu)
    scenarios = scenarios_of(
        solver, load_mw=mw, load_mvar=mvar, gen_mw=gen_mw, gen_vm=gen_vm, tcsc_x=x, svc_b=b
    )
    flows, complete = solve_flows(solver, scenarios)
    if complete:
        loading = branch_loading(solver, scenarios, flows)
        output = generator_output(solver, scenarios, flows)
        assess(terms, loading, flows.vm, output[0], output[1], schedule_mw, sums, fault)
    return complete


class Settlement:
    """(16) for a batch of decisions, with a penalty for every violation of (18) and (21)."""

    def __init__(self, case: Case) -> None:
        self._net, self._terms, self._solver = case.net, _terms(case), step_solver(case.net)
        self._case, self._own_vm = case, case.net.gen_vm[None].copy()

    def __call__(self, hour: Hour, orders: Orders) -> Account:
        counts, gen_mw, gen_vm, setting_pu = orders
        given = *hour, gen_mw, self._own_vm if gen_vm is None else gen_vm, setting_pu
        arrays = [np.ascontiguousarray(each, float) for each in given]
        counts = np.ascontiguousarray(counts, np.int64)
        sums, fault = np.zeros((6, len(counts))), np.zeros(len(counts), np.int64)
        if not settle_at_once(self._terms, self._solver, *arrays, counts, sums, fault):
            flow = self.flow(hour, orders)
            state = flow.loading, flow.vm, flow.gen_mw, flow.gen_mvar
            assess(self._terms, *state, hour.schedule_mw, sums, fault)
        reason = REASONS[fault]
        if self._case.requirements:
            shortfall, missed = self._case.requirements.shortfall(self.flow(hour, orders))
            missed_mva = self._case.mva_per_margin * shortfall
            reason = np.where(missed_mva > sums[VIOLATION_MVA], missed, reason)
            sums[[TOTAL, PENALTY]] += self._case.violation_per_mva * missed_mva
            sums[VIOLATION_MVA] += missed_mva
        return Account(sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], reason)

    def flow(self, hour: Hour, orders: Orders) -> PowerFlow:
        counts, gen_mw, gen_vm, setting_pu = orders
        load_mw, load_mvar, tcsc_x, svc_b = carry_out(
            self._terms, hour.load_mw, hour.load_mvar, hour.size_mw, counts, setting_pu
        )
        return power_flow(
            self._net, load_mw, load_mvar, gen_mw=gen_mw, gen_vm=gen_vm, tcsc_x=tcsc_x, svc_b=svc_b
        )


def _terms(case: Case) -> Terms:
    net, blocks, regulating = case.net, case.blocks, case.net.gen_regulates
    min_mvar, max_mvar = (
        np.bincount(net.gen_bus[regulating], side[regulating], net.n_bus)
        for side in (net.gen_min_mvar, net.gen_max_mvar)
    )
    return Terms(
        blocks=records(bus=blocks.bus, owner=blocks.owner, rank=blocks.rank),
        devices=records(
            place=np.array([device.place for device in case.devices], np.int64),
            in_series=np.array([device.kind == "tcsc" for device in case.devices], bool),
        ),
        buses=records(vm_min=net.vm_min, vm_max=net.vm_max, min_mvar=min_mvar, max_mvar=max_mvar),
        gens=records(
            bus=net.gen_bus,
            c2=net.gen_cost[:, 0],
            c1=net.gen_cost[:, 1],
            min_mw=net.gen_min_mw,
            max_mw=net.gen_max_mw,
            reach_mw=case.reach_mw,
            regulates=regulating,
        ),
        rating_mva=np.where(np.isfinite(net.rating_mva), net.rating_mva, 0.0),
        signed=case.signed,
        violation_per_mva=float(case.violation_per_mva),
        mva_per_voltage_pu=case.mva_per_voltage_pu,
        secure_mva=_SECURE_PU * net.base_mva,
    )


class Controls:
    """An action holds, in this order: DR buses, movable generators, devices and set-points."""

    def __init__(self, case: Case, voltage_range_pu: float) -> None:
        net, regulated = case.net, case.regulated_buses
        self._most_blocks = np.bincount(case.blocks.owner)
        self.movable = np.flatnonzero(~case.balancing & (case.reach_mw > 0))
        self._limits_mw = np.array([net.gen_min_mw, net.gen_max_mw, case.reach_mw])

        held = np.zeros(net.n_bus)
        held[net.gen_bus[net.gen_regulates]] = net.gen_vm[net.gen_regulates]
        held = held[regulated]
        self.vm_range = (
            np.clip(net.vm_min[regulated], held - voltage_range_pu, held),
            np.clip(net.vm_max[regulated], held, held + voltage_range_pu),
        )
        # Devices and set-points both span their ranges in a straight line.
        self._devices, self._moves_voltages = len(case.devices), voltage_range_pu > 0
        least, most = ranges = grid_ranges(case.devices)
        self._at_rest = np.clip(0.0, least, most)
        if self._moves_voltages:
            least, most = np.hstack([ranges, self.vm_range])
            self._at_rest = np.r_[self._at_rest, held]
        self._middle, self._half = (most + least) / 2, (most - least) / 2
        self._set_point_of_gen = np.searchsorted(regulated, net.gen_bus).clip(0, len(regulated) - 1)
        self._gen_of_set_point = [
            np.argmax((net.gen_bus == bus) & net.gen_regulates) for bus in regulated
        ]
        self.size = len(self._most_blocks) + len(self.movable) + len(self._middle)

    def orders(self, schedule_mw: Floats, action: Floats) -> Orders:
        terms = self._most_blocks, self.movable, self._limits_mw, self._middle, self._half
        counts, gen_mw, spans = _decode(action, schedule_mw, *terms)
        if not self._moves_voltages:
            return Orders(counts, gen_mw, None, spans)
        settings, set_points = spans[:, : self._devices], spans[:, self._devices :]
        return Orders(counts, gen_mw, set_points[:, self._set_point_of_gen], settings)

    def action(self, schedule_mw: Floats, orders: Orders) -> Floats:
        """The inverse of `orders`."""
        blocks = (2 * orders.counts + 1) / (self._most_blocks + 1) - 1
        move_mw = (orders.gen_mw - schedule_mw)[:, self.movable]
        share = move_mw / self._limits_mw[2, self.movable]
        moves = np.sign(share.round(9)) * (DEAD_BAND + (1 - DEAD_BAND) * np.sqrt(abs(share)))
        spans = np.tile(self._at_rest, (len(blocks), 1))
        spans[:, : self._devices] = orders.setting_pu
        if self._moves_voltages and orders.gen_vm is not None:
            spans[:, self._devices :] = orders.gen_vm[:, self._gen_of_set_point]
        spans = (spans - self._middle) / np.where(self._half > 0, self._half, np.inf)
        return np.hstack([blocks, moves, spans]).clip(-1, 1)

    def idle(self, schedule_mw: Floats) -> Orders:
        counts = np.zeros((len(schedule_mw), len(self._most_blocks)), np.int64)
        settings = np.tile(self._at_rest[: self._devices], (len(schedule_mw), 1))
        return Orders(counts, schedule_mw, None, settings)


@kernel
def _decode(
    action: Floats,
    schedule_mw: Floats,
    most_blocks: Ints,
    movable: Ints,
    limits_mw: Floats,
    middle: Floats,
    half: Floats,
) -> tuple[Ints, Floats, Floats]:
    counts = np.empty((len(action), len(most_blocks)), np.int64)
    gen_mw, spans = schedule_mw.copy(), np.empty((len(action), len(middle)))
    first_move, first_span = len(most_blocks), len(most_blocks) + len(movable)
    for s in range(len(action)):
        for i, most in enumerate(most_blocks):
            counts[s, i] = min(int((action[s, i] + 1) / 2 * (most + 1)), most)
        for i, g in enumerate(movable):
            value = action[s, first_move + i]
            share = np.sign(value) * (max(abs(value) - DEAD_BAND, 0.0) / (1 - DEAD_BAND)) ** 2
            wanted_mw = gen_mw[s, g] + share * limits_mw[2, g]
            gen_mw[s, g] = min(max(wanted_mw, limits_mw[0, g]), limits_mw[1, g])
        for i in range(len(middle)):
            spans[s, i] = middle[i] + half[i] * action[s, first_span + i]
    return counts, gen_mw, spans
