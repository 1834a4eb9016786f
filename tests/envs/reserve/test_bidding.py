import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_markets import write_prices

import ilmgym
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.core.make import make_market
from ilmgym.core.scenarios import applied
from ilmgym.envs.reserve import model as call_option
from ilmgym.envs.reserve import paper as wu_bidding
from ilmgym.envs.reserve.model import CallOption
from ilmgym.experiments.evaluation.bench import evaluation_market


def utility_by_matrix(o, x):
    """Eq. 3.8, less risk aversion times w' C w, for the exposures w to the three prices."""
    p, y = o.exercise_probability, o.load_mw - x
    mean = (
        o.premium_per_mw * x
        + p * (o.strike_per_mwh * x - o.k1 * x**2 - o.k2 * x + o.k2 * o.customer_type * x)
        + (o.benefit_a * y**2 + o.benefit_b * y + o.benefit_c - o.spot_per_mwh * y)
    )
    covariance = np.diag([o.premium_variance, o.strike_variance, o.spot_variance])
    covariance[1, 2] = covariance[2, 1] = o.correlation * np.sqrt(
        o.strike_variance * o.spot_variance
    )
    exposure = np.array([x, p * x, -y])
    return mean - o.risk_aversion * np.einsum("in,ij,jn->n", exposure, covariance, exposure)


def test_wus_case():
    env = gym.make("ilmgym:ilmgym/ReserveBidding-v0", spread=0, regret=True)
    env.reset(seed=0)
    info = env.step(env.unwrapped.optimal_action())[4]
    assert (info["offer_mw"], info["regret"]) == (pytest.approx(163.509, abs=1e-3), 0)
    market = env.unwrapped.market
    state = market.draw(Chance.of_seed(0, 1))
    offer_mw = market.settle(state, market.benchmarks()["paper"](state)).details["offer_mw"]
    assert offer_mw == pytest.approx(162.8323, abs=1e-4)


def test_the_printed_figures():
    figures = wu_bidding.figures()[:12]
    assert [f.status for f in figures] == ["reproduced"] + ["erratum"] * 3 + ["reproduced"] * 8
    assert figures[3].computed == pytest.approx(163.5096, abs=1e-4)


@given(
    st.builds(
        CallOption()._replace,
        load_mw=st.floats(250, 2000),
        benefit_a=st.floats(-0.1, 0.5),
        customer_type=st.floats(0, 1),
        risk_aversion=st.sampled_from([-0.01, 0.0, 1e-6, 2e-5, 1e-3, 0.05]),
        premium_per_mw=st.floats(0, 400),
        exercise_probability=st.floats(0, 1),
        premium_variance=st.floats(0, 2000),
        correlation=st.floats(-1, 1),
    )
)
def test_the_closed_form_equals_a_search_concave_or_not(option):
    offers_mw = np.linspace(0, 250, 5001)
    utilities = utility_by_matrix(option, offers_mw)
    parabola = call_option.utility_parabola(option)
    np.testing.assert_allclose(parabola.at(offers_mw), utilities, rtol=1e-9, atol=1e-5)
    best_mw = call_option.best_offer_mw(parabola, 250.0)
    assert 0 <= best_mw <= 250
    assert utility_by_matrix(option, best_mw[None]) >= utilities.max() - 1e-5


def test_sampled_settlement_has_the_expected_utility_as_its_mean():
    params = {"spread": 0, "exercise_probability": 0.3, "correlation": 0.6}
    market = make_market("ReserveBidding", params | {"settlement": "sampled"})
    state, action = market.draw(Chance.of_seed(0, 100_000)), np.zeros((100_000, 1))
    payoffs = market.settle(state, action).payoff
    option = CallOption(exercise_probability=0.3, correlation=0.6)
    expected = utility_by_matrix(option, np.array([125.0]))[0]
    assert payoffs.std() > 10_000
    assert abs(payoffs.mean() - expected) < 4 * payoffs.std() / len(payoffs) ** 0.5
    np.testing.assert_allclose(market.value(state, action), expected)


@pytest.fixture
def prices():
    generator = np.random.default_rng(0)
    return np.round(
        60 + generator.normal(size=480) * np.repeat(generator.uniform(5, 40, 20), 24), 2
    )


def drawn_spot(market):
    option = CallOption(*market.draw(Chance.of_seed(0, 6000)).terms.T)
    return {
        (round(m, 6), round(v, 1))
        for m, v in zip(option.spot_per_mwh, option.spot_variance, strict=True)
    }


def test_beliefs_come_from_earlier_prices_and_evaluation_from_later_days(tmp_path, prices):
    params = {"prices": write_prices(tmp_path / "prices.csv", prices)}
    windows = [prices[hour - 24 : hour] for hour in range(24, 480)]
    beliefs = [(round(window.mean(), 6), round(window.var(ddof=1), 1)) for window in windows]
    # The first day only serves as history. Of the other 19, five are held out.
    assert drawn_spot(make_market("ReserveBidding", params)) == set(beliefs[: 14 * 24])
    assert drawn_spot(evaluation_market("ReserveBidding", params)) == set(beliefs[14 * 24 :])


def test_training_sees_nothing_of_the_held_out_days(tmp_path, prices):
    changed = np.concatenate([prices[:360], prices[360:] * 9])
    states = [
        make_market(
            "ReserveBidding", {"prices": write_prices(tmp_path / "prices.csv", values)}
        ).draw(Chance.of_seed(0, 500))
        for values in (prices, changed)
    ]
    np.testing.assert_array_equal(states[0].observation, states[1].observation)
    np.testing.assert_array_equal(states[0].terms, states[1].terms)


def test_missing_values_are_left_out_with_a_warning(tmp_path, prices):
    path = write_prices(tmp_path / "prices.csv", [*prices[:100], "", "", *prices[102:]])
    with pytest.warns(UserWarning, match="2 of 480 values"):
        make_market("ReserveBidding", {"prices": path})


@pytest.mark.parametrize(
    ("values", "cause"),
    [(range(20), "24 hours"), (range(40), "1 day"), ([5] * 200, "hardly ever changes")],
)
def test_a_useless_series_is_refused(tmp_path, values, cause):
    with pytest.raises(ilmgym.InputError, match=f"prices.csv: .*{cause}"):
        make_market("ReserveBidding", {"prices": write_prices(tmp_path / "prices.csv", values)})


def test_a_load_series_is_mapped_onto_the_range_of_levels(tmp_path):
    path = write_prices(tmp_path / "loads.csv", 500 + np.arange(96))
    chance = Chance.of_seed(0, 2000)
    train, test = (
        LoadLevel(LoadParams(loads=path, load_column="price", days=days))
        .draw(chance, 0.0, 95.0)
        .round()
        for days in ("train", "test")
    )
    assert (set(train), set(test)) == (set(range(72)), set(range(72, 96)))


@pytest.mark.parametrize(
    "params", [{"settlement": "sampled"}, {"risk_aversion": 0, "premium_per_mw": 180}]
)
@pytest.mark.slow
def test_other_options_keep_the_rules(params):
    ilmgym.testing.check_market("ReserveBidding", **params)


def test_wus_numbers_as_a_scenario_give_wus_offer_whatever_was_drawn():
    market = make_market("ReserveBidding")
    drawn = market.draw(Chance.of_seed(0, 3))
    wu = {name: getattr(CallOption(), name) for name in market.read_scenario(drawn)}
    state = applied(market, drawn, wu)
    assert market.itemise_action(state, market.optimum(state))["bid_mw"] == pytest.approx(
        163.509, abs=1e-3
    )
    assert market.observe(state) == pytest.approx(0)
    with pytest.raises(ilmgym.InputError, match=r"exercise_probability=2: must be at most 1"):
        applied(market, drawn, {"exercise_probability": 2})


@pytest.mark.parametrize(
    "params", [{"settlement": "sampled"}, {"risk_aversion": 0}, {"spread": 0}, {"prices": True}]
)
def test_a_scenario_that_is_read_can_be_written_onto_another(tmp_path, prices, params):
    if "prices" in params:
        params = {"prices": write_prices(tmp_path / "prices.csv", prices), "premium_variance": 50}
    market = make_market("ReserveBidding", params)
    state, other = (market.draw(Chance.of_seed(seed, 9)) for seed in (0, 1))
    rebuilt, action = market.with_scenario(other, market.read_scenario(state)), np.zeros((9, 1))
    assert market.observe(rebuilt) == pytest.approx(market.observe(state))
    assert market.settle(rebuilt, action).payoff == pytest.approx(
        market.settle(state, action).payoff
    )
