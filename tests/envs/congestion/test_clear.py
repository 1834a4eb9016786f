"""`clear congestion`: Wu's figures, security, incentives and refusals."""

from typing import ClassVar

import numpy as np
import pytest
from grids import two_buses
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import pypower_flow

import ilmgym
from ilmgym import InputError
from ilmgym.core.make import make_market
from ilmgym.envs.common.contracts import counterfactual_rent
from ilmgym.envs.congestion.clear import Settings, prepare
from ilmgym.envs.congestion.solve import curtailed_mw, optimal_dispatch, rents
from ilmgym.experiments.clear import clear
from ilmgym.physics import power_flow
from ilmgym.plugins.checks import make_checks


def cleared(**values):
    return clear("congestion", {"starts": 1, "rule": "published"} | values)


def least_cost(**values):
    study = prepare(Settings.parse(values))
    result = optimal_dispatch(study.relief, study.conditions, values.get("mode", "preventive"))
    assert result.secure.all()
    return result.cost


def after_awards(net, result, outage=None):
    """The power flow's inputs in one state, from the table of awards alone."""
    kept, gen_mw = np.ones(net.n_bus), net.gen_mw.copy()
    for when, kind, bus, mw in result.tables["awards"].itertuples(index=False):
        if when in ("preventive", f"outage {outage}") and kind == "curtailment":
            kept[net.bus_index(bus)] -= mw / net.load_mw[net.bus_index(bus)]
        elif when in ("preventive", f"outage {outage}"):
            gen_mw[net.gens_at(bus)] += mw
    out = np.arange(net.n_branch) == (net.branch_index(outage) if outage else -1)
    loads = {"load_mw": kept * net.load_mw, "load_mvar": kept * net.load_mvar}
    return loads | {"gen_mw": gen_mw, "branch_out": out}


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_outage_2_5(mode):
    result = clear("congestion", {"outage": "2-5", "mode": mode})
    assert result.objective == pytest.approx(212.12, abs=0.005)
    [award] = result.to_json()["awards"]
    assert (award["bus"], award["quantity_mw"]) == (5, pytest.approx(36.32, abs=0.005))
    assert result.facts["total_cost"] == pytest.approx(462.72, abs=0.01)
    assert cleared(outage="2-5", mode=mode).facts["rents"] == 0


@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_pypower_finds_the_result_within_the_ratings(mode):
    net, outages = ilmgym.load_network("ieee30_wu"), ["1-3", "2-5", "4-6"]
    share = 0.2 if mode == "both" else 0.4
    result = cleared(mode=mode, outages=outages, redispatch_price=2, corrective_share=share)
    worst = 0.0
    for outage in (None, *outages):
        inputs = after_awards(net, result, outage)
        voltage = pypower_flow(net, **inputs).voltage
        drop = voltage[net.branch_from] / net.tap - voltage[net.branch_to]
        current = abs(drop / (net.branch_r + 1j * net.branch_x)) * ~inputs["branch_out"]
        worst = max(worst, (100 * current / net.rating_mva).max())
    assert 0.9999 < worst <= 1


@pytest.mark.parametrize(
    ("network", "outages", "names", "own"),
    [
        ("ieee30_wu", ["2-5"], ["voltage"], {"min_voltage_pu": 0.97}),
        ("ne39_wu", ["13-14", "15-16"], ["thermal", "vsm"], {}),
        ("ne39_wu", ["13-14"], ["thermal", "cct"], {"required_cct_s": 0.17}),
    ],
)
def test_each_check_run_afresh_finds_the_result_secure(network, outages, names, own):
    net = ilmgym.load_network(network)
    result = cleared(network=network, outages=outages, checks=names, **own)
    assert result.facts["secure"]
    assert result.objective > 1
    for check in make_checks(names, net, own).values():
        for outage in (None, *outages) if check.post_outage else (None,):
            inputs = after_awards(net, result, outage)
            assert check.assess(power_flow(net, q_limits=check.needs_q_limits, **inputs)).secure[0]


@pytest.mark.parametrize(
    ("check", "name", "requirements"),
    [
        ("vsm", "required_vsm_percent", (5, 6, 7, 8, 10)),
        ("cct", "required_cct_s", (0.155, 0.165, 0.17, 0.175, 0.185)),
    ],
)
def test_a_higher_requirement_never_costs_less(check, name, requirements):
    costs = [least_cost(network="ne39_wu", checks=check, **{name: each}) for each in requirements]
    assert costs[0] == 0
    assert (np.diff(costs) > 0).all()


class LossParams(ilmgym.Params):
    max_loss_mw: float = ilmgym.param(100.0, "The most that the branches may lose", "MW")


class Losses(ilmgym.Check):
    Params: ClassVar = LossParams

    def margins(self, flow):
        return 1 - flow.loss_mw / self.params.max_loss_mw


def test_a_check_from_outside_constrains_the_dispatch():
    ilmgym.register(checks={"test_losses": Losses})
    net, values = ilmgym.load_network("ieee30_wu"), {"checks": "thermal,test_losses"}
    free = cleared(outage="1-3", **values)
    limited = cleared(outage="1-3", max_loss_mw="11", **values)
    assert free.objective == pytest.approx(14.741, abs=0.001)
    assert power_flow(net, **after_awards(net, free, "1-3")).loss_mw[0] > 11.5
    assert power_flow(net, **after_awards(net, limited, "1-3")).loss_mw[0] == pytest.approx(
        11, 1e-5
    )
    assert limited.objective > free.objective

    env = make_market("CongestionRelief", values | {"max_loss_mw": 11, "outages": "1-3"})
    hours = env.draw(ilmgym.Chance.of_seed(0, 6))
    assert env.settle(hours, env.optimum(hours)).secure.all()


def profits(study, mode, rule, customer, grid):
    """What the customer gains by each report, at its true cost."""
    relief, truth, gains = study.relief, study.conditions.types[0, customer], []
    for report in grid:
        types = study.conditions.types.copy()
        types[0, customer] = report
        reported = study.conditions._replace(types=types)
        result = optimal_dispatch(relief, reported, mode)
        rent = rents(relief, reported, result, rule, grid)[customer]
        suffered = result.weights @ relief.costs.cost(result.costed_mw[:, customer], truth)
        gains.append(result.curtailment_costs[customer] + rent - suffered)
    return np.array(gains)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from(["preventive", "corrective", "both"]))
def test_no_misreport_gains_on_the_network(seed, mode):
    rng, grid = np.random.default_rng(seed), np.array([0.45, 0.6, 0.75, 0.9])
    study = prepare(
        Settings.parse(
            {
                "outages": list(rng.choice(["1-3", "3-4", "2-5", "4-6"], 2, replace=False)),
                "load_level": rng.uniform(1, 1.04),
                "redispatch_price": rng.uniform(2, 10),
                "k1": rng.choice([0.0025, 0.1]),
                "corrective_share": 0.4 if mode == "corrective" else rng.uniform(0.05, 0.4),
            }
        )
    )
    study.conditions.types[0] = rng.choice(grid, study.conditions.types.size)
    cut_mw = optimal_dispatch(study.relief, study.conditions, mode).curtailed_mw
    for customer in {cut_mw.argmax(), rng.integers(len(cut_mw))}:
        gains = profits(study, mode, "incentive_compatible", customer, grid)
        truthful = gains[grid == study.conditions.types[0, customer]][0]
        assert truthful >= 0
        assert gains.max() <= truthful + 1e-3


def test_lying_pays_under_the_published_rule():
    gains = profits(prepare(Settings(outage="2-5")), "preventive", "published", 2, [0.45, 0.75])
    assert gains == pytest.approx([250.59, 0], abs=0.005)


def test_more_corrective_capability_costs_less():
    costs = [least_cost(mode="both", corrective_share=each) for each in (0, 0.1, 0.3, 0.4)]
    assert costs[0] == pytest.approx(least_cost(), abs=1e-3)
    assert (np.diff(costs) < 0).all()
    assert costs[-1] == pytest.approx(0.05 * (14.741 + 5.892 + 212.124), abs=1e-3)
    published = least_cost(mode="both", corrective_share=0, weights="published")
    assert published == pytest.approx(0.85 * costs[0], abs=1e-3)


def test_curtailment_caps_the_market_power_of_generators():
    def index(**values):
        prices = cleared(outage="1-3", mode="corrective", **values).tables["prices"]
        return prices.query("kind == 'redispatch' and bus == 11").lerner_index.item()

    marginal_cost = 1.8 + 2 * 0.003 * (25 + 3.6612)
    assert index(means="redispatch") == pytest.approx(10 / (10 + marginal_cost), abs=1e-4)
    assert index(means="redispatch", redispatch_price=30) > 0.93
    assert index(redispatch_price=30) == pytest.approx(index(), abs=1e-3)
    assert index() < 0.6


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"outage": "28-27"}, "thermal: branch 24-25"),
        ({"outage": "9-11"}, "the network splits"),
        ({"outage": "2-5", "means": "redispatch"}, "thermal: branch 5-7"),
        ({"outage": "2-5", "means": "curtailment", "marginal_type": 0.99}, "branch 5-7 is 61.85%"),
    ],
)
def test_an_outage_without_a_remedy_is_priced_and_explained(values, words):
    result = cleared(**values)
    assert not result.facts["secure"]
    assert words in result.facts["reason"]
    assert 0 < result.facts["fines"] <= result.objective < np.inf


def test_a_small_fine_does_not_buy_insecurity():
    assert cleared(outage="2-5", fine=100).objective == pytest.approx(212.12, abs=0.005)


def test_customers_from_a_file(tmp_path):
    file = tmp_path / "customers.csv"
    file.write_text("Bus;Type;Curtailable share\n4;0,5;0,1\n7;0,45;\n8;0,4;\n")
    awards = cleared(outage="3-4", customers=file, redispatch_price=50).tables["awards"]
    assert awards.bus.tolist() == [4, 7]
    assert awards.quantity_mw[0] == pytest.approx(0.76)
    for rows, words in (
        ("99,0.5", "line 2.*no bus 99"),
        ("2,0.5", "no load"),
        ("4,1\n4,1", "line 2"),
    ):
        file.write_text(f"bus,type\n{rows}\n")
        with pytest.raises(InputError, match=words):
            cleared(customers=file)


def test_a_network_of_ones_own():
    result = cleared(network="ieee14_liao", ratings="derived", load_level=0.85)
    assert result.objective > 0
    assert "derived" in result.facts["remarks"]
    assert "7-8" in result.facts["remarks"]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"outage": "2-9"}, "no branch 2-9"),
        ({"outage": "2-5", "outages": "1-3"}, "not both"),
        ({"outages": "2"}, "not a branch"),
        ({"checks": "termal"}, "did you mean 'thermal'"),
        ({"max_loading_percnt": 90}, "did you mean 'max_loading_percent'"),
        ({"required_vsm_percent": 9}, "unknown parameter"),
        ({"max_loading_percent": -1}, "greater than 0"),
        ({"outage_probability": 0.4}, "add up to 1.2"),
        ({"outage_probability": "0.1,0.1"}, "one for each of 3"),
        ({"generators": "2"}, "at least two"),
        ({"generators": "2,3"}, "generator bus"),
    ],
)
def test_refusals(values, words):
    with pytest.raises(InputError, match=words):
        cleared(**values)


def test_a_papers_network_is_known_by_its_content():
    net = ilmgym.load_network("ieee30_wu")
    assert cleared(network=net.replace(name="mine")).objective == pytest.approx(212.12, abs=0.005)
    impostor = ilmgym.load_network("ieee14_liao").replace(name="ieee30_wu")
    assert "drawn at random" in cleared(network=impostor, outage="1-2").facts["remarks"]
    assert Settings.preset_in_format_1(impostor, impostor) == "ieee30_wu"


@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_a_full_scope_lists_what_it_leaves_out_and_secures_the_rest(mode):
    net, result = ilmgym.load_network("ieee30_wu"), cleared(scope="full", mode=mode)
    left_out = result.tables["left_out"].outage.tolist()
    assert sorted(left_out) == ["12-13", "25-26", "28-27", "9-11"]
    assert "28-27" in result.facts["remarks"]
    assert (result.facts["secure"], result.facts["outages"]) == (True, 37)
    outages = [name for name in net.branch_names if name not in left_out]
    worst = max(
        power_flow(net, **after_awards(net, result, name)).loading.max() for name in outages
    )
    assert 0.9999 < worst < 1.00001


@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_rents_from_warm_starts_equal_those_of_fresh_clearings(mode):
    values = {"outages": "1-3,2-4,3-4,2-5,2-6,4-6,5-7,6-7,6-8", "load_level": 1.07}
    study, grid = prepare(Settings.parse(values)), np.array([0.45, 0.6, 0.75, 0.9, 0.95])
    relief, types = study.relief, study.conditions.types[0]
    dispatch = optimal_dispatch(relief, study.conditions, mode)
    fresh = np.zeros(len(types))
    for customer in np.flatnonzero(dispatch.curtailed_mw > 1e-6):

        def mw_if(report, customer=customer):
            reports = np.where(np.arange(len(types)) == customer, report, types)
            return curtailed_mw(relief, study.conditions, reports, mode)[customer]

        fresh[customer] = counterfactual_rent(relief.costs, grid, types[customer], mw_if)
    assert fresh.sum() > 10
    assert rents(relief, study.conditions, dispatch, grid=grid) == pytest.approx(fresh, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_the_relaxation_confirms_the_optimum(mode):
    result = cleared(certify=True, mode=mode, corrective_share=0.2 if mode == "both" else 0.4)
    assert result.facts["lower_bound"] == pytest.approx(result.objective, rel=1e-3)
    assert 0 <= result.facts["gap"] < 1e-3
    assert "tight" in result.facts["certificate"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mva", "mw", "current"])
def test_the_bound_holds_for_each_kind_of_rating(kind):
    net = two_buses(load_mw=[0, 300], load_mvar=[0, 40], rating_mva=250, rating_kind=kind)
    result = cleared(network=net, outages="none", marginal_type=0, certify=True)
    assert result.objective > 1
    assert result.facts["gap"] < 1e-4


@pytest.mark.slow
def test_a_certificate_admits_what_it_cannot_show():
    loose = cleared(certify=True, outage="2-5", checks="thermal,voltage", min_voltage_pu=0.99)
    assert loose.facts["lower_bound"] == pytest.approx(212.12, abs=0.2)
    assert loose.facts["gap"] == pytest.approx(1 - 212.12 / loose.objective, abs=1e-3)
    assert "loose" in loose.facts["certificate"]
    assert "ignores voltage" in loose.facts["certificate"]
    hopeless = cleared(certify=True, outage="2-5", means="redispatch")
    assert hopeless.facts["lower_bound"] is hopeless.facts["gap"] is None
    assert "no plan is secure" in hopeless.facts["certificate"]
