import numpy as np
import pytest
from grids import triangle, two_buses
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import pypower_case
from pypower import api as pypower

from ilmgym import InputError, load_network
from ilmgym.physics import power_flow
from ilmgym.physics.opf import Model, add_grid, generation_cost, optimal_power_flow


def assert_agrees_with_pypower(case):
    found = optimal_power_flow(load_network(case))
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}
    peer = pypower.runopf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    assert peer["success"] and found.status == "optimal"
    assert found.objective == pytest.approx(peer["f"], rel=1e-7)
    assert found.gen_mw == pytest.approx(peer["gen"][:, 1], abs=1e-3)
    assert found.price_per_mwh == pytest.approx(peer["bus"][:, 13], abs=1e-3)
    assert found.price_per_mvarh == pytest.approx(peer["bus"][:, 14], abs=1e-3)
    assert power_flow(found.network).vm[0] == pytest.approx(found.vm, abs=1e-7)
    return found


def test_a_generator_that_regulates_no_voltage_uses_its_reactive_range():
    case = pypower_case(triangle(gen_regulates=[True, False], gen_mvar=-100))
    assert assert_agrees_with_pypower(case).gen_mvar[1] > 0


def test_a_dispatchable_load_keeps_its_power_factor():
    loads = {"gen_min_mw": [0, 0, -100], "gen_max_mw": [40, 600, 0], "gen_bus": [0, 1, 2]}
    loads |= {"gen_min_mvar": [-300, -300, -30], "gen_max_mvar": [300, 300, 0], "gen_mw": 0}
    costs = [[0, 30, 0], [0, 20, 0], [0.1, 35, 0]]
    net = triangle(**loads, gen_cost=costs, gen_regulates=[True, True, False], load_mw=[0, 0, 400])
    found = optimal_power_flow(net)
    cut_mw, cut_mvar = found.gen_mw[2], found.gen_mvar[2]
    assert -99 < cut_mw < -1 and cut_mvar == pytest.approx(0.3 * cut_mw)
    # It buys until its marginal benefit is what the MW and its Mvar cost.
    price = found.price_per_mwh[2] + 0.3 * found.price_per_mvarh[2]
    assert 35 + 0.2 * cut_mw == pytest.approx(price, abs=1e-5)


LINK = {"gen_bus": [0, 1], "load_mw": [0, 300], "vm_min": 1, "vm_max": 1}
LINK |= {"gen_cost": [[0, 10, 0], [0, 50, 0]]}


@pytest.mark.parametrize(
    ("limit", "sent_mw"),
    [
        ({"angle_max": 0.1}, 1000 * np.sin(0.1)),
        ({"angle_min": -0.1}, 300),
        ({"angle_min": -0.1, "branch_from": [1], "branch_to": [0]}, 1000 * np.sin(0.1)),
        ({"angle_max": 0.1, "shift": 0.04}, 1000 * np.sin(0.06)),
    ],
)
def test_an_angle_limit_caps_a_transfer(limit, sent_mw):
    found = optimal_power_flow(two_buses(**LINK, **limit))
    assert found.objective == pytest.approx(10 * sent_mw + 50 * (300 - sent_mw))
    assert found.price_per_mwh == pytest.approx([10, 50 if sent_mw < 300 else 10])


def test_angle_limits_may_be_soft_and_do_not_hold_across_an_open_branch():
    lines = {"branch_from": [0, 0], "branch_to": [1, 1], "angle_max": [0.1, np.inf]}
    net = two_buses(**LINK, **lines)
    for limits, out, sent_mw in (("hard", 0, 199.67), ("hard", [1, 0], 300), ("soft", 0, 300)):
        model = Model()
        grid = add_grid(model, net, angle_limits=limits, branch_out=out)
        model.cost("fuel", generation_cost(net, grid.gen_mw))
        model.cost("penalty", 100 * grid.angle_violation)
        solution = model.build().solve()
        assert solution["gen_mw"][0] == pytest.approx(sent_mw, abs=0.01)
    assert solution["penalty"] == pytest.approx(100 * (np.arcsin(0.15) - 0.1), abs=1e-5)


SLOPES = st.lists(st.integers(5, 60), min_size=3, max_size=3)


@pytest.mark.slow
@settings(max_examples=12, deadline=None)
@given(SLOPES, SLOPES, st.integers(10, 290))
def test_piecewise_linear_costs_convex_or_not_match_brute_force(first, second, load_mw):
    mw = np.array([0, 40, 100, 150])
    costs = [np.r_[0, np.cumsum(np.diff(mw) * slopes)] for slopes in (first, second)]
    points = [np.c_[mw, cost] for cost in costs]
    net = two_buses(gen_bus=[0, 1], load_mw=[0, load_mw], gen_max_mw=150, gen_cost_points=points)
    shares = np.arange(max(0, load_mw - 150), min(load_mw, 150) + 1)
    least = np.min(np.interp(shares, mw, costs[0]) + np.interp(load_mw - shares, mw, costs[1]))
    found = optimal_power_flow(net)
    assert found.objective == pytest.approx(least, rel=1e-5) and not found.remarks


def test_the_price_is_the_slope_of_the_marginal_segment():
    points = [[0, 0], [50, 500], [100, 2000]]
    for load_mw, price in ((30, 10), (70, 30), (130, 30)):
        found = optimal_power_flow(two_buses(load_mw=[0, load_mw], gen_cost_points=points))
        assert found.price_per_mwh == pytest.approx([price, price])


def test_no_numbers_are_given_where_there_is_no_optimum():
    net = triangle(gen_max_mw=[40, 400])
    found = optimal_power_flow(net)
    assert found.status == "infeasible" and found.network is net
    assert np.isnan([found.objective, *found.gen_mw, *found.price_per_mwh]).all()


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="bus 10 has no cost"):
        optimal_power_flow(two_buses())
    with pytest.raises(InputError, match="use load_network"):
        optimal_power_flow("case14")
    with pytest.raises(InputError, match="starts=0"):
        optimal_power_flow(triangle(), starts=0)
