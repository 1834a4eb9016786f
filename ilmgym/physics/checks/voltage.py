"""Limits on voltage magnitudes."""

from typing import Any

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Check
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.network import Network

_ROUNDING = 1e-12  # so that a generator set exactly at a limit is secure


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
        self.labels = tuple(
            f"bus {bus} {'low' if sign > 0 else 'high'}"
            for bus, sign in zip(network.bus_ids[self.buses], self._signs, strict=True)
        )
        if not self.labels:
            self.remarks = (f"No bus of {network.name} has a voltage limit.",)

    def margins(self, flow: PowerFlow) -> Floats:
        return self._signs * (flow.vm[:, self.buses] / self.limits_pu - 1) + _ROUNDING

    def value(self, margins: Floats) -> Floats:
        return super().value(margins * self.limits_pu)
