import copy
import pickle
import signal
import threading
from importlib import import_module

import numpy as np
import pytest
from grids import two_buses
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import ppoption, runopf

from ilmgym import InputError
from ilmgym.physics import Network, power_flow
from ilmgym.physics.opf import Model, add_grid, generation_cost, pick, scatter


def pypower_case(name):
    return getattr(import_module(f"pypower.{name}"), name)()


def network_of(case, **changes):
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    return Network(
        bus_ids=bus[:, 0],
        slack_buses=np.flatnonzero(bus[:, 1] == 3),
        **dict(zip(["load_mw", "load_mvar", "shunt_mw", "shunt_mvar"], bus.T[2:6], strict=True)),
        vm_max=bus[:, 11],
        vm_min=bus[:, 12],
        gen_bus=gen[:, 0] - 1,
        gen_mw=gen[:, 1],
        gen_max_mvar=gen[:, 3],
        gen_min_mvar=gen[:, 4],
        gen_vm=gen[:, 5],
        gen_max_mw=gen[:, 8],
        gen_min_mw=gen[:, 9],
        gen_cost=case["gencost"][:, 4:7],
        branch_from=branch[:, 0] - 1,
        branch_to=branch[:, 1] - 1,
        **dict(zip(["branch_r", "branch_x", "branch_b"], branch.T[2:5], strict=True)),
        rating_mva=np.where(branch[:, 5] < 9900, branch[:, 5], np.inf),
        tap=np.where(branch[:, 8], branch[:, 8], 1),
        shift=np.radians(branch[:, 9]),
    ).replace(**changes)


def least_cost(net, **options):
    model = Model()
    model.cost("fuel", generation_cost(net, add_grid(model, net, **options).gen_mw))
    return model.build()


def pypower_optimum(case, **options):
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}
    result = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0, **tight, **options))
    assert result["success"]
    return result


@pytest.fixture(scope="module")
def net30():
    return network_of(pypower_case("case30"))


@pytest.fixture(scope="module")
def problem30(net30):
    return least_cost(net30)


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case30", "case39"])
def test_cost_voltages_and_prices_match_pypower(name, capfd):
    case = pypower_case(name)
    ours = least_cost(network_of(case)).solve()
    assert capfd.readouterr() == ("", "")
    theirs = pypower_optimum(case)
    assert ours.ok
    assert ours.objective == pytest.approx(theirs["f"], rel=1e-7)
    assert ours["gen_mw"] == pytest.approx(theirs["gen"][:, 1], abs=1e-2)
    assert ours["vm"] == pytest.approx(theirs["bus"][:, 7], abs=1e-4)
    assert ours.dual("balance_mw") == pytest.approx(theirs["bus"][:, 13], abs=1e-3)
    assert ours.dual("balance_mvar") == pytest.approx(theirs["bus"][:, 14], abs=1e-3)
    assert ours.dual("gen_mw") == pytest.approx(
        theirs["gen"][:, 22] - theirs["gen"][:, 21], abs=1e-3
    )
    assert -ours.dual("rating_mva") == pytest.approx(theirs["branch"][:, 17:19].sum(1), abs=1e-3)


def test_outages_and_a_phase_shifter_match_pypower():
    case = pypower_case("case30")
    case["branch"][10, 8:10] = 0.98, 3.0
    case["bus"][:, 2:4] *= 0.9
    parameters = {"branch_out": np.arange(41) == 2, "gen_out": np.arange(6) == 5}
    ours = least_cost(network_of(case)).solve(parameters)
    case["branch"][2, 10] = case["gen"][5, 7] = 0
    assert ours.ok
    assert ours.objective == pytest.approx(pypower_optimum(case)["f"], rel=1e-6)


def test_limits_on_active_power_match_pypower():
    case = pypower_case("case30")
    case["branch"][9, 5] = 22
    ours = least_cost(network_of(case, rating_kind="mw")).solve()
    assert ours["from_mw"][9] == pytest.approx(22)
    assert ours.objective == pytest.approx(pypower_optimum(case, OPF_FLOW_LIM=1)["f"], rel=1e-6)


@pytest.mark.parametrize("kind", ["current", "series_current"])
def test_limits_on_current_bind_exactly(net30, kind):
    solution = least_cost(net30.replace(rating_kind=kind)).solve()
    voltage, y = solution["vm"] * np.exp(1j * solution["va"]), net30.branch_admittances()
    start, end = voltage[net30.branch_from], voltage[net30.branch_to]
    currents = {
        "current": np.maximum(abs(y.ff * start + y.ft * end), abs(y.tf * start + y.tt * end)),
        "series_current": abs(y.series * (start - end)),
    }
    assert max(100 * currents[kind] / net30.rating_mva) == pytest.approx(1, abs=1e-6)


def test_soft_limits_are_hard_when_dear_and_broken_when_cheap(net30, problem30):
    model = Model()
    grid = add_grid(model, net30, branch_limits="soft", voltage_limits="soft")
    price = model.parameter("price", 1e4)
    model.cost("fuel", generation_cost(net30, grid.gen_mw))
    model.cost("overloads", price * grid.overload)
    model.cost("voltages", price * grid.vm_violation)
    problem = model.build()
    assert problem.solve().objective == pytest.approx(problem30.solve().objective, abs=0.01)
    cheap = problem.solve({"price": 1})
    ends = [np.hypot(cheap[f"{end}_mw"], cheap[f"{end}_mvar"]) for end in ("from", "to")]
    overload = np.maximum(np.maximum(*ends) / net30.rating_mva - 1, 0)
    assert overload.max() > 0.01
    assert cheap["overload"] == pytest.approx(overload, abs=1e-5)


def test_devices_and_injections_equal_a_network_that_has_them_built_in(net30):
    model = Model()
    x = model.variable("x", 1, -0.02, 0.02)
    b = model.variable("b", 1, -0.1, 0.1)
    cut = model.variable("cut", 1, 0, 2, scale=100)
    placed = {"tcsc_x": scatter(x, [9], 41), "svc_b": scatter(b, [7], 30)}
    grid = add_grid(model, net30, injection_mw=scatter(cut, [7], 30), **placed)
    model.cost("fuel", generation_cost(net30, grid.gen_mw))
    found = model.build().solve()
    built_in = net30.replace(
        branch_x=net30.branch_x + found["added_x"],
        shunt_mvar=net30.shunt_mvar + 100 * found["added_b"],
        load_mw=net30.load_mw - 2 * (np.arange(30) == 7),
    )
    assert found.ok and abs(found["x"][0]) > 1e-3 and found["b"][0] > 0.01
    assert found.objective == pytest.approx(least_cost(built_in).solve().objective, rel=1e-7)
    assert found.dual("cut")[0] == pytest.approx(-found.dual("balance_mw")[7], rel=1e-5)


def test_held_voltages_are_released_by_an_outage(net30):
    problem = least_cost(net30, hold_voltages=True, branch_limits="off", voltage_limits="off")
    solution = problem.solve({"gen_vm": 1.02, "gen_out": np.arange(6) == 5})
    held = solution["vm"][net30.gen_bus]
    assert solution.ok and held[:5] == pytest.approx(1.02) and held[5] < 1.01
    assert solution["gen_mw"][5] == solution["gen_mvar"][5] == 0


def test_the_last_running_generator_of_a_bus_holds_its_voltage():
    net = two_buses(gen_bus=[0, 1, 1], gen_vm=[1, 1.04, 0.98], gen_cost=[0.1, 10, 0], load_mw=20)
    problem = least_cost(net, hold_voltages=True)
    assert problem.solve()["vm"] == pytest.approx(power_flow(net).vm[0])
    assert problem.solve({"gen_out": [0, 0, 1]})["vm"] == pytest.approx([1, 1.04])


def test_a_generator_without_a_cost_is_named():
    with pytest.raises(InputError, match="generator at bus 10 has no cost"):
        least_cost(two_buses())


def test_preventive_control_shares_one_dispatch_between_states():
    """Of two lossless lines of 30 MW, one may trip: the cheap unit can send only 30 MW."""
    lines = {"branch_from": [0, 0], "branch_to": [1, 1], "branch_x": 0.1, "rating_mva": 30}
    costs = [[0, 10, 0], [0, 50, 0]]
    net = Network(
        bus_ids=[1, 2], gen_bus=[0, 1], load_mw=[0, 100], gen_cost=costs, rating_kind="mw", **lines
    )
    model = Model()
    intact = add_grid(model, net)
    after = add_grid(model, net, "after.", load_mw=intact.load_mw, branch_out=[True, False])
    model.equation("same_output", pick(after.gen_mw - intact.gen_mw, [1]))
    model.cost("fuel", generation_cost(net, intact.gen_mw))
    solution = model.build().solve()
    assert solution.objective == pytest.approx(30 * 10 + 70 * 50)
    assert solution["after.from_mw"] == pytest.approx([0, 30])
    assert solution.dual("load_mw") == pytest.approx([10, 50])


def test_loadability_reaches_the_nose_of_two_buses():
    net = Network(bus_ids=[1, 2], gen_bus=[0], branch_from=[0], branch_to=[1], branch_x=0.25)
    model = Model()
    load = model.variable("load", lower=0, upper=400, start=100, scale=100)
    add_grid(model, net, load_mw=scatter(load, [1], 2), hold_voltages=True, voltage_limits="off")
    model.cost("less_load", -load)
    solution = model.build().solve()
    assert solution.ok and solution["load"][0] == pytest.approx(100 / (2 * 0.25))


@settings(max_examples=8)
@given(scale=st.floats(0.6, 1.0))
def test_a_warm_start_is_quicker_to_the_same_optimum_and_leaves_no_trace(net30, problem30, scale):
    loads = {"load_mw": scale * net30.load_mw}
    cold = problem30.solve(loads)
    warm = problem30.solve(loads, start=problem30.solve({"load_mw": 0.999 * loads["load_mw"]}))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.iterations < cold.iterations
    assert problem30.solve(loads).objective == cold.objective
    assert cold["gen_mw"].sum() == pytest.approx(cold["load_mw"].sum() + cold["loss_mw"][0])


def test_several_starts_find_the_deeper_well_and_repeat():
    model = Model()
    x = model.variable("x", lower=-2, upper=2, start=1)
    model.cost("wells", (x**2 - 1) ** 2 + 0.3 * x)
    problem = model.build()
    assert problem.solve()["x"][0] > 0 > problem.solve(start={"x": -1})["x"][0]
    assert problem.solve(starts=6, seed=1)["x"] == problem.solve(starts=6, seed=1)["x"] < 0
    assert problem.solve(bounds={"x": (1.5, None)}).dual("x") == pytest.approx(6 * 1.25 + 0.3)


def test_failure_is_a_status(net30, problem30):
    assert problem30.solve({"load_mw": 2 * net30.load_mw}).status == "infeasible"
    assert problem30.solve(bounds={"vm": (1.1, 0.9)}).status == "infeasible"


def test_a_solution_that_the_power_flow_contradicts_is_not_ok(problem30):
    assert problem30.solve(bounds={"balance_mw": (-1, 1)}).status == "unverified"


def test_a_solved_problem_pickles_and_copies(problem30):
    solution = problem30.solve()
    for problem, start in (
        pickle.loads(pickle.dumps((problem30, solution))),
        copy.deepcopy((problem30, solution)),
    ):
        assert problem.solve().objective == solution.objective
        assert problem.solve(start=start).iterations < solution.iterations


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"load_mv": 1}, "did you mean 'load_m"),
        ({"load_mw": [1, 2]}, "30 entries, not 2"),
        ({"load_mw": np.nan}, "NaN"),
    ],
)
def test_bad_parameters_are_named(problem30, parameters, message):
    with pytest.raises(InputError, match=message):
        problem30.solve(parameters)


@pytest.mark.parametrize("delay_s", [0.02, 0.1, 0.2])
def test_ctrl_c_ends_a_solve_and_leaves_the_problem_usable(delay_s, capfd):
    model = Model()
    x = model.variable("x", 400, start=-1.2)
    model.cost("rosenbrock", 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    problem = model.build(max_iter=5000)
    assert problem.solve(start={"x": 1}).ok
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(delay_s, signal.raise_signal, [signal.SIGINT]).start()
            problem.solve(starts=50)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert capfd.readouterr().err == ""
    assert problem.solve(start={"x": 1}).ok
