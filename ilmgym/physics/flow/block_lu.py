"""Sparse LU on 2 by 2 blocks, without pivoting, for one scenario or for lanes of them.

`blocks` has the shape (pattern.n_blocks, 4) and a vector (n_bus, 2), each with a further axis
of `LANES` for several scenarios.
"""

from typing import Any

from ilmgym.arrays import Floats
from ilmgym.jit import lean
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.lanes import as_blocks, as_pairs

BREAKDOWN = 1e16
"""A growth from `factorise` that is not below this means that a pivot has all but vanished."""


@lean
def factorise(pattern: Pattern, blocks: Floats) -> Any:
    """Factorise in place, leaving each pivot inverted and its row multiplied by that inverse.

    Returns the growth: the sum of the squares of those rows.
    """
    matrix, n = as_blocks(blocks), len(pattern.order)
    growth = 0.0
    update = 0
    for k in range(n):
        a, b, c, d = matrix[pattern.order[k]]
        scale = 1.0 / (a * d - b * c)
        a, b, c, d = d * scale, -b * scale, -c * scale, a * scale
        matrix[pattern.order[k]] = a, b, c, d
        begin, end = n + 2 * pattern.first[k], n + 2 * pattern.first[k + 1]
        for upper in range(begin, end, 2):
            p, q, r, s = matrix[upper]
            p, q, r, s = a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
            matrix[upper] = p, q, r, s
            growth += p * p + q * q + r * r + s * s
        for lower in range(begin + 1, end, 2):
            a, b, c, d = matrix[lower]
            for upper in range(begin, end, 2):
                p, q, r, s = matrix[upper]
                target = pattern.updates[update]
                w, x, y, z = matrix[target]
                w, x = w - a * p - b * r, x - a * q - b * s
                y, z = y - c * p - d * r, z - c * q - d * s
                matrix[target] = w, x, y, z
                update += 1
    return growth


@lean
def solve(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution x of J x = vector, given the factors of J."""
    matrix, values, n = as_blocks(blocks), as_pairs(vector), len(pattern.order)
    for k in range(n):
        bus = pattern.order[k]
        a, b, c, d = matrix[bus]
        x, y = values[bus]
        x, y = a * x + b * y, c * x + d * y
        values[bus] = x, y
        for entry in range(pattern.first[k], pattern.first[k + 1]):
            a, b, c, d = matrix[n + 2 * entry + 1]
            u, v = values[pattern.neighbours[entry]]
            values[pattern.neighbours[entry]] = u - a * x - b * y, v - c * x - d * y
    for k in range(n - 1, -1, -1):
        x, y = values[pattern.order[k]]
        for entry in range(pattern.first[k], pattern.first[k + 1]):
            a, b, c, d = matrix[n + 2 * entry]
            u, v = values[pattern.neighbours[entry]]
            x, y = x - a * u - b * v, y - c * u - d * v
        values[pattern.order[k]] = x, y


@lean
def solve_transposed(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution x of x J = vector, given the factors of J."""
    matrix, values, n = as_blocks(blocks), as_pairs(vector), len(pattern.order)
    for k in range(n):
        x, y = values[pattern.order[k]]
        for entry in range(pattern.first[k], pattern.first[k + 1]):
            a, b, c, d = matrix[n + 2 * entry]
            u, v = values[pattern.neighbours[entry]]
            values[pattern.neighbours[entry]] = u - a * x - c * y, v - b * x - d * y
    for k in range(n - 1, -1, -1):
        bus = pattern.order[k]
        x, y = values[bus]
        for entry in range(pattern.first[k], pattern.first[k + 1]):
            a, b, c, d = matrix[n + 2 * entry + 1]
            u, v = values[pattern.neighbours[entry]]
            x, y = x - a * u - c * v, y - b * u - d * v
        a, b, c, d = matrix[bus]
        values[bus] = a * x + c * y, b * x + d * y
