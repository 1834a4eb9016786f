"""The task of one agent, judged against the optimum."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Array
from ilmgym.core.market import Market
from ilmgym.experiments.evaluation.bench import Bench
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.evaluation.policies import benchmark_names
from ilmgym.experiments.reports.formatting import comparison_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from stable_baselines3.common.vec_env import VecEnv

    from ilmgym.experiments.reports.page import Page

_REFERENCES = {
    "analytic": "a closed form",
    "exact": "a proved global optimum",
    "local": "the best of several starts on a non-convex problem, not proved global",
    "bound": "an upper bound, since it sees what the agent cannot",
}
_LOWEST_SCORE_SHOWN = -1.0
_MOST_PANELS = 6
_MOST_POINTS = 1500


class Solo:
    """See `Task`, and `Bench` for `plays`."""

    def __init__(
        self,
        training: Market[Any],
        evaluation: Market[Any],
        episodes: int,
        plays: dict[str, Play] | None,
    ) -> None:
        self._market = training
        self._bench = Bench(evaluation, episodes, seed=0, plays=plays)

    def training_env(self, n_envs: int) -> "VecEnv":
        from ilmgym.core.sb3 import MarketVecEnv

        return MarketVecEnv(self._market, n_envs)

    def measure(self, model: Any) -> dict[str, float]:
        payoff = float(self._bench.play(model).payoffs.mean())
        return {"payoff": payoff, "score": float(self._bench.score(payoff))}

    def results(self, model: Any, curve: list[dict[str, float]]) -> dict[str, Any]:
        agent = asdict(self._bench.evaluate(model, "agent"))
        others = [self._bench.evaluate(name, name) for name in benchmark_names(self._market)]
        before = {"score_before_rl": curve[0]["score"]}
        return agent | before | {"policies": [agent, *map(asdict, others)]}

    @staticmethod
    def table(results: Mapping[str, Any]) -> pd.DataFrame:
        return comparison_table(results["policies"])

    def report(self, page: "Page", model: Any, record: Mapping[str, Any]) -> None:
        results, reference = record["results"], record["reference"]
        page.heading("Against the optimum")
        page.table(
            self.table(results),
            "Means for one decision, with 95 % intervals over episodes. A score of 1 is optimal, "
            "and 0 is the best action that ignores the observation. The optimum is "
            f"{_REFERENCES[reference]} ({reference}).",
        )
        if (share := results["secure_where_optimum_is"]) is not None:
            page.text(f"The agent is secure at {share:.1%} of the decisions where the optimum is.")
        if record["spec"]["pretrain"]:
            page.text(f"Imitation alone scored {results['score_before_rl']:.4f}.")

        page.heading("Learning curve")
        with page.figure("The agent on the evaluation episodes, without exploration.", 9) as figure:
            whole, close = figure.subplots(1, 2)
            _draw_curve(whole, close, record["curve"], results["policies"][1:])

        page.heading("The agent's action against the optimal one")
        agent, optimal = (self._quantities(self._bench.play(p)) for p in (model, "optimal"))
        names = sorted(agent, key=lambda name: np.ptp(optimal[name]) == 0)[:_MOST_PANELS]
        columns, rows = min(3, len(names)), -(-len(names) // 3)
        size = 4.2 if len(names) == 1 else 3.0
        caption = "One point for each decision. On the line, the agent acts as the optimum does."
        with page.figure(caption, size * columns, size * rows) as figure:
            for index, name in enumerate(names, 1):
                axes = figure.add_subplot(rows, columns, index)
                _draw_actions(axes, name, optimal[name], agent[name])

    def _quantities(self, played: Play) -> dict[str, Array]:
        steps = list(map(self._bench.market.describe_action, played.states, played.actions))
        return {name: np.concatenate([s[name] for s in steps]).astype(float) for name in steps[0]}


def _draw_curve(
    whole: "Axes", close: "Axes", curve: list[dict[str, float]], others: list[dict[str, Any]]
) -> None:
    """The score beside the benchmarks', and its distance from 1 on a logarithmic scale."""
    from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter

    steps = [point["steps"] for point in curve]
    scores = np.array([point["score"] for point in curve])
    whole.plot(steps, scores, "o-", markersize=3, label="agent")
    close.plot(steps, np.where(scores < 1, 1 - scores, np.nan), "o-", markersize=3)
    for index, other in enumerate(others, 1):
        score = other["score"]
        style: dict[str, Any] = {"color": f"C{index}", "linestyle": "--", "linewidth": 1}
        whole.axhline(score, label=f"{other['policy']} ({score:z.2f})", **style)
        if score < 1 - 1e-9:
            close.axhline(1 - score, **style)
    low = max(_LOWEST_SCORE_SHOWN, min(0.0, *np.nan_to_num(scores)))
    whole.set(ylabel="Score", ylim=(low - 0.1, 1.1))
    whole.legend(loc="lower right", frameon=True, framealpha=0.9)
    if np.isfinite(scores).any():
        close.set_yscale("log")
        close.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        close.yaxis.set_minor_formatter(NullFormatter())
    close.set_ylabel("1 - score")
    for axes in (whole, close):
        axes.set_xlabel("Training steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_actions(axes: "Axes", name: str, optimal: Array, agent: Array) -> None:
    shown = slice(None, None, max(1, len(optimal) // _MOST_POINTS))
    axes.scatter(optimal[shown], agent[shown], s=8, alpha=0.35, linewidths=0)
    start = float(optimal[0])
    axes.axline((start, start), slope=1, color="0.3", linewidth=0.8)
    axes.set(title=name, xlabel="optimum", ylabel="agent")
