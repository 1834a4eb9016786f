"""The batched AC power flow, and its result."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.flow import outputs
from ilmgym.physics.flow.inputs import (
    Options,
    Scenarios,
    Solution,
    as_rows,
    frozen,
    gather,
    grid_of,
)
from ilmgym.physics.flow.solver import solver_of
from ilmgym.physics.network import Network, once_per_network


def power_flow(
    net: Network,
    load_mw: ArrayLike | None = None,
    load_mvar: ArrayLike | None = None,
    q_limits: bool = False,
    *,
    gen_mw: ArrayLike | None = None,
    gen_mvar: ArrayLike | None = None,
    gen_vm: ArrayLike | None = None,
    gen_min_mvar: ArrayLike | None = None,
    gen_max_mvar: ArrayLike | None = None,
    slack_share: ArrayLike | None = None,
    tcsc_x: ArrayLike | None = None,
    svc_b: ArrayLike | None = None,
    branch_out: ArrayLike | None = None,
    gen_out: ArrayLike | None = None,
    start: ArrayLike | None = None,
    slack_q_limits: bool = False,
    release_q_limits: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 20,
    threads: int | None = None,
) -> "PowerFlow":
    """Solve a batch of scenarios by Newton's method.

    Each array is (scenarios, elements), or (elements,) if all scenarios share it. One that is
    left out is the network's own. A scenario's result does not depend on the others, nor on
    `threads`. Divergence and islanding are flags of the result, never errors.

    Args:
        load_mw, load_mvar: the load at each bus.
        q_limits: hold a generator that would pass a reactive limit at that limit, and free its
            voltage. As in MATPOWER and pandapower, it then stays there.
        gen_mw, gen_vm: each generator's set-points. The last running one at a bus sets its voltage.
        gen_mvar: the output of generators that do not regulate.
        gen_min_mvar, gen_max_mvar: reactive limits.
        slack_share: weights by which generators share the imbalance. With none, the slack takes it.
        tcsc_x: reactance added to each branch in p.u., negative for a capacitor.
        svc_b: susceptance added at each bus in p.u., positive for a capacitor.
        branch_out, gen_out: True for each element that is out of service. `branch_out` may
            also be a name or list of names, such as "2-5", for all scenarios.
        start: complex voltages to start from, such as another result's `voltage`.
        slack_q_limits: with `q_limits`, limit the slack's reactive power too.
        release_q_limits: with `q_limits`, let the limits settle, so that no generator ends at a
            limit with its voltage on the wrong side of its set-point. A scenario whose voltages
            collapse or run away instead has not converged.
        tolerance: the largest mismatch of power at any bus, in p.u.
        max_iterations: of Newton's method, between one switch of limits and the next.
        threads: by default, as many as the batch can keep busy.
    """
    if not isinstance(net, Network):
        raise InputError(f"power_flow needs a Network, not {type(net).__name__}; use load_network")
    if not tolerance > 0 or (threads is not None and threads < 1):
        raise InputError(f"tolerance and threads must be positive, not {tolerance} and {threads}")
    solver = solver_of(net)
    guess = solver.start
    asked: dict[str, Array] = {}
    if start is not None:
        guess = asked["start"] = solver.completed(as_rows(net, "start", start, guess))
    given = (load_mw, load_mvar, gen_mw, gen_mvar, gen_vm, gen_min_mvar, gen_max_mvar)
    scenarios, batch = gather(
        net, (*given, slack_share, tcsc_x, svc_b, branch_out, gen_out), len(guess)
    )
    if slack_share is not None:
        _check_shares(net, scenarios.slack_share)
    if q_limits and solver.has_fixed_mvar:
        asked["gen_mvar"] = scenarios.gen_mvar
        held = np.clip(scenarios.gen_mvar, scenarios.gen_min_mvar, scenarios.gen_max_mvar)
        scenarios = scenarios._replace(gen_mvar=frozen(held))
    options = solver.options(q_limits, slack_q_limits, release_q_limits, tolerance, max_iterations)
    solution = solver.solve(scenarios, options, guess, batch, threads)
    return PowerFlow(net, scenarios, options, asked, solution)


def _check_shares(net: Network, shares: Floats) -> None:
    if not np.all((shares >= 0) & (shares < np.inf)):
        raise InputError("slack_share must be finite and not negative")
    if len(net.slack_buses) > 1 and shares.any():
        raise InputError(f"slack_share needs one slack bus; {net.name} has {len(net.slack_buses)}")


def _on_demand(compute: Callable[["PowerFlow"], Array]) -> Any:
    """A read-only array that is computed when it is first asked for."""
    name = compute.__name__

    @wraps(compute)
    def get(flow: "PowerFlow") -> Array:
        if name not in flow._known:
            flow._known[name] = frozen(compute(flow))
        return flow._known[name]

    return property(get)


@once_per_network
def _inverse_ratings(net: Network) -> Floats:
    return net.base_mva / net.rating_mva


class PowerFlow:
    """Solved scenarios. Every array is read-only and has the batch axis first.

    A scenario that did not converge holds NaN. In one that is `islanded`, the buses without a
    path to a slack have zero voltage, and the rest is solved without their load and generation.
    `solved` is true where neither happened.
    """

    __slots__ = ("_asked", "_known", "_net", "_options", "_scenarios", "_solution")

    def __init__(
        self,
        net: Network,
        scenarios: Scenarios,
        options: Options,
        asked: dict[str, Array],
        solution: Solution,
    ) -> None:
        self._net, self._scenarios, self._options = net, scenarios, options
        self._solution = solution
        self._asked = asked  # arguments that are not in `scenarios` as they were given
        self._known: dict[str, Array] = {}

    @property
    def net(self) -> Network:
        return self._net

    @property
    def scenarios(self) -> Scenarios:
        """The inputs, by the names of `power_flow`. One that all scenarios share has one row."""
        return self._scenarios

    @property
    def options(self) -> Options:
        return self._options

    def given(self, name: str) -> Array:
        """An input of `power_flow`, such as "gen_mw", with a row for every scenario."""
        value = getattr(self._scenarios, name)
        return value if len(value) == len(self) else np.broadcast_to(value, (len(self), value.size))

    def resolve(self, **changes: Any) -> "PowerFlow":
        """The same scenarios solved again, with some arguments of `power_flow` changed."""
        inputs = self._scenarios._asdict() | self._options._asdict()
        inputs |= self._asked | {"load_mw": self.load_mw}
        return power_flow(self._net, **inputs | changes)

    def settled(self) -> "PowerFlow":
        """This flow with `release_q_limits`, if it has reactive limits at all.

        A scenario in which they had settled anyway stays the same to the last bit.
        """
        if not self._options.q_limits or self._options.release_q_limits:
            return self
        buses = self._net.gen_bus
        past = self.at_q_limit[:, buses] * (self.vm[:, buses] - self._scenarios.gen_vm)
        if self.converged.all() and not (past > self._options.tolerance).any():
            return self
        return self.resolve(release_q_limits=True)

    def __len__(self) -> int:
        return len(self._solution.vm)

    def __getitem__(self, rows: Any) -> "PowerFlow":
        """Some scenarios, by a position, slice, mask or positions. The batch axis stays."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        asked = {name: each if len(each) == 1 else each[rows] for name, each in self._asked.items()}
        solution = Solution(*(each[rows] for each in self._solution))
        return PowerFlow(self._net, self._scenarios.take(rows), self._options, asked, solution)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._net, self._scenarios, self._options, self._asked, self._solution)

    def __repr__(self) -> str:
        return f"<PowerFlow on {self._net.name}: {self.solved.sum()} of {len(self)} solved>"

    # Scenarios

    @property
    def converged(self) -> Bools:
        return frozen(self._solution.converged)

    @property
    def islanded(self) -> Bools:
        return frozen(self._solution.islanded)

    @property
    def solved(self) -> Bools:
        return self._solution.converged > self._solution.islanded

    @property
    def iterations(self) -> Ints:
        return frozen(self._solution.iterations)

    @_on_demand
    def loss_mw(self) -> Floats:
        """The active loss of all branches."""
        return self.branch_loss_mw.sum(axis=1)

    @property
    def slack_mw(self) -> Floats:
        """The output of `net.slack_gen`."""
        return self.gen_mw[:, self._net.slack_gen]

    # Buses

    @property
    def voltage(self) -> Complexes:
        return frozen(self._solution.voltage)

    @property
    def vm(self) -> Floats:
        """Voltage magnitudes in p.u."""
        return frozen(self._solution.vm)

    @_on_demand
    def va(self) -> Floats:
        """Voltage angles in radians."""
        return np.angle(self.voltage)

    @property
    def va_degrees(self) -> Floats:
        return np.degrees(self.va)

    @property
    def at_q_limit(self) -> Array:
        """+1 where a bus's generators are held at their upper limit, -1 at their lower, else 0."""
        return frozen(self._solution.at_q_limit)

    @property
    def load_mw(self) -> Floats:
        return self.given("load_mw")

    @property
    def load_mvar(self) -> Floats:
        return self.given("load_mvar")

    # Generators

    @property
    def gen_mw(self) -> Floats:
        return self._generation[0]

    @property
    def gen_mvar(self) -> Floats:
        return self._generation[1]

    @_on_demand
    def _generation(self) -> Floats:
        imbalance, grid = self._solution.imbalance, grid_of(self._net)
        return outputs.generation(grid, self._scenarios, self.voltage, imbalance, self.at_q_limit)

    # Branches. Power is counted into the branch at each end, and currents are in p.u.

    @_on_demand
    def loading(self) -> Floats:
        """Each branch's share of its rating, by `net.rating_kind`. Zero where it has none."""
        return self._measure(outputs.RATED[self._net.rating_kind], _inverse_ratings(self._net))

    @property
    def from_mw(self) -> Floats:
        return self._powers[0].real

    @property
    def from_mvar(self) -> Floats:
        return self._powers[0].imag

    @property
    def to_mw(self) -> Floats:
        return self._powers[1].real

    @property
    def to_mvar(self) -> Floats:
        return self._powers[1].imag

    @_on_demand
    def from_current(self) -> Floats:
        return self._measure(outputs.FROM_CURRENT, np.ones(self._net.n_branch))

    @_on_demand
    def to_current(self) -> Floats:
        return self._measure(outputs.TO_CURRENT, np.ones(self._net.n_branch))

    @_on_demand
    def series_current(self) -> Floats:
        return self._measure(outputs.SERIES_CURRENT, np.ones(self._net.n_branch))

    @_on_demand
    def branch_loss_mw(self) -> Floats:
        return self._measure(outputs.LOSS, np.full(self._net.n_branch, self._net.base_mva))

    @_on_demand
    def _powers(self) -> Complexes:
        tcsc_x, branch_out = self._scenarios.tcsc_x, self._scenarios.branch_out
        return outputs.branch_powers(grid_of(self._net), tcsc_x, branch_out, self.voltage)

    def _measure(self, what: int, scale: Floats) -> Floats:
        branches, given = grid_of(self._net).branches, self._scenarios
        voltage = self.voltage
        return outputs.measure_branches(
            branches, given.tcsc_x, given.branch_out, voltage, what, scale
        )


def _unpickled(net: Network, scenarios: Scenarios, *rest: Any) -> PowerFlow:
    return PowerFlow(net, Scenarios(*map(frozen, scenarios)), *rest)
