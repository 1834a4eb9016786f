import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilmgym import InputError, load_network
from ilmgym.physics import Network, power_flow
from ilmgym.physics.checks.base import Check
from ilmgym.physics.checks.vsm import VoltageStabilityMargin as Vsm
from ilmgym.physics.outages import after_outages
from ilmgym.physics.stability import loadability

NET = load_network("ne39_wu")
OUTAGES = [NET.branch_index(name) for name in ("3-4", "4-5", "8-9", "9-39", "15-16")]
PROPORTIONAL = {"vsm_direction": "proportional"}


def two_buses(mw, mvar, r=0.0, x=0.2, **more):
    return Network(
        bus_ids=[1, 2],
        slack_buses=[0],
        load_mw=[0, mw],
        load_mvar=[0, mvar],
        **{"gen_bus": [0], "gen_vm": 1.0} | more,
        branch_from=[0],
        branch_to=[1],
        branch_r=r,
        branch_x=[x],
    )


def value(net, **params):
    return Vsm(net, params).assess(power_flow(net)).value[0]


def added_load_by_ipopt(flow):
    """The most proportional load, in percent, with no continuation involved.

    Generators may lower their voltage but not raise it, which at the optimum is PV-PQ switching.
    """
    net = flow.net
    y = net.admittance_matrix(branch_out=flow.given("branch_out")[0]).toarray()
    vm, va, level = ca.SX.sym("vm", net.n_bus), ca.SX.sym("va", net.n_bus), ca.SX.sym("level")
    e, f = vm * ca.cos(va), vm * ca.sin(va)
    real, imaginary = y.real @ e - y.imag @ f, y.real @ f + y.imag @ e
    p = (e * real + f * imaginary) * net.base_mva + (1 + level) * flow.load_mw[0]
    q = (f * real - e * imaginary) * net.base_mva + (1 + level) * flow.load_mvar[0]
    mw, q_min, q_max = (
        np.bincount(net.gen_bus, each, net.n_bus)
        for each in (net.gen_mw, net.gen_min_mvar, net.gen_max_mvar)
    )
    slack = np.where(np.arange(net.n_bus) == net.slack_bus, np.inf, 0)
    highest = np.full(net.n_bus, 2.0)
    highest[net.gen_bus] = net.gen_vm
    problem = {"x": ca.vertcat(vm, va, level), "f": -100 * level, "g": ca.vertcat(p, q)}
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    solver = ca.nlpsol("nose", "ipopt", problem, {"ipopt": quiet, "print_time": False})
    found = solver(
        x0=np.r_[flow.vm[0], flow.va[0], 0],
        lbx=np.r_[np.full(net.n_bus, 0.3), np.where(slack, 0, -np.inf), -1],
        ubx=np.r_[highest, np.where(slack, 0, np.inf), 10],
        lbg=np.r_[mw - slack, q_min],
        ubg=np.r_[mw + slack, q_max],
    )
    assert solver.stats()["success"]
    return -float(found["f"])


@given(st.floats(1, 60), st.floats(-0.5, 1), st.floats(0, 0.1), st.floats(0.05, 0.3))
def test_two_bus_nose_matches_its_closed_form(mw, mvar_per_mw, r, x):
    factor, impedance = np.arctan(mvar_per_mw), complex(r, x)
    most_mw = (
        100 * np.cos(factor) / (2 * abs(impedance) * (1 + np.cos(np.angle(impedance) - factor)))
    )
    expected = min(100 * (most_mw / mw - 1), 100 * loadability.MOST_GROWTH)
    for direction in ("closest", "proportional", "2=5"):
        found = value(two_buses(mw, mw * mvar_per_mw, r, x), vsm_direction=direction)
        assert found == pytest.approx(expected, rel=1e-7)


def test_a_reactive_limit_can_end_the_curve_at_a_corner():
    # Both ends hold 1 p.u. until the load's generator gives (1 - cos d) / x = 4 p.u., at which
    # the angle d is beyond the 60 degrees where a fixed reactive power could go on.
    net = two_buses(100, 0, gen_bus=[0, 1], gen_mw=0, gen_max_mvar=[np.inf, 400])
    most_mw = 100 * np.sin(np.arccos(1 - 4 * 0.2)) / 0.2
    assert value(net) == pytest.approx(most_mw - 100, rel=1e-8)
    check, flow = Vsm(net), power_flow(net)
    assert np.allclose(check.sensitivity(flow).load_mvar, Check.sensitivity(check, flow).load_mvar)


def test_a_generator_leaves_its_lower_limit_on_the_way():
    limits = {"gen_min_mvar": [-np.inf, 50], "gen_max_mvar": [np.inf, 400]}
    net = two_buses(100, 0, gen_bus=[0, 1], gen_mw=0, **limits)
    assert power_flow(net, q_limits=True).at_q_limit[0, 1] == -1
    assert value(net) == pytest.approx(500 * np.sqrt(1 - 0.2**2) - 100, rel=1e-8)


def test_proportional_margins_match_a_nonlinear_programme():
    flows = after_outages(power_flow(NET), OUTAGES)
    found = Vsm(NET, PROPORTIONAL).assess(flows).value
    assert found == pytest.approx([added_load_by_ipopt(flows[k]) for k in range(5)], abs=1e-5)
    assert found == pytest.approx([6.664, 7.922, 6.716, 7.102, 5.708], abs=1e-3)


def test_margin_is_negative_where_limits_leave_no_solution():
    flow = power_flow(NET, 1.11 * NET.load_mw, 1.11 * NET.load_mvar)
    verdict = Vsm(NET).assess(flow)
    assert verdict.solved[0] and not verdict.secure[0]
    found = Vsm(NET, PROPORTIONAL).assess(flow).value[0]
    assert found == pytest.approx(100 * (1.096921 / 1.11 - 1), abs=1e-3)


@pytest.mark.parametrize(
    ("params", "percent", "within"),
    [
        ({}, 9.91, 0.01),
        (PROPORTIONAL, 9.692, 0.001),
        ({"vsm_direction": "7=1"}, 7.69, 0.005),
        ({"vsm_slack_q_limits": False}, 21.5, 0.05),
    ],
)
def test_margins_of_the_39_bus_system(params, percent, within):
    assert value(NET, **params) == pytest.approx(percent, abs=within)


def test_no_nearby_direction_is_closer_than_the_closest():
    check, flow = Vsm(NET), power_flow(NET)
    case = check._stress(flow)
    nose = check._nose(flow, case)
    assert 100 * nose.level[0] / NET.load_mw.sum() == pytest.approx(2.30, abs=0.005)
    others = nose.direction.real * np.random.default_rng(0).uniform(0.8, 1.2, (50, NET.n_bus))
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    found = loadability.margin_along(case.take(np.zeros(50, int)), others * check._one_mw)
    assert found.level.min() > nose.level[0]


@pytest.mark.parametrize("supply", ["slack", "generators"])
@pytest.mark.parametrize("direction", ["closest", "proportional", "7=1,8=2"])
def test_sensitivities_match_finite_differences(direction, supply):
    check = Vsm(NET, {"vsm_direction": direction, "vsm_supply": supply})
    flow = after_outages(power_flow(NET), [OUTAGES[0], OUTAGES[4], NET.branch_index("2-30")])
    for ours, differences in zip(
        check.sensitivity(flow), Check.sensitivity(check, flow), strict=True
    ):
        assert abs(ours - differences).max() < 1e-4 * abs(differences).max()
        assert not ours[2].any()


@pytest.mark.parametrize("name", ["ieee14_liao", "ieee30_yousefi", "cigre32", "ne39_wu"])
def test_long_steps_end_where_the_drawn_curve_does(name):
    net = load_network(name)
    check, flows = Vsm(net, PROPORTIONAL), after_outages(power_flow(net), range(0, net.n_branch, 3))
    verdict = check.assess(flows)
    for k in np.flatnonzero(verdict.solved):
        percent, vm = check.pv_curve(flows[k])
        assert percent[-1] == pytest.approx(verdict.value[k], abs=1e-5)
        assert np.all(np.diff(percent) >= 0) and vm.shape == (len(percent), net.n_bus)
    assert verdict.solved.sum() > 4


def test_a_shared_slack_sets_the_starting_point():
    shared = power_flow(NET, 1.03 * NET.load_mw, slack_share=np.ones(NET.n_gen))
    fixed = power_flow(NET, 1.03 * NET.load_mw, gen_mw=shared.gen_mw)
    check = Vsm(NET, PROPORTIONAL)
    assert check.assess(shared).value == pytest.approx(check.assess(fixed).value)


def test_results_do_not_depend_on_the_batch_and_survive_pickling():
    scale = np.random.default_rng(1).uniform(0.9, 1.1, (7, NET.n_bus))
    flow, check = power_flow(NET, scale * NET.load_mw, scale * NET.load_mvar), Vsm(NET)
    copy = pickle.loads(pickle.dumps(check))
    assert check.assess(flow).value.tolist() == [copy.assess(flow[k]).value[0] for k in range(7)]


@pytest.mark.parametrize("params", [PROPORTIONAL, {}])
def test_results_do_not_depend_on_the_threads(monkeypatch, params):
    scale = np.random.default_rng(2).uniform(0.9, 1.1, (20, NET.n_bus))
    flow, check = power_flow(NET, scale * NET.load_mw, scale * NET.load_mvar), Vsm(NET, params)
    monkeypatch.setattr(loadability, "useful_threads", lambda _: 3)
    shared = check.assess(flow).value
    assert shared.tolist() == [check.assess(flow[k]).value[0] for k in range(20)]


@pytest.mark.parametrize(
    ("direction", "message"),
    [
        ("sideways", "write closest"),
        ("7=-1", "negative"),
        ("7=0", "positive"),
        ("99=1", "no bus 99"),
    ],
)
def test_a_bad_direction_is_explained(direction, message):
    with pytest.raises(InputError, match=message):
        Vsm(NET, {"vsm_direction": direction})


def at_levels(net, levels):
    level = np.reshape(levels, (-1, 1))
    return power_flow(net, net.load_mw * level, net.load_mvar * level, gen_mw=net.gen_mw * level)


@pytest.mark.slow
def test_too_little_load_is_unsolved_and_not_a_margin_to_shed():
    net = load_network("case39")
    flow = at_levels(net, np.arange(0.4, 0.8, 0.01))
    verdict = Vsm(net, PROPORTIONAL).assess(flow)
    settled = flow.resolve(q_limits=True, slack_q_limits=True, release_q_limits=True)
    assert verdict.solved.tolist() == settled.solved.tolist()
    assert verdict.solved.any() and not verdict.solved.all()
    assert np.all(verdict.value[verdict.solved] > 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cigre32", "case39"])
def test_the_margin_ends_where_the_limits_stop_settling(name):
    net = load_network(name)
    flow = at_levels(net, np.linspace(0.55, 1.3, 76))
    verdict = Vsm(net, PROPORTIONAL).assess(flow)
    flow, growth = flow[verdict.solved], 1 + verdict.value[verdict.solved, None] / 100
    for beyond, solved in ((-1e-3, True), (2e-3, False)):
        loads = {name: flow.given(name) * (growth + beyond) for name in ("load_mw", "load_mvar")}
        found = flow.resolve(**loads, q_limits=True, slack_q_limits=True, release_q_limits=True)
        assert len(found) > 10 and np.all(found.solved == solved)
