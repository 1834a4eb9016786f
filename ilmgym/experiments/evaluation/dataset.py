"""Optimal decisions, for imitation and offline reinforcement learning."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.chance import Keys
from ilmgym.core.make import make_market
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation import policies
from ilmgym.experiments.evaluation.play import first_episodes, play
from ilmgym.experiments.workers import Parcel, run_tasks
from ilmgym.files import to_json, write_atomically
from ilmgym.progress import progress_bar

FORMAT_VERSION = 1

_TASKS = 32


def optimal_decisions(market: Market[Any], keys: Keys) -> dict[str, Array]:
    """A row for each decision of optimal play, episode after episode."""
    played = play(market, policies.optimal(market), keys, "Solving optima")
    step = np.indices(played.payoffs.shape)[0]
    last = step == market.horizon - 1
    columns = {
        "step": step,
        "observation": played.observations[:-1],
        "action": played.actions.astype(market.action_space.dtype),
        "payoff": played.payoffs,
        "reward": played.rewards,
        "next_observation": played.observations[1:],
        "terminated": last & market.sequential,
        "truncated": last & (not market.sequential),
    }
    if played.secure is not None:
        columns["secure"] = played.secure
    return {name: np.concatenate(column.swapaxes(0, 1)) for name, column in columns.items()}


def write_dataset(
    env: str,
    params: Mapping[str, Any],
    size: int,
    seed: int,
    out: Path,
    workers: int = 1,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Write `size` optimal decisions as .npz or .csv, and return a summary."""
    if out.suffix not in (".npz", ".csv"):
        raise InputError(f"{out}: a dataset's name must end in .npz or .csv")
    market = make_market(env, params)
    keys = first_episodes(seed, -(-size // market.horizon))
    out.parent.mkdir(parents=True, exist_ok=True)
    if scheduler is None and workers == 1:
        data = optimal_decisions(market, keys)
    else:
        data = _distributed(env, Parcel.pack(params), keys, workers, scheduler)
    data = {"episode": np.arange(size) // market.horizon} | {k: v[:size] for k, v in data.items()}
    about = {"env": env, "params": params, "seed": seed, "reference": market.reference}
    if out.suffix == ".npz":
        buffer = io.BytesIO()
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "about": to_json(about), **data}
        np.savez_compressed(buffer, **arrays)
        write_atomically(out, buffer.getvalue())
    else:
        _write_csv(data, out)
    return about | {"file": out, "decisions": size, "payoff": data["payoff"].mean()}


def _distributed(
    env: str, parcel: Parcel, keys: Keys, workers: int, scheduler: str | None
) -> dict[str, Array]:
    shares = np.array_split(keys, min(_TASKS, len(keys)))
    tasks = {index: (env, parcel, share) for index, share in enumerate(shares)}
    parts = {}
    with progress_bar("Solving optima", len(tasks)) as show:
        for index, result in run_tasks(_solve, tasks, workers, scheduler):
            if isinstance(result, BaseException):
                raise result
            parts[index] = result
            show(len(parts))
    return {name: np.concatenate([parts[index][name] for index in tasks]) for name in parts[0]}


def _solve(env: str, parcel: Parcel, keys: Keys) -> dict[str, Array]:
    with parcel.unpacked() as params:
        return optimal_decisions(make_market(env, params), keys)


def _write_csv(data: Mapping[str, Array], out: Path) -> None:
    import pandas as pd

    from ilmgym.data.tables.export import write_csv

    columns = {
        name if values.ndim == 1 else f"{name}_{index}": column
        for name, values in data.items()
        for index, column in enumerate(values.reshape(len(values), -1).T)
    }
    write_csv(pd.DataFrame(columns), out)
