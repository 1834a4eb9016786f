"""One payment method serves the step, the optimum, best responses, PettingZoo and `clear`."""

import numpy as np
import pytest

import ilmgym
from ilmgym import InputError
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.envs.il_auction import ILAuction
from ilmgym.envs.reserve import ReserveAuction
from ilmgym.testing import check_market

CLEARINGS = {ILAuction: "il-auction", ReserveAuction: "reserve"}
each_auction = pytest.mark.parametrize("auction", CLEARINGS)


def halfway(auction):
    class Halfway(auction):
        def payments(self, offers):
            return (offers.offer_per_mwh + offers.clearing_per_mwh) / 2 * offers.awarded_mw

    return Halfway


def paying_losers(auction):
    """The quick search for the best bid takes a refused one to be worth nothing."""

    class PayingLosers(auction):
        def payments(self, offers):
            return super().payments(offers) + 9 * offers.offer_per_mwh * (offers.awarded_mw == 0)

    return PayingLosers


def taxed(auction):
    class Taxed(auction):
        def settle(self, state, action):
            outcome = super().settle(state, action)
            return outcome._replace(payoff=outcome.payoff - 50.0 * (action**2).sum(axis=1))

    return Taxed


def every_bid(market, size):
    bids = np.array(list(np.ndindex(*market.action_space.nvec)))
    return np.arange(size).repeat(len(bids)), np.tile(bids, (size, 1))


def assert_optimum_is_brute_force(market, size=12):
    state, (rows, tried) = market.draw(Chance.of_seed(0, size)), every_bid(market, size)
    most = market.settle(take(state, rows), tried).payoff.reshape(size, -1).max(axis=1)
    best = market.optimum(state)
    assert market.settle(state, best).payoff == pytest.approx(most, abs=1e-6)
    return best


@each_auction
@pytest.mark.parametrize("variant", [halfway, paying_losers, "pay-as-bid"])
def test_no_bid_beats_the_optimum_or_a_best_response(auction, variant):
    source, params = (
        (variant(auction), {}) if callable(variant) else (auction, {"pricing": variant})
    )
    market = make_market(source, params)
    best = assert_optimum_is_brute_force(market)
    assert (best != assert_optimum_is_brute_force(make_market(auction))).any()

    env = ilmgym.parallel_env(source, regret=True, **params)
    for seed in range(4):
        env.reset(seed=seed)
        state, actions = market.draw(Chance.of_seed(seed, 1)), env.truthful_actions()
        agent = env.agents[1]
        actions[agent] = env.best_response(agent, actions)
        rows, tried = every_bid(market, 1)
        bids = np.array([list(actions.values())])[rows]
        bids[:, 1] = tried
        most = market.settle_bids(take(state, rows), bids).payoff[:, 1].max()
        info = env.step(actions)[4][agent]
        assert (info["payoff"], info["regret"]) == pytest.approx((most, 0), abs=1e-6)


@pytest.mark.slow
@each_auction
def test_a_variant_and_pay_as_bid_keep_the_rules_of_every_market(auction):
    check_market(halfway(auction), scenarios=8)
    check_market(halfway(auction), scenarios=8, pricing="pay-as-bid")


@pytest.mark.parametrize("objective", ["payment", "pils"])
def test_under_pay_as_bid_a_bid_at_the_true_cost_earns_nothing(objective):
    market = make_market(ILAuction, {"pricing": "pay-as-bid", "objective": objective})
    state = market.draw(Chance.of_seed(0, 100))
    alone = market.settle(state, market.truthful(state))
    together = market.settle_bids(state, market.truthful_bids(state))
    for outcome in (alone, together):
        assert not outcome.payoff.any() and outcome.details["awarded_mw"].mean() > 50
    assert np.mean(market.value(state, market.optimum(state)) > 0) > 0.25


@each_auction
def test_clear_pays_by_the_variant(auction):
    usual, varied = (ilmgym.clear(CLEARINGS[auction], variant=v) for v in (None, halfway(auction)))
    awards = usual.tables["awards"]
    at_offers = awards.filter(regex="^award").squeeze() * awards.filter(regex="per_mwh").squeeze()
    expected = (awards["payment_per_h"] + at_offers) / 2
    assert list(varied.tables["awards"]["payment_per_h"]) == pytest.approx(list(expected))
    assert varied.facts["payment_per_h"] == pytest.approx(expected.sum())
    assert expected.sum() < usual.facts["payment_per_h"] and "Halfway" in varied.facts["remarks"]
    with pytest.raises(InputError, match="ContractChoice is not a subclass"):
        ilmgym.clear(CLEARINGS[auction], variant="ContractChoice")


@each_auction
def test_another_settle_moves_the_optimum_and_is_refused_where_it_would_be_ignored(auction):
    best = assert_optimum_is_brute_force(make_market(taxed(auction)))
    assert (best != assert_optimum_is_brute_force(make_market(auction))).any()
    with pytest.raises(InputError, match="override payments instead"):
        ilmgym.parallel_env(taxed(auction)).reset()
    with pytest.raises(InputError, match="override payments instead"):
        ilmgym.clear(CLEARINGS[auction], variant=taxed(auction))


def test_payments_of_the_wrong_shape_are_refused():
    class Summed(ILAuction):
        def payments(self, offers):
            return super().payments(offers).sum(axis=1)

    with pytest.raises(InputError, match=r"Summed.payments must return .* \(1, 22\), not \(1,\)"):
        ilmgym.clear("il-auction", variant=Summed)
