"""Between a state's arrays, (batch, entry), and a scenario's named columns, (batch,)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.errors import InputError


def named(names: Sequence[str], table: Array) -> dict[str, Array]:
    return dict(zip(names, table.T.copy(), strict=True))


def replaced(
    names: Sequence[str],
    table: Array,
    values: Mapping[str, Array],
    least: float = -np.inf,
    most: float = np.inf,
) -> Array:
    """A copy of `table` with the columns that `values` give, which must lie within the bounds."""
    table = table.copy()
    for column, name in enumerate(names):
        if name in values:
            table[:, column] = given = np.asarray(values[name])
            require(given >= least, name, given, f"must be at least {least:g}")
            require(given <= most, name, given, f"must be at most {most:g}")
    return table


def unused_draws(count: int) -> list[str]:
    """A quantity that does not vary is still observed as a random number, which changes nothing."""
    return [f"unused_draw_{index}" for index in range(count)]


def positions_of(
    table: Floats, middle: Floats, spread: Floats, drawn: Floats, values: Mapping[str, Array]
) -> Floats:
    """Where each entry of `table` lies within `spread` of its `middle`, clipped to -1 to 1."""
    positions, fixed = np.empty_like(table), spread == 0
    positions[:, ~fixed] = ((table - middle)[:, ~fixed] / spread[~fixed]).clip(-1, 1)
    positions[:, fixed] = replaced(unused_draws(fixed.sum()), drawn[:, fixed], values, -1, 1)
    return positions


def require(holds: Bools, name: str, column: Array, cause: str) -> None:
    """Refuse a scenario by the first value in `column` for which the rule does not hold."""
    if not np.all(holds):
        raise InputError(f"scenario: {name}={np.extract(~holds, column)[0]:g}: {cause}")


def require_positive(names: Sequence[str], table: Array) -> None:
    for name, column in zip(names, table.reshape(len(table), -1).T, strict=True):
        require(column > 0, name, column, "must be positive")


def position(value: Floats, least: float, greatest: float, otherwise: Floats) -> Floats:
    """Where values lie in one range, clipped to -1 to 1, or `otherwise` if it has no width."""
    if greatest <= least:
        return otherwise
    return np.clip(2 * (value - least) / (greatest - least) - 1, -1, 1)


def distinct(labels: Iterable[object]) -> list[str]:
    """The labels as text. Those that repeat are numbered, as parallel branches are: 7#1, 7#2."""
    texts = list(map(str, labels))
    counts, seen = Counter(texts), Counter[str]()
    for place, text in enumerate(texts):
        seen[text] += 1
        texts[place] = f"{text}#{seen[text]}" if counts[text] > 1 else text
    return texts
