import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from grids import triangle
from peers import pypower_case, pypower_flow
from pypower import api as pypower

import ilmgym
from ilmgym import InputError, load_network
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.envs.common import networks
from ilmgym.envs.common.networks import (
    NetworkParams,
    beyond_limits,
    details_left_out,
    open_network,
)
from ilmgym.physics import power_flow

CASES = Path(ilmgym.__file__).parent / "data" / "cases"


def opened(network, **params):
    return open_network(NetworkParams.parse({"network": network} | params))


@pytest.mark.parametrize("name", BUNDLED)
def test_a_papers_network_is_the_same_by_name_by_file_and_as_an_object(name, tmp_path):
    file = shutil.copy(next(CASES.rglob(f"{name}.m")), tmp_path / "mine.m")
    net = load_network(name)
    for source in (name, file, str(file), net.replace(name="x"), pickle.loads(pickle.dumps(net))):
        assert opened(source) == (net, name)


def test_a_name_does_not_make_a_network_a_papers(tmp_path):
    file = shutil.copy(next(CASES.rglob("ieee14_liao.m")), tmp_path / "ieee30_wu.m")
    assert opened(file).preset == "ieee14_liao"
    net = load_network("ieee30_wu")
    changed = net.replace(load_mw=1.01 * net.load_mw)
    assert opened(changed).preset is None and opened(net, preset="none").preset is None
    assert opened(changed, preset="ieee30_wu").preset == "ieee30_wu"
    with pytest.raises(InputError, match="did you mean 'ieee30_wu'"):
        opened(net, preset="ieee30")


@pytest.mark.parametrize(
    ("net", "fault"),
    [
        (triangle(), "slack generator at bus 1 gives 267.1 MW, above its limit of 40 MW"),
        (triangle(branch_x=[1, 1, 0.02]), "the power flow has no solution"),
        (triangle(gen_mw=[0, 560], gen_max_mw=[400, 400]), "the generator at bus 2 gives 560 MW"),
    ],
)
def test_placeholder_outputs_give_way_to_the_optimal_ones(net, fault):
    with pytest.warns(UserWarning, match=fault):
        found = opened(net).net
    peer = pypower.runopf(pypower_case(net), pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    assert pypower_flow(found).gen_mw == pytest.approx(peer["gen"][:, 1], abs=0.01)
    assert fault in found.remarks[-1] and not beyond_limits(power_flow(found))
    assert opened(net, dispatch="optimal").net == found and opened(net, dispatch="file").net is net


@pytest.mark.parametrize("name", ["case9", "case14", "case24_ieee_rts", "case39", "case300"])
def test_a_sound_dispatch_is_kept_though_a_limit_is_passed_a_little(name):
    net = load_network(getattr(pypower, name)())
    assert opened(net).net is net


def test_without_costs_the_nearest_dispatch_within_limits_is_taken():
    with pytest.warns(UserWarning, match="nearest dispatch"):
        net = opened(triangle(gen_cost=np.nan)).net
    assert pypower_flow(net).gen_mw[0] == pytest.approx(40, abs=1e-3)
    assert np.isnan(net.gen_cost).all()


def test_where_no_dispatch_keeps_the_limits_auto_says_so_and_optimal_refuses():
    net = triangle(gen_max_mw=[40, 400])
    with pytest.warns(UserWarning, match="but it is kept"):
        assert opened(net).net == net
    with pytest.raises(InputError, match="set dispatch=file"):
        opened(net, dispatch="optimal")


def test_the_optimal_dispatch_is_solved_once(monkeypatch):
    net = triangle(load_mw=[0, 1, 500])
    first = opened(net, dispatch="optimal").net
    monkeypatch.delattr(networks, "_optimal_point")
    again = opened(net.replace(name="other"), dispatch="optimal").net
    assert again == first and again.name == "other"


@pytest.mark.parametrize("regulates", [True, [True, True, False]])
def test_generators_at_the_slack_bus_count_as_one(regulates):
    limits = {"gen_max_mw": [150, 600, 150], "gen_cost": 0, "gen_regulates": regulates}
    net = triangle(gen_bus=[0, 1, 0], gen_mw=[0, 300, 0], **limits)
    assert power_flow(net).gen_mw[0, 0] > 250 and not beyond_limits(power_flow(net))


def test_a_stored_run_keeps_its_dispatch_and_what_its_reader_dropped():
    net = triangle(angle_max=0.5, gen_cost_points=[[0, 0], [9, 90], [600, 9000]])
    values = NetworkParams.upgraded({"network": net}, 1)
    assert open_network(NetworkParams.parse(values)) == (triangle(), None)
    assert NetworkParams.upgraded({"network": net}, 2) == {"network": net}
    assert NetworkParams.upgraded({"network": "ne39_wu"}, 1)["network"] == "ne39_wu"
    by_file = NetworkParams.upgraded({"network": next(CASES.rglob("ne39_wu.m"))}, 1)
    assert by_file["network"].rating_kind == "mva"


def test_a_market_names_only_the_details_that_it_leaves_out():
    net = triangle(angle_max=0.5, gen_regulates=[True, False])
    assert not details_left_out(triangle()) and len(details_left_out(net)) == 2
    (remark,) = details_left_out(net, respected=["free_mvar"])
    assert "angle differences of 3 branch(es)" in remark
