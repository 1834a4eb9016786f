"""Numbers and results as people read them, in the terminal and in reports alike."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ilmgym.experiments.evaluation.shield import SHIELDED

Row = Mapping[str, Any]

_LONGEST_VALUE = 200
_NUMBERS = re.compile(r"([-+\d,.e%\[\] ]|to)*")


def number_text(value: float) -> str:
    """Two decimals from 100 up, and about four significant digits below."""
    if abs(value) < 1e-9:
        return "0"
    if abs(value) < 1e-3:
        return f"{value:.2g}"
    text = f"{value:,.2f}" if abs(value) >= 100 else f"{value:.4f}"
    return text.rstrip("0").rstrip(".")


def dollars_text(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.2f}"


def cell_text(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell_text, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={cell_text(item)}" for key, item in value.items())
    return number_text(value) if isinstance(value, float) else str(value)


def brief_text(value: Any) -> str:
    """A long list or dict is cut short, with the number of its entries."""
    text = cell_text(value)
    if isinstance(value, str) or len(text) <= _LONGEST_VALUE or not hasattr(value, "__len__"):
        return text
    return f"{text[:_LONGEST_VALUE].rpartition(', ')[0]}, ... ({len(value)} entries)"


def algorithm_title(name: str) -> str:
    """Such as Recurrent PPO for recurrent_ppo."""
    kind, _, base = name.rpartition("_")
    return f"{kind.capitalize()} {base.upper()}".strip()


def is_numeric(cells: Iterable[str]) -> bool:
    return all(_NUMBERS.fullmatch(cell) for cell in cells)


def with_interval(value: Any, interval: Sequence[Any] | None, text: Callable[[float], str]) -> str:
    if value is None or math.isnan(value):
        return "-"
    if interval is None or None in interval or np.isnan(interval).any():
        return text(value)
    if text(interval[0]) == text(interval[1]):
        return text(value)
    return f"{text(value)} [{text(interval[0])}, {text(interval[1])}]"


def percent_text(share: float) -> str:
    decimals = 0 if abs(share) >= 10 else 3 if 5e-6 <= abs(share) < 1e-3 else 2
    return f"{share:z,.{decimals}%}"


def _score_text(score: float) -> str:
    return f"{score:z,.1f}" if abs(score) >= 10 else f"{score:z.4f}"


def _milliseconds_text(seconds: float) -> str:
    return np.format_float_positional(1000 * seconds, 2, False, False, trim="-")


MEASURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "gap": ("Gap", percent_text),
    "gap_to_bound": ("Gap to bound", percent_text),
    "insecure": ("Insecure", percent_text),
    "shield_acted": ("Shield acted", percent_text),
    "shield_failed": ("Shield failed", percent_text),
    "decision_seconds": ("Time (ms)", _milliseconds_text),
    "score": ("Score", _score_text),
    "regret": ("Regret ({money})", dollars_text),
    "gain": ("Gain over idle ({money})", dollars_text),
}
_REFERENCES = {
    "analytic": "a closed form",
    "exact": "a proved global optimum",
    "local": "the best that a search finds, which is not proved to be the global optimum",
    "bound": "an optimum that sees what the agent cannot",
    "bracket": "the best known policy, which an agent may beat",
}


def measure_columns(rows: Sequence[Row], brief: bool = False) -> dict[str, list[str]]:
    """A column for each measure that some row has. If `brief`, only the first has intervals."""
    leading = "gain" if all(row.get("gap") is None for row in rows) else "gap"
    money = " or ".join(sorted({row.get("currency") or "" for row in rows} - {""})) or "$"
    columns = {}
    for name, (title, text) in MEASURES.items():
        bare = brief and name != leading
        cells = [
            with_interval(r.get(name), None if bare else _interval_of(r, name), text) for r in rows
        ]
        if set(cells) != {"-"}:
            columns[title.format(money=money)] = cells
    return columns


def _interval_of(row: Row, name: str) -> Sequence[Any] | None:
    if name == "insecure" and row.get("secure_interval"):
        return [1 - end for end in reversed(row["secure_interval"])]
    return row.get(f"{name}_interval")


def policy_title(row: Row) -> str:
    """The policy's name, which says so if it was shielded."""
    name = str(row["policy"])
    return name.removesuffix(SHIELDED) + SHIELDED if row.get("shielded") else name


def method_title(run: Row) -> str:
    """How a run was trained, from its spec or its results: such as `PPO + shield`."""
    method = (
        "Guided training" if run.get("recipe") == "guided" else algorithm_title(run["algorithm"])
    )
    return method + SHIELDED * bool(run.get("shield") or run.get("shielded"))


def comparison_table(rows: Sequence[Row], brief: bool = False) -> pd.DataFrame:
    """`rows` are evaluations as dicts."""
    columns = {"Policy": list(map(policy_title, rows)), **measure_columns(rows, brief)}
    if rows[0]["reference"] == "none":
        cells = [with_interval(row["payoff"], row["payoff_interval"], dollars_text) for row in rows]
        columns[f"Payoff ({rows[0]['currency']})"] = cells
    return pd.DataFrame(columns)


def comparison_notes(rows: Sequence[Row]) -> list[str]:
    """What is needed to read `comparison_table`, and then what the evaluations remark."""
    first = rows[0]
    reference, money = first["reference"], first.get("currency", "$")
    notes = ["Means for one decision, with 95 % intervals over episodes. Time is processor time."]
    stake = "cost" if first["role"] == "operator" else "gain over doing nothing"
    if reference == "none":
        notes.append("This market has no optimum, so policies are compared by payoff alone.")
    else:
        share = "no gap is given, since nothing is at stake: the reference's mean"
        if first["gap"] is not None:
            share = "the gap is regret as a share of the reference's mean"
        notes += [
            f"The reference, the policy named optimal, is {_REFERENCES[reference]} ({reference}).",
            f"A score of 1 is the reference's and 0 the best constant action's; {share} {stake}, "
            f"{dollars_text(first['at_stake'])} {money}.",
        ]
    if first.get("bound") is not None:
        payoffs = {
            "No policy can expect a payoff above": (first["bound"], first["bound_standard_error"])
        }
        for row in (row for row in rows if row["policy"] == "optimal"):
            payoffs["The reference's is"] = row["payoff"], row["payoff_standard_error"]
        for words, (mean, error) in payoffs.items():
            spread = "" if error is None else f" (standard error {dollars_text(error)})"
            notes[-1] += f" {words} {dollars_text(mean)} {money}{spread}."
    return notes + [remark for row in rows for remark in row.get("remarks", ())]


def gain_tables(rows: Sequence[Row]) -> dict[str, pd.DataFrame]:
    """The gain by its parts, for an episode and for a year, where the market has them. By title."""
    tables = {}
    for key, span in (("gain_per_episode", "an episode"), ("gain_per_year", "a year")):
        if rows[0].get(key):
            cells = [
                {"Policy": policy_title(row)}
                | {_title(part): dollars_text(gain) for part, gain in row[key].items()}
                for row in rows
            ]
            tables[f"Gain over idle in {span} ({rows[0]['currency']})"] = pd.DataFrame(cells)
    return tables


def _title(name: str) -> str:
    return name[:1].upper() + name[1:].replace("_", " ")


def market_remarks(record: Row) -> list[str]:
    """What the market of a run has read and assumed."""
    return [f"Series: {record['days']}."] * bool(record["days"]) + record.get("remarks", [])


def markdown_table(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """For the manual, which would read text between two dollar signs as mathematics."""
    lines = [columns, ["---"] * len(columns), *rows]
    cells = [[re.sub(r"([$|])", r"\\\1", cell_text(cell)) for cell in line] for line in lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
