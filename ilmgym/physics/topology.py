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


def bridges(n_bus: int, starts: Ints, ends: Ints, slack_buses: Ints) -> Bools:
    """Whether opening each branch alone would cut some bus off from every slack bus."""
    # With the slack buses as one, these are the edges on no cycle. Tarjan's depth-first search.
    node = np.arange(n_bus)
    node[slack_buses] = root = int(slack_buses[0])
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(n_bus)]
    for branch, (a, b) in enumerate(zip(node[starts].tolist(), node[ends].tolist(), strict=True)):
        neighbours[a].append((b, branch))
        neighbours[b].append((a, branch))
    result = np.zeros(len(starts), dtype=bool)
    depth, reach = {root: 0}, {root: 0}
    path = [(root, -1)]
    while path:
        bus, entered_by = path[-1]
        if neighbours[bus]:
            other, branch = neighbours[bus].pop()
            if other not in depth:
                depth[other] = reach[other] = len(path)
                path.append((other, branch))
            elif branch != entered_by:
                reach[bus] = min(reach[bus], depth[other])
            continue
        path.pop()
        if path:
            parent = path[-1][0]
            reach[parent] = min(reach[parent], reach[bus])
            result[entered_by] = reach[bus] > depth[parent]
    return result
