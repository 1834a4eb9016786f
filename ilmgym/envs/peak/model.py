"""Whom a distributor interrupts in each peak period: Liao, Chen and Chen (2011), (1)-(6).

With u_it = 1 where customer i is called in period t, for its x_i MW and its payment S_i:

    minimise   sum_t [ sum_g C_g(P_gt) + sum_i u_it S_i + alpha loss_t ]        (1)
    such that  sum_i u_it x_i >= shortage_t           in each period            (4)
               sum_t u_it <= max_calls_i              for each customer         (5)
               the AC network carries the load less u_it x_i within its limits  (6)

(2) and (3) design the contracts (x_i, S_i), and are in `envs.common`. Here (4) and the limits of
(6) may be broken at a price, so that every plan has a cost. The paper prints the interruption in
(6) with the sign of an added load, which is corrected.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Problem, add_grid, column, generation_cost

COVERED_MW = 1e-9
"""A shortage that exceeds the calls by no more than this is covered: 0.1 + 0.2 covers 0.3."""
DEFAULT_GEN_COST = (0.01, 40.0, 0.0)
"""c2, c1 and c0 of a generator whose file gives no cost: those of case14's most expensive units."""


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


@dataclass(frozen=True, eq=False)
class PeakProblem:
    """A run of peak periods. In every method, `called` is u, with customers on its last axis."""

    net: Network
    customers: Customers
    period_names: tuple[str, ...]
    load_scale: Floats
    shortage_mw: Floats
    period_hours: float
    loss_price_per_mwh: float
    """Alpha."""
    penalty_per_mwh: float
    shortfall_charge: float = 0.0
    """$/h for leaving anything uncovered, on top of the penalty on each MWh."""
    free_mvar: bool = False

    def cost(self, supply_cost: Floats, shortage_mw: Floats, called: Array) -> Floats:
        """(1) for one period in dollars, given the optimum of `supply_programme`."""
        uncovered_mw = self.uncovered_mw(shortage_mw, called @ self.customers.mw)
        payment = called @ self.customers.payment_per_hour
        penalty = self.penalty_per_mwh * uncovered_mw + self.shortfall_charge * (uncovered_mw > 0)
        return self.period_hours * (supply_cost + payment + penalty)

    def uncovered_mw(self, shortage_mw: Floats, called_mw: Floats) -> Floats:
        """How far (4) is broken."""
        gap = shortage_mw - called_mw
        return np.where(gap > COVERED_MW, gap, 0.0)

    @property
    def max_calls(self) -> Ints:
        """The right-hand side of (5), as far as there are periods to use it in."""
        return np.minimum(self.customers.max_calls, len(self.load_scale))

    def loads(self, load_scale: float, called: Array) -> dict[str, Any]:
        """The loads of (6). A call lowers the active load and leaves the reactive load as it is."""
        relief_mw = np.bincount(self.customers.bus, self.customers.mw * called, self.net.n_bus)
        return {
            "load_mw": load_scale * self.net.load_mw - relief_mw,
            "load_mvar": load_scale * self.net.load_mvar,
        }

    def supply_programme(self, soft: bool) -> Problem:
        """The purchases and losses of (1) subject to (6), with `loads` as its parameters."""
        costs = np.where(np.isnan(self.net.gen_cost), DEFAULT_GEN_COST, self.net.gen_cost)
        net, model = self.net.replace(gen_cost=costs), Model()
        leeway: dict[str, Any] = {}
        if soft:
            slack = partial(model.variable, size=net.n_bus, lower=0, scale=net.base_mva, spread=0)
            gaps = [slack(name) for name in ("short_mw", "spare_mw", "short_mvar", "spare_mvar")]
            leeway = {"injection_mw": gaps[0] - gaps[1], "injection_mvar": gaps[2] - gaps[3]}
            leeway |= dict.fromkeys(("branch_limits", "voltage_limits", "angle_limits"), "soft")
        grid = add_grid(model, net, free_mvar=self.free_mvar, **leeway)
        lost_mw = ca.sum1(grid.gen_mw) - ca.sum1(grid.load_mw - leeway.get("injection_mw", 0))
        model.report("lost_mw", lost_mw)
        model.cost("purchase", generation_cost(net, grid.gen_mw, model))
        model.cost("losses", self.loss_price_per_mwh * lost_mw)
        if soft:
            over_mw = grid.overload * net.rating_mva[np.isfinite(net.rating_mva)]
            off_pu = column(ca.vertcat(grid.vm_violation, grid.angle_violation))
            breach_mw = column(ca.vertcat(*gaps, over_mw, net.base_mva * off_pu))
            model.cost("violation", self.penalty_per_mwh * breach_mw)
        return model.build()

    @property
    def insecurity_cost(self) -> float:
        """$/h for any breach of (6), however small, so that no saving on calls can pay for one."""
        return self.penalty_per_mwh * float(self.customers.mw.sum())
