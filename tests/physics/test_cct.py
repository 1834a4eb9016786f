import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ilmgym import InputError, load_network
from ilmgym.physics import Network, power_flow
from ilmgym.physics.checks.base import Check
from ilmgym.physics.checks.cct import CriticalClearingTime
from ilmgym.physics.stability.machines import Machines
from ilmgym.plugins.cct import CctFromFile as Cct

NET = load_network("ne39_wu")
FLOW = power_flow(NET)


def stays_in_step(check, flow, clearing_s):
    """Dense matrices and scipy's integrator, in the synchronous frame."""
    net, machines, v = check.network, check.machines, flow.voltage[0]
    at, inner = machines.buses, 1 / (1j * machines.xd_prime_pu)
    output = (flow.gen_mw[0] + 1j * flow.gen_mvar[0]) / net.base_mva
    emf = v[at] + (output / v[at]).conj() / inner
    loads = (flow.load_mw[0] - 1j * flow.load_mvar[0]) / net.base_mva / abs(v) ** 2
    state = np.r_[np.angle(emf), np.zeros(len(at))]
    for faulted, span in [(True, (0, clearing_s)), (False, (clearing_s, check.params.horizon_s))]:
        opened = (np.arange(net.n_branch) == check.trip) & (not faulted)
        y = net.admittance_matrix(branch_out=opened).toarray() + np.diag(loads)
        y[at, at] += inner
        live = np.flatnonzero((np.arange(net.n_bus) != check.fault) | (not faulted))
        z = np.zeros_like(y)
        z[np.ix_(live, live)] = np.linalg.inv(y[np.ix_(live, live)])

        def rates(_, state, z=z[np.ix_(at, at)]):  # noqa: B008
            e = abs(emf) * np.exp(1j * state[: len(at)])
            power = (e * (inner * (e - z @ (inner * e))).conj()).real
            return np.r_[state[len(at) :], (output.real - power) * np.pi * 60 / machines.h_s]

        states = solve_ivp(rates, span, state, rtol=1e-9, atol=1e-9, method="DOP853").y
        state = states[:, -1]
    return np.ptp(states[: len(at)], axis=0).max() < 2 * np.pi


@settings(max_examples=15)
@given(st.floats(50, 110), st.floats(2.5, 6), st.sampled_from([50, 60]), st.booleans())
def test_equal_area_clearing_time(mw, h_s, frequency_hz, trips):
    # One machine feeds an infinite bus over two lines, and is faulted at its terminals.
    lines = {"branch_from": [0, 0], "branch_to": [1, 1], "branch_x": 0.4}
    net = Network(
        bus_ids=[1, 2], slack_buses=[1], gen_bus=[0, 1], gen_mw=[mw, 0], gen_vm=1, **lines
    )
    machines = Machines(np.arange(2), np.array([h_s, 1e8]), np.array([0.25, 1e-8]))
    p, terminal = mw / 100, np.exp(1j * np.arcsin(0.2 * mw / 100))
    emf = terminal + (terminal - 1) * 0.25 / 0.2
    peak = abs(emf) / (0.65 if trips else 0.45)
    first, last = np.angle(emf), np.pi - np.arcsin(p / peak)
    critical = np.arccos(p * (last - first) / peak + np.cos(last))
    expected_s = np.sqrt(2 * h_s * (critical - first) / (np.pi * frequency_hz * p))

    given = {"fault": 1, "trip": "1-2#2" if trips else None, "frequency_hz": frequency_hz}
    for params, within_s in [
        ({"horizon_s": 4}, 1e-5),
        ({"cct_method": "first_swing"}, 1e-4),
        ({"cct_method": "hybrid"}, 5e-3),
    ]:
        verdict = CriticalClearingTime(net, given | params, machines).assess(power_flow(net))
        assert verdict.value[0] == pytest.approx(expected_s, abs=within_s)


@pytest.mark.parametrize(("horizon_s", "cct_s"), [(1.5, 0.1481), (3, 0.1381), (5, 0.1317)])
def test_clearing_times_of_the_39_bus_system(horizon_s, cct_s):
    verdict = Cct(NET, {"horizon_s": horizon_s}).assess(FLOW)
    assert verdict.value[0] == pytest.approx(cct_s, abs=1e-4)
    assert verdict.secure[0] == (cct_s >= 0.14)


@pytest.mark.parametrize("params", [{}, {"trip": "29-28"}, {"fault": 4}, {"fault": 31}])
def test_scipy_agrees_on_both_sides_of_the_critical_time(params):
    check = Cct(NET, params)
    cct_s = check.assess(FLOW).value[0]
    assert stays_in_step(check, FLOW, cct_s - 2e-5)
    assert not stays_in_step(check, FLOW, cct_s + 2e-5)


@pytest.mark.parametrize("load", [1.0, 0.95])
def test_hybrid_is_close_to_first_swing_bisection_on_all_line_faults(load):
    methods = [Cct(NET, {"cct_method": name}) for name in ("hybrid", "first_swing")]
    faults, trips = methods[0].line_faults(np.arange(NET.n_branch))
    flow = power_flow(NET, load * NET.load_mw, load * NET.load_mvar)[0 * faults]
    hybrid_s, bisected_s = (check.clearing_times_s(flow, faults, trips) for check in methods)
    assert len(faults) == 70
    assert np.mean(abs(hybrid_s - bisected_s) < 0.005) >= 0.9
    assert abs(hybrid_s - bisected_s).max() < 0.008


def test_energy_is_gained_during_the_fault_and_conserved_after_it():
    curves = Cct(NET).swing_curves(FLOW, 0.1, 1.5)
    total, after = curves.kinetic + curves.potential, curves.time_s >= 0.1
    assert np.all(np.diff(total[~after]) > 0) and curves.potential[0] > 0
    assert np.ptp(total[after]) < 1e-3 * np.ptp(curves.kinetic[after])
    assert np.allclose(curves.angle @ Cct(NET).machines.h_s, 0, atol=1e-8)


@pytest.mark.parametrize("horizon_s", [1.5, 3])
def test_sensitivities_match_finite_differences(horizon_s):
    check = Cct(NET, {"horizon_s": horizon_s})
    for ours, full in zip(check.sensitivity(FLOW), Check.sensitivity(check, FLOW), strict=True):
        assert abs(ours - full).max() < 2e-3 * abs(full).max()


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
