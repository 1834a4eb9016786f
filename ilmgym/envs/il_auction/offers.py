"""Offers and contracts, from a file or by default."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.data.tables.read import integer, number, read_table, text
from ilmgym.envs.il_auction.case import OFFERS
from ilmgym.envs.il_auction.load_flow import Contracts, LoadFlow
from ilmgym.envs.il_auction.model import draw_lot
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

_MOST_DEFAULT_OFFERS = 220
_OFFER_COLUMNS = [
    integer("bus"),
    number("quantity_mw", aliases=["quantity", "mw"], ge=0),
    number("price", aliases=["price_per_mwh", "price_usd_per_mwh"], ge=0, le=1e6),
    text("supplier", default="", aliases=["name"]),
]


class Offers(NamedTuple):
    supplier: Array
    bus: Ints
    """Positions in the network."""
    quantity_mw: Floats
    price_per_mwh: Floats

    def lots(self, net: Network, seed: int) -> Floats:
        """Each offer's draw, which depends on the offer and on `seed` alone."""
        columns = (each.tolist() for each in self._replace(bus=net.bus_ids[self.bus]))
        return np.array([draw_lot(seed, *offer) for offer in zip(*columns, strict=True)])


def read_offers(path: str | Path, flow: LoadFlow, max_share: float = 1.0) -> Offers:
    """The offers in a table. Those at a bus may add up to `max_share` of its load (14)."""
    table, net = read_table(path, _OFFER_COLUMNS, max_rows=limits.OFFERS), flow.network
    bus = table.buses(net)
    offered_mw = np.bincount(bus, table["quantity_mw"], net.n_bus)
    allowed_mw = max_share * np.maximum(flow.load_mw, 0)
    for row in np.flatnonzero((offered_mw > allowed_mw + 1e-6)[bus])[:1]:
        at = bus[row]
        cause = (
            f"bus {net.bus_ids[at]} offers {offered_mw[at]:g} MW in all, but its load of "
            f"{flow.load_mw[at]:g} MW allows {allowed_mw[at]:g} MW (max_offer_share={max_share:g})"
        )
        raise table.error(int(row), "quantity_mw", cause)
    return Offers(table["supplier"], bus, table["quantity_mw"], table["price"])


def paper_offers(flow: LoadFlow, max_share: float = 1.0) -> Offers:
    """The paper's offers, one at a bus, each cut to `max_share` of its load (14)."""
    table = read_table(OFFERS, _OFFER_COLUMNS)
    bus = table.buses(flow.network)
    quantity_mw = np.minimum(table["quantity_mw"], max_share * flow.load_mw[bus])
    return Offers(table["supplier"], bus, quantity_mw, table["price"])


def default_offers(flow: LoadFlow, seed: int, max_share: float = 1.0) -> Offers:
    """As in the paper's section 3.2: each load offers 20 to 30 % of itself, at 30 to 40 $/MWh."""
    bus = largest_loads(flow.network, _MOST_DEFAULT_OFFERS)
    numbers = flow.network.bus_ids[bus].tolist()
    share = np.array([0.2 + 0.1 * draw_lot(seed, "share", each) for each in numbers])
    price = np.array([30 + 10 * draw_lot(seed, "price", each) for each in numbers])
    quantity_mw = np.minimum(share, max_share) * flow.load_mw[bus]
    return Offers(np.full(len(bus), "", dtype=object), bus, quantity_mw, price.round(2))


def largest_loads(net: Network, most: int) -> Ints:
    """The positions of the `most` buses with the largest loads, in the network's order."""
    largest = np.lexsort((net.bus_ids, -net.load_mw))[:most]
    if not net.load_mw.max() > 0:
        raise InputError(f"{net.name} has no load to interrupt")
    return np.sort(largest[net.load_mw[largest] > 0])


def read_contracts(path: str | Path, net: Network) -> Contracts:
    columns = [integer("generator_bus"), integer("load_bus"), number("quantity_mw", ge=0)]
    table = read_table(path, columns)
    generator_bus = table.buses(net, "generator_bus")
    table.require(np.isin(generator_bus, net.gen_bus), "generator_bus", "has no generator")
    return Contracts(generator_bus, table.buses(net, "load_bus"), table["quantity_mw"])
