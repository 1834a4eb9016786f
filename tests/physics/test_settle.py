import numpy as np
import pytest
from complementarity import solutions
from hypothesis import given
from hypothesis import strategies as st

from ilmgym import load_network
from ilmgym.jit import kernel
from ilmgym.physics import power_flow
from ilmgym.physics.flow.step import scenarios_of, solve_settled_flows, step_solver

CIGRE32 = load_network("cigre32")
SETTLING = {"q_limits": True, "release_q_limits": True}


def at_levels(net, levels, **more):
    level = np.reshape(levels, (-1, 1))
    loads = net.load_mw * level, net.load_mvar * level
    return power_flow(net, *loads, gen_mw=net.gen_mw * level, **SETTLING | more)


def varied(net, seed, count, **more):
    """Scenarios with random set-points, in which generators reach both of their limits."""
    rng = np.random.default_rng(seed)
    gen_vm = net.gen_vm + rng.uniform(-0.03, 0.03, (count, net.n_gen))
    return at_levels(net, rng.uniform(0.98, 1.1, count), gen_vm=gen_vm, **more)


def is_settled(flow):
    """Whether every generator is within its limits, and at one only on the proper side."""
    net, slack = flow.net, np.arange(flow.net.n_gen) == flow.net.slack_gen
    above = flow.vm[:, net.gen_bus] - flow.given("gen_vm")
    up, down = net.gen_max_mvar - flow.gen_mvar, flow.gen_mvar - net.gen_min_mvar
    right = (np.minimum(up, down) > -1e-5) | (slack & (not flow.options.slack_q_limits))
    right &= ((above < 1e-7) | (down < 1e-5)) & ((above > -1e-7) | (up < 1e-5))
    return right.all(axis=1)


def assert_agrees_with_complementarity(flow):
    """The equations also have roots under the nose of the PV curve, at which no grid can run."""
    for s, voltage in enumerate(flow.resolve(q_limits=False).voltage):
        starts = [k * abs(voltage) * np.exp(1j * np.angle(voltage) / k**2) for k in (0.95, 1, 1.1)]
        found = solutions(flow[s], starts)
        if flow.converged[s]:
            assert is_settled(flow[s]).all() and flow.vm[s].min() > 0.75
            assert min(abs(vm - flow.vm[s]).max() for vm in found) < 1e-6
        else:
            assert all(vm.min() < 0.5 for vm in found)


@pytest.mark.slow
def test_cigre32_settles_wherever_an_independent_solve_does():
    flow = at_levels(CIGRE32, np.r_[np.linspace(0.6, 0.99, 14), 0.995, 0.998, 1.0])
    assert flow.converged.tolist() == [False] * 14 + [True] * 3
    assert_agrees_with_complementarity(flow)


@pytest.mark.slow
def test_cigre32_with_other_set_points_settles_where_switching_at_once_does_not():
    flow = varied(CIGRE32, 0, 16)
    assert (flow.converged & ~is_settled(flow.resolve(release_q_limits=False))).sum() >= 4
    assert_agrees_with_complementarity(flow)


@given(st.integers(0, 1000), st.sampled_from(["cigre32", "ne39_wu"]), st.booleans(), st.booleans())
def test_a_settled_flow_balances_and_keeps_one_that_was_right(seed, name, shared, slack_limited):
    net = load_network(name)
    flow = varied(net, seed, 8, slack_share=net.gen_mw * shared, slack_q_limits=slack_limited)
    held = flow.resolve(release_q_limits=False)
    np.testing.assert_array_equal(flow.voltage[is_settled(held)], held.voltage[is_settled(held)])
    np.testing.assert_array_equal(flow.voltage, held.settled().voltage)
    np.testing.assert_array_equal(flow.voltage[5:], flow[5:].resolve().voltage)
    flow = flow[flow.converged]
    assert is_settled(flow).all()
    assert flow.gen_mw.sum(axis=1) == pytest.approx(flow.load_mw.sum(axis=1) + flow.loss_mw)
    if shared:
        moved = (flow.gen_mw - flow.given("gen_mw"))[:, net.gen_mw > 0] / net.gen_mw[net.gen_mw > 0]
        assert np.all(np.ptp(moved, axis=1) < 1e-6)


def test_an_islanded_scenario_settles_without_its_dead_buses():
    net = load_network("ieee14_liao")
    gen_vm = net.gen_vm + np.random.default_rng(0).uniform(-0.05, 0.05, (50, net.n_gen))
    flow = power_flow(net, gen_vm=gen_vm, branch_out="7-8", **SETTLING)
    assert flow.converged.all() and flow.islanded.all() and not flow.vm[:, net.bus_index(8)].any()
    assert (flow.vm != flow.resolve(release_q_limits=False).vm).any()
    assert np.all(flow.at_q_limit[:, net.gen_bus] * (flow.vm[:, net.gen_bus] - gen_vm) < 1e-7)


@kernel
def settled_vm(solver, load_mw, load_mvar, gen_mw, gen_vm):
    scenarios = scenarios_of(solver, load_mw, load_mvar, gen_mw, gen_vm=gen_vm)
    flows, complete = solve_settled_flows(solver, scenarios)
    return complete, flows.vm


def test_limits_settle_in_a_step_kernel_too():
    flow = varied(CIGRE32, 0, 16)
    given = [flow.given(name) for name in ("load_mw", "load_mvar", "gen_mw", "gen_vm")]
    complete, vm = settled_vm(step_solver(CIGRE32, **SETTLING), *given)
    assert complete
    np.testing.assert_array_equal(vm, flow.vm)
