"""The cost of supplying one period's load, and its nodal prices, by AC optimal power flow."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.cache import cached_each
from ilmgym.envs.common.customers import Customers
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.physics.opf import Problem

DEFAULT_GEN_COST = (0.01, 40.0, 0.0)
"""c2, c1 and c0 of a generator whose file gives no cost: those of case14's dearest units."""


class Dispatch(NamedTuple):
    """The purchases of one period, or of a stack of them. Money is in $/h."""

    purchase_cost: Floats
    loss_cost: Floats
    violation_cost: Floats
    within_limits: Bools
    loss_mw: Floats
    gen_mw: Floats
    price_per_mwh: Floats
    """At each bus: the rise in cost for one more MW of load."""
    vm: Floats

    @property
    def cost(self) -> Floats:
        return self.purchase_cost + self.loss_cost + self.violation_cost

    def at(self, *place: Any) -> "Dispatch":
        """Part of a stack."""
        return Dispatch(*(column[place] for column in self))


@dataclass(frozen=True, eq=False)
class Supply:
    """The purchase and loss terms of Liao's eq. 1, subject to the network (eq. 6).

    Eq. 6 prints the interrupted load with the sign of an added one, which is corrected here.
    A call lowers the active load and leaves the reactive load as it is.
    """

    net: Network
    customers: Customers
    loss_price_per_mwh: float
    penalty_per_mwh: float
    starts: int

    def dispatch(self, load_scale: float, called: Array) -> Dispatch:
        """The best local optimum. Where the limits cannot be kept, the cheapest breach of them."""
        loads = self.loads(load_scale, called)
        found = self._within_limits.solve(loads, starts=self.starts)
        within_limits = found.ok
        if not within_limits:
            found = self._beyond_limits.solve(loads, starts=self.starts)
        if not found.ok:
            return self._blackout(loads["load_mw"])
        violation = 0.0 if within_limits else found["violation"].sum() + self.insecurity_cost
        return Dispatch(
            purchase_cost=found["purchase"].sum(),
            loss_cost=found["losses"].sum(),
            violation_cost=np.asarray(violation),
            within_limits=np.asarray(within_limits),
            loss_mw=found["lost_mw"].sum(),
            gen_mw=found["gen_mw"],
            price_per_mwh=found.dual("load_mw"),
            vm=found["vm"],
        )

    def table(self, load_scales: Floats) -> Dispatch:
        """A dispatch for each (load scale, subset of customers), kept in the disk cache."""
        subsets = all_subsets(len(self.customers))
        prices = (self.loss_price_per_mwh, self.penalty_per_mwh, self.starts)
        rows = cached_each(
            "peak-supply",
            (self.net.fingerprint, self.customers.bus, self.customers.mw, prices),
            [round(float(scale), 12) for scale in load_scales],
            lambda scale: stack([self.dispatch(scale, called) for called in subsets]),
            "Solving the optimal power flows",
        )
        return stack(rows)

    def loading(self, load_scale: float, called: Array, dispatch: Dispatch) -> Floats:
        """Each branch's flow over its rating, by a power flow at the dispatch."""
        from ilmgym.physics.flow.ac import power_flow

        loads, gen_vm = self.loads(load_scale, called), dispatch.vm[self.net.gen_bus]
        return power_flow(self.net, **loads, gen_mw=dispatch.gen_mw, gen_vm=gen_vm).loading[0]

    def loads(self, load_scale: float, called: Array) -> dict[str, Any]:
        relief_mw = np.bincount(self.customers.bus, self.customers.mw * called, self.net.n_bus)
        return {
            "load_mw": load_scale * self.net.load_mw - relief_mw,
            "load_mvar": load_scale * self.net.load_mvar,
        }

    @property
    def insecurity_cost(self) -> float:
        """Charged for any breach, however small, so that no saving on calls can pay for one."""
        return self.penalty_per_mwh * float(self.customers.mw.sum())

    @cached_property
    def _within_limits(self) -> "Problem":
        return self._problem(elastic=False)

    @cached_property
    def _beyond_limits(self) -> "Problem":
        return self._problem(elastic=True)

    def _problem(self, elastic: bool) -> "Problem":
        import casadi as ca

        from ilmgym.physics.opf import Model, add_grid, generation_cost

        costs = np.where(np.isnan(self.net.gen_cost), DEFAULT_GEN_COST, self.net.gen_cost)
        net, model = self.net.replace(gen_cost=costs), Model()
        leeway: dict[str, Any] = {}
        if elastic:
            slack = partial(model.variable, size=net.n_bus, lower=0, scale=net.base_mva, spread=0)
            gaps = [slack(name) for name in ("short_mw", "spare_mw", "short_mvar", "spare_mvar")]
            leeway = {"injection_mw": gaps[0] - gaps[1], "injection_mvar": gaps[2] - gaps[3]}
            leeway |= {"branch_limits": "soft", "voltage_limits": "soft"}
        grid = add_grid(model, net, **leeway)
        lost_mw = ca.sum1(grid.gen_mw) - ca.sum1(grid.load_mw - leeway.get("injection_mw", 0))
        model.report("lost_mw", lost_mw)
        model.cost("purchase", generation_cost(net, grid.gen_mw))
        model.cost("losses", self.loss_price_per_mwh * lost_mw)
        if elastic:
            over_mw = grid.overload * net.rating_mva[np.isfinite(net.rating_mva)]
            breach_mw = ca.vertcat(*gaps, over_mw, net.base_mva * grid.vm_violation)
            model.cost("violation", self.penalty_per_mwh * breach_mw)
        return model.build()

    def _blackout(self, load_mw: Floats) -> Dispatch:
        """No operating point was found at all, so the whole load counts as lost."""
        zero, at_buses = np.zeros(()), np.zeros(self.net.n_bus)
        lost = np.asarray(self.penalty_per_mwh * abs(load_mw).sum() + self.insecurity_cost)
        output, prices = np.zeros(self.net.n_gen), at_buses + self.penalty_per_mwh
        return Dispatch(zero, zero, lost, np.asarray(False), zero, output, prices, at_buses + 1)


def all_subsets(count: int) -> Bools:
    """Row s marks the customers whose bits are set in s."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def stack(dispatches: list[Dispatch]) -> Dispatch:
    return Dispatch(*map(np.array, zip(*dispatches, strict=True)))
