"""The step of ReactiveDispatch: the operator's controls, their power flow, and what it costs.

A few pilot generators hold a voltage, and the rest are told their Mvar. If all regulated, a grid
with much line charging would have no steady state for many set points near the optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.reactive.model.dispatch import Contracts, Hour, Penalties
from ilmgym.envs.reactive.model.generators import EDGE_MVAR
from ilmgym.errors import InputError
from ilmgym.jit import kernel
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.inputs import Scenarios, Solution, frozen, grid_of, own_scenario
from ilmgym.physics.flow.outputs import RATED, generation, measure_branches
from ilmgym.physics.flow.solver import solver_of
from ilmgym.physics.network import Network

# Violations below these are what float32 actions cannot avoid.
_ROUNDING_PU, _ROUNDING_MW = 1e-6, 1e-2
_FAULTS = ("a voltage is outside its limits", "a branch is overloaded", "a zone lacks reserve")
_NO_SOLUTION = 2 ** len(_FAULTS)
REASONS = np.array(
    [
        *(
            "; ".join(fault for k, fault in enumerate(_FAULTS) if code >> k & 1)
            for code in range(8)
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
_MOST_ITERATIONS = 10  # a flow that needs more is far outside every limit
_LOWEST, _HEATING, _HIGHEST = 0, 3, 4


class Controls:
    """One control for each contracted generator, in the network's order."""

    def __init__(self, net: Network, contracts: Contracts, pilot_buses: tuple[int, ...]) -> None:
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
        self._options = power_flow(
            self.net, q_limits=True, slack_q_limits=True, max_iterations=_MOST_ITERATIONS
        ).options
        limits = net.vm_min[net.gen_bus], net.vm_max[net.gen_bus]
        self.low_vm, self.high_vm = np.clip(limits, *_WIDEST_SET_POINTS)
        circles = capability.rating_mva, capability.field_radius_mva, capability.field_offset_mvar
        self._constants = np.array([self.low_vm, self.high_vm, net.gen_vm, neutral, *circles])

    def solve(self, hour: Hour, action: Array) -> tuple[Scenarios, Solution]:
        """`power_flow` with Q limits, less its copying and checking of inputs that we have made."""
        load_mw, load_mvar, scheduled_mw, branch_out, gen_out = hour.scenario
        orders = _obey(
            action, self.generators, self.is_pilot, self._constants, hour.edges, scheduled_mw
        )
        own, solver = own_scenario(self.net), solver_of(self.net)
        frozen(orders)
        scenarios = Scenarios(
            load_mw=_as_input(load_mw),
            load_mvar=_as_input(load_mvar),
            gen_mw=orders[0],
            gen_mvar=orders[1],
            gen_vm=orders[2],
            gen_min_mvar=own.gen_min_mvar,
            gen_max_mvar=orders[3],
            slack_share=own.slack_share,
            tcsc_x=own.tcsc_x,
            svc_b=own.svc_b,
            branch_out=_as_input(branch_out),
            gen_out=_as_input(gen_out),
        )
        solution = solver.solve(scenarios, self._options, solver.start, len(action), None)
        return scenarios, solution

    def flow(self, hour: Hour, action: Array) -> PowerFlow:
        scenarios, solution = self.solve(hour, action)
        return PowerFlow(self.net, scenarios, self._options, {}, solution)

    def action(self, edges: Floats, gen_vm: Floats, mvar: Floats) -> Floats:
        """The action, in float32's precision, that asks for one hour's voltages and outputs."""
        action = 2 * (gen_vm - self.low_vm) / np.maximum(self.high_vm - self.low_vm, 1e-12) - 1
        for g in np.flatnonzero(self.contracts.contracted & ~self.is_pilot):
            levels = _levels(edges[:, g], self.net.gen_mvar[g])
            on = abs(levels - mvar[g]) < EDGE_MVAR / 100
            action[g] = _KNOTS[on].mean() if on.any() else np.interp(mvar[g], levels, _KNOTS)
        return np.clip(action[self.generators], -1, 1).astype(np.float32).astype(float)


def _as_input(array: Array) -> Array:
    return frozen(np.ascontiguousarray(array).view())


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
    """Dollars for each hour of a batch."""

    payoff: Floats
    payments: Floats
    faults: Ints
    """A position in `REASONS`. Zero means secure."""


class Settlement:
    """`Contracts.bill`, compiled, and the penalties for broken limits."""

    def __init__(
        self,
        net: Network,
        contracts: Contracts,
        penalties: Penalties,
        insecure_per_h: float,
        collapse_per_h: float,
    ) -> None:
        self._net, terms = net, contracts.terms
        self._insecure_per_h, self._collapse_per_h = insecure_per_h, collapse_per_h
        self._in_mva = RATED[net.rating_kind], np.full(net.n_branch, net.base_mva)
        energy = terms.up_per_mwh, terms.down_per_mwh, contracts.loss_per_mwh
        self._constants = (
            np.array(contracts.paid_prices),
            np.array([*energy, contracts.lost_output_per_mwh]),
            np.array([net.vm_min, net.vm_max]),
            net.rating_mva.copy(),
            contracts.zone_members,
            np.array([*penalties, insecure_per_h, collapse_per_h]),
        )

    def cost_if_insecure(self, payments_and_fines: float) -> float:
        return _bent(payments_and_fines + self._insecure_per_h, self._collapse_per_h)

    def account(self, hour: Hour, scenarios: Scenarios, solution: Solution) -> Account:
        grid, voltage = grid_of(self._net), solution.voltage
        account = _settle(
            hour.edges,
            hour.scenario.scheduled_mw,
            hour.zonal_limit_mvar,
            solution.converged,
            scenarios.gen_mw,
            generation(grid, scenarios, voltage, solution.imbalance, solution.at_q_limit),
            solution.vm,
            measure_branches(
                grid.branches, scenarios.tcsc_x, scenarios.branch_out, voltage, *self._in_mva
            ),
            *self._constants,
        )
        return Account(*account)


@kernel
def _settle(
    edges: Floats,
    scheduled_mw: Floats,
    zonal_limit_mvar: Floats,
    converged: Bools,
    ordered_mw: Floats,
    outputs: Floats,
    vm: Floats,
    flow_mva: Floats,
    prices: Floats,
    energy_prices: Floats,
    vm_limits: Floats,
    ratings: Floats,
    members: Floats,
    penalties: Floats,
) -> tuple[Floats, Floats, Ints]:
    mw, mvar = outputs[0], outputs[1]
    per_pu, per_mw, per_mvar, insecure, collapse = penalties
    payoff, payments = np.full(len(vm), -collapse), np.zeros(len(vm))
    faults = np.full(len(vm), _NO_SOLUTION)
    for s in range(len(vm)):
        if not converged[s]:
            continue
        cost = payments[s] = _payments(
            edges[s], scheduled_mw[s], ordered_mw[s], mw[s], mvar[s], prices, energy_prices
        )
        outside, over, short = 0.0, 0.0, 0.0
        for bus in range(vm.shape[1]):
            outside += max(vm_limits[0, bus] - vm[s, bus], vm[s, bus] - vm_limits[1, bus], 0.0)
        for branch in range(len(ratings)):
            over += max(flow_mva[s, branch] - ratings[branch], 0.0)
        for zone in range(len(members)):  # (5.15)
            used = 0.0
            for g in range(mvar.shape[1]):
                used += members[zone, g] * mvar[s, g]
            short += max(used - zonal_limit_mvar[s, zone], 0.0)
        faults[s] = (
            (outside > _ROUNDING_PU) + 2 * (over > _ROUNDING_MW) + 4 * (short > _ROUNDING_MW)
        )
        if faults[s]:
            cost += insecure + per_pu * outside + per_mw * over + per_mvar * short
            cost = _bent(cost, collapse)
        payoff[s] = -cost
    return payoff, payments, faults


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
