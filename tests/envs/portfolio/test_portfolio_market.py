import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_markets import write_prices

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.envs.portfolio.model import DELIVERY, call_cost

ID = "ilmgym/ContractPortfolio-v0"
TABLE = """\
customer,mw,type,price_per_mwh,hours,calls,notice_days,reliability,penalty_per_mwh,rebound
mill,4,0.75,,6,2,0,0.9,10,0.5
=kiln,3,,100,3,2,1,0.8,20,0
pump,2,0.5,,6,2,0,1,0,0
"""
pytestmark = pytest.mark.filterwarnings("ignore:scenario")


@pytest.fixture
def table(tmp_path):
    (tmp_path / "contracts.csv").write_text(TABLE)
    return tmp_path / "contracts.csv"


def test_a_days_cost_by_hand(table):
    env = gym.make(ID, customers=table, season_days=5, heat_wave_mw=8)
    luck = {"delivery_luck_mill": 0.5, "delivery_luck_=kiln": 0.85, "delivery_luck_pump": 0.0}
    kiln = {"notified_=kiln": 1, "fatigue_=kiln": 1, "calls_left_=kiln": 1}
    env.reset(seed=0, options={"scenario": {"stress": 3, "shortage_mw": 5.0, **luck, **kiln}})
    info = env.step([1, 1, 1, -1, -1])[4]
    assert info["payments"] == -6 * (2 * 4**2 + 160 * 0.25 * 4)
    assert info["rebound"] == -0.5 * 24 * 60
    assert info["penalties"] == 20 * 9
    assert info["shortage"] == -1 * 6 * 900
    assert info["payoff"] == -1152 - 720 + 180 - 5400
    after = env.unwrapped.scenario
    assert [after[f"last_delivery_{name}"] for name in ("mill", "=kiln", "pump")] == [1, -1, 0]
    assert (after["calls_left_mill"], after["fatigue_mill"], after["day"]) == (1, 1, 1)


def test_priorities_are_called_in_order_until_the_cover_is_met(table):
    market = make_market("ContractPortfolio", {"customers": table, "heat_wave_mw": 2.5})
    state = market.with_scenario(
        market.draw(ilmgym.Chance.of_seed(0, 4)), {"stress": np.full(4, 4)}
    )
    actions = [[0, -1, 0.9, 1, 0.5], [0, -1, 0.5, 1, 0.9], [0.6, 0, 0.5, 1, 0.9], [0, 0, 0, 0, 0]]
    called = market.called(state, np.array(actions, float))
    assert called.astype(int).tolist() == [[1, 0, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0]]


@given(st.integers(0, 2**32), st.booleans())
def test_no_play_exceeds_a_budget_or_calls_for_a_day_after_the_season(seed, hidden):
    envs = gym.make_vec(ID, 4, customers=8, season_days=6, calls=2, hidden=hidden)
    envs.reset(seed=seed)
    rng, calls = np.random.default_rng(seed), 0
    for _ in range(6):
        observations, _, terminated, _, info = envs.step(rng.uniform(-0.5, 1.5, (4, 10)))
        calls += info["calls"]
    portfolio = envs.unwrapped._episodes.state.portfolio
    assert terminated.all() and observations in envs.observation_space
    assert portfolio.calls_left.min() >= 0 and not portfolio.notified.any()
    np.testing.assert_array_equal(calls, 16 - portfolio.calls_left.sum(axis=1))


def test_calling_an_exhausted_customer_for_its_penalty_never_pays(table):
    table.write_text(TABLE.replace("0.9,10,", "0.9,5000,"))
    market = make_market("ContractPortfolio", {"customers": table, "hidden": True})
    assert "penalties of 1 customers" in market.remarks[0]
    least = market.case.kinds[:, 0] * DELIVERY.min()
    assert call_cost(market.contracts, least).min() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.75,,", ",,", "line 2.*a type, or a price_per_mwh"),
        ("pump", "mill", "already on line 2"),
        (",1,0.8", ",2,0.8", "line 3.*notice_days"),
    ],
)
def test_a_faulty_contract_is_named(table, old, new, cause):
    table.write_text(TABLE.replace(old, new))
    with pytest.raises(ilmgym.InputError, match=cause):
        gym.make(ID, customers=table)


def test_an_impossible_scenario_is_refused(table):
    env = gym.make(ID, customers=table)
    with pytest.raises(ilmgym.InputError, match="customer pump: fatigue cannot be more"):
        env.reset(options={"scenario": {"fatigue_pump": 1}})


def write_loads(path, days):
    rng, level = np.random.default_rng(0), [0.0]
    for _ in range(days - 1):
        level.append(0.8 * level[-1] + rng.normal(0, 30))
    loads = np.outer(1000 + np.array(level), 0.8 + 0.2 * np.sin(np.arange(24) * np.pi / 24))
    write_prices(path, loads.ravel().round(1))
    path.write_text(path.read_text().replace("price", "load_mw"))
    return path


def test_a_short_series_is_refused_with_the_length_needed(tmp_path):
    with pytest.raises(ilmgym.InputError, match="covers 100 days, and 180 are needed"):
        gym.make(ID, loads=write_loads(tmp_path / "load.csv", 100))
    gym.make(ID, loads=tmp_path / "load.csv", season_days=50)


@pytest.mark.slow
def test_held_out_seasons_are_replayed_and_take_no_part_in_the_fit(tmp_path):
    file = write_loads(tmp_path / "load.csv", 400)
    params = {"loads": file, "season_days": 10, "customers": 8, "calls": 2}
    trained, tested = (
        make_market("ContractPortfolio", params | {"days": days}) for days in ("train", "test")
    )
    assert trained.case.replay is None and len(tested.case.replay.stress) == 100
    assert trained.season.transition[0, 0] > 0.6 > trained.season.transition[-1, 0]
    ilmgym.testing.check_market(tested)
    lines = file.read_text().splitlines()
    file.write_text("\n".join([*lines[:-1], lines[-1].split(",")[0] + ",5000"]))
    changed = make_market("ContractPortfolio", params | {"days": "test"})
    np.testing.assert_array_equal(changed.season.forecast_mw, trained.season.forecast_mw)
    assert changed.case.replay.shortage_mw[-1] > tested.case.replay.shortage_mw.max()


@pytest.mark.slow
@pytest.mark.parametrize("params", [{"customers": 3}, {"customers": 9, "hidden": True}])
def test_its_other_forms_keep_the_rules(params):
    ilmgym.testing.check_market("ContractPortfolio", 48, season_days=12, calls=2, **params)


def test_the_call_list_and_the_worth_of_a_call_by_hand(tmp_path):
    file = tmp_path / "one.csv"
    file.write_text(
        "name,mw,price,hours,calls,calls_left,reliability,penalty\n=a,2,100,6,3,2,0.9,0\n"
    )
    settings = {"customers": file, "season_days": 4, "day": 4, "heat_wave_mw": 10}
    cleared = ilmgym.clear("portfolio", forecast_mw=10, **settings)
    assert cleared.tables["awards"].customer.tolist() == ["=a"]
    assert cleared.objective == pytest.approx(0.9 * 1200 + (10 - 0.9 * 2) * 6 * 1500)
    # On the last day only one call can still be used.
    assert cleared.tables["prices"].worth.tolist() == pytest.approx([0.9 * 12 * (1500 - 100), 0])
    assert ilmgym.clear("portfolio", forecast_mw=0, **settings).tables["awards"].empty


@pytest.mark.slow
def test_a_large_portfolios_calls_lose_worth_one_after_another():
    cleared = ilmgym.clear("portfolio", customers=12, season_days=12, calls=2, day=3)
    worth = cleared.tables["prices"].pivot(index="customer", columns="call", values="worth")
    assert cleared.reference == "bracket" and len(cleared.tables["awards"]) > 0
    assert (worth[1] >= worth[2]).all() and (worth[2] >= 0).all() and worth[1].max() > 0


@pytest.mark.slow
def test_the_shared_policy_plays_another_size_and_ignores_the_order_of_customers(tmp_path):
    from stable_baselines3 import PPO

    from ilmgym.envs.portfolio import SharedPolicy

    small = ilmgym.vec_env("ContractPortfolio", 4, customers=8, season_days=12, calls=2)
    PPO(SharedPolicy, small, n_steps=12, batch_size=48).learn(48).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model")
    seen = small.reset()
    order = np.random.default_rng(0).permutation(8)
    shuffled = np.hstack([seen[:, :10], seen[:, 10:].reshape(4, 8, 8)[:, order].reshape(4, -1)])
    actions, moved = (model.predict(each, deterministic=True)[0] for each in (seen, shuffled))
    np.testing.assert_allclose(moved, actions[:, [0, 1, *(2 + order)]], atol=1e-6)
    larger = {"customers": 12, "season_days": 12, "calls": 2}
    assert ilmgym.evaluate("ContractPortfolio", model, episodes=4, **larger).payoff < 0
    with pytest.raises(ilmgym.InputError, match="`hidden` as in its training"):
        ilmgym.evaluate("ContractPortfolio", model, episodes=4, hidden=True, **larger)


def test_a_season_that_a_scenario_begins_late_ends_on_its_last_day(table):
    env = gym.make(ID, customers=table, season_days=5)
    env.reset(seed=0, options={"scenario": {"day": 3}})
    assert [env.step(env.unwrapped.optimal_action())[2] for _ in range(2)] == [False, True]
