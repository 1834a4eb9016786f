"""A policy's decisions as a table in physical units, beside the optimum's."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ilmgym.arrays import Array
from ilmgym.core.episodes import Episodes, info_columns
from ilmgym.core.make import MarketSource
from ilmgym.core.market import Market, Outcome
from ilmgym.data.tables.grid import open_grid
from ilmgym.data.tables.read import folded, number, read_table, text
from ilmgym.errors import InputError, unknown
from ilmgym.experiments.evaluation.bench import Bench, as_trained, evaluation_market, play_all
from ilmgym.experiments.evaluation.play import Play, first_episodes
from ilmgym.experiments.evaluation.policies import as_policy
from ilmgym.files import read_json
from ilmgym.params import whole_number

Scenarios: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | str | Path

OPTIMAL = "optimal_"
"""What the names of the optimum's columns begin with."""
_ROW = ("policy", "episode", "step", "regret")
_VERDICT = ("payoff", "secure", "reason", "cost")


def rollout(
    env: MarketSource, policy: Any, episodes: int = 1, seed: int = 0, **params: Any
) -> pd.DataFrame:
    """Play a policy, and return one row for each decision. The arguments are those of `evaluate`.

    The columns are `episode` and `step`; the scenario; each bid or move; `payoff` and the rest of
    the outcome; the same for the optimum in that state, each led by `optimal_`; and `regret`.
    A shielded policy adds `shield_acted` and `shield_failed`.
    """
    bench, [(played, _)] = play_all(env, [policy], episodes, seed, params)
    return decision_table(bench, played)


def decision_table(bench: Bench, played: Play) -> pd.DataFrame:
    market = bench.market
    own = list(zip(played.states, played.actions, played.outcomes, strict=True))
    best: Sequence[Any] = [None] * market.horizon
    regrets = None
    if market.reference != "none":
        optimum = bench.play("optimal")
        if market.sequential and market.has_value:
            optima = bench.optimal_actions(played)
            outcomes = map(market.settle, played.states, optima)
            best = list(zip(played.states, optima, outcomes, strict=True))
            regrets = bench.regrets(played, optima)
        else:  # the same states; or, without `value`, the optimum's own course of the episode
            best = list(zip(optimum.states, optimum.actions, optimum.outcomes, strict=True))
            regrets = bench.regrets(played)
    steps = [_columns(market, *pair) for pair in zip(own, best, strict=True)]
    episode, step = np.divmod(np.arange(played.payoffs.size), market.horizon)
    columns = {name: np.stack([each[name] for each in steps], axis=1).ravel() for name in steps[0]}
    regret = np.nan if regrets is None else regrets.T.ravel()
    columns |= {name: flags.T.ravel() for name, flags in played.shield.items()}
    return pd.DataFrame({"episode": episode, "step": step, **columns, "regret": regret})


def decide(
    env: MarketSource, policy: Any, scenario: Scenarios, seed: int = 0, **params: Any
) -> pd.DataFrame:
    """The policy's decision for your own numbers: one row for each scenario, as in `rollout`.

    Args:
        env: An environment's name or id, or a market.
        policy: Anything that `evaluate` takes.
        scenario: Values under the names of `env.unwrapped.scenario`. Give a dict of numbers or of
            columns, a list of dicts, a DataFrame, or a CSV, xlsx or JSON file.
        seed: What the scenario leaves out is drawn as by `reset(seed=seed)`, alike in every row.
        params: The environment's. They override those that a run folder was trained with.
    """
    market = evaluation_market(*as_trained(env, [policy], params))
    return decisions_for(market, policy, scenario, seed)


def decisions_for(market: Market[Any], policy: Any, scenario: Scenarios, seed: int) -> pd.DataFrame:
    acting, key = as_policy(market, policy), first_episodes(whole_number("seed", seed, 0), 1)
    drawn = Episodes(market, 1)
    drawn.start(key)
    given = scenario
    if isinstance(scenario, str | Path):
        given = _read_scenarios(scenario, market.read_scenario(drawn.state))
    try:
        values, rows = _scenario_columns(given)
        episodes = Episodes(market, rows)
        episodes.start(key.repeat(rows), values)
    except InputError as error:
        if isinstance(scenario, str | Path):
            raise InputError(f"{scenario}: {str(error).removeprefix('scenario: ')}") from None
        raise
    state, (actions, shield) = episodes.state, acting.decide(episodes)
    best, regret = None, np.full(rows, np.nan)
    if market.reference != "none":
        optima = episodes.optimal_actions()
        best = state, optima, market.settle(state, optima)
        if market.has_value:
            regret = market.value(state, optima) - market.value(state, actions)
    columns = _columns(market, (state, actions, market.settle(state, actions)), best)
    index = scenario.index if isinstance(scenario, pd.DataFrame) else None
    table = pd.DataFrame(columns | shield | {"regret": regret}, index=index)
    inputs = list(market.read_scenario(state))
    table.attrs = {"scenario": inputs, "drawn": [name for name in inputs if name not in values]}
    return table


def _columns(
    market: Market[Any], own: tuple[Any, Array, Outcome], best: tuple[Any, Array, Outcome] | None
) -> dict[str, Array]:
    """One decision of each episode. A name that is taken is led by its part, as `outcome_price`."""
    scenario = market.read_scenario(own[0])
    columns = {f"scenario_{k}" if k in _ROW + _VERDICT else k: v for k, v in scenario.items()}
    for prefix, (state, actions, outcome) in [("", own), *([(OPTIMAL, best)] if best else [])]:
        taken = {*scenario, *_ROW, *_VERDICT}
        parts = {"action": market.itemise_action(state, actions), "outcome": info_columns(outcome)}
        for part, values in parts.items():
            for name, column in _flat(values).items():
                free = name not in taken or (part == "outcome" and name in _VERDICT)
                columns[prefix + (name if free else f"{part}_{name}")] = column
                taken.add(name)
    return columns


def _flat(columns: Mapping[str, Array]) -> dict[str, Array]:
    """A detail with further axes becomes a column for each entry."""
    return {
        "_".join([name, *map(str, place)]): np.asarray(values)[:, *place]
        for name, values in columns.items()
        for place in np.ndindex(np.shape(values)[1:])
    }


def _scenario_columns(scenario: Any) -> tuple[dict[str, Any], int]:
    """The user's values by name, and the number of scenarios in them."""
    if isinstance(scenario, list | tuple) and all(isinstance(row, Mapping) for row in scenario):
        if any(row.keys() != scenario[0].keys() for row in scenario):
            raise InputError("scenario: all rows must set the same names")
        scenario = pd.DataFrame(scenario)
    if not isinstance(scenario, Mapping | pd.DataFrame | pd.Series):
        raise InputError("scenario: give a dict from names to numbers, a table or a file")
    values = dict(scenario.items())
    if isinstance(scenario, pd.DataFrame) and len(values) < scenario.shape[1]:
        twice = scenario.columns[scenario.columns.duplicated()][0]
        raise InputError(f"scenario: {twice} is given twice")
    lengths = [len(v) for v in values.values() if hasattr(v, "__len__") and np.ndim(v)]
    rows = len(scenario) if isinstance(scenario, pd.DataFrame) else max(lengths, default=1)
    if not rows:
        raise InputError("scenario: has no rows")
    return values, rows


def _read_scenarios(path: str | Path, drawn: Mapping[str, Array]) -> Any:
    if Path(path).suffix.lower() == ".json":
        return read_json(Path(path))
    by_folded = {folded(name): name for name in drawn}
    with open_grid(path, lambda cells: sum(folded(cell) in by_folded for cell in cells)) as grid:
        for header in filter(None, grid.header):
            if header not in drawn and folded(header) not in by_folded:
                raise unknown("name", header, drawn, f"{path}, line {grid.header_line}")
        names = [each if each in drawn else by_folded[folded(each)] for each in grid.header if each]
    kinds = {name: text if drawn[name].dtype.kind in "OUb" else number for name in names}
    table = read_table(path, [kind(name) for name, kind in kinds.items()])
    columns = dict(table.columns)
    for name in (name for name in names if drawn[name].dtype.kind == "b"):
        words = np.array([cell.lower() for cell in table[name]])
        table.require(np.isin(words, ("0", "1", "false", "true")), name, "must be 0 or 1")
        columns[name] = np.isin(words, ("1", "true"))
    return columns
