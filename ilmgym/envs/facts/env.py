"""FactsDispatch: relieve congestion with demand response, redispatch, a TCSC and an SVC."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, take, unit_box
from ilmgym.core.search import improve, improve_insecure
from ilmgym.envs.common.checks import settings_in_force
from ilmgym.envs.common.columns import distinct, named
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.common.requirements import POLISHING_EVALUATIONS
from ilmgym.envs.facts.case import (
    FactsParams,
    Hours,
    Scenario,
    calibrated_params,
    case_remarks,
    environment_case,
)
from ilmgym.envs.facts.kernel import Account, Controls, Settlement
from ilmgym.envs.facts.model import Hour
from ilmgym.envs.facts.solve import Effort, Redispatcher, linearised_dispatch
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With too many combinations of blocks to learn the cost of each, a plain network needs more.
_GUIDANCE_OF_ONE_NETWORK: dict[str, Any] = {
    "lessons": 480,
    "updates": 400,
    "steps": 10_000_000,
    "spread": (0.2, 0.02),
    "fine_share": 0.15,
}
_ENGINEERS_MARGIN = 0.03
_SAMPLED_HOURS = 128
_ROUNDING_PU = 1e-12  # a set-point at its very limit is not beyond it
_MOST_SEEN_BRANCHES = 4
_REWARD_SHARE = 0.02  # of the value of the energy traded


class FactsDispatch(Market[Scenario]):
    r"""An operator makes the market's schedule fit the network at the least cost.

    ## Description

    The energy market has set the generators' outputs $P^0$ as if there were no network (Yousefi et
    al. 2012). The agent must cover the losses and relieve the overloads. It pays customers to cut
    whole blocks of load (demand response, DR), moves generators, and sets two FACTS devices: a
    TCSC, which changes a branch's reactance, and an SVC, which supplies reactive power at a bus. An
    AC power flow gives the result, with the slack generator supplying the balance.

    The loads and the DR prices vary by the hour, and a block's size follows its bus's load. The
    generators hold the voltages that are optimal at the network's own load, with some headroom to
    their limits. On another network the agent may also adjust those voltages, and the DR buses, the
    devices and the range of load are chosen for you unless you give them.

    ## Action

    All entries lie from -1 to 1, in this order:

    - Each DR bus has one, whose range is split evenly among no block, one block, two and so on.
    - Each generator but the slack has one. It does not move from -0.15 to 0.15. Beyond that its
      move grows quadratically, up to the share `regulation` of its output range.
    - Each device has one, which spans its range of settings.
    - With `voltage_range_pu`, each generator bus has one for its voltage set-point.

    ## Observation

    The agent sees the load level, each bus's deviation from it and the DR prices. It also sees what
    would happen if it did nothing: the four highest branch loadings, the lowest voltage and the
    losses. Those are scaled so that three standard deviations are 1.

    ## Reward

    The payoff is minus the payments for changes in the generators' costs $C_j$, and for blocks of
    $\Delta P_i$ MW at the prices $r_i$,

    $$\sum_j |C_j(P_j) - C_j(P_j^0)| + \sum_i r_i \Delta P_i,$$

    less penalties. Each MVA of overload, and each Mvar or MW beyond a generator's limit, costs
    `violation_factor` times the energy price. A voltage 1 % outside its band counts as an overload
    of 2 % of the load, and missing one of `checks` by 1 % as an overload of 1 % of the load. One
    unit of reward is 2 % of the value of the energy traded.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is branch and bound over the blocks on the AC problem. `engineer` linearises the power
    flow once, and keeps 3 % from each limit. `no_dr` and `no_facts` are the optimum without that
    remedy. `idle` does nothing.
    """

    Params = FactsParams
    params: FactsParams
    reference = "local"
    recipe = Recipe(
        steps=4_600_000,
        settings={"ent_coef": 0.002, "policy_kwargs": {"log_std_init": -1.2}},
        episodes=24,
        fit_steps=400_000,
        guided=Guidance(
            lessons=96,
            updates=100,
            steps=4_000_000,
            spread=(0.15, 0.01),
            fines="penalty",
            fine_share=0.06,
        ),
    )

    def __init__(self, params: FactsParams) -> None:
        opened = open_network(params)
        params, chosen = calibrated_params(opened, params)
        super().__init__(params)
        self.case = case = environment_case(opened, params)
        self.remarks = (*case_remarks(case), *chosen)
        self._controls = Controls(case, params.voltage_range_pu or 0.0)
        if not self._controls.size:
            raise InputError(
                f"{case.net.name}: there is nothing to decide; set dr or facts to true"
            )
        self._settle, self._hours = Settlement(case), Hours(case, params)
        self._level = LoadLevel(params)
        self.days = self._level.days
        self._scale, self.tolerance = _REWARD_SHARE * case.turnover, case.tolerance
        choices = tuple((np.bincount(case.blocks.owner) + 1).tolist())
        guided = replace(self.recipe.guided, whole_numbers=choices)
        if not guided.learns_combinations and self.recipe is FactsDispatch.recipe:
            guided = replace(guided, **_GUIDANCE_OF_ONE_NETWORK)
        self.recipe = replace(self.recipe, guided=guided)

        chance = Chance.of_seed(0, _SAMPLED_HOURS)
        sample = self._hours.draw(chance.uniform(*params.load_levels), chance)
        loading = np.nan_to_num(self._at_rest(sample.hour).loading).max(axis=0)
        self._seen = np.sort(np.argsort(-loading, kind="stable")[:_MOST_SEEN_BRANCHES])
        readings = np.ma.masked_invalid(self._readings(sample.hour))
        self._usual = readings.mean(axis=0).filled(0.0)
        self._unusual = 3 * readings.std(axis=0).filled(1.0) + 1e-6
        self.observation_space = unit_box(sample.drawn.shape[1] + len(self._usual))
        self.action_space = unit_box(self._controls.size)

    def draw(self, chance: Chance) -> Scenario:
        return self._hours.draw(self._level.draw(chance, *self.params.load_levels), chance)

    def observe(self, state: Scenario) -> Array:
        scaled = (self._readings(state.hour) - self._usual) / self._unusual
        return np.hstack([state.drawn, np.fmax(np.fmin(scaled, 1.0), -1.0)])  # 1 if diverged

    def _at_rest(self, hour: Hour) -> PowerFlow:
        return self._settle.flow(hour, self._controls.idle(hour.schedule_mw))

    def _readings(self, hour: Hour) -> Floats:
        flow = self._at_rest(hour)
        loss_mw = flow.gen_mw.sum(axis=1) - hour.load_mw.sum(axis=1)
        return np.column_stack([flow.loading[:, self._seen], flow.vm.min(axis=1), loss_mw])

    def _account(self, state: Scenario, action: Array) -> Account:
        return self._settle(state.hour, self._controls.orders(state.hour.schedule_mw, action))

    def settle(self, state: Scenario, action: Array) -> Outcome:
        account = self._account(state, action)
        details = {
            "redispatch_cost": account.redispatch,
            "dr_cost": account.demand_response,
            "penalty": account.penalty,
            "dr_mw": account.cut_mw,
            "cost": account.violation_mva,
        }
        return Outcome(-account.total, account.violation_mva == 0, account.reason, details)

    @cached_property
    def _redispatcher(self) -> Redispatcher:
        return Redispatcher(self.case, Effort(starts=1, shortcuts=True), self._controls.vm_range)

    def optimum(self, state: Scenario, dr: bool = True, facts: bool = True) -> Array:
        actions = self.idle(state)  # it stays where no start finds any power flow solution
        for row in range(len(actions)):
            hour = take(state.hour, [row])
            if found := self._redispatcher.solve(hour, dr, facts):
                actions[row] = self._controls.action(hour.schedule_mw, found.orders)[0]
        if not (dr and facts):
            return actions
        if requirements := self.case.requirements:
            rows = requirements.binding(self.flow_after(state, actions))
            if len(rows):
                actions[rows] = improve(
                    self, take(state, rows), actions[rows], POLISHING_EVALUATIONS
                )
        return improve_insecure(self, state, actions)

    def idle(self, state: Scenario) -> Array:
        schedule_mw = state.hour.schedule_mw
        return self._controls.action(schedule_mw, self._controls.idle(schedule_mw))

    @cached_property
    def _entries(self) -> tuple[slice, slice, Floats]:
        """Where an action has its blocks and its generators, and the MW in a unit of each entry.

        The range of a device or a set-point counts as much as that of an average generator.
        """
        blocks, movable = len(self.case.blocks.buses), self._controls.movable
        unit_mw = np.full(self._controls.size, self.case.reach_mw.mean() or 1.0)
        return slice(blocks), slice(blocks, blocks + len(movable)), unit_mw

    def moves_of(self, state: Scenario, action: Array) -> Floats:
        """A block counts as 1 MW."""
        (blocks, gens, unit_mw), schedule_mw = self._entries, state.hour.schedule_mw
        orders, moves = self._controls.orders(schedule_mw, action), action * unit_mw
        moves[:, blocks] = orders.counts
        moves[:, gens] = (orders.gen_mw - schedule_mw)[:, self._controls.movable]
        return moves

    def action_of(self, state: Scenario, moves: Floats) -> Array:
        (blocks, gens, unit_mw), schedule_mw = self._entries, state.hour.schedule_mw
        gen_mw = schedule_mw.copy()
        gen_mw[:, self._controls.movable] += moves[:, gens]
        orders = self._controls.idle(schedule_mw)
        orders = orders._replace(counts=moves[:, blocks].round().astype(np.int64), gen_mw=gen_mw)
        action = self._controls.action(schedule_mw, orders)
        action[:, gens.stop :] = (moves / unit_mw)[:, gens.stop :]
        return action

    def move_range(self, state: Scenario) -> tuple[Floats, Floats]:
        ones = np.ones((len(state.drawn), self._controls.size))
        return self.moves_of(state, -ones), self.moves_of(state, ones)

    def limit_margins(self, state: Scenario, action: Array) -> Floats:
        """Ratings, voltages, reactive and real outputs in p.u., and then the checks."""
        case, net, flow = self.case, self.case.net, self.flow_after(state, action)
        at_bus = (net.gen_bus[:, None] == case.regulated_buses) & net.gen_regulates[:, None]
        least_mvar, most_mvar = (
            np.where(at_bus, side[:, None], 0.0).sum(axis=0)
            for side in (net.gen_min_mvar, net.gen_max_mvar)
        )
        mvar, schedule_mw = flow.gen_mvar @ at_bus, state.hour.schedule_mw
        down_mw = flow.gen_mw - np.maximum(net.gen_min_mw, schedule_mw - case.reach_mw)
        up_mw = np.minimum(net.gen_max_mw, schedule_mw + case.reach_mw) - flow.gen_mw
        powers = mvar - least_mvar, most_mvar - mvar, down_mw[:, case.balancing]
        parts = [
            1 - flow.loading[:, np.isfinite(net.rating_mva)],
            flow.vm - net.vm_min,
            net.vm_max - flow.vm,
            np.hstack([*powers, up_mw[:, case.balancing]]) / net.base_mva,
            *([case.requirements.margins(flow)] if case.requirements else []),
        ]
        return np.minimum(np.hstack(parts) + _ROUNDING_PU, 1.0)

    def payoff_scale(self, state: Scenario) -> float:
        return self._scale

    def benchmarks(self) -> dict[str, Callable[[Scenario], Array]]:
        return {
            "engineer": self._engineer,
            "no_dr": partial(self.optimum, dr=False),
            "no_facts": partial(self.optimum, facts=False),
        }

    def _engineer(self, state: Scenario, margin: float = _ENGINEERS_MARGIN) -> Array:
        actions, controls = self.idle(state), self._controls
        for row in range(len(actions)):
            hour = take(state.hour, [row])
            if orders := linearised_dispatch(
                self.case, self._settle, hour, controls.vm_range, margin
            ):
                actions[row] = controls.action(hour.schedule_mw, orders)[0]
        return actions

    @cached_property
    def observation_names(self) -> Sequence[str]:
        net, if_idle = self.case.net, "if nothing is done"
        return [
            "load (MW, scaled)",
            *(
                f"deviation of load at bus {bus} (%, scaled)"
                for bus in net.bus_ids[self._hours.loaded]
            ),
            *(
                f"DR price at bus {bus} (log $/MWh, scaled)"
                for bus in net.bus_ids[self.case.blocks.buses]
            ),
            *(f"loading of {net.branch_names[k]} {if_idle} (%, scaled)" for k in self._seen),
            f"lowest voltage {if_idle} (p.u., scaled)",
            f"losses {if_idle} (MW, scaled)",
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        case, ids = self.case, self.case.net.bus_ids
        names = [
            *(f"blocks called at bus {bus} (count, scaled)" for bus in ids[case.blocks.buses]),
            *(
                f"move of generator at bus {self._gens[g]} (MW, scaled)"
                for g in self._controls.movable
            ),
            *(f"setting of {device.name(case.net)} (p.u., scaled)" for device in case.devices),
            *(
                f"voltage set-point at bus {bus} (p.u., scaled)"
                for bus in ids[case.regulated_buses]
            ),
        ]
        return names[: self._controls.size]

    @cached_property
    def _gens(self) -> list[str]:
        return distinct(self.case.net.bus_ids[self.case.net.gen_bus])

    def values_in_force(self) -> dict[str, Any]:
        params, case = self.params, self.case
        values = dict(params) | settings_in_force(case.requirements.checks)
        if params.dr and params.blocks is None and len(case.blocks.bus):
            values["incentives"] = params.incentives or tuple(
                np.unique(case.blocks.price_per_mwh).tolist()
            )
            if params.dr_count is None:
                values["dr_buses"] = tuple(case.net.bus_ids[case.blocks.buses].tolist())
        return values

    def read_scenario(self, state: Scenario) -> dict[str, Array]:
        return self._hours.read(state)

    def with_scenario(self, state: Scenario, values: Mapping[str, Array]) -> Scenario:
        return self._hours.written(state, values)

    def itemise_action(self, state: Scenario, action: Array) -> dict[str, Array]:
        """The slack's move follows from the power flow, and is NaN where that has no solution."""
        case, ids, hour = self.case, self.case.net.bus_ids, state.hour
        orders = self._controls.orders(hour.schedule_mw, action)
        flow, buses = self._settle.flow(hour, orders), case.blocks.buses
        move_mw = np.where(case.balancing, flow.gen_mw, orders.gen_mw) - hour.schedule_mw
        held = np.flatnonzero(case.net.gen_regulates)
        devices = [each.name(case.net).lower().replace(" ", "_") for each in case.devices]
        return {
            **named(
                [f"cut_mw_bus_{bus}" for bus in ids[buses]], (hour.load_mw - flow.load_mw)[:, buses]
            ),
            **named([f"move_mw_bus_{bus}" for bus in self._gens], move_mw),
            **named([f"vm_pu_bus_{self._gens[g]}" for g in held], flow.given("gen_vm")[:, held]),
            **named([f"setting_pu_{device}" for device in devices], orders.setting_pu),
        }

    def flow_after(self, state: Scenario, action: Array) -> PowerFlow:
        return self._settle.flow(state.hour, self._controls.orders(state.hour.schedule_mw, action))

    def describe_action(self, state: Scenario, action: Array) -> dict[str, Array]:
        schedule_mw, net = state.hour.schedule_mw, self.case.net
        orders = self._controls.orders(schedule_mw, action)
        names = [f"{device.name(net)} (p.u.)" for device in self.case.devices]
        return {
            "demand response (MW)": self._account(state, action).cut_mw,
            "redispatch (MW)": abs(orders.gen_mw - schedule_mw).sum(axis=1),
            **dict(zip(names, orders.setting_pu.T, strict=True)),
        }

    def plot(self, figure: "Figure", state: Scenario, action: Array) -> None:
        from ilmgym.envs.facts.picture import draw_decision

        orders = self._controls.orders(state.hour.schedule_mw, action)
        draw_decision(figure, self.case, state.hour, orders)
