"""The contracts that the parameters describe, and the hours that ReactiveDispatch draws."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadParams
from ilmgym.core.market import take
from ilmgym.envs.common.calibration import (
    Hopeless,
    LoadLevels,
    NotReal,
    calibrated,
    has_own_dispatch,
    require_real,
    trial_positions,
)
from ilmgym.envs.common.checks import CheckParams
from ilmgym.envs.common.columns import (
    named,
    position,
    replaced,
    require_positive,
    unused_draws,
)
from ilmgym.envs.common.networks import Opened
from ilmgym.envs.common.requirements import Requirements
from ilmgym.envs.reactive.case.tables import (
    PAPER_NETWORK,
    GeneratorParams,
    balanced,
    contracts_table,
    has_papers_schedule,
    paper_file,
    preset_file,
    read_capability,
    read_contracts,
    read_schedule,
    read_zones,
)
from ilmgym.envs.reactive.kernel import Controls, Settlement
from ilmgym.envs.reactive.model.dispatch import Contracts, Hour, Penalties, Scenario, Terms
from ilmgym.envs.reactive.model.generators import scheduled_mw
from ilmgym.envs.reactive.solve.dispatch import Conventional, Optimiser
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import islanding_branches, parse_outages
from ilmgym.plugins.checks import make_checks

Name = Annotated[str, BeforeValidator(lambda name: str(name) if isinstance(name, int) else name)]
"""A branch such as "4031-4032", or a generator by its bus number."""

# El-Samahy's own generator outage, and lines from each zone that a secure dispatch can survive.
_PAPER_OUTAGES = ("1022", "4011-4022", "4042-4032", "4041-4061", "4042-4043", "4045-4062")
_DEFAULT_OUTAGES = 6
_CANDIDATE_OUTAGES = 40
_MOST_AREAS = 8
_OTHER_LOAD_LEVELS = (
    (0.94, 1.0),
    (0.88, 0.95),
    (0.8, 0.88),
    (0.7, 0.78),
    (0.58, 0.65),
    (0.45, 0.5),
    (0.3, 0.35),
    (0.98, 0.99),
)
_COLLAPSE_PER_MW_OF_LOAD = 20.0
_COLLAPSE_IN_BILLS, _SAMPLED_HOURS = 4.0, 64
TOLERANCE_PER_H = 1.0


class ContractParams(GeneratorParams, Terms):
    contracts: str | Path | None = param(
        None, "A procurement's --out folder or JSON, or a file of buses and prices rho0 to rho3"
    )
    prices: str | Path | None = param(None, "File with each zone's contract prices rho0 to rho3")
    schedule: str | Path | None = param(None, "File with the columns bus and mw")


class HourParams(LoadParams):
    load_levels: LoadLevels = param((1.0, 1.08), "The least and greatest multiple of the load")
    area_spread: float = param(0.01, "How far each area's load deviates, as a share", ge=0, lt=1)
    outages: tuple[Name, ...] | None = param(
        None, "What may be out: branches as 4031-4032, generators as 1022"
    )
    outage_chance: float = param(0.5, "The chance that one of them is out", ge=0, le=1)
    loss_cover: float | None = param(
        None, "The share of the usual losses that is scheduled: 0.9 on cigre32, or 0.5", ge=0, le=2
    )

    _no_outages = none_is_empty("outages")


class DispatchParams(CheckParams, ContractParams, HourParams):
    pilots: tuple[int, ...] = param(
        (), "Buses of the generators that hold a voltage; by default the largest"
    )
    insecure_per_h: float = param(5_000.0, "The charge for breaking any limit", "$/h", ge=0)
    per_pu_voltage: float = param(3e5, "Price of voltage outside its limits", "$/p.u.h", gt=0)
    per_mw_overload: float = param(1e3, "Price of flow over a rating", "$/MWh", gt=0)
    per_mvar_reserve: float = param(1e2, "Price of output over a zone's cap", "$/Mvarh", gt=0)
    per_margin: float = param(
        3e5, "Price of missing a check by all of its requirement", "$/h", gt=0
    )
    collapse_per_h: float | None = param(
        None, "The cost of a flow with no solution; if unset, $20 a MW of load or more", "$/h", gt=0
    )

    aliases: ClassVar = {"least_load": ("load_levels", 0), "most_load": ("load_levels", 1)}

    @model_validator(mode="after")
    def _voltage_is_costliest(self) -> Self:
        """Otherwise the cheapest hour can be one near collapse, which no search finds reliably."""
        for name in ("per_mw_overload", "per_mvar_reserve"):
            if getattr(self, name) > self.per_pu_voltage:
                raise ValueError(
                    f"{name} is above per_pu_voltage={self.per_pu_voltage:g}, so letting the "
                    "voltage collapse could pay; lower the one or raise the other"
                )
        return self


def dispatch_case(opened: Opened, params: ContractParams) -> tuple[Network, Contracts]:
    """The network with the energy market's schedule as its outputs, and the contracts."""
    net, schedule, curves = opened.net, params.schedule, preset_file(opened, "generators")
    if schedule is None and has_papers_schedule(opened):
        schedule = paper_file("schedule_base")
    else:
        net = balanced(net)
    if schedule is not None:
        net = net.replace(gen_mw=read_schedule(net, schedule))
    table = contracts_table(params.contracts)
    zones = read_zones(net, params.zones, table, params.generators, curves)
    contracts = preset_file(opened, "contracts") if table is None else table
    return net, Contracts(
        capability=read_capability(net, curves, params.generators),
        zones=zones,
        prices=read_contracts(net, zones, contracts, params.prices),
        terms=Terms(**{name: getattr(params, name) for name in Terms.model_fields}),
    )


class Hours:
    """Draws the loads and the outage of an hour, and the energy market's schedule for them."""

    def __init__(self, net: Network, contracts: Contracts, params: HourParams) -> None:
        assert params.outages is not None and params.loss_cover is not None
        self.net, self.contracts, self.params = net, contracts, params
        self._loss_cover, outages = params.loss_cover, parse_outages(net, params.outages)
        self.outages = outages.names
        # Row 0 is the intact network.
        self._branch_out, self._gen_out = (np.pad(it, [(1, 0), (0, 0)]) for it in outages.masks())
        self._flags = np.eye(1 + len(self.outages))[:, 1:]
        numbers, area = np.unique(net.area, return_inverse=True)
        self._area = area % _MOST_AREAS
        self._area_mw = np.bincount(self._area, net.load_mw)
        self._area_share = self._area_mw / net.load_mw.sum()
        groups = range(len(self._area_mw))
        self.areas = ["+".join(map(str, numbers[group::_MOST_AREAS])) for group in groups]

    def at(self, position: Floats, chance: Chance) -> Hour:
        """Hours whose load lies at `position`, from 0 to 1, in its range."""
        params, (least, greatest) = self.params, self.params.load_levels
        luck = chance.random(len(self._area_share) + 2)
        strays = 2 * luck[:, :-2] - 1
        outage = np.ceil(luck[:, -1] * len(self.outages)).astype(np.int64)
        outage *= luck[:, -2] < params.outage_chance
        level = least + (greatest - least) * position
        by_area = level[:, None] * (1 + params.area_spread * strays)
        return self.hour(by_area, outage, 2 * position[:, None] - 1, strays)

    def hour(self, by_area: Floats, outage: Ints, *seen: Floats) -> Hour:
        """For each area's multiple of its load, and the outage's number, which is 0 for none."""
        net, gen_out, by_bus = self.net, self._gen_out[outage], by_area.take(self._area, axis=1)
        load_scale = (by_area * self._area_share).sum(axis=1)
        mw = scheduled_mw(net, self.contracts.capability, load_scale, gen_out, self._loss_cover)
        loads = net.load_mw * by_bus, net.load_mvar * by_bus
        return Hour(
            np.concatenate([*seen, self._flags[outage]], axis=1),
            Scenario(*loads, mw, self._branch_out[outage], gen_out),
            np.array(self.contracts.edges(mw, gen_out)).swapaxes(0, 1).copy(),
            self.contracts.zonal_limit_mvar(mw, gen_out),
        )

    def read(self, state: Hour) -> dict[str, Array]:
        """`load_level` is the multiple of the network's load around which the areas vary."""
        seen, flags = np.hsplit(state.observation, [1 + len(self.areas)])
        loaded = np.flatnonzero(self._area_mw > 0)
        load_mw = state.scenario.load_mw @ (self._area[:, None] == loaded)
        strays = 1 + self.params.area_spread * seen[:, 1 + loaded]
        outage = (flags @ np.arange(1, 1 + len(self.outages))).astype(np.int64)
        return {
            "load_level": load_mw.sum(axis=1) / (strays @ self._area_mw[loaded]),
            **named([f"load_mw_area_{self.areas[area]}" for area in loaded], load_mw),
            "outage": np.array(["none", *self.outages], object)[outage],
            **named(unused_draws(len(self._unnamed)), seen[:, self._unnamed]),
        }

    def written(self, state: Hour, values: Mapping[str, Array]) -> Hour:
        """An area whose load is not given follows `load_level`, and the schedule follows both."""
        drawn, spread, loaded = self.read(state), self.params.area_spread, self._area_mw > 0
        given, seen = drawn | dict(values), state.observation[:, : 1 + len(self.areas)].copy()
        unused = unused_draws(len(self._unnamed))
        seen[:, self._unnamed] = replaced(unused, seen[:, self._unnamed], values, -1, 1)
        level, names = given["load_level"], [name for name in drawn if name.startswith("load_mw")]
        require_positive(["load_level"], level)
        load_mw = np.column_stack([drawn[name] * level / drawn["load_level"] for name in names])
        load_mw = replaced(names, load_mw, values)
        require_positive(names, load_mw)
        factor = load_mw / self._area_mw[loaded]
        if "load_level" not in values and values.keys() >= set(names):
            level = (factor.min(axis=1) + factor.max(axis=1)) / 2
        by_area = level[:, None] * (1 + spread * seen[:, 1:])
        by_area[:, loaded] = factor
        return self.hour(
            by_area,
            np.array([self._outage_number(name) for name in given["outage"]]),
            position(level, *self.params.load_levels, seen[:, 0])[:, None],
            position(by_area / level[:, None] - 1, -spread, spread, seen[:, 1:]),
        )

    @property
    def _unnamed(self) -> Ints:
        """The draws that the agent sees although no load shows them, for want of a range."""
        least, greatest = self.params.load_levels
        flat = (self.params.area_spread == 0) | (self._area_mw <= 0)
        return np.flatnonzero([least == greatest, *flat])

    def _outage_number(self, name: Any) -> int:
        text = f"{name:.0f}" if isinstance(name, float) and name.is_integer() else str(name)
        if not (names := parse_outages(self.net, text, "scenario: outage").names):
            return 0
        if len(names) > 1 or names[0] not in self.outages:
            raise InputError(
                f"scenario: outage={text}: give one of {', '.join(('none', *self.outages))}, which "
                "the observation can show; the parameter `outages` sets that list"
            )
        return 1 + self.outages.index(names[0])


class DispatchTask:
    """All that ReactiveDispatch's parameters describe. For `settles`, see `Controls`."""

    def __init__(self, opened: Opened, params: DispatchParams, settles: bool) -> None:
        self.net, contracts = dispatch_case(opened, params)
        if not contracts.contracted.any():
            raise InputError("contracts: no generator has one, so there is nothing to dispatch")
        is_paper = opened.preset == PAPER_NETWORK
        # Scheduled losses lie below those of any dispatch, or else wasting power would pay.
        unset: dict[str, Any] = {"loss_cover": 0.9 if is_paper else 0.5}
        if params.outages is None:
            unset["outages"] = _default_outages(self.net, is_paper)
        unset = {name: value for name, value in unset.items() if getattr(params, name) is None}
        self.params = params = params.model_copy(update=unset)
        self.controls = controls = Controls(self.net, contracts, params.pilots, settles)
        self.hours = Hours(self.net, controls.contracts, params)
        self._usual_mvar = np.nan_to_num(power_flow(self.net).gen_mvar[0])

        penalties = Penalties(*(getattr(params, name) for name in Penalties._fields))
        by_load = _COLLAPSE_PER_MW_OF_LOAD * float(self.net.load_mw.sum())
        plain = Settlement(controls, Requirements({}), penalties, params.insecure_per_h, by_load)
        checks = make_checks(params.checks, controls.regulating_net, params.check_settings)
        self.settlement = replace(
            plain, requirements=Requirements(checks), collapse_per_h=self._collapse_cost(plain)
        )

    def _collapse_cost(self, plain: Settlement) -> float:
        """No fault costs more than a collapse, so faults would pay if ordinary hours came near."""
        hours = self.hours.at(np.linspace(0, 1, _SAMPLED_HOURS), Chance.of_seed(0, _SAMPLED_HOURS))
        bill = plain.account(hours, self.idle(hours)).payments.max()
        if (stated := self.params.collapse_per_h) is None:
            return float(max(plain.collapse_per_h, _COLLAPSE_IN_BILLS * bill))
        if stated < 2 * bill:
            raise InputError(
                f"collapse_per_h={stated:g}: an ordinary hour costs up to {bill:.0f} $/h, so "
                "breaking limits would pay; give at least twice that, or leave it unset"
            )
        return stated

    def __getstate__(self) -> dict[str, Any]:
        built = ("optimiser", "conventional")
        return {name: value for name, value in vars(self).items() if name not in built}

    @cached_property
    def optimiser(self) -> Optimiser:
        return Optimiser(self.net, self.settlement)

    @cached_property
    def conventional(self) -> Conventional:
        return Conventional(self.net, self.controls.contracts)

    def idle(self, hours: Hour) -> Floats:
        """The set points and outputs of the network's own power flow."""
        vm, mvar = self.net.gen_vm, self._usual_mvar
        return np.array(
            [self.controls.action(it, vm, np.minimum(mvar, it[3])) for it in hours.edges]
        )

    def judge(self, hour: Hour) -> tuple[str, bool]:
        """Why one hour cannot be secure, if so, and whether acting in it pays."""
        idle = self.idle(hour)
        if (found := self.optimiser.some_secure(hour, idle[0])) is None:
            raise NotReal(
                "the optimum takes very long to find in some hours, because many generators could "
                "relieve the network by giving up real power"
            )
        actions = np.array([idle[0], found])
        account = self.settlement.account(hour.repeated(2), actions)
        return account.reason[1], bool(np.diff(account.payoff)[0] > TOLERANCE_PER_H)


def calibrated_params(
    opened: Opened, params: DispatchParams, settles: bool
) -> tuple[DispatchParams, list[str]]:
    """Off El-Samahy's network: a range of load, and outages, at which the optimum is secure."""
    if opened.preset == PAPER_NETWORK:
        return params, []

    optimisers: dict[float, Optimiser] = {}  # loads and outages do not change their programmes

    def trial(candidate: DispatchParams, is_default: bool) -> dict[str, Any]:
        task, chosen = DispatchTask(opened, candidate, settles), {}
        _require_a_choice(task.net)
        task.optimiser = optimisers.setdefault(candidate.zonal_cap, task.optimiser)
        if not is_default and "outages" not in params.model_fields_set:
            chosen["outages"] = _survived_outages(task)
            task.hours = Hours(
                task.net, task.hours.contracts, task.params.model_copy(update=chosen)
            )
        positions = trial_positions(is_default)
        hours = task.hours.at(positions, Chance.of_seed(0, len(positions)))
        with_margin = not (is_default and has_own_dispatch(params, opened.net))
        require_real(positions, lambda row: task.judge(take(hours, [row])), with_margin)
        return chosen

    def alternatives() -> Iterator[dict[str, Any]]:
        outages = _default_outages(dispatch_case(opened, params)[0], is_paper=False)
        for levels in (params.load_levels, *_OTHER_LOAD_LEVELS):
            yield {"load_levels": levels, "outages": outages}
        for levels in (params.load_levels, *_OTHER_LOAD_LEVELS):
            yield {"load_levels": levels, "outages": outages, "zonal_cap": 1.0}

    names = ("load_levels", "outages", "zonal_cap")
    return calibrated(params, opened.net, names, alternatives(), trial, also=settles)


def _require_a_choice(net: Network) -> None:
    buses = np.unique(net.gen_bus[net.gen_regulates])
    if len(buses) == 1 and net.vm_min[bus := buses[0]] == net.vm_max[bus]:
        raise Hopeless(
            f"only bus {net.bus_ids[bus]} has a generator that regulates voltage, and its limits "
            f"fix that voltage at {net.vm_min[bus]:g} p.u., so there is nothing to dispatch",
            "widen that bus's voltage limits or add generators, or set calibrate=false to take "
            "the task as it is",
        )


def _survived_outages(task: DispatchTask) -> tuple[str, ...]:
    """Those after which a secure dispatch exists at both ends of the range of load."""
    hours, spread = task.hours, task.params.area_spread
    ends = np.multiply(task.params.load_levels, [1 - spread, 1 + spread])[::-1]

    def fault_after(outage: int) -> str:
        by_area = (np.full((1, len(hours.areas)), end) for end in ends)
        faults = (task.judge(hours.hour(each, np.array([outage])))[0] for each in by_area)
        return next(filter(None, faults), "")

    def is_survived(outage: int) -> bool:
        with suppress(NotReal):
            return not fault_after(outage)
        return False

    if fault := fault_after(0):
        raise NotReal(f"even the optimum is insecure without any outage, because {fault}")
    return tuple(name for number, name in enumerate(hours.outages, 1) if is_survived(number))


def _default_outages(net: Network, is_paper: bool) -> tuple[str, ...]:
    """The branches with most flow whose loss leaves a power flow no more overloaded than before."""
    if is_paper and {*_PAPER_OUTAGES[1:]} <= {*net.branch_names}:
        return _PAPER_OUTAGES
    intact = power_flow(net)
    by_flow = np.argsort(-abs(intact.from_mw[0]), kind="stable")
    candidates = by_flow[~islanding_branches(net)[by_flow]][:_CANDIDATE_OUTAGES]
    if not len(candidates):
        return ()
    flow = power_flow(net, q_limits=True, branch_out=candidates[:, None] == np.arange(net.n_branch))
    bearable = flow.solved & (flow.loading <= np.maximum(intact.loading, 1.0)).all(axis=1)
    return tuple(net.branch_names[k] for k in candidates[bearable][:_DEFAULT_OUTAGES])
