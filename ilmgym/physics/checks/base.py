"""The interface of every security check."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ilmgym import params
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.inputs import require_derivatives_fit
from ilmgym.physics.network import Network
from ilmgym.physics.sensitivities import Slopes

UNSOLVED_MARGIN = -1.0
"""An unsolved scenario is fined as if it missed each requirement in full."""
_CONTROLS = ("load_mw", "load_mvar", "gen_mw")
_STEP_PU = 1e-4
_MOST_CELLS = 2_000_000  # scenarios times buses, in one batch of finite differences


class Assessment(NamedTuple):
    """A check's verdict on each scenario. Every number is finite."""

    value: Floats
    """(batch,), in the check's `unit`. Where not `solved`, it is that of margins of -1."""
    secure: Bools
    """(batch,): solved, and no margin is negative."""
    margins: Floats
    """(batch, k), each a fraction of its requirement. All are -1 where not `solved`."""
    labels: tuple[str, ...]
    solved: Bools
    """(batch,): false if the flow diverged or is islanded, or a margin could not be computed."""


class Sensitivity(NamedTuple):
    """The change of each margin for one more MW or Mvar, which the slack balances."""

    load_mw: Floats
    """(batch, k, bus)"""
    load_mvar: Floats
    """(batch, k, bus)"""
    gen_mw: Floats
    """(batch, k, generator)"""


class Check:
    """A security requirement on the solved scenarios of one network.

    A subclass needs only `margins`. Callers use `assess` and `sensitivity`.
    """

    Params: ClassVar[type[params.Params]] = params.Params
    """Its parameters. All chosen checks share `--set`, so give them distinct names."""
    unit: ClassVar[str] = ""
    """What `value` measures."""
    post_outage: ClassVar[bool] = True
    """Whether it applies after an outage too, and not only to the intact network."""
    needs_q_limits: ClassVar[bool] = False
    """Whether the flows that it is given should have reactive limits, which it then lets settle."""

    labels: tuple[str, ...] = ()
    """A name for each margin. If there are none, the margins are numbered."""
    remarks: tuple[str, ...] = ()
    """Assumptions that a user should know of."""

    def __init__(self, network: Network, params: Any = None) -> None:
        self.network = network
        self.params: Any = (
            params if isinstance(params, self.Params) else self.Params.parse(params or {})
        )

    def margins(self, flow: PowerFlow) -> Floats:
        """(batch, k) or (batch,): the headroom, as a fraction of each requirement.

        A margin is negative where its requirement is broken. `flow` holds only solved scenarios,
        and at least one. A row must not depend on the others.
        """
        raise NotImplementedError(f"{type(self).__name__} must define margins(self, flow)")

    def broken_margins(self, flow: PowerFlow) -> Floats:
        """`margins`, except that one that is met may be any number from 0 up.

        A step fines only what is broken, so a slow check can stop once it is sure of the rest.
        """
        return self.margins(flow)

    def value(self, margins: Floats) -> Floats:
        """(batch,): the one figure to show people. By default, the least margin."""
        return margins.min(axis=1) if margins.size else np.zeros(len(margins))

    def with_fixed_set_points(self) -> "Check":
        """This check for a market in which no action moves a generator's voltage set-point.

        It does not require what those set-points rule out, and says so in its `remarks`.
        """
        return self

    def assess(self, flow: PowerFlow) -> Assessment:
        self._require_own_network(flow)
        margins, solved = self.margins_and_solved(flow)
        labels = self.labels or tuple(f"margin {k + 1}" for k in range(margins.shape[1]))
        secure = solved & (margins >= 0).all(axis=1)
        return Assessment(self.value(margins), secure, margins, labels, solved)

    def margins_and_solved(
        self, flow: PowerFlow, only_broken: bool = False
    ) -> tuple[Floats, Bools]:
        """Those two fields of `assess`, for a step. With `only_broken`, by `broken_margins`.

        A solved scenario can have margins of -1 too, so only the flag tells which are unsolved.
        """
        flow = flow.settled() if self.needs_q_limits else flow
        solved = flow.solved
        if 0 < (count := np.count_nonzero(solved)) == len(flow):
            margins = self._margin_table(flow, only_broken)
        elif count:
            known = self._margin_table(flow[solved], only_broken)
            margins = np.full((len(flow), known.shape[1]), UNSOLVED_MARGIN)
            margins[solved] = known
        else:
            margins = np.full((len(flow), self._count(flow)), UNSOLVED_MARGIN)
        if not math.isfinite(margins.sum()):
            solved = solved & np.isfinite(margins).all(axis=1)
            margins = np.where(solved[:, None], margins, UNSOLVED_MARGIN)
        return margins, solved

    def sensitivity(self, flow: PowerFlow) -> Sensitivity:
        """The derivatives of the margins, zero where unsolved. By default, central differences."""

        def margins_or_nan(nudged: PowerFlow, _: int) -> Floats:
            margins, solved = self.margins_and_solved(nudged)
            return np.where(solved[:, None], margins, np.nan)

        self._require_own_network(flow)
        flow = flow.settled() if self.needs_q_limits else flow
        return central_differences(flow, margins_or_nan, self._count(flow))

    def slopes(self, flow: PowerFlow, scenarios: Ints, margins: Ints) -> Sensitivity:
        """`sensitivity` of chosen margins: row r is that of `margins[r]` in `scenarios[r]`.

        The arrays are (row, element). Rows of one scenario are quickest if they stand together.
        """
        chosen, rows = np.unique(scenarios, return_inverse=True)
        return Sensitivity._make(each[rows, margins] for each in self.sensitivity(flow[chosen]))

    def _by_controls(self, flow: PowerFlow, scenarios: Ints, slopes: Slopes) -> Sensitivity:
        """Derivatives by injections as those by loads and generators, and zero where unsolved."""
        per_mw, per_mvar = (each * flow.solved[scenarios, None] for each in slopes)
        running = ~flow.given("gen_out")[scenarios]
        return Sensitivity(-per_mw, -per_mvar, per_mw[:, self.network.gen_bus] * running)

    def _margin_table(self, flow: PowerFlow, only_broken: bool = False) -> Floats:
        measure = self.broken_margins if only_broken else self.margins
        margins = np.asarray(measure(flow), dtype=float)
        table = margins[:, None] if margins.ndim == 1 else margins
        width = len(self.labels) or "k"
        if table.ndim != 2 or len(table) != len(flow) or width not in ("k", table.shape[1]):
            raise InputError(
                f"{type(self).__name__}.margins returned shape {margins.shape}; it must be "
                f"({len(flow)}, {width}): a row for each scenario and a column for each label"
            )
        return table

    def _count(self, flow: PowerFlow) -> int:
        """The number of margins. Without labels, a solved scenario has to show it."""
        if self.labels:
            return len(self.labels)
        if not flow.solved.any():
            flow = power_flow(self.network)
        return self._margin_table(flow[int(flow.solved.argmax())]).shape[1]

    def _require_own_network(self, flow: PowerFlow) -> None:
        if flow.net is not self.network and flow.net != self.network:
            raise InputError(
                f"{type(self).__name__} was built for another network than this flow's "
                f"({flow.net.name}); build it on flow.net"
            )


def central_differences(
    flow: PowerFlow, measure: Callable[[PowerFlow, int], Floats], count: int
) -> Sensitivity:
    """The derivatives of `measure(nudged copies of one scenario, its position)`, (copies, count).

    A derivative is zero where the scenario is unsolved or the measure is NaN.
    """
    net = flow.net
    n_control, step = 2 * net.n_bus + net.n_gen, _STEP_PU * net.base_mva
    splits = [net.n_bus, 2 * net.n_bus]
    require_derivatives_fit((len(flow), count, n_control), "sensitivity")
    slopes = np.zeros((len(flow), count, n_control))
    n_batches = min(n_control, 1 + 2 * n_control * net.n_bus // _MOST_CELLS)
    for scenario in np.flatnonzero(flow.solved):
        one = flow[scenario]
        controls = np.hstack([one.given(name) for name in _CONTROLS])
        for chosen in np.array_split(np.arange(n_control), n_batches):
            nudge = step * (chosen[:, None] == np.arange(n_control))
            inputs = np.hsplit(controls + np.vstack([nudge, -nudge]), splits)
            nudged = one.resolve(**dict(zip(_CONTROLS, inputs, strict=True)), start=one.voltage)
            above, below = np.split(measure(nudged, int(scenario)), 2)
            slopes[scenario][:, chosen] = np.nan_to_num((above - below).T / (2 * step))
    return Sensitivity(*np.split(slopes, splits, axis=2))
