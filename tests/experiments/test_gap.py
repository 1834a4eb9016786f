"""The gap under each kind of reference, on markets whose answers can be worked out by hand."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toy_markets import Darts, Recall, Voucher

import ilmgym
from ilmgym.experiments.reports.sweep import interquartile_mean, overall_gaps


def half_way(seen):
    """It loses a quarter of what the best constant does: 3/64. Doing nothing loses 1/4."""
    return (seen + 0.25) / 2


class Fenced(Darts):
    """An operator who pays 2 at best, and is insecure below zero."""

    def settle(self, state, action):
        return ilmgym.Outcome(super().settle(state, action).payoff - 2, action[:, 0] >= 0)


class Blunt(Darts):
    """Its reference is `half_way`, which the true optimum beats by 3/64."""

    reference = "exact"

    def optimum(self, state):
        return half_way(state.target)


class Bracketed(Voucher):
    """The reference spends the voucher at once, for 1/2. The bound is 3/4, the optimum 89/128."""

    reference, has_value = "bracket", False
    currency, payoff_parts, episodes_per_year = "EUR", ("prize", "fee"), 52

    def settle_one(self, state, action):
        prize = super().settle_one(state, action)
        return ilmgym.Outcome(prize, details={"prize": 1.5 * prize, "fee": -0.5 * prize})

    def optimum_one(self, state):
        return 1

    def bound(self, state):
        return 0.25 + np.array([one[0] for one in state])

    def plot_episode(self, figure, states, actions):
        figure.subplots().plot([state[0][0] for state in states])


def patient(seen):
    return int(seen[0] > Voucher.WORTH[round(3 * seen[2]) - 1])


def test_a_bidders_gap_is_a_share_of_the_gain_over_doing_nothing():
    result = ilmgym.evaluate(Darts, half_way, episodes=400)
    assert result.gap_interval[0] < 3 / 16 < result.gap_interval[1] < 0.2
    assert result.gain == pytest.approx(1 / 4 - 3 / 64, rel=0.03)
    assert (result.gap_to_bound, result.insecure, result.beats_reference) == (None, None, False)


def test_an_operators_gap_is_a_share_of_the_optimums_cost():
    result = ilmgym.evaluate(Fenced, half_way, episodes=400)
    assert result.gap_interval[0] < 3 / 128 < result.gap_interval[1]
    assert result.insecure == pytest.approx(1 / 6, abs=0.01)


@pytest.mark.filterwarnings("error")
def test_an_early_payoff_does_not_beat_a_patient_optimum():
    assert ilmgym.evaluate(Voucher, lambda seen: 1, episodes=30).gap > 0


def test_there_is_no_gap_where_nothing_is_at_stake():
    class Free(Darts):
        role = "operator"

    assert ilmgym.evaluate(Free, half_way, episodes=2).gap is None


def test_the_time_is_the_policys_own(monkeypatch):
    now = [0.0]

    def slow(seen):
        now[0] += 0.003
        return seen

    monkeypatch.setattr("time.process_time", lambda: now[0])
    assert ilmgym.evaluate(Darts, slow, episodes=5).decision_seconds == pytest.approx(0.003)


def test_beating_an_exact_reference_is_called_a_fault(own_registry, command):
    with pytest.warns(UserWarning, match="beats the exact reference in 4. of 48 .* fault"):
        result = ilmgym.evaluate(Blunt, lambda seen: seen, episodes=2)
    assert result.beats_reference and result.gap < 0
    ilmgym.register(markets={"Blunt": Blunt})
    assert "idle beats the exact reference" in command("compare", "Blunt", "--episodes=2")[1]


@pytest.mark.filterwarnings("error")
def test_a_bracket_may_be_beaten_and_has_a_gap_to_its_bound():
    result = ilmgym.evaluate(Bracketed, patient, episodes=1500)
    assert result.gap_interval[0] < (1 / 2 - 89 / 128) * 2 < result.gap_interval[1]
    assert result.gap_to_bound == pytest.approx((3 / 4 - 89 / 128) * 2, abs=0.04)
    assert 3 * result.bound == pytest.approx(3 / 4, abs=0.02)
    assert 3 * result.bound_standard_error == pytest.approx((12 * 1500) ** -0.5, rel=0.05)
    (remark,) = result.remarks
    assert "best known policy" in remark and "fault" not in remark
    total = 3 * result.payoff
    parts = {"prize": 1.5 * total, "fee": -0.5 * total, "total": total}
    assert result.gain_per_episode == pytest.approx(parts)
    assert result.gain_per_year["fee"] == pytest.approx(-26 * total)


def test_a_bound_that_is_beaten_is_a_fault_but_luck_is_not():
    class Low(Bracketed):
        def bound(self, state):
            return np.full(len(state), 0.55)

    class Unvalued(Voucher):
        reference, has_value = "exact", False

    with pytest.warns(UserWarning, match="beats the bound"):
        ilmgym.evaluate(Low, patient, episodes=200)
    lucky = [
        ilmgym.evaluate(Unvalued, lambda x: x[0] > 0.5 * (x[2] > 0.5), 8, seed)
        for seed in range(12)
    ]
    assert any(each.regret < 0 for each in lucky)
    assert not any(each.beats_reference for each in lucky)


@pytest.mark.slow
def test_a_brackets_report_has_the_bound_the_parts_and_an_episode(own_registry, tmp_path):
    ilmgym.register(markets={"Bracketed": Bracketed})
    ilmgym.train("Bracketed", tmp_path, steps=0)
    page = (tmp_path / "report.html").read_text()
    for words in ("Gap to bound", "standard error", "in a year (EUR)", "One episode"):
        assert words in page
    assert "$" not in page


@pytest.mark.slow
def test_a_market_without_an_optimum_trains_and_is_compared(own_registry, command, tmp_path):
    ilmgym.register(markets={"Recall": Recall})
    status, output, _ = command("train", "Recall", "--out", tmp_path / "run", "--json")
    results = json.loads(output)
    assert (status, results["reference"]) == (0, "none")
    assert [results[key] for key in ("gap", "gap_to_bound", "score", "regret")] == [None] * 4
    assert [row["policy"] for row in results["policies"]] == ["agent", "constant", "idle", "random"]
    assert results["policies"][2]["payoff"] == pytest.approx(results["payoff"] - results["gain"])
    table = command("compare", "Recall", "--out", tmp_path / "rows.csv")[1]
    assert "Payoff ($)" in table and "Gap" not in table
    assert "optimal" not in json.loads(command("show", "Recall", "--json")[1])["policies"]
    for arguments, advice in [
        (["compare", "Recall", "--policy=optimal"], "choose a run folder"),
        (["train", "Recall", "--pretrain=9", "--out", tmp_path / "new"], "leave --pretrain out"),
        (["sweep", "Recall", "--pretrain=9", "--out", tmp_path / "new"], "leave --pretrain out"),
        (["dataset", "Recall", "--out", tmp_path / "new.npz"], "--policy"),
    ]:
        status, _, errors = command(*arguments)
        assert status == 2 and "has no optimum" in errors and advice in errors
    assert command("dataset", "Recall", "--policy=random", "--out", tmp_path / "new.npz")[0] == 0


@given(st.lists(st.lists(st.floats(-1, 9), min_size=1, max_size=4), min_size=1, max_size=5))
def test_the_interquartile_mean_is_scipys_trimmed_mean(tasks):
    mean, _ = interquartile_mean(tasks)
    assert mean == pytest.approx(stats.trim_mean(np.concatenate(tasks), 0.25), abs=1e-9)


def test_the_bootstrap_draws_seeds_within_each_task():
    assert interquartile_mean([[1, 1, 1], [5, 5, 5], [30, 30, 30]])[1] == pytest.approx((9.2, 9.2))
    tasks = np.random.default_rng(1).normal([[0], [1], [3]], 0.5, (3, 8))
    scipys = stats.bootstrap(
        tuple(tasks),
        lambda *runs, axis: stats.trim_mean(np.concatenate(runs, axis), 0.25, axis),
        method="percentile",
        random_state=0,
    )
    assert interquartile_mean(tasks)[1] == pytest.approx(scipys.confidence_interval, abs=0.03)


def test_algorithms_are_pooled_only_where_each_task_has_one():
    def overall(*runs):
        same = {"task": None, "params": {}, "pretrain": 0}
        rows = [same | {"env": env, "algorithm": name, "gap": gap} for env, name, gap in runs]
        return {each["algorithm"]: each["iqm_gap"] for each in overall_gaps(rows)}

    assert overall(("A", "ppo", 1), ("B", "dqn", 2)) == {"ppo and dqn": 1.5}
    assert overall(("A", "ppo", 1), ("B", "dqn", 2), ("B", "ppo", 5)) == {"ppo": 3, "dqn": 2}


def test_doing_nothing_has_a_bidders_whole_gap_even_where_payoffs_are_drawn():
    result = ilmgym.evaluate("FlexiblePlant", "idle", episodes=2)
    assert result.gap == pytest.approx(1, abs=1e-9)
