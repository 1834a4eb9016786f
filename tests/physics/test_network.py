import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from grids import two_buses
from peers import pypower_case
from pypower.makeYbus import makeYbus

from ilmgym import InputError, limits
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics import power_flow

PARALLEL = two_buses(bus_ids=[10, 20, 5], branch_from=[0, 1, 1], branch_to=[1, 2, 0])


def test_a_network_cannot_be_changed_even_after_pickling():
    loads = np.array([0.0, 5.0])
    net = two_buses(load_mw=loads)
    loads[1] = 99
    for each in (net, pickle.loads(pickle.dumps(net)), copy.deepcopy(net)):
        assert each == net and each.load_mw.tolist() == [0, 5]
        with pytest.raises(ValueError, match="read-only"):
            each.load_mw[0] = 1
        with pytest.raises(AttributeError):
            each.load_mw = loads


def test_what_is_prepared_for_a_network_stays_out_of_its_pickle_and_its_copies():
    net = two_buses(load_mw=[0, 50])
    before = pickle.dumps(net)
    flow = power_flow(net)
    assert pickle.dumps(net) == before
    assert power_flow(net.replace(branch_x=0.2)).vm[0, 1] < flow.vm[0, 1]


def test_the_fingerprint_follows_the_content_and_not_the_name():
    net = two_buses()
    assert net.replace(name="other").fingerprint == net.fingerprint
    changes = [{"tap": 1 + 1e-15}, {"rating_kind": "mw"}, {"base_mva": 10}, {"bus_ids": [1, 2]}, {}]
    assert len({net.replace(**each).fingerprint for each in changes}) == len(changes)


def test_fields_added_since_the_first_release_change_no_fingerprint_until_used():
    net = BUNDLED["cigre32"]()
    assert net.fingerprint == "7627106858e66dcc98631a464fdc166b"
    assert net.replace(gen_cost_points=np.full((net.n_gen, 4, 2), np.nan)) == net
    used = [{"angle_min": -1}, {"angle_max": 1}, {"gen_cost_points": [[0, 0], [1, 1]]}]
    assert all(net.replace(**each) != net for each in used)


def test_points_are_a_generators_cost_until_it_is_given_another():
    net = two_buses(gen_bus=[0, 1], gen_cost_points=[[0, 5], [10, 105], [20, 405]])
    assert net.cost_per_h([[5, 15], [-1, 21]]).tolist() == [[55, 255], [-5, 435]]
    assert np.polyval(net.gen_cost[0], 15) == pytest.approx(255, rel=0.1)
    repriced = net.replace(gen_cost=[net.gen_cost[0], [0, 7, 0]])
    assert repriced.cost_per_h([15, 15]).tolist() == [255, 105]


def test_elements_are_found_by_the_users_numbers():
    assert PARALLEL.branch_names == ("10-20#1", "20-5", "20-10#2")
    assert [PARALLEL.branch_index(name) for name in ("10-20#2", " 5 - 20", "20-10#1")] == [2, 1, 0]
    assert PARALLEL.bus_indices([5, "10", np.int64(20), "5.0"]).tolist() == [2, 0, 1, 2]
    assert PARALLEL.gens_at(10).tolist() == [0]


@pytest.mark.parametrize(
    ("look_up", "key", "message"),
    [
        ("branch_index", "10-20", "several branches 10-20; choose from 10-20#1, 20-10#2"),
        ("branch_index", "10-20#3", "no branch 10-20#3"),
        ("branch_index", "5-10", "no branch 5-10; choose from 20-5"),
        ("branch_index", "line", "write FROM-TO"),
        ("bus_index", 1, "has no bus 1;"),
        ("bus_index", "10.5", "has no bus 10.5;"),
        ("gens_at", 5, "unknown generator bus"),
    ],
)
def test_an_unknown_element_is_refused(look_up, key, message):
    with pytest.raises(InputError, match=f"^trip: .*{message}"):
        getattr(PARALLEL, look_up)(key, "trip")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus_ids": [7, 7]}, "bus 7 is listed more than once"),
        ({"bus_ids": [1, 2.5]}, "whole numbers"),
        ({"bus_ids": range(limits.BUSES + 1)}, "100,001 buses are over the limit"),
        ({"load_mw": [0, np.nan]}, "bus 20 has no finite value of load_mw"),
        ({"load_mw": [1, 2, 3]}, r"load_mw must be numbers, of shape \(2,\)"),
        ({"branch_to": [20]}, "positions in bus_ids"),
        ({"branch_to": [0]}, "joins a bus to itself"),
        ({"branch_x": 0}, "branch 10-20 has no impedance"),
        ({"slack_buses": [1]}, "slack bus 20 has no generator"),
        ({"gen_min_mw": 5, "gen_max_mw": 4}, "generator at bus 10 has gen_min_mw above"),
        ({"angle_min": 0.2, "angle_max": 0.1}, "branch 10-20 has angle_min above"),
        ({"gen_cost_points": [[5, 0], [5, 9]]}, "bus 10 needs two or more gen_cost_points"),
        ({"gen_cost_points": [[5, 0]]}, "bus 10 needs two or more gen_cost_points"),
        ({"gen_cost_points": [[0, 0], [5, np.nan]]}, "bus 10 needs two or more gen_cost_points"),
        ({"rating_mva": 0}, "positive rating"),
        ({"rating_kind": "MVA"}, "did you mean 'mva'"),
        ({"base_mva": 0}, "base power must be positive"),
    ],
)
def test_a_faulty_network_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        two_buses(**changes)


def test_the_admittance_matrix_equals_pypowers():
    net = BUNDLED["ne39_wu"]()
    net = net.replace(shift=np.linspace(0, 0.2, 46), branch_y_from=0.01 - 0.02j, shunt_mw=3)
    scenario = {"tcsc_x": -0.2 * net.branch_x, "branch_out": np.arange(46) == 4, "svc_b": 0.1}
    case = pypower_case(net, **scenario)
    expected = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].toarray()
    assert net.admittance_matrix(**scenario).toarray() == pytest.approx(expected)


def test_reading_and_listing_networks_loads_neither_numba_nor_pandapower():
    code = """
import sys
from ilmgym.data.networks.sources import BUNDLED, standard_cases
assert BUNDLED["cigre32"]().n_bus == 41 and "case118" in standard_cases()
assert not {"numba", "pandapower"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
