"""Elastic demand, the choice of buses, step 1 and the users' files."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from ilmgym import InputError, load_network
from ilmgym.envs.common.networks import Opened
from ilmgym.envs.facts.case import (
    CaseParams,
    make_case,
    read_bids,
    read_blocks,
    read_devices,
    relief_factors,
)
from ilmgym.envs.facts.model import Bids, ElasticDemand, EnergyMarket, fuel_cost
from ilmgym.physics.dc_flow import dc_flow

NET = load_network("ieee30_yousefi")
PAPER = Opened(NET, "ieee30_yousefi")


@given(st.sampled_from([-0.05, -0.1, -0.6, -1.0, -1.5]), st.floats(0, 200), st.floats(0, 300))
def test_the_cut_is_the_customers_best_response(elasticity, incentive, penalty):
    demand = ElasticDemand(np.array(30.0), 160.0, elasticity)

    def loss(load_mw):
        return -demand.net_benefit(load_mw, incentive, penalty, requested_mw=5.0)

    best = minimize_scalar(loss, bounds=(1, 40), options={"xatol": 1e-9}).x
    assert demand.cut_mw(incentive, penalty) == pytest.approx(30 - best, abs=1e-4)


def test_the_papers_case():
    case = make_case(PAPER, CaseParams())
    assert case.price_per_mwh == pytest.approx(162.7309, abs=1e-4)
    assert case.net.gen_mw == pytest.approx([42.98, 48.13, 27.61, 42.48, 29.00, 27.21], abs=0.005)
    assert case.blocks.size_mw[::2] == pytest.approx([1.26, 1.66, 0.62, 0.5, 0.53, 0.97, 0.59])
    assert case.blocks.size_mw[1::2] == pytest.approx([0.76, 1.0, 0.37, 0.3, 0.32, 0.59, 0.35])
    assert [device.name(NET) for device in case.devices] == ["TCSC 10-22", "SVC 30"]


def test_shift_factors_are_the_relief_of_the_overloaded_line():
    flows_mw = dc_flow(NET, np.vstack([NET.load_mw, NET.load_mw - np.eye(30)])).from_mw
    line_mw = abs(flows_mw[:, NET.branch_index("21-22")])
    assert relief_factors(NET) == pytest.approx(line_mw[1:] - line_mw[0], abs=1e-9)
    chosen = make_case(PAPER, CaseParams(dr_count=4)).blocks.buses
    assert NET.bus_ids[chosen].tolist() == [10, 17, 20, 21]


@given(st.integers(0, 10_000))
def test_step_1_has_the_welfare_and_price_of_the_quadratic_programme(seed):
    random = np.random.default_rng(seed)
    cost = np.column_stack([random.choice([0, 0.5, 2], 6), random.integers(1, 9, 6) * 20, [0] * 6])
    net = NET.replace(gen_cost=cost, gen_min_mw=random.choice([0, 5, 30], 6))
    bids = Bids(np.arange(4), random.choice([0, 2.0], 4), random.uniform(2, 20, 4), cost[:4, 1])
    fixed_mw = random.uniform(180, 320)
    (price,), (gen_mw,), (bought_mw,) = EnergyMarket(net, bids).clear(np.array([fixed_mw]))

    gen = cp.Variable(6, bounds=[net.gen_min_mw, net.gen_max_mw])
    bought = cp.Variable(4, bounds=[bids.min_mw, bids.max_mw])
    balance = fixed_mw + cp.sum(bought) == cp.sum(gen)
    welfare = bids.price_per_mwh @ bought - cost[:, 0] @ gen**2 - cost[:, 1] @ gen
    best = cp.Problem(cp.Maximize(welfare), [balance]).solve(cp.CLARABEL)
    ours = bids.price_per_mwh @ bought_mw - fuel_cost(net, gen_mw).sum()
    assert ours == pytest.approx(best, rel=1e-7)
    assert price == pytest.approx(balance.dual_value, abs=0.01)
    assert gen_mw.sum() == pytest.approx(fixed_mw + bought_mw.sum())


def test_tied_units_share_by_their_ranges_and_a_shortage_is_refused():
    market = EnergyMarket(NET.replace(gen_cost=[0, 30, 0]))
    assert market.clear(np.array([67.0])).gen_mw[0] == pytest.approx(0.2 * NET.gen_max_mw)
    with pytest.raises(InputError, match="336 MW is outside the 0 to 335 MW"):
        market.clear(np.array([336.0]))


def test_a_network_without_costs_or_limits_gets_stated_ones():
    bare = NET.replace(gen_cost=np.nan, gen_max_mw=np.inf, rating_mva=np.inf)
    case = make_case(Opened(bare, None), CaseParams())
    assert case.net.gen_mw == pytest.approx(np.full(6, 217.4 / 6))
    assert 20 < case.price_per_mwh < 40 and len(case.blocks.bus) and len(case.devices) == 2
    assert "6 generator(s) have no cost" in case.assumptions[0]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_bids, "bus,max_mw,price\n99,1,5", "line 2.*no bus 99"),
        (read_bids, "bus,min_mw,max_mw,price\n7,3,1,5", "more than max_mw"),
        (read_blocks, "bus,size_mw,price\n7,20,5\n7,3,9", "less load than its blocks"),
        (read_blocks, "bus,block,size_mw,price\n7,1,1,5\n7,1,1,9", "already on line 2"),
        (read_devices, "device,at,min_pu,max_pu\nupfc,7,0,1", "neither tcsc nor svc"),
        (read_devices, "device,at,min_pu,max_pu\ntcsc,1-30,0,1", "no branch 1-30"),
        (read_devices, "device,at,min_pu,max_pu\ntcsc,10-22,-0.2,0", "would cancel"),
        (read_devices, "device,at,min_pu,max_pu,slope_pu\ntcsc,1-2,0,1,0.1", "only an SVC"),
        (read_devices, "device,at,min_pu,max_pu\nsvc,7,0,1\nSVC,7,0,2", "line 3.*listed twice"),
    ],
)
def test_faults_in_files_are_placed(tmp_path, read, text, message):
    (path := tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=f"mine.csv.*{message}"):
        read(path, NET)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dr_buses": "7,8", "dr_count": 2}, "give one"),
        ({"incentives": "100,50"}, "rising"),
        ({"dr_buses": "5"}, "bus 5 has no load"),
        ({"ratings": "1-30=5"}, "no branch 1-30"),
        ({"ratings": "1-2=0"}, "positive rating"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        make_case(PAPER, CaseParams.parse(settings))
