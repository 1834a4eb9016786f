"""The power flow equations and their Jacobian, for one scenario or for lanes of them.

Each bus has two equations (P, Q) and two unknowns (the angle, and the logarithm of the voltage
magnitude). `free` is 1 for an unknown and 0 for a fixed value, whose equation is replaced by
"no change". So a PV bus is a PQ bus with one row masked, and one pattern serves every scenario.

For one scenario, `y`, `voltage` and `power` are complex arrays, and `free` and `step` have the
shape (n_bus, 2). For lanes, all have the shape (n, 2, LANES).
"""

from typing import Any

import numpy as np

from ilmgym.arrays import Array, Bools, Complexes, Floats
from ilmgym.jit import inlined, lean
from ilmgym.physics.flow.block_lu import Pattern
from ilmgym.physics.flow.inputs import Grid, pi_model
from ilmgym.physics.flow.lanes import as_blocks, as_numbers, as_pairs, multiply_add


@lean
def fill_admittances(
    grid: Grid, pattern: Pattern, tcsc_x: Floats, branch_out: Bools, svc_b: Floats, y: Complexes
) -> None:
    """Fill `y`, of length `pattern.n_admittances`, with one scenario's admittance matrix."""
    n = len(grid.buses)
    for i in range(n):
        y[i] = grid.buses[i].shunt + complex(0.0, svc_b[i])
    for entry in range(n, len(y)):
        y[entry] = 0j
    for k in range(len(grid.branches)):
        if not branch_out[k]:
            branch = grid.branches[k]
            ff, ft, tf, tt = pi_model(branch, tcsc_x[k])
            y[branch.start] += ff
            y[branch.end] += tt
            y[pattern.branch_entries[k, 0]] += ft
            y[pattern.branch_entries[k, 1]] += tf


@lean
def bus_powers(pattern: Pattern, y: Array, voltage: Array, power: Array) -> None:
    """Fill `power` with what each bus sends into the network, V conj(Y V)."""
    v, result, n = as_pairs(voltage), as_pairs(power), len(voltage)
    admittances, across = as_pairs(y), as_pairs(y[n:])
    for i in range(n):
        result[i] = _plus_product((0.0, 0.0), admittances[i], v[i])
    for k in range(len(pattern.links)):
        i, j = pattern.links[k].start, pattern.links[k].end
        v_i, v_j = v[i], v[j]
        result[i] = _plus_product(result[i], across[2 * k], v_j)
        result[j] = _plus_product(result[j], across[2 * k + 1], v_i)
    for i in range(n):
        result[i] = _times_conjugate(v[i], result[i])


@lean
def fill_jacobian(
    pattern: Pattern, y: Array, voltage: Array, power: Array, free: Floats, blocks: Floats
) -> None:
    """Fill `blocks` from the terms a + jb = V_i conj(Y_ij V_j), given `bus_powers`."""
    admittances, v, sent, n = as_pairs(y), as_pairs(voltage), as_pairs(power), len(voltage)
    masks, matrix, across = as_pairs(free), as_blocks(blocks), as_pairs(y[n:])
    for empty in pattern.fill:
        matrix[empty] = 0.0, 0.0, 0.0, 0.0
    for back in range(len(pattern.links)):  # those that are needed first then stay in the cache
        k = np.uint32(len(pattern.links) - 1 - back)
        i, j, block = pattern.links[k].start, pattern.links[k].end, pattern.links[k].block
        real, imaginary = _times_conjugate(v[i], v[j])
        a, b = _times_conjugate((real, imaginary), across[2 * k])
        on_p, on_q = masks[i]
        matrix[block] = on_p * b, on_p * a, -on_q * a, on_q * b
        a, b = _times_conjugate((real, -imaginary), across[2 * k + 1])
        on_p, on_q = masks[j]
        matrix[block + 1] = on_p * b, on_p * a, -on_q * a, on_q * b
    for i in range(n):
        a, b = _times_conjugate(_times_conjugate(v[i], v[i]), admittances[i])
        p, q = sent[i]
        on_p, on_q = masks[i]
        matrix[i] = (
            on_p * (b - q) + (1.0 - on_p),
            on_p * (p + a),
            on_q * (p - a),
            on_q * (b + q) + (1.0 - on_q),
        )


@lean
def active_change(
    pattern: Pattern, y: Array, voltage: Array, power: Array, step: Floats, bus: int
) -> Any:
    """The first-order change that `step` makes to the P of a bus, even if its row is masked."""
    admittances, v, steps, n = as_pairs(y), as_pairs(voltage), as_pairs(step), len(voltage)
    a, b = _times_conjugate(_times_conjugate(v[bus], v[bus]), admittances[bus])
    p, q = as_pairs(power)[bus]
    change = (b - q) * steps[bus][0] + (p + a) * steps[bus][1]
    for k in range(len(pattern.links)):
        i, j = pattern.links[k].start, pattern.links[k].end
        if i == bus or j == bus:
            other, entry = (j, n + 2 * k) if i == bus else (i, n + 2 * k + 1)
            a, b = _times_conjugate(_times_conjugate(v[bus], v[other]), admittances[entry])
            change += b * steps[other][0] + a * steps[other][1]
    return change


@lean
def take_step(step: Floats, voltage: Array, vm: Floats) -> None:
    """Turn and stretch each voltage by `step`."""
    steps, v, magnitudes = as_pairs(step), as_pairs(voltage), as_numbers(vm)
    for i in range(len(vm)):
        angle, stretch = steps[i]
        # (1 + jt) / (1 - jt) has length 1 exactly, and needs no sine. With t near tan(angle / 2)
        # it turns by `angle` to fourth order, which is more than Newton's method needs.
        t = angle * (0.5 + angle * angle * (1 / 24))
        scale = (1.0 + stretch) / (1.0 + t * t)
        v[i] = _times_conjugate(v[i], ((1.0 - t * t) * scale, -2.0 * t * scale))
        magnitudes[i] *= 1.0 + stretch


@inlined
def _plus_product(total: Any, a: Any, b: Any) -> Any:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _times_conjugate(a: Any, b: Any) -> Any:
    return multiply_add(a[0], b[0], a[1] * b[1]), multiply_add(a[1], b[0], -a[0] * b[1])
