"""Machine constants: the user's file, or the standard set of the New England system."""

from pathlib import Path

import numpy as np

from ilmgym.data.networks.parts import listed
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.physics.stability.machines import Machines

_NEW_ENGLAND_FAULT = (16, 17)  # Wu 2008, 7.4


def read_machines(source: str | Path, net: Network) -> Machines:
    """The columns `bus`, `h_s` and `xd_prime_pu`, on the system base.

    Every bus with a regulating generator needs a row. Rows of one bus swing as one machine.
    """
    from ilmgym.data.tables.read import integer, number, read_table

    columns = [
        integer("bus"),
        number("h_s", aliases=["h"], ge=1e-4),
        number("xd_prime_pu", aliases=["xd_prime", "xdp"], ge=1e-6),
    ]
    table = read_table(source, columns)
    positions = table.buses(net)
    table.require(
        np.isin(positions, net.gen_bus), "bus", f"has no generator in service in {net.name}"
    )
    missing = net.bus_ids[np.setdiff1d(net.gen_bus[net.gen_regulates], positions)]
    if len(missing):
        raise InputError(
            f"{table.name}: no machine for the generator at bus {listed(missing)}; add a row "
            "for each (for an infinite bus, with a large h_s and a small xd_prime_pu)"
        )
    buses, machine = np.unique(positions, return_inverse=True)
    susceptance = np.bincount(machine, 1 / table["xd_prime_pu"])
    h_s = np.bincount(machine, table["h_s"]).astype(float)
    return Machines(buses, h_s, 1 / susceptance)


def new_england_machines(net: Network) -> Machines:
    from ilmgym.data.tables.read import bundled

    on_100_mva = read_machines(bundled("wu/ne39_machines.csv"), BUNDLED["ne39_wu"]())
    base_pu = net.base_mva / 100
    return Machines(on_100_mva.buses, on_100_mva.h_s / base_pu, on_100_mva.xd_prime_pu * base_pu)


def new_england_fault(net: Network) -> dict[str, int | str]:
    """Wu's disturbance as `fault` and `trip`, in the numbers of `net`."""
    start, end = (int(net.bus_ids[bus - 1]) for bus in _NEW_ENGLAND_FAULT)
    return {"fault": start, "trip": f"{start}-{end}"}
