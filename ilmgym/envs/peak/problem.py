"""A run of peak periods: its parameters, its data and what a plan of calls costs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Floats
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.data.tables.read import bundled, number, read_table, text
from ilmgym.envs.common.contracts import CostModel, Rule
from ilmgym.envs.common.customers import (
    LIAO_COSTS,
    LIAO_CUSTOMERS,
    Customers,
    default_customers,
    read_customers,
)
from ilmgym.envs.peak.programme import Budgets
from ilmgym.envs.peak.supply import Supply
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.network import Network

COVERED_MW = 1e-9
"""A shortage that exceeds the calls by no more than this is covered: 0.1 + 0.2 covers 0.3."""

_LIAO_PERIODS = bundled("liao_yousefi/liao_periods.csv")
_PERIOD_COLUMNS = [
    text("period", ""),
    number("load_scale", 1.0, aliases=["scale", "load_level"], gt=0),
    text("load_mw", ""),  # only to refuse it in place of the scale
    number("shortage_mw", aliases=["shortage"], ge=0),
]


class PeakParams(Params):
    network: Any = param("ieee14_liao", "A network's name or file, or a pandapower net")
    customers: str | Path | None = param(None, "File of customers. If unset, Liao's five")
    menus: str | Path | None = param(None, "File of the menus from which the customers signed")
    periods: str | Path | None = param(None, "File of periods. If unset, twelve bundled ones")
    period_hours: float = param(1.0, "The length of a period", "h", gt=0)
    rule: Rule = param("incentive_compatible", "How a menu pays; `published` is eq. 2 as printed")
    k1: float = param(LIAO_COSTS.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(LIAO_COSTS.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)
    loss_price_per_mwh: float = param(38.0, "The charge on losses", "$/MWh", ge=0)
    penalty_per_mwh: float = param(1000.0, "The price of an uncovered shortage", "$/MWh", gt=0)
    starts: int = param(2, "Starting points of each optimal power flow", ge=1, le=100)


@dataclass(frozen=True, eq=False)
class PeakProblem:
    """Liao's eq. 1-6. A shortage may go uncovered at a price, where eq. 4 forbids it."""

    supply: Supply
    period_names: tuple[str, ...]
    load_scale: Floats
    shortage_mw: Floats
    period_hours: float
    shortfall_charge: float = 0.0
    """$/h for leaving anything uncovered, on top of the penalty on each MWh."""

    @property
    def customers(self) -> Customers:
        return self.supply.customers

    @property
    def budgets(self) -> Budgets:
        return Budgets(np.minimum(self.customers.max_calls, len(self.load_scale)))

    def uncovered_mw(self, shortage_mw: Floats, called_mw: Floats) -> Floats:
        gap = shortage_mw - called_mw
        return np.where(gap > COVERED_MW, gap, 0.0)

    def cost(self, supply_cost: Floats, shortage_mw: Floats, called: Array) -> Floats:
        """A period's cost in dollars (eq. 1). `called` has the customers on its last axis."""
        uncovered_mw = self.uncovered_mw(shortage_mw, called @ self.customers.mw)
        payment = called @ self.customers.payment_per_hour
        penalty = self.supply.penalty_per_mwh * uncovered_mw
        penalty = penalty + self.shortfall_charge * (uncovered_mw > 0)
        return self.period_hours * (supply_cost + payment + penalty)


def peak_problem(net: Network, params: PeakParams) -> PeakProblem:
    """Read the files that `params` name. Default shortages grow with the contracted MW."""
    model = CostModel(params.k1, params.k2)
    if params.customers is not None:
        customers = read_customers(net, params.customers, params.menus, model, params.rule)
    elif params.menus is None:
        customers = default_customers(net, model, params.rule)
    elif net == BUNDLED["ieee14_liao"]():
        customers = read_customers(net, LIAO_CUSTOMERS, params.menus, model, params.rule)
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
        liao_mw = default_customers(BUNDLED["ieee14_liao"]()).mw.sum()
        shortage_mw = shortage_mw * (customers.mw.sum() / liao_mw)
    names = tuple(name or str(row + 1) for row, name in enumerate(table["period"]))
    prices = (params.loss_price_per_mwh, params.penalty_per_mwh)
    supply = Supply(net, customers, *prices, params.starts)
    return PeakProblem(supply, names, table["load_scale"], shortage_mw, params.period_hours)
