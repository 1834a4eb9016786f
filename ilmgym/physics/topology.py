"""Which buses are connected to which."""

import numpy as np

from ilmgym.arrays import Bools, Ints


def islands(n_bus: int, starts: Ints, ends: Ints) -> Ints:
    """For each bus, the label of its island in the graph with these edges."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(starts)), (starts, ends)), shape=(n_bus, n_bus))
    return connected_components(graph, directed=False)[1]


def supplied_buses(n_bus: int, starts: Ints, ends: Ints, slack_buses: Ints) -> Bools:
    """Whether each bus has a path to a slack bus."""
    island = islands(n_bus, starts, ends)
    return np.isin(island, island[slack_buses])
