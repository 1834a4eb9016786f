"""A user's own numbers in place of a drawn scenario."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.actions import checked_actions, random_actions
from ilmgym.core.chance import Chance, episode_keys, seed_keys
from ilmgym.core.market import Market
from ilmgym.errors import InputError, unknown

_SAMPLES = (64, 4096)  # decisions; the large one is drawn only if a value is outside the small one
_SEED = 2**62 + 1
_SLACK = 0.05  # of the range, since a sample stops short of its ends


def scenario_option(options: Mapping[str, Any] | None, *others: str) -> Any:
    """The scenario among the options of `reset`. A warning names any that mean nothing."""
    for name in (options or {}).keys() - (known := {"scenario", *others}):
        warnings.warn(
            f"reset ignores the option {name!r}; it knows {' and '.join(sorted(known))}. Give "
            f"your own numbers as options={{'scenario': {{{name!r}: ...}}}}",
            stacklevel=3,
        )
    return (options or {}).get("scenario")


def applied(market: Market[Any], state: Any, scenario: Mapping[str, Any]) -> Any:
    """`state` with the values of `scenario`: under each name one number, or one for each row."""
    if not hasattr(scenario, "items"):
        raise InputError("scenario: give a dict from names to numbers, like env.unwrapped.scenario")
    drawn = market.read_scenario(state)
    values = {}
    for name, value in scenario.items():
        if name not in drawn:
            raise unknown("name", name, drawn, "scenario")
        values[name] = _column(name, value, drawn[name])
    changed = market.with_scenario(state, values)
    _warn_if_unseen(market, values)
    return changed


def _column(name: str, value: Any, like: Array) -> Array:
    is_text = like.dtype.kind in "OU"
    try:
        column = np.broadcast_to(np.asarray(value, object if is_text else float), like.shape)
    except (TypeError, ValueError):
        each = f", or one for each of the {len(like)} rows" if len(like) > 1 else ""
        raise InputError(f"scenario: {name}={value!r}: must be a number{each}") from None
    if is_text:
        return column.copy()
    if not np.isfinite(column).all():
        raise InputError(f"scenario: {name} must be finite; leave it out to have it drawn")
    typed = column.astype(like.dtype)
    if like.dtype.kind != "f" and (typed != column).any():
        wanted = "0 or 1" if like.dtype.kind == "b" else "a whole number"
        raise InputError(f"scenario: {name}={column[typed != column][0]:g}: must be {wanted}")
    return typed


def _warn_if_unseen(market: Market[Any], values: Mapping[str, Array]) -> None:
    suspects = {name: v.astype(float) for name, v in values.items() if v.dtype.kind in "biuf"}
    ranges: dict[str, tuple[float, float]] = {}
    for decisions in _SAMPLES:
        if suspects:
            ranges = _ranges(market, decisions)
            outside = {n: _outside(v, *ranges[n]) for n, v in suspects.items() if n in ranges}
            suspects = {name: column for name, column in outside.items() if len(column)}
    if suspects:
        name, column = next(iter(suspects.items()))
        more = f" (and so are {len(suspects) - 1} more)" if len(suspects) > 1 else ""
        warnings.warn(
            f"scenario: {name}={column[0]:g} is outside the range of training, about "
            f"{ranges[name][0]:.4g} to {ranges[name][1]:.4g}{more}, so a policy may not cope",
            stacklevel=2,
        )


def _outside(column: Array, least: float, greatest: float) -> Array:
    slack = _SLACK * (greatest - least) + 1e-6 * max(abs(least), abs(greatest))
    return column[(column < least - slack) | (column > greatest + slack)]


def _ranges(market: Market[Any], decisions: int) -> dict[str, tuple[float, float]]:
    """The least and greatest value of each input, in a sample that is kept with the market."""
    kept = vars(market).setdefault("_scenario_ranges", {})
    if decisions not in kept:
        seen: dict[str, list[Array]] = {}
        for state in _sample(market, decisions):
            for name, column in market.read_scenario(state).items():
                if column.dtype.kind in "biuf":
                    seen.setdefault(name, []).append(np.array([column.min(), column.max()], float))
        joined = {name: np.concatenate(columns) for name, columns in seen.items()}
        kept[decisions] = {name: (each.min(), each.max()) for name, each in joined.items()}
    return kept[decisions]


def _sample(market: Market[Any], decisions: int) -> Iterator[Any]:
    """Scenarios; or the states of episodes, half of them played at random and half idle."""
    size = max(2, decisions // min(market.horizon, 16) if market.sequential else decisions)
    keys = episode_keys(seed_keys([_SEED]), np.arange(size))
    steps = np.arange(size) % (1 if market.sequential else market.horizon)
    yield (state := market.draw(Chance(keys, steps)))
    for step in range(1, market.horizon if market.sequential else 0):
        actions = random_actions(market.action_space, Chance(keys, np.full(size, -1 - step)))
        actions[::2] = checked_actions(market.action_space, market.idle(state), size)[::2]
        yield (state := market.advance(state, actions, Chance(keys, np.full(size, step))))
