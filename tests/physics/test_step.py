import pickle

import numpy as np
import pytest

from ilmgym import load_network
from ilmgym.jit import kernel
from ilmgym.physics import power_flow
from ilmgym.physics.flow.step import (
    branch_loading,
    generator_output,
    is_solved,
    scenarios_of,
    solve_flows,
    step_solver,
)


@kernel
def step(solver, load_mw, gen_vm, branch_out):
    scenarios = scenarios_of(solver, load_mw=load_mw, gen_vm=gen_vm, branch_out=branch_out)
    flows, complete = solve_flows(solver, scenarios)
    solved = [is_solved(flows, s) for s in range(len(flows.vm))]
    loading = branch_loading(solver, scenarios, flows)
    return complete, solved, flows.vm, loading, generator_output(solver, scenarios, flows)


@pytest.mark.parametrize("options", [{}, {"q_limits": True}])
def test_a_kernel_gets_the_numbers_of_power_flow(options):
    net = load_network("ieee30_wu")
    given = {
        "load_mw": net.load_mw[None] * 1.1,
        "gen_vm": net.gen_vm[None] - 0.01,
        "branch_out": np.eye(net.n_branch, dtype=bool),
    }
    solver = step_solver(net, **options)
    flow = power_flow(net, **given, **options)
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        complete, solved, vm, loading, (mw, mvar) = step(each, *given.values())
        assert complete and solved == flow.solved.tolist() and not all(solved)
        np.testing.assert_array_equal(vm, flow.vm)
        np.testing.assert_array_equal(loading, flow.loading)
        np.testing.assert_array_equal([mw, mvar], [flow.gen_mw, flow.gen_mvar])
    assert len(step.signatures) == 1
