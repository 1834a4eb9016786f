"""The step of ReactiveDispatch: the operator's controls, their power flow, and what it costs.

A few pilot generators hold a voltage, and the rest are told their Mvar. If all regulated, a grid
with much line charging would have no steady state for many set points near the optimum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.common.requirements import Requirements
from ilmgym.envs.reactive.model.dispatch import Contracts, Hour, Penalties
from ilmgym.envs.reactive.model.generators import EDGE_MVAR
from ilmgym.errors import InputError
from ilmgym.jit import kernel, with_fixed_types
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.step import (
    StepSolver,
    branch_loading,
    generator_output,
    scenarios_of,
    solve_flows,
    solve_settled_flows,
    step_solver,
)
from ilmgym.physics.network import Network

# Violations below these are what float32 actions cannot avoid.
_ROUNDING_PU, _ROUNDING_MW = 1e-6, 1e-2
_FAULTS = (
    "a voltage is outside its limits",
    "a branch is overloaded",
    "a zone lacks reserve",
    "a check is not met",
)
_NO_SOLUTION = 2 ** len(_FAULTS)
REASONS = np.array(
    [
        *(
            "; ".join(fault for k, fault in enumerate(_FAULTS) if code >> k & 1)
            for code in range(_NO_SOLUTION)
        ),
        "the power flow has no solution",
    ],
    dtype=object,
)


# Where an Mvar control reaches Q_min, zero, zero, Q_GA, Q_GA and Q_GB. The optimum often sits on
# zero or on Q_GA, so each has a dead band.
_KNOTS = np.array([-1.0, -0.05, 0.05, 0.7, 0.9, 1.0])
_WIDEST_SET_POINTS = (0.8, 1.2)
_GENERATORS_A_PILOT = 5
_BUSES_WORTH_THREADS = 60_000  # in a batch; `power_flow` shares that many among threads
_MOST_ITERATIONS = 10  # a flow that needs more is far outside every limit
_LOWEST, _HEATING, _HIGHEST = 0, 3, 4


class Controls:
    """One control for each contracted generator, in the network's order.

    If `settles`, a pilot at a reactive limit regulates again once its voltage passes its set point.
    """

    def __init__(
        self, net: Network, contracts: Contracts, pilot_buses: tuple[int, ...], settles: bool
    ) -> None:
        capability, contracted = contracts.capability, contracts.contracted
        self.generators = np.flatnonzero(contracted)
        self.is_pilot = _pilots(net, contracts, pilot_buses)
        neutral = np.clip(0.0, capability.lead_mvar, capability.lag_mvar)
        self.capability = replace(
            capability,
            lead_mvar=np.where(contracted, capability.lead_mvar, neutral),
            lag_mvar=np.where(contracted, capability.lag_mvar, neutral),
            opportunity_ratio=np.where(self.is_pilot, 1.0, capability.opportunity_ratio),
        )
        self.contracts = replace(contracts, capability=self.capability)
        """The contracts as far as these controls can use them."""
        lowest = self.contracts.edges(net.gen_mw, np.zeros(net.n_gen, bool)).lowest
        self.net = net.replace(
            gen_regulates=self.is_pilot, gen_mvar=neutral, gen_min_mvar=lowest, gen_max_mvar=np.inf
        )
        self.regulating_net = net.replace(gen_min_mvar=lowest)
        self.options: dict[str, Any] = {
            "q_limits": True,
            "slack_q_limits": True,
            "release_q_limits": settles,
            "max_iterations": _MOST_ITERATIONS,
        }
        limits = net.vm_min[net.gen_bus], net.vm_max[net.gen_bus]
        self.low_vm, self.high_vm = np.clip(limits, *_WIDEST_SET_POINTS)
        circles = capability.rating_mva, capability.field_radius_mva, capability.field_offset_mvar
        constants = np.array([self.low_vm, self.high_vm, net.gen_vm, neutral, *circles])
        self.terms = self.generators, self.is_pilot, constants

    def flow(self, hour: Hour, action: Array) -> PowerFlow:
        load_mw, load_mvar, scheduled_mw, branch_out, gen_out = hour.scenario
        mw, mvar, vm, most_mvar = _obey(action, *self.terms, hour.edges, scheduled_mw)
        return power_flow(
            self.net,
            load_mw,
            load_mvar,
            gen_mw=mw,
            gen_mvar=mvar,
            gen_vm=vm,
            gen_max_mvar=most_mvar,
            branch_out=branch_out,
            gen_out=gen_out,
            **self.options,
        )

    def as_checks_see_it(self, hour: Hour, flow: PowerFlow) -> PowerFlow:
        """The same state with every generator's voltage regulator at work, up to its Q_GA.

        An order in Mvar is followed over minutes, so in a disturbance all generators regulate.
        """
        net, solved = self.regulating_net, flow.solved[:, None]
        return power_flow(
            net,
            flow.load_mw,
            flow.load_mvar,
            gen_mw=flow.given("gen_mw"),
            gen_vm=np.where(solved, flow.vm[:, net.gen_bus], net.gen_vm),
            gen_max_mvar=np.fmax(hour.edges[:, _HEATING], flow.gen_mvar),
            branch_out=flow.given("branch_out"),
            gen_out=flow.given("gen_out"),
            start=np.where(solved, flow.voltage, 1.0),
        )

    def action(self, edges: Floats, gen_vm: Floats, mvar: Floats) -> Floats:
        """The action, in float32's precision, that asks for one hour's voltages and outputs."""
        action = 2 * (gen_vm - self.low_vm) / np.maximum(self.high_vm - self.low_vm, 1e-12) - 1
        for g in np.flatnonzero(self.contracts.contracted & ~self.is_pilot):
            levels = _levels(edges[:, g], self.net.gen_mvar[g])
            on = abs(levels - mvar[g]) < EDGE_MVAR / 100
            action[g] = _KNOTS[on].mean() if on.any() else np.interp(mvar[g], levels, _KNOTS)
        return np.clip(action[self.generators], -1, 1).astype(np.float32).astype(float)


def _pilots(net: Network, contracts: Contracts, buses: tuple[int, ...]) -> Bools:
    """At most one at a bus: each slack's, and those named or else the largest in each zone."""
    contracted = contracts.contracted
    ranked = np.lexsort((-contracts.capability.rating_mva, ~net.gen_regulates, ~contracted))
    chosen = list(net.slack_buses)
    for bus in buses:
        if not contracted[net.gens_at(bus, "pilots")].any():
            raise InputError(f"pilots: the generator at {bus} has no contract")
        chosen.append(net.bus_index(bus))
    for members in () if buses else contracts.zone_members:
        largest = ranked[members[ranked] > 0]
        chosen += list(net.gen_bus[largest[: -(-len(largest) // _GENERATORS_A_PILOT)]])
    pilots = [ranked[net.gen_bus[ranked] == bus][0] for bus in chosen]
    return np.isin(np.arange(net.n_gen), pilots)


@kernel(inline="always")
def _level(edges: Floats, neutral: float, knot: int) -> float:
    """A generator's Mvar at one of `_KNOTS`."""
    if knot == 1 or knot == 2:
        return min(max(neutral, edges[_LOWEST]), edges[_HEATING])
    return edges[_LOWEST if knot == 0 else _HIGHEST if knot == 5 else _HEATING]


def _levels(edges: Floats, neutral: float) -> Floats:
    return np.array([_level(edges.copy(), neutral, knot) for knot in range(len(_KNOTS))])


@kernel
def _obey(
    action: Floats,
    generators: Ints,
    is_pilot: Bools,
    constants: Floats,
    edges: Floats,
    scheduled_mw: Floats,
) -> Floats:
    """Each generator's MW, Mvar, voltage set point and upper reactive limit, on the first axis."""
    low_vm, high_vm, usual_vm, neutral = constants[0], constants[1], constants[2], constants[3]
    rating, field_radius, field_offset = constants[4], constants[5], constants[6]
    orders = np.empty((4, len(action), len(neutral)))
    mw, mvar, vm, most_mvar = orders[0], orders[1], orders[2], orders[3]
    for s in range(len(action)):
        for g in range(len(neutral)):
            mw[s, g], mvar[s, g], vm[s, g] = scheduled_mw[s, g], neutral[g], usual_vm[g]
            most_mvar[s, g] = edges[s, _HIGHEST, g]
        for control, g in enumerate(generators):
            position = action[s, control]
            if is_pilot[g]:
                vm[s, g] = low_vm[g] + (high_vm[g] - low_vm[g]) * (position + 1) / 2
                continue
            knot = 1
            while position > _KNOTS[knot] and knot < len(_KNOTS) - 1:
                knot += 1
            own = edges[s, :, g]
            start, end = _level(own, neutral[g], knot - 1), _level(own, neutral[g], knot)
            share = (position - _KNOTS[knot - 1]) / (_KNOTS[knot] - _KNOTS[knot - 1])
            q = mvar[s, g] = start + (end - start) * share
            if q > own[_HEATING] + 1e-9:  # (5.10)
                room = min(rating[g] ** 2 - q**2, field_radius[g] ** 2 - (q + field_offset[g]) ** 2)
                mw[s, g] = min(np.sqrt(max(room, 0.0)), mw[s, g])
    return orders


class Account(NamedTuple):
    """Each hour of a batch."""

    payoff: Floats
    payments: Floats
    violation_mva: Floats
    """The MW and Mvar beyond limits, with each p.u. or margin at the base power. 0 if secure."""
    reason: Array


@dataclass(frozen=True, eq=False)
class Settlement:
    """`Contracts.bill`, compiled, and the penalties for broken limits."""

    controls: Controls
    requirements: Requirements
    penalties: Penalties
    insecure_per_h: float
    collapse_per_h: float

    def cost_if_insecure(self, payments_and_fines: float) -> float:
        return _bent(payments_and_fines + self.insecure_per_h, self.collapse_per_h)

    def account(self, hour: Hour, action: Array) -> Account:
        given = action, hour.edges, hour.zonal_limit_mvar, *hour.scenario[:3]
        floats = [np.ascontiguousarray(each, float) for each in given]
        flags = [np.ascontiguousarray(each, bool) for each in hour.scenario[3:]]
        sums, faults = np.zeros((3, len(action))), np.zeros(len(action), np.int64)
        fixed = self._solver, *self.controls.terms, self._tariff
        at_once = not self.requirements and hour.scenario.load_mw.size < _BUSES_WORTH_THREADS
        if at_once and _settle_at_once(*fixed, *floats, *flags, sums, faults):
            return Account(sums[0], sums[1], sums[2], REASONS[faults])

        flow, shortfall = self.controls.flow(hour, floats[0]), np.zeros(len(action))
        if self.requirements:
            checked = self.controls.as_checks_see_it(hour, flow)
            shortfall, missed = self.requirements.shortfall(checked)
        outputs = np.array([flow.gen_mw, flow.gen_mvar])
        state = flow.converged, flow.given("gen_mw"), outputs, flow.vm, flow.loading
        # Copied, since numba would compile the kernel again for arrays that are read-only.
        arrays = *floats[1:3], floats[5], *map(np.array, state), shortfall, sums, faults
        _assess(self._tariff, *arrays)
        reason = REASONS[faults]
        for row in np.flatnonzero(shortfall):
            reason[row] = reason[row].replace(_FAULTS[-1], missed[row])
        return Account(sums[0], sums[1], sums[2], reason)

    @cached_property
    def _solver(self) -> StepSolver:
        return step_solver(self.controls.net, **self.controls.options)

    @cached_property
    def _tariff(self) -> "_Tariff":
        net, contracts = self.controls.net, self.controls.contracts
        energy = contracts.terms.up_per_mwh, contracts.terms.down_per_mwh, contracts.loss_per_mwh
        return _Tariff(
            prices=np.array(contracts.paid_prices),
            energy_prices=np.array([*energy, contracts.lost_output_per_mwh]),
            vm_limits=np.array([net.vm_min, net.vm_max]),
            rating_mva=np.where(np.isfinite(net.rating_mva), net.rating_mva, 0.0),
            members=contracts.zone_members,
            penalties=np.array([*self.penalties, self.insecure_per_h, self.collapse_per_h], float),
            base_mva=net.base_mva,
            load_mw=float(abs(net.load_mw).sum()),
        )


class _Tariff(NamedTuple):
    prices: Floats
    energy_prices: Floats
    vm_limits: Floats
    rating_mva: Floats
    members: Floats
    penalties: Floats
    base_mva: float
    load_mw: float


@with_fixed_types
@kernel
def _settle_at_once(
    solver: StepSolver,
    generators: Ints,
    is_pilot: Bools,
    constants: Floats,
    tariff: _Tariff,
    action: Floats,
    edges: Floats,
    zonal_limit_mvar: Floats,
    load_mw: Floats,
    load_mvar: Floats,
    scheduled_mw: Floats,
    branch_out: Bools,
    gen_out: Bools,
    sums: Floats,
    faults: Ints,
) -> bool:
    """The whole step. False if a scenario needs the solver with pivoting."""
    orders = _obey(action, generators, is_pilot, constants, edges, scheduled_mw)
    scenarios = scenarios_of(
        solver,
        load_mw=load_mw,
        load_mvar=load_mvar,
        gen_mw=orders[0],
        gen_mvar=orders[1],
        gen_vm=orders[2],
        gen_max_mvar=orders[3],
        branch_out=branch_out,
        gen_out=gen_out,
    )
    if solver.options.release_q_limits:
        flows, complete = solve_settled_flows(solver, scenarios)
    else:
        flows, complete = solve_flows(solver, scenarios)
    if complete:
        outputs = generator_output(solver, scenarios, flows)
        loading, shortfall = branch_loading(solver, scenarios, flows), np.zeros(len(action))
        state = flows.converged, orders[0], outputs, flows.vm, loading, shortfall, sums, faults
        _assess(tariff, edges, zonal_limit_mvar, scheduled_mw, *state)
    return complete


@kernel
def _assess(
    tariff: _Tariff,
    edges: Floats,
    zonal_limit_mvar: Floats,
    scheduled_mw: Floats,
    converged: Bools,
    ordered_mw: Floats,
    outputs: Floats,
    vm: Floats,
    loading: Floats,
    shortfall: Floats,
    sums: Floats,
    faults: Ints,
) -> None:
    """Fill in `sums`, whose rows are the first three fields of `Account`, and `faults`."""
    mw, mvar, vm_limits, members = outputs[0], outputs[1], tariff.vm_limits, tariff.members
    per_pu, per_mw, per_mvar, per_margin, insecure, collapse = tariff.penalties
    for s in range(len(vm)):
        if not converged[s]:
            sums[0, s], sums[2, s], faults[s] = -collapse, tariff.load_mw, _NO_SOLUTION
            continue
        cost = sums[1, s] = _payments(
            edges[s],
            scheduled_mw[s],
            ordered_mw[s],
            mw[s],
            mvar[s],
            tariff.prices,
            tariff.energy_prices,
        )
        outside, over, short = 0.0, 0.0, 0.0
        for bus in range(vm.shape[1]):
            outside += max(vm_limits[0, bus] - vm[s, bus], vm[s, bus] - vm_limits[1, bus], 0.0)
        for branch, rating in enumerate(tariff.rating_mva):
            over += rating * max(loading[s, branch] - 1, 0.0)
        for zone in range(len(members)):  # (5.15)
            used = 0.0
            for g in range(mvar.shape[1]):
                used += members[zone, g] * mvar[s, g]
            short += max(used - zonal_limit_mvar[s, zone], 0.0)
        faults[s] = (outside > _ROUNDING_PU) + 2 * (over > _ROUNDING_MW)
        faults[s] += 4 * (short > _ROUNDING_MW) + 8 * (shortfall[s] > 0)
        if faults[s]:
            cost += insecure + per_pu * outside + per_mw * over + per_mvar * short
            cost = _bent(cost + per_margin * shortfall[s], collapse)
            sums[2, s] = tariff.base_mva * (outside + shortfall[s]) + over + short
        sums[0, s] = -cost


@kernel
def _bent(cost: float, collapse: float) -> float:
    """A cost that still rises, but never passes that of a collapse."""
    return collapse - (collapse / 2) ** 2 / cost if cost > collapse / 2 else cost


@kernel
def _payments(
    edges: Floats,
    scheduled_mw: Floats,
    ordered_mw: Floats,
    mw: Floats,
    mvar: Floats,
    prices: Floats,
    energy_prices: Floats,
) -> float:
    """J of (5.1) or (5.17). Only a slack's output differs from its order."""
    up_price, down_price, loss_price, lost_output_price = energy_prices
    total = 0.0
    for g in range(len(mw)):
        lead, lag, heating = edges[1, g], edges[2, g], edges[3, g]
        total += prices[0, g] + prices[1, g] * max(lead - mvar[g], 0.0)
        total += prices[2, g] * max(mvar[g] - lag, 0.0)
        total += 0.5 * prices[3, g] * max(mvar[g] - heating, 0.0) ** 2
        total += lost_output_price * (scheduled_mw[g] - ordered_mw[g])
        balance_mw = mw[g] - ordered_mw[g]
        total += max(up_price * balance_mw, -down_price * balance_mw)
        total += loss_price * (mw[g] - scheduled_mw[g])
    return total
