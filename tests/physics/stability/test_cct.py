import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rotors import stays_in_step

from ilmgym import InputError, load_network
from ilmgym.physics import Network, power_flow
from ilmgym.physics.checks.base import Check
from ilmgym.physics.checks.cct import UNDAMPED, CriticalClearingTime
from ilmgym.physics.stability import swing
from ilmgym.physics.stability.clearing_time import ALLOWANCE_S
from ilmgym.physics.stability.machines import Machines
from ilmgym.plugins.cct import CctFromFile as Cct

NET = load_network("ne39_wu")
FLOW = power_flow(NET)


def one_machine(mw, h_s):
    """It feeds an infinite bus over two lines. Gives its inner voltage too."""
    lines = {"branch_from": [0, 0], "branch_to": [1, 1], "branch_x": 0.4}
    net = Network(
        bus_ids=[1, 2], slack_buses=[1], gen_bus=[0, 1], gen_mw=[mw, 0], gen_vm=1, **lines
    )
    machines = Machines(np.arange(2), np.array([h_s, 1e8]), np.array([0.25, 1e-8]))
    terminal = np.exp(1j * np.arcsin(0.2 * mw / 100))
    return net, machines, terminal + (terminal - 1) * 0.25 / 0.2


@settings(max_examples=15)
@given(st.floats(50, 110), st.floats(2.5, 6), st.sampled_from([50, 60]), st.booleans())
def test_equal_area_clearing_time(mw, h_s, frequency_hz, trips):
    (net, machines, emf), p = one_machine(mw, h_s), mw / 100
    peak = abs(emf) / (0.65 if trips else 0.45)
    first, last = np.angle(emf), np.pi - np.arcsin(p / peak)
    critical = np.arccos(p * (last - first) / peak + np.cos(last))
    expected_s = np.sqrt(2 * h_s * (critical - first) / (np.pi * frequency_hz * p))

    given = {"fault": 1, "trip": "1-2#2" if trips else None, "frequency_hz": frequency_hz}
    given["damping_per_s"] = 0
    for params, within_s in [
        ({"horizon_s": 4}, 1e-5),
        ({"damping_per_s": 1e-6}, 1.6 * ALLOWANCE_S),
        ({"cct_method": "first_swing"}, 1e-4),
        ({"cct_method": "hybrid"}, 5e-3),
    ]:
        verdict = CriticalClearingTime(net, given | params, machines).assess(power_flow(net))
        assert verdict.value[0] == pytest.approx(expected_s, abs=within_s)


@settings(max_examples=15)
@given(st.floats(20, 140), st.floats(2.5, 6))
def test_the_barrier_of_one_machine_is_the_decelerating_area(mw, h_s):
    (net, machines, emf), p = one_machine(mw, h_s), mw / 100
    check = CriticalClearingTime(net, {"fault": 1, "trip": "1-2#2"}, machines)
    wells, peak = swing.find_wells(check._swings(power_flow(net))), abs(emf) / 0.65
    rest = np.arcsin(p / peak)
    area = 2 * peak * np.cos(rest) - p * (np.pi - 2 * rest)
    assert -np.diff(wells.angle[0])[0] == pytest.approx(rest, abs=1e-4)
    assert 0.8 * area < wells.barrier[0] < 1.001 * area


def test_rotors_with_no_equilibrium_have_no_barrier_and_no_clearing_time():
    net, machines, _ = one_machine(260, 4)
    check = CriticalClearingTime(net, {"fault": 1, "trip": "1-2#2"}, machines)
    assert swing.find_wells(check._swings(power_flow(net))).barrier[0] == 0
    assert check.assess(power_flow(net)).value[0] == 0


@pytest.mark.parametrize("damping_per_s", [0.1, 0.5, 2])
@pytest.mark.parametrize("name", ["ne39_wu", "cigre32"])
def test_a_trial_that_ends_for_lack_of_energy_would_never_have_slipped(name, damping_per_s):
    check = Cct(load_network(name), {"damping_per_s": damping_per_s})
    faults, trips = check.line_faults(np.arange(0, check.network.n_branch, 3))
    flow = power_flow(check.network)[0 * faults]
    swings, rows = check._swings(flow, faults, trips), np.arange(len(faults)).repeat(6)
    shortened = np.tile([0.5, 0.9, 0.97, 0.99, 0.999, 1], len(faults))
    times_s = shortened * check.clearing_times_s(flow, faults, trips)[rows]
    quick = swing.simulate(swings, rows, times_s, 40, wells=swing.find_wells(swings))
    whole = swing.simulate(swings, rows, times_s, 40)
    held = whole.spread <= swing.OUT_OF_STEP
    assert np.array_equal(quick.spread <= swing.OUT_OF_STEP, held)
    assert np.median(quick.ended_s[held]) < 1 + 3 / damping_per_s


def test_the_allowance_covers_the_error_of_a_slow_fault_too():
    check = Cct(load_network("ieee30_wu"), {"required_cct_s": 0.9})
    faults, trips = check.line_faults(np.arange(check.network.n_branch))
    flow = power_flow(check.network)[0 * faults]
    times_s, swings = (
        check.clearing_times_s(flow, faults, trips),
        check._swings(flow, faults, trips),
    )
    fine, rows = swings._replace(step_s=swings.step_s / 4), np.flatnonzero(times_s < 1)
    assert times_s[rows].max() > 0.9
    assert swing.simulate(fine, rows, times_s[rows], 20).spread.max() < swing.OUT_OF_STEP


@settings(max_examples=25)
@given(st.floats(1e-4, 1), st.sampled_from([{}, {"frequency_hz": 1, "damping_per_s": 10}]))
def test_the_required_time_does_not_move_the_critical_time(required_s, params):
    usual_s = Cct(NET, params).assess(FLOW).value[0]
    check = Cct(NET, params | {"required_cct_s": required_s})
    assert check.clearing_times_s(FLOW)[0] == (1 if params else pytest.approx(usual_s, abs=1e-4))
    assert check.assess(FLOW).secure[0] == (usual_s >= required_s)


def test_the_damped_time_does_not_depend_on_the_horizon():
    times_s = [Cct(NET, {"horizon_s": each}).assess(FLOW).value[0] for each in (10, 20, 200)]
    assert np.ptp(times_s) < 1e-9 and times_s[0] == pytest.approx(0.162, abs=1e-3)


@pytest.mark.parametrize("method", ["bisection", "first_swing", "hybrid"])
def test_secure_means_in_step_when_cleared_at_the_required_time(method):
    # With little damping, some of these faults slip on a later swing, or only in a narrow band.
    verdicts = []
    for required_s in (0.12, 0.14, 0.16, 0.2, 0.24):
        check = Cct(
            NET, {"damping_per_s": 0.05, "required_cct_s": required_s, "cct_method": method}
        )
        faults, trips = check.line_faults(np.arange(NET.n_branch))
        flow, rows = FLOW[0 * faults], np.arange(len(faults))
        secure = check.clearing_times_s(flow, faults, trips, required_s) >= required_s
        swings, times_s = check._swings(flow, faults, trips), np.full(len(rows), required_s)
        assert swing.simulate(swings, rows, times_s, 20).spread[secure].max() < swing.OUT_OF_STEP
        verdicts += secure.tolist()
    assert 0.2 < np.mean(verdicts) < 0.8


def test_a_horizon_that_ends_before_the_swings_is_remarked_on():
    for params in (UNDAMPED, {"horizon_s": 3}):
        assert "may lose step later" in Cct(NET, params).remarks[0]


@pytest.mark.parametrize(("horizon_s", "cct_s"), [(1.5, 0.1481), (3, 0.1381), (5, 0.1317)])
def test_undamped_clearing_times_of_the_39_bus_system(horizon_s, cct_s):
    verdict = Cct(NET, {"damping_per_s": 0, "horizon_s": horizon_s}).assess(FLOW)
    assert verdict.value[0] == pytest.approx(cct_s, abs=1e-4)
    assert verdict.secure[0] == (cct_s >= 0.14)


@pytest.mark.parametrize("params", [{}, {"trip": "29-28"}, {"fault": 4}, {"fault": 31}])
@pytest.mark.parametrize(
    ("model", "until_s", "early_s", "late_s"),
    [(UNDAMPED, 1.5, 2e-5, 2e-5), ({}, 10, 0, 2 * ALLOWANCE_S)],
)
def test_scipy_agrees_on_both_sides_of_the_critical_time(params, model, until_s, early_s, late_s):
    check = Cct(NET, params | model)
    times_s = check.assess(FLOW).value[0] - early_s, check.assess(FLOW).value[0] + late_s
    assert [stays_in_step(check, FLOW, each, until_s)[0] for each in times_s] == [True, False]


@pytest.mark.parametrize("model", [UNDAMPED, {}])
@pytest.mark.parametrize("load", [1.0, 0.95])
def test_hybrid_is_close_to_first_swing_bisection_on_all_line_faults(load, model):
    methods = [Cct(NET, {"cct_method": name, **model}) for name in ("hybrid", "first_swing")]
    faults, trips = methods[0].line_faults(np.arange(NET.n_branch))
    flow = power_flow(NET, load * NET.load_mw, load * NET.load_mvar)[0 * faults]
    hybrid_s, bisected_s = (check.clearing_times_s(flow, faults, trips) for check in methods)
    assert len(faults) == 70
    assert np.mean(abs(hybrid_s - bisected_s) < 0.005) >= 0.9
    assert abs(hybrid_s - bisected_s).max() < 0.008


def test_energy_is_gained_during_the_fault_and_conserved_after_it():
    curves = Cct(NET, UNDAMPED).swing_curves(FLOW, 0.1, 1.5)
    total, after = curves.kinetic + curves.potential, curves.time_s >= 0.1
    assert np.all(np.diff(total[~after]) > 0) and curves.potential[0] > 0
    assert np.ptp(total[after]) < 1e-3 * np.ptp(curves.kinetic[after])
    assert np.allclose(curves.angle @ Cct(NET).machines.h_s, 0, atol=1e-8)


def test_damping_takes_twice_its_rate_of_the_kinetic_energy():
    curves = Cct(NET, {"damping_per_s": 0.8}).swing_curves(FLOW, 0.1, 4)
    after = curves.time_s >= 0.1
    total, kinetic = (curves.kinetic + curves.potential)[after], curves.kinetic[after]
    lost = 2 * 0.8 * np.trapezoid(kinetic, curves.time_s[after])
    assert total[0] - total[-1] == pytest.approx(lost, rel=1e-3)


@pytest.mark.parametrize("model", [UNDAMPED, {"damping_per_s": 0, "horizon_s": 3}, {}])
def test_sensitivities_match_finite_differences(model):
    # The damped search is finest at the required time, as differences need.
    check = Cct(NET, {**model, "required_cct_s": Cct(NET, model).assess(FLOW).value[0]})
    within = 5e-3 if check.params.damping_per_s else 2e-3
    for ours, full in zip(check.sensitivity(FLOW), Check.sensitivity(check, FLOW), strict=True):
        assert abs(ours - full).max() < within * abs(full).max()


def test_copies_that_are_too_far_for_a_straight_line_are_drawn_nearer():
    check, mw = Cct(NET), 5.0 * (np.eye(NET.n_gen)[0] - np.eye(NET.n_gen)[2])
    far = power_flow(NET, gen_mw=NET.gen_mw + np.array([mw, -mw]))
    near = power_flow(NET, gen_mw=NET.gen_mw + np.array([mw, -mw]) / 1000)
    slopes = [np.diff(check.margins_near(FLOW, each)[:, 0]) for each in (far, near)]
    assert slopes[0] == pytest.approx(1000 * slopes[1], rel=0.02) and slopes[0] != 0


def test_sensitivities_predict_a_redispatch():
    check, change_mw = Cct(NET), 20.0 * (np.eye(NET.n_gen)[0] - np.eye(NET.n_gen)[2])
    moved = check.assess(power_flow(NET, gen_mw=NET.gen_mw + change_mw)).margins
    predicted = check.sensitivity(FLOW).gen_mw @ change_mw
    assert moved - check.assess(FLOW).margins == pytest.approx(predicted, rel=0.03)


@pytest.mark.parametrize("method", ["bisection", "first_swing", "hybrid"])
def test_results_do_not_depend_on_the_batch_and_survive_pickling(method):
    scale = np.random.default_rng(1).uniform(0.7, 1.2, (11, NET.n_bus))
    flow, check = power_flow(NET, scale * NET.load_mw), Cct(NET, {"cct_method": method})
    copy = pickle.loads(pickle.dumps(check))
    assert check.assess(flow).value.tolist() == [copy.assess(flow[k]).value[0] for k in range(11)]


def test_a_machine_that_is_out_does_not_swing():
    check, kept = Cct(NET), np.arange(NET.n_gen) != 0
    names = [name for name in NET._fields() if name.startswith("gen_")]
    smaller = NET.replace(**{name: getattr(NET, name)[kept] for name in names})
    machines = Machines(*(each[kept] for each in vars(check.machines).values()))
    without = CriticalClearingTime(smaller, {"trip": "16-17"}, machines)
    expected = without.assess(power_flow(smaller)).value
    assert check.assess(power_flow(NET, gen_out=~kept)).value == pytest.approx(expected, abs=1e-6)


def test_a_trip_that_parts_the_machines_after_an_outage_is_unsolved():
    flow = power_flow(NET, branch_out="26-29")
    verdict = Cct(NET, {"trip": "28-29"}).assess(flow)
    assert flow.solved[0] and not verdict.solved[0] and verdict.value[0] == 0


def test_the_worst_fault_is_found_and_can_be_named():
    worst = Cct(NET).worst_fault(FLOW)
    assert worst == {"fault": 29, "trip": "28-29"}
    assert Cct(NET, worst).assess(FLOW).value[0] < 0.1
    assert Cct(NET, {"frequency_hz": 1, "damping_per_s": 10}).worst_fault(FLOW) is None


def test_other_networks_get_stated_assumptions():
    net = load_network("ieee14_liao")
    check = Cct(net)
    assert "machines=FILE" in check.remarks[0] and "fault=BUS" in check.remarks[1]
    assert 0.05 < check.assess(power_flow(net)).value[0] < 1
    assert Cct(NET).remarks == ()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"trip": "16-19"}, "splits the machines"),
        ({"trip": "16-18"}, "no branch 16-18"),
        ({"fault": 99}, "no bus 99"),
        ({"horizon_s": 0.1}, "longer than required_cct_s"),
    ],
)
def test_a_bad_disturbance_is_explained(params, message):
    with pytest.raises(InputError, match=message):
        Cct(NET, params)
