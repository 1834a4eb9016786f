"""Small networks that several tests of the power flow share."""

from ilmgym.physics import Network


def two_buses(**changes):
    """A load behind a reactance of 0.1 p.u. from a slack at 1 p.u."""
    line = {"branch_from": [0], "branch_to": [1], "branch_x": 0.1}
    return Network(**{"bus_ids": [10, 20], "gen_bus": [0]} | line | changes)


def resonant_network():
    """Bus 1 joins a reactor and an equal capacitor, so its pivot is zero, and it is the first."""
    return Network(
        bus_ids=[1, 2, 3, 4],
        load_mw=[0, 60, 40, 0],
        load_mvar=[0, 10, 20, 0],
        gen_bus=[3],
        branch_from=[0, 0, 1, 2],
        branch_to=[1, 2, 3, 3],
        branch_r=[0, 0, 0.01, 0.02],
        branch_x=[0.1, -0.1, 0.1, 0.2],
        rating_mva=100,
    )


def triangle(**changes):
    """A load of 560 MW, a cheap generator of 600 MW that gives 300, and a slack of only 40 MW."""
    buses = {"bus_ids": [1, 2, 3], "load_mw": [0, 0, 560], "load_mvar": [0, 0, 20]}
    generators = {"gen_bus": [0, 1], "gen_mw": [20, 300], "gen_max_mw": [40, 600]}
    generators |= {"gen_min_mvar": -300, "gen_max_mvar": 300, "gen_cost": [[0, 30, 0], [0, 20, 0]]}
    branches = {"branch_from": [0, 0, 1], "branch_to": [1, 2, 2], "rating_mva": 600}
    branches |= {"branch_r": [0.01, 0.01, 0.002], "branch_x": [0.1, 0.1, 0.02]}
    return Network(**buses | generators | branches | changes)
