"""ReactiveDispatch: which voltages the contracted generators should hold."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.chance import Chance
from ilmgym.core.market import Market, Outcome, Recipe, take, unit_box
from ilmgym.envs.reactive.case.dispatch import DispatchParams, Hours, dispatch_case
from ilmgym.envs.reactive.kernel import REASONS, Controls, Settlement
from ilmgym.envs.reactive.model.dispatch import Hour, Penalties, Scenario
from ilmgym.envs.reactive.solve.dispatch import Conventional, Optimiser
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLLAPSE_PER_MW_OF_LOAD = 20.0
_COLLAPSE_IN_BILLS, _SAMPLED_HOURS = 4.0, 64


class ReactiveDispatch(Market[Hour]):
    r"""The operator dispatches contracted reactive power in real time.

    ## Description

    The energy market has fixed each generator's real output. The operator pays for reactive
    power, for balance services and for losses beyond schedule (El-Samahy 2008, eq. 5.1), and must
    keep voltages, flows and each zone's reactive reserve within their limits. The load varies by
    area, and in some hours a line or a generator is out. Generators without a contract hold zero
    Mvar, and balance services are bought at the slack.

    ## Action

    One number for each contracted generator. The pilots, which are the slack and the largest fifth
    of each zone, take a voltage from their bus's lower limit at -1 to its upper at 1, and hold it
    as far as $Q_{min}$ and $Q_{GA}$ allow. The rest take Mvar: $Q_{min}$ at -1, zero within 0.05
    of 0, $Q_{GA}$ from 0.7 to 0.9, and $Q_{GB}$ at 1, with the cut in MW that Region III brings.

    ## Observation

    The load level and each area's deviation from -1 to 1, then a flag for each of `outages`.

    ## Reward

    The payoff is minus $J$ in dollars. Breaking limits adds `insecure_per_h` and a price on each
    violation. Past half of `collapse_per_h` such a cost bends towards it, and a power flow with no
    solution costs all of it. Unless set, it is \$20 a MW of load, or four times the payments of
    the costliest idle hour if that is more. The reward is the payoff in twentieths of it.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the dispatch model (5.2)-(5.16). `power-flow` is El-Samahy's case I: the usual
    set points, tuned only as far as the limits need. `opf` is its case III: the outputs of an
    AC OPF that minimises the cost of energy. `idle` keeps the network's usual power flow.
    """

    Params = DispatchParams
    params: DispatchParams
    reference = "local"
    tolerance = 1.0
    recipe = Recipe(
        steps=1_500_000,
        settings={"ent_coef": 0.005, "policy_kwargs": {"log_std_init": -2.0}},
        episodes=12,
        fit_steps=300_000,
    )

    def __init__(self, params: DispatchParams) -> None:
        super().__init__(params)
        self._net, contracts = dispatch_case(load_network(params.network), params)
        if not contracts.contracted.any():
            raise InputError("contracts: no generator has one, so there is nothing to dispatch")
        self._controls = Controls(self._net, contracts, params.pilots)
        self._contracts = self._controls.contracts
        self._hours = Hours(self._net, self._contracts, params)
        self.days = self._hours.load.days
        self.observation_space = unit_box(self._hours.observed)
        self.action_space = unit_box(len(self._controls.generators))
        self._penalties = Penalties(*(getattr(params, name) for name in Penalties._fields))
        self._usual_mvar = np.nan_to_num(power_flow(self._net).gen_mvar[0])
        self._collapse_per_h = self._collapse_cost()
        self._settlement = self._settlement_at(self._collapse_per_h)

    def _settlement_at(self, collapse_per_h: float) -> Settlement:
        charges = self._penalties, self.params.insecure_per_h, collapse_per_h
        return Settlement(self._controls.net, self._contracts, *charges)

    def _collapse_cost(self) -> float:
        """No fault costs more than a collapse, so faults would pay if ordinary hours came near."""
        by_load = _COLLAPSE_PER_MW_OF_LOAD * self._net.load_mw.sum()
        hours = self._hours.at(np.linspace(0, 1, _SAMPLED_HOURS), Chance.of_seed(0, _SAMPLED_HOURS))
        flows = self._controls.solve(hours, self.idle(hours))
        bill = self._settlement_at(by_load).account(hours, *flows).payments.max()
        if (stated := self.params.collapse_per_h) is None:
            return float(max(by_load, _COLLAPSE_IN_BILLS * bill))
        if stated < 2 * bill:
            raise InputError(
                f"collapse_per_h={stated:g}: an ordinary hour costs up to {bill:.0f} $/h, so "
                "breaking limits would pay; give at least twice that, or leave it unset"
            )
        return stated

    def __getstate__(self) -> dict[str, Any]:
        built = ("_optimiser", "_conventional")
        return {name: value for name, value in vars(self).items() if name not in built}

    def draw(self, chance: Chance) -> Hour:
        return self._hours.draw(chance)

    def observe(self, state: Hour) -> Array:
        return state.observation

    def settle(self, state: Hour, action: Array) -> Outcome:
        payoff, paid, faults = self._settlement.account(state, *self._controls.solve(state, action))
        return Outcome(payoff, faults == 0, REASONS[faults], {"payments_per_h": paid})

    def optimum(self, state: Hour) -> Array:
        starts = enumerate(self.idle(state))
        return np.array([self._optimiser.best(take(state, [row]), idle) for row, idle in starts])

    def payoff_scale(self, state: Hour) -> float:
        return self._collapse_per_h / 20

    def idle(self, state: Hour) -> Array:
        return np.array(
            [
                self._controls.action(
                    edges, self._net.gen_vm, np.minimum(self._usual_mvar, edges[3])
                )
                for edges in state.edges
            ]
        )

    def benchmarks(self) -> dict[str, Callable[[Hour], Array]]:
        return {"power-flow": self._tuned_power_flow, "opf": self._opf}

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        flow = self._controls.flow(state, action)
        bought_mvar = flow.gen_mvar[:, self._contracts.contracted]
        quantities = {
            "mean voltage (p.u.)": flow.vm.mean(axis=1),
            "reactive power bought (Mvar)": abs(bought_mvar).sum(axis=1),
            "losses (MW)": flow.loss_mw,
        }
        return {name: np.nan_to_num(values) for name, values in quantities.items()}

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        from ilmgym.envs.reactive.picture import draw_dispatch

        flow = self._controls.flow(state, action)
        draw_dispatch(figure, self._contracts, state, flow, self.settle(state, action))

    def _tuned_power_flow(self, state: Hour) -> Array:
        return self._follow(self._conventional.power_flow, state)

    def _opf(self, state: Hour) -> Array:
        return self._follow(self._conventional.opf, state)

    def _follow(self, rule: Callable[[Scenario], Any], state: Hour) -> Array:
        actions = self.idle(state)
        for row, parts in enumerate(zip(*state.scenario, strict=True)):
            if (found := rule(Scenario(*parts))).ok:
                gen_vm = found["vm"][self._net.gen_bus]
                actions[row] = self._controls.action(state.edges[row], gen_vm, found["gen_mvar"])
        return actions

    @cached_property
    def _optimiser(self) -> Optimiser:
        return Optimiser(self._net, self._controls, self._settlement, self._penalties)

    @cached_property
    def _conventional(self) -> Conventional:
        return Conventional(self._net, self._contracts)
