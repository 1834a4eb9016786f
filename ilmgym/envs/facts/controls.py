"""How an action of FactsDispatch becomes blocks, redispatch and settings, and back."""

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.facts.case import Case
from ilmgym.envs.facts.devices import grid_ranges
from ilmgym.envs.facts.settlement import Decision
from ilmgym.jit import kernel

# Beyond it a move grows as the square, since most that are needed are small.
DEAD_BAND = 0.15


class Controls:
    """An action holds, in this order: DR buses, movable generators, devices and set-points."""

    def __init__(self, case: Case, voltage_range_pu: float) -> None:
        net, regulated = case.net, case.regulated_buses
        self._most_blocks = np.bincount(case.blocks.owner)
        self.movable = np.flatnonzero(~case.balancing & (case.reach_mw > 0))
        self._limits_mw = np.array([net.gen_min_mw, net.gen_max_mw, case.reach_mw])

        held = np.zeros(net.n_bus)
        held[net.gen_bus[net.gen_regulates]] = net.gen_vm[net.gen_regulates]
        held = held[regulated]
        self.vm_range = (
            np.clip(net.vm_min[regulated], held - voltage_range_pu, held),
            np.clip(net.vm_max[regulated], held, held + voltage_range_pu),
        )
        # Devices and set-points both span their ranges in a straight line.
        self._devices, self._moves_voltages = len(case.devices), voltage_range_pu > 0
        least, most = ranges = grid_ranges(case.devices)
        self._at_rest = np.clip(0.0, least, most)
        if self._moves_voltages:
            least, most = np.hstack([ranges, self.vm_range])
            self._at_rest = np.r_[self._at_rest, held]
        self._middle, self._half = (most + least) / 2, (most - least) / 2
        self._set_point_of_gen = np.searchsorted(regulated, net.gen_bus).clip(0, len(regulated) - 1)
        self._gen_of_set_point = [
            np.argmax((net.gen_bus == bus) & net.gen_regulates) for bus in regulated
        ]
        self.size = len(self._most_blocks) + len(self.movable) + len(self._middle)

    def decision(self, schedule_mw: Floats, action: Floats) -> Decision:
        terms = self._most_blocks, self.movable, self._limits_mw, self._middle, self._half
        counts, gen_mw, spans = _decode(action, schedule_mw, *terms)
        if not self._moves_voltages:
            return Decision(counts, gen_mw, None, spans)
        settings, set_points = spans[:, : self._devices], spans[:, self._devices :]
        return Decision(counts, gen_mw, set_points[:, self._set_point_of_gen], settings)

    def action(self, schedule_mw: Floats, decision: Decision) -> Floats:
        """The inverse of `decision`."""
        blocks = (2 * decision.counts + 1) / (self._most_blocks + 1) - 1
        move_mw = (decision.gen_mw - schedule_mw)[:, self.movable]
        share = move_mw / self._limits_mw[2, self.movable]
        moves = np.sign(share.round(9)) * (DEAD_BAND + (1 - DEAD_BAND) * np.sqrt(abs(share)))
        spans = np.tile(self._at_rest, (len(blocks), 1))
        spans[:, : self._devices] = decision.setting_pu
        if self._moves_voltages and decision.gen_vm is not None:
            spans[:, self._devices :] = decision.gen_vm[:, self._gen_of_set_point]
        spans = (spans - self._middle) / np.where(self._half > 0, self._half, np.inf)
        return np.hstack([blocks, moves, spans]).clip(-1, 1)

    def idle(self, schedule_mw: Floats) -> Decision:
        counts = np.zeros((len(schedule_mw), len(self._most_blocks)), np.int64)
        settings = np.tile(self._at_rest[: self._devices], (len(schedule_mw), 1))
        return Decision(counts, schedule_mw, None, settings)


@kernel
def _decode(
    action: Floats,
    schedule_mw: Floats,
    most_blocks: Ints,
    movable: Ints,
    limits_mw: Floats,
    middle: Floats,
    half: Floats,
) -> tuple[Ints, Floats, Floats]:
    counts = np.empty((len(action), len(most_blocks)), np.int64)
    gen_mw, spans = schedule_mw.copy(), np.empty((len(action), len(middle)))
    first_move, first_span = len(most_blocks), len(most_blocks) + len(movable)
    for s in range(len(action)):
        for i, most in enumerate(most_blocks):
            counts[s, i] = min(int((action[s, i] + 1) / 2 * (most + 1)), most)
        for i, g in enumerate(movable):
            value = action[s, first_move + i]
            share = np.sign(value) * (max(abs(value) - DEAD_BAND, 0.0) / (1 - DEAD_BAND)) ** 2
            wanted_mw = gen_mw[s, g] + share * limits_mw[2, g]
            gen_mw[s, g] = min(max(wanted_mw, limits_mw[0, g]), limits_mw[1, g])
        for i in range(len(middle)):
            spans[s, i] = middle[i] + half[i] * action[s, first_span + i]
    return counts, gen_mw, spans
