"""The customers who may be interrupted, and the contracts that they have signed."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import Table, bundled, integer, number, read_table, text
from ilmgym.envs.common.contracts import (
    LIAO_COSTS,
    CostModel,
    Rule,
    liao_rents,
    optimal_menu,
    own_rents,
)
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

LIAO_CUSTOMERS = bundled("liao_yousefi/liao_customers.csv")
LIAO_MENUS = bundled("liao_yousefi/liao_menus.csv")

_LARGEST_DEFAULT_SHARE = 0.5
_LOAD_TYPE = {"aliases": ["type", "theta"], "ge": 0, "le": 1}
_CUSTOMER_COLUMNS = [
    text("name", "", aliases=["customer"]),
    integer("bus"),
    integer("max_calls", aliases=["calls", "budget"], ge=0),
    number("mw", np.nan, aliases=["quantity_mw"], gt=0),
    number("payment_per_hour", np.nan, aliases=["payment"], ge=0),
    number("load_type", np.nan, **_LOAD_TYPE),  # type: ignore[arg-type]
    number("value_per_mwh", np.nan),
]
_MENU_COLUMNS = [
    integer("bus"),
    number("load_type", **_LOAD_TYPE),  # type: ignore[arg-type]
    number("probability", np.nan, ge=0, le=1),
    number("mw", np.nan, aliases=["quantity_mw"], ge=0),
]


@dataclass(frozen=True, eq=False)
class Customers:
    """A call interrupts the whole of a customer's `mw` for one period."""

    names: tuple[str, ...]
    bus: Ints
    """Positions in the network."""
    mw: Floats
    payment_per_hour: Floats
    max_calls: Ints

    def __len__(self) -> int:
        return len(self.names)


def read_customers(
    net: Network,
    customers: str | Path,
    menus: str | Path | None = None,
    model: CostModel = LIAO_COSTS,
    rule: Rule = "incentive_compatible",
) -> Customers:
    """The customers in a file. What a row leaves out of its contract comes from its bus's menu."""
    table = read_table(customers, _CUSTOMER_COLUMNS, max_rows=limits.OFFERS)
    offered = None if menus is None else read_menus(menus)
    bus = table.buses(net)
    contracts = [_contract(table, row, offered, model, rule) for row in range(len(table))]
    mw, payment = np.array(contracts).T
    at_bus = np.bincount(bus, mw, net.n_bus)
    for row in np.flatnonzero(at_bus[bus] > net.load_mw[bus] + 1e-9)[-1:]:
        cause = f"{at_bus[bus[row]]:g} MW are contracted at bus {table['bus'][row]}"
        raise table.error(row, "mw", f"{cause}, whose load is {net.load_mw[bus[row]]:g} MW")
    names = [name or f"bus {at}" for name, at in zip(table["name"], table["bus"], strict=True)]
    return Customers(tuple(names), bus, mw, payment, table["max_calls"])


def read_menus(menus: str | Path) -> Table:
    table = read_table(menus, _MENU_COLUMNS, max_rows=limits.OFFERS)
    table.require_unique("bus", "load_type")
    return table


def default_customers(
    net: Network, model: CostModel = LIAO_COSTS, rule: Rule = "incentive_compatible"
) -> Customers:
    """Liao's five customers. On another network they sit at its largest loads.

    There they keep their prices a MWh, and their MW grow with the total load, as far as half of
    the load of any of their buses.
    """
    home = BUNDLED["ieee14_liao"]()
    liao = read_customers(home, LIAO_CUSTOMERS, LIAO_MENUS, model, rule)
    if net == home:
        return liao
    count = min(len(liao), int((net.load_mw > 0).sum()))
    if not count:
        raise InputError(f"{net.name} has no load to interrupt; give a network with loads")
    chosen = np.argsort(-liao.mw, kind="stable")[:count]
    bus = np.argsort(-net.load_mw, kind="stable")[:count]
    room = (_LARGEST_DEFAULT_SHARE * net.load_mw[bus] / liao.mw[chosen]).min()
    growth = min(net.load_mw.clip(0).sum() / home.load_mw.sum(), room)
    return replace(
        liao,
        names=tuple(f"bus {bus_id}" for bus_id in net.bus_ids[bus]),
        bus=bus,
        mw=growth * liao.mw[chosen],
        payment_per_hour=growth * liao.payment_per_hour[chosen],
        max_calls=liao.max_calls[chosen],
    )


def _contract(
    table: Table, row: int, menus: Table | None, model: CostModel, rule: Rule
) -> tuple[float, float]:
    """One customer's MW and payment an hour."""
    mw, payment, load_type = (table[name][row] for name in ("mw", "payment_per_hour", "load_type"))
    if not np.isnan(mw + payment):
        return mw, payment
    if np.isnan(load_type):
        lacking = "mw" if np.isnan(mw) else "payment_per_hour"
        raise table.error(row, lacking, "give mw and payment_per_hour, or a load_type")
    if not np.isnan(mw):  # a menu of one contract leaves no rent
        return mw, float(model.cost(mw, load_type))
    if menus is None or table["bus"][row] not in menus["bus"]:
        raise table.error(row, "mw", "give it, or a menu for this bus in the file `menus`")

    types, quantities = _menu_of(table, row, menus, model)
    signed = np.flatnonzero(np.isclose(types, load_type, rtol=0, atol=1e-9))
    if not len(signed):
        listed = ", ".join(f"{each:g}" for each in types)
        raise table.error(row, "load_type", f"{load_type:g} is not on the bus's menu: {listed}")
    rents = (liao_rents if rule == "published" else own_rents)(model, types, quantities)
    payments = model.cost(quantities, types) + rents
    return quantities[signed[0]], payments[signed[0]] if np.isnan(payment) else payment


def _menu_of(table: Table, row: int, menus: Table, model: CostModel) -> tuple[Floats, Floats]:
    """The types and MW offered at a customer's bus: as listed, or else the optimal ones."""
    rows = np.flatnonzero(menus["bus"] == table["bus"][row])
    rows = rows[np.argsort(menus["load_type"][rows])]
    types, probability, mw = (menus[name][rows] for name in ("load_type", "probability", "mw"))
    if not np.isnan(mw).all():
        for gap in rows[np.isnan(mw)]:
            raise menus.error(gap, "mw", "give it for every type of a bus, or for none")
        for fall in rows[1:][np.diff(mw) < 0]:
            raise menus.error(fall, "mw", "is less than a lower type's, so lying would pay")
        return types, mw
    for gap in rows[np.isnan(probability)]:
        raise menus.error(gap, "probability", "a value is needed where mw is not given")
    if abs(probability.sum() - 1) > 0.011:
        cause = f"those of this bus add up to {probability.sum():g}, not 1"
        raise menus.error(rows[-1], "probability", cause)
    if np.isnan(value := table["value_per_mwh"][row]):
        raise table.error(row, "value_per_mwh", "a value is needed to design the bus's menu")
    return types, optimal_menu(model, types, probability, value).mw
