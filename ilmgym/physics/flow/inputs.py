"""The network, the scenarios and the solution, in the one form that every solver takes."""

import math
from typing import Any, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.jit import inlined, kernel, lean
from ilmgym.physics.network import Network, once_per_network

LOWEST_VM = 0.01
"""Below this a voltage has collapsed. Zero solves the equations of any bus without load."""
BROKE_DOWN = -1
"""Stands in `Solution.iterations` for a scenario that needs a solver with pivoting."""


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


class Scenarios(NamedTuple):
    """Read-only arrays with one row for each scenario, or a single row that all share."""

    load_mw: Floats
    load_mvar: Floats
    gen_mw: Floats
    gen_mvar: Floats
    gen_vm: Floats
    gen_min_mvar: Floats
    gen_max_mvar: Floats
    slack_share: Floats
    tcsc_x: Floats
    svc_b: Floats
    branch_out: Bools
    gen_out: Bools

    def take(self, rows: Array) -> "Scenarios":
        return Scenarios._make(each if len(each) == 1 else frozen(each[rows]) for each in self)


class Options(NamedTuple):
    q_limits: bool
    slack_q_limits: bool
    release_q_limits: bool
    tolerance: float
    max_iterations: int


class Solution(NamedTuple):
    """What a solver fills in, a row for each scenario."""

    voltage: Complexes
    vm: Floats
    at_q_limit: Array
    converged: Bools
    islanded: Bools
    iterations: Ints
    imbalance: Floats
    """In p.u., for each unit of `slack_share`."""

    @staticmethod
    def empty(batch: int, n_bus: int) -> "Solution":
        # malloc keeps one large block between calls, but would return two to the system.
        floats = np.empty((3, batch, n_bus))
        return Solution(
            np.ndarray((batch, n_bus), complex, floats),
            floats[2],
            np.zeros((batch, n_bus), np.int8),
            np.zeros(batch, bool),
            np.zeros(batch, bool),
            np.zeros(batch, np.int64),
            np.zeros(batch),
        )


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


@once_per_network
def own_scenario(net: Network) -> Scenarios:
    """The network as its file states it."""
    own = Scenarios(
        load_mw=net.load_mw,
        load_mvar=net.load_mvar,
        gen_mw=net.gen_mw,
        gen_mvar=net.gen_mvar,
        gen_vm=net.gen_vm,
        gen_min_mvar=net.gen_min_mvar,
        gen_max_mvar=net.gen_max_mvar,
        slack_share=np.zeros(net.n_gen),
        tcsc_x=np.zeros(net.n_branch),
        svc_b=np.zeros(net.n_bus),
        branch_out=np.zeros(net.n_branch, dtype=bool),
        gen_out=np.zeros(net.n_gen, dtype=bool),
    )
    return Scenarios(*(frozen(each[None].copy()) for each in own))


def gather(net: Network, given: tuple[Any, ...], batch: int = 1) -> tuple[Scenarios, int]:
    """Copies of the `given` inputs (None for the network's own), and the size of their batch."""
    arrays: list[Array] = list(own_scenario(net))
    for index, value in enumerate(given):
        if value is not None:
            name = Scenarios._fields[index]
            arrays[index] = array = as_rows(net, name, value, arrays[index])
            if len(array) != 1 and len(array) != batch:
                if batch != 1:
                    raise InputError(f"{name} has {len(array)} scenarios, but others have {batch}")
                batch = len(array)
    return Scenarios(*arrays), batch


def as_rows(net: Network, name: str, value: Any, like: Array) -> Array:
    """A read-only copy of `value`, with the width and type of `like`."""
    width = like.shape[1]
    try:
        if isinstance(value, list | tuple) and len(value) > 1 and np.ndim(value[0]):
            require_batch_fits(len(value), net, name)  # its rows may all be one object
        array = np.asarray(value)
        if array.ndim == 2 and len(array) > 1:
            require_batch_fits(len(array), net, name)
        if array.ndim > 2 or (
            array.ndim == 2 and array.shape[1] != width and array.dtype.kind != "U"
        ):
            raise _wrong_shape(net, name, array.shape, width)
        if array.dtype != like.dtype:
            array = _converted(net, name, array, like)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.ndim == 1:
        array = array[None]
    if array.ndim != 2 or array.shape[1] != width:
        raise _wrong_shape(net, name, np.shape(value), width)
    return frozen(array.copy())


def _wrong_shape(net: Network, name: str, shape: tuple[int, ...], width: int) -> InputError:
    return InputError(
        f"{name} has shape {shape}, but {net.name} needs ({width},) or (scenarios, {width})"
    )


def require_batch_fits(batch: int, net: Network, place: str) -> None:
    limits.require_at_most(batch, limits.BATCH, "scenarios", place)
    limits.require_at_most(
        batch * net.n_bus, limits.BATCH_TIMES_BUSES, "scenarios times buses", place
    )


def require_derivatives_fit(shape: tuple[int, ...], place: str) -> None:
    limits.require_at_most(math.prod(shape), 10 * limits.BATCH_TIMES_BUSES, "derivatives", place)


def _converted(net: Network, name: str, array: Array, like: Array) -> Array:
    if name == "branch_out" and (array.dtype.kind == "U" or array.shape == (0,)):
        opened = [net.branch_index(each, name) for each in array.ravel().tolist()]
        return np.isin(np.arange(net.n_branch), opened)
    if like.dtype == bool and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must be True or False for each element, not a list of positions")
    if array.dtype.kind == "c" and like.dtype.kind != "c":
        raise InputError(f"{name} must be real, not complex")
    return array.astype(like.dtype)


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
def next_q_limit(bus: Any, limit: int, q: float, vm: float, margin: float) -> int:
    """The limit that a regulated bus should be at: +1 upper, -1 lower, or 0 for neither."""
    if limit == 0:
        return int(q > bus.q_max + margin) - int(q < bus.q_min - margin)
    # At its upper limit but above its set-point, a generator could regulate again.
    return 0 if limit * (vm - bus.vm) > margin and bus.q_min < bus.q_max else limit
