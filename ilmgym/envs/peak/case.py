"""The parameters, customers and periods of a peak, and the forecasts that PeakDispatch shows."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import Days, LoadParams, read_known_values
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import Table, bundled, integer, number, read_table, text
from ilmgym.envs.common.calibration import (
    AIMED_SECURE,
    LEAST_SECURE,
    NotReal,
    OptionalLoadLevels,
    calibrated,
    has_own_dispatch,
)
from ilmgym.envs.common.contracts import (
    LIAO_COSTS,
    CostModel,
    Rule,
    liao_rents,
    optimal_menu,
    own_rents,
)
from ilmgym.envs.common.networks import NetworkParams, Opened, details_left_out, network_param
from ilmgym.envs.peak.model import DEFAULT_GEN_COST, Customers, PeakProblem
from ilmgym.envs.peak.solve import Supply
from ilmgym.errors import InputError, error_at
from ilmgym.params import param
from ilmgym.physics.network import Network

PAPER_NETWORK = "ieee14_liao"
LIAO_CUSTOMERS = bundled("liao_yousefi/liao_customers.csv")
LIAO_MENUS = bundled("liao_yousefi/liao_menus.csv")
ERRORS = np.array([-1.0, 0.0, 1.0])
"""The load is below its forecast, on it or above it."""

# Where the firm supply is not given, a day's peak is short by this share of the contracted MW, and
# the shortage ends where the load scale is this far below that peak.
_PEAK_SHORTAGE = 0.6
_SHORTAGE_BAND = 0.04

_SERIES_LEVELS = (0.7, 1.02)
_LOAD_SHARES = (0.96, 0.92, 0.85, 0.75, 0.65, 0.5, 0.35, 0.2, 1.1, 1.25)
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
_LIAO_PERIODS = bundled("liao_yousefi/liao_periods.csv")
_PERIOD_COLUMNS = [
    text("period", ""),
    number("load_scale", 1.0, aliases=["scale", "load_level"], gt=0),
    text("load_mw", ""),  # only to refuse it in place of the scale
    number("shortage_mw", aliases=["shortage"], ge=0),
]


class PeakParams(NetworkParams):
    network: Any = network_param(PAPER_NETWORK)
    customers: str | Path | None = param(None, "File of customers. If unset, Liao's five")
    menus: str | Path | None = param(None, "File of the menus from which the customers signed")
    periods: str | Path | None = param(None, "File of periods. If unset, twelve bundled ones")
    period_hours: float = param(1.0, "The length of a period", "h", gt=0)
    rule: Rule = param("incentive_compatible", "How a menu pays; `published` is Liao's rule")
    k1: float = param(LIAO_COSTS.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(LIAO_COSTS.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)
    loss_price_per_mwh: float = param(38.0, "The charge on losses", "$/MWh", ge=0)
    penalty_per_mwh: float = param(1000.0, "The price of an uncovered shortage", "$/MWh", gt=0)
    free_mvar: bool = param(
        False, "Whether generators that regulate no voltage may use their reactive range"
    )
    starts: int = param(2, "Starting points of each optimal power flow", ge=1, le=100)


class PeakDispatchParams(PeakParams, LoadParams):
    shortage_chance: float = param(0.7, "The chance that a forecast shortage strikes", ge=0, le=1)
    load_error: float = param(0.01, "How far the load scale may be off its forecast", ge=0, lt=0.5)
    shortage_error: float = param(
        0.1, "The error of the shortage's forecast, as a share of the contracted MW", ge=0
    )
    persistence: float = param(0.6, "The chance that an error lasts another period", ge=0, le=1)
    load_levels: OptionalLoadLevels = param(
        None,
        "The least and greatest forecast, as multiples of the network's load. If unset, those of "
        "`periods`, or 0.7 and 1.02 for `loads`",
    )
    load_rungs: int = param(10, "The most levels to which the load is rounded", ge=2, le=200)
    firm_supply_mw: float | None = param(None, "Load of `loads` above this is short", "MW", ge=0)

    aliases: ClassVar = {
        "least_load_scale": ("load_levels", 0),
        "greatest_load_scale": ("load_levels", 1),
    }

    @classmethod
    def renamed(cls, values: Mapping[str, Any], place: str = "") -> dict[str, Any]:
        """One whole number for `load_levels` is the former way to give `load_rungs`."""
        # The former names of the ends applied to a series alone.
        has_series = str(values.get("loads")).lower() != "none"
        values = {name: it for name, it in values.items() if has_series or name not in cls.aliases}
        if re.fullmatch(r"\d+(\.0*)?", str(values.get("load_levels")).strip()):
            if "load_rungs" in values:
                raise error_at(place, "load_levels takes the least and greatest load, as 0.7,1")
            values["load_rungs"] = values.pop("load_levels")
        present = super().renamed(values, place)
        if values.keys() & cls.aliases.keys():  # a former name may give only one end
            ends = zip(present["load_levels"], _SERIES_LEVELS, strict=True)
            present["load_levels"] = tuple(usual if end is None else end for end, usual in ends)
        return present


def peak_problem(opened: Opened, params: PeakParams) -> PeakProblem:
    """Read the files that `params` name. Default shortages grow with the contracted MW."""
    net, model = opened.net, CostModel(params.k1, params.k2)
    if params.customers is not None:
        customers = read_customers(net, params.customers, params.menus, model, params.rule)
    elif opened.preset == PAPER_NETWORK:
        menus = params.menus or LIAO_MENUS
        customers = read_customers(net, LIAO_CUSTOMERS, menus, model, params.rule)
    elif params.menus is None:
        customers = _customers_at_largest_loads(net, _liaos_customers(model, params.rule))
    else:
        raise InputError(f"menus={params.menus}: also give `customers`, to say who has signed what")

    source = _LIAO_PERIODS if params.periods is None else params.periods
    table = read_table(source, _PERIOD_COLUMNS, max_rows=limits.OFFERS)
    if table.has("load_mw") and not table.has("load_scale"):
        raise InputError(
            f"{table.name}: the column {table.headers['load_mw']!r} is not read; give load_scale, "
            f"each period's load over the {net.load_mw.sum():g} MW of {net.name}"
        )
    shortage_mw = table["shortage_mw"]
    if params.periods is None:
        shortage_mw = shortage_mw * (customers.mw.sum() / _liaos_customers().mw.sum())
    names = tuple(name or str(row + 1) for row, name in enumerate(table["period"]))
    prices = (params.loss_price_per_mwh, params.penalty_per_mwh)
    periods = names, table["load_scale"], shortage_mw, params.period_hours
    return PeakProblem(net, customers, *periods, *prices, free_mvar=params.free_mvar)


def assumptions(opened: Opened, params: PeakParams) -> list[str]:
    """What stands in for data that the user has not given."""
    net, (c2, c1, _) = opened.net, DEFAULT_GEN_COST
    remarks = list(net.remarks)
    if unpriced := np.isnan(net.gen_cost).any(axis=1).sum():
        remarks.append(f"{unpriced} generator(s) have no cost, so it is {c2:g} P^2 + {c1:g} P.")
    slopes = np.divide(*np.diff(net.gen_cost_points, axis=1).T[::-1]).T
    if concave := (np.diff(slopes, axis=1) < -1e-9).any(axis=1).sum():
        remarks.append(f"{concave} piecewise linear cost(s) are replaced by their convex envelope.")
    if not params.free_mvar:
        held = details_left_out(net, ("angle_limits", "piecewise_costs"))
        remarks += [f"{remark} Set free_mvar=true to change that." for remark in held]
    if params.customers is None and opened.preset != PAPER_NETWORK:
        remarks.append("Liao's customers sit at the largest loads; set customers=FILE for yours.")
    return remarks


def at_levels(problem: PeakProblem, load_levels: tuple[float, float] | None) -> PeakProblem:
    """The periods with their loads stretched or shifted onto that range."""
    own = problem.load_scale.min(), problem.load_scale.max()
    if load_levels is None or load_levels == own:
        return problem
    return replace(problem, load_scale=np.interp(problem.load_scale, own, load_levels))


def calibrated_params(
    opened: Opened, problem: PeakProblem, params: PeakDispatchParams
) -> tuple[PeakDispatchParams, list[str]]:
    """`params` with a range of load that the network can carry, unless the user has set one."""
    own = float(problem.load_scale.min()), float(problem.load_scale.max())
    low, high = _SERIES_LEVELS if params.loads else own
    if params.load_levels is None:
        params = params.model_copy(update={"load_levels": (low, high)})
        params.model_fields_set.discard("load_levels")
    # A file of periods states its loads, just as `load_levels` does.
    if opened.preset == PAPER_NETWORK or (params.periods is not None and not params.loads):
        return params, []
    alternatives = [(round(share * low, 3), round(share * high, 3)) for share in _LOAD_SHARES]
    if low < high:  # where light load is the trouble
        alternatives += [(round(high - share * (high - low), 3), high) for share in (0.6, 0.3)]
    supply = Supply(problem, params.starts)
    can_keep_limits = cache(supply.can_keep_limits)

    def trial(candidate: PeakDispatchParams, is_default: bool) -> dict[str, Any]:
        periods = at_levels(problem, candidate.load_levels)
        forecasts = Forecasts(periods, candidate.model_copy(update={"days": "all"}))
        shares = np.bincount(forecasts.level.ravel()) / forecasts.level.size
        least = LEAST_SECURE if has_own_dispatch(params, opened.net) else AIMED_SECURE
        allowed = (1 - least) * is_default
        for rung in np.flatnonzero(shares)[::-1]:
            allowed -= shares[rung] * (not can_keep_limits(float(forecasts.ladder[rung])))
            if allowed < 0:
                raise NotReal(
                    f"no dispatch keeps the network's limits at {forecasts.ladder[rung]:.3g} "
                    "times its load"
                )
        return {}

    changes = [{"load_levels": levels} for levels in alternatives]
    return calibrated(params, opened.net, ["load_levels"], changes, trial)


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


def _liaos_customers(
    model: CostModel = LIAO_COSTS, rule: Rule = "incentive_compatible"
) -> Customers:
    return read_customers(BUNDLED[PAPER_NETWORK](), LIAO_CUSTOMERS, LIAO_MENUS, model, rule)


def _customers_at_largest_loads(net: Network, liao: Customers) -> Customers:
    """They keep their prices a MWh. Their MW grow with the total load, up to half of a bus's."""
    home = BUNDLED[PAPER_NETWORK]()
    count = min(len(liao), int((net.load_mw > 0).sum()))
    if not count:
        raise InputError(f"{net.name} has no load to interrupt; give a network with loads")
    chosen = np.argsort(-liao.mw, kind="stable")[:count]
    bus = np.argsort(-net.load_mw, kind="stable")[:count]
    most = (_LARGEST_DEFAULT_SHARE * net.load_mw[bus] / liao.mw[chosen]).min()
    growth = min(net.load_mw.clip(0).sum() / home.load_mw.sum(), most)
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


class Forecasts:
    """One forecast a day: the problem's own periods, or those around each peak of a load series."""

    def __init__(self, problem: PeakProblem, params: PeakDispatchParams) -> None:
        self.days: Days | None = None
        load_scale, shortage_mw = problem.load_scale[None], problem.shortage_mw[None]
        span, worst_mw = problem.load_scale, problem.shortage_mw.max()
        if params.loads is not None:
            load_scale = self._peak_windows(params, len(problem.load_scale))
            shortage_mw = _shortage_of_series(problem, params, load_scale)
            span = np.array(params.load_levels)
            worst_mw = _shortage_of_series(problem, params, span).max()
        elif params.firm_supply_mw is not None:
            raise InputError(
                "firm_supply_mw needs a series in `loads`; or put shortages in `periods`"
            )

        self.ladder = _ladder(span, params)
        """The load scales at which the network is solved."""
        actual = load_scale[..., None] + params.load_error * ERRORS
        self.level: Ints = np.searchsorted((self.ladder[1:] + self.ladder[:-1]) / 2, actual)
        """[day, period, error]: the nearest rung."""
        error_mw = params.shortage_error * problem.customers.mw.sum() * ERRORS
        self.shortage_mw: Floats = (shortage_mw[..., None] + error_mw).clip(0)
        """[day, period, error]: the shortage, if it strikes."""
        self.shortage_mw[shortage_mw == 0] = 0
        self.strike_chances = np.array([1 - params.shortage_chance, params.shortage_chance])
        redrawn = np.full((len(ERRORS), len(ERRORS)), (1 - params.persistence) / len(ERRORS))
        self.transition = redrawn + params.persistence * np.eye(len(ERRORS))

        # The same scale for training days and held-out ones.
        self.largest_shortage_mw = max(worst_mw + error_mw[-1], problem.customers.mw.sum(), 1e-9)
        self.outlook = self._outlook(load_scale, shortage_mw)
        """[day, period, error, entry]: the part of an observation that no call can change."""

    def _outlook(self, load_scale: Floats, shortage_mw: Floats) -> Floats:
        """Shares from 0 to 1. One more period follows the last, for the final observation."""
        periods = load_scale.shape[1]
        number = np.arange(periods + 1)
        load_now = np.zeros((len(load_scale), 1, 1))  # `observations` takes it from the state
        now = np.broadcast_arrays(number[:, None] / periods, (ERRORS + 1) / 2, load_now)
        shortage = _later(shortage_mw / self.largest_shortage_mw)
        load = _later((load_scale - self.ladder[0]) / (np.ptp(self.ladder) or 1))
        later = np.concatenate([shortage.mean(-1, keepdims=True), shortage, load], -1)
        later = later[:, :, None].repeat(len(ERRORS), 2)
        return np.concatenate([np.stack(now, -1), later], -1).clip(0, 1)

    def _peak_windows(self, params: PeakDispatchParams, periods: int) -> Floats:
        """[day, period]: the load scales of the periods centred on each day's peak."""
        import pandas as pd

        assert params.loads is not None and params.load_levels is not None
        low, high = params.load_levels
        if low == high:
            raise InputError("load_levels: a series needs a least load below the greatest")
        series = read_known_values(params.loads, params.load_column, params)
        zone = series.attrs.get("tz") or "UTC"
        series = series.resample(pd.Timedelta(hours=params.period_hours), origin="start").mean()
        series = series.dropna()
        series.attrs["tz"] = zone
        self.days = Days(series, params, params.loads)
        if (swing := np.ptp(series.to_numpy())) == 0:
            raise InputError(f"{params.loads}: {series.name!r} never changes; check load_column")

        chosen = (series.iloc[self.days.rows] - series.min()) / swing
        dates = chosen.index.tz_convert(zone).date
        peaks = chosen.reset_index(drop=True).groupby(dates).idxmax().to_numpy()
        first = np.clip(peaks - periods // 2, 0, max(len(chosen) - periods, 0))
        position = chosen.to_numpy()[(first[:, None] + np.arange(periods)) % len(chosen)]
        return low + (high - low) * position


def _shortage_of_series(
    problem: PeakProblem, params: PeakDispatchParams, load_scale: Floats
) -> Floats:
    if params.firm_supply_mw is not None:
        return (load_scale * problem.net.load_mw.sum() - params.firm_supply_mw).clip(0)
    below_peak = load_scale.max(-1, keepdims=True) - load_scale
    return _PEAK_SHORTAGE * problem.customers.mw.sum() * (1 - below_peak / _SHORTAGE_BAND).clip(0)


def _later(values: Floats) -> Floats:
    """[day, period, k]: the value k + 1 periods on, and 0 past the end."""
    periods = values.shape[1]
    padded = np.pad(values, [(0, 0), (0, periods + 1)])
    return padded[:, 1 + np.arange(periods + 1)[:, None] + np.arange(max(periods - 1, 1))]


def _ladder(span: Floats, params: PeakDispatchParams) -> Floats:
    """Every scale that can occur if they are few enough, and otherwise evenly spaced ones."""
    scales = np.unique((span[:, None] + params.load_error * ERRORS).round(12))
    if scales[0] <= 0:
        raise InputError(f"load_error={params.load_error:g} would leave no load; make it smaller")
    if params.loads is None and len(scales) <= params.load_rungs:
        return scales
    return np.linspace(scales[0], scales[-1], params.load_rungs)
