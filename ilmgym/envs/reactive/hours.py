"""The hours of ReactiveDispatch: loads, an outage, and the energy market's schedule for them."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.envs.reactive.cases import Name, outage_masks
from ilmgym.envs.reactive.contracts import Contracts, Scenario
from ilmgym.envs.reactive.files import is_thesis_network
from ilmgym.envs.reactive.schedule import scheduled_mw
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import islanding_branches

# The thesis's own generator outage, and lines from each zone that a secure dispatch can survive.
_THESIS_OUTAGES = ("1022", "4011-4022", "4042-4032", "4041-4061", "4042-4043", "4045-4062")
_DEFAULT_OUTAGES = 6
_CANDIDATE_OUTAGES = 40
_MOST_AREAS = 8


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


class Hour(NamedTuple):
    observation: Floats
    scenario: Scenario
    edges: Floats
    """(batch, edge, generator): the fields of `Edges`."""
    zonal_limit_mvar: Floats


class Hours:
    def __init__(self, net: Network, contracts: Contracts, params: HourParams) -> None:
        if params.least_load > params.most_load:
            raise InputError("least_load is above most_load; swap them")
        self.net, self.contracts, self.params = net, contracts, params
        self.load = LoadLevel(params)
        self.outages = _default_outages(net) if params.outages is None else params.outages
        masks = [outage_masks(net, names) for names in [(), *zip(self.outages)]]
        self._branch_out, self._gen_out = (np.array(each) for each in zip(*masks, strict=True))
        self._area = np.unique(net.area, return_inverse=True)[1] % _MOST_AREAS
        self._area_share = np.bincount(self._area, net.load_mw) / net.load_mw.sum()
        # Below any losses that a dispatch reaches, since waste would pay otherwise.
        usual_cover = 0.9 if is_thesis_network(net) else 0.5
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
    if is_thesis_network(net) and {*_THESIS_OUTAGES[1:]} <= {*net.branch_names}:
        return _THESIS_OUTAGES
    intact = power_flow(net)
    by_flow = np.argsort(-abs(intact.from_mw[0]), kind="stable")
    candidates = by_flow[~islanding_branches(net)[by_flow]][:_CANDIDATE_OUTAGES]
    if not len(candidates):
        return ()
    flow = power_flow(net, q_limits=True, branch_out=candidates[:, None] == np.arange(net.n_branch))
    bearable = flow.solved & (flow.loading <= np.maximum(intact.loading, 1.0)).all(axis=1)
    return tuple(net.branch_names[k] for k in candidates[bearable][:_DEFAULT_OUTAGES])
