"""The parameters that the commands and environments share, and the cases that they describe."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ilmgym.arrays import Array, Bools
from ilmgym.envs.reactive import files
from ilmgym.envs.reactive.capability import Capability
from ilmgym.envs.reactive.contracts import Contracts, Terms
from ilmgym.envs.reactive.payment import Prices
from ilmgym.envs.reactive.schedule import balanced
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.network import Network
from ilmgym.physics.outages import islanding_branches

Method = Literal["grpc", "grpc-printed", "enumerate"]
Name = Annotated[str, BeforeValidator(lambda name: str(name) if isinstance(name, int) else name)]
"""A branch such as "4031-4032", or a generator by its bus number."""

_PRINTED_SLACK_MW = 461.0  # the input of Table 4.1; the power flow gives 460.78


class GeneratorParams(Params):
    network: Any = param("cigre32", "A name, a MATPOWER or pandapower file, or a pandapower net")
    generators: str | Path | None = param(None, "File with ratings, reactances and mandatory bands")
    zones: str | Path | None = param(None, "File with the columns bus and zone")


class AuctionParams(GeneratorParams):
    offers: str | Path | None = param(None, "File with each generator's offers m0 to m3")
    pricing: Literal["zonal", "system"] = param("zonal", "Where a uniform price holds")
    rule: Literal["consistent", "printed"] = param(
        "consistent", "Pay by (3.1), or follow (4.13) and (4.23) to the letter"
    )
    search: Method = param("grpc", "How the generators' regions are chosen")
    worth_per_mwh: float = param(100.0, "C_L: the worth of loadability", "$/MWh", ge=0, le=1e5)
    voltage_floor: bool = param(False, "Whether loadability ends at the lower voltage limit")
    output_cap: bool = param(False, "Whether loadability ends at a generator's Pmax, as in (4.8)")


class ContractParams(GeneratorParams, Terms):
    contracts: str | Path | None = param(
        None, "A procurement's --out folder or JSON, or a file of buses and prices rho0 to rho3"
    )
    prices: str | Path | None = param(None, "File with rho0 to rho3 by zone, in place of those")
    schedule: str | Path | None = param(None, "File with the columns bus and mw")


class AuctionCase(NamedTuple):
    net: Network
    capability: Capability
    zones: Array
    offers: Prices
    price_zones: Array
    """Generators with the same entry share their prices."""


def auction_case(net: Network, params: AuctionParams) -> AuctionCase:
    if files.is_thesis_schedule(net):
        is_slack = np.arange(net.n_gen) == net.slack_gen
        net = net.replace(gen_mw=np.where(is_slack, _PRINTED_SLACK_MW, net.gen_mw))
    else:
        net = balanced(net)
    offers = files.read_offers(net, params.offers)
    zones = files.read_zones(net, params.zones, params.offers, params.generators)
    price_zones = zones if params.pricing == "zonal" else np.full(net.n_gen, "all", object)
    capability = files.read_capability(net, params.generators)
    return AuctionCase(net, capability, zones, offers, price_zones)


def dispatch_case(net: Network, params: ContractParams) -> tuple[Network, Contracts]:
    """The network with the energy market's schedule as its outputs, and the contracts."""
    schedule = params.schedule
    if schedule is None and files.is_thesis_schedule(net):
        schedule = files.thesis_file("schedule_base")
    else:
        net = balanced(net)
    if schedule is not None:
        net = net.replace(gen_mw=files.read_schedule(net, schedule))
    table = files.contracts_table(params.contracts)
    zones = files.read_zones(net, params.zones, table, params.generators)
    return net, Contracts(
        capability=files.read_capability(net, params.generators),
        zones=zones,
        prices=files.read_contracts(net, zones, table, params.prices),
        terms=Terms(**{name: getattr(params, name) for name in Terms.model_fields}),
    )


def line_outages(net: Network, names: Sequence[str]) -> list[int | None]:
    """The intact network, as None, then the branches named. "all" is every one that may go."""
    if tuple(names) == ("all",):
        return [None, *np.flatnonzero(~islanding_branches(net)).tolist()]
    return [None, *dict.fromkeys(_branch(net, name) for name in names if name != "none")]


def outage_masks(net: Network, names: Sequence[str]) -> tuple[Bools, Bools]:
    """The branches and the generators that are named."""
    branch_out, gen_out = np.zeros(net.n_branch, bool), np.zeros(net.n_gen, bool)
    for name in names:
        if not name.strip().isdecimal():
            branch_out[_branch(net, name)] = True
        elif net.bus_index(name, "outages") in net.slack_buses:
            raise InputError(f"outages: bus {name} is the slack of {net.name}, which must stay")
        else:
            gen_out[net.gens_at(name, "outages")] = True
    return branch_out, gen_out


def _branch(net: Network, name: str) -> int:
    branch = net.branch_index(name, "outages")
    if islanding_branches(net)[branch]:
        raise InputError(f"outages: losing {name} cuts buses of {net.name} off; leave it out")
    return branch
