"""report.html of a training run."""

import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ilmgym.arrays import Array
from ilmgym.core.market import Market, take
from ilmgym.experiments.evaluation.bench import Bench
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.reports.formatting import (
    brief_text,
    cell_text,
    comparison_notes,
    comparison_table,
    dollars_text,
    gain_tables,
    market_remarks,
    method_title,
    percent_text,
    policy_title,
    with_interval,
)
from ilmgym.experiments.reports.page import CURVE_LABELS, Page, fit_curve_axes

BARE = "bare agent"
"""A shielded run's agent without its shield."""
_MOST_PANELS = 6
_MOST_POINTS = 1500
SELF_PLAY_COLUMNS = {
    "exploitability": "Exploitability ({money})",
    "payoff": "Payoff ({money})",
    "markup": "Markup",
    "price": "Clearing price",
}


def write_report(
    record: Mapping[str, Any],
    path: Path,
    add_findings: Callable[[Page], None],
    figures: str | None = None,
) -> list[Path]:
    spec, training, recipe = record["spec"], record["training"], record["recipe"]
    page = Page(f"{method_title(spec)} on {record['id']}")
    method, imitation = f"for {training['steps']:,} steps", ""
    if spec["pretrain"] and training["steps"]:
        imitation = f", after imitating {spec['pretrain']:,} optimal decisions"
    elif spec["pretrain"]:
        method = f"on {spec['pretrain']:,} optimal decisions"
    changed = spec.get("evaluation_params")
    page.text(
        f"Trained {method} in {training['train_seconds']:.0f} s with seed "
        f"{spec['seed']}{imitation}, and evaluated on {spec['episodes']} episodes that it had not "
        f"seen{f', with {cell_text(changed)}' * bool(changed)}."
    )
    for remark in market_remarks(record):
        page.text(remark)
    add_findings(page)

    page.heading("Set-up")
    network = {name: recipe.get(name) for name in ("policy", "n_envs", "layers")}
    parts = {
        "Parameters": record.get("values_in_force", record["params"]),
        "Algorithm": network | recipe["settings"],
        **({"Guidance": recipe["guided"]} if spec.get("recipe") == "guided" else {}),
        "Versions": record["versions"],
    }
    values = [
        "; ".join(
            f"{name}={brief_text(value)}" for name, value in part.items() if value is not None
        )
        for part in parts.values()
    ]
    page.table(
        pd.DataFrame({"Part": list(parts), "Values": values}), "run.json holds them in full."
    )
    return page.write(path, figures)


def add_solo_findings(page: Page, record: Mapping[str, Any], bench: Bench, played: Play) -> None:
    results, market = record["results"], bench.market
    has_optimum = record["reference"] != "none"
    page.heading("Against the reference" if has_optimum else "Against the benchmarks")
    page.text(_headline(record))
    remarks = [remark for row in results["policies"] for remark in row.get("remarks", ())]
    notes = [note for note in comparison_notes(results["policies"]) if note not in remarks]
    page.table(comparison_table(results["policies"]), " ".join(notes))
    for remark in remarks:
        page.text(remark)
    for title, table in gain_tables(results["policies"]).items():
        page.heading(title)
        page.table(table)

    caption = "The agent on the evaluation episodes, without exploration, and the benchmarks."
    caption += " The agent is behind the shield." * results.get("shielded", False)
    with page.figure(caption, 9, 4.2, heading="Learning curve") as figure:
        _draw_learning(figure, record["curve"], results["policies"], market.currency)

    if has_optimum:
        _add_actions(page, bench, played)
    caption = "The agent in the first of the evaluation episodes."
    # A market's own labels escape their dollar signs, as for `render`.
    with (
        page.figure(caption, 9.6, 6.0, heading="One episode") as figure,
        matplotlib.rc_context({"text.parse_math": True}),
    ):
        states = [take(state, [0]) for state in played.states]
        market.plot_episode(figure, states, list(played.actions[:, :1]))


def _headline(record: Mapping[str, Any]) -> str:
    results = record["results"]
    money = results.get("currency", "$")
    text = f"The agent gains {dollars_text(results['gain'])} {money} a decision over doing nothing."
    if results["gap"] is not None:
        text = f"The agent's gap to the reference is {percent_text(results['gap'])}."
    if results.get("shielded"):
        text += (
            f" That is behind the shield, which changed {results['shield_acted']:.1%} of its "
            f"actions and found no secure one at {results['shield_failed']:.1%} of the decisions."
        )
    rules = [row for row in results["policies"][1:] if row["policy"] not in ("optimal", BARE)]
    if better := [row["policy"] for row in rules if row["payoff"] > results["payoff"]]:
        text += f" It does worse than these benchmarks: {', '.join(better)}."
    if (share := results["secure_where_optimum_is"]) is not None:
        text += f" It is secure at {share:.1%} of the decisions where the reference is."
    practised = record["spec"]["pretrain"] and record["training"]["steps"]
    if practised and (gap := record["curve"][0]["gap"]) is not None:
        text += f" Imitation alone left a gap of {percent_text(gap)}."
    return text


def _add_actions(page: Page, bench: Bench, played: Play) -> None:
    market = bench.market
    agent, optimal = _quantities(market, played), _quantities(market, bench.play("optimal"))
    names = sorted(agent, key=lambda name: np.ptp(optimal[name]) == 0)[:_MOST_PANELS]
    columns, rows = min(3, len(names)), -(-len(names) // 3)
    size = 4.2 if len(names) == 1 else 3.0
    caption = "One point for each decision. On the line, the agent acts as the reference does."
    if market.sequential:
        caption += " Each follows its own course through the episode."
    with page.figure(caption, size * columns, size * rows, heading="Actions") as figure:
        for index, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, index)
            _draw_actions(axes, name, optimal[name], agent[name])


def _quantities(market: Market[Any], played: Play) -> dict[str, Array]:
    steps = list(map(market.describe_action, played.states, played.actions))
    return {name: np.concatenate([s[name] for s in steps]).astype(float) for name in steps[0]}


def _draw_learning(
    figure: Figure, curve: list[dict[str, Any]], policies: list[dict[str, Any]], money: str
) -> None:
    """The gap and the score where they exist, and otherwise the gain over doing nothing."""
    trained, *others = policies
    values = {name: np.array([p.get(name) for p in curve], float) for name in CURVE_LABELS}
    names = [name for name in ("gap", "score") if np.isfinite(values[name]).any()] or ["gain"]
    steps = [point["steps"] for point in curve]
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        factor = 100 if name == "gap" else 1
        agent = factor * values[name]
        axes.plot(steps, agent, "o-", markersize=3, label=policy_title(trained), zorder=3)
        if name == "gap":
            band = 100 * np.array([p.get("gap_interval") or [None] * 2 for p in curve], float)
            axes.fill_between(steps, *band.T, alpha=0.2, linewidth=0, label="interval")
        levels = {row["policy"]: factor * np.array(row[name], float) for row in others}
        for index, (policy, level) in enumerate(levels.items(), 1):
            axes.axhline(level, label=policy, color=f"C{index}", linestyle="--", linewidth=1)
        fit_curve_axes(axes, name, agent, list(levels.values()), money)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8)


def _draw_actions(axes: Axes, name: str, optimal: Array, agent: Array) -> None:
    shown = slice(None, None, max(1, len(optimal) // _MOST_POINTS))
    axes.scatter(optimal[shown], agent[shown], s=8, alpha=0.35, linewidths=0, label="decisions")
    ends = min(optimal.min(), agent.min()), max(optimal.max(), agent.max())
    axes.plot(ends, ends, color="0.3", linewidth=0.8, label="equal")
    axes.set(xlabel="reference", ylabel="agent")
    axes.set_title(textwrap.fill(name, 30), fontsize="medium")


def self_play_table(results: Mapping[str, Any]) -> pd.DataFrame:
    paid = {"operator_cost": "Operator's cost ({money})"} if "operator_cost" in results else {}
    return _table(results, "policies", "All bid by", SELF_PLAY_COLUMNS | paid)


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
        "truthful_exploitability": "Exploitability if all are truthful ({money})",
        "truthful_payoff": "Payoff if all are truthful ({money})",
    }
    page.table(_table(results, "bidders", "Bidder", SELF_PLAY_COLUMNS | if_truthful))

    page.heading("Learning curve")
    caption = f"The shared policy without exploration, on one decision in {stride}."
    with page.figure(caption, 10, 3.4) as figure:
        _draw_curves(figure, record["curve"], truthful, results.get("currency", "$"))


def _table(
    results: Mapping[str, Any], key: str, heading: str, columns: Mapping[str, str]
) -> pd.DataFrame:
    rows, money = results[key], results.get("currency", "$")
    cells = {heading: [row.get("policy", row.get("bidder")) for row in rows]}
    for name, title in columns.items():
        cells[title.format(money=money)] = [
            with_interval(row[name], None, dollars_text) for row in rows
        ]
    return pd.DataFrame(cells)


def _verdict(results: Mapping[str, Any]) -> str:
    price, truthful = results["price"], results["truthful_price"]
    change = f" ({price / truthful - 1:+.1%})" if truthful > 0 else ""
    return (
        f"Learned bids clear at {price:,.2f} on average, against {truthful:,.2f} when all bid "
        f"truthfully{change}. Mean exploitability went from "
        f"{dollars_text(results['exploitability_at_start'])} to "
        f"{dollars_text(results['exploitability'])} {results.get('currency', '$')}. "
        "The nearer it is to zero, the nearer these "
        "bids are to an equilibrium; it need not reach zero where rivals' costs are private."
    )


def _draw_curves(
    figure: Figure, curve: list[dict[str, float]], truthful: Mapping[str, float], money: str
) -> None:
    names, steps = ("exploitability", "price", "markup"), [point["steps"] for point in curve]
    for axes, name in zip(figure.subplots(1, 3), names, strict=True):
        axes.plot(steps, [point[name] for point in curve], "o-", markersize=3, label="self-play")
        axes.axhline(truthful[name], color="C1", linestyle="--", linewidth=1, label="truthful")
        axes.set(title=SELF_PLAY_COLUMNS[name].format(money=money), xlabel="Training steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
