"""Classical machines, and the network that they see during and after a fault (Wu 2008, 7.2.1)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import kernel, lean
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.block_lu import Pattern, factorise, pattern_of, solve
from ilmgym.physics.flow.inputs import Grid, Scenarios, grid_of, label_islands, row
from ilmgym.physics.flow.jacobian import bus_powers, fill_admittances
from ilmgym.physics.flow.lanes import LANES, as_pairs
from ilmgym.physics.network import Network

FAULTED: Any = np.int64(0)  # numba would compile a callee again for each plain int
CLEARED: Any = np.int64(1)
NO_TRIP = -1
TYPICAL_H_S, TYPICAL_XD_PRIME_PU = 4.0, 0.3
"""On a machine's own rating."""

_TYPICAL_LOADING = 0.85
_LEAST_RATING = 1e-4  # of the whole load
_SHORT_CIRCUIT_PU = 1e12
_RADIANS_A_STEP = 0.25  # of the fastest possible swing
_LONGEST_STEP_S = 0.025


@dataclass(frozen=True, eq=False)
class Machines:
    """Constant voltages behind transient reactances, one at a bus, on the system base."""

    buses: Ints
    """Positions in the network."""
    h_s: Floats
    xd_prime_pu: Floats


class Swings(NamedTuple):
    """The swing equations of several scenarios, with only the machines' inner nodes kept."""

    coupling: Complexes
    """(scenario, FAULTED or CLEARED, machine, machine): E_i Y_ij E_j in p.u. NaN if islanded."""
    mechanical: Floats
    """(scenario, machine): the power that drives each machine."""
    angle: Floats
    """(scenario, machine): before the fault, from the centre of inertia."""
    inertia: Floats
    """(scenario, machine): M = 2H / (2 pi f). Zero for a machine that is not running."""
    step_s: float
    damping_per_s: float
    """D / M, the same at every machine."""

    def only(self, rows: Ints) -> "Swings":
        arrays = (self.coupling[rows], self.mechanical[rows], self.angle[rows], self.inertia[rows])
        return Swings(*arrays, self.step_s, self.damping_per_s)


def typical_machines(net: Network) -> Machines:
    """Typical constants at each regulated bus, for the rating that its generators imply."""
    flow, whole_mw = power_flow(net), abs(net.load_mw).sum()
    stated = np.abs([net.gen_max_mw, net.gen_max_mvar, net.gen_min_mvar])
    # Files write "no limit" as infinity or as a number far above the whole load.
    limit = np.where(stated <= 2 * whole_mw, stated, 0).max(axis=0)
    used = np.fmax(np.hypot(flow.gen_mw[0], flow.gen_mvar[0]), abs(net.gen_mw))
    mva = np.bincount(net.gen_bus, np.maximum(limit, used) / _TYPICAL_LOADING, net.n_bus)
    buses = np.unique(net.gen_bus[net.gen_regulates])
    rating_pu = np.maximum(mva[buses], _LEAST_RATING * (whole_mw or net.base_mva)) / net.base_mva
    return Machines(buses, TYPICAL_H_S * rating_pu, TYPICAL_XD_PRIME_PU / rating_pu)


def swing_equations(
    flow: PowerFlow,
    machines: Machines,
    frequency_hz: float,
    damping_per_s: float,
    fault: Ints,
    trip: Ints,
) -> Swings:
    """The equations for a solid fault at the bus `fault`, cleared by opening the branch `trip`.

    Both are positions, one for each solved scenario. Loads, and generators at buses that have no
    machine, become constant impedances.
    """
    net, m = flow.net, len(machines.buses)
    inertia = machines.h_s / (np.pi * frequency_hz)
    fastest = np.sqrt(np.max(1 / (inertia * machines.xd_prime_pu)))
    at_machine = (net.gen_bus[:, None] == machines.buses).astype(float)
    running = ~flow.given("gen_out") @ at_machine > 0
    swings = Swings(
        coupling=np.empty((len(flow), 2, m, m), complex),
        mechanical=np.empty((len(flow), m)),
        angle=np.empty((len(flow), m)),
        inertia=inertia * running,
        step_s=min(float(_RADIANS_A_STEP / fastest), _LONGEST_STEP_S),
        damping_per_s=float(damping_per_s),
    )
    inner_y = running / (1j * machines.xd_prime_pu)
    grid, pattern, given = grid_of(net), pattern_of(net), flow.scenarios
    _reduce_all(grid, pattern, given, flow.voltage, machines.buses, inner_y, fault, trip, swings)
    return swings


@kernel
def _reduce_all(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    voltage: Complexes,
    buses: Ints,
    inner_y: Complexes,
    fault: Ints,
    trip: Ints,
    swings: Swings,
) -> None:
    n = len(grid.buses)
    y = np.empty(n + 2 * len(pattern.links), np.complex128)
    power, shunt = np.empty(n, np.complex128), np.empty(n, np.complex128)
    emf, out = np.empty(len(buses), np.complex128), np.empty(len(grid.branches), np.bool_)
    blocks, islands = np.empty((n + 2 * len(pattern.neighbours), 4)), np.empty(n, np.int64)
    magnitude, unit, coupling = np.empty(len(buses)), np.empty((n, 2, LANES)), swings.coupling
    for s in range(len(voltage)):
        v, tcsc_x, svc_b = voltage[s], row(scenarios.tcsc_x, s), row(scenarios.svc_b, s)
        for k in range(len(out)):
            out[k] = row(scenarios.branch_out, s)[k]
        fill_admittances(grid, pattern, tcsc_x, out, svc_b, y)
        bus_powers(pattern, y, v, power)
        for i in range(n):
            shunt[i] = -power[i].conjugate() / (v[i].real ** 2 + v[i].imag ** 2)
        for j, i in enumerate(buses):
            emf[j], swings.mechanical[s, j] = v[i], 0.0
            if inner_y[s, j] != 0:
                load = complex(row(scenarios.load_mw, s)[i], row(scenarios.load_mvar, s)[i])
                output = power[i] + load / grid.base_mva
                emf[j] += (output / v[i]).conjugate() / inner_y[s, j]
                shunt[i] += output.conjugate() / (v[i].real ** 2 + v[i].imag ** 2) + inner_y[s, j]
                swings.mechanical[s, j] = output.real
            magnitude[j] = np.sqrt(emf[j].real ** 2 + emf[j].imag ** 2)
        _centre(emf, swings.inertia[s], swings.angle[s])

        y[fault[s]] += _SHORT_CIRCUIT_PU
        _reduce(pattern, y, shunt, buses, inner_y[s], magnitude, blocks, unit, coupling[s, FAULTED])
        if trip[s] != NO_TRIP:
            out[trip[s]] = True
        fill_admittances(grid, pattern, tcsc_x, out, svc_b, y)
        _reduce(pattern, y, shunt, buses, inner_y[s], magnitude, blocks, unit, coupling[s, CLEARED])
        label_islands(grid.branches, out, islands)
        for i in buses:
            if islands[i] != islands[buses[0]]:
                coupling[s, CLEARED, 0, 0] = np.nan


@lean
def _centre(emf: Complexes, inertia: Floats, angle: Floats) -> None:
    """The angles from the centre of inertia, taken so that none wraps at 180 degrees."""
    mean, centre, total = 0j, 0.0, 0.0
    for j in range(len(emf)):
        mean += inertia[j] * emf[j]
    for j in range(len(emf)):
        turn = emf[j] * mean.conjugate()
        angle[j] = np.arctan2(turn.imag, turn.real)
        centre, total = centre + inertia[j] * angle[j], total + inertia[j]
    for j in range(len(emf)):
        angle[j] = angle[j] - centre / total if inertia[j] else 0.0


@lean
def _reduce(
    pattern: Pattern,
    y: Complexes,
    shunt: Complexes,
    buses: Ints,
    inner_y: Complexes,
    magnitude: Floats,
    blocks: Floats,
    v: Floats,
    coupling: Complexes,
) -> None:
    """Kron reduction. A complex number is a 2 by 2 block, and each lane drives one machine."""
    n, m = len(shunt), len(buses)
    for i in range(n):
        _put(blocks, i, y[i] + shunt[i])
    for k in range(len(pattern.links)):
        _put(blocks, pattern.links[k].block, y[n + 2 * k])
        _put(blocks, pattern.links[k].block + 1, y[n + 2 * k + 1])
    for block in pattern.fill:
        _put(blocks, block, 0j)
    factorise(pattern, blocks)
    for first in range(0, m, LANES):
        for i in range(n):
            as_pairs(v)[i] = 0.0, 0.0
        for j in range(first, min(first + LANES, m)):
            v[buses[j], 0, j - first], v[buses[j], 1, j - first] = inner_y[j].real, inner_y[j].imag
        solve(pattern, blocks, v)
        for j in range(first, min(first + LANES, m)):
            for i in range(m):
                drop = (i == j) - complex(v[buses[i], 0, j - first], v[buses[i], 1, j - first])
                coupling[i, j] = magnitude[i] * magnitude[j] * inner_y[i] * drop


@lean
def _put(blocks: Array, block: int, value: complex) -> None:
    k = np.int64(block)
    blocks[k, 0] = blocks[k, 3] = value.real
    blocks[k, 1], blocks[k, 2] = -value.imag, value.imag
