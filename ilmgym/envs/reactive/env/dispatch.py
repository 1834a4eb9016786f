"""ReactiveDispatch: which voltages the contracted generators should hold."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, take, unit_box
from ilmgym.core.search import improve, improve_insecure
from ilmgym.envs.common.checks import settings_in_force
from ilmgym.envs.common.columns import distinct
from ilmgym.envs.common.networks import Opened, open_network
from ilmgym.envs.common.requirements import POLISHING_EVALUATIONS
from ilmgym.envs.reactive.case.dispatch import (
    TOLERANCE_PER_H,
    DispatchParams,
    DispatchTask,
    calibrated_params,
)
from ilmgym.envs.reactive.case.tables import PAPER_NETWORK, network_remarks
from ilmgym.envs.reactive.model.dispatch import Hour, Scenario
from ilmgym.envs.reactive.solve.dispatch import Conventional
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.opf import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_ROUNDING_PU = 1e-12  # a set point at its very limit is not beyond it
_FAULT_OF_V0 = (
    "In -v0, a generator that reaches a reactive limit stays there, even if its voltage then "
    "passes its set-point. A real one would regulate again. Use ReactiveDispatch-v1."
)


class ReactiveDispatch(Market[Hour]):
    r"""The operator dispatches contracted reactive power in real time.

    ## Description

    Generators hold voltages within limits by supplying or absorbing reactive power, in Mvar. The
    operator pays for that, and for the real power that it buys at the slack bus to cover the losses
    (El-Samahy 2008, chapter 5). It must keep voltages, flows and each zone's reactive reserve
    within their limits, and meet any further `checks`. The load varies by area, and in some hours a
    line or a generator is out.

    A generator with a contract can absorb down to $Q_{min}$, and supply up to $Q_{GA}$ at its
    scheduled MW. By cutting its MW it can reach $Q_{GB}$. The others give no reactive power.

    ## Action

    The action has one number for each contracted generator. The slack and the largest fifth of each
    zone's generators are `pilots`. A pilot's number is a voltage, from its bus's lower limit at -1
    to the upper at 1, which it holds as far as $Q_{min}$ and $Q_{GA}$ allow. Any other's number is
    its Mvar: $Q_{min}$ at -1, zero from -0.05 to 0.05, $Q_{GA}$ from 0.7 to 0.9, and $Q_{GB}$ at 1.

    ## Observation

    The agent sees the load level and each area's deviation from it, from -1 to 1, and which of
    `outages` has happened.

    ## Reward

    The payoff is minus the payments in dollars. An insecure hour also costs `insecure_per_h` and a
    penalty for each violation. A power flow with no solution costs `collapse_per_h`, and any cost
    above half of that is compressed to stay below it. Unless set, `collapse_per_h` is \$20 for each
    MW of load, or four times the highest payment under `idle` if that is more. The reward is the
    payoff in twentieths of `collapse_per_h`.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the best local optimum of the AC problem. `idle` keeps the network's usual
    set-points, and `power-flow` moves them only as far as the limits require. `opf` follows an
    optimal power flow that minimises the losses.
    """

    Params = DispatchParams
    params: DispatchParams
    reference = "local"
    tolerance = TOLERANCE_PER_H
    recipe = Recipe(
        steps=1_500_000,
        settings={"ent_coef": 0.005, "policy_kwargs": {"log_std_init": -2.0}},
        episodes=12,
        fit_steps=300_000,
        guided=Guidance(lessons=1200),
    )

    _settles: ClassVar = True

    def __init__(self, params: DispatchParams) -> None:
        opened = open_network(params)
        params, chosen = calibrated_params(opened, params, self._settles)
        self.task = task = DispatchTask(opened, params, self._settles)
        super().__init__(task.params)
        self._controls, self._hours, self._load = task.controls, task.hours, LoadLevel(params)
        self.days = self._load.days
        self.remarks = (*network_remarks(opened), *self._assumptions(opened), *chosen)
        self.observation_space = unit_box(len(self.observation_names))
        self.action_space = unit_box(len(self._controls.generators))

    def _assumptions(self, opened: Opened) -> Iterator[str]:
        params, requirements = self.params, self.task.settlement.requirements
        if opened.preset != PAPER_NETWORK and params.contracts is None and params.prices is None:
            yield (
                "Every regulating generator has a contract at El-Samahy's system-wide prices; set "
                "contracts=FILE for yours."
            )
        yield from requirements.remarks
        for name, check in requirements.checks.items():
            if self._hours.outages and not check.post_outage:
                yield f"The {name} check applies only in hours without an outage."

    def draw(self, chance: Chance) -> Hour:
        return self._hours.at(self._load.draw(chance, 0.0, 1.0), chance)

    def observe(self, state: Hour) -> Array:
        return state.observation

    def settle(self, state: Hour, action: Array) -> Outcome:
        payoff, paid, violation_mva, reason = self.task.settlement.account(state, action)
        details = {"payments_per_h": paid, "cost": violation_mva}
        return Outcome(payoff, violation_mva == 0, reason, details)

    def optimum(self, state: Hour) -> Array:
        starts = enumerate(self.idle(state))
        actions = np.array([self.task.optimiser.best(take(state, [row]), it) for row, it in starts])
        if requirements := self.task.settlement.requirements:
            flow = self._controls.as_checks_see_it(state, self.flow_after(state, actions))
            if len(rows := requirements.binding(flow)):
                actions[rows] = improve(
                    self, take(state, rows), actions[rows], POLISHING_EVALUATIONS
                )
        return improve_insecure(self, state, actions)

    def limit_margins(self, state: Hour, action: Array) -> Floats:
        """Ratings, voltages and zonal reserves in p.u., and then the checks."""
        controls, requirements = self._controls, self.task.settlement.requirements
        flow, net = controls.flow(state, action), controls.net
        zonal_mvar = flow.gen_mvar @ controls.contracts.zone_members.T
        parts = [
            1 - flow.loading[:, np.isfinite(net.rating_mva)],
            flow.vm - net.vm_min + _ROUNDING_PU,
            net.vm_max - flow.vm + _ROUNDING_PU,
            (state.zonal_limit_mvar - zonal_mvar) / net.base_mva,
        ]
        if requirements:
            parts.append(requirements.margins(controls.as_checks_see_it(state, flow)))
        return np.where(flow.converged[:, None], np.minimum(np.hstack(parts), 1.0), np.nan)

    def payoff_scale(self, state: Hour) -> float:
        return self.task.settlement.collapse_per_h / 20

    def idle(self, state: Hour) -> Array:
        return self.task.idle(state)

    def benchmarks(self) -> dict[str, Callable[[Hour], Array]]:
        return {
            "power-flow": partial(self._follow, Conventional.power_flow),
            "opf": partial(self._follow, Conventional.opf),
        }

    def _follow(self, rule: Callable[[Conventional, Scenario], Solution], state: Hour) -> Array:
        actions = self.idle(state)
        for row, parts in enumerate(zip(*state.scenario, strict=True)):
            if (found := rule(self.task.conventional, Scenario(*parts))).ok:
                gen_vm = found["vm"][self.task.net.gen_bus]
                actions[row] = self._controls.action(state.edges[row], gen_vm, found["gen_mvar"])
        return actions

    @cached_property
    def observation_names(self) -> Sequence[str]:
        return [
            "load (MW, scaled)",
            *(f"deviation of load in area {area} (%, scaled)" for area in self._hours.areas),
            *(
                f"{name if '-' in name else f'generator at bus {name}'} is out (1 or 0)"
                for name in self._hours.outages
            ),
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        return [
            f"voltage set-point at bus {self._gens[g]} (p.u., scaled)"
            if self._controls.is_pilot[g]
            else f"reactive output at bus {self._gens[g]} (Mvar, scaled)"
            for g in self._controls.generators
        ]

    @cached_property
    def _gens(self) -> list[str]:
        return distinct(self.task.net.bus_ids[self.task.net.gen_bus])

    def values_in_force(self) -> dict[str, Any]:
        net, settlement, controls = self.task.net, self.task.settlement, self._controls
        pilots = net.bus_ids[net.gen_bus[controls.is_pilot & controls.contracts.contracted]]
        found = {"pilots": tuple(pilots.tolist()), "collapse_per_h": settlement.collapse_per_h}
        return dict(self.params) | found | settings_in_force(settlement.requirements.checks)

    def read_scenario(self, state: Hour) -> dict[str, Array]:
        return self._hours.read(state)

    def with_scenario(self, state: Hour, values: Mapping[str, Array]) -> Hour:
        return self._hours.written(state, values)

    def itemise_action(self, state: Hour, action: Array) -> dict[str, Array]:
        """What each contracted generator gives. A pilot's Mvar are NaN where no flow is found."""
        flow, units = self._controls.flow(state, action), self._controls.generators
        is_pilot = self._controls.is_pilot
        tables = {
            "vm_pu": (units[is_pilot[units]], flow.given("gen_vm")),
            "output_mvar": (units, np.where(is_pilot, flow.gen_mvar, flow.given("gen_mvar"))),
            "lost_mw": (
                units[~is_pilot[units]],
                state.scenario.scheduled_mw - flow.given("gen_mw"),
            ),
        }
        return {
            f"{quantity}_bus_{self._gens[g]}": table[:, g].copy()
            for quantity, (generators, table) in tables.items()
            for g in generators
        }

    def flow_after(self, state: Hour, action: Array) -> PowerFlow:
        """The hour's own outage has already happened, so the flow includes it."""
        return self._controls.flow(state, action)

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        flow = self._controls.flow(state, action)
        bought_mvar = flow.gen_mvar[:, self._controls.contracts.contracted]
        quantities = {
            "mean voltage (p.u.)": flow.vm.mean(axis=1),
            "reactive power bought (Mvar)": abs(bought_mvar).sum(axis=1),
            "losses (MW)": flow.loss_mw,
        }
        return {name: np.nan_to_num(values) for name, values in quantities.items()}

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        from ilmgym.envs.reactive.picture import draw_dispatch

        flow = self._controls.flow(state, action)
        draw_dispatch(figure, self._controls.contracts, state, flow, self.settle(state, action))


class ReactiveDispatchV0(ReactiveDispatch):
    _settles = False

    def _assumptions(self, opened: Opened) -> Iterator[str]:
        yield _FAULT_OF_V0
        yield from super()._assumptions(opened)

    def optimum(self, state: Hour) -> Array:
        """A secure state is in the dispatch model whichever side its pilots are on."""
        actions = super().optimum(state)
        if len(rows := np.flatnonzero(~np.asarray(self.settle(state, actions).secure))):
            warnings.warn(
                f"ReactiveDispatch-v0: an insecure hour's optimum may be beaten. {_FAULT_OF_V0}",
                stacklevel=1,
            )
            for row in rows:
                actions[row] = self.task.optimiser.with_stuck_pilots(
                    take(state, [row]), actions[row]
                )
            actions[rows] = improve(self, take(state, rows), actions[rows], seed=1)
        return actions


ReactiveDispatchV0.__doc__ = (
    (ReactiveDispatch.__doc__ or "")
    .replace(" in real time.", " (the first version, kept for old results).", 1)
    .replace("## Description\n", f"## Description\n\n    {_FAULT_OF_V0}\n")
)
