"""Branch loadings after each of many outages, from one factorisation of the intact network.

An outage starts from the intact solution. There, its Jacobian is the intact one less a matrix
D E' of rank three: E' picks the angle across the lost branch and the magnitudes at its ends, and D
holds the derivatives of the branch's powers by those. With Z = J^-1 D, Woodbury's identity gives

    (J - D E')^-1 r = x + Z (I - E' Z)^-1 E' x,    where x = J^-1 r.

That Jacobian serves every step (the chord method), and the mismatch is the exact one. So the
solution is Newton's, in more steps that each cost less. `LANES` outages run side by side, and
each passes through the same arithmetic in any company.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.jit import inlined, kernel, lean, with_fixed_types
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.block_lu import BREAKDOWN, Pattern, solve
from ilmgym.physics.flow.inputs import LOWEST_VM, Grid, Scenarios, records
from ilmgym.physics.flow.jacobian import bus_powers, take_step
from ilmgym.physics.flow.lanes import LANES, as_numbers, as_pairs, larger_size
from ilmgym.physics.flow.outputs import MVA, MW, RATED
from ilmgym.physics.flow.settle import Point, linearise, new_point, place
from ilmgym.physics.flow.solver import in_parts, solver_of, useful_threads
from ilmgym.physics.network import Network, once_per_network
from ilmgym.physics.topology import bridges

NO_OUTAGE = -1
_TIGHTER = 0.1  # Newton's last step lands far inside the tolerance, and a chord step only just
_MOST_STEPS = 25
_BUSES_IN_A_MILLISECOND = 15_000


def outage_loadings(flow: PowerFlow, opened: Ints) -> tuple[Floats, Bools]:
    """The loadings of the rated branches after each outage, and whether each outage was solved.

    An outage is left unsolved if it splits the network, or moves the state so far that the steps
    stall. `power_flow` has the last word on those, and their loadings here mean nothing.

    Args:
        flow: intact scenarios that differ from their network only in load and in generators' MW,
            solved without reactive limits.
        opened: (scenarios or 1, count): the branch that each outage opens, or NO_OUTAGE.

    Returns:
        Arrays of shape (scenarios, count, rated branches) and (scenarios, count).
    """
    net, shape = flow.net, (len(flow), opened.shape[1])
    solver, opened = solver_of(net), np.broadcast_to(opened, shape).astype(np.int64, order="C")
    ends, meters, may_open = _tables(net)
    tried = flow.solved[:, None] & may_open[opened]
    # Outages of a like size take a like number of steps, so they share the lanes.
    size = np.take_along_axis(flow.series_current, opened, axis=1) * (opened != NO_OUTAGE)
    order = np.argsort(np.where(tried, size, np.inf), axis=1)
    tolerance = max(_TIGHTER * flow.options.tolerance, solver.least_tolerance)
    problem = (solver.grid, solver.pattern, flow.scenarios, flow.voltage, tolerance, ends)
    outages = (opened, order, tried.sum(axis=1), meters, RATED[net.rating_kind])
    loadings, solved = np.empty((*shape, len(meters))), np.zeros(shape, bool)

    def solve_rows(begin: int, end: int) -> None:
        _solve_outages(*problem, *outages, begin, end, loadings, solved)

    threads = useful_threads(opened.size * net.n_bus // _BUSES_IN_A_MILLISECOND)
    in_parts(solve_rows, len(flow), threads)
    return loadings, solved


@once_per_network
def _tables(net: Network) -> tuple[Array, Array, Bools]:
    """Each branch's pi model, the same for the currents that are rated, and whether it may open.

    The first and the last have a further entry for NO_OUTAGE: a branch that carries nothing.
    """
    y = net.branch_admittances()
    model: dict[str, Array] = {"ff": y.ff, "ft": y.ft, "tf": y.tf, "tt": y.tt}
    model |= {"start": net.branch_from.astype(np.uint32), "end": net.branch_to.astype(np.uint32)}
    rated = np.isfinite(net.rating_mva)
    padded = {name: np.pad(each, (0, 1)) for name, each in model.items()}
    ends = records(**padded, meter=np.append(np.where(rated, rated.cumsum() - 1, -1), -1))
    if net.rating_kind == "series_current":
        model |= {"ff": y.series / net.complex_tap, "ft": -y.series, "tf": 0 * y.tf, "tt": 0 * y.tt}
    meters = records(**model, per_pu=net.base_mva / net.rating_mva)[rated]
    splits = bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)
    return ends, meters, np.append(~splits, True)


class _Work(NamedTuple):
    """The state of `LANES` outages, which are on the last axis."""

    voltage: Floats
    vm: Floats
    power: Floats
    step: Floats
    responses: Floats
    """(3, bus, 2): the columns of Z."""
    picked: Floats
    """(3,): E' times a vector."""
    mismatch: Floats
    """(1,): the largest."""
    moving: Floats
    """(1,): 1 until the outage is solved or given up, and then 0."""
    last_mismatch: Floats
    lost: Ints
    """The branch."""
    measured: Floats
    """(meter,): the loading."""


@with_fixed_types
@kernel
def _solve_outages(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    voltage: Complexes,
    tolerance: float,
    ends: Array,
    opened: Ints,
    order: Ints,
    counts: Ints,
    meters: Array,
    what: int,
    begin: int,
    end: int,
    loadings: Floats,
    solved: Bools,
) -> None:
    """Of each scenario from `begin` to `end`, solve the first `counts` outages in `order`."""
    intact, n = new_point(pattern), len(pattern.order)
    pairs, numbers = np.empty((6, n, 2, LANES)), np.empty((n + 6 + len(meters), LANES))
    work = _Work(
        *(pairs[0], numbers[:n], pairs[1], pairs[2], pairs[3:], numbers[n : n + 3]),
        *(numbers[n + 3 : n + 4], numbers[n + 4 : n + 5], numbers[n + 5]),
        *(np.empty(LANES, np.int64), numbers[n + 6 :]),
    )
    for s in range(begin, end):
        if not (counts[s] and _linearise(grid, pattern, scenarios, s, voltage[s], intact)):
            continue
        for first in range(0, counts[s], LANES):
            for lane in range(LANES):
                work.lost[lane] = opened[s, order[s, min(first + lane, counts[s] - 1)]]
            _iterate(pattern, intact, ends, tolerance, work)
            _measure(meters, what, work)
            for lane in range(min(LANES, counts[s] - first)):
                position = order[s, first + lane]
                solved[s, position] = work.mismatch[0, lane] < tolerance
                _store(work.measured[:, lane], ends[work.lost[lane]].meter, loadings[s, position])


@inlined
def _linearise(
    grid: Grid, pattern: Pattern, scenarios: Scenarios, s: int, voltage: Complexes, intact: Point
) -> bool:
    """Factorise the Jacobian of the intact scenario `s`. False if that needs pivoting."""
    place(grid, pattern, scenarios, s, intact)
    for i in range(len(voltage)):
        intact.voltage[i] = v = voltage[i]
        intact.vm[i] = np.sqrt(v.real * v.real + v.imag * v.imag)
    bus_powers(pattern, intact.y, intact.voltage, intact.power)
    return linearise(pattern, intact, 0.0) < BREAKDOWN


@lean
def _iterate(pattern: Pattern, intact: Point, ends: Array, tolerance: float, work: _Work) -> None:
    _find_responses(pattern, intact, ends, work)
    first, second, third = work.responses[0], work.responses[1], work.responses[2]
    a, b, c = _pick(first, ends, work), _pick(second, ends, work), _pick(third, ends, work)
    inverse = _inverse(
        (1.0 - a[0], -a[1], -a[2]), (-b[0], 1.0 - b[1], -b[2]), (-c[0], -c[1], 1.0 - c[2])
    )
    by_angle, by_start, by_end = as_pairs(first), as_pairs(second), as_pairs(third)
    voltage, vm, step = as_pairs(work.voltage), as_numbers(work.vm), as_pairs(work.step)
    for i in range(len(vm)):
        voltage[i], vm[i] = as_pairs(intact.voltage)[i], intact.vm[i]
        # The first mismatch is the branch's power. It is quadratic in the magnitudes, so it is half
        # the sum of its derivatives by their logarithms, and x needs no solve of its own.
        step[i] = 0.5 * (by_start[i][0] + by_end[i][0]), 0.5 * (by_start[i][1] + by_end[i][1])
    for lane in range(LANES):
        work.moving[0, lane], work.last_mismatch[lane] = 1.0, np.inf

    for _ in range(_MOST_STEPS):
        picked, moving = _pick(work.step, ends, work), as_numbers(work.moving)[0]
        u, v, w = _dot(inverse[0], picked), _dot(inverse[1], picked), _dot(inverse[2], picked)
        for i in range(len(step)):
            step[i] = (
                moving * (step[i][0] + u * by_angle[i][0] + v * by_start[i][0] + w * by_end[i][0]),
                moving * (step[i][1] + u * by_angle[i][1] + v * by_start[i][1] + w * by_end[i][1]),
            )
        take_step(work.step, work.voltage, work.vm)
        _find_mismatch(pattern, intact, ends, work)
        busy = False
        for lane in range(LANES):
            mismatch = work.mismatch[0, lane]
            work.moving[0, lane] *= tolerance <= mismatch < work.last_mismatch[lane]
            work.last_mismatch[lane], busy = mismatch, busy or work.moving[0, lane] != 0
        if not busy:
            return
        solve(pattern, intact.blocks, work.step)


@inlined
def _find_responses(pattern: Pattern, intact: Point, ends: Array, work: _Work) -> None:
    """Fill `work.responses` with Z."""
    for column in range(3):
        response = as_pairs(work.responses[column])
        for i in range(len(response)):
            response[i] = 0.0, 0.0
        for lane in range(LANES):
            branch = ends[work.lost[lane]]
            i, j = branch.start, branch.end
            own_i, across_i, own_j, across_j = _terms(branch, intact.voltage[i], intact.voltage[j])
            if column == 0:
                at_i, at_j = 1j * across_i, -1j * across_j
            elif column == 1:
                at_i, at_j = 2 * own_i + across_i, across_j
            else:
                at_i, at_j = across_i, 2 * own_j + across_j
            _add(work.responses[column], i, lane, at_i, intact.free[i, 0], intact.free[i, 1])
            _add(work.responses[column], j, lane, at_j, intact.free[j, 0], intact.free[j, 1])
        solve(pattern, intact.blocks, work.responses[column])


@inlined
def _find_mismatch(pattern: Pattern, intact: Point, ends: Array, work: _Work) -> None:
    """Fill `work.step` with the mismatch, and note its largest. A collapse counts as a mismatch."""
    bus_powers(pattern, intact.y, work.voltage, work.power)
    for lane in range(LANES):
        branch = ends[work.lost[lane]]
        i, j, v = branch.start, branch.end, work.voltage
        v_i, v_j = complex(v[i, 0, lane], v[i, 1, lane]), complex(v[j, 0, lane], v[j, 1, lane])
        own_i, across_i, own_j, across_j = _terms(branch, v_i, v_j)
        _add(work.power, i, lane, own_i + across_i, -1.0, -1.0)
        _add(work.power, j, lane, own_j + across_j, -1.0, -1.0)
    power, mismatch, vm = as_pairs(work.power), as_pairs(work.step), as_numbers(work.vm)
    free, largest = as_pairs(intact.free), 0.0
    for i in range(len(vm)):
        bus, (on_p, on_q) = intact.schedule[i], free[i]
        p, q = on_p * (bus.p - power[i][0]), on_q * (bus.q - power[i][1])
        mismatch[i] = p, q
        worst = larger_size(larger_size(abs(p), abs(q)), LOWEST_VM - vm[i])
        largest = larger_size(largest, worst)
    as_numbers(work.mismatch)[0] = largest


@inlined
def _terms(branch: Any, v_i: complex, v_j: complex) -> tuple[complex, complex, complex, complex]:
    """The power into a branch at each end, as a term of that end alone and a term of both."""
    return (
        v_i * (branch.ff * v_i).conjugate(),
        v_i * (branch.ft * v_j).conjugate(),
        v_j * (branch.tt * v_j).conjugate(),
        v_j * (branch.tf * v_i).conjugate(),
    )


@inlined
def _add(vector: Floats, bus: int, lane: int, power: complex, on_p: float, on_q: float) -> None:
    vector[bus, 0, lane] += on_p * power.real
    vector[bus, 1, lane] += on_q * power.imag


@inlined
def _pick(vector: Floats, ends: Array, work: _Work) -> Any:
    """E' times `vector`."""
    for lane in range(LANES):
        i, j = ends[work.lost[lane]].start, ends[work.lost[lane]].end
        work.picked[0, lane] = vector[i, 0, lane] - vector[j, 0, lane]
        work.picked[1, lane], work.picked[2, lane] = vector[i, 1, lane], vector[j, 1, lane]
    picked = as_numbers(work.picked)
    return picked[0], picked[1], picked[2]


@inlined
def _inverse(a: Any, b: Any, c: Any) -> Any:
    """The rows of the inverse of the matrix with these three columns."""
    scale = 1.0 / _dot(a, _cross(b, c, 1.0))
    return _cross(b, c, scale), _cross(c, a, scale), _cross(a, b, scale)


@inlined
def _cross(a: Any, b: Any, scale: Any) -> Any:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return scale * x, scale * y, scale * z


@inlined
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@lean
def _measure(meters: Array, what: int, work: _Work) -> None:
    """Fill `work.measured`, as if no branch were open."""
    voltage, measured = as_pairs(work.voltage), as_numbers(work.measured)
    for k in range(len(meters)):
        meter = meters[k]
        v_i, v_j = voltage[meter.start], voltage[meter.end]
        at_i = _squared(what, v_i, meter.ff, v_j, meter.ft)
        at_j = _squared(what, v_j, meter.tt, v_i, meter.tf)
        measured[k] = math.sqrt(larger_size(at_i, at_j)) * meter.per_pu


@inlined
def _squared(what: int, v: Any, own: complex, far_v: Any, across: complex) -> Any:
    """The square of what is rated at one end of a branch."""
    real = own.real * v[0] - own.imag * v[1] + across.real * far_v[0] - across.imag * far_v[1]
    imag = own.real * v[1] + own.imag * v[0] + across.real * far_v[1] + across.imag * far_v[0]
    if what == MW:
        active = v[0] * real + v[1] * imag
        return active * active
    current = real * real + imag * imag
    return current * (v[0] * v[0] + v[1] * v[1]) if what == MVA else current


@inlined
def _store(measured: Floats, opened_meter: int, loadings: Floats) -> None:
    for k in range(len(loadings)):
        loadings[k] = measured[k]
    if opened_meter >= 0:
        loadings[opened_meter] = 0.0
