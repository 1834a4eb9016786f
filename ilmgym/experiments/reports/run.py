"""report.html of a training run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter

from ilmgym.arrays import Array
from ilmgym.core.market import Market
from ilmgym.experiments.evaluation.bench import Bench
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.reports.formatting import cell_text, comparison_table, dollars_text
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
SELF_PLAY_COLUMNS = {
    "exploitability": "Exploitability ($)",
    "payoff": "Payoff ($)",
    "markup": "Markup",
    "price": "Clearing price",
}


def write_report(
    record: Mapping[str, Any], path: Path, add_findings: Callable[[Page], None]
) -> None:
    spec, training, recipe = record["spec"], record["training"], record["recipe"]
    page = Page(f"{spec['algorithm'].upper()} on {record['id']}")
    imitation = f", after imitating {spec['pretrain']:,} optimal decisions" * bool(spec["pretrain"])
    page.text(
        f"Trained for {training['steps']:,} steps in {training['train_seconds']:.0f} s with seed "
        f"{spec['seed']}{imitation}, and evaluated on {spec['episodes']} episodes that it had not "
        "seen."
    )
    if record["days"]:
        page.text(f"Series: {record['days']}.")
    add_findings(page)

    page.heading("Set-up")
    network = {"n_envs": recipe["n_envs"], "layers": recipe["layers"]}
    parts = {
        "Parameters": {k: v for k, v in record["params"].items() if v is not None},
        "Algorithm": network | recipe["settings"],
        "Versions": record["versions"],
    }
    page.table(pd.DataFrame({"Part": list(parts), "Values": map(cell_text, parts.values())}))
    page.write(path)


def add_solo_findings(page: Page, record: Mapping[str, Any], bench: Bench, model: Any) -> None:
    results, reference = record["results"], record["reference"]
    page.heading("Against the optimum")
    page.table(
        comparison_table(results["policies"]),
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
    agent, optimal = (_quantities(bench.market, bench.play(p)) for p in (model, "optimal"))
    names = sorted(agent, key=lambda name: np.ptp(optimal[name]) == 0)[:_MOST_PANELS]
    columns, rows = min(3, len(names)), -(-len(names) // 3)
    size = 4.2 if len(names) == 1 else 3.0
    caption = "One point for each decision. On the line, the agent acts as the optimum does."
    with page.figure(caption, size * columns, size * rows) as figure:
        for index, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, index)
            _draw_actions(axes, name, optimal[name], agent[name])


def _quantities(market: Market[Any], played: Play) -> dict[str, Array]:
    steps = list(map(market.describe_action, played.states, played.actions))
    return {name: np.concatenate([s[name] for s in steps]).astype(float) for name in steps[0]}


def _draw_curve(
    whole: Axes, close: Axes, curve: list[dict[str, float]], others: list[dict[str, Any]]
) -> None:
    """The score beside the benchmarks', and its distance from 1 on a logarithmic scale."""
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


def _draw_actions(axes: Axes, name: str, optimal: Array, agent: Array) -> None:
    shown = slice(None, None, max(1, len(optimal) // _MOST_POINTS))
    axes.scatter(optimal[shown], agent[shown], s=8, alpha=0.35, linewidths=0)
    start = float(optimal[0])
    axes.axline((start, start), slope=1, color="0.3", linewidth=0.8)
    axes.set(title=name, xlabel="optimum", ylabel="agent")


def self_play_table(results: Mapping[str, Any]) -> pd.DataFrame:
    return _table(results["policies"], "policy", "All bid by", SELF_PLAY_COLUMNS)


def add_self_play_findings(
    page: Page, record: Mapping[str, Any], truthful: Mapping[str, float], stride: int
) -> None:
    results = record["results"]
    page.heading("Does the rule invite market power?")
    page.text(_verdict(results))
    page.table(
        self_play_table(results),
        "Means for one bidder and one decision. Exploitability is what a bidder would gain if "
        "it alone made its best response to the others' bids. Markup is how far a bid's price "
        "is above the truthful one, whether or not it wins.",
    )

    page.heading("Each bidder")
    if_truthful = {
        "truthful_exploitability": "Exploitability if all are truthful ($)",
        "truthful_payoff": "Payoff if all are truthful ($)",
    }
    page.table(_table(results["bidders"], "bidder", "Bidder", SELF_PLAY_COLUMNS | if_truthful))

    page.heading("Learning curve")
    caption = f"The shared policy without exploration, on one decision in {stride}."
    with page.figure(caption, 10, 3.4) as figure:
        _draw_curves(figure, record["curve"], truthful)


def _table(
    rows: list[Mapping[str, Any]], key: str, heading: str, columns: Mapping[str, str]
) -> pd.DataFrame:
    cells = {title: [dollars_text(row[name]) for row in rows] for name, title in columns.items()}
    return pd.DataFrame({heading: [row[key] for row in rows], **cells})


def _verdict(results: Mapping[str, Any]) -> str:
    price, truthful = results["price"], results["truthful_price"]
    change = f" ({price / truthful - 1:+.1%})" if truthful > 0 else ""
    return (
        f"Learned bids clear at {price:,.2f} on average, against {truthful:,.2f} when all bid "
        f"truthfully{change}. Mean exploitability went from "
        f"${dollars_text(results['exploitability_at_start'])} to "
        f"${dollars_text(results['exploitability'])}. The nearer it is to zero, the nearer these "
        "bids are to an equilibrium; it need not reach zero where rivals' costs are private."
    )


def _draw_curves(
    figure: Figure, curve: list[dict[str, float]], truthful: Mapping[str, float]
) -> None:
    names, steps = ("exploitability", "price", "markup"), [point["steps"] for point in curve]
    for axes, name in zip(figure.subplots(1, 3), names, strict=True):
        axes.plot(steps, [point[name] for point in curve], "o-", markersize=3, label="self-play")
        axes.axhline(truthful[name], color="C1", linestyle="--", linewidth=1, label="truthful")
        axes.set(title=SELF_PLAY_COLUMNS[name], xlabel="Training steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend()
