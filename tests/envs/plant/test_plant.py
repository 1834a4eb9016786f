from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from plant_milp import best_week

import ilmgym
from ilmgym import Chance, InputError
from ilmgym.core.make import make_market
from ilmgym.core.scenarios import applied
from ilmgym.envs.plant import FlexiblePlant
from ilmgym.envs.plant.case import ModelledWeeks, bundled_model
from ilmgym.envs.plant.model import HIDDEN, Markov, fit_markov

HEADERS = {
    "spot": ("prices", "Spot price (DKK/MWh)"),
    "reserve": ("reserve_prices", "Reserve price (DKK/MW/h)"),
    "activated": ("activations", "Activated (MWh)"),
    "balancing": ("balancing_prices", "Balancing price (DKK/MWh)"),
}


def invented(days=29, start="2023-01-01", zone="UTC", seed=0):
    """Hourly series with a daily shape, negative prices, spikes and spells of activation."""
    index = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    luck = np.random.default_rng(seed)
    drift = pd.Series(luck.normal(size=len(index))).ewm(span=12).mean().to_numpy()
    spot = 60 + 30 * np.sin(index.hour.to_numpy() / 24 * 2 * np.pi) + 120 * drift
    spot[luck.integers(len(index), size=days // 3)] = 700
    is_activated = pd.Series(luck.random(len(index))).rolling(3, min_periods=1).mean() > 0.62
    columns = {
        "spot": spot,
        "reserve": luck.lognormal(2.5, 0.7, len(index) // 2).repeat(2),
        "activated": 25.0 * is_activated.to_numpy(),
        "balancing": spot + luck.exponential(50, len(index)),
    }
    return pd.DataFrame(columns, index).round(2)


def written(folder, series):
    """The parameters that name a file for each of `series`."""
    files = {}
    for name, values in series.items():
        parameter, header = HEADERS[name]
        files[parameter] = folder / f"{name}.csv"
        values.rename(header).to_csv(files[parameter], index_label="time")
    return files


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return written(tmp_path_factory.mktemp("series"), invented())


def plant(**params):
    return make_market(FlexiblePlant, params)


def start(market, size=1, **scenario):
    state = market.draw(Chance.of_seed(0, size))
    return market.with_scenario(state, {k: np.broadcast_to(v, size) for k, v in scenario.items()})


def played(market, policy, state):
    """The states and actions of the rest of the week, and each row's total payoff."""
    states, actions, total = [], [], 0.0
    for step in range(market.horizon - state.number[0]):
        states.append(state)
        actions.append(np.ascontiguousarray(policy(state)))
        total += market.settle(state, actions[-1]).payoff
        state = market.advance(state, actions[-1], Chance.of_seed(step + 1, len(state.week)))
    return states, actions, total


def at_random(market, seed=0):
    luck = np.random.default_rng(seed)
    return lambda state: luck.integers(market.action_space.nvec, size=(len(state.week), 3))


@pytest.mark.parametrize(("pricing", "capacity"), [("uniform", 4 * 25), ("pay-as-bid", 4 * 22)])
def test_a_block_is_settled_as_by_hand(pricing, capacity):
    market = plant(pricing=pricing, ramp_cost=3, reserve_penalty=100, product_penalty=500)
    prices = {"spot_price": 50, "mean_price": 60, "balancing_price": 90, "refund_price": 20}
    auction = {"last_clearing_price": 20, "clearing_price": 25, "activated_hours": 1}
    state = start(market, stock_mwh=2, last_load_mw=10, owed_mw_in_0_h=6, **prices, **auction)
    # It runs at 6 MW, so it holds 4 of the 6 MW that it owes, and is cut to 2 MW.
    found = {k: v[0] for k, v in market.settle(state, np.array([[2, 2, 5]])).details.items()}
    assert found == pytest.approx(
        {
            **{"energy": -6 * 50 - 4 * 3 - 2 * 60, "capacity": capacity, "activation": 4 * 90},
            **{"fines": -2 * (100 + 20) - 2 * (500 + 50), "ramp_cost": 12, "load_mw": 6},
            **{"sold_mw": 4, "activated_mwh": 4, "missing_reserve_mw": 2},
            **{"missing_product_mwh": 2, "stock_mwh": 0},
        }
    )
    assert market.settle(state, np.array([[2, 2, 6]])).details["sold_mw"] == 0


def test_an_offer_falls_due_after_the_lead_time_and_not_after_the_week(files):
    market = plant(**files, lead_hours=3)
    states, _, _ = played(market, lambda s: [[2, 2 * (s.number[0] in (0, 165)), 0]], start(market))
    assert [n for n, state in enumerate(states) if state.owed[0, 0]] == [3]
    assert market.allowed_actions(states[165])[0, 5:].sum() == 2


def test_a_full_store_limits_the_load():
    market = plant()
    state = start(market, stock_mwh=38)
    assert market.settle(state, np.array([[4, 0, 0]])).details["load_mw"] == 8
    assert list(market.allowed_actions(state)[0, :5]) == [True] * 4 + [False]


def tiny_model(hours, seed):
    luck, day = np.random.default_rng(seed), 24 // hours
    two, more = np.ones(2), np.ones(hours + 1)
    return Markov(
        *(50.0, 50.0, luck.uniform(30, 70, day), np.array([-25.0, 30.0])),
        *(luck.dirichlet(two, 2), two / 2, np.array([20.0, 45.0])),
        *(luck.dirichlet(two, (day, 2)), two / 2),
        *(luck.dirichlet(more, (day, hours + 1)), more / len(more), 40.0),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hours", "lead", "pricing"), [(1, 1, "uniform"), (1, 2, "pay-as-bid"), (4, 1, "pay-as-bid")]
)
def test_the_dynamic_programme_equals_brute_force(hours, lead, pricing):
    """Try every action against every outcome, over the last blocks of a week."""
    size_mwh, multiples, model = 2 * hours, (0.0, 1.0, 2.2), tiny_model(hours, lead)
    market = plant(
        **{"min_load_mw": 1, "demand_mw": 2, "max_load_mw": 3, "load_steps": 2, "ramp_cost": 4},
        **{"reserve_penalty": 10, "product_penalty": 30, "stock_mwh": size_mwh, "pricing": pricing},
        **{"block_hours": hours, "lead_hours": lead * hours, "bid_multiples": multiples},
    )
    market.weeks, day = ModelledWeeks(model, hours, lead), 24 // hours
    vars(market).pop("model", None)

    @cache
    def best(block, *state):
        choices = product(range(3), repeat=3)
        return 0 if block == market.horizon else max(worth(block, *state, *a) for a in choices)

    def worth(block, spot, cleared, was_active, stock, last_mw, owed, load, offer, bid):
        price, total = model.spot_shape[block % day] + model.spot_levels[spot], 0
        load_mw = max(mw for mw in range(1, load + 2) if stock + (mw - 2) * hours <= size_mwh)
        held, asked = min(owed[0], load_mw - 1), multiples[bid] * model.clearing_levels[cleared]
        for clears, active in product(range(2), range(hours + 1)):
            odds = model.clearing_moves[(block + lead) % day, cleared, clears]
            odds *= model.activation_moves[block % day, was_active, active]
            clearing = model.clearing_levels[clears]
            sold = offer * (asked <= clearing and block + lead < market.horizon)
            left = stock + (load_mw - 2) * hours - held * active
            payoff = -price * load_mw * hours - 4 * abs(load_mw - last_mw)
            payoff += 50 * (max(left, 0) - stock) + (price + 40) * held * active
            payoff += sold * hours * (clearing if pricing == "uniform" else asked)
            payoff -= (10 + 45) * (owed[0] - held) * hours + (30 + price) * max(-left, 0)
            after = clears, active, max(left, 0), load_mw, (*owed[1:], sold)
            later = [best(block + 1, level, *after) for level in range(2)]
            total += odds * (payoff + model.spot_moves[spot] @ later)
        return total

    block, actions = (
        market.horizon - 1 - lead - (hours == 1),
        np.array(list(product(range(3), repeat=3))),
    )
    for spot, cleared, stock, owed in [(0, 0, size_mwh, 2), (1, 1, 0, 1), (0, 1, hours, 0)]:
        state = start(
            *(market, len(actions)),
            **{"block": block, "stock_mwh": stock, "owed_mw_in_0_h": owed},
            spot_price=model.spot_shape[block % day] + model.spot_levels[spot],
            last_clearing_price=model.clearing_levels[cleared],
            last_activated_hours=spot,
        )
        due = (owed, *[0] * (lead - 1))
        expected = [worth(block, spot, cleared, spot, stock, 2, due, *each) for each in actions]
        np.testing.assert_allclose(market.value(state, actions), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"pricing": "pay-as-bid", "lead_hours": 5, "product_penalty": 5, "stock_mwh": 10},
        {"block_hours": 4, "lead_hours": 24, "demand_mw": 7, "reserve_penalty": 0},
    ],
)
def test_hindsight_equals_a_mixed_integer_programme(files, params):
    market = plant(**files, **params, days="test")
    first = start(market)
    _, actions, total = played(market, market.optimum, first)
    expected = best_week(invented()[-168:], market.values_in_force())
    assert total[0] == pytest.approx(expected, abs=1e-3)
    assert market.value(first, actions[0])[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("lead", [1, 2])
def test_hindsight_is_the_best_of_all_sequences_of_actions(files, lead):
    params = {"load_steps": 2, "stock_mwh": 8, "bid_multiples": (0.5, 1.0), "reserve_penalty": 0}
    market = plant(**files, **params, lead_hours=lead, pricing="pay-as-bid", product_penalty=0)
    choices = np.array(list(product(range(3), range(3), range(2))))
    plans = choices[np.array(list(product(range(len(choices)), repeat=3)))]
    for week in range(4):
        scenario = {"week": week, "block": 165, "owed_mw_in_0_h": 4}
        state, first = start(market, len(plans), **scenario), start(market, **scenario)
        totals = played(market, lambda s: plans[:, s.number[0] - 165], state)[2]
        assert totals.max() == pytest.approx(market.value(first, market.optimum(first))[0])


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"pricing": "pay-as-bid", "block_hours": 4}])
def test_no_policy_beats_hindsight_in_any_week_and_the_benchmarks_gain(files, params):
    market = plant(**files, **params, days="all")
    first = start(market, len(market.weeks.quotes), week=range(len(market.weeks.quotes)))
    noise = at_random(market)
    policies = {
        **{"idle": market.idle, "random": noise, **market.benchmarks()},
        "nearly": lambda s: np.where(s.number[:, None] % 41, market.optimum(s), noise(s)),
    }
    best = played(market, market.optimum, first)[2]
    totals = {name: played(market, policy, first)[2] for name, policy in policies.items()}
    assert all((total <= best + 1e-6).all() for total in totals.values())
    assert all(totals[name].mean() > totals["idle"].mean() for name in market.benchmarks())


@pytest.mark.slow
@pytest.mark.parametrize(("hours", "lead"), [(1, 1), (4, 2)])
def test_changing_the_future_changes_no_observation_and_no_benchmark(tmp_path, hours, lead):
    series, block = invented(), 9
    changed, other, now = series.copy(), invented(seed=1), len(series) - 168 + block * hours
    known_until = {"spot": now + hours, "reserve": now + lead * hours}
    for name in series:
        later = series.index[known_until.get(name, now) :]
        changed.loc[later, name] = other.loc[later, name]
    seen = []
    for each in (series, changed):
        params = {"block_hours": hours, "lead_hours": lead * hours, "days": "test"}
        market = plant(**written(tmp_path, each), **params)
        states = played(market, at_random(market), start(market))[0][: block + 2]
        rules = market.observe, *market.benchmarks().values()
        seen.append(np.array([np.hstack([rule(state) for rule in rules]) for state in states]))
    np.testing.assert_array_equal(seen[0][:-1], seen[1][:-1])
    assert not np.array_equal(seen[0][-1], seen[1][-1])


def test_the_exact_optimum_does_not_see_how_the_block_turns_out():
    market = plant(block_hours=4)
    state = market.draw(Chance.of_seed(3, 32))
    other = market.with_scenario(state, dict.fromkeys(HIDDEN[:3], np.full(32, 1.0)))
    np.testing.assert_array_equal(market.observe(state), market.observe(other))
    np.testing.assert_array_equal(market.optimum(state), market.optimum(other))


@pytest.mark.slow
def test_it_keeps_the_rules_with_files(files):
    ilmgym.testing.check_market(FlexiblePlant, **files, block_hours=4, pricing="pay-as-bid")


@pytest.mark.slow
@settings(max_examples=15, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(0, 30), st.sampled_from([1, 4]))
def test_product_and_money_are_conserved(files, seed, steps, stock_mwh, hours):
    market = plant(**files, load_steps=steps, stock_mwh=stock_mwh, block_hours=hours, days="test")
    states, actions, _ = played(market, at_random(market, seed), start(market))
    done = pd.DataFrame(
        {k: v[0] for k, v in market.settle(*each).details.items()}
        for each in zip(states, actions, strict=True)
    )
    values, spot = market.values_in_force(), invented().spot[-168:].to_numpy()
    made = done.load_mw * hours - done.activated_mwh + done.missing_product_mwh
    stored = done.stock_mwh.iloc[-1] - market.read_scenario(states[0])["stock_mwh"][0]
    assert made.sum() - 168 * values["demand_mw"] == pytest.approx(stored, abs=1e-6)
    assert done.stock_mwh.between(0, stock_mwh + 1e-9).all()
    bill = done.load_mw.to_numpy().repeat(hours) @ spot + done.ramp_cost.sum()
    assert done.energy.sum() == pytest.approx(stored * spot.mean() - bill)


def test_the_fit_recovers_the_model_that_drew_the_weeks():
    model = bundled_model(1)
    fitted = fit_markov(ModelledWeeks(model, 1, 1).training_weeks(1500), hours=1, lead=1)
    np.testing.assert_allclose(fitted.spot_shape, model.spot_shape, atol=3)
    np.testing.assert_allclose(fitted.activation_moves, model.activation_moves, atol=0.05)
    assert fitted.premium == pytest.approx(model.premium, rel=0.05)
    persistence = [np.diag(each.spot_moves) @ each.spot_odds for each in (fitted, model)]
    assert persistence[0] == pytest.approx(persistence[1], abs=0.08)


def test_held_out_weeks_come_last_and_training_never_meets_them(tmp_path):
    files = written(tmp_path, invented(58, "2023-02-05", "Europe/Copenhagen"))
    training, held_out = (plant(**files, days=days) for days in ("train", "test"))
    assert [f"{day:%m-%d %H}" for day in held_out.weeks.starts] == ["03-21 00", "03-28 00"]
    assert f"{training.weeks.starts[-1]:%m-%d}" == "03-14"
    assert training.values_in_force() | {"days": "test"} == held_out.values_in_force()
    assert (held_out.reference, held_out.currency, plant().reference) == ("bound", "DKK", "exact")
    assert "Reserve price (DKK/MW/h) from reserve.csv (in DKK/MW/h" in training.days.summary
    assert "too small to move prices" in training.remarks[0]


def test_series_of_different_resolution_are_aligned(tmp_path):
    hourly = invented()
    quarters = hourly.reindex(pd.date_range("2023-01-01", periods=29 * 96, freq="15min", tz="UTC"))
    quarters = quarters.ffill()
    spot = quarters.spot + np.tile([-3, -1, 1, 3], len(hourly))
    series = {
        "spot": pd.concat([hourly.spot[:-100], spot[-400:]]),
        "reserve": hourly.reserve[::4],
        "activated": quarters.activated * np.tile([0, 1, 1, 0], len(hourly)),
    }
    quotes = plant(**written(tmp_path, series), days="test").weeks.quotes[0, :168]
    np.testing.assert_allclose(quotes["spot_price"], hourly.spot[-168:])
    np.testing.assert_allclose(quotes["refund_price"], hourly.reserve[-168::4].repeat(4))
    np.testing.assert_array_equal(quotes["activated_hours"], hourly.activated[-168:] > 0)


def test_a_short_gap_is_filled_and_a_long_one_left_out_each_with_a_remark(tmp_path):
    series = invented()
    gaps = series.index[[30, 31, *range(400, 410)]]
    market = plant(**written(tmp_path, {"spot": series.spot.drop(gaps), "reserve": series.reserve}))
    assert market.weeks.quotes["spot_price"][0, 7] == series.spot.iloc[29]
    assert market.weeks.starts[-1] + pd.Timedelta(days=7) <= gaps[2]
    remarks = " ".join(market.remarks)
    assert "no value in 2 hour(s)" in remarks and "lacks 10 hours" in remarks


def test_files_that_do_not_fit_together_are_refused(tmp_path):
    series = invented()
    files = written(tmp_path, {"spot": series.spot[:480], "reserve": series.reserve[144:]})
    spans = r"share 14 whole.*spot.csv\) runs from 2023-01-01 00:00 to 2023-01-21.*from 2023-01-07"
    with pytest.raises(InputError, match=spans):
        plant(**files)
    files = written(tmp_path, {"spot": series.spot[:480], "reserve": series.reserve[120:]})
    assert len(plant(**files).weeks.starts) == 1
    with pytest.raises(InputError, match=r"prices is in EUR.*reserve_prices is in DKK"):
        plant(**files | {"prices": f"{files['prices']}?unit=EUR/MWh"})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"prices": "spot.csv"}, "set reserve_prices"),
        ({"demand_mw": 11}, "must lie from min_load_mw"),
        ({"block_hours": 2}, "must be 1 or 4"),
        ({"block_hours": 4, "lead_hours": 6}, "multiple of block_hours"),
        ({"bid_multiples": "1,0.5"}, "must rise"),
        ({"lead_hours": 24}, "lower load_steps, stock_mwh or lead_hours, or give prices"),
    ],
)
def test_nonsense_is_refused(params, message):
    with pytest.raises(InputError, match=message):
        plant(**params)


def test_a_demand_between_steps_is_rounded_with_a_remark():
    assert plant(demand_mw=7).values_in_force()["load_steps"] == 8
    market = plant(demand_mw=6.5, load_steps=4)
    assert market.values_in_force()["demand_mw"] == 6
    assert any("demand_mw was rounded to 6" in remark for remark in market.remarks)


@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_a_scenario_is_coherent_and_carries_over(files):
    for market in (plant(), plant(**files)):
        state, other = played(market, at_random(market), start(market, 4))[0][100], start(market, 4)
        rebuilt = market.with_scenario(other, market.read_scenario(state))
        assert all(np.array_equal(*pair) for pair in zip(rebuilt, state, strict=True))
        doubled = applied(market, state, {"mean_price": 2 * state.quote["price_scale"]}).quote
        np.testing.assert_allclose(doubled["spot_price"], 2 * state.quote["spot_price"])
        with pytest.raises(InputError, match="stock_mwh=50: must be from 0 to 40"):
            applied(market, state, {"stock_mwh": 50})
        with pytest.warns(UserWarning, match="stock_mwh=17.5 was rounded to 18"):
            applied(market, state, {"stock_mwh": 17.5})


def test_the_picture_of_a_week_shows_the_gain(files):
    market, figure = plant(**files, block_hours=4), Figure()
    states, actions, total = played(market, market.optimum, start(market))
    market.plot_episode(figure, states, actions)
    gain = total[0] - played(market, market.idle, start(market))[2][0]
    assert f"{gain:,.0f} DKK" in figure.get_suptitle() and len(figure.axes) == 4
