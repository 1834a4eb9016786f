"""Sparse LU of the Jacobian on 2 by 2 blocks, without pivoting, in an order that is found once.

`blocks` has the shape (pattern.n_blocks, 4) and a vector (n_bus, 2). For several scenarios at
once, each has a further axis of `LANES`.
"""

import heapq
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.jit import lean
from ilmgym.physics.flow.inputs import records
from ilmgym.physics.flow.lanes import as_blocks, as_pairs
from ilmgym.physics.network import Network, once_per_network


class Pattern(NamedTuple):
    """Where everything is in the admittance array and in the array of 2 by 2 Jacobian blocks.

    In both, entry i < n_bus is bus i's own. The rest come in twos: (i, j), then (j, i).
    Positions are unsigned, which spares the kernels a test for negative indices.
    """

    order: Array
    """The buses, in order of elimination."""
    first: Array
    """Pivot k's later neighbours are `neighbours[first[k]:first[k + 1]]`."""
    neighbours: Array
    """Entry e has the blocks n_bus + 2e in the pivot's row and n_bus + 2e + 1 in its column."""
    updates: Array
    """For each pivot and each two of its neighbours, the block that their product changes."""
    links: Array
    """Each joined pair of buses: start, end, block. Its admittances are at n_bus + 2 * position."""
    fill: Array
    """The blocks that are zero until elimination fills them."""
    branch_entries: Array
    """(branch, 2): the positions of its ft and tf in the admittance array."""

    @property
    def n_admittances(self) -> int:
        return len(self.order) + 2 * len(self.links)

    @property
    def n_blocks(self) -> int:
        return len(self.order) + 2 * len(self.neighbours)


@once_per_network
def pattern_of(net: Network) -> Pattern:
    return _pattern(net.n_bus, net.branch_from.tobytes(), net.branch_to.tobytes())


@lru_cache(maxsize=16)  # a network that differs only in its values has the same pattern
def _pattern(n: int, start_bytes: bytes, end_bytes: bytes) -> Pattern:
    starts, ends = np.frombuffer(start_bytes, np.int64), np.frombuffer(end_bytes, np.int64)
    order, later = _minimum_degree(n, starts, ends)
    counts = np.array([len(each) for each in later])
    first = np.r_[0, np.cumsum(counts)]
    neighbours = np.array([bus for each in later for bus in each], dtype=np.int64)
    pivots = np.repeat(order, counts)

    keys = np.r_[
        np.arange(n) * (n + 1), np.c_[pivots * n + neighbours, neighbours * n + pivots].flat
    ]
    by_key = np.argsort(keys)

    def block(rows: Ints, columns: Ints) -> Ints:
        return by_key[np.searchsorted(keys, rows * n + columns, sorter=by_key)]

    # Every entry of a pivot, paired with every entry of the same pivot.
    partners = np.repeat(counts, counts)
    left = np.repeat(np.arange(len(neighbours)), partners)
    offset = np.repeat(first[:-1], counts) - (np.cumsum(partners) - partners)
    right = np.arange(len(left)) + offset[left]

    entry, reversed_ends = np.divmod(block(starts, ends) - n, 2)
    linked, link = np.unique(entry, return_inverse=True)
    unlinked = np.setdiff1d(np.arange(len(neighbours)), linked)
    return Pattern(
        order=_unsigned(order),
        first=_unsigned(first),
        neighbours=_unsigned(neighbours),
        updates=_unsigned(block(neighbours[left], neighbours[right])),
        links=records(
            start=_unsigned(pivots[linked]),
            end=_unsigned(neighbours[linked]),
            block=_unsigned(n + 2 * linked),
        ),
        fill=_unsigned(n + np.c_[2 * unlinked, 2 * unlinked + 1].ravel()),
        branch_entries=_unsigned(n + 2 * link[:, None] + np.c_[reversed_ends, 1 - reversed_ends]),
    )


def _minimum_degree(n: int, starts: Ints, ends: Ints) -> tuple[Ints, list[list[int]]]:
    """Tinney's second scheme: the order, and each bus's neighbours when its turn comes."""
    joined: list[set[int]] = [set() for _ in range(n)]
    for a, b in zip(starts.tolist(), ends.tolist(), strict=True):
        joined[a].add(b)
        joined[b].add(a)
    queue = sorted((len(others), bus) for bus, others in enumerate(joined))
    later: dict[int, list[int]] = {}
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in later or degree != len(joined[bus]):
            continue
        later[bus] = sorted(joined[bus])
        for other in later[bus]:
            joined[other] |= joined[bus]
            joined[other] -= {bus, other}
            heapq.heappush(queue, (len(joined[other]), other))
    return np.array(list(later)), list(later.values())


def _unsigned(positions: Ints) -> Array:
    return np.ascontiguousarray(positions, dtype=np.uint32)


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
