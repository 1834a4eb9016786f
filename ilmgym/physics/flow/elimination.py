"""The sparsity of a network's Jacobian and the order of its elimination, found once."""

import heapq
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Ints
from ilmgym.physics.flow.setup import records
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
