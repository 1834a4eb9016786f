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
from ilmgym.core.scenarios import applied
from ilmgym.envs.il_auction import ILAuction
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
FEW_BIDS = {"quantity_steps": 1, "sellers": 10, "load_levels": (0.85, 0.9), "cost_range": (30, 35)}


@pytest.fixture(scope="module")
def market():
    return make_market("ILAuction")


def one_auction(market, rows, row):
    return Auction(market.congestion.effect[rows.topology[row]], *(part[row] for part in rows[1:]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [
        {"objective": "compromise", "weights": (1, 2, 1), **FEW_BIDS},
        {"objective": "pils", "balancing": 4011, "reserve_mw": 4000, "bidders": (61, 43)},
    ],
)
def test_the_options_keep_the_rules_of_every_market(params):
    check_market("ILAuction", scenarios=8, **params)


@pytest.mark.parametrize("pricing", ["uniform", "pay-as-bid"])
def test_the_best_response_equals_a_search_through_the_milp(pricing):
    market, as_bid = make_market("ILAuction", COARSE | {"pricing": pricing}), pricing != "uniform"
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
                tried = auction._replace(price_per_mwh=prices, quantity_mw=quantity)
                model = ReliefModel(tried, pay_as_bid=as_bid)
                awarded = model.minimise(np.array([0, 0, 1.0])).awarded_mw
                paid = price if as_bid else prices[awarded > 0].max()
                payoffs.append((paid - state.cost_per_mwh[row, seat]) * awarded[seat])
        assert best[row] == pytest.approx(max(payoffs), abs=0.05) and best[row] > 0


def test_an_hour_equals_the_clear_command_on_the_same_offers(tmp_path):
    market = make_market("ILAuction", {"load_levels": (0.9, 0.9), "outage_probability": 0.75})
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
    cost, offer = state.cost_per_mwh.copy(), state.offer_tick.copy()
    cost[:, rivals], offer[:, rivals] = 30, 0
    auction = state.auction._replace(price_per_mwh=market.ticks.prices[offer])
    changed = state._replace(auction=auction, cost_per_mwh=cost, offer_tick=offer)
    seen, seen_after = market.observe_bidders(state), market.observe_bidders(changed)
    assert np.array_equal(seen[:, 0], seen_after[:, 0])
    assert not np.array_equal(seen[:, 1], seen_after[:, 1])


@pytest.mark.slow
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


def test_the_papers_network_gives_one_task_by_name_and_as_an_object(market):
    same = make_market("ILAuction", {"network": ilmgym.load_network("cigre32")})
    seen = [each.observe(each.draw(Chance.of_seed(0, 20))) for each in (market, same)]
    assert np.array_equal(*seen)


def test_a_stored_run_on_the_network_as_an_object_keeps_its_task():
    stored = {"network": ilmgym.load_network("cigre32"), "load_range": None}
    then = make_market("ILAuction", ILAuction.Params.upgraded(stored, 1))
    assert then.congestion.network.load_mw.sum() == stored["network"].load_mw.sum()
    by_name = make_market("ILAuction", ILAuction.Params.upgraded({"network": "cigre32"}, 1))
    assert by_name.congestion.network.load_mw.sum() == pytest.approx(14222)


def test_the_values_in_force_give_the_same_task_with_nothing_left_to_choose(market):
    values = market.values_in_force()
    assert values["line_outages"] == ("4042-4044", "4021-4042") and len(values["bidders"]) == 6
    same = make_market("ILAuction", values)
    assert np.array_equal(*(m.observe(m.draw(Chance.of_seed(0, 9))) for m in (market, same)))


def test_the_names_fit_the_entries(market):
    state = market.draw(Chance.of_seed(0, 30))
    seen = dict(zip(market.observation_names, market.observe(state).T, strict=True))
    scenario = market.read_scenario(state)
    assert np.array_equal(seen["agent is bus 43 (0 or 1)"], scenario["agent_bus"] == 43)
    assert np.array_equal(seen["generator 4041 out (0 or 1)"], scenario["generator_4041_out"])
    assert seen["tie-break of bus 47 (no unit)"] == pytest.approx(
        0.2 * scenario["tie_break_bus_47"] - 0.1, abs=1e-6
    )
    load = seen["load level (scaled share of the network's load)"]
    assert np.corrcoef(load, scenario["load_mw"])[0, 1] > 0.9999


@pytest.mark.parametrize("level", [0.9, 1.12])
def test_a_scenario_equals_the_clear_command_also_beyond_the_drawn_loads(tmp_path, level):
    market = make_market("ILAuction", {"balancing": 4011})
    given = {
        "load_mw": 14222 * level,
        "line_4021-4042_out": 1,
        "agent_bus": 43,
        "cost_per_mwh_bus_43": 30.25,
        "offer_per_mwh_bus_46": 31.37,
    }
    drawn = market.draw(Chance.of_seed(0, 1))
    state = market.with_scenario(drawn, {name: np.array([v]) for name, v in given.items()})
    scenario = {name: column[0] for name, column in market.read_scenario(state).items()}
    assert {name: scenario[name] for name in given} == pytest.approx(given)
    assert market.observe(state)[0] in market.observation_space

    buses = market.congestion.network.bus_ids[market.congestion.sellers]
    scenario["offer_per_mwh_bus_43"] = 31
    offers = [(b, scenario[f"spare_mw_bus_{b}"], scenario[f"offer_per_mwh_bus_{b}"]) for b in buses]
    pd.DataFrame(offers, columns=["bus", "mw", "price"]).to_csv(tmp_path / "o.csv", index=False)
    facts = clear_command(
        "il-auction", case="C", balancing=4011, load_scale=level, offers=tmp_path / "o.csv"
    ).facts
    outcome, items = (
        each(state, np.array([[1, 4]])) for each in (market.settle, market.itemise_action)
    )
    cost = facts["payment_per_h"] + facts["unrelieved_cost_per_h"]
    assert outcome.details["operator_cost"] == pytest.approx([cost])
    assert outcome.payoff == pytest.approx(
        (facts["price_per_mwh"] - 30.25) * items["cut_mw_bus_43"]
    )
    assert outcome.payoff > 0


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"spare_mw_bus_47": 500}, "more than the load at that bus"),
        ({"load_mw": 0}, "above 0"),
        ({"offer_per_mwh_bus_43": -1}, "at least 0"),
        ({"agent_bus": 47}, "one of the bidders"),
        ({"generator_4041_out": 1, "line_4021-4042_out": 1}, "one outage"),
    ],
)
def test_a_senseless_scenario_is_refused(market, scenario, message):
    with pytest.raises(InputError, match=message):
        applied(market, market.draw(Chance.of_seed(0, 2)), scenario)


def shares(market):
    state = market.draw(Chance.of_seed(5, 200))
    best = market.settle(state, market.optimum(state))
    return np.mean(best.payoff > 0), np.mean(best.details["unrelieved_mw"] == 0)


@pytest.mark.parametrize("given", [{}, {"load_levels": (0.9, 1.0)}, {"pricing": "pay-as-bid"}])
def test_a_network_that_no_offers_can_relieve_is_calibrated(given):
    net = ilmgym.load_network("ieee30_yousefi")
    params = {"network": net.replace(rating_mva=0.45 * net.rating_mva), "dispatch": "file", **given}
    assert shares(make_market("ILAuction", params | {"calibrate": False}))[1] < 0.5
    market = make_market("ILAuction", params)
    profitable, relieved = shares(market)
    assert profitable >= 0.25 and relieved >= 0.99 and "calibrated" in " ".join(market.remarks)
    assert given.items() <= market.values_in_force().items()


def test_settings_that_allow_no_task_are_refused_with_advice_that_works():
    net = ilmgym.load_network("ieee30_yousefi")
    params = {"network": net.replace(rating_mva=0.45 * net.rating_mva), "dispatch": "file"}
    params |= {"ratings": "network", "load_levels": (0.95, 1.0)}
    with pytest.raises(InputError, match=r"in only 0% of the hours; set ratings=derated"):
        make_market("ILAuction", params)
    assert shares(make_market("ILAuction", params | {"ratings": "derated"}))[1] >= 0.95


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"price_tick": 4}, "whole steps"),
        ({"cost_range": "20,40"}, "within price_range"),
        ({"bidders": "4011"}, "bus 4011 has no load"),
        ({"bidders": "43,43"}, "named twice"),
        ({"load_range": "1,0.8"}, "least load and then the greatest"),
        ({"line_outages": "4043-43"}, "cuts buses"),
    ],
)
def test_bad_parameters_name_their_cause(params, message):
    with pytest.raises(InputError, match=message):
        ilmgym.parallel_env("ILAuction", **params)
