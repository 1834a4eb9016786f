"""ILAuction against single clearings, a fresh power flow and the rules of every market."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ilmgym
from ilmgym import InputError
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.envs.il_auction.model import Auction
from ilmgym.envs.il_auction.solve import ReliefModel, clear, clear_batch
from ilmgym.experiments.clear import clear as clear_command
from ilmgym.testing import check_market

COARSE = {
    "price_tick": 5.0,
    "cost_range": (30, 35),
    "rival_markup": 5,
    "quantity_steps": 2,
    "sellers": 8,
}
FEW_BIDS = {"quantity_steps": 1, "sellers": 10, "load_range": (0.85, 0.9), "cost_range": (30, 35)}


@pytest.fixture(scope="module")
def market():
    return make_market("ILAuction")


def one_auction(market, rows, row):
    return Auction(market.congestion.effect[rows.topology[row]], *(part[row] for part in rows[1:]))


@pytest.mark.parametrize(
    "params",
    [
        {"objective": "compromise", "weights": (1, 2, 1), **FEW_BIDS},
        {"objective": "pils", "balancing": 4011, "reserve_mw": 4000, "bidders": (61, 43)},
    ],
)
def test_the_options_keep_the_rules_of_every_market(params):
    check_market("ILAuction", scenarios=8, **params)


def test_the_best_response_equals_a_search_through_the_milp():
    market = make_market("ILAuction", COARSE)
    state = market.draw(Chance.of_seed(3, 40))
    best = market.settle(state, market.optimum(state)).payoff
    for row in np.argsort(-best)[[0, 5]]:
        auction, seat = (
            one_auction(market, state.auction, row),
            market.congestion.bidders[state.bidder[row]],
        )
        payoffs = []
        for price in (30, 35, 40, 45):
            for share in (0.5, 1):
                prices, quantity = auction.price_per_mwh.copy(), auction.quantity_mw.copy()
                prices[seat], quantity[seat] = price, share * quantity[seat]
                model = ReliefModel(auction._replace(price_per_mwh=prices, quantity_mw=quantity))
                awarded = model.minimise(np.array([0, 0, 1.0])).awarded_mw
                cost = 30 + 5 * state.cost_tick[row, seat]
                payoffs.append((prices[awarded > 0].max() - cost) * awarded[seat])
        assert best[row] == pytest.approx(max(payoffs), abs=0.05) and best[row] > 0


def test_an_hour_equals_the_clear_command_on_the_same_offers(tmp_path):
    market = make_market("ILAuction", {"load_range": (0.9, 0.9), "outage_probability": 0.75})
    state, congestion = market.draw(Chance.of_seed(0, 24)), market.congestion
    rows = np.unique(state.auction.topology, return_index=True)[1]
    awards = clear_batch(congestion.effect, state.auction, "payment", (1.0, 1.0, 1.0))
    assert len(rows) == 4
    for row in rows:
        outage = congestion.outages[state.auction.topology[row]]
        offers = {
            "bus": congestion.network.bus_ids[congestion.sellers],
            "quantity_mw": state.auction.quantity_mw[row],
            "price": state.auction.price_per_mwh[row],
        }
        pd.DataFrame(offers).to_csv(tmp_path / "offers.csv", index=False)
        outages = {"line_outages": outage.lines, "generator_outages": outage.generators}
        settings = {"offers": tmp_path / "offers.csv", "load_scale": 0.9, **outages}
        payment = awards.price_per_mwh[row] * awards.awarded_mw[row].sum()
        assert clear_command("il-auction", settings).objective == pytest.approx(payment)


@pytest.mark.parametrize("objective", ["nils", "pils", "payment", "compromise"])
def test_a_batch_equals_single_clearings_and_relieves_every_line(market, objective):
    state, congestion, weights = (
        market.draw(Chance.of_seed(1, 12)),
        market.congestion,
        (1.0, 2.0, 3.0),
    )
    awards = clear_batch(congestion.effect, state.auction, objective, weights)
    for row, awarded_mw in enumerate(awards.awarded_mw):
        single = clear(one_auction(market, state.auction, row), objective, weights)
        assert awarded_mw.sum() == pytest.approx(single.interrupted_mw)
        assert awards.price_per_mwh[row] == single.price_per_mwh
        flow_mw = congestion.flow_mw(state.auction.topology[row], state.position[row], awarded_mw)
        assert np.max(np.abs(flow_mw) / congestion.network.rating_mva) == pytest.approx(1)


def test_the_milp_takes_over_the_rows_that_the_kernel_gives_up(market):
    rows = take(market.draw(Chance.of_seed(1, 2)).auction, slice(0, 2))
    exact, taken_over = (
        clear_batch(market.congestion.effect, rows, "nils", (1.0, 1.0, 1.0), work)
        for work in (1e9, 0)
    )
    assert taken_over.awarded_mw == pytest.approx(exact.awarded_mw, abs=0.01)


def test_truthful_bids_its_cost_and_the_best_response_gains_on_it(market):
    state = market.draw(Chance.of_seed(2, 200))
    truthful = market.settle(state, market.benchmarks()["truthful"](state))
    best = market.settle(state, market.optimum(state))
    assert np.all(truthful.details["markup"] == 0) and np.all(truthful.payoff >= 0)
    assert np.all(best.payoff >= truthful.payoff - 1e-6)
    assert best.payoff.mean() > 1.1 * truthful.payoff.mean()
    assert np.all(market.settle(state, market.idle(state).astype(int)).payoff == 0)


def test_an_operator_who_only_counts_offers_invites_bids_at_the_cap():
    market = make_market("ILAuction", {"objective": "nils", **FEW_BIDS})
    state = market.draw(Chance.of_seed(0, 40))
    best = market.settle(state, market.optimum(state)).payoff
    at_the_cap = market.settle(state, np.tile([15, 1], (40, 1))).payoff
    assert at_the_cap.sum() > 0.95 * best.sum() > 0


def test_a_pivotal_bidder_bids_the_cap_and_what_stays_unrelieved_is_priced():
    env = gym.make("ilmgym/ILAuction-v0", sellers=3, load_range=(1, 1), outage_probability=0)
    env.reset(seed=0)
    action = env.unwrapped.optimal_action()
    info = env.step(action)[4]
    assert action.tolist() == [15, 4] and info["price"] == 45
    assert info["unrelieved_mw"] > 100 and "cannot relieve" in info["reason"]
    assert info["operator_cost"] > 1000 * info["unrelieved_mw"]


def test_a_bidder_who_bids_with_its_rivals_cannot_see_their_costs(market):
    state = market.draw(Chance.of_seed(4, 20))
    rivals = market.congestion.bidders[1:]
    cost, offer = state.cost_tick.copy(), state.offer_tick.copy()
    cost[:, rivals] = offer[:, rivals] = 0
    auction = state.auction._replace(price_per_mwh=market.ticks.prices[offer])
    changed = state._replace(auction=auction, cost_tick=cost, offer_tick=offer)
    seen, seen_after = market.observe_bidders(state), market.observe_bidders(changed)
    assert np.array_equal(seen[:, 0], seen_after[:, 0])
    assert not np.array_equal(seen[:, 1], seen_after[:, 1])


def test_case118_with_a_load_series_is_a_real_task(tmp_path):
    hours = pd.date_range("2024-01-01", periods=24 * 8, freq="h", tz="UTC")
    load = 900 + 200 * np.sin(np.arange(len(hours)) / 24 * 2 * np.pi)
    pd.DataFrame({"time": hours, "load_mw": load}).to_csv(tmp_path / "load.csv", index=False)
    market = make_market("ILAuction", {"network": "case118", "loads": tmp_path / "load.csv"})
    check_market(market, scenarios=8)
    state = market.draw(Chance.of_seed(0, 200))
    details = market.settle(state, market.benchmarks()["truthful"](state)).details
    assert np.mean(details["price"] > 0) > 0.9 and np.mean(details["unrelieved_mw"] > 0) < 0.1
    assert len(market.congestion.outages) == 4 and "2 from 2024-01-07" in market.days.summary
    with pytest.raises(InputError, match="never congested"):
        make_market("ILAuction", {"network": "case118", "ratings": "network"})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"price_tick": 4}, "whole steps"),
        ({"cost_range": "20,40"}, "within price_range"),
        ({"bidders": "4011"}, "bus 4011 has no load"),
        ({"bidders": "43,43"}, "named twice"),
        ({"load_range": "1,0.8"}, "the lower first"),
        ({"line_outages": "4043-43"}, "no path"),
    ],
)
def test_bad_parameters_name_their_cause(params, message):
    with pytest.raises(InputError, match=message):
        ilmgym.parallel_env("ILAuction", **params)
