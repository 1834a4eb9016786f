"""The power flow inside a market's step kernel.

In a small batch, the Python around `power_flow` takes longer than the solver. A kernel calls these
functions instead, and gets the same numbers to the last bit:

    scenarios = scenarios_of(solver, load_mw=load_mw, branch_out=branch_out)
    flows, complete = solve_flows(solver, scenarios)
    loading = branch_loading(solver, scenarios, flows)

Nothing is copied or checked. Each input is a C-ordered array with two axes, and has a row for each
scenario or one row that all share.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from ilmgym.arrays import Complexes, Floats
from ilmgym.jit import kernel
from ilmgym.physics.flow.block_lu import Pattern
from ilmgym.physics.flow.inputs import Grid, Options, Scenarios, Solution, frozen, own_scenario
from ilmgym.physics.flow.newton import new_memory, solve_scenarios
from ilmgym.physics.flow.outputs import RATED, generation, measure_branches
from ilmgym.physics.flow.settle import settle_scenarios
from ilmgym.physics.flow.solver import solver_of
from ilmgym.physics.network import Network

_intrinsic: Any = intrinsic  # its own type counts `context`, which callers do not pass


class StepSolver(NamedTuple):
    """A network and the options of its power flow, as one argument of a kernel."""

    grid: Grid
    pattern: Pattern
    own: Scenarios
    options: Options
    start: Complexes
    slack: int
    measure: int
    loading_per_pu: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, tuple(self)


def _unpickled(*fields: Any) -> StepSolver:
    """Read-only again, since a kernel is compiled for that."""
    solver = StepSolver(*fields)
    for array in (*solver.own, solver.start):
        frozen(array)
    return solver


def step_solver(net: Network, **options: Any) -> StepSolver:
    """`options` are those of `power_flow` that are not arrays, such as `q_limits=True`."""
    solver = solver_of(net)
    return StepSolver(
        solver.grid,
        solver.pattern,
        own_scenario(net),
        solver.options(**options),
        solver.start,
        solver.slack,
        RATED[net.rating_kind],
        net.base_mva / net.rating_mva,
    )


@_intrinsic
def _read_only(context: Any, array: Any, default: Any) -> Any:
    """`array`, or `default` if it is None, with the type that `power_flow` passes to the solver.

    For an array that can be written, numba would compile the solver a second time.
    """
    given = isinstance(array, types.Array)
    if given and array.copy(readonly=False) != default.copy(readonly=False):
        return None
    result = default.copy(readonly=True)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return impl_ret_borrowed(context, builder, result, values[0 if given else 1])

    return result(array, default), build


@kernel(forceinline=True)
def scenarios_of(
    solver: StepSolver,
    load_mw: Any = None,
    load_mvar: Any = None,
    gen_mw: Any = None,
    gen_mvar: Any = None,
    gen_vm: Any = None,
    gen_min_mvar: Any = None,
    gen_max_mvar: Any = None,
    slack_share: Any = None,
    tcsc_x: Any = None,
    svc_b: Any = None,
    branch_out: Any = None,
    gen_out: Any = None,
) -> Scenarios:
    """The inputs of `power_flow`, by name. One that is left out is the network's own.

    Unlike `power_flow`, this does not clip `gen_mvar` to the reactive limits.
    """
    own = solver.own
    return Scenarios(
        _read_only(load_mw, own.load_mw),
        _read_only(load_mvar, own.load_mvar),
        _read_only(gen_mw, own.gen_mw),
        _read_only(gen_mvar, own.gen_mvar),
        _read_only(gen_vm, own.gen_vm),
        _read_only(gen_min_mvar, own.gen_min_mvar),
        _read_only(gen_max_mvar, own.gen_max_mvar),
        _read_only(slack_share, own.slack_share),
        _read_only(tcsc_x, own.tcsc_x),
        _read_only(svc_b, own.svc_b),
        _read_only(branch_out, own.branch_out),
        _read_only(gen_out, own.gen_out),
    )


@kernel(inline="always")
def solve_flows(solver: StepSolver, scenarios: Scenarios) -> tuple[Solution, bool]:
    """The flows, and whether they are complete.

    They are not in the rare case that a scenario needs the solver with pivoting. The step must
    then be taken again with `power_flow`. With `release_q_limits`, use `solve_settled_flows`.
    """
    flows = _empty_solution(scenarios)
    first, end = np.int64(0), len(flows.vm)  # a literal 0 would compile the solver again
    grid, pattern, _, options, start, slack, _, _ = solver
    broken = solve_scenarios(
        grid, pattern, scenarios, options, start, slack, first, end, flows, new_memory(pattern)
    )
    return flows, broken == 0


@kernel(inline="always")
def solve_settled_flows(solver: StepSolver, scenarios: Scenarios) -> tuple[Solution, bool]:
    """`solve_flows` for a solver with `q_limits` and `release_q_limits`. It compiles more code."""
    flows = solve_flows(solver, scenarios)[0]
    first, end = np.int64(0), len(flows.vm)
    grid, pattern, _, options, start, slack, _, _ = solver
    broken = settle_scenarios(grid, pattern, scenarios, options, start, slack, first, end, flows)
    return flows, broken == 0


@kernel(inline="always")
def is_solved(flows: Solution, scenario: int) -> bool:
    """Whether a scenario converged with every bus supplied, like `PowerFlow.solved`."""
    return flows.converged[scenario] and not flows.islanded[scenario]


@kernel(inline="always")
def branch_loading(solver: StepSolver, scenarios: Scenarios, flows: Solution) -> Floats:
    """(scenario, branch): each branch's share of its rating, like `PowerFlow.loading`."""
    x, out = scenarios.tcsc_x, scenarios.branch_out
    voltage = _read_only(flows.voltage, flows.voltage)
    return measure_branches(
        solver.grid.branches, x, out, voltage, solver.measure, solver.loading_per_pu
    )


@kernel(inline="always")
def generator_output(solver: StepSolver, scenarios: Scenarios, flows: Solution) -> Floats:
    """(2, scenario, generator): `PowerFlow.gen_mw`, then `PowerFlow.gen_mvar`."""
    voltage = _read_only(flows.voltage, flows.voltage)
    at_q_limit = _read_only(flows.at_q_limit, flows.at_q_limit)
    return generation(solver.grid, scenarios, voltage, flows.imbalance, at_q_limit)


@kernel
def _empty_solution(scenarios: Scenarios) -> Solution:
    size, n_bus = scenarios.load_mw.shape
    for rows in scenarios[1:10]:
        size = size if len(rows) == 1 else len(rows)
    for flags in scenarios[10:]:
        size = size if len(flags) == 1 else len(flags)
    return Solution(
        np.empty((size, n_bus), np.complex128),
        np.empty((size, n_bus)),
        np.zeros((size, n_bus), np.int8),
        np.zeros(size, np.bool_),
        np.zeros(size, np.bool_),
        np.zeros(size, np.int64),
        np.zeros(size),
    )
