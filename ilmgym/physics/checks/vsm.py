"""The voltage stability margin (Wu 2008, 6.2 and 6.3)."""

from typing import Any, Literal

import numpy as np
from pydantic import field_validator

from ilmgym.arrays import Complexes, Floats
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Check, Sensitivity
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.inputs import frozen
from ilmgym.physics.network import Network
from ilmgym.physics.stability import loadability
from ilmgym.physics.stability.loadability import (
    MOST_GROWTH,
    Margin,
    Stress,
    closest_margin,
    margin_along,
)

_SHIFT = 1e-3  # of the distance to the closest bifurcation, for its derivative


class VsmParams(Params):
    required_vsm_percent: float = param(8.0, "The least margin, as a share of the load", "%", gt=0)
    vsm_direction: Literal["closest", "proportional"] | dict[int, float] = param(
        "closest", "How load grows: closest, proportional, or weights as BUS=WEIGHT,BUS=WEIGHT"
    )
    vsm_supply: Literal["slack", "generators"] = param(
        "slack", "Who supplies added load: the slack, or generators by their output in the file"
    )
    vsm_slack_q_limits: bool = param(True, "Whether the slack's reactive limits bind too")

    @field_validator("*", mode="wrap")
    @classmethod
    def _explain_direction(cls, value: Any, validate: Any, info: Any) -> Any:
        if info.field_name != "vsm_direction":
            return validate(value)
        if isinstance(value, str) and value in ("closest", "proportional"):
            return value
        try:
            weights = validate(value)
        except ValueError:
            raise ValueError("write closest, proportional or BUS=WEIGHT,BUS=WEIGHT") from None
        if min(weights.values(), default=0) < 0 or not any(weights.values()):
            raise ValueError("no weight may be negative, and one must be positive")
        return weights


class VoltageStabilityMargin(Check):
    """Load can grow by a required share before the voltage collapses.

    `value` is the MW that can be added, in percent of the total load. Load grows at constant
    power factor, and generators keep to their reactive limits but not to their active ones.
    It imposes those limits itself, so the flow need not. If they leave no operating point at the
    present load, the margin is negative.
    """

    Params = VsmParams
    unit = "% of load"
    labels = ("voltage stability margin",)

    def __init__(self, network: Network, params: Any = None) -> None:
        super().__init__(network, params)
        if network.load_mw.sum() <= 0:
            raise InputError(f"vsm: {network.name} has no load, of which the margin is a share")
        loaded = network.load_mw > 0
        mvar_per_mw = np.where(loaded, network.load_mvar, 0) / np.where(loaded, network.load_mw, 1)
        self._one_mw = (1 + 1j * mvar_per_mw) * loaded
        self._scaled = network.load_mw >= 0  # a negative load is generation, and does not grow
        shared = self.params.vsm_supply == "generators"
        self._gen_weights = np.maximum(network.gen_mw, 0) * network.gen_regulates * shared
        self._given = np.zeros(network.n_bus, complex)
        if isinstance(weights := self.params.vsm_direction, dict):
            buses = network.bus_indices(list(weights), "vsm_direction")
            np.add.at(self._given, buses, list(weights.values()) * (1 + 1j * mvar_per_mw[buses]))

    def margins(self, flow: PowerFlow) -> Floats:
        case = self._stress(flow)
        return self._per_mw(case) * self._nose(flow, case).added_mw - 1

    def broken_margins(self, flow: PowerFlow) -> Floats:
        case, enough = self._stress(flow), 1.000001 * self.params.required_vsm_percent / 100
        return self._per_mw(case) * self._nose(flow, case, enough).added_mw - 1

    def value(self, margins: Floats) -> Floats:
        return (1 + margins[:, 0]) * self.params.required_vsm_percent

    def sensitivity(self, flow: PowerFlow) -> Sensitivity:
        """Equations 6.9 and 6.10, plus the change of the direction and of the total load."""
        if flow.scenarios.slack_share.any():
            return super().sensitivity(flow)
        self._require_own_network(flow)
        by_load = np.zeros((len(flow), 1, self.network.n_bus), complex)
        by_injection = np.zeros_like(by_load)
        if flow.solved.any():
            by_load[flow.solved, 0], by_injection[flow.solved, 0] = self._slopes(flow[flow.solved])
        by_gen = by_injection.real[..., self.network.gen_bus] * ~flow.given("gen_out")[:, None]
        return Sensitivity(*map(np.nan_to_num, (by_load.real, by_load.imag, by_gen)))

    def pv_curve(self, flow: PowerFlow) -> tuple[Floats, Floats]:
        """For the first scenario: load added in percent, and (point, bus) voltages, to the nose."""
        case = self._stress(flow[0])
        added_mw, vm = loadability.pv_curve(case, self._nose(flow[0], case).direction)
        return 100 * added_mw / case.total_load_mw, vm

    def _stress(self, flow: PowerFlow) -> Stress:
        return loadability.stress(flow, self._gen_weights, self.params.vsm_slack_q_limits)

    def _per_mw(self, case: Stress) -> Floats:
        """The margin that one added MW is worth."""
        total_mw = np.where(case.total_load_mw > 0, case.total_load_mw, np.nan)
        return 100 / (self.params.required_vsm_percent * total_mw)

    def _nose(self, flow: PowerFlow, case: Stress, most_growth: float = MOST_GROWTH) -> Margin:
        if self.params.vsm_direction == "closest":
            return closest_margin(case, self._one_mw, self._one_mw.real * flow.load_mw.clip(0))
        if self.params.vsm_direction == "proportional":
            return margin_along(
                case, (flow.load_mw + 1j * flow.load_mvar) * self._scaled, most_growth
            )
        return margin_along(case, np.tile(self._given, (len(flow), 1)), most_growth)

    def _slopes(self, flow: PowerFlow) -> tuple[Complexes, Complexes]:
        """The derivatives of the margin by each load and by each other injection."""
        case = self._stress(flow)
        nose = self._nose(flow, case)
        level, mw_per_level = nose.level[:, None], nose.direction.real.sum(axis=1, keepdims=True)
        by_injection = mw_per_level * nose.by_injection
        if self.params.vsm_direction == "closest" and (turned := nose.level > 0).any():
            rows = np.flatnonzero(turned)
            found = Margin._make(each[rows] for each in nose)
            by_injection[rows] = self._closest_slopes(case.take(rows), found)
        by_load = -by_injection - (nose.added_mw / case.total_load_mw)[:, None]
        if self.params.vsm_direction == "proportional":
            by_load += self._scaled * level * (1 + mw_per_level * nose.by_direction)
        per_mw = self._per_mw(case)[:, None]
        return per_mw * by_load, per_mw * by_injection

    def _closest_slopes(self, case: Stress, nose: Margin) -> Complexes:
        """The derivative of the added MW by each injection, as the closest direction turns.

        Equation 6.9 gives that of the distance d. The added MW is the rate at which d^2 / 2 rises
        as every growing load falls alike, so its derivative is the rate for d times 6.9.
        """
        first = nose.direction.real
        shift_mw = _SHIFT * nose.level[:, None] / np.sqrt((first > 1e-6).sum(axis=1, keepdims=True))
        shift = shift_mw * (first > 1e-6) * self._one_mw
        shift -= case.supply * shift.real.sum(axis=1, keepdims=True)
        ends = []
        for sign in (-1, 1):
            given = case.scenarios._replace(
                load_mw=frozen(case.scenarios.load_mw + sign * shift.real),
                load_mvar=frozen(case.scenarios.load_mvar + sign * shift.imag),
            )
            shifted = closest_margin(case._replace(scenarios=given), self._one_mw, first)
            ends.append(shifted.level[:, None] * shifted.by_injection)
        return (ends[0] - ends[1]) / (2 * shift_mw)
