"""How much more load a network can carry: along a direction, or to the closest bifurcation."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Complexes, Floats, Ints
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.block_lu import pattern_of
from ilmgym.physics.flow.inputs import Scenarios, frozen, grid_of
from ilmgym.physics.flow.solver import in_parts, useful_threads
from ilmgym.physics.network import Network
from ilmgym.physics.stability.continuation import Noses, Path, find_noses

MOST_GROWTH = 100.0
"""A curve with no nose is followed until the load has grown by this many times itself."""

_REACH, _DRAWN_REACH, _MOST_DRAWN_POINTS = 0.25, 0.004, 2000
_DIRECTION_TOLERANCE, _MOST_DIRECTIONS = 1e-8, 200
_BUSES_IN_A_MILLISECOND = 600


class Stress(NamedTuple):
    """Solved scenarios, ready to have load added."""

    net: Network
    scenarios: Scenarios
    voltage: Complexes
    total_load_mw: Floats
    supply: Floats
    """(scenario, bus): each bus's share in supplying added load. The slack gives the rest."""

    def take(self, rows: Ints) -> "Stress":
        given, voltage = self.scenarios.take(rows), self.voltage[rows]
        return Stress(self.net, given, voltage, self.total_load_mw[rows], self.supply[rows])


class Margin(NamedTuple):
    """The nose along each scenario's `direction`, which is MW + j Mvar of load at each bus."""

    direction: Complexes
    level: Floats
    """The multiple of `direction` that reaches the nose. NaN where none was found."""
    vm: Floats
    by_injection: Complexes
    """The derivative of `level` by each bus's injected MW + j that by its Mvar (6.9)."""
    by_direction: Complexes
    """The same by `direction`, divided by `level`."""

    @property
    def added_mw(self) -> Floats:
        return self.level * self.direction.real.sum(axis=1)


def stress(flow: PowerFlow, gen_weights: Floats, slack_q_limits: bool) -> Stress:
    """`flow`, whose running generators will share added load by `gen_weights`, if any is given."""
    net, given = flow.net, flow.scenarios
    if given.slack_share.any():
        given = given._replace(gen_mw=frozen(flow.gen_mw.copy()))
    if not slack_q_limits:
        at_slack = np.isin(net.gen_bus, net.slack_buses)
        given = given._replace(
            gen_min_mvar=frozen(np.where(at_slack, -np.inf, given.gen_min_mvar)),
            gen_max_mvar=frozen(np.where(at_slack, np.inf, given.gen_max_mvar)),
        )
    supply = np.zeros(flow.vm.shape)
    if gen_weights.any():
        weights = gen_weights * ~flow.given("gen_out")
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        np.add.at(supply.T, net.gen_bus, shares.T)
    return Stress(net, given, flow.voltage.copy(), flow.load_mw.sum(axis=1), supply)


def margin_along(case: Stress, direction: Complexes, most_growth: float = MOST_GROWTH) -> Margin:
    """The nose, or the point at which `most_growth` times the load was added, if that is nearer."""
    return _continue(case, direction, _REACH, np.empty((0, 0)), most_growth)


def pv_curve(case: Stress, direction: Complexes) -> tuple[Floats, Floats]:
    """The added MW and the (point, bus) voltages of one scenario, from its start to its nose."""
    trace = np.full((_MOST_DRAWN_POINTS, 1 + case.net.n_bus), np.nan)
    nose = _continue(case, direction, _DRAWN_REACH, trace, MOST_GROWTH)
    trace = np.vstack([trace[trace[:, 0] < nose.level], np.r_[nose.level, nose.vm[0]]])
    return trace[:, 0] * direction.real.sum(), trace[:, 1:]


def closest_margin(case: Stress, one_mw: Complexes, first: Floats) -> Margin:
    """The locally closest bifurcation, by the left-eigenvector iteration (Wu 2008, 6.2).

    Each load grows in multiples of its `one_mw`, starting in the proportions `first`. The
    direction has a Euclidean length of 1 MW, so `level` is the distance. No load falls.
    """
    best = margin_along(case, _unit(first) * one_mw)
    stride, rows = np.ones(len(first)), np.flatnonzero(best.level > 0)
    for _ in range(_MOST_DIRECTIONS):
        normal = _unit(np.maximum(-(best.by_direction[rows] * one_mw.conj()).real, 0))
        turn = stride[rows, None] * (normal - best.direction[rows].real)
        turning = abs(turn).max(axis=1) > _DIRECTION_TOLERANCE
        rows = rows[turning]
        if not len(rows):
            break
        direction = _unit(best.direction[rows].real + turn[turning]) * one_mw
        trial = margin_along(case.take(rows), direction)
        # Where the boundary is not convex, a full turn overshoots.
        closer = trial.level <= best.level[rows] * (1 + 1e-8)
        stride[rows[~closer]] /= 2
        for kept, found in zip(best, trial, strict=True):
            kept[rows[closer]] = found[closer]
    return best


def _continue(
    case: Stress, direction: Complexes, reach: float, trace: Floats, most_growth: float
) -> Margin:
    net, pattern = case.net, pattern_of(case.net)
    added_mw = direction.real.sum(axis=1)
    growth = (case.supply * added_mw[:, None] - direction) / net.base_mva
    with np.errstate(all="ignore"):
        whole_load = case.total_load_mw / added_mw
    path = Path(reach, most_growth * whole_load, whole_load, trace)
    noses = Noses(np.empty(len(growth)), np.empty(growth.shape), np.empty(growth.shape, complex))
    problem = (grid_of(net), pattern, case.scenarios, case.voltage, growth, path)
    in_parts(
        lambda first, end: find_noses(*problem, first, end, noses),
        len(growth),
        useful_threads(growth.size // _BUSES_IN_A_MILLISECOND),
    )
    by_injection = noses.gradient / net.base_mva
    by_supply = (case.supply * by_injection.real).sum(axis=1, keepdims=True)
    return Margin(direction, noses.level, noses.vm, by_injection, by_supply - by_injection)


def _unit(rows: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return rows / np.sqrt((rows * rows).sum(axis=1, keepdims=True))
