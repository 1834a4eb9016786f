from itertools import product as combinations

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from ilmgym import InputError
from ilmgym.core.chance import Chance
from ilmgym.core.market import take
from ilmgym.envs.reserve.case import read_offers, wu_offers
from ilmgym.envs.reserve.env.auction import AuctionParams, ReserveAuction
from ilmgym.envs.reserve.model import PRODUCTS, CallOption, utility
from ilmgym.envs.reserve.solve import clear_reserve
from ilmgym.testing import check_market

STILL = {"rival_spread": 0, "requirement_spread": 0, "cost_spread": 0}


def market_and_state(size, **params):
    market = ReserveAuction(AuctionParams.parse(params))
    return market, market.draw(Chance.of_seed(1, size))


@pytest.mark.slow
def test_wus_bid_meets_wus_result():
    market, state = market_and_state(1, **STILL, mw_tick=175.79, price_tick=150)
    outcome = market.settle(state, np.array([[1, 1]]))
    assert outcome.details["price_per_mwh"].tolist() == [[400, 300, 150, 0]]
    assert outcome.details["award_mw"] == pytest.approx([140])


@pytest.mark.parametrize("pricing", ["uniform", "pay-as-bid"])
@pytest.mark.parametrize("method", ["rational", "sequential"])
def test_the_payoff_is_the_utility_of_the_call_option_that_the_book_awards(method, pricing):
    market, state = market_and_state(
        25, method=method, pricing=pricing, premium_variance=40, correlation=0.3
    )
    actions = np.random.default_rng(0).integers([1, 0], [11, 25], (25, 2))
    payoffs, wu = market.settle(state, actions).payoff, wu_offers(with_load=False)
    supplier, product, quantity_mw, price = wu.offers
    for seen, (mw, strike), payoff in zip(
        market.observe(state), actions * [25, 20], payoffs, strict=True
    ):
        offers = pd.DataFrame(
            {
                "supplier": [*np.array(wu.suppliers)[supplier], "load", "load"],
                "product": np.array(PRODUCTS)[[*product, 2, 3]],
                "quantity_mw": [*quantity_mw, mw, mw],
                "price": [*price * (1 + 0.3 * seen[3:][supplier]), strike, strike],
                "total_capacity_mw": [*wu.capacity_mw[supplier], mw, mw],
            }
        )
        requirement_mw = np.array([200, 100, 100, 100]) * (1 + 0.2 * seen[2])
        clearing = clear_reserve(
            read_offers(offers), requirement_mw, method, pay_as_bid=pricing != "uniform"
        )
        sold_mw = clearing.awards_mw[-2:].sum()
        paid = clearing.price_per_mwh[2:] if pricing == "uniform" else [strike, strike]
        option = CallOption(
            load_mw=400,
            benefit_b=110,
            risk_aversion=1e-4,
            exercise_probability=0.5,
            premium_variance=40,
            correlation=0.3,
            spot_per_mwh=72 * (1 + 0.5 * seen[0]),
            customer_type=0.6 + 0.2 * seen[1],
            strike_per_mwh=clearing.awards_mw[-2:] @ paid / (sold_mw or 1),
        )
        assert payoff == pytest.approx(utility(option, sold_mw) - utility(option, 0), abs=1e-6)
    assert np.count_nonzero(payoffs) > 15


@pytest.mark.parametrize(
    "params",
    [{}, {"method": "sequential"}, {"rival_spread": 0, "requirement_spread": 0, "price_tick": 50}],
    ids=["default", "sequential", "ties"],
)
@pytest.mark.parametrize("pricing", ["uniform", "pay-as-bid"])
def test_no_bid_beats_the_best_response(params, pricing):
    market, state = market_and_state(30, pricing=pricing, **params)
    rivals = np.random.default_rng(0).integers(0, market.action_space.nvec, (30, 3, 2))
    every_bid = np.array(list(combinations(*map(range, market.action_space.nvec))))
    rows = np.arange(30).repeat(len(every_bid))
    repeated, tried = take(state, rows), np.tile(every_bid, (30, 1))

    alone = market.settle(repeated, tried).payoff.reshape(30, -1).max(1)
    assert market.settle(state, market.optimum(state)).payoff == pytest.approx(alone, abs=1e-6)

    bids = rivals[rows]
    bids[:, 1] = tried
    among_others = market.settle_bids(repeated, bids).payoff[:, 1].reshape(30, -1).max(1)
    rivals[:, 1] = market.best_response(state, rivals, 1)
    assert market.settle_bids(state, rivals).payoff[:, 1] == pytest.approx(among_others, abs=1e-6)


@pytest.mark.parametrize("pricing", ["uniform", "pay-as-bid"])
def test_the_table_of_values_is_that_of_settling_every_bid(pricing):
    market, state = market_and_state(20, pricing=pricing)
    table = market.value_table(state)
    for bid in np.ndindex(table.shape[1:]):
        assert table[:, *bid] == pytest.approx(market.settle(state, np.tile(bid, (20, 1))).payoff)


def test_the_strike_matters_and_truthful_bids_never_lose():
    market, state = market_and_state(100)
    best = market.optimum(state)
    truthful = market.benchmarks()["truthful"](state)
    best_mean, at_cost = (market.settle(state, each).payoff for each in (best, truthful))
    assert len(np.unique(best[:, 1])) > 15 and best_mean.mean() > 2 * at_cost.mean()
    assert at_cost.min() >= 0
    assert market.settle_bids(state, market.truthful_bids(state)).payoff.min() >= 0


@pytest.mark.parametrize("pricing", ["uniform", "pay-as-bid"])
def test_equal_loads_that_bid_alike_share_what_one_would_get(pricing):
    market, state = market_and_state(50, cost_spread=0, pricing=pricing)
    action = np.random.default_rng(0).integers(0, [11, 31], (50, 2))
    shares = market.settle_bids(state, action[:, None].repeat(3, axis=1)).payoff
    assert shares == pytest.approx(market.settle(state, action).payoff[:, None].repeat(3, 1) / 3)


def test_the_residual_demand_is_wus_500_mw_less_the_offers_up_to_each_strike():
    market, state = market_and_state(1, **STILL, price_tick=100, max_offer_mw=400)
    residual_mw = ((market.observe(state)[0, 7:] + 1) / 2) ** 2 * 400
    assert residual_mw == pytest.approx([400, 400, 240, 180, 20, 0, 0])


def test_hidden_rivals_make_the_reference_a_bound():
    market, state = market_and_state(2, hide_rivals=True)
    assert market.reference == "bound" and market.observe(state).shape == (2, 3)


@pytest.mark.parametrize("params", [{"hide_rivals": True}, {"method": "sequential", "bidders": 2}])
@pytest.mark.slow
def test_the_other_options_keep_the_contract(params):
    check_market("ReserveAuction", scenarios=4, **params)


def test_a_users_book_with_a_shortage_and_odd_names(tmp_path):
    offers, requirements = tmp_path / "offers.csv", tmp_path / "requirements.csv"
    offers.write_text(
        "supplier,product,quantity_mw,price\n$x^{$,spinning,40,90\n=1+1,replacement,9,5\n"
    )
    requirements.write_text("product,requirement_mw\nregulation,10\nreplacement,100\n")
    env = gym.make(
        "ilmgym/ReserveAuction-v0",
        offers=offers,
        requirements=requirements,
        render_mode="rgb_array",
        **STILL,
    )
    env.reset(seed=0)
    *_, info = env.step([1, 30])
    assert (info["award_mw"], info["shortage_mw"]) == (25, 10 + 100 - 40 - 9 - 25)
    assert env.render().std() > 0


@pytest.mark.parametrize(
    ("params", "message"),
    [({"max_offer_mw": 500}, "at most load_mw"), ({"price_tick": 0.01}, "1000 times price_tick")],
)
def test_parameters_must_fit_together(params, message):
    with pytest.raises(InputError, match=message):
        AuctionParams.parse(params)


def test_under_pay_as_bid_a_bid_at_the_true_cost_earns_nothing():
    """Here the cost is linear, and exactly 160 $/MWh when called, which is a tick."""
    linear = {"benefit_a": 0, "k1": 0, "risk_aversion": 0, "premium_per_mw": 0, "benefit_b": 120}
    market, state = market_and_state(50, pricing="pay-as-bid", cost_spread=0, **linear)
    truthful = market.truthful_bids(state)
    assert (truthful[..., 1] == 8).all()
    for ticks in (0, 1):
        bids = truthful + np.array([0, ticks])
        for outcome in (market.settle(state, bids[:, 0]), market.settle_bids(state, bids)):
            award_mw = outcome.details["award_mw"]
            assert award_mw.min() > 0
            assert outcome.payoff == pytest.approx(0.5 * 20 * ticks * award_mw, abs=1e-6)


def test_wus_numbers_as_a_scenario_give_wus_result():
    market, state = market_and_state(3, mw_tick=175.79, price_tick=150)
    wu = market_and_state(3, **STILL)
    scenario = {n: v for n, v in wu[0].read_scenario(wu[1]).items() if "unused" not in n}
    assert scenario["offer_per_mwh_unit3_regulation"][0] == 400
    state, action = market.with_scenario(state, scenario), np.ones((3, 2), int)
    assert market.observe(state)[:, :7] == pytest.approx(0)
    assert market.itemise_action(state, action)["award_mw_non_spinning"] == pytest.approx(140)
    with pytest.raises(InputError, match="requirement_mw_spinning=-1: must be at least 0"):
        market.with_scenario(state, {"requirement_mw_spinning": np.full(3, -1.0)})


@pytest.mark.parametrize("params", [STILL, {"hide_rivals": True, "customer_type": 1}])
def test_a_scenario_that_is_read_can_be_written_onto_another(params):
    market, state = market_and_state(9, **params)
    rebuilt = market.with_scenario(market.draw(Chance.of_seed(2, 9)), market.read_scenario(state))
    for ours, theirs in zip(rebuilt, state, strict=True):
        assert ours == pytest.approx(theirs)
