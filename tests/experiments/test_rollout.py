"""`rollout` and `decide` give what a loop over one environment does."""

import json

import numpy as np
import pandas as pd
import pytest
from toy_markets import Darts, Recall, Voucher

import ilmgym
from ilmgym.core.single import MarketEnv


def timid(seen):
    return seen / 2


class Named(Darts):
    """Its scenario, action and details all have a `price`."""

    def read_scenario(self, state):
        return {"price": state.target[:, 0], "is_high": state.target[:, 0] > 0}

    def with_scenario(self, state, values):
        sign = np.where(values.get("is_high", True), 1, -1)
        return state._replace(target=(sign * values.get("price", state.target[:, 0]))[:, None])

    def itemise_action(self, state, action):
        return {"price": 10 * action[:, 0]}

    def settle(self, state, action):
        details = {"price": 100 * action[:, 0], "pair": action * [1, 2]}
        return super().settle(state, action)._replace(secure=action[:, 0] < 0.6, details=details)


@pytest.mark.parametrize(("market", "policy"), [(Darts, timid), (Voucher, lambda seen: 1)])
def test_a_rollout_is_the_episodes_of_its_seed(market, policy):
    table = ilmgym.rollout(market, policy, episodes=2, seed=4)
    env = MarketEnv(market, regret=True)
    assert len(table) == 2 * env.market.horizon
    for row in table.to_dict("records"):
        if row["step"] == 0:
            seen, _ = env.reset(seed=None if row["episode"] else 4)
        assert env.scenario.items() <= row.items()
        assert row["optimal_action 0"] == pytest.approx(np.ravel(env.optimal_action())[0])
        seen, *_, info = env.step(policy(seen))
        assert (row["payoff"], row["regret"]) == pytest.approx((info["payoff"], info["regret"]))


def test_no_column_hides_another():
    row = ilmgym.rollout(Named, timid).iloc[0]
    shares = {"action_price": 5, "outcome_price": 50, "optimal_action_price": 10, "pair_1": 1}
    assert {name: row[name] / row["price"] for name in shares} == pytest.approx(shares)


def test_without_an_optimum_there_is_no_regret():
    for table in (ilmgym.rollout(Recall, timid), ilmgym.decide(Recall, timid, {"state_0": 0.5})):
        assert table["regret"].isna().all() and not table.filter(like="optimal").shape[1]


def test_without_values_an_episodes_regrets_add_up_to_its_loss():
    class Unvalued(Voucher):
        has_value = False

    hasty, best = (ilmgym.rollout(Unvalued, p, episodes=9) for p in (lambda seen: 1, "optimal"))
    sums = hasty.assign(best=best["payoff"]).groupby("episode").sum()
    np.testing.assert_allclose(sums["regret"], sums["best"] - sums["payoff"])
    assert sums["regret"].any()


@pytest.mark.parametrize("form", ["columns", "rows", "frame", "csv", "json"])
def test_a_decision_is_given_for_each_row(form, tmp_path):
    columns = {"price": [0.8, 0.4], "is_high": [True, False]}
    (tmp_path / "own.csv").write_text("# my cases\nPrice;is high\n0,8;TRUE\n0,4;0\n")
    (tmp_path / "own.json").write_text(json.dumps(columns))
    frame = pd.DataFrame(columns, index=["peak", "night"])
    forms = {"columns": columns, "rows": frame.to_dict("records"), "frame": frame}
    table = ilmgym.decide(Named, timid, forms.get(form, tmp_path / f"own.{form}"))
    assert list(table.index) == (["peak", "night"] if form == "frame" else [0, 1])
    assert list(table["action_price"]) == pytest.approx([4, -2])
    assert list(table["optimal_action_price"]) == pytest.approx([8, -4])
    assert list(table["regret"]) == pytest.approx([0.16, 0.04])
    assert (list(table["secure"]), list(table["optimal_secure"])) == ([True, True], [False, True])


def test_what_is_left_out_is_drawn_as_by_reset():
    env = MarketEnv("ReserveBidding", regret=True)
    env.reset(seed=3)
    name, value = next(iter(env.scenario.items()))
    env.reset(seed=3, options={"scenario": {name: 1.01 * value}})
    info = env.step([-1.0])[4]
    row = ilmgym.decide("ReserveBidding", "idle", {name: [value, 1.01 * value]}, seed=3).iloc[1]
    assert (row["payoff"], row["regret"]) == pytest.approx((info["payoff"], info["regret"]))
    with pytest.warns(UserWarning, match="outside the range of training"):
        ilmgym.decide(Named, timid, {"price": 7})


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "price,is_hihg\n1,1\n", "line 1: unknown name 'is_hihg'; did you mean 'is_high'"),
        ("a.csv", "price,is_high\n1,1\n,1\n", "line 3.*a value is needed"),
        ("a.csv", "price,is_high\n1,2\n", "line 2.*must be 0 or 1"),
        ("a.csv", "price,Price\n1,1\n", "both name price"),
        ("a.csv", "price\n", "no rows"),
        ("a.json", '{"prise": 1}', "did you mean 'price'"),
        ("a.json", '{"price": [1, 1, 1], "is_high": [1, 1]}', "one for each of the 3 rows"),
        ("a.json", '[{"price": 1}, {"is_high": 1}]', "the same names"),
        ("a.json", "[]", "no rows"),
        ("a.json", "7", "give a dict"),
    ],
)
def test_a_bad_scenario_file_is_named_with_its_fault(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(ilmgym.InputError, match=f"{name}.*{cause}"):
        ilmgym.decide(Named, timid, tmp_path / name)


def test_the_commands_write_the_same_tables(own_registry, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ilmgym.register(markets={"Named": Named})
    ilmgym.train("Named", "run", steps=0, episodes=1)
    command("compare", "Named", "--policy=run", "--policy=idle", "--episodes=2", "--out=all.csv")
    written = pd.read_csv("all.csv").set_index("policy")
    for policy in ("run", "idle"):
        table = written.loc[policy].reset_index(drop=True)
        pd.testing.assert_frame_equal(table, ilmgym.rollout("Named", policy, episodes=2))

    (tmp_path / "own.csv").write_text("price\n0.8\n0.1\n")
    rows = json.loads(command("decide", "run", "--scenario=own.csv", "--json")[1])
    assert rows == ilmgym.decide("Named", "run", {"price": [0.8, 0.1]}).to_dict("records")
    printed = command("decide", "run", "--scenario=own.csv", "--out=mine.csv")[1]
    assert ["secure", "yes", "no"] in [line.split() for line in printed.splitlines()]
    assert "leaves out 1 of" in printed
    assert list(pd.read_csv("mine.csv")["regret"]) == pytest.approx([r["regret"] for r in rows])
