"""One scenario's branches and bus schedule in per unit, for every solver to start from."""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Ints
from ilmgym.jit import inlined, kernel, lean
from ilmgym.physics.flow.inputs import Scenarios
from ilmgym.physics.network import Network, once_per_network

LOWEST_VM = 0.01
"""Below this a voltage has collapsed. Zero solves the equations of any bus without load."""
MOST_SWITCHING_ROUNDS = 50

SCHEDULE = np.dtype(
    [
        ("p", float),  # net injection; at a regulated bus, q leaves out the regulating generators
        ("q", float),
        ("q_min", float),  # limits on the net injection of a regulated bus
        ("q_max", float),
        ("vm", float),  # the set-point of a regulated bus
        ("share", float),  # of the imbalance, under a distributed slack
        ("regulated", bool),
        ("slack", bool),
        ("live", bool),  # has a path to a slack bus
    ],
    align=True,
)


class Grid(NamedTuple):
    """A network as record arrays, which pass into a kernel quickly."""

    base_mva: float
    buses: Array
    gens: Array
    branches: Array


def records(**columns: Any) -> Array:
    dtype = np.dtype([(name, each.dtype) for name, each in columns.items()], align=True)
    table = np.zeros(len(next(iter(columns.values()))), dtype)
    for name, each in columns.items():
        table[name] = each
    return table


@once_per_network
def grid_of(net: Network) -> Grid:
    at_from, at_to = net.end_admittances
    return Grid(
        base_mva=net.base_mva,
        buses=records(
            shunt=(net.shunt_mw + 1j * net.shunt_mvar) / net.base_mva,
            slack=np.isin(np.arange(net.n_bus), net.slack_buses),
        ),
        gens=records(bus=net.gen_bus, regulates=net.gen_regulates),
        branches=records(
            start=net.branch_from,
            end=net.branch_to,
            r=net.branch_r,
            x=net.branch_x,
            y_from=at_from,
            y_to=at_to,
            turns=1 / net.complex_tap,  # the voltage behind the tap, over that at the from bus
        ),
    )


@kernel(inline="always")
def row(array: Array, scenario: int) -> Array:
    return array[min(scenario, len(array) - 1)]


@inlined
def series_admittance(branch: Any, tcsc_x: float) -> complex:
    x = branch.x + tcsc_x
    scale = 1 / (branch.r * branch.r + x * x)
    return complex(branch.r * scale, -x * scale)


@inlined
def pi_model(branch: Any, tcsc_x: float) -> tuple[complex, complex, complex, complex]:
    """ff, ft, tf and tt of `Network.branch_admittances`, for one branch."""
    series, turns = series_admittance(branch, tcsc_x), branch.turns
    ff = (series + branch.y_from) * (turns.real**2 + turns.imag**2)
    return ff, -series * turns.conjugate(), -series * turns, series + branch.y_to


@inlined
def schedule_buses(
    grid: Grid, scenarios: Scenarios, scenario: int, islands: Ints, schedule: Array
) -> None:
    """Fill `schedule`, an array of SCHEDULE, given the labels from `label_islands`."""
    load_mw, load_mvar = row(scenarios.load_mw, scenario), row(scenarios.load_mvar, scenario)
    gen_mw, gen_mvar = row(scenarios.gen_mw, scenario), row(scenarios.gen_mvar, scenario)
    lowest, highest = row(scenarios.gen_min_mvar, scenario), row(scenarios.gen_max_mvar, scenario)
    gen_vm, gen_out = row(scenarios.gen_vm, scenario), row(scenarios.gen_out, scenario)
    share = row(scenarios.slack_share, scenario)
    per_unit = 1 / grid.base_mva
    for i in range(len(schedule)):
        bus = schedule[i]
        bus.p = -load_mw[i] * per_unit
        bus.q = bus.q_min = bus.q_max = -load_mvar[i] * per_unit
        bus.share = 0.0
        bus.regulated = bus.slack = bus.live = False
    for g in range(len(grid.gens)):
        if gen_out[g]:
            continue
        i = grid.gens[g].bus
        bus = schedule[i]
        bus.p += gen_mw[g] * per_unit
        bus.share += share[g]
        if grid.gens[g].regulates:
            bus.regulated, bus.vm = True, gen_vm[g]
            bus.q_min += lowest[g] * per_unit
            bus.q_max += highest[g] * per_unit
            if grid.buses[i].slack:
                bus.slack = schedule[islands[i]].live = True
        else:
            bus.q += gen_mvar[g] * per_unit
            bus.q_min += gen_mvar[g] * per_unit
            bus.q_max += gen_mvar[g] * per_unit
    for i in range(len(schedule)):
        schedule[i].live = schedule[islands[i]].live


@lean
def label_islands(branches: Array, branch_out: Bools, islands: Ints) -> None:
    """Label each bus with the first bus of its island, by union-find."""
    for i in range(len(islands)):
        islands[i] = i
    for k in range(len(branches)):
        if not branch_out[k]:
            a, b = branches[k].start, branches[k].end
            while islands[a] != a:
                islands[a] = islands[islands[a]]
                a = islands[a]
            while islands[b] != b:
                islands[b] = islands[islands[b]]
                b = islands[b]
            islands[max(a, b)] = min(a, b)
    for i in range(len(islands)):
        islands[i] = islands[islands[i]]


def schedule_of(net: Network, scenarios: Scenarios, scenario: int) -> Array:
    """One scenario's array of SCHEDULE."""
    grid, islands = grid_of(net), np.empty(net.n_bus, np.int64)
    schedule = np.zeros(net.n_bus, SCHEDULE)
    branch_out = scenarios.branch_out[min(scenario, len(scenarios.branch_out) - 1)]
    label_islands(grid.branches, branch_out, islands)
    schedule_buses(grid, scenarios, scenario, islands, schedule)
    return schedule


@inlined
def next_q_limit(bus: Any, limit: int, q: float, vm: float, release: bool, margin: float) -> int:
    """The limit that a regulated bus should be at: +1 upper, -1 lower, or 0 for neither."""
    if limit == 0:
        return int(q > bus.q_max + margin) - int(q < bus.q_min - margin)
    # At its upper limit but above its set-point, a generator could regulate again.
    return 0 if release and limit * (vm - bus.vm) > margin and bus.q_min < bus.q_max else limit
