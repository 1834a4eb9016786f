"""The best action in one hour of ReactiveDispatch.

The dispatch model lets a pilot take any voltage. A set point cannot leave its band, so the voltage
does so only once the pilot is at a reactive limit. A pilot that breaks this is branched on.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import differential_evolution

from ilmgym.arrays import Floats
from ilmgym.core.market import take
from ilmgym.envs.reactive.capability import EDGE_MVAR
from ilmgym.envs.reactive.contracts import Penalties, Scenario
from ilmgym.envs.reactive.controls import Controls
from ilmgym.envs.reactive.dispatch import Dispatch, Dispatcher
from ilmgym.envs.reactive.hours import Hour
from ilmgym.envs.reactive.settlement import Settlement
from ilmgym.physics.network import Network

_ANY_VM = (0.3, 2.0)
_SAME_VM = 1e-6
_GAIN_PER_H = 0.1
_DOUBT_PER_H = 0.5
_MOST_NODES = 40
_POPULATION, _GENERATIONS = 64, 400


@dataclass(order=True)
class _Node:
    """Dispatches within bounds, which have the least in row 0 and the most in row 1."""

    least_cost: float
    mvar: Floats = field(compare=False)
    vm: Floats = field(compare=False)


class Optimiser:
    def __init__(
        self, net: Network, controls: Controls, settlement: Settlement, penalties: Penalties
    ) -> None:
        self._net, self._controls, self._settlement = net, controls, settlement
        case = net, controls.contracts, net.slack_buses
        self._secure, self._fined = (Dispatcher(*case, penalties=it) for it in (None, penalties))

    def best(self, hour: Hour, action: Floats) -> Floats:
        """Of `action` and the dispatches found, secure or fined, what the power flow pays best."""
        limits = np.array([self._net.vm_min, self._net.vm_max])
        action, _ = self._search(self._secure, limits, hour, action)
        anywhere = np.outer(_ANY_VM, np.ones(self._net.n_bus))
        action, bound = self._search(self._fined, anywhere, hour, action)
        if self._costs(hour, action[None])[0] > bound + _DOUBT_PER_H:
            return self._polished(hour, action)
        return action

    def _search(
        self, dispatcher: Dispatcher, vm: Floats, hour: Hour, action: Floats
    ) -> tuple[Floats, float]:
        """The best action so far, and the cost if pilots could take any voltage within `vm`."""
        scenario, edges = Scenario(*(each[0] for each in hour.scenario)), hour.edges[0]
        cost, bounds = self._costs(hour, action[None])[0], []
        nodes = [_Node(-np.inf, edges[[0, -1]], vm)]
        for _ in range(_MOST_NODES):
            if not nodes or (node := heapq.heappop(nodes)).least_cost > cost - _GAIN_PER_H:
                break
            if (found := dispatcher.solve(scenario, tuple(node.mvar), tuple(node.vm))) is None:
                continue
            rival = self._controls.action(edges, found.vm[self._net.gen_bus], found.mvar)
            if (rival_cost := self._costs(hour, rival[None])[0]) < cost:
                action, cost = rival, rival_cost
            bound = found.solution.objective
            if dispatcher is self._fined:
                bound = self._settlement.cost_if_insecure(bound)
            bounds.append(bound)
            for branch in self._branches(node, found):
                heapq.heappush(nodes, _Node(bound, *branch))
        return action, min(bounds, default=-np.inf)

    def _polished(self, hour: Hour, action: Floats) -> Floats:
        """The power flow never frees a pilot from a limit, which only a search through it sees."""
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
        hours = take(hour, [0] * len(actions))
        flows = self._controls.solve(hours, np.ascontiguousarray(actions, float))
        return -self._settlement.outcome(hours, *flows).payoff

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
