"""The contracts that the parameters describe, and the hours that ReactiveDispatch draws."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ilmgym.arrays import Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.envs.reactive.case.tables import (
    GeneratorParams,
    balanced,
    contracts_table,
    has_cigre_generators,
    has_cigre_schedule,
    paper_file,
    read_capability,
    read_contracts,
    read_schedule,
    read_zones,
)
from ilmgym.envs.reactive.model.dispatch import Contracts, Hour, Scenario, Terms
from ilmgym.envs.reactive.model.generators import scheduled_mw
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import islanding_branches, parse_outages

Name = Annotated[str, BeforeValidator(lambda name: str(name) if isinstance(name, int) else name)]
"""A branch such as "4031-4032", or a generator by its bus number."""

# El-Samahy's own generator outage, and lines from each zone that a secure dispatch can survive.
_PAPER_OUTAGES = ("1022", "4011-4022", "4042-4032", "4041-4061", "4042-4043", "4045-4062")
_DEFAULT_OUTAGES = 6
_CANDIDATE_OUTAGES = 40
_MOST_AREAS = 8


class ContractParams(GeneratorParams, Terms):
    contracts: str | Path | None = param(
        None, "A procurement's --out folder or JSON, or a file of buses and prices rho0 to rho3"
    )
    prices: str | Path | None = param(None, "File with rho0 to rho3 by zone, in place of those")
    schedule: str | Path | None = param(None, "File with the columns bus and mw")


class HourParams(LoadParams):
    least_load: float = param(1.0, "The lowest load, over the network's", gt=0, le=10)
    most_load: float = param(1.08, "The highest load, over the network's", gt=0, le=10)
    area_spread: float = param(0.01, "How far each area's load strays, as a share", ge=0, lt=1)
    outages: tuple[Name, ...] | None = param(
        None, "What may be out: branches as 4031-4032, generators as 1022"
    )
    outage_chance: float = param(0.5, "The chance that one of them is out", ge=0, le=1)
    loss_cover: float | None = param(
        None, "The share of the usual losses that is scheduled: 0.9 on cigre32, or 0.5", ge=0, le=2
    )

    _no_outages = none_is_empty("outages")


class DispatchParams(ContractParams, HourParams):
    pilots: tuple[int, ...] = param((), "Buses that hold a voltage; by default the largest units")
    insecure_per_h: float = param(5_000.0, "The charge for breaking any limit", "$/h", ge=0)
    per_pu_voltage: float = param(3e5, "Price of voltage outside its limits", "$/p.u.h", gt=0)
    per_mw_overload: float = param(1e3, "Price of flow over a rating", "$/MWh", gt=0)
    per_mvar_reserve: float = param(1e2, "Price of output over a zone's cap", "$/Mvarh", gt=0)
    collapse_per_h: float | None = param(
        None, "The cost of a flow with no solution; if unset, $20 a MW of load or more", "$/h", gt=0
    )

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


def dispatch_case(net: Network, params: ContractParams) -> tuple[Network, Contracts]:
    """The network with the energy market's schedule as its outputs, and the contracts."""
    schedule = params.schedule
    if schedule is None and has_cigre_schedule(net):
        schedule = paper_file("schedule_base")
    else:
        net = balanced(net)
    if schedule is not None:
        net = net.replace(gen_mw=read_schedule(net, schedule))
    table = contracts_table(params.contracts)
    zones = read_zones(net, params.zones, table, params.generators)
    return net, Contracts(
        capability=read_capability(net, params.generators),
        zones=zones,
        prices=read_contracts(net, zones, table, params.prices),
        terms=Terms(**{name: getattr(params, name) for name in Terms.model_fields}),
    )


class Hours:
    def __init__(self, net: Network, contracts: Contracts, params: HourParams) -> None:
        if params.least_load > params.most_load:
            raise InputError("least_load is above most_load; swap them")
        self.net, self.contracts, self.params = net, contracts, params
        self.load = LoadLevel(params)
        named = _default_outages(net) if params.outages is None else params.outages
        outages = parse_outages(net, named)
        self.outages = outages.names
        # Row 0 is the intact network.
        self._branch_out, self._gen_out = (np.pad(it, [(1, 0), (0, 0)]) for it in outages.masks())
        self._area = np.unique(net.area, return_inverse=True)[1] % _MOST_AREAS
        self._area_share = np.bincount(self._area, net.load_mw) / net.load_mw.sum()
        # Scheduled losses lie below those of any dispatch, or else wasting power would pay.
        usual_cover = 0.9 if has_cigre_generators(net) else 0.5
        self._loss_cover = usual_cover if params.loss_cover is None else params.loss_cover
        self._flags = np.eye(1 + len(self.outages))[:, 1:]
        self.observed = 1 + len(self._area_share) + len(self.outages)

    def draw(self, chance: Chance) -> Hour:
        return self.at(self.load.draw(chance, 0.0, 1.0), chance)

    def at(self, position: Floats, chance: Chance) -> Hour:
        """Hours whose load lies at `position`, from 0 to 1, in its range."""
        net, params, count = self.net, self.params, len(self.outages)
        luck = chance.random(len(self._area_share) + 2)
        strays, outage = 2 * luck[:, :-2] - 1, np.ceil(luck[:, -1] * count).astype(np.int64)
        outage *= luck[:, -2] < params.outage_chance
        level = params.least_load + (params.most_load - params.least_load) * position
        by_area = level[:, None] * (1 + params.area_spread * strays)
        gen_out, by_bus = self._gen_out[outage], by_area.take(self._area, axis=1)
        load_scale = (by_area * self._area_share).sum(axis=1)
        mw = scheduled_mw(net, self.contracts.capability, load_scale, gen_out, self._loss_cover)
        seen = [2 * position[:, None] - 1, strays, self._flags[outage]]
        loads = net.load_mw * by_bus, net.load_mvar * by_bus
        return Hour(
            np.concatenate(seen, axis=1),
            Scenario(*loads, mw, self._branch_out[outage], gen_out),
            np.array(self.contracts.edges(mw, gen_out)).swapaxes(0, 1).copy(),
            self.contracts.zonal_limit_mvar(mw, gen_out),
        )


def _default_outages(net: Network) -> tuple[str, ...]:
    """The branches with most flow whose loss leaves a power flow no more overloaded than before."""
    if has_cigre_generators(net) and {*_PAPER_OUTAGES[1:]} <= {*net.branch_names}:
        return _PAPER_OUTAGES
    intact = power_flow(net)
    by_flow = np.argsort(-abs(intact.from_mw[0]), kind="stable")
    candidates = by_flow[~islanding_branches(net)[by_flow]][:_CANDIDATE_OUTAGES]
    if not len(candidates):
        return ()
    flow = power_flow(net, q_limits=True, branch_out=candidates[:, None] == np.arange(net.n_branch))
    bearable = flow.solved & (flow.loading <= np.maximum(intact.loading, 1.0)).all(axis=1)
    return tuple(net.branch_names[k] for k in candidates[bearable][:_DEFAULT_OUTAGES])
