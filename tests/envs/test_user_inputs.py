"""What a user asks of a market is done, or refused, and never passed over."""

import numpy as np
import pytest

from ilmgym import InputError
from ilmgym.core.actions import random_actions
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.experiments.clear import clear
from ilmgym.physics import Network

RING = Network(
    bus_ids=[907, 13, 501],
    load_mw=[0, 60, 90],
    load_mvar=[0, 20, 30],
    gen_bus=[0, 1],
    gen_mw=[100, 50],
    gen_max_mw=[250, 80],
    gen_min_mvar=-80,
    gen_max_mvar=80,
    vm_min=0.9,
    vm_max=1.1,
    branch_from=[0, 0, 1],
    branch_to=[1, 2, 2],
    branch_r=0.02,
    branch_x=0.08,
)


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text("\n".join(lines))
        return path

    return write


@pytest.mark.parametrize("header", ["total_capacity_mw", "Capacity", "Max capacity (MW)"])
def test_a_suppliers_capacity_binds_under_its_usual_names(table, header):
    offers = table(
        f"supplier,product,quantity_mw,price,{header}",
        "A,regulation,100,10,100",
        "A,spinning,100,5,100",
        "B,spinning,100,20,150",
    )
    needs = table("product,requirement_mw", "regulation,50", "spinning,80")
    cleared = clear("reserve", {"offers": offers, "requirements": needs, "method": "sequential"})
    assert cleared.objective == 50 * 10 + 80 * 20


def test_a_periods_load_in_mw_is_not_passed_over(table):
    with pytest.raises(InputError, match="'Load' is not read; give load_scale"):
        clear("peak", {"periods": table("Load,shortage_mw", "200,1")})


def test_a_clearing_says_what_it_assumed(table):
    auction = clear("il-auction", {"network": RING}).facts["remarks"]
    assert "No branch has a rating" in auction
    assert "drawn at random" in auction
    assert clear("il-auction", {}).facts["remarks"] == ""
    peak = clear("peak", {"network": RING, "periods": table("shortage_mw", "1")}).facts["remarks"]
    assert "2 generator(s) have no cost" in peak
    assert "largest loads" in peak


@pytest.mark.filterwarnings("ignore:.*no limit binds")
def test_none_means_no_outage_and_not_the_usual_ones():
    assert make_market("CongestionRelief", {"outages": "none"}).security.state_names == ("intact",)
    auction = make_market("ILAuction", {"line_outages": "none", "generator_outages": "None"})
    assert [str(each) for each in auction.congestion.outages] == ["no outage"]
    dispatch = make_market("ReactiveDispatch", {"outages": "none"})
    assert not dispatch.draw(Chance.of_seed(0, 50)).scenario.branch_out.any()
    for name in ("outage", "outages"):
        assert clear("congestion", {name: "none"}).objective == 0
    with pytest.raises(InputError, match="set outages=all"):
        clear("congestion", {"outage": "all", "mode": "corrective"})


@pytest.mark.parametrize("dear", ["energy", "contracts"])
def test_a_fault_is_never_cheaper_than_a_dear_secure_dispatch(table, dear):
    prices = {"energy_per_mwh": 5000, "up_per_mwh": 5500, "down_per_mwh": 4500}
    if dear == "contracts":
        prices = {"contracts": table("bus,rho0,rho1,rho2", "907,2500,5,5", "13,2500,5,5")}
    market = make_market("ReactiveDispatch", {"network": RING, **prices})
    hours, rows = market.draw(Chance.of_seed(0, 3)), np.arange(3).repeat(200)
    best = market.settle(hours, market.optimum(hours))
    tried = random_actions(market.action_space, Chance.of_seed(1, len(rows)))
    others = market.settle(take(hours, rows), tried)
    assert best.secure.all()
    assert not others.secure.all()
    assert (others.payoff <= best.payoff[rows] + market.tolerance).all()


def test_a_collapse_keeps_its_usual_cost_and_may_not_be_made_a_bargain():
    assert make_market("ReactiveDispatch").payoff_scale(None) == 10_940  # the load in MW
    with pytest.raises(InputError, match="breaking limits would pay"):
        make_market("ReactiveDispatch", {"collapse_per_h": 10_000})


def test_security_stays_worth_buying_from_dearer_customers():
    assert make_market("CongestionRelief").relief.fine == 20_000
    market = make_market("CongestionRelief", {"k1": 0.25, "k2": 2300})
    hours = market.draw(Chance.of_seed(1, 6))
    assert not market.settle(hours, market.idle(hours)).secure.any()
    assert market.settle(hours, market.optimum(hours)).secure.all()
