"""Capability data, zones, offers, contracts and schedules: El-Samahy's, a user's, or defaults.

Every table names generators by `bus`. One row stands for all the generators at its bus; several
rows are matched to them in the network's order.
"""

import json
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ilmgym import limits
from ilmgym.arrays import Array, Floats, Ints
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import Column, Table, bundled, integer, number, read_table, text
from ilmgym.envs.common.networks import NetworkParams, Opened, details_left_out, network_param
from ilmgym.envs.reactive.model.generators import Capability, Prices
from ilmgym.errors import InputError
from ilmgym.params import param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network

Source: TypeAlias = str | Path | pd.DataFrame

PAPER_NETWORK = "cigre32"
TERMINAL_VM = 1.05
_DEFAULT_XS_ON_OWN_RATING = 1.8
_DEFAULT_OPPORTUNITY_RATIO = 1.6
_DEFAULT_POWER_FACTOR = 0.9
_SYSTEM_WIDE_PRICES = (0.92, 0.91, 0.90, 0.36)  # Table 4.6, case II
_PRICE_UNITS = ("usd_per_h", "usd_per_mvarh", "usd_per_mvarh", "usd_per_mvar2h")
_OPERATING_POINT = ("load_mw", "gen_mw")
_BUS = integer("bus")


class GeneratorParams(NetworkParams):
    network: Any = network_param(PAPER_NETWORK)
    generators: str | Path | None = param(None, "File with ratings, reactances and mandatory bands")
    zones: str | Path | None = param(None, "File with the columns bus and zone")

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        return PAPER_NETWORK if _has_papers_generators(net) else None


def _has_papers_generators(net: Network) -> bool:
    paper = BUNDLED[PAPER_NETWORK]()
    same_buses = np.array_equal(net.bus_ids[net.gen_bus], paper.bus_ids[paper.gen_bus])
    return same_buses and np.array_equal(net.gen_max_mw, paper.gen_max_mw)


def has_papers_schedule(opened: Opened) -> bool:
    """Whether the preset is El-Samahy's, with loads and outputs that his schedules fit."""
    paper = BUNDLED[PAPER_NETWORK]()
    same = (np.array_equal(getattr(opened.net, it), getattr(paper, it)) for it in _OPERATING_POINT)
    return opened.preset == PAPER_NETWORK and all(same)


def preset_file(opened: Opened, name: str) -> Path | None:
    return paper_file(name) if opened.preset == PAPER_NETWORK else None


def network_remarks(opened: Opened) -> list[str]:
    net, remarks = opened.net, list(opened.net.remarks)
    if opened.preset != PAPER_NETWORK and _has_papers_generators(net):
        remarks.append(
            f"{net.name} differs from {PAPER_NETWORK}, so El-Samahy's capability curves, zones and "
            f"contracts are not used. Set preset={PAPER_NETWORK} to use them."
        )
    return remarks + details_left_out(net, respected=("piecewise_costs", "free_mvar"))


def paper_file(name: str) -> Path:
    return bundled(f"cigre32/reactive_{name}.csv")


def read_capability(net: Network, *sources: Source | None) -> Capability:
    """The curves of a network's generators, whose real outputs must be filled in.

    A later source overrides an earlier one. Without a rating, the rated point is (Pmax, Qmax).
    """
    columns = [
        number("rating_mva", np.nan, gt=0),
        number("power_factor", np.nan, gt=0, le=1),
        number("xs_pu", np.nan, gt=0),
        number("min_mvar", np.nan, aliases=["qmin_mvar"], le=0),
        number("lead_mvar", np.nan, le=0),
        number("lag_mvar", np.nan, ge=0),
        number("opportunity_ratio", np.nan, ge=1),
    ]
    given = {column.name: np.full(net.n_gen, np.nan) for column in columns}
    for each in (source for source in sources if source is not None):
        table, rows = _read_by_generator(net, each, columns)
        if not any(table.has(name) for name in given):
            raise InputError(f"{table.name}: has none of the columns {', '.join(given)}")
        given = {name: _or(_at(table, name, rows), old) for name, old in given.items()}
    rated_mw, rated_mvar = _rated_point(net, given["rating_mva"], given["power_factor"])
    rating = np.maximum(np.hypot(rated_mw, rated_mvar), 1e-6)
    xs = _or(given["xs_pu"], _DEFAULT_XS_ON_OWN_RATING * net.base_mva / rating)
    least = _or(given["min_mvar"], np.where(np.isinf(net.gen_min_mvar), -rating, net.gen_min_mvar))
    least = np.where(net.gen_regulates, least, net.gen_mvar)
    lead, lag = (np.maximum(_or(given[side], 0.0), least) for side in ("lead_mvar", "lag_mvar"))
    return Capability(
        rated_mw=rated_mw,
        rated_mvar=rated_mvar,
        field_offset_mvar=TERMINAL_VM**2 / xs * net.base_mva,
        min_mw=np.maximum(net.gen_min_mw, 0.0),
        min_mvar=least,
        lead_mvar=np.where(net.gen_regulates, lead, least),
        lag_mvar=np.where(net.gen_regulates, lag, least),
        opportunity_ratio=_or(given["opportunity_ratio"], _DEFAULT_OPPORTUNITY_RATIO),
    )


def read_zones(net: Network, source: Source | None = None, *fallbacks: Source | None) -> Array:
    """Each generator's zone: from `source`, a fallback's `zone` column, or the network's areas."""
    if source is not None:
        table = read_table(source, [_BUS, text("zone")], max_rows=limits.BUSES)
        table.require_unique("bus")
        by_bus = dict(zip(table.buses(net), table["zone"], strict=True))
        for bus in net.gen_bus[net.gen_regulates]:
            if bus not in by_bus:
                raise InputError(f"{table.name}: generator bus {net.bus_ids[bus]} needs a zone")
        return np.array([by_bus.get(bus, "none") for bus in net.gen_bus], dtype=object)
    for each in (fallback for fallback in fallbacks if fallback is not None):
        table, rows = _read_by_generator(net, each, [text("zone", "")])
        if table.has("zone"):
            table.require(table["zone"] != "", "zone", "is empty; every row needs a zone")
            return np.where(rows >= 0, table["zone"][rows], "none")
    return net.area[net.gen_bus].astype(str).astype(object)


def read_offers(net: Network, source: Source | None = None) -> Prices:
    """Each generator's offers. By default El-Samahy's twenty, repeated as often as needed."""
    columns = _price_columns("m", required=1)
    if source is None:
        table = read_table(paper_file("offers"), columns)
        rows = np.where(net.gen_regulates, np.arange(net.n_gen) % len(table), -1)
    else:
        table, rows = _read_by_generator(net, source, columns)
        _require_usage_price(table)
    return _prices(net, table, rows)


def contracts_table(source: Source | None) -> Source | None:
    """The table of contracts in a procurement's `--out` folder or JSON; any other as it is."""
    if source is None or isinstance(source, pd.DataFrame):
        return source
    path = Path(source).expanduser()
    if path.is_dir():
        path /= "result.json"
    if path.suffix.lower() != ".json":
        return source
    try:
        awards = pd.DataFrame(json.loads(path.read_bytes())["awards"])
        return awards[["bus", "zone", "contracted", *Prices._fields]].astype({"contracted": int})
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path}: is not the result of `ilmgym clear reactive-procurement`; "
            "give its --out folder or its JSON, or a table of contracts"
        ) from None


def read_contracts(
    net: Network, zones: Array, source: Source | None = None, zonal_prices: Source | None = None
) -> Prices:
    """Each generator's prices, which are all NaN if it has no contract.

    With `zonal_prices`, `source` only lists the generators. Without a `source`, every regulating
    generator has a contract.
    """
    if source is None:
        contracted = net.gen_regulates
        prices = Prices(*(np.full(net.n_gen, price) for price in _SYSTEM_WIDE_PRICES))
    else:
        columns = [text("contracted", "1"), *_price_columns("rho", required=0)]
        table, rows = _read_by_generator(net, source, columns)
        answers = np.array([answer.lower() for answer in table["contracted"]])
        yes, no = np.isin(answers, ["1", "true", "yes"]), np.isin(answers, ["0", "false", "no"])
        table.require(yes | no, "contracted", "must be true or false")
        if zonal_prices is None:
            _require_usage_price(table)
        contracted = (rows >= 0) & yes[rows] & net.gen_regulates
        prices = _prices(net, table, rows)
    if zonal_prices is not None:
        prices = _prices_by_zone(net, zones, contracted, zonal_prices)
    prices = prices._replace(availability_per_h=np.nan_to_num(prices.availability_per_h))
    return Prices(*np.where(contracted, prices, np.nan))


def read_schedule(net: Network, source: Source) -> Floats:
    """Each generator's scheduled MW. One that the table leaves out keeps the network's."""
    table, rows = _read_by_generator(net, source, [number("mw", aliases=["p_mw", "pg"])])
    shared = np.bincount(rows[rows >= 0], minlength=len(table)) > 1
    table.require(~shared, "bus", "has several generators; give a row for each")
    mw = _or(_at(table, "mw", rows), net.gen_mw)
    for generator in np.flatnonzero((rows >= 0) & (mw > net.gen_max_mw + 1e-6)):
        cause = f"{mw[generator]:g} is over the generator's {net.gen_max_mw[generator]:g} MW"
        raise table.error(rows[generator], "mw", cause)
    return mw


def read_balance(net: Network, source: Source | None, default_mw: float) -> tuple[Floats, Floats]:
    """The most upward and downward balance service at each bus. A table's other buses have none."""
    if source is None:
        return np.full(net.n_bus, default_mw), np.full(net.n_bus, default_mw)
    columns = [_BUS, number("up_mw", ge=0), number("down_mw", ge=0)]
    table = read_table(source, columns, max_rows=limits.OFFERS)
    buses = table.buses(net)
    up_mw, down_mw = (np.bincount(buses, table[name], net.n_bus) for name in ("up_mw", "down_mw"))
    return up_mw.astype(float), down_mw.astype(float)


def _rated_point(net: Network, rating: Floats, power_factor: Floats) -> tuple[Floats, Floats]:
    output = np.abs(net.gen_mw)
    mw = np.where(np.isinf(net.gen_max_mw), 1.25 * output, np.maximum(net.gen_max_mw, output))
    usual_mvar = np.maximum(mw, net.base_mva) * np.tan(np.arccos(_DEFAULT_POWER_FACTOR))
    mvar = np.where(np.isinf(net.gen_max_mvar), usual_mvar, np.maximum(net.gen_max_mvar, 0.0))
    stated = ~np.isnan(rating) | ~np.isnan(power_factor)
    cosine = _or(power_factor, _DEFAULT_POWER_FACTOR)
    rating = _or(rating, mw / cosine)
    sine = np.sqrt(1 - cosine**2)
    return np.where(stated, rating * cosine, mw), np.where(stated, rating * sine, mvar)


def _price_columns(symbol: str, required: int) -> list[Column]:
    """The four components, also under El-Samahy's symbols. The first `required` are needed."""
    return [
        number(
            name,
            None if k < required else np.nan,
            aliases=[f"{symbol}{k}", f"{symbol}{k}_{unit}"],
            ge=0,
        )
        for k, (name, unit) in enumerate(zip(Prices._fields, _PRICE_UNITS, strict=True))
    ]


def _require_usage_price(table: Table) -> None:
    for name in ("under_per_mvarh", "over_per_mvarh"):
        if not table.has(name):
            raise InputError(f"{table.name}: needs the column {name}; leave empty what is not sold")


def _prices(net: Network, table: Table, rows: Ints) -> Prices:
    rows = np.where(net.gen_regulates, rows, -1)
    return Prices(*(_at(table, name, rows) for name in Prices._fields))


def _prices_by_zone(net: Network, zones: Array, contracted: Array, source: Source) -> Prices:
    table = read_table(source, [text("zone"), *_price_columns("rho", required=0)])
    table.require_unique("zone")
    _require_usage_price(table)
    row_of = {zone: row for row, zone in enumerate(table["zone"])}
    for zone in zones[contracted]:
        if zone not in row_of:
            raise InputError(f"{table.name}: zone {zone!r} has contracts, so it needs a row")
    return _prices(net, table, np.array([row_of.get(zone, -1) for zone in zones]))


def _read_by_generator(net: Network, source: Source, columns: list[Column]) -> tuple[Table, Ints]:
    """The table, and each generator's row in it, or -1."""
    table = read_table(source, [_BUS, *columns], max_rows=limits.OFFERS)
    buses, rows = table.buses(net), np.full(net.n_gen, -1)
    for bus in dict.fromkeys(buses.tolist()):
        own, generators = np.flatnonzero(buses == bus), np.flatnonzero(net.gen_bus == bus)
        if not len(generators):
            raise table.error(own[0], "bus", f"{net.name} has no generator at {net.bus_ids[bus]}")
        if len(own) not in (1, len(generators)):
            cause = f"{len(own)} rows for the {len(generators)} generator(s) at {net.bus_ids[bus]}"
            raise table.error(own[-1], "bus", f"{cause}; give one row, or one for each")
        rows[generators] = own
    return table, rows


def _at(table: Table, column: str, rows: Ints) -> Floats:
    return np.where(rows >= 0, table[column][rows], np.nan)


def _or(values: Floats, default: Any) -> Floats:
    return np.where(np.isnan(values), default, values)


def balanced(net: Network) -> Network:
    """The network with its slack's output filled in, so that the schedule covers the losses."""
    flow = power_flow(net)
    if not flow.solved[0]:
        raise InputError(f"{net.name}: its power flow has no solution; check loads and generation")
    return net.replace(gen_mw=flow.gen_mw[0])
