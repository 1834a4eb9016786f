"""Limits on voltage magnitudes."""

from copy import copy
from typing import Any

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Check, Sensitivity
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.network import Network
from ilmgym.physics.sensitivities import bus_slopes

_ROUNDING = 1e-12  # so that a generator set exactly at a limit is secure
_PU_PER_MVAR = 5e-4  # puts reactive headroom on the scale of a margin: 100 Mvar count as 5 %
_AMPLE_MVAR = 100.0
_MOST_NAMED = 6


class VoltageParams(Params):
    min_voltage_pu: float | None = param(None, "In place of the network's limits", "p.u.", gt=0)
    max_voltage_pu: float | None = param(None, "In place of the network's limits", "p.u.", gt=0)


class Voltage(Check):
    """Every bus is within its voltage limits.

    There is a margin for each lower limit, then each upper one. `value` is the least distance
    from a limit in p.u., negative beyond it.
    """

    Params = VoltageParams
    unit = "p.u. from a limit"
    needs_q_limits = True

    def __init__(self, network: Network, params: Any = None) -> None:
        super().__init__(network, params)
        lowest = np.broadcast_to(self.params.min_voltage_pu or network.vm_min, network.n_bus)
        highest = np.broadcast_to(self.params.max_voltage_pu or network.vm_max, network.n_bus)
        if np.any(lowest > highest):
            bus = np.argmax(lowest > highest)
            raise InputError(
                f"voltage: the lower limit at bus {network.bus_ids[bus]}, {lowest[bus]:g} p.u., is "
                f"above the upper, {highest[bus]:g}; change min_voltage_pu or max_voltage_pu"
            )
        floored, capped = np.flatnonzero(lowest > 0), np.flatnonzero(np.isfinite(highest))
        self.buses = np.r_[floored, capped]
        self.limits_pu = np.r_[lowest[floored], highest[capped]]
        self._signs = np.r_[np.ones(len(floored)), -np.ones(len(capped))]
        self._excused, self._set_points_pu = np.zeros(0, np.int64), np.zeros(0)
        self.labels = tuple(
            f"bus {bus} {'low' if sign > 0 else 'high'}"
            for bus, sign in zip(network.bus_ids[self.buses], self._signs, strict=True)
        )
        if not self.labels:
            self.remarks = (f"No bus of {network.name} has a voltage limit.",)

    def with_fixed_set_points(self) -> "Voltage":
        """Where a set-point is past a limit, only a voltage past that set-point is insecure."""
        net, set_points = self.network, np.full(self.network.n_bus, np.nan)
        set_points[net.gen_bus[net.gen_regulates]] = net.gen_vm[net.gen_regulates]
        past = self._signs * (set_points[self.buses] / self.limits_pu - 1) + _ROUNDING < 0
        if not past.any() or len(self._excused):
            return self
        check = copy(self)
        check._excused, check._set_points_pu = np.flatnonzero(past), set_points[self.buses[past]]
        cases = zip(
            net.bus_ids[self.buses[past]], check._set_points_pu, self.limits_pu[past], strict=True
        )
        listed = [f"bus {bus} ({vm:g} p.u., limit {limit:g})" for bus, vm, limit in cases]
        more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
        check.remarks += (
            "No action moves a generator's voltage set-point, so one outside its limits is not "
            f"penalised: {', '.join(listed[:_MOST_NAMED])}{more}.",
        )
        return check

    def margins(self, flow: PowerFlow) -> Floats:
        margins = self._signs * (flow.vm[:, self.buses] / self.limits_pu - 1) + _ROUNDING
        if len(self._excused):
            margins[:, self._excused] += self._allowances(flow)
        return margins

    def _allowances(self, flow: PowerFlow) -> Floats:
        """What moves each excused limit out to its set-point, while a generator runs there.

        The voltage passes the set-point only when the generators reach a reactive limit. Their
        headroom is added, so that the margin falls steadily to zero and an optimiser can follow it.
        """
        excess = abs(self._set_points_pu / self.limits_pu[self._excused] - 1)
        return np.nan_to_num(excess + _PU_PER_MVAR * self._headroom_mvar(flow))

    def _headroom_mvar(self, flow: PowerFlow) -> Floats:
        """(scenario, excused limit), up to `_AMPLE_MVAR`. NaN where no generator regulates."""
        net, given, options = self.network, flow.scenarios, flow.options
        buses, at_bus = self.buses[self._excused], net.gen_bus[:, None] == self.buses[self._excused]
        running = net.gen_regulates & ~given.gen_out
        up, down = (
            (running * each.clip(0, _AMPLE_MVAR)) @ at_bus
            for each in (given.gen_max_mvar - flow.gen_mvar, flow.gen_mvar - given.gen_min_mvar)
        )
        limited = options.q_limits & (options.slack_q_limits | ~np.isin(buses, net.slack_buses))
        headroom = np.where(limited, np.where(self._signs[self._excused] > 0, up, down), np.inf)
        return np.where(running @ at_bus, np.minimum(headroom, _AMPLE_MVAR), np.nan)

    def slopes(self, flow: PowerFlow, scenarios: Ints, margins: Ints) -> Sensitivity:
        flow, buses, signs = flow.settled(), self.buses[margins], self._signs[margins]
        scale, by_headroom = signs / self.limits_pu[margins], np.zeros(len(buses))
        if (excused := np.isin(margins, self._excused)).any():
            headroom = self._headroom_mvar(flow)
            headroom = headroom[
                scenarios[excused], np.searchsorted(self._excused, margins[excused])
            ]
            by_headroom[excused] = (headroom > 0) & (headroom < _AMPLE_MVAR)
        slopes = bus_slopes(flow, scenarios, buses, scale, -signs * _PU_PER_MVAR * by_headroom)
        if slopes is None:
            return super().slopes(flow, scenarios, margins)
        return self._by_controls(flow, scenarios, slopes)

    def value(self, margins: Floats) -> Floats:
        return super().value(margins * self.limits_pu)
