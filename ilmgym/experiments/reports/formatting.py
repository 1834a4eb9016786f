"""Numbers and results as people read them, in the terminal and in reports alike."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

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


def is_numeric(cells: Iterable[str]) -> bool:
    return all(_NUMBERS.fullmatch(cell) for cell in cells)


def with_interval(value: Any, interval: Sequence[Any] | None, text: Callable[[float], str]) -> str:
    if value is None or math.isnan(value):
        return "-"
    if interval is None or None in interval or text(interval[0]) == text(interval[1]):
        return text(value)
    return f"{text(value)} [{text(interval[0])}, {text(interval[1])}]"


MEASURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "score": ("Score", "{:z.4f}".format),
    "regret": ("Regret ($)", dollars_text),
    "payoff": ("Payoff ($)", dollars_text),
    "secure": ("Secure", "{:.1%}".format),
}


def measure_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """A column for each measure that some row has, with its intervals."""
    return {
        title: [with_interval(row.get(name), row.get(f"{name}_interval"), text) for row in rows]
        for name, (title, text) in MEASURES.items()
        if name == "score" or any(row.get(name) is not None for row in rows)
    }


def comparison_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """`rows` are evaluations as dicts."""
    return pd.DataFrame({"Policy": [row["policy"] for row in rows], **measure_columns(rows)})


def markdown_table(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """For the manual, which would read text between two dollar signs as mathematics."""
    lines = [columns, ["---"] * len(columns), *rows]
    cells = [[re.sub(r"([$|])", r"\\\1", cell_text(cell)) for cell in line] for line in lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
