import copy
import json
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from peers import pandapower_net

from ilmgym import InputError, limits
from ilmgym.data.networks.sources import BUNDLED, read_network, standard_cases
from ilmgym.physics import power_flow

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pandapower")


def run(source, **options):
    pp.runpp(source, numba=False, lightsim2grid=False, tolerance_mva=1e-9, **options)


def assert_same_voltages(source, net, q_limits=False, **options):
    flow = power_flow(net, q_limits=q_limits)
    run(source, enforce_q_lims=q_limits, max_iteration=30, **options)
    peer = source.res_bus.dropna()
    expected = peer.vm_pu.to_numpy() * np.exp(1j * np.radians(peer.va_degree.to_numpy()))
    assert flow.solved[0]
    assert abs(flow.voltage[0, net.bus_indices(peer.index)] - expected).max() < 1e-7
    return flow


@cache
def _substation():
    net = pp.create_empty_network(name="substation")
    for index, kv in {40: 110, 3: 110, 8: 20, 9: 20, 15: 10, 21: 20, 22: 20, 30: 20}.items():
        pp.create_bus(net, kv, index=index)
    cable = "NA2XS2Y 1x240 RM/25 12/20 kV"
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=10)
    pp.create_line(net, 40, 3, 12, "149-AL1/24-ST1A 110.0", index=5, parallel=2, df=0.9)
    pp.create_transformer3w(net, 3, 8, 15, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 3, 30, "25 MVA 110/20 kV")
    pp.create_switch(net, 8, 9, "b")
    pp.create_line(net, 9, 21, 3, cable, index=6)
    pp.create_switch(net, 21, 22, "b", z_ohm=0.05, in_ka=0.4)
    pp.create_switch(net, 22, pp.create_line(net, 8, 22, 4, cable), "l", closed=False)
    pp.create_line(net, 8, 9, 1, cable)  # its ends are fused
    pp.create_line(net, 8, 21, 1, cable, in_service=False)
    pp.create_loads(net, [9, 15, 22, 30], [4, 9, 3, 12], [1, 3, 1, 4], scaling=0.9)
    pp.create_sgen(net, 22, 2, q_mvar=0.8, scaling=0.5, max_q_mvar=0.5, min_q_mvar=-0.5)
    pp.create_gen(net, 21, 3, vm_pu=1.01, min_q_mvar=-1, max_q_mvar=1, max_p_mw=6)
    pp.create_shunt(net, 15, q_mvar=-1, p_mw=0.01, step=2, max_step=3)
    pp.create_storage(net, 30, 0.5, 2)
    pp.create_poly_cost(net, 0, "gen", 30, cp0_eur=4, cp2_eur_per_mw2=0.2)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 100, 45]])
    return net


@pytest.fixture
def substation():
    return copy.deepcopy(_substation())


LARGE = [pytest.param(case, marks=pytest.mark.slow) for case in ("case1888rte", "case9241pegase")]


@pytest.mark.parametrize("case", ["case14", "case118", *LARGE])
def test_standard_cases_agree_with_pandapower(case):
    source = getattr(pn, case)()
    net = read_network(source)
    assert_same_voltages(source, net)
    limited = assert_same_voltages(source, net, q_limits=True)
    assert limited.at_q_limit.any() or case == "case14"


@pytest.mark.slow
def test_standard_cases_load_by_name():
    assert all(hasattr(pn, name) for name in standard_cases())
    net = standard_cases()["case14"]()
    assert (net.name, net.n_bus, net.n_gen, net.n_branch) == ("case14", 14, 5, 20)
    assert np.isinf(net.rating_mva).all()
    assert net.gen_mw.sum() == pytest.approx(259)


@pytest.mark.parametrize("q_limits", [False, True])
def test_switches_three_windings_and_static_generators(substation, q_limits):
    flow = assert_same_voltages(substation, read_network(substation), q_limits)
    tables = (substation.res_ext_grid, substation.res_gen, substation.res_sgen)
    assert flow.gen_mw[0] == pytest.approx([each.p_mw[0] for each in tables], abs=1e-5)
    assert flow.gen_mvar[0, :2] == pytest.approx([each.q_mvar[0] for each in tables[:2]], abs=1e-5)
    assert flow.at_q_limit.any() == q_limits


def test_numbers_costs_and_loadings_are_the_users(substation):
    before = copy.deepcopy(substation)
    net = read_network(substation)
    assert pp.toolbox.nets_equal(before, substation)
    assert sorted(net.bus_ids) == [3, 8, 15, 21, 22, 30, 40, 41, 42]
    assert net.bus_index(9) == net.bus_index(8)
    assert net.gen_cost[:2] == pytest.approx(np.array([[0, 45, 0], [0.2, 30, 4]]), abs=1e-9)
    assert net.gen_min_mw[2] == net.gen_max_mw[2] == 1
    percent = 100 * power_flow(net).loading[0]
    run(substation)
    expected = {
        "40-3": substation.res_line.loading_percent[5],
        "9-21": substation.res_line.loading_percent[6],
        "3-30": substation.res_trafo.loading_percent[0],
        "21-22": substation.res_switch.loading_percent[1],
    }
    for name, loading in expected.items():
        assert percent[net.branch_index(name)] == pytest.approx(loading), name
    windings = [net.branch_index(name) for name in ("3-41", "41-8", "41-15")]
    assert percent[windings].max() == pytest.approx(substation.res_trafo3w.loading_percent[0], 0.03)


def test_wards_impedances_and_a_second_external_grid(substation):
    pp.create_xward(substation, 30, 1, 0.5, 0.2, 0.1, 2, 20, 1.0)
    pp.create_ward(substation, 15, 1, 0.5, 0.2, 0.1)
    other = pp.create_bus(substation, 110)
    pp.create_ext_grid(substation, other, va_degree=9)
    pp.create_impedance(substation, 3, other, 0.01, 0.1, 100, bf_pu=0.02, bt_pu=0.05)
    pp.set_user_pf_options(substation, trafo_model="pi")
    flow = assert_same_voltages(substation, read_network(substation))
    assert flow.gen_mw[0, :2] == pytest.approx(substation.res_ext_grid.p_mw, abs=1e-5)


def test_a_bus_that_a_switch_cuts_off_is_announced(substation):
    substation.switch.loc[1, "closed"] = False
    with pytest.warns(UserWarning, match=r"no path to a slack are left out \(22\)"):
        net = read_network(substation)
    assert_same_voltages(substation, net)


def test_a_distributed_slack_agrees_with_pandapower():
    net = BUNDLED["ieee30_wu"]()
    source = pandapower_net(net, load_mw=net.load_mw * 1.2)
    source.ext_grid["slack_weight"], source.gen["slack_weight"] = 0.0, [0.5, 0.3, 0.2]
    run(source, distributed_slack=True)
    gen_mw = np.r_[0, net.gen_mw[1:]]  # an external grid has no schedule
    flow = power_flow(net, net.load_mw * 1.2, gen_mw=gen_mw, slack_share=[0, 5, 3, 2])
    assert flow.vm[0] == pytest.approx(source.res_bus.vm_pu, abs=1e-7)
    assert flow.gen_mw[0, 1:] == pytest.approx(source.res_gen.p_mw, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 8, 1, -10, 1, 140), "svc 0 is a controlled SVC"),
        (lambda net: pp.create_asymmetric_load(net, 8, 1), "asymmetric_load 0 is unbalanced"),
        (lambda net: pp.create_load(net, 8, 1, const_z_p_percent=5), "load 4 is voltage-dependent"),
        (lambda net: pp.create_impedance(net, 3, 40, 0, 1, 1, xtf_pu=2), "0 is asymmetric"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "there is no slack"),
        (lambda net: net.bus.drop(30, inplace=True), "its tables are faulty"),
        (lambda net: pp.create_load(net, 15, np.nan), "bus 15 has no finite value of load_mw"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(substation, change, message):
    change(substation)
    with pytest.raises(InputError, match=f"^substation: .*{message}"):
        read_network(substation)


def test_a_json_file_gives_the_same_network_and_imports_nothing(substation, tmp_path):
    pp.control.ContinuousTapControl(substation, 0, 1.0)
    text = pp.to_json(substation)
    module = "pandapower.control.controller.trafo.ContinuousTapControl"
    assert module in text
    (tmp_path / "mine.json").write_text(text.replace(module, "a_module_that_is_not_installed"))
    with pytest.warns(UserWarning, match="controllers are not run"):
        net = read_network(str(tmp_path / "mine.json"))
    assert net.name == "mine"
    assert_same_voltages(substation, net)


@pytest.mark.parametrize("text", ["", '{"bus": ', "[1, 2]", "{}", json.dumps({"bus": {"1": {}}})])
def test_other_json_is_refused(text, tmp_path):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(InputError, match=r"other\.json"):
        read_network(tmp_path / "other.json")


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="not dict"):
        read_network({"bus": []})


def test_a_dc_line_is_the_transfer_that_pandapower_solves():
    source = pn.case14()
    pp.create_dcline(source, 1, 9, 30, loss_percent=2, loss_mw=1, vm_from_pu=1.045, vm_to_pu=1.04)
    with pytest.warns(UserWarning, match="DC lines are fixed transfers"):
        net = read_network(source)
    pp.runpp(source, numba=False)
    assert power_flow(net).vm[0] == pytest.approx(source.res_bus.vm_pu, abs=1e-6)
    assert power_flow(net).va_degrees[0] == pytest.approx(source.res_bus.va_degree, abs=1e-5)
    assert net.gen_min_mw[-2:] == pytest.approx([28.4, -30]) == net.gen_max_mw[-2:]
    assert net.gen_max_mw[1] == 140 and not net.gen_cost[-2:].any() and len(source.gen) == 4


def test_a_json_file_with_too_many_buses_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    path = tmp_path / "large.json"
    path.write_text(pp.to_json(pn.case14())[:-50])  # so that parsing would end otherwise
    for most, cause in ((13, "buses are over the limit of 13"), (14, "not valid JSON")):
        monkeypatch.setattr(limits, "BUSES", most)
        with pytest.raises(InputError, match=cause):
            read_network(path)
