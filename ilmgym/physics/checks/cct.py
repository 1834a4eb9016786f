"""The critical clearing time of a fault (Wu 2008, 7.2 and 7.3)."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Check, Sensitivity, central_differences
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import islanding_branches
from ilmgym.physics.stability import clearing_time
from ilmgym.physics.stability.machines import (
    NO_TRIP,
    TYPICAL_H_S,
    TYPICAL_XD_PRIME_PU,
    Machines,
    Swings,
    swing_equations,
    typical_machines,
)
from ilmgym.physics.stability.swing import OUT_OF_STEP, SwingCurves, simulate, swing_curves
from ilmgym.physics.topology import islands

_MOST_COUPLINGS = 2_000_000  # scenarios times machines squared, at once
_SURVIVAL_S = 5.0
_SLOW_FAULT_S = 0.5  # beyond this, a small error in energy is a large one in clearing time
_MOST_BRANCHES_TRIED, _QUICKEST_BREAKER_S = 50, 0.05
_FAULTS_AT_ONCE = 8  # later ones are followed only as far as the shortest time so far
_SETTLING = 4.0  # damping times horizon: the energy of a swing falls to 2 % in that time

UNDAMPED: Mapping[str, float] = {"damping_per_s": 0.0, "horizon_s": 1.5}
"""The parameters of the classical study that stops after 1.5 s, whatever happens next."""


def damping_param(default: float = 0.5) -> Any:
    return param(default, "Damping over inertia, D/M, at every machine", "1/s", ge=0, le=10)


def horizon_param(default: float = 20.0) -> Any:
    return param(default, "The longest simulation, from the start of the fault", "s", gt=0, le=600)


class CctParams(Params):
    required_cct_s: float = param(0.14, "The least critical clearing time", "s", gt=0, le=1)
    fault: int | None = param(None, "The bus of the three-phase fault; by default, trip's first")
    trip: str | None = param(None, "The branch that opens to clear it, as FROM-TO")
    frequency_hz: float = param(60.0, "The system's frequency", "Hz", ge=1, le=1000)
    damping_per_s: float = damping_param()
    horizon_s: float = horizon_param()
    cct_method: Literal["bisection", "first_swing", "hybrid"] = param(
        "bisection", "A search on all swings, bisection on the first swing, or its estimate"
    )

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.horizon_s <= self.required_cct_s:
            raise ValueError("horizon_s must be longer than required_cct_s")
        return self


class CriticalClearingTime(Check):
    """The machines stay in step after a fault that lasts for the required time.

    `value` is the critical clearing time in seconds. The machines are classical, with uniform
    damping, and loads are constant impedances. A fault is too quick for corrective action, so only
    the intact network is checked. Without `machines`, typical ones are assumed.
    """

    Params = CctParams
    unit = "s"
    post_outage = False

    def __init__(self, network: Network, params: Any = None, machines: Machines | None = None):
        super().__init__(network, params)
        self.machines = machines or typical_machines(network)
        if len(self.machines.buses) < 2:
            raise InputError(
                f"cct: {network.name} has only one machine, which has no other to lose "
                "synchronism with; use a network with several, or another check"
            )
        if machines is None:
            self.remarks += (
                f"The machines are assumed: H = {TYPICAL_H_S:g} s and x'd = "
                f"{TYPICAL_XD_PRIME_PU:g} p.u. on each rating. Give yours as machines=FILE.",
            )
        if self.params.damping_per_s * self.params.horizon_s < _SETTLING:
            self.remarks += (
                f"With damping_per_s={self.params.damping_per_s:g} the swings have not died away "
                f"by horizon_s={self.params.horizon_s:g}, so machines that pass may lose step "
                f"later. Make the product of the two at least {_SETTLING:g}.",
            )
        if self._parts_machines(NO_TRIP):
            raise InputError(f"cct: the machines of {network.name} are on separate islands")
        self.fault, self.trip = self._disturbance()
        self.labels = (self.fault_name(self.fault, self.trip),)

    def fault_name(self, fault: int, trip: int) -> str:
        opening = "no branch" if trip == NO_TRIP else self.network.branch_names[trip]
        return f"fault at bus {self.network.bus_ids[fault]}, opening {opening}"

    def margins(self, flow: PowerFlow) -> Floats:
        return self.clearing_times_s(flow) / self.params.required_cct_s - 1

    def broken_margins(self, flow: PowerFlow) -> Floats:
        required_s = self.params.required_cct_s
        return self.clearing_times_s(flow, enough_s=required_s) / required_s - 1

    def value(self, margins: Floats) -> Floats:
        return (1 + margins[:, 0]) * self.params.required_cct_s

    def clearing_times_s(
        self,
        flow: PowerFlow,
        fault: Ints | None = None,
        trip: Ints | None = None,
        enough_s: float = np.inf,
    ) -> Floats:
        """For solved scenarios, each with its own `fault` and `trip` if given, as positions."""
        faults = np.full(len(flow), self.fault) if fault is None else fault
        trips = np.full(len(flow), self.trip) if trip is None else trip
        size = 1 + _MOST_COUPLINGS // len(self.machines.buses) ** 2
        if len(flow) > size:
            parts = [slice(first, first + size) for first in range(0, len(flow), size)]
            return np.hstack(
                [self.clearing_times_s(flow[k], faults[k], trips[k], enough_s) for k in parts]
            )
        swings, method = self._swings(flow, faults, trips), self.params.cct_method
        limits = self.params.horizon_s, self.params.required_cct_s
        if method == "bisection":
            return clearing_time.critical_s(swings, *limits, enough_s)
        estimate = clearing_time.hybrid_s if method == "hybrid" else clearing_time.first_swing_s
        times_s = estimate(swings)
        return clearing_time.confirmed_s(swings, times_s, *limits)

    def first_swing_s(self, flow: PowerFlow) -> Floats:
        """The critical time of the first swing, which no horizon cuts short."""
        return clearing_time.first_swing_s(self._swings(flow))

    def line_faults(self, branches: Ints) -> tuple[Ints, Ints]:
        """`fault` and `trip` at each end of those `branches` that leave the machines joined."""
        net = self.network
        trips = np.array([k for k in branches if not self._parts_machines(k)], np.int64)
        return np.c_[net.branch_from[trips], net.branch_to[trips]].ravel(), np.repeat(trips, 2)

    def worst_fault(self, flow: PowerFlow) -> dict[str, Any] | None:
        """`fault` and `trip` of the shortest critical time that a circuit breaker could meet.

        The busiest branches of the first scenario are tried. None if no fault there is critical.
        """
        net = self.network
        busiest = np.argsort(-abs(flow.from_mw[0]), kind="stable")[:_MOST_BRANCHES_TRIED]
        faults, trips = self.line_faults(busiest)
        if not len(faults):
            return None
        worst, shortest_s = None, clearing_time.LONGEST_CLEARING_S
        for rows in np.array_split(
            np.arange(len(faults)), 1 + (len(faults) - 1) // _FAULTS_AT_ONCE
        ):
            times_s = self.clearing_times_s(flow[0 * rows], faults[rows], trips[rows], shortest_s)
            for row, time_s in zip(rows, times_s, strict=True):
                if _QUICKEST_BREAKER_S < time_s < shortest_s:
                    worst, shortest_s = row, time_s
        if worst is None:
            return None
        return {"fault": int(net.bus_ids[faults[worst]]), "trip": net.branch_names[trips[worst]]}

    def swing_curves(self, flow: PowerFlow, clearing_s: float, horizon_s: float) -> SwingCurves:
        """The first scenario's rotors and energy, if its fault is cleared after `clearing_s`."""
        return swing_curves(self._swings(flow[0]), clearing_s, horizon_s)

    def sensitivity(self, flow: PowerFlow) -> Sensitivity:
        """The slopes of 7.13, by `bisection` whatever the method, since only it is smooth."""
        self._require_own_network(flow)
        return central_differences(flow, lambda nudged, k: self.margins_near(flow[k], nudged), 1)

    def margins_near(self, one: PowerFlow, nudged: PowerFlow) -> Floats:
        """(copies, 1): up to a constant, the margins of copies of the solved scenario `one`.

        They must differ from it by about 1e-4 p.u. A margin is NaN where a copy is unsolved.
        """
        time_s, solved = np.full(len(nudged), np.nan), nudged.solved
        limits = self.params.horizon_s, self.params.required_cct_s
        if solved.any():
            swings = self._swings(nudged[solved])
            time_s[solved] = clearing_time.nearby_s(self._swings(one), swings, *limits)
        return time_s[:, None] / self.params.required_cct_s

    def _swings(
        self, flow: PowerFlow, faults: Ints | None = None, trips: Ints | None = None
    ) -> Swings:
        faults = np.full(len(flow), self.fault) if faults is None else faults
        trips = np.full(len(flow), self.trip) if trips is None else trips
        model = self.machines, self.params.frequency_hz, self.params.damping_per_s
        swings = swing_equations(flow, *model, faults, trips)
        if self.params.damping_per_s and self.params.required_cct_s > _SLOW_FAULT_S:
            return swings._replace(step_s=swings.step_s / 2)
        return swings

    def _disturbance(self) -> tuple[int, int]:
        net, fault, name = self.network, self.params.fault, self.params.trip
        if fault is None and name is None:
            return self._default_disturbance()
        trip = NO_TRIP if name is None else net.branch_index(name, "trip")
        if trip != NO_TRIP and self._parts_machines(trip):
            raise InputError(
                f"trip: opening {name} splits the machines of {net.name}, so they cannot stay in "
                "step; name a branch that has a path beside it"
            )
        first_end = name and name.replace("\u2013", "-").split("-")[0]
        return net.bus_index(first_end if fault is None else fault, "fault"), trip

    def _default_disturbance(self) -> tuple[int, int]:
        """A fault at the sending end of the busiest branch whose loss the machines can survive."""
        net, flow = self.network, power_flow(self.network)
        self.remarks += ("The fault is assumed. Give yours as fault=BUS and trip=FROM-TO.",)
        sent_mw = flow.from_mw[0]
        for trip in np.argsort(-abs(sent_mw), kind="stable") if flow.solved[0] else ():
            if not self._parts_machines(trip):
                fault = (net.branch_from if sent_mw[trip] > 0 else net.branch_to)[[trip]]
                swings = self._swings(flow, fault, np.array([trip]))
                at_once = simulate(swings, np.zeros(1, np.int64), np.zeros(1), _SURVIVAL_S)
                if at_once.spread[0] < OUT_OF_STEP:
                    return int(fault[0]), int(trip)
        return net.slack_bus, NO_TRIP

    def _parts_machines(self, trip: int) -> bool:
        net = self.network
        if trip != NO_TRIP and len(net.slack_buses) == 1 and not islanding_branches(net)[trip]:
            return False
        closed: Bools = np.arange(net.n_branch) != trip
        island = islands(net.n_bus, net.branch_from[closed], net.branch_to[closed])
        return bool(np.ptp(island[self.machines.buses]))
