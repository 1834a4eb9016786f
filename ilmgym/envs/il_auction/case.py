"""The paper's four cases on the CIGRE 32-bus system."""

from typing import Literal

import numpy as np

from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import bundled, integer, number, read_table
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

Case = Literal["A", "B", "C", "D"]

LINE_OUTAGES: dict[str, tuple[str, ...]] = {"B": ("4042-4044",), "C": ("4021-4042",)}
GENERATOR_OUTAGES: dict[str, tuple[int, ...]] = {"D": (4041,)}
OFFERS = bundled("cigre32/auction_offers.csv")

# Assumed: at 2000 MW, like the other 400 kV lines, this one could not overload in case B.
_LIMITS_MW = {"4042-4043": 1700.0}


def paper_network(case: Case = "A", net: Network | None = None) -> Network:
    """CIGRE 32 with the loads, dispatch and limits that give the overloads of Table 1.

    The paper's DC model ignores transformer ratios, so they are set to 1.
    """
    own = BUNDLED["cigre32"]()
    net = own if net is None else net
    if set(net.bus_ids.tolist()) != set(own.bus_ids.tolist()):
        raise InputError(f"case={case} is a scenario of cigre32; leave it out for {net.name}")
    output = "gen_case_d_mw" if case == "D" else "gen_mw"
    table = read_table(
        bundled("cigre32/auction_buses.csv"), [integer("bus"), number("load_mw"), number(output)]
    )
    row = np.argsort(net.bus_indices(table["bus"]))
    gen_mw = table[output][row][net.gen_bus] / np.bincount(net.gen_bus)[net.gen_bus]
    scenario = net.replace(load_mw=table["load_mw"][row], gen_mw=gen_mw, tap=1.0)
    return with_ratings(scenario, _LIMITS_MW, "case")
