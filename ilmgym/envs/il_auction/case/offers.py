"""What one auction is given: its rules, Tuan's four cases, and offers and contracts from files."""

from hashlib import blake2b
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, field_validator

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import bundled, integer, number, read_table, text
from ilmgym.envs.common.auctions import Pricing, pricing_param
from ilmgym.envs.common.networks import NetworkParams, network_param
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.il_auction.model import Contracts, LoadFlow, Objective
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.network import Network

Case = Literal["A", "B", "C", "D"]

PAPERS_NETWORK = "cigre32"
LINE_OUTAGES: dict[str, tuple[str, ...]] = {"B": ("4042-4044",), "C": ("4021-4042",)}
GENERATOR_OUTAGES: dict[str, tuple[int, ...]] = {"D": (4041,)}
OFFERS = bundled("cigre32/auction_offers.csv")

# Assumed: at 2000 MW, like the other 400 kV lines, this one could not overload in case B.
_LIMITS_MW = {"4042-4043": 1700.0}


_MOST_DEFAULT_OFFERS = 220
_OFFER_COLUMNS = [
    integer("bus"),
    number("quantity_mw", aliases=["quantity", "mw"], ge=0),
    number("price", aliases=["price_per_mwh", "price_usd_per_mwh"], ge=0, le=1e6),
    text("supplier", default="", aliases=["name"]),
]


def paper_network(case: Case = "A", net: Network | None = None) -> Network:
    """CIGRE 32 with the loads, dispatch and limits that give the overloads of Table 1.

    The paper's DC model ignores transformer ratios, so they are set to 1.
    """
    own = BUNDLED[PAPERS_NETWORK]()
    net = own if net is None else net
    if set(net.bus_ids.tolist()) != set(own.bus_ids.tolist()):
        raise InputError(
            f"case {case} is a scenario of cigre32; leave out case and preset for {net.name}"
        )
    output = "gen_case_d_mw" if case == "D" else "gen_mw"
    table = read_table(
        bundled("cigre32/auction_buses.csv"), [integer("bus"), number("load_mw"), number(output)]
    )
    row = np.argsort(net.bus_indices(table["bus"]))
    gen_mw = table[output][row][net.gen_bus] / np.bincount(net.gen_bus)[net.gen_bus]
    scenario = net.replace(load_mw=table["load_mw"][row], gen_mw=gen_mw, tap=1.0)
    return with_ratings(scenario, _LIMITS_MW, "case")


class AuctionRules(NetworkParams):
    network: Any = network_param(PAPERS_NETWORK)
    pricing: Pricing = pricing_param()
    objective: Objective = param("payment", "What the operator minimises")
    weights: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = param(
        (1.0, 1.0, 1.0), "Weights of the squared count, MW and payment in the compromise"
    )
    balancing: tuple[int, ...] | None = param(
        None,
        "Buses whose generators balance the interruptions; if unset, all, down to their minimum",
    )
    reserve_mw: float = param(0.0, "Operating reserve that must remain", "MW", ge=0)
    limits: dict[str, PositiveFloat] | None = param(
        None, "Limits that replace the network's, as FROM-TO=limit", "MW"
    )
    line_outages: tuple[str, ...] | None = param(None, "Branches that are out, as FROM-TO")
    generator_outages: tuple[int, ...] | None = param(None, "Buses whose generators are out")
    unrelieved_price_per_mwh: float = param(
        1000.0,
        "What overload or missing reserve costs if the offers cannot remove it",
        "$/MWh",
        ge=0,
    )

    _no_outages = none_is_empty("line_outages", "generator_outages")

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        return PAPERS_NETWORK if isinstance(source, str) and source == PAPERS_NETWORK else None

    @field_validator("balancing", "generator_outages", "bidders", mode="before", check_fields=False)
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, Integral) else value

    @field_validator("weights")
    @classmethod
    def _some_weight(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        if not all(weight == 0 or 1e-6 <= weight <= 1e6 for weight in weights) or not any(weights):
            raise ValueError("one at least must be positive, and each 0 or from 1e-6 to 1e6")
        return weights


class Offers(NamedTuple):
    supplier: Array
    bus: Ints
    """Positions in the network."""
    quantity_mw: Floats
    price_per_mwh: Floats

    def lots(self, net: Network, seed: int) -> Floats:
        """Each offer's random tie-break, which depends on the offer and on `seed` alone."""
        columns = (each.tolist() for each in self._replace(bus=net.bus_ids[self.bus]))
        return np.array([draw_lot(seed, *offer) for offer in zip(*columns, strict=True)])


def draw_lot(*identity: object) -> float:
    """A draw in [0, 1) that depends on what an offer is, and not on its place in a list."""
    digest = blake2b(repr(identity).encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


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
