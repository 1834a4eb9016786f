"""The cheapest dispatch of an hour, the action that brings it about, and two rules to beat."""

import heapq
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.common.requirements import MOST_ROUNDS, Cuts
from ilmgym.envs.reactive.kernel import Settlement
from ilmgym.envs.reactive.model.dispatch import (
    SEGMENTS,
    Bill,
    Checked,
    Contracts,
    Hour,
    Penalties,
    Scenario,
    dispatch_programme,
    price_violations,
)
from ilmgym.envs.reactive.model.generators import EDGE_MVAR, Edges, filled, segment_bounds
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Problem, Solution, add_grid, column, pick

MOST_SOLVES = 200
_GAIN_PER_H = 1e-3
_SAME_MW = 1e-4
_ANY_VM = (0.3, 2.0)
_SAME_VM = 1e-6
_PILOT_GAIN_PER_H = 0.1
_DOUBT_PER_H = 0.5
_MOST_NODES = 40
_HOPELESS_PER_H = 5_000.0
_BUSES_TIMES_SOLVES = 10_000  # several seconds
_NUDGE_PU = 1e-3
_POPULATION, _GENERATIONS = 64, 400
_PER_PU2_OF_TUNING = 1e5  # small beside the penalties, so that security comes first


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
        checked: Checked | None = None,
    ) -> None:
        self.net, self.contracts, self.balance_buses = net, contracts, balance_buses
        self._most_balance_mw = most_balance_mw
        self._build = partial(dispatch_programme, net, contracts, balance_buses, penalties, checked)

    @cached_property
    def _problem(self) -> Problem:
        return self._build()

    def solve(
        self,
        scenario: Scenario,
        span: Span | None = None,
        vm_range: Span | None = None,
        starts: int = 1,
        cuts: Cuts | None = None,
        most_solves: int = MOST_SOLVES,
    ) -> Dispatch | None:
        """The best local optimum found, or None. `span` narrows each generator's Mvar."""
        edges = self.contracts.edges(scenario.scheduled_mw, scenario.gen_out)
        knee = np.clip(self.contracts.capability.rated_mvar, edges.heating, edges.highest)
        knots = [*edges[:-1], knee, edges.highest]
        parameters, bounds = self._inputs(scenario, edges, knee, vm_range)
        parameters |= cuts.parameters() if cuts else {}
        best: Solution | None = None
        root = (edges.lowest, edges.highest) if span is None else span
        open_nodes, solves = [(-np.inf, root)], 0
        while open_nodes and (solves < most_solves or best is None):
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


@dataclass(order=True)
class _Node:
    """Dispatches within bounds, which have the least in row 0 and the most in row 1."""

    least_cost: float
    mvar: Floats = field(compare=False)
    vm: Floats = field(compare=False)


class _Searched(NamedTuple):
    action: Floats
    """The best so far."""
    least_cost: float
    """If pilots could take any voltage."""
    root: Dispatch | None
    """The dispatch before any pilot is branched on."""


class Optimiser:
    """The best action in one hour of ReactiveDispatch.

    The dispatch model lets a pilot take any voltage. A set point cannot leave its band, so the
    voltage does so only once the pilot is at a reactive limit. One that breaks this is branched on.
    """

    def __init__(self, net: Network, settlement: Settlement) -> None:
        self._net, self._controls, self._settlement = net, settlement.controls, settlement
        pilots, contracts = self._controls.is_pilot, self._controls.contracts
        count = settlement.requirements.most_cuts
        self._checked = Checked(pilots, contracts.contracted & ~pilots, count)
        checked = self._checked if settlement.requirements else None
        self._secure, self._fined = (
            Dispatcher(net, contracts, net.slack_buses, penalties=penalties, checked=checked)
            for penalties in (None, settlement.penalties)
        )

    def best(self, hour: Hour, action: Floats) -> Floats:
        """Of `action` and the dispatches found, secure or fined, what the power flow pays best."""
        cuts = self._cuts(hour)
        action = self._search(self._secure, hour, action, cuts).action
        action, bound, _ = self._search(self._fined, hour, action, cuts)
        if self._costs(hour, action[None])[0] > bound + _DOUBT_PER_H:
            return self._polished(hour, action)
        return action

    def some_secure(self, hour: Hour, action: Floats) -> Floats | None:
        """The first steps of `best`: enough to tell whether the hour can be secure.

        Proving that there is no secure dispatch takes long, and a large penalty says as much.
        None if the network is large and `best` would have to branch for long.
        """
        cuts, settlement = self._cuts(hour), self._settlement
        most_solves = int(np.clip(_BUSES_TIMES_SOLVES // self._net.n_bus, 10, MOST_SOLVES))
        action, _, root = self._search(self._fined, hour, action, cuts, 1, most_solves)
        if root and root.penalty_per_h > _HOPELESS_PER_H:
            return action
        if root and root.gap_per_h > _DOUBT_PER_H and most_solves < MOST_SOLVES:
            return None
        if settlement.account(hour, action[None]).reason[0]:
            return self._search(self._secure, hour, action, cuts).action
        return action

    def with_stuck_pilots(self, hour: Hour, action: Floats) -> Floats:
        """For a power flow that does not settle: also try each pilot at its wrong limit.

        The dispatch model gives the other controls. Which set points then make that pilot stick
        depends on the order in which the flow meets the limits, so many are tried.
        """
        controls, net, edges = self._controls, self._net, hour.edges[0]
        scenario = Scenario(*(each[0] for each in hour.scenario))
        anywhere = np.full(net.n_bus, _ANY_VM[0]), np.full(net.n_bus, _ANY_VM[1])
        pilots = np.flatnonzero(controls.is_pilot & ~scenario.gen_out)
        entries = np.flatnonzero(controls.is_pilot[controls.generators])
        generator, rivals = np.random.default_rng(0), []
        for pilot, limit in product(pilots, (0, -1)):
            span = edges[[0, -1]]
            span[:, pilot] = edges[limit, pilot]
            if found := self._fined.solve(scenario, tuple(span), anywhere):
                start = controls.action(edges, found.vm[net.gen_bus], found.mvar)
                tries = np.tile(start, (_POPULATION, 1))
                shape = _POPULATION, len(entries)
                others = generator.uniform(-1.3, 1.3, shape).clip(-1, 1)
                tries[:, entries] = np.where(generator.random(shape) < 0.5, others, start[entries])
                rivals.append(tries[self._costs(hour, tries).argmin()])
        rivals.sort(key=lambda rival: self._costs(hour, rival[None])[0])
        ends = np.array([action, *(self._polished(hour, rival) for rival in rivals[:3])])
        return ends[self._costs(hour, ends).argmin()]

    def _search(
        self,
        dispatcher: Dispatcher,
        hour: Hour,
        action: Floats,
        cuts: Cuts | None,
        most_nodes: int = _MOST_NODES,
        most_solves: int = MOST_SOLVES,
    ) -> _Searched:
        net, is_fined = self._net, dispatcher is self._fined
        scenario, edges = Scenario(*(each[0] for each in hour.scenario)), hour.edges[0]
        vm = (
            np.outer(_ANY_VM, np.ones(net.n_bus))
            if is_fined
            else np.array([net.vm_min, net.vm_max])
        )
        cost, bounds, root = self._costs(hour, action[None])[0], [], None
        nodes = [_Node(-np.inf, edges[[0, -1]], vm)]
        for _ in range(most_nodes):
            if not nodes or (node := heapq.heappop(nodes)).least_cost > cost - _PILOT_GAIN_PER_H:
                break
            for _ in range(MOST_ROUNDS):
                found = dispatcher.solve(
                    scenario, tuple(node.mvar), tuple(node.vm), 1, cuts, most_solves
                )
                if found is None:
                    break
                rival = self._controls.action(edges, found.vm[net.gen_bus], found.mvar)
                account = self._settlement.account(hour, rival[None])
                if -account.payoff[0] < cost:
                    action, cost = rival, -account.payoff[0]
                is_short = "check" in account.reason[0]
                if not (cuts and cuts.refine(found.solution["controls"], is_short)):
                    break
            if found is not None:
                bound = found.solution.objective
                bounds.append(self._settlement.cost_if_insecure(bound) if is_fined else bound)
                root = root or found
                for branch in self._branches(node, found):
                    heapq.heappush(nodes, _Node(bounds[-1], *branch))
        return _Searched(action, min(bounds, default=-np.inf), root)

    def _cuts(self, hour: Hour) -> Cuts | None:
        if not (requirements := self._settlement.requirements):
            return None
        net, (pilots, others, _) = self._controls.net, self._checked
        load_mw, load_mvar, scheduled_mw, branch_out, gen_out = hour.scenario
        sizes = pilots.sum(), others.sum(), others.sum()

        def flows(controls: Floats) -> PowerFlow:
            usual = net.gen_vm, net.gen_mvar, scheduled_mw
            vm, mvar, mw = (np.tile(each, (len(controls), 1)) for each in usual)
            vm[:, pilots], mvar[:, others], mw[:, others] = np.hsplit(
                controls, np.cumsum(sizes[:2])
            )
            orders: dict[str, Any] = {"gen_vm": vm, "gen_mvar": mvar, "gen_mw": mw}
            flow = power_flow(
                net, load_mw, load_mvar, branch_out=branch_out, gen_out=gen_out, **orders
            )
            return self._controls.as_checks_see_it(hour, flow)

        return Cuts(
            requirements, flows, np.repeat([0.2, net.base_mva, net.base_mva], sizes) * _NUDGE_PU
        )

    def _polished(self, hour: Hour, action: Floats) -> Floats:
        """Search through the power flow, which may reach another state than the NLP's."""
        generator = np.random.default_rng(0)
        reach = np.geomspace(1e-3, 1.0, _POPULATION)[:, None]
        found = differential_evolution(
            lambda actions: self._costs(hour, actions.T.astype(np.float32)),
            [(-1.0, 1.0)] * len(action),
            maxiter=_GENERATIONS,
            tol=0,
            polish=False,
            init=action + reach * generator.normal(size=(_POPULATION, len(action))),
            x0=action,
            updating="deferred",
            vectorized=True,
            seed=generator,
        )
        return found.x.astype(np.float32).astype(float)

    def _costs(self, hour: Hour, actions: Floats) -> Floats:
        return -self._settlement.account(hour.repeated(len(actions)), actions).payoff

    def _branches(self, node: _Node, found: Dispatch) -> list[tuple[Floats, Floats]]:
        """The pilot that strays furthest either keeps its band, or is held at its limit."""
        controls, bus = self._controls, self._net.gen_bus
        vm = found.vm[bus]
        in_band = np.clip(vm, controls.low_vm, controls.high_vm)
        limit_mvar = np.where(vm > in_band, found.edges.lowest, found.edges.highest)
        regulating = controls.is_pilot & (abs(found.mvar - limit_mvar) > EDGE_MVAR)
        astray = abs(vm - in_band) * regulating * (node.mvar[0] < node.mvar[1])
        if astray[pilot := astray.argmax()] < _SAME_VM:
            return []
        side = int(vm[pilot] > in_band[pilot])
        within, beyond, held = node.vm.copy(), node.vm.copy(), node.mvar.copy()
        within[side, bus[pilot]] = beyond[1 - side, bus[pilot]] = in_band[pilot]
        held[:, pilot] = limit_mvar[pilot]
        return [(node.mvar, within), (held, beyond)]


class Conventional:
    """The two dispatches of section 5.3 that ignore reactive prices: cases I and III.

    Both keep generators within fixed limits, Q_min to Q_GR, and never use Region III.
    Solutions hold `vm`, `gen_mw`, `gen_mvar` and `loss_mw`. The network's limits are soft.
    """

    def __init__(self, net: Network, contracts: Contracts) -> None:
        self.net, self.contracts = net, contracts
        model = Model()
        grid = add_grid(model, net, voltage_limits="soft", branch_limits="soft")
        price_violations(model, net, grid, Penalties())
        units = contracts.contracted
        tuning = pick(grid.vm, net.gen_bus[units]) - column(net.gen_vm[units])
        model.cost("tuning", model.parameter("per_pu2", 0.0) * tuning**2)
        model.cost("energy", model.parameter("per_mwh", 0.0) * grid.gen_mw)
        self._problem = model.build()

    def power_flow(self, scenario: Scenario) -> Solution:
        """Case I: a power flow at the usual set points, tuned as little as security allows."""
        return self._solve(scenario, self._slack_only(scenario), per_pu2=_PER_PU2_OF_TUNING)

    def opf(self, scenario: Scenario, redispatch: bool = False) -> Solution:
        """Case III: the least cost of energy, all of it at one price.

        With `redispatch` every generator may move, up to its rated output; otherwise the slack.
        """
        capability, running = self.contracts.capability, ~scenario.gen_out
        free = capability.min_mw * running, capability.rated_mw * running
        mw_range = free if redispatch else self._slack_only(scenario)
        return self._solve(scenario, mw_range, per_mwh=self.contracts.terms.energy_per_mwh)

    def _slack_only(self, scenario: Scenario) -> tuple[Floats, Floats]:
        reach = np.where(np.arange(self.net.n_gen) == self.net.slack_gen, np.inf, 0.0)
        return scenario.scheduled_mw - reach, scenario.scheduled_mw + reach

    def _solve(
        self, scenario: Scenario, mw_range: tuple[Floats, Floats], **prices: float
    ) -> Solution:
        edges = self.contracts.edges(scenario.scheduled_mw, scenario.gen_out)
        most_mvar = np.clip(self.contracts.capability.rated_mvar, edges.lag, edges.heating)
        names = ("load_mw", "load_mvar", "branch_out", "gen_out")
        return self._problem.solve(
            {name: getattr(scenario, name) for name in names} | prices,
            bounds={"gen_mw": mw_range, "gen_mvar": (edges.lowest, most_mvar)},
            start={"gen_mw": scenario.scheduled_mw},
        )
