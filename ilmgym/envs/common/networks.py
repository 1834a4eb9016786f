"""The network that a market runs on: its operating point, and whether it is a paper's."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilmgym.cache import cached
from ilmgym.data.networks.sources import BUNDLED, paper_name
from ilmgym.errors import InputError, unknown
from ilmgym.params import Params, param
from ilmgym.physics.network import Network
from ilmgym.plugins import registry
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from ilmgym.physics import PowerFlow

Dispatch = Literal["auto", "file", "optimal"]
Detail = Literal["angle_limits", "piecewise_costs", "free_mvar"]

# Sound files pass a limit a little: the slack of the New England system gives 678 of its 646 MW.
_SHARE_OF_CAPACITY, _SHARE_OF_LOAD = 0.1, 0.01
_ROUNDING_PU = 1e-5
_OPERATING_POINT = ("gen_mw", "gen_mvar", "gen_vm", "vm_start", "va_start")


def network_param(default: str) -> Any:
    return param(default, "A name, a MATPOWER file or PYPOWER dict, or a pandapower net or file")


class NetworkParams(Params):
    """A family gives `network` its own default, by `network_param`."""

    network: Any = network_param("case30")
    dispatch: Dispatch = param(
        "auto",
        "The generators' outputs: the file's, the optimal ones, or the file's if they are sound",
    )
    preset: str = param(
        "auto",
        "Whose data fill in what is unset: `auto` takes a paper's if the network has the content "
        "of that paper's. Otherwise `none`, or the name of the paper's network",
    )
    calibrate: bool = param(
        True, "Without a preset, fit unset parameters so that limits bind and can be met"
    )

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        values = super().upgraded(values, format_version)
        if format_version > 1 or "network" not in values:
            return dict(values)
        source = values["network"]
        net = load_network(source)
        # Format 1 read every MATPOWER file's ratings as MVA, a paper's too.
        if isinstance(source, str | Path) and source not in registry.names("networks"):
            source = net.replace(rating_kind="mva") if paper_name(net) else source
        # It also dropped angle limits, and knew piecewise linear costs only by their quadratics.
        plain = net.replace(angle_min=None, angle_max=None, gen_cost_points=None)
        source = source if plain == net else plain
        preset = cls.preset_in_format_1(values["network"], net) or "none"
        then = {"dispatch": "file", "preset": preset, "calibrate": False}
        return then | dict(values) | {"network": source}

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        """The paper whose data this family took for `network=source` in runs of format 1."""
        return paper_name(net)


class Opened(NamedTuple):
    net: Network
    preset: str | None
    """The name of the paper's network whose data are the defaults, if any."""


def open_network(params: NetworkParams) -> Opened:
    """The network at the operating point that `dispatch` chooses. `net.remarks` say which."""
    net = load_network(params.network)
    if params.preset not in (choices := ("auto", "none", *BUNDLED)):
        raise unknown("preset", params.preset, choices)
    preset = {"auto": paper_name(net), "none": None}.get(params.preset, params.preset)
    return Opened(dispatched(net, params.dispatch), preset)


def dispatched(net: Network, dispatch: Dispatch) -> Network:
    """`auto` keeps a paper's dispatch, and any other that solves about within the limits on MW."""
    if dispatch == "file" or (dispatch == "auto" and paper_name(net)):
        return net
    if dispatch == "auto" and not (fault := _fault_of_dispatch(net)):
        return net
    priced = not np.isnan(net.gen_cost).any()
    point = cached("dispatch", net.fingerprint, lambda: _optimal_point(net, priced))
    chosen = (
        "the dispatch of an optimal power flow"
        if priced
        else "the nearest dispatch that keeps all limits, since not every generator has a cost"
    )
    if dispatch == "optimal":
        if not point:
            raise InputError(
                f"{net.name}: dispatch=optimal found no dispatch that serves the load within the "
                "limits on generators, voltages and branches; widen them, or set dispatch=file"
            )
        return net.replace(**point, remarks=(*net.remarks, f"The generators take {chosen}."))
    remark = f"At the network's own dispatch {fault}, "
    if point:
        remark += f"so the generators take {chosen}. Set dispatch=file to keep its own."
    else:
        remark += "but it is kept, since no dispatch was found that keeps all limits."
    warnings.warn(f"{net.name}: {remark}", stacklevel=2)
    return net.replace(**point, remarks=(*net.remarks, remark))


def _fault_of_dispatch(net: Network) -> str:
    from ilmgym.physics import power_flow

    flow = power_flow(net)
    if not flow.solved[0]:
        return "the power flow has no solution"
    for each in beyond_limits(flow):
        capacity_mw = max(abs(limit) for limit in (each.least, each.most, 0) if np.isfinite(limit))
        allowed_mw = max(_SHARE_OF_CAPACITY * capacity_mw, _SHARE_OF_LOAD * abs(net.load_mw).sum())
        if each.unit == "MW" and each.excess > allowed_mw:
            return str(each)
    return ""


def _optimal_point(net: Network, priced: bool) -> dict[str, Any]:
    from ilmgym.physics.opf import optimal_power_flow

    if not priced:  # the squared distance from the network's own dispatch
        mw = net.gen_mw
        net = net.replace(gen_cost=np.c_[np.ones_like(mw), -2 * mw, mw**2] / net.base_mva)
    found = optimal_power_flow(net)
    return {name: getattr(found.network, name) for name in _OPERATING_POINT if found.ok}


class BeyondLimits(NamedTuple):
    """A generator's output that is outside its range."""

    bus: int
    slack: bool
    output: float
    least: float
    most: float
    unit: Literal["MW", "Mvar"]

    @property
    def excess(self) -> float:
        return max(self.least - self.output, self.output - self.most)

    def __str__(self) -> str:
        who = f"the {'slack ' * self.slack}generator at bus {self.bus}"
        side, limit = ("above", self.most) if self.output > self.most else ("below", self.least)
        output, limit = (float(f"{each:.4g}") for each in (self.output, limit))
        return f"{who} gives {output:g} {self.unit}, {side} its limit of {limit:g} {self.unit}"


def beyond_limits(flow: "PowerFlow") -> list[BeyondLimits]:
    """Those of a solved flow's first scenario: in MW and then in Mvar, the furthest first.

    Those at a slack bus count as one, and for Mvar so do those that regulate one bus.
    """
    net = flow.net
    balancing = np.isin(net.gen_bus, net.slack_buses)
    found = []
    for unit, pooled, *columns in (
        ("MW", balancing, flow.gen_mw[0], net.gen_min_mw, net.gen_max_mw),
        ("Mvar", net.gen_regulates, flow.gen_mvar[0], net.gen_min_mvar, net.gen_max_mvar),
    ):
        labels = np.where(pooled, net.gen_bus, net.n_bus + np.arange(net.n_gen))
        _, first, group = np.unique(labels, return_index=True, return_inverse=True)
        totals = (np.bincount(group, each).tolist() for each in columns)
        buses, slack = net.bus_ids[net.gen_bus[first]].tolist(), balancing[first].tolist()
        found += [
            BeyondLimits._make((*row, unit)) for row in zip(buses, slack, *totals, strict=True)
        ]
    beyond = [each for each in found if each.excess > _ROUNDING_PU * net.base_mva]
    return sorted(beyond, key=lambda each: (each.unit != "MW", -each.excess))


def details_left_out(net: Network, respected: Collection[Detail] = ()) -> list[str]:
    """For a market that dispatches by cost: what `optimal_power_flow` would respect on `net`.

    `respected` names what the market does model, by the options of `add_grid`.
    """
    is_load = np.isfinite(net.gen_mvar_per_mw)
    has_mvar_range = net.gen_max_mvar > net.gen_min_mvar
    details = [
        (
            "angle_limits",
            np.isfinite(net.angle_min) | np.isfinite(net.angle_max),
            "The limits on angle differences of {} branch(es) are not enforced.",
        ),
        (
            "piecewise_costs",
            net.gen_is_piecewise,
            "The piecewise linear costs of {} generator(s) are approximated by quadratics.",
        ),
        (
            "free_mvar",
            ~net.gen_regulates & ~is_load & has_mvar_range,
            "The reactive power of {} generator(s) that regulate no voltage is not dispatched.",
        ),
        (
            "free_mvar",
            is_load & has_mvar_range,
            "The power factor of {} dispatchable load(s) is not kept when they are cut.",
        ),
    ]
    return [
        remark.format(affected.sum())
        for name, affected, remark in details
        if affected.any() and name not in respected
    ]
