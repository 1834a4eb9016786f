"""The parameters of a congestion market, its customers, and the settings of Wu's case studies."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import field_validator

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import LoadParams
from ilmgym.data.tables.read import bundled, integer, number, read_table
from ilmgym.envs.common.calibration import OptionalLoadLevels
from ilmgym.envs.common.checks import CheckParams, checks_param
from ilmgym.envs.common.networks import NetworkParams, network_param
from ilmgym.envs.congestion.model import Mode
from ilmgym.params import none_is_empty, param
from ilmgym.physics.checks.cct import UNDAMPED
from ilmgym.physics.network import Network

BY_CASE = "If unset, Wu's"


class StudyParams(CheckParams, NetworkParams):
    """Unset values follow the network: see `Case`."""

    redispatch_share: ClassVar[float] = 1.0
    """Unless it is set, a generator moves by at most this share of the total load."""

    network: Any = network_param("ieee30_wu")
    checks: tuple[str, ...] = checks_param("thermal", min_length=1)
    mode: Mode = param("preventive", "Act before an outage, after it, or both")
    scope: Literal["shortlist", "full"] = param(
        "shortlist",
        "What fills in outages, customers and generators: the most important, or with `full` every "
        "outage that one plan can survive, every eligible customer and every running generator",
    )
    outages: tuple[str, ...] | None = param(
        None, "Branches such as 2-5, or `all`, or `none`. If unset, Wu's, or the worst"
    )
    outage_probability: tuple[float, ...] | None = param(
        None, f"One for all outages, or one for each. {BY_CASE}"
    )
    customers: str | Path | None = param(
        None, "File with bus, type and optionally curtailable_share. If unset, Wu's, or random"
    )
    type_seed: int = param(0, "Seed of the customers' types, where no file gives them", ge=0)
    generators: tuple[int, ...] | None = param(
        None, "Buses whose generators can be redispatched. If unset, Wu's, or all"
    )
    means: Literal["both", "curtailment", "redispatch"] = param("both", "What the operator may use")
    k1: float | None = param(None, f"Quadratic cost of interruption. {BY_CASE}", "$/MW²h", ge=0)
    k2: float | None = param(None, f"Linear cost at type 0. {BY_CASE}", "$/MWh", ge=0)
    marginal_type: float = param(0.4, "Only higher types are curtailed", ge=0, lt=1)
    curtailable_share: float | None = param(
        None, f"The share of a load that may be cut. {BY_CASE}", ge=0, le=1
    )
    corrective_share: float | None = param(
        None,
        f"The share of a load or of headroom that is usable after an outage. {BY_CASE}",
        ge=0,
        le=1,
    )
    max_redispatch_mw: float | None = param(None, "The most that a generator moves", "MW", ge=0)
    generator_limits: bool | None = param(
        None, "Keep to the network's output limits. If unset, yes, except on ne39_wu"
    )
    ratings: Literal["network", "derived", "auto"] = param(
        "network", "The network's own, derived from its flows, or derived if its own never bind"
    )
    fine: float | None = param(
        None, "The penalty for a limit broken by 100 %. If unset, it suits the network", "$/h", gt=0
    )

    _no_entries = none_is_empty("outages", "generators")

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        then = super().upgraded(values, format_version)
        if format_version > 1 or "cct" not in str(values.get("checks", "")):
            return then
        stated = values.get("check_settings") or {}
        return {name: value for name, value in UNDAMPED.items() if name not in stated} | then

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        return net.name if net.name in ("ieee30_wu", "ne39_wu") else None

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """`check_settings` holds only what the user stated, which calibration leaves alone."""
        parsed, own = super().parse(values, place), cls.model_fields
        stated = values.get("check_settings", values)  # stored parameters list every field
        settings = {
            name: value
            for name, value in parsed.check_settings.items()
            if name in stated or name not in own or value != own[name].default
        }
        return parsed.model_copy(update={"check_settings": settings})

    @field_validator("outages", "outage_probability", "generators", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, int | float) else value

    @field_validator("generators")
    @classmethod
    def _no_repeats(cls, value: Any) -> Any:
        if value is not None and len(set(value)) < len(value):
            raise ValueError("name each of the generators once")
        return value

    @field_validator("outage_probability")
    @classmethod
    def _probabilities(cls, value: Any) -> Any:
        if value is not None and not (value and all(0 < each <= 1 for each in value)):
            raise ValueError("a probability must be above 0 and at most 1")
        return value


class ReliefParams(StudyParams, LoadParams):
    redispatch_share: ClassVar[float] = 0.1

    ratings: Literal["network", "derived", "auto"] = param(
        "auto", StudyParams.model_fields["ratings"].description or ""
    )
    load_levels: OptionalLoadLevels = param(
        None, "Least and greatest load, as shares of the network's. If unset, Wu's or fitted"
    )
    load_spread: float | None = param(
        None, "How far each load strays from the level, as a share. If unset, 0.05", ge=0, lt=1
    )
    type_spread: float = param(0.1, "How far each customer's type strays", ge=0, le=1)
    redispatch_prices: tuple[float, float] | None = param(
        None, f"Least and greatest price of redispatch. {BY_CASE}", "$/MWh"
    )

    @field_validator("redispatch_prices")
    @classmethod
    def _prices_in_order(cls, value: Any) -> Any:
        if value is not None and not 0 < value[0] <= value[1]:
            raise ValueError("give two numbers above 0, the lesser first")
        return value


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

    customers: str | Path | None = None
    generators: tuple[int, ...] | None = None
    outages: tuple[str, ...] | None = None
    outage_probability: float = 0.05
    k1: float = 0.0025
    k2: float = 23.0
    curtailable_share: float = 0.4
    corrective_share: float = 0.4
    redispatch_prices: tuple[float, float] = (2.0, 10.0)
    generator_limits: bool = True

    # The rest is not Wu's.
    load_levels: tuple[float, float] = (0.6, 1.0)
    load_spread: float = 0.05
    type_spread: float = 0.1
    max_redispatch_mw: float | None = None
    fine: float | None = None

    def overridden(self, params: StudyParams) -> "Case":
        """With what the user has set. The probabilities stay, since they depend on the outages."""
        names = {field.name for field in fields(self)} - {"outage_probability"}
        stated: dict[str, Any] = {
            name: value for name, value in params if name in names and value is not None
        }
        unlisted: dict[str, Any] = (
            {"outages": None, "generators": None} if params.scope == "full" else {}
        )
        return replace(self, **unlisted | stated)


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
    # Wu prints no output limits, and the printed moves break those of the standard case.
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


def papers_case(preset: str | None, checks: Collection[str]) -> Case | None:
    """Wu's settings on Wu's networks. On 39 buses the checks decide the chapter."""
    if preset == "ieee30_wu":
        return _CHAPTER_5
    if preset != "ne39_wu":
        return None
    outages = tuple(
        name for check, names in _OUTAGES_39.items() if check in checks for name in names
    )
    if "cct" in checks:
        return replace(_CHAPTER_7, outages=outages)
    return replace(_CHAPTER_6, outages=outages or _OUTAGES_39["thermal"])
