"""The result of a batch of power flows."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.physics.flow import outputs
from ilmgym.physics.flow.inputs import Options, Scenarios, frozen
from ilmgym.physics.flow.setup import grid_of
from ilmgym.physics.network import Network, once_per_network


class Solution(NamedTuple):
    """What a solver fills in, a row for each scenario."""

    voltage: Complexes
    vm: Floats
    at_q_limit: Array
    converged: Bools
    islanded: Bools
    iterations: Ints
    imbalance: Floats
    """In p.u., for each unit of `slack_share`."""

    @staticmethod
    def empty(batch: int, n_bus: int) -> "Solution":
        # malloc keeps one large block between calls, but would return two to the system.
        floats = np.empty((3, batch, n_bus))
        return Solution(
            np.ndarray((batch, n_bus), complex, floats),
            floats[2],
            np.zeros((batch, n_bus), np.int8),
            np.zeros(batch, bool),
            np.zeros(batch, bool),
            np.zeros(batch, np.int64),
            np.zeros(batch),
        )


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
        from ilmgym.physics.flow.ac import power_flow

        inputs = self._scenarios._asdict() | self._options._asdict()
        inputs |= self._asked | {"load_mw": self.load_mw}
        return power_flow(self._net, **inputs | changes)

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
