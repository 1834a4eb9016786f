"""The real-time dispatch of reactive power: El-Samahy 2008, chapter 5."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reactive import dispatch_model
from ilmgym.envs.reactive.capability import EDGE_MVAR, Edges
from ilmgym.envs.reactive.contracts import Bill, Contracts, Penalties, Scenario
from ilmgym.envs.reactive.dispatch_model import SEGMENTS
from ilmgym.envs.reactive.segments import filled, segment_bounds
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Solution

MOST_SOLVES = 200
_GAIN_PER_H = 1e-3
_SAME_MW = 1e-4

Span = tuple[Floats, Floats]


@dataclass(frozen=True)
class Dispatch:
    edges: Edges
    mvar: Floats
    lost_mw: Floats
    """By generator, as are `edges` and `mvar`. The next three are by bus."""
    up_mw: Floats
    down_mw: Floats
    vm: Floats
    loss_mw: float
    bill: Bill
    penalty_per_h: float
    """Zero unless the limits are soft and some are broken."""
    solution: Solution
    solves: int
    gap_per_h: float
    """What branches that were left unsearched, after `MOST_SOLVES`, might still save."""


class Dispatcher:
    """Minimises the operator's payments under a set of contracts.

    The regions need no binaries except in Region III, where (5.10) ties lost MW to reactive output.
    So the NLP is solved without that tie, and a generator that breaks it is branched on.
    """

    def __init__(
        self,
        net: Network,
        contracts: Contracts,
        balance_buses: Ints,
        most_balance_mw: tuple[Floats | float, Floats | float] = (np.inf, np.inf),
        penalties: Penalties | None = None,
    ) -> None:
        self.net, self.contracts, self.balance_buses = net, contracts, balance_buses
        self._most_balance_mw = most_balance_mw
        self._problem = dispatch_model.build(net, contracts, balance_buses, penalties)

    def solve(
        self,
        scenario: Scenario,
        span: Span | None = None,
        vm_range: Span | None = None,
        starts: int = 1,
    ) -> Dispatch | None:
        """The best local optimum found, or None. `span` narrows each generator's Mvar."""
        edges = self.contracts.edges(scenario.scheduled_mw, scenario.gen_out)
        knee = np.clip(self.contracts.capability.rated_mvar, edges.heating, edges.highest)
        knots = [*edges[:-1], knee, edges.highest]
        parameters, bounds = self._inputs(scenario, edges, knee, vm_range)
        best: Solution | None = None
        root = (edges.lowest, edges.highest) if span is None else span
        open_nodes, solves = [(-np.inf, root)], 0
        while open_nodes and (solves < MOST_SOLVES or best is None):
            bound, (least, most) = open_nodes.pop()
            if best is not None and bound > best.objective - _GAIN_PER_H:
                continue
            solves += 1
            found = self._problem.solve(
                parameters,
                bounds=bounds | segment_bounds(SEGMENTS, knots, least, most),
                start=filled(SEGMENTS, knots, np.clip(edges.lag, least, most)),
                starts=starts if solves == 1 else 1,
            )
            if not found.ok or (
                best is not None and found.objective > best.objective - _GAIN_PER_H
            ):
                continue
            children = self._branch(found, edges, knee, least, most)
            open_nodes += [(found.objective, child) for child in children]
            best = best if children else found
        if best is None:
            return None
        gap_per_h = max([0.0, *(best.objective - bound for bound, _ in open_nodes)])
        return self._result(best, edges, solves, gap_per_h)

    def _inputs(
        self, scenario: Scenario, edges: Edges, knee: Floats, vm_range: Span | None
    ) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
        parameters = scenario._asdict() | {"knee": knee}
        parameters |= {name: getattr(edges, name) for name in ("lowest", "lead", "heating")}
        most_up_mw, most_down_mw = self._most_balance_mw
        zonal_limit = self.contracts.zonal_limit_mvar(scenario.scheduled_mw, scenario.gen_out)
        return parameters, {
            "up_mw": (None, most_up_mw),
            "down_mw": (None, most_down_mw),
            "zonal_mvar": (None, zonal_limit),
            "vm": vm_range or (None, None),
        }

    def _branch(
        self, found: Solution, edges: Edges, knee: Floats, least: Floats, most: Floats
    ) -> list[Span]:
        """Two narrower spans that exclude `found`, the likelier last. None if it keeps (5.10)."""
        mvar = found["gen_mvar"]
        due_mw = self._lost_mw(found, edges)
        splits = [
            (least + EDGE_MVAR < knot) & (knot < most - EDGE_MVAR) for knot in (edges.heating, knee)
        ]
        error_mw = abs(found["lost_mw"] - due_mw) * (splits[0] | splits[1])
        generator = np.argmax(error_mw)
        if error_mw[generator] < _SAME_MW:
            return []
        knot = (edges.heating if splits[0][generator] else knee)[generator]
        here = np.arange(len(mvar)) == generator
        below, above = (least, np.where(here, knot, most)), (np.where(here, knot, least), most)
        return [below, above] if mvar[generator] > knot else [above, below]

    def _lost_mw(self, found: Solution, edges: Edges) -> Floats:
        mvar = found["gen_mvar"]
        lost_mw = self.contracts.capability.lost_mw(found["scheduled_mw"], mvar)
        return lost_mw * (mvar > edges.heating + 1e-6) * (edges.highest > edges.heating)

    def _result(self, found: Solution, edges: Edges, solves: int, gap_per_h: float) -> Dispatch:
        mvar = np.clip(found["gen_mvar"], edges.lowest, edges.highest)
        for edge in edges:  # an interior-point solver stops just short of each
            mvar = np.where(abs(mvar - edge) < 1e-6, edge, mvar)
        lost_mw = self._lost_mw(found, edges)
        balance_mw = np.zeros(self.net.n_bus)
        balance_mw[self.balance_buses] = found["up_mw"] - found["down_mw"]
        balance_mw[abs(balance_mw) < 1e-6] = 0.0
        up_mw, down_mw = np.maximum(balance_mw, 0.0), np.maximum(-balance_mw, 0.0)
        payments = sum(found[name].sum() for name in ("J1", "J2", "J3"))
        return Dispatch(
            edges=edges,
            mvar=mvar,
            lost_mw=lost_mw,
            up_mw=up_mw,
            down_mw=down_mw,
            vm=found["vm"],
            loss_mw=float(found["loss_mw"][0]),
            bill=self.contracts.bill(edges, mvar, lost_mw, up_mw.sum(), down_mw.sum()),
            penalty_per_h=found.objective - payments,
            solution=found,
            solves=solves,
            gap_per_h=gap_per_h,
        )
