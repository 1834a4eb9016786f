import numpy as np
import pandas as pd
import pytest
from peers import pypower_flow
from pypower.api import case24_ieee_rts

from ilmgym.envs.common.networks import Opened, open_network
from ilmgym.envs.reactive.case.procurement import AuctionParams, auction_case
from ilmgym.envs.reactive.case.tables import paper_file
from ilmgym.envs.reactive.model.generators import Prices, Region, payment, with_heating_limits
from ilmgym.envs.reactive.solve.loadability import LoadabilityStudy, loadability_by_outage
from ilmgym.envs.reactive.solve.procurement import Season
from ilmgym.physics import Network

CASE = auction_case(open_network(AuctionParams()), AuctionParams())
LIMITED = with_heating_limits(CASE.net, CASE.capability)


@pytest.fixture(scope="module")
def collapse():
    return LoadabilityStudy(LIMITED).solve()


@pytest.fixture(scope="module")
def season(collapse):
    return Season(CASE.net, CASE.capability, CASE.zones, collapse)


def test_table_4_1(collapse):
    printed = pd.read_csv(paper_file("printed_loadability"), comment="#").query("table == 4.1")
    assert collapse.loading_factor == pytest.approx(0.0955, abs=5e-5)
    assert collapse.mvar == pytest.approx(printed["mvar"].to_numpy(), abs=0.05)
    assert collapse.vm == pytest.approx(printed["vm"].to_numpy(), abs=0.0005)
    assert ((collapse.upper_multiplier > 0) == (printed["gamma"] > 0)).all()


@pytest.mark.parametrize(
    ("field", "multiplier", "bus", "outage"),
    [
        ("gen_max_mvar", "upper_multiplier", 1043, None),
        ("gen_max_mvar", "upper_multiplier", 4041, None),  # on its set point too
        ("load_mvar", "demand_multiplier", 4051, None),
        ("gen_min_mvar", "lower_multiplier", 4047, "4031-4032"),
    ],
)
def test_multipliers_match_finite_differences(field, multiplier, bus, outage):
    printed = pd.read_csv(paper_file("printed_loadability"), comment="#")
    printed = printed[printed["table"] == (4.2 if outage else 4.1)]
    modes = np.sign(printed["gamma"] - printed["mu"]).to_numpy(int)
    branch = outage and LIMITED.branch_index(outage)
    point = LoadabilityStudy(LIMITED).solve_with(modes, branch)
    generator, step_mvar = LIMITED.gens_at(bus)[0], 0.01
    values = getattr(LIMITED, field).copy()
    if field == "load_mvar":  # the model scales loads by 1 + LF
        values[LIMITED.bus_index(bus)] += step_mvar / (1 + point.loading_factor)
    else:
        values[generator] += step_mvar
    moved = LoadabilityStudy(LIMITED.replace(**{field: values})).solve_with(modes, branch)
    slope = (moved.loading_factor - point.loading_factor) * 10_940 / step_mvar
    assert abs(slope) > 0.4
    assert getattr(point, multiplier)[generator] == pytest.approx(slope, abs=2e-3)


@pytest.mark.parametrize(("limit_mvar", "most_mw"), [(2000, 500), (100, 300)])
def test_two_buses_have_the_closed_form(limit_mvar, most_mw):
    """At the nose P = V^2 / 2X. At a reactive limit Q, P^2 = Q V^2 / X - Q^2."""
    net = Network(
        **{"bus_ids": [1, 2], "load_mw": [0, 100], "gen_bus": [0], "gen_mw": 100},
        **{"gen_min_mvar": -100, "gen_max_mvar": limit_mvar},
        **{"branch_from": [0], "branch_to": [1], "branch_x": 0.1},
    )
    assert 100 * (1 + LoadabilityStudy(net).solve().loading_factor) == pytest.approx(most_mw)


def test_the_printed_cap_on_output_and_the_voltage_floor_end_the_loading_sooner():
    assert LoadabilityStudy(LIMITED, output_cap=True).solve().loading_factor == pytest.approx(
        0.061, abs=1e-3
    )
    floored = LoadabilityStudy(LIMITED, voltage_floor=True).solve()
    assert floored is None or floored.loading_factor < 0.01


def test_an_award_is_a_power_flow_within_limits_and_is_paid_by_3_1(season):
    cleared, net = season.clear(CASE.offers), CASE.net
    flow = pypower_flow(net, gen_vm=cleared.vm[net.gen_bus])
    assert flow.gen_mvar == pytest.approx(cleared.mvar, abs=0.01)
    assert 0.9 - 1e-6 <= flow.vm.min() <= flow.vm.max() <= 1.1 + 1e-6
    assert (abs(flow.from_mw) <= net.rating_mva + 1e-3).all()
    due = payment(cleared.mvar, season.edges, cleared.prices) * cleared.contracted
    assert cleared.payment_per_h == pytest.approx(due)
    asked = payment(cleared.mvar, season.edges, CASE.offers) * cleared.contracted
    assert (cleared.payment_per_h >= asked - 1e-9).all()
    assert cleared.advantage_per_h == pytest.approx(102_866, rel=1e-3)


def test_an_expensive_generator_loses_its_contract_whatever_was_cleared_before(season, collapse):
    g = CASE.net.gens_at(1013)[0]
    dear = CASE.offers.times(np.where(np.arange(20) == g, 10.0, 1.0))
    assert season.clear(CASE.offers).regions[g] == Region.OVER
    cleared = season.clear(dear)
    assert not cleared.contracted[g]
    fresh = Season(CASE.net, CASE.capability, CASE.zones, collapse).clear(dear)
    np.testing.assert_array_equal(fresh.mvar, cleared.mvar)


def small_season(worth_per_mwh, printed=False):
    """Three generators, of which the slack cannot absorb, so there are 48 choices of regions."""
    net = Network(
        bus_ids=[1, 2, 3, 4],
        load_mw=[0, 20, 30, 150],
        load_mvar=[0, 10, 10, 60],
        vm_min=0.95,
        vm_max=1.05,
        gen_bus=[0, 1, 2],
        gen_mw=[80, 70, 50],
        gen_vm=1.02,
        gen_max_mw=[200, 80, 55],
        gen_min_mvar=[0, -30, -20],
        gen_max_mvar=[90, 35, 25],
        branch_from=[0, 1, 2, 0],
        branch_to=[1, 3, 3, 3],
        branch_r=0.01,
        branch_x=[0.1, 0.08, 0.12, 0.2],
        branch_b=0.02,
    )
    case = auction_case(Opened(net, None), AuctionParams())
    collapse = LoadabilityStudy(with_heating_limits(case.net, case.capability)).solve()
    zones = np.array(["a", "b", "b"])
    return Season(case.net, case.capability, zones, collapse, worth_per_mwh, printed), case.offers


@pytest.mark.parametrize(("worth_per_mwh", "printed"), [(100, False), (1, False), (1, True)])
def test_grpc_reaches_the_best_of_all_regions(worth_per_mwh, printed):
    season, listed = small_season(worth_per_mwh, printed)
    for seed in range(2):
        offers = Prices(*np.array(listed) * np.random.default_rng(seed).uniform(0.5, 3, (4, 3)))
        best = season.clear(offers, "enumerate")
        assert best.solves == 48
        assert season.clear(offers).advantage_per_h == pytest.approx(best.advantage_per_h, abs=0.01)
        assert season.clear(offers, "grpc-printed").advantage_per_h <= best.advantage_per_h + 0.01


def test_reactive_power_that_nobody_offers_is_a_shortage():
    season, listed = small_season(100)
    cleared = season.clear(listed.times(np.array([np.nan, np.nan, 1.0])))
    assert cleared.contracted.tolist() == [False, False, True]
    flow = pypower_flow(season.net, gen_vm=cleared.vm[season.net.gen_bus])
    assert cleared.shortage_mvar == pytest.approx(abs(flow.gen_mvar[:2]).sum(), abs=0.01)
    assert cleared.shortage_mvar > 80 - season.edges.highest[2]  # the load that is left


def test_power_flows_lead_to_the_point_of_collapse_that_the_relaxations_find(collapse):
    followed = LoadabilityStudy(LIMITED).follow_curve()
    assert followed.loading_factor == pytest.approx(collapse.loading_factor, abs=1e-6)
    assert followed.upper_multiplier == pytest.approx(collapse.upper_multiplier, abs=1e-3)


def test_a_ceiling_that_the_set_points_always_break_does_not_end_the_loadability():
    params = AuctionParams(network="ieee14_liao")
    case = auction_case(open_network(params), params)
    (usual,) = loadability_by_outage(case.net, case.capability, [None])
    low = case.net.replace(
        vm_max=np.where(case.net.bus_ids == 12, 0.4, case.net.vm_max), vm_min=0.3
    )
    (found,) = loadability_by_outage(low, case.capability, [None])
    assert usual.keeps_ceilings and not found.keeps_ceilings
    assert found.loading_factor == pytest.approx(usual.loading_factor, abs=1e-6)


@pytest.mark.slow
def test_among_many_generators_a_quicker_search_is_as_good_as_one_move_at_a_time(monkeypatch):
    params = AuctionParams(network=case24_ieee_rts())
    case = auction_case(open_network(params), params)
    (collapse,) = loadability_by_outage(case.net, case.capability, [None])
    season = Season(case.net, case.capability, case.zones, collapse)
    listed = season.clear(case.offers)
    bidder = np.where(listed.contracted, listed.payment_per_h - listed.benefit_per_h, -1e9).argmax()
    raised = case.offers.times(np.where(np.arange(case.net.n_gen) == bidder, 6.0, 1.0))
    continued = season.clear_from(listed, raised)

    monkeypatch.setattr("ilmgym.envs.reactive.solve.procurement.has_many_generators", lambda _: 0)
    for quick, offers in ((listed, case.offers), (continued, raised)):
        plain = season.clear(offers)
        # Both are local: either may end with a contract that a rival would take a little cheaper.
        assert quick.advantage_per_h == pytest.approx(plain.advantage_per_h, abs=0.9)
    assert continued.solves < plain.solves and continued.advantage_per_h < listed.advantage_per_h
