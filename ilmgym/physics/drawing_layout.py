"""Where to draw each bus: distances on the page follow distances in the graph."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import connected_components, dijkstra

from ilmgym.arrays import Floats, Ints
from ilmgym.physics.network import Network

# Each bus is placed against its near neighbours and against pivots: every bus, if that is cheap.
_MOST_PAIRS = 200_000
_FEWEST_PIVOTS = 20
_PAIR_UPDATES = 15_000_000
_MOST_SWEEPS = 300
_MOST_BUSES_CLEARED = 150
_CLEARANCE = 0.4


def bus_positions(net: Network) -> Floats:
    """(bus, 2) read-only coordinates, wider than tall, in which a branch is about 1 long."""
    return _positions(net.n_bus, net.branch_from.tobytes(), net.branch_to.tobytes())


@lru_cache(maxsize=16)
def _positions(n_bus: int, starts: bytes, ends: bytes) -> Floats:
    graph = _connected_graph(n_bus, np.frombuffer(starts, np.int64), np.frombuffer(ends, np.int64))
    count = min(n_bus, max(_FEWEST_PIVOTS, _MOST_PAIRS // n_bus))
    pivots, hops = _far_apart_pivots(graph, count)
    points = _classical_scaling(hops)
    if n_bus > 1:
        points = _lessen_stress(points, *_pairs(graph, pivots, hops))
    if n_bus <= _MOST_BUSES_CLEARED:
        points = _clear_of_branches(points, *triu(graph).nonzero())
    points -= points.mean(axis=0)
    _, axes = np.linalg.eigh(points.T @ points)
    points = points @ axes[:, ::-1]
    points *= np.where(points[0] > 0, -1, 1) * [1, -1]  # the first bus goes to the upper left
    points.setflags(write=False)
    return points


def _connected_graph(n_bus: int, starts: Ints, ends: Ints) -> csr_array:
    """The branches, with each island tied to the one before so that every distance is finite."""

    def symmetric(starts: Ints, ends: Ints) -> csr_array:
        links = (np.r_[starts, ends], np.r_[ends, starts])
        return csr_array((np.ones(len(links[0])), links), shape=(n_bus, n_bus))

    _, island = connected_components(symmetric(starts, ends))
    firsts = np.unique(island, return_index=True)[1]
    return symmetric(np.r_[starts, firsts[:-1]], np.r_[ends, firsts[1:]])


def _far_apart_pivots(graph: csr_array, count: int) -> tuple[Ints, Floats]:
    """Buses that each lie furthest from those before, and the hops from each to every bus."""
    pivots, hops = [0], [dijkstra(graph, indices=0, unweighted=True)]
    nearest = hops[0]
    while len(pivots) < count:
        pivots.append(int(nearest.argmax()))
        hops.append(dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _classical_scaling(hops: Floats) -> Floats:
    """A first guess by pivot multidimensional scaling, shaken so that no two buses coincide."""
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    points = 0.05 * np.random.default_rng(0).standard_normal((len(vectors), 2))
    return points + vectors * np.sign(vectors[0] + 1e-9) * hops.max() / 2 / abs(vectors).max()


def _pairs(graph: csr_array, pivots: Ints, hops: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Each bus, a bus that it is placed against, their distance and the weight of that term."""
    n_bus = graph.shape[0]
    rank, bus = np.nonzero(hops)
    distance = hops[rank, bus]
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    weight = np.minimum(stands_for[rank], distance**2 / 4).clip(1) / distance**2
    terms = [(bus, pivots[rank], distance, weight)]
    if len(pivots) < n_bus:
        for steps, reach in ((1.0, graph), (2.0, graph @ graph)):
            near, other = triu(reach, k=1).nonzero()
            lengths = np.full(2 * len(near), steps)
            terms.append((np.r_[near, other], np.r_[other, near], lengths, 4 / lengths**3))
    bus, other, distance, weight = (np.concatenate(each) for each in zip(*terms, strict=True))
    return bus, other, distance, weight


def _lessen_stress(
    points: Floats, bus: Ints, other: Ints, distance: Floats, weight: Floats
) -> Floats:
    """Stress majorisation: each bus moves to the weighted mean of where its pairs would put it."""
    share = weight / np.bincount(bus, weight)[bus]
    mean = csr_array((share, (bus, np.arange(len(bus)))))
    z = points @ [1, 1j]
    for _ in range(np.clip(_PAIR_UPDATES // len(bus), 20, _MOST_SWEEPS)):
        anchor = z[other]
        apart = z[bus] - anchor
        z = 0.1 * z + 0.9 * (mean @ (anchor + apart * (distance / (abs(apart) + 1e-9))))
    return np.column_stack([z.real, z.imag])


def _clear_of_branches(points: Floats, starts: Ints, ends: Ints) -> Floats:
    """Move each bus off the branches that only pass it, where it would seem to be connected."""
    z = points @ [1, 1j]
    bus = np.arange(len(z))[:, None]
    passing = (bus != starts) & (bus != ends)
    for _ in range(30):
        along, offset = z[ends] - z[starts], z[:, None] - z[starts]
        away = offset - along * (offset / along).real.clip(0, 1)
        push = 0.15 * passing * away / (abs(away) + 1e-9) * (_CLEARANCE - abs(away)).clip(0)
        z = z + push.sum(axis=1)
        for end in (starts, ends):
            np.subtract.at(z, end, push.sum(axis=0) / 2)
    return np.column_stack([z.real, z.imag])
