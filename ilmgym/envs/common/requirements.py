"""Security checks on a market's own power flow: what they fine, and how an optimum meets them."""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.physics.checks.base import Check
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.opf import Expression, Model

MOST_ROUNDS = 30
_FEWEST_CUTS, _MOST_CUTS = 12, 60
_FIRST_TARGET = 2e-6  # the margin to aim for, which rounding an action to float32 must not use up
_NEAR, _BINDING = 1e-4, 0.02
POLISHING_EVALUATIONS = 5000


class Requirements:
    """The margins of several checks, side by side."""

    def __init__(self, checks: Mapping[str, Check]) -> None:
        self.checks = checks
        self.remarks = [remark for check in checks.values() for remark in check.remarks]
        self.reasons = np.array([f"the {name} check is not met" for name in checks], object)
        labelled = sum(len(check.labels) or 1 for check in checks.values())
        self.most_cuts = int(np.clip(2 * labelled, _FEWEST_CUTS, _MOST_CUTS))

    def __bool__(self) -> bool:
        return bool(self.checks)

    def margins(self, flow: PowerFlow) -> Floats:
        """(batch, margin), each a fraction of its requirement. NaN where it is not known."""
        parts = (self._of(check, flow, only_broken=False) for check in self.checks.values())
        return np.hstack([np.where(known[:, None], each, np.nan) for each, known in parts])

    def shortfall(self, flow: PowerFlow) -> tuple[Floats, Array]:
        """The sum of the broken margins, and the reason to give for the check furthest off."""
        parts = (self._of(check, flow, only_broken=True)[0] for check in self.checks.values())
        short = np.array([np.maximum(-each, 0.0).sum(axis=1) for each in parts]) * flow.solved
        return short.sum(axis=0), self.reasons[short.argmax(axis=0)]

    def binding(self, flow: PowerFlow) -> Ints:
        """The rows in which a check is only just met. Cuts may miss the best side of a kink."""
        least = self.margins(flow).min(axis=1, initial=np.inf)
        return np.flatnonzero((least >= 0) & (least < _BINDING))

    def _of(self, check: Check, flow: PowerFlow, only_broken: bool) -> tuple[Floats, Array]:
        margins, known = check.margins_and_solved(flow, only_broken)
        if check.post_outage:
            return margins, known
        exempt = np.hstack([flow.given("branch_out"), flow.given("gen_out")]).sum(axis=1) > 0
        return np.where(exempt[:, None], 1.0, margins), known | exempt


def add_cuts(model: Model, controls: Expression, count: int, soft: bool = True) -> Expression:
    """Keep `controls` above `count` tangents of margins, but for the shortfalls that are returned.

    `Cuts.parameters` gives the tangents. Those of one margin share a shortfall.
    """
    size = controls.numel()
    slopes = model.parameter("cut_slopes", np.zeros(count * size))
    owners = model.parameter("cut_owners", np.eye(count).ravel())
    levels = model.parameter("cut_levels", np.ones(count))
    shortfall = model.variable("shortfall", count, 0, np.inf if soft else 0)
    tangents = levels + ca.mtimes(ca.reshape(slopes, size, count).T, controls)
    model.constraint("cuts", tangents + ca.mtimes(ca.reshape(owners, count, count).T, shortfall), 0)
    model.report("controls", controls)
    return shortfall


class Cuts:
    """Kelley's cutting planes for one hour: solve, `refine` at the solution, and solve again.

    `flows` solves the network for rows of controls, and `steps` are their finite differences.
    """

    def __init__(
        self, requirements: Requirements, flows: Callable[[Floats], PowerFlow], steps: Floats
    ) -> None:
        self._requirements, self._flows, self._steps = requirements, flows, steps
        self._margin = np.empty(0, np.int64)
        self._slopes, self._levels = np.empty((0, len(steps))), np.empty(0)
        self._target = _FIRST_TARGET

    def parameters(self) -> dict[str, Floats]:
        count, used = self._requirements.most_cuts, len(self._margin)
        slopes, levels = np.zeros((count, len(self._steps))), np.ones(count)
        slopes[:used], levels[:used] = self._slopes, self._levels - self._target
        owner = np.arange(count)
        owner[:used] = np.unique(self._margin, return_inverse=True)[1]
        return {"cut_slopes": slopes, "cut_levels": levels, "cut_owners": np.eye(count)[owner]}

    def refine(self, controls: Floats, is_short: bool = False) -> bool:
        """Add tangents where the cuts misjudge a margin. False if there is nothing to mend.

        `is_short` says whether the step found a check broken by the action for these `controls`.
        """
        margins = self._requirements.margins(self._flows(controls[None]))[0]
        heights = self._levels + self._slopes @ controls
        expected = np.full(len(margins), np.inf)
        np.minimum.at(expected, self._margin, heights)
        matters = np.minimum(margins, expected - 2 * self._target) < 0
        error = np.where(matters, abs(margins - expected), 0.0)
        wrong = error > np.maximum(2 * self._target, _NEAR * np.maximum(-margins, 0))
        if just_short := is_short and margins.min(initial=0.0) > -_NEAR and not wrong.any():
            self._target *= 3
        if not wrong.any():
            return just_short and self._target < _NEAR
        # A margin that is not concave rises above its old tangents, which must then move up.
        self._levels = self._levels + np.fmax(margins[self._margin] - heights, 0.0)
        worst = np.flatnonzero(wrong)[np.argsort(margins[wrong], kind="stable")]
        self._add(worst[: self._requirements.most_cuts // 2], controls, margins)
        return True

    def _add(self, chosen: Array, controls: Floats, margins: Floats) -> None:
        nudges = np.diag(self._steps)
        nudged = self._requirements.margins(self._flows(controls + np.vstack([nudges, -nudges])))
        above, below = np.split(nudged[:, chosen], 2)
        slopes = np.nan_to_num((above - below).T / (2 * self._steps))
        # The oldest cuts give way, unless they bind.
        binds = self._levels + self._slopes @ controls < _NEAR
        ranked = np.argsort(binds, kind="stable")[::-1]
        kept = np.sort(ranked[: self._requirements.most_cuts - len(chosen)])
        self._margin = np.r_[self._margin[kept], chosen]
        self._slopes = np.vstack([self._slopes[kept], slopes])
        self._levels = np.r_[self._levels[kept], margins[chosen] - slopes @ controls]
