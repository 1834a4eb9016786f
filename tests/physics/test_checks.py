import numpy as np
import pytest

from ilmgym import InputError, load_network
from ilmgym.physics import power_flow
from ilmgym.physics.checks import base
from ilmgym.physics.checks.base import Check
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.checks.voltage import Voltage
from ilmgym.physics.outages import after_outages
from ilmgym.plugins.checks import make_checks

NET = load_network("ne39_wu")
FLOW = power_flow(NET)


class Linear(Check):
    """Margins whose derivatives are plain to see."""

    def margins(self, flow):
        return np.c_[flow.load_mw[:, 3] - 2 * flow.load_mvar[:, 6], 700 - flow.gen_mw[:, 2]]


def test_thermal_finds_the_overloads_of_wus_table_5_1():
    net = load_network("ieee30_wu")
    verdict = Thermal(net).assess(power_flow(net, branch_out="2-5"))
    broken = {verdict.labels[k] for k in np.flatnonzero(verdict.margins[0] < 0)}
    assert broken == {"branch 2-6", "branch 4-6", "branch 5-7", "branch 6-7"}
    assert verdict.value[0] == pytest.approx(100 * 1.133 / 0.7, abs=0.1)
    assert not verdict.secure[0]
    relaxed = Thermal(net, {"max_loading_percent": 170}).assess(power_flow(net, branch_out="2-5"))
    assert relaxed.secure[0] and relaxed.value == pytest.approx(verdict.value)


def test_a_network_without_ratings_is_secure_unless_unsolved():
    net = NET.replace(rating_mva=np.inf)
    verdict = Thermal(net).assess(power_flow(net, net.load_mw * [[1], [9]]))
    assert verdict.secure.tolist() == [True, False] and verdict.margins.shape == (2, 0)


def test_voltage_names_the_bus_and_accepts_a_set_point_on_the_limit():
    verdict = Voltage(NET).assess(FLOW)
    assert verdict.value[0] == pytest.approx(1.06 - 1.0635) and not verdict.secure[0]
    assert verdict.labels[verdict.margins.argmin()] == "bus 36 high"
    assert Voltage(NET, {"max_voltage_pu": 1.0635, "min_voltage_pu": 0.982}).assess(FLOW).secure[0]
    with pytest.raises(InputError, match="above the upper"):
        Voltage(NET, {"min_voltage_pu": 1.2})


@pytest.mark.parametrize("name", ["thermal", "voltage", "vsm", "cct"])
def test_diverged_and_islanded_scenarios_are_finite_and_insecure(name):
    check = make_checks([name], NET, {})[name]
    out = np.outer([0, 0, 1], np.arange(NET.n_branch) == NET.branch_index("2-30")).astype(bool)
    flow = power_flow(NET, NET.load_mw * [[1], [9], [1]], branch_out=out)
    for part in (flow, flow[1:]):
        verdict = check.assess(part)
        assert np.all(verdict.margins[-2:] == -1) and np.isfinite(verdict.value).all()
        assert not verdict.secure[-2:].any() and not verdict.solved[-2:].any()
        assert not any(each[-2:].any() for each in check.sensitivity(part))
    assert np.array_equal(check.assess(flow).margins[:1], check.assess(FLOW).margins)


@pytest.mark.parametrize("most_cells", [2_000_000, 1000])
def test_a_check_with_only_margins_has_labels_and_sensitivities(most_cells, monkeypatch):
    monkeypatch.setattr(base, "_MOST_CELLS", most_cells)
    verdict, slopes = Linear(NET).assess(FLOW), Linear(NET).sensitivity(FLOW)
    assert verdict.value[0] == 50 and verdict.labels == ("margin 1", "margin 2")
    expected = np.zeros((2, 2 * NET.n_bus + NET.n_gen))
    expected[0, 3], expected[0, NET.n_bus + 6], expected[1, 2 * NET.n_bus + 2] = 1, -2, -1
    assert np.allclose(np.concatenate(slopes, axis=2)[0], expected)
    assert Linear(NET).assess(power_flow(NET, 9 * NET.load_mw)).margins.tolist() == [[-1, -1]]


def test_thermal_sensitivities_predict_a_curtailment_after_an_outage():
    check, flow = Thermal(NET), after_outages(FLOW, NET.branch_index("6-7"))
    cut = flow.resolve(load_mw=NET.load_mw - np.eye(NET.n_bus)[6])
    change = check.assess(cut).margins - check.assess(flow).margins
    assert np.allclose(change, -check.sensitivity(flow).load_mw[..., 6], atol=2e-5)


def test_mistakes_in_a_check_are_explained():
    class Transposed(Check):
        def margins(self, flow):
            return flow.vm.T

    with pytest.raises(InputError, match=r"Transposed.margins returned shape \(39, 1\)"):
        Transposed(NET).assess(FLOW)
    with pytest.raises(InputError, match="another network"):
        Thermal(load_network("ieee30_wu")).assess(FLOW)


def test_a_solved_scenario_with_a_margin_of_minus_one_is_not_unsolved():
    class Missed(Check):
        def margins(self, flow):
            return np.full(len(flow), -1.0)

    net = load_network("ieee30_wu")
    flow = power_flow(net, net.load_mw * [[1.0], [50.0]])
    margins, solved = Missed(net).margins_and_solved(flow)
    assert margins.tolist() == [[-1], [-1]] and solved.tolist() == [True, False]


def test_a_set_point_that_cannot_move_is_named_and_not_fined():
    net = load_network("ne39_wu")
    flow, check = power_flow(net, q_limits=True), Voltage(net)
    fixed = check.with_fixed_set_points()
    verdict = check.assess(flow)
    assert [verdict.labels[k] for k in np.flatnonzero(verdict.margins < 0)] == ["bus 36 high"]
    assert not check.remarks and fixed.assess(flow).secure.all()
    assert len(fixed.remarks) == 1 and "bus 36 (1.063" in fixed.remarks[0]
    assert fixed.with_fixed_set_points().remarks == fixed.remarks


def test_a_voltage_past_a_fixed_set_point_is_fined_from_there():
    net = load_network("ne39_wu")
    bus, gen = net.bus_index(36), net.gens_at(36)[0]
    lowest = np.tile(net.gen_min_mvar, (3, 1))
    lowest[:, gen] = power_flow(net, q_limits=True).gen_mvar[0, gen] + np.array([-20, -1e-3, 20])
    flow = power_flow(net, q_limits=True, gen_min_mvar=lowest)
    check = Voltage(net).with_fixed_set_points()
    spare, edge, past = check.assess(flow).margins[:, check.labels.index("bus 36 high")]
    assert spare > 1e-3 > edge > 0 > past
    assert past == pytest.approx((net.gen_vm[gen] - flow.vm[2, bus]) / net.vm_max[bus])


@pytest.mark.parametrize("kind", ["mva", "mw", "current", "series_current", "voltage", "shared"])
def test_slopes_of_chosen_margins_match_finite_differences(kind):
    net = NET if kind in ("voltage", "shared") else NET.replace(rating_kind=kind)
    net = net.replace(gen_min_mvar=FLOW.gen_mvar[0] - 30, gen_max_mvar=FLOW.gen_mvar[0] + 40)
    check = Voltage(net).with_fixed_set_points() if kind == "voltage" else Thermal(net)
    intact = power_flow(net, q_limits=True, slack_share=np.full(net.n_gen, kind == "shared"))
    flow = after_outages(intact, [net.branch_index(each) for each in ("3-4", "2-30", "15-16")], [7])
    assert flow.at_q_limit.any() and flow.solved.tolist() == [True, False, True, True]
    scenarios, margins = np.nonzero(check.assess(flow).margins < 0.999)  # no flow has no slope
    for ours, theirs in zip(
        check.slopes(flow, scenarios, margins), check.sensitivity(flow), strict=True
    ):
        assert abs(ours - theirs[scenarios, margins]).max() < 1e-4 * abs(theirs).max()


def test_the_voltage_check_judges_the_flow_in_which_limits_settle():
    net = load_network("cigre32")
    level = np.array([[0.8], [1.0]])
    given = {"load_mw": net.load_mw * level, "load_mvar": net.load_mvar * level}
    held = power_flow(net, q_limits=True, gen_mw=net.gen_mw * level, **given)
    assert held.solved.all() and held.vm.min(axis=1) == pytest.approx([0.669, 0.876], abs=1e-3)
    verdict = Voltage(net, {"min_voltage_pu": 0.88, "max_voltage_pu": 1.15}).assess(held)
    assert verdict.solved.tolist() == verdict.secure.tolist() == [False, True]
