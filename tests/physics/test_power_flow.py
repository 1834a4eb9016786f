import multiprocessing
import pickle

import numpy as np
import pytest
from grids import resonant_network, two_buses
from hypothesis import given
from hypothesis import strategies as st
from peers import pypower_flow

from ilmgym import InputError, limits
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics import power_flow
from ilmgym.physics.flow import pivoting
from ilmgym.physics.flow.inputs import Solution
from ilmgym.physics.flow.solver import solver_of

WU30 = BUNDLED["ieee30_wu"]()
NE39 = BUNDLED["ne39_wu"]()
RESULTS = ("voltage", "vm", "va", "gen_mw", "gen_mvar", "loading", "loss_mw", "iterations")


def random_scenarios(net, batch, seed):
    """Every input differs. Some scenarios reach Q limits, some are islanded, and some diverge."""
    rng = np.random.default_rng(seed)
    buses, gens, branches = ((batch, count) for count in (net.n_bus, net.n_gen, net.n_branch))
    level = rng.choice([0.95, 1.0, 1.02, 4.0], (batch, 1), p=[0.3, 0.3, 0.3, 0.1])
    return {
        "load_mw": net.load_mw * level * rng.uniform(0.97, 1.03, buses),
        "load_mvar": net.load_mvar * rng.uniform(0.9, 1.1, buses),
        "gen_mw": net.gen_mw * rng.uniform(0.98, 1.02, gens),
        "gen_vm": net.gen_vm + rng.uniform(-0.02, 0.02, gens),
        "tcsc_x": net.branch_x * rng.uniform(-0.1, 0.05, branches),
        "svc_b": rng.uniform(-0.02, 0.02, buses),
        "branch_out": rng.random(branches) < 0.02,
        "gen_out": (rng.random(gens) < 0.02) & (np.arange(net.n_gen) != net.slack_gen),
    }


def assert_identical(one, other):
    for name in (*RESULTS, "converged", "islanded", "at_q_limit"):
        assert np.array_equal(getattr(one, name), getattr(other, name), equal_nan=True), name


def test_two_buses_match_the_closed_form():
    p, q, x = 2.0, 0.5, 0.1
    half = 0.5 - q * x
    vm = np.sqrt(half + np.sqrt(half**2 - x**2 * (p**2 + q**2)))
    flow = power_flow(two_buses(), [0, 100 * p], [0, 100 * q])
    assert flow.vm[0] == pytest.approx([1, vm], abs=1e-9)
    assert flow.va[0, 1] == pytest.approx(-np.arcsin(p * x / vm), abs=1e-9)
    assert flow.series_current[0, 0] == pytest.approx(np.hypot(p, q) / vm)


def test_two_buses_have_a_solution_up_to_the_nose_and_none_beyond():
    flow = power_flow(two_buses(), [[0, 499.9], [0, 500.1]])
    assert flow.converged.tolist() == [True, False]
    assert np.isnan(flow.vm[1]).all() and np.isnan(flow.gen_mw[1]).all()


@pytest.mark.parametrize(
    ("outage", "line", "printed"),
    [
        ("1-3", "1-2", 1.339),
        ("3-4", "1-2", 1.314),
        ("2-5", "2-6", 0.835),
        ("2-5", "4-6", 0.952),
        ("2-5", "5-7", 1.133),
        ("2-5", "6-7", 1.375),
    ],
)
def test_wu_table_5_1(outage, line, printed):
    flow, k = power_flow(WU30, branch_out=outage), WU30.branch_index(line)
    assert flow.series_current[0, k] == pytest.approx(printed, abs=5e-4)
    assert flow.loading[0, k] == pytest.approx(100 * printed / WU30.rating_mva[k], abs=1e-3)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("name", BUNDLED)
def test_every_input_and_output_agrees_with_pypower(name, q_limits):
    net = BUNDLED[name]()
    scenarios = random_scenarios(net, 8, seed=1)
    flow = power_flow(net, q_limits=q_limits, **scenarios)
    assert flow.solved.any()
    for s in np.flatnonzero(~flow.islanded):
        peer = pypower_flow(net, q_limits, **{key: x[s] for key, x in scenarios.items()})
        assert flow.converged[s] == peer.converged
        if peer.converged:
            assert flow.voltage[s] == pytest.approx(peer.voltage, abs=1e-7)
            for key in ("gen_mw", "gen_mvar", "from_mw", "from_mvar", "to_mw", "to_mvar"):
                assert getattr(flow, key)[s] == pytest.approx(getattr(peer, key), abs=1e-4), key


def test_each_kind_of_rating_measures_the_worse_end():
    peer = pypower_flow(NE39)
    mw = np.abs([peer.from_mw, peer.to_mw])
    mva = np.hypot(mw, [peer.from_mvar, peer.to_mvar])
    current = mva / peer.vm[np.array([NE39.branch_from, NE39.branch_to])]
    for kind, measure in {"mw": mw, "mva": mva, "current": current}.items():
        flow = power_flow(NE39.replace(rating_kind=kind))
        assert flow.loading[0] == pytest.approx(measure.max(axis=0) / NE39.rating_mva)
    assert np.r_[flow.from_current, flow.to_current] == pytest.approx(current / 100)


@given(st.integers(0, 1000), st.booleans(), st.sets(st.integers(0, 8), min_size=1))
def test_a_result_depends_on_no_neighbour_batch_size_or_thread(seed, q_limits, varied):
    scenarios = random_scenarios(NE39, 11, seed)
    scenarios["slack_share"] = NE39.gen_mw * (np.arange(11) % 3 == 0)[:, None]
    scenarios = {key: x for k, (key, x) in enumerate(scenarios.items()) if k in varied}
    whole = power_flow(NE39, q_limits=q_limits, **scenarios)
    assert_identical(whole, whole.resolve(threads=3))
    for rows in (seed % 11, slice(None, None, -1), [7, 2, 7]):
        assert_identical(whole[rows], whole[rows].resolve())


def test_scenarios_that_share_their_first_jacobian_equal_single_calls():
    net = BUNDLED["cigre32"]()
    levels = np.array([1, 1, 1, 1, 1.01, 1, 9, 0.99, 1.001, 0.97])[:, None]
    for q_limits in (False, True):
        whole = power_flow(net, net.load_mw * levels, q_limits=q_limits)
        for s, level in enumerate(levels):
            assert_identical(whole[s], power_flow(net, net.load_mw * level, q_limits=q_limits))


@given(
    st.lists(st.sampled_from([1, 1.0001, 1.01, 0.9, 0.7, 4, np.nan]), min_size=5, max_size=14),
    st.booleans(),
    st.sampled_from([0, 1, 2, 20]),
)
def test_a_slow_scenario_is_unchanged_by_those_that_start_beside_it(levels, shared, most):
    options = {"slack_share": shared * NE39.gen_mw, "max_iterations": most}
    whole = power_flow(NE39, NE39.load_mw * np.array(levels)[:, None], **options)
    for s in range(len(whole)):
        assert_identical(whole[s], whole[s].resolve())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("options", [{}, {"release_q_limits": True}, {"slack_q_limits": True}])
def test_the_pivoting_solver_agrees_with_the_fast_one(options, shared):
    inputs = random_scenarios(NE39, 6, seed=2) | options
    flow = power_flow(NE39, q_limits=True, slack_share=NE39.gen_mw * shared, **inputs)
    slow, start = Solution.empty(len(flow), NE39.n_bus), solver_of(NE39).start[0]
    for s in range(len(flow)):
        pivoting.solve_with_pivoting(NE39, flow.scenarios, flow.options, start, s, slow)
    assert flow.at_q_limit.any()
    assert np.array_equal(slow.islanded, flow.islanded)
    assert np.array_equal(slow.at_q_limit, flow.at_q_limit)
    np.testing.assert_allclose(slow.voltage, flow.voltage, atol=1e-7)


def test_only_a_vanishing_pivot_calls_the_pivoting_solver(monkeypatch):
    calls, solve = [], pivoting.solve_with_pivoting
    monkeypatch.setattr(pivoting, "solve_with_pivoting", lambda *a: calls.append(solve(*a)))
    assert not power_flow(NE39, NE39.load_mw * np.linspace(1.6, 5, 50)[:, None]).converged.any()
    assert not calls
    net = resonant_network()
    assert power_flow(net).voltage[0] == pytest.approx(pypower_flow(net).voltage, abs=1e-7)
    assert calls


@given(st.integers(0, 1000), st.booleans())
def test_power_balances_and_limits_hold(seed, shared):
    inputs = random_scenarios(NE39, 8, seed)
    flow = power_flow(NE39, q_limits=True, slack_share=NE39.gen_mw * shared, **inputs)
    flow = flow[flow.converged]
    served = (flow.load_mw * (flow.vm > 0)).sum(axis=1)
    assert flow.gen_mw.sum(axis=1) == pytest.approx(served + flow.loss_mw, abs=1e-4)
    others = np.delete(flow.gen_mvar, NE39.slack_gen, axis=1)
    assert np.all((others >= -200 - 1e-5) & (others <= 300 + 1e-5))


def test_a_distributed_slack_moves_generators_by_their_shares():
    shares = np.array([0, 3, 1, 0.0])
    flow = power_flow(WU30, WU30.load_mw * 1.2, slack_share=shares)
    moved = flow.gen_mw[0] - WU30.gen_mw
    assert moved == pytest.approx(moved.sum() * shares / 4, abs=1e-6)
    peer = pypower_flow(WU30, load_mw=WU30.load_mw * 1.2, gen_mw=flow.gen_mw[0])
    assert flow.voltage[0] == pytest.approx(peer.voltage, abs=1e-7)
    assert flow.gen_mw[0] == pytest.approx(peer.gen_mw, abs=1e-5)


def wrong_sides(flow):
    """How many generators are at a limit although their voltage has passed their set-point."""
    buses = flow.net.gen_bus
    return np.sum(flow.at_q_limit[:, buses] * (flow.vm[:, buses] - flow.given("gen_vm")) > 1e-7)


def test_released_limits_leave_no_generator_on_the_wrong_side_of_its_set_point():
    net = BUNDLED["ieee14_liao"]()
    gen_vm = net.gen_vm + np.random.default_rng(0).uniform(-0.05, 0.05, (100, net.n_gen))
    held = power_flow(net, gen_vm=gen_vm, q_limits=True)
    released = held.resolve(release_q_limits=True)
    assert released.solved.all()
    assert wrong_sides(held) > 0 == wrong_sides(released)


def test_limits_that_cannot_settle_end_unconverged_in_both_solvers():
    # The generator gives -2 V^2 - 10 V p.u.: under its limit at 1 p.u., and less still above.
    net = two_buses(gen_bus=[0, 1], shunt_mvar=[0, 1200], gen_min_mvar=[-np.inf, -1000])
    held = power_flow(net, q_limits=True)
    assert held.vm[0, 1] == pytest.approx((np.sqrt(45) - 5) / 2) and wrong_sides(held) == 1
    fast, slow = held.resolve(release_q_limits=True), Solution.empty(1, 2)
    pivoting.solve_with_pivoting(net, fast.scenarios, fast.options, np.ones(2, complex), 0, slow)
    for result in (fast, slow):
        assert not result.converged[0] and np.isnan(result.vm).all()
        assert not result.at_q_limit.any()


def test_the_slack_is_limited_only_on_request():
    net = BUNDLED["ieee14_liao"]().replace(gen_min_mvar=20, gen_max_mvar=200)
    flow = power_flow(net, q_limits=True)
    assert flow.gen_mvar[0, 0] < 19
    assert flow.resolve(slack_q_limits=True).gen_mvar[0, 0] == 20


def test_generators_at_one_bus_share_by_their_ranges():
    net = two_buses(
        load_mw=[0, 50],
        load_mvar=[0, 30],
        gen_bus=[0, 0, 1, 1, 1],
        gen_regulates=[True, True, True, True, False],
        gen_mw=[0, 7, 5, 5, 5],
        gen_mvar=[0, 0, 0, 0, 9],
        gen_min_mvar=[-np.inf, -5, 0, -10, 0],
        gen_max_mvar=[np.inf, 5, 10, 20, 4],
    )
    flow = power_flow(net)
    mvar = flow.gen_mvar[0]
    assert flow.gen_mw[0] == pytest.approx([28, 7, 5, 5, 5])
    assert mvar[:2].sum() == pytest.approx(flow.from_mvar[0, 0])
    assert mvar[2:].sum() == pytest.approx(30 + flow.to_mvar[0, 0])
    assert (mvar[2] / 10, mvar[4]) == pytest.approx(((mvar[3] + 10) / 30, 9))
    limited = flow.resolve(q_limits=True, load_mvar=[0, 60])
    assert limited.gen_mvar[0, 2:].tolist() == [10, 20, 4]
    assert limited.resolve(q_limits=False).gen_mvar[0, 4] == 9


def test_an_island_is_dead_and_the_rest_is_solved_without_it():
    flow, bus = power_flow(WU30, branch_out="25-26"), WU30.bus_index(26)
    assert flow.islanded[0] and flow.converged[0] and not flow.solved[0]
    assert flow.vm[0, bus] == 0
    unloaded = np.arange(30) != bus
    same = power_flow(WU30, WU30.load_mw * unloaded, WU30.load_mvar * unloaded)
    assert flow.vm[0, unloaded] == pytest.approx(same.vm[0, unloaded], abs=1e-8)


def test_losing_the_slack_generator_or_a_number_spoils_one_scenario_alone():
    load_mw, gen_out = np.tile(WU30.load_mw, (4, 1)), np.zeros((4, 4), bool)
    load_mw[1, 0], load_mw[2, 5], gen_out[3, 0] = np.nan, np.inf, True
    flow = power_flow(WU30, load_mw, gen_out=gen_out)
    assert flow.converged.tolist() == [True, False, False, False]
    assert flow.islanded.tolist() == [False, False, False, True]
    assert flow.resolve(load_mw=None, gen_out=None, start=flow.voltage).solved.all()


def test_a_near_short_circuit_converges_truly_or_not_at_all():
    for x in (1e-7, 1e-9, 1e-11):
        flow = power_flow(two_buses(branch_x=x), [0, 0.01], [0, 0.01])
        assert flow.solved[0] or x < 1e-9
        assert not abs(flow.from_mw[0, 0] - 0.01) > 1e-4


def test_a_start_saves_iterations_and_does_not_turn_the_slack():
    flow = power_flow(NE39, NE39.load_mw * 1.05)
    assert flow.iterations[0] > flow.resolve(start=flow.voltage).iterations[0] == 0
    assert flow.resolve(start=np.full(39, np.exp(0.1j))).voltage == pytest.approx(flow.voltage)


def test_a_result_is_immutable_and_keeps_its_own_inputs():
    loads = np.asfortranarray(np.tile(WU30.load_mw, (2, 1)))
    flow = power_flow(WU30, loads)
    loads[:] = 0
    assert flow.slack_mw == pytest.approx([127.997] * 2, abs=1e-3)
    for each in (flow, pickle.loads(pickle.dumps(flow))):
        assert not any(getattr(each, name).flags.writeable for name in (*RESULTS, "load_mw"))
        assert_identical(each, flow)
    with pytest.raises(AttributeError):
        flow.vm = 0


def test_an_empty_batch_and_a_single_bus():
    assert power_flow(WU30, np.empty((0, 30))).loading.shape == (0, 41)
    lone = two_buses(bus_ids=[1], load_mw=5, branch_from=[], branch_to=[])
    assert power_flow(lone).gen_mw.tolist() == [[5]]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_still_work_after_a_fork():
    loads = WU30.load_mw * np.linspace(0.9, 1.1, 16)[:, None]
    flow = power_flow(WU30, loads, threads=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        again = pool.apply_async(power_flow, (WU30, loads), {"threads": 2}).get(timeout=120)
    assert_identical(flow, again)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"load_mw": np.zeros(29)}, r"load_mw has shape \(29,\), but ieee30_wu needs \(30,\)"),
        ({"load_mw": 1.0}, r"load_mw has shape \(\)"),
        ({"load_mw": np.zeros((2, 30)), "gen_mw": np.zeros((3, 4))}, "gen_mw has 3 scenarios"),
        ({"load_mvar": ["x"] * 30}, "load_mvar must be an array of numbers"),
        ({"load_mw": np.ones(30) * 1j}, "must be real"),
        ({"branch_out": [3, 4]}, "not a list of positions"),
        ({"branch_out": "1-30"}, "has no branch 1-30; choose from 1-2, 1-3"),
        ({"slack_share": [1, -1, 0, 0]}, "not negative"),
        ({"tolerance": 0}, "must be positive"),
        ({"threads": 0}, "must be positive"),
        ({"load_mw": np.broadcast_to(0, (limits.BATCH + 1, 30))}, "scenarios are over the limit"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        power_flow(WU30, **arguments)


def test_a_batch_too_large_for_memory_is_refused_before_it_is_copied():
    net = two_buses(bus_ids=range(1000))
    with pytest.raises(InputError, match="scenarios times buses are over the limit"):
        power_flow(net, np.broadcast_to(0, (limits.BATCH, 1000)))
