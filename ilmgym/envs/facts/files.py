"""Users' files of demand bids, demand-response blocks and devices."""

from pathlib import Path

import numpy as np

from ilmgym import limits
from ilmgym.data.tables.read import Table, integer, number, read_table, text
from ilmgym.envs.facts.devices import Device
from ilmgym.envs.facts.elastic_demand import Blocks
from ilmgym.envs.facts.welfare import Bids
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

_PRICE = ("price", "price_usd_per_mwh")
_SVC_COLUMNS = {
    "transformer_x_pu": 0.0,
    "slope_pu": 0.0,
    "min_reference_pu": -np.inf,
    "max_reference_pu": np.inf,
}


def read_bids(path: str | Path, net: Network) -> Bids:
    """Columns: bus, max_mw, price_per_mwh and, optionally, min_mw."""
    columns = [
        integer("bus"),
        number("min_mw", default=0.0, ge=0),
        number("max_mw", aliases=("mw", "size_mw"), ge=0),
        number("price_per_mwh", aliases=_PRICE),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    table.require(table["min_mw"] <= table["max_mw"], "min_mw", "is more than max_mw")
    return Bids(table.buses(net), table["min_mw"], table["max_mw"], table["price_per_mwh"])


def read_blocks(path: str | Path, net: Network) -> Blocks:
    """Columns: bus, size_mw, price_per_mwh and, if the rows are not in order, block."""
    columns = [
        integer("bus"),
        integer("block", default=0),
        number("size_mw", aliases=("mw",), gt=0),
        number("price_per_mwh", aliases=_PRICE, ge=0),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    if table.has("block"):
        table.require_unique("bus", "block")
    bus = table.buses(net)
    fits = np.bincount(bus, table["size_mw"])[bus] <= net.load_mw[bus] + 1e-9
    table.require(fits, "bus", "has less load than its blocks add up to")
    order = np.argsort(table["block"], kind="stable")
    return Blocks.of(bus[order], table["size_mw"][order], table["price_per_mwh"][order])


def read_devices(path: str | Path, net: Network) -> tuple[Device, ...]:
    """Columns: device (tcsc or svc), at (a branch or bus), min_pu, max_pu, and an SVC's options."""
    columns = [
        text("device", aliases=("kind", "type")),
        text("at", aliases=("location",)),
        number("min_pu"),
        number("max_pu"),
        *(number(name, default=default, ge=0) for name, default in _SVC_COLUMNS.items()),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    table.require(table["min_pu"] <= table["max_pu"], "min_pu", "is more than max_pu")
    in_order = table["min_reference_pu"] <= table["max_reference_pu"]
    table.require(in_order, "min_reference_pu", "is more than max_reference_pu")
    below_resonance = table["transformer_x_pu"] * table["max_pu"] < 1
    table.require(below_resonance, "transformer_x_pu", "resonates with max_pu; check the base")
    devices: dict[tuple[str, int], Device] = {}
    for row in range(len(table)):
        device = _device(table, row, net)
        if devices.setdefault((device.kind, device.place), device) is not device:
            raise table.error(row, "at", f"{device.name(net)} is listed twice; merge the two")
    return tuple(devices.values())


def _device(table: Table, row: int, net: Network) -> Device:
    kind, low, high = table["device"][row].lower(), table["min_pu"][row], table["max_pu"][row]
    if kind not in ("tcsc", "svc"):
        raise table.error(row, "device", f"{table['device'][row]!r} is neither tcsc nor svc")
    try:
        place = (net.branch_index if kind == "tcsc" else net.bus_index)(table["at"][row])
    except InputError as error:
        raise table.error(row, "at", str(error)) from None
    options = {name: float(table[name][row]) for name in _SVC_COLUMNS}
    if kind == "tcsc":
        for name in (name for name in options if options[name] != _SVC_COLUMNS[name]):
            raise table.error(row, name, "only an SVC has this; leave it empty")
        if low <= -net.branch_x[place] <= high:
            cause = f"the range would cancel the branch's {net.branch_x[place]:g} p.u.; narrow it"
            raise table.error(row, "min_pu", cause)
    return Device(kind, place, float(low), float(high), **options)
