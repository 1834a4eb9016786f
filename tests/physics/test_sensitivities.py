import numpy as np
import pytest
from grids import resonant_network

from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics import power_flow
from ilmgym.physics.sensitivities import Sensitivities

STEP = 1e-3  # MW or Mvar


def squared_current(flow):
    if flow.net.rating_kind == "series_current":
        return flow.series_current**2
    return np.maximum(flow.from_current, flow.to_current) ** 2


MEASURES = {
    "vm": lambda flow: flow.vm,
    "va": lambda flow: flow.va,
    "slack_mw": lambda flow: flow.slack_mw,
    "loading": lambda flow: flow.loading,
    "squared_current": squared_current,
}


def assert_match_finite_differences(flow):
    slopes = Sensitivities(flow)
    nudge = STEP * np.eye(flow.net.n_bus)
    for index, load in enumerate(("load_mw", "load_mvar")):
        more = flow.resolve(**{load: flow.given(load) - nudge})
        less = flow.resolve(**{load: flow.given(load) + nudge})
        for name, measure in MEASURES.items():
            expected = (measure(more) - measure(less)).T / (2 * STEP)
            error = abs(getattr(slopes, name)[index][0] - expected).max()
            assert error <= 1e-5 * abs(expected).max() + 1e-9, (name, load)


@pytest.mark.parametrize("kind", ["mva", "mw", "current", "series_current"])
def test_every_kind_of_rating(kind):
    net = BUNDLED["ieee30_wu"]()
    shift = np.where(np.arange(net.n_branch) == net.branch_index("6-9"), 0.05, 0)
    net = net.replace(rating_kind=kind, shift=shift, tap=1 + shift, branch_y_from=0.002)
    assert_match_finite_differences(power_flow(net, branch_out="2-5", tolerance=1e-12))


@pytest.mark.parametrize("shared", [False, True])
def test_with_limits_devices_and_a_distributed_slack(shared):
    net = BUNDLED["cigre32"]()
    flow = power_flow(
        net,
        q_limits=True,
        tcsc_x=-0.05 * net.branch_x,
        svc_b=np.full(net.n_bus, 0.02),
        slack_share=net.gen_max_mw * shared,
        tolerance=1e-12,
    )
    assert flow.at_q_limit.any()
    assert_match_finite_differences(flow)


def test_where_elimination_without_pivoting_breaks_down():
    assert_match_finite_differences(power_flow(resonant_network(), tolerance=1e-12))


def test_an_island_responds_to_nothing():
    assert_match_finite_differences(
        power_flow(BUNDLED["ieee30_wu"](), branch_out="25-26", tolerance=1e-12)
    )


def test_chosen_buses_and_scenarios_are_parts_of_the_whole():
    net = BUNDLED["ieee30_wu"]()
    flow = power_flow(net, net.load_mw * np.array([[1.0], [50.0], [0.8]]))
    some = Sensitivities(flow, [4, 2]).loading.per_mw
    assert np.array_equal(some[2], Sensitivities(flow[2]).loading.per_mw[0][:, [4, 2]])
    assert np.isnan(some[1]).all()
