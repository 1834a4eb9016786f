"""FactsDispatch: relieve congestion with demand response, redispatch, a TCSC and an SVC."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.market import Market, Outcome, Recipe, take, unit_box
from ilmgym.envs.facts.case import FactsParams, is_papers, make_case
from ilmgym.envs.facts.kernel import REASONS, Account, Controls, Settlement
from ilmgym.envs.facts.model import Case, EnergyMarket, Hour
from ilmgym.envs.facts.solve import Effort, Redispatcher, with_planned_voltages
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.network import Network
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VOLTAGE_RANGE_PU = 0.02
_SAMPLED_HOURS = 128
_MOST_SEEN_BRANCHES = 4
_REWARD_SHARE = 0.02  # of the value of the energy traded


class Scenario(NamedTuple):
    hour: Hour
    drawn: Floats
    """The load level, each bus's deviation and each DR bus's price, from -1 to 1."""


class FactsDispatch(Market[Scenario]):
    r"""An operator makes the market's schedule fit the network at the least cost.

    ## Description

    The two steps of Yousefi et al. (2012). The energy market clears with no network, at outputs
    $P^0$. The agent then has to cover the losses and relieve the congestion. It calls whole blocks
    of demand response (DR), moves generators, and sets the TCSC and the SVC. An AC power flow
    settles the result, with the slack generator taking up the balance.

    The load level, each bus's share of it and each DR bus's prices vary by the hour, and a block's
    size follows its bus's load. Generators hold `planned` voltages: those of the optimum at the
    network's own load, with margins on voltage and reactive power. On another network, DR buses
    are chosen by shift factor and the devices are sited by rule, unless they are given. There the
    agent also trims the voltages, since fixed ones may not keep within the reactive limits.

    ## Action

    From -1 to 1, in this order:

    - for each DR bus, how many blocks: equal parts of the range stand for none, one, two, ...;
    - for each generator but the slack, its move: none within 0.15 of zero, then growing as the
      square to `regulation` of its range at either end, as far as its limits allow;
    - for each device, its setting across its range;
    - with `voltage_range_pu`, each generator bus's set-point.

    ## Observation

    The load level, each loaded bus's deviation from it and each DR bus's price level. Then, for
    the case that nothing is done: the loading of the four most loaded branches, the lowest voltage
    and the losses, each scaled so that three standard deviations are 1.

    ## Reward

    The payoff is minus the cost of eq. 16,

    $$\sum_j |C_j(P_j) - C_j(P_j^0)| + \sum_i r_i \Delta P_i,$$

    and of violations. Each MVA of overload, and each Mvar or MW beyond a generator's limit, costs
    `violation_factor` times the energy price. A voltage 1 % outside its band counts as an overload
    of 2 % of the load. One unit of reward is 2 % of the value of the energy traded.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` is branch and bound over the blocks on the AC problem. `no_dr` and `no_facts` are the
    optimum without that remedy: the paper's options 1 and 3. `idle` leaves it all to the slack.
    """

    Params = FactsParams
    params: FactsParams
    reference = "local"
    recipe = Recipe(
        steps=4_600_000,
        settings={"ent_coef": 0.002, "policy_kwargs": {"log_std_init": -1.2}},
        episodes=24,
        fit_steps=400_000,
    )

    def __init__(self, params: FactsParams) -> None:
        super().__init__(params)
        net, voltage_range_pu = load_network(params.network), params.voltage_range_pu
        if voltage_range_pu is None:
            voltage_range_pu = 0.0 if is_papers(net) else _VOLTAGE_RANGE_PU
        self.case = case = _case(net, params)
        self._controls, self._settle = Controls(case, voltage_range_pu), Settlement(case)
        if not self._controls.size:
            raise InputError(f"{case.net.name}: there is nothing to decide; allow DR or FACTS")
        self._level = LoadLevel(params)
        self.days = self._level.days
        self._market = EnergyMarket(case.net)
        self._market.clear(case.net.load_mw.sum() * np.array([params.min_load, params.max_load]))
        self._loaded, self._owner = np.flatnonzero(case.net.load_mw > 0), case.blocks.owner
        self._load_shares = case.net.load_mw[self._loaded] / case.net.load_mw[self._loaded].sum()
        self._dr_buses = len(case.blocks.buses)
        turnover = max(abs(case.price_per_mwh), 1.0) * float(case.net.load_mw.sum())
        self._scale, self.tolerance = _REWARD_SHARE * turnover, max(0.05, 1e-6 * turnover)

        chance = Chance.of_seed(0, _SAMPLED_HOURS)
        sample = self._scenarios(chance.uniform(params.min_load, params.max_load), chance)
        loading = np.nan_to_num(self._at_rest(sample.hour).loading).max(axis=0)
        self._seen = np.sort(np.argsort(-loading, kind="stable")[:_MOST_SEEN_BRANCHES])
        readings = np.ma.masked_invalid(self._readings(sample.hour))
        self._usual = readings.mean(axis=0).filled(0.0)
        self._unusual = 3 * readings.std(axis=0).filled(1.0) + 1e-6
        self.observation_space = unit_box(sample.drawn.shape[1] + len(self._usual))
        self.action_space = unit_box(self._controls.size)

    def draw(self, chance: Chance) -> Scenario:
        level = self._level.draw(chance, self.params.min_load, self.params.max_load)
        return self._scenarios(level, chance)

    def _scenarios(self, level: Floats, chance: Chance) -> Scenario:
        params, net, blocks, loaded = self.params, self.case.net, self.case.blocks, self._loaded
        drawn = chance.uniform(-1.0, 1.0, 1 + len(loaded) + self._dr_buses)
        span = max(params.max_load - params.min_load, 1e-9)
        drawn[:, 0] = np.clip(2 * (level - params.min_load) / span - 1, -1, 1)
        shares = 1 + params.load_noise * drawn[:, 1 : 1 + len(loaded)]
        shares /= (shares * self._load_shares).sum(axis=1, keepdims=True)
        factor = np.repeat(level[:, None], net.n_bus, axis=1)
        factor[:, loaded] *= shares
        price_level = params.price_spread ** drawn[:, 1 + len(loaded) :]
        hour = Hour(
            load_mw=factor * net.load_mw,
            load_mvar=factor * net.load_mvar,
            schedule_mw=self._market.clear(level * net.load_mw.sum()).gen_mw.copy(),
            size_mw=factor.take(blocks.bus, axis=1) * blocks.size_mw,
            price_per_mwh=price_level.take(self._owner, axis=1) * blocks.price_per_mwh,
        )
        return Scenario(hour, drawn)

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
        }
        return Outcome(-account.total, account.fault == 0, REASONS[account.fault], details)

    @cached_property
    def _redispatcher(self) -> Redispatcher:
        return Redispatcher(self.case, Effort(starts=1, shortcuts=True), self._controls.vm_range)

    def optimum(self, state: Scenario, dr: bool = True, facts: bool = True) -> Array:
        actions = self.idle(state)  # it stays where no start finds any power flow solution
        for row in range(len(actions)):
            hour = take(state.hour, [row])
            if found := self._redispatcher.solve(hour, dr, facts):
                actions[row] = self._controls.action(hour.schedule_mw, found.orders)[0]
        return actions

    def idle(self, state: Scenario) -> Array:
        schedule_mw = state.hour.schedule_mw
        return self._controls.action(schedule_mw, self._controls.idle(schedule_mw))

    def payoff_scale(self, state: Scenario) -> float:
        return self._scale

    def benchmarks(self) -> dict[str, Callable[[Scenario], Array]]:
        return {
            "no_dr": partial(self.optimum, dr=False),
            "no_facts": partial(self.optimum, facts=False),
        }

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


def _case(net: Network, params: FactsParams) -> Case:
    case = make_case(net, params)
    if any(device.limits_reference for device in case.devices):
        raise InputError(
            f"{params.devices}: here the agent sets an SVC's susceptance, not its reference "
            "voltage; remove min_reference_pu and max_reference_pu"
        )
    return case if params.set_points == "network" else with_planned_voltages(case)
