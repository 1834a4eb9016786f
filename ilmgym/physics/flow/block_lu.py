"""Sparse LU of the Jacobian on 2 by 2 blocks, without pivoting, in an order that is found once.

`blocks` has the shape (pattern.n_blocks, 4) and a vector (n_bus, 2). For several scenarios at
once, each has a further axis of `LANES`.

Most pivots have only one or two neighbours, and a loop that short costs more than its body. So the
pivots are taken in stages. None in a stage changes another, and each kind of work is one loop.
"""

import heapq
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.jit import inlined, lean
from ilmgym.physics.flow.inputs import records
from ilmgym.physics.flow.lanes import as_blocks, as_pairs, multiply_add
from ilmgym.physics.network import Network, once_per_network

_LONGEST_STAGE = 24  # pivots, whose blocks then stay in the processor's nearest cache


class Pattern(NamedTuple):
    """Where everything is in the admittance array and in the array of 2 by 2 Jacobian blocks.

    In both, entry i < n_bus is bus i's own. The rest come in twos: (i, j), then (j, i).
    Positions are unsigned, which spares the kernels a test for negative indices.
    """

    order: Array
    """The buses, in order of elimination."""
    stages: Array
    """Where each stage begins and ends in `order`, `neighbours` and `updates`."""
    neighbours: Array
    """Each pivot with each bus that it is joined to when its turn comes.

    Entry e has the blocks n_bus + 2e in the pivot's row and n_bus + 2e + 1 in its column.
    """
    updates: Array
    """For each two neighbours of a pivot: the first block of each, and of the two between them."""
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
    order, later, cuts = _in_stages(_minimum_degree(n, starts, ends))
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
    target = block(neighbours[left], neighbours[right])
    once = (left != right) & ((target - n) % 2 == 0)  # the way round that has the first block
    left, right, target = left[once], right[once], target[once]

    entry, reversed_ends = np.divmod(block(starts, ends) - n, 2)
    linked, link = np.unique(entry, return_inverse=True)
    unlinked = np.setdiff1d(np.arange(len(neighbours)), linked)
    bounds = {"pivot": cuts, "entry": first[cuts], "update": np.searchsorted(left, first[cuts])}
    return Pattern(
        order=_unsigned(order),
        stages=records(
            **{f"first_{kind}": _unsigned(each[:-1]) for kind, each in bounds.items()},
            **{f"end_{kind}": _unsigned(each[1:]) for kind, each in bounds.items()},
        ),
        neighbours=records(pivot=_unsigned(pivots), bus=_unsigned(neighbours)),
        updates=records(
            one=_unsigned(n + 2 * left), other=_unsigned(n + 2 * right), target=_unsigned(target)
        ),
        links=records(
            start=_unsigned(pivots[linked]),
            end=_unsigned(neighbours[linked]),
            block=_unsigned(n + 2 * linked),
        ),
        fill=_unsigned(n + np.c_[2 * unlinked, 2 * unlinked + 1].ravel()),
        branch_entries=_unsigned(n + 2 * link[:, None] + np.c_[reversed_ends, 1 - reversed_ends]),
    )


def _minimum_degree(n: int, starts: Ints, ends: Ints) -> dict[int, list[int]]:
    """Tinney's second scheme: each bus in its turn, with the neighbours that it has by then."""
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
    return later


def _in_stages(later: dict[int, list[int]]) -> tuple[Ints, list[list[int]], Ints]:
    """An order with the same fill, each pivot's neighbours, and the bounds of the stages."""
    level = dict.fromkeys(later, 0)  # its height in the elimination tree
    for bus, others in later.items():
        for other in others:
            level[other] = max(level[other], level[bus] + 1)
    order, cuts = sorted(later, key=level.__getitem__), [0]
    for k, bus in enumerate(order):
        if level[bus] != level[order[cuts[-1]]] or k - cuts[-1] == _LONGEST_STAGE:
            cuts.append(k)
    neighbours = [sorted(later[bus], key=level.__getitem__) for bus in order]
    return np.array(order), neighbours, np.array([*cuts, len(order)])


def _unsigned(positions: Ints) -> Array:
    return np.ascontiguousarray(positions, dtype=np.uint32)


BREAKDOWN = 1e16
"""A growth from `factorise` that is not below this means that a pivot has all but vanished."""


@lean
def factorise(pattern: Pattern, blocks: Floats) -> Any:
    """Factorise in place, leaving each pivot inverted and its row multiplied by that inverse.

    Returns the growth: the sum of the squares of those rows.
    """
    growth = 0.0
    for stage in pattern.stages:
        growth += _eliminate(pattern, stage, blocks)
    return growth


@lean
def solve(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution x of J x = vector, given the factors of J."""
    for stage in pattern.stages:
        _substitute_forwards(pattern, stage, blocks, vector)
    _substitute_backwards(pattern, blocks, vector)


@lean
def factorise_and_solve(pattern: Pattern, blocks: Floats, vector: Floats) -> Any:
    """Both, so that each stage's factors are used while they are in the cache."""
    growth = 0.0
    for stage in pattern.stages:
        growth += _eliminate(pattern, stage, blocks)
        _substitute_forwards(pattern, stage, blocks, vector)
    _substitute_backwards(pattern, blocks, vector)
    return growth


@inlined
def _eliminate(pattern: Pattern, stage: Any, blocks: Floats) -> Any:
    matrix, others = as_blocks(blocks), as_blocks(blocks[len(pattern.order) :])
    updates, growth = pattern.updates, 0.0
    for k in range(stage.first_pivot, stage.end_pivot):
        bus = pattern.order[k]
        a, b, c, d = matrix[bus]
        scale = 1.0 / (a * d - b * c)
        matrix[bus] = d * scale, -b * scale, -c * scale, a * scale
    for entry in range(stage.first_entry, stage.end_entry):
        pivot, bus = pattern.neighbours[entry].pivot, pattern.neighbours[entry].bus
        a, b, c, d = matrix[pivot]
        p, q, r, s = others[2 * entry]
        p, q, r, s = a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
        others[2 * entry] = p, q, r, s
        growth += p * p + q * q + r * r + s * s
        matrix[bus] = _less_product(matrix[bus], others[2 * entry + 1], (p, q, r, s))
    for k in range(stage.first_update, stage.end_update):
        one, other, target = updates[k].one, updates[k].other, updates[k].target
        matrix[target] = _less_product(matrix[target], matrix[one + 1], matrix[other])
        matrix[target + 1] = _less_product(matrix[target + 1], matrix[other + 1], matrix[one])
    return growth


@inlined
def _less_product(block: Any, left: Any, right: Any) -> Any:
    (w, x, y, z), (a, b, c, d), (p, q, r, s) = block, left, right
    return w - a * p - b * r, x - a * q - b * s, y - c * p - d * r, z - c * q - d * s


@inlined
def _substitute_forwards(pattern: Pattern, stage: Any, blocks: Floats, vector: Floats) -> None:
    matrix, others = as_blocks(blocks), as_blocks(blocks[len(pattern.order) :])
    values, neighbours = as_pairs(vector), pattern.neighbours
    for k in range(stage.first_pivot, stage.end_pivot):
        bus = pattern.order[k]
        (a, b, c, d), (x, y) = matrix[bus], values[bus]
        values[bus] = multiply_add(a, x, b * y), multiply_add(c, x, d * y)
    for entry in range(stage.first_entry, stage.end_entry):
        pivot, bus = neighbours[entry].pivot, neighbours[entry].bus
        (a, b, c, d), (x, y), (u, v) = others[2 * entry + 1], values[pivot], values[bus]
        values[bus] = u - a * x - b * y, v - c * x - d * y


@inlined
def _substitute_backwards(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    others = as_blocks(blocks[len(pattern.order) :])
    values, neighbours = as_pairs(vector), pattern.neighbours
    for back in range(len(neighbours)):
        entry = np.uint32(len(neighbours) - 1 - back)
        pivot, bus = neighbours[entry].pivot, neighbours[entry].bus
        (a, b, c, d), (x, y), (u, v) = others[2 * entry], values[pivot], values[bus]
        values[pivot] = x - a * u - b * v, y - c * u - d * v


@lean
def solve_transposed(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution x of x J = vector, given the factors of J."""
    matrix, others = as_blocks(blocks), as_blocks(blocks[len(pattern.order) :])
    values, neighbours = as_pairs(vector), pattern.neighbours
    for entry in range(len(neighbours)):
        pivot, bus = neighbours[entry].pivot, neighbours[entry].bus
        (a, b, c, d), (x, y), (u, v) = others[2 * entry], values[pivot], values[bus]
        values[bus] = u - a * x - c * y, v - b * x - d * y
    for stage in pattern.stages[::-1]:
        for entry in range(stage.first_entry, stage.end_entry):
            pivot, bus = neighbours[entry].pivot, neighbours[entry].bus
            (a, b, c, d), (x, y), (u, v) = others[2 * entry + 1], values[pivot], values[bus]
            values[pivot] = x - a * u - c * v, y - b * u - d * v
        for k in range(stage.first_pivot, stage.end_pivot):
            bus = pattern.order[k]
            (a, b, c, d), (x, y) = matrix[bus], values[bus]
            values[bus] = a * x + c * y, b * x + d * y
