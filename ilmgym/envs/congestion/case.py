"""The customers of a congestion market, and the settings of Wu's (2008) three case studies."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.data.tables.read import bundled, integer, number, read_table
from ilmgym.physics.network import Network

_SEEDED_TYPES = np.arange(2, 20) / 20


class Customers(NamedTuple):
    buses: Ints
    """Positions in the network."""
    types: Floats
    curtailable_share: Floats

    def only(self, rows: Ints) -> "Customers":
        return Customers(self.buses[rows], self.types[rows], self.curtailable_share[rows])


def read_customers(path: str | Path, network: Network, curtailable_share: float) -> Customers:
    """A table of `bus`, `type` and, if it differs by customer, `curtailable_share`."""
    columns = [
        integer("bus", aliases=("bus_id", "node")),
        number("type", aliases=("load_type", "customer_type", "theta"), ge=0, le=1),
        number("curtailable_share", curtailable_share, aliases=("share",), ge=0, le=1),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    buses, first_row = table.buses(network), dict[int, int]()
    for row, (bus, bus_id) in enumerate(zip(buses.tolist(), table["bus"], strict=True)):
        if network.load_mw[bus] <= 0:
            raise table.error(row, "bus", f"bus {bus_id} of {network.name} has no load to curtail")
        if (first := first_row.setdefault(bus, row)) != row:
            cause = f"bus {bus_id} already has a customer, on line {table.lines[first]}"
            raise table.error(row, "bus", cause)
    return Customers(buses, table["type"], table["curtailable_share"])


def seeded_customers(network: Network, curtailable_share: float, seed: int) -> Customers:
    """Every load, with one of Wu's types 0.1, 0.15, ..., 0.95 drawn uniformly."""
    buses = np.flatnonzero(network.load_mw > 0)
    types = np.random.default_rng(seed).choice(_SEEDED_TYPES, len(buses))
    return Customers(buses, types, np.full(len(buses), curtailable_share))


@dataclass(frozen=True)
class Case:
    """Defaults that depend on the network. These are chapter 5's, which suit any.

    The congestion environments' parameters of the same names give the meanings and units.
    """

    customers: Path | None = None
    generators: tuple[int, ...] | None = None
    outages: tuple[str, ...] | None = None
    outage_probability: float = 0.05
    k1: float = 0.0025
    k2: float = 23.0
    curtailable_share: float = 0.4
    corrective_share: float = 0.4
    redispatch_prices: tuple[float, float] = (2.0, 10.0)
    generator_limits: bool = True

    # The rest is not from the thesis.
    load_levels: tuple[float, float] = (0.6, 1.0)
    load_spread: float = 0.05
    max_redispatch_mw: float | None = None
    fine: float | None = None


_CHAPTER_5 = Case(
    customers=bundled("wu/ieee30_customers.csv"),
    generators=(1, 2, 11, 13),
    outages=("1-3", "3-4", "2-5"),
    fine=20_000.0,
)
_CHAPTER_6 = Case(
    customers=bundled("wu/ne39_customers_chapter6.csv"),
    generators=(31, 32, 33),
    outage_probability=0.02,
    curtailable_share=0.25,
    corrective_share=0.25,
    redispatch_prices=(5.0, 15.0),
    # The thesis prints no output limits, and its own moves break those of the standard case.
    generator_limits=False,
    load_levels=(0.92, 1.0),
    load_spread=0.02,
    max_redispatch_mw=300.0,
    fine=40_000.0,
)
_CHAPTER_7 = replace(
    _CHAPTER_6,
    customers=bundled("wu/ne39_customers_chapter7.csv"),
    generators=(30, 32, 37),
    k1=0.05,
    k2=460.0,
    curtailable_share=0.2,  # inferred from Table 7.2
    redispatch_prices=(6.0, 12.0),
    load_levels=(0.94, 1.0),
    fine=500_000.0,
)
_OUTAGES_39 = {"thermal": ("6-7", "13-14"), "vsm": ("3-4", "4-5", "8-9", "9-39", "15-16")}


def case_for(network: Network, checks: Collection[str]) -> Case:
    """The thesis's settings on its own networks. On 39 buses the checks decide the chapter."""
    if network.name == "ieee30_wu":
        return _CHAPTER_5
    if network.name != "ne39_wu":
        return Case()
    outages = tuple(
        name for check, names in _OUTAGES_39.items() if check in checks for name in names
    )
    if "cct" in checks:
        return replace(_CHAPTER_7, outages=outages)
    return replace(_CHAPTER_6, outages=outages or _OUTAGES_39["thermal"])
