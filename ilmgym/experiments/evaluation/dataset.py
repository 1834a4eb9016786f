"""A policy's decisions as a file, for imitation and offline reinforcement learning."""

import io
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.chance import Keys
from ilmgym.core.episodes import info_columns
from ilmgym.core.make import make_market
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation.bench import as_trained
from ilmgym.experiments.evaluation.play import first_episodes, play
from ilmgym.experiments.evaluation.policies import as_policy, as_run, policy_names, require_optimum
from ilmgym.experiments.runs import (
    RunFolder,
    RunSpec,
    model_from_bytes,
    networks_in,
    require_extra,
    with_networks_described,
)
from ilmgym.experiments.workers import Parcel, run_tasks
from ilmgym.files import to_json, write_atomically
from ilmgym.plugins.registry import market_id, market_name
from ilmgym.progress import progress_bar

FORMAT_VERSION = 1

_TASKS = 32
_MINARI_ID = re.compile(r"(\w[\w-]+/)*\w[\w-]*")


def decisions(market: Market[Any], policy: Any, keys: Keys) -> dict[str, Array]:
    """A row for each decision, episode after episode."""
    label = "Solving optima" if policy == "optimal" else "Playing"
    played = play(market, as_policy(market, policy), keys, label)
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
        columns["cost"] = np.array([info_columns(each)["cost"] for each in played.outcomes])
    columns |= played.shield
    return {name: np.concatenate(column.swapaxes(0, 1)) for name, column in columns.items()}


def write_dataset(
    env: str,
    params: Mapping[str, Any],
    size: int,
    seed: int,
    out: Path,
    workers: int = 1,
    scheduler: str | None = None,
    *,
    policy: str = "optimal",
    minari: bool = False,
    overwrite: bool = True,
) -> dict[str, Any]:
    """Write `size` decisions as .npz, as .csv or as the Minari dataset `out`. Returns a summary."""
    if minari:
        name, out = _minari_place(out.as_posix())
    elif out.suffix not in (".npz", ".csv"):
        raise InputError(f"{out}: a dataset's name must end in .npz or .csv, or add --minari")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already; add --overwrite, or change --out")
    trained, params = as_trained(env, [policy], params)
    env = market_name(str(trained))
    market = make_market(env, params)
    if policy == "optimal":
        require_optimum(market, "there is no optimal play to export; choose another with --policy")
    acting = as_policy(market, policy)
    keys = first_episodes(seed, -(-size // market.horizon))
    out.parent.mkdir(parents=True, exist_ok=True)
    if scheduler is None and workers == 1:
        data = decisions(market, policy if policy == "optimal" else acting, keys)
    else:
        sent: Any = policy
        if policy not in policy_names(market):
            sent = *RunFolder(policy).packed_model(), RunFolder(policy).spec()
        data = _distributed((env, Parcel.pack(params), sent), keys, workers, scheduler)
    data = {"episode": np.arange(size) // market.horizon} | {k: v[:size] for k, v in data.items()}
    about = {"env": env, "params": with_networks_described(params), "seed": seed}
    about |= {"reference": market.reference, "policy": policy}
    about |= {"shielded": True} if acting.shield else {}
    names = {
        "observation_names": list(market.observation_names),
        "action_names": list(market.action_names),
    }
    if minari:
        _write_minari(name, out, data, market, params, about | names)
        about["minari_id"] = name
    elif out.suffix == ".npz":
        buffer = io.BytesIO()
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "about": to_json(about)}
        arrays.update(names, **data)
        np.savez_compressed(buffer, **arrays)
        write_atomically(out, buffer.getvalue())
    else:
        _write_csv(data, out)
        described = {"format_version": FORMAT_VERSION} | about | names
        write_atomically(out.with_name(f"{out.name}.json"), to_json(described))
    return about | {"file": out, "decisions": size, "payoff": data["payoff"].mean()}


def _distributed(
    shared: tuple[Any, ...], keys: Keys, workers: int, scheduler: str | None
) -> dict[str, Array]:
    shares = np.array_split(keys, min(_TASKS, len(keys)))
    tasks = {index: (*shared, share) for index, share in enumerate(shares)}
    parts = {}
    with progress_bar("Playing", len(tasks)) as show:
        for index, result in run_tasks(_play_apart, tasks, workers, scheduler):
            if isinstance(result, BaseException):
                raise result
            parts[index] = result
            show(len(parts))
    return {name: np.concatenate([parts[index][name] for index in tasks]) for name in parts[0]}


def _play_apart(
    env: str, parcel: Parcel, policy: str | tuple[str, bytes, RunSpec], keys: Keys
) -> dict[str, Array]:
    with parcel.unpacked() as params:
        player = (
            policy if isinstance(policy, str) else as_run(model_from_bytes(*policy[:2]), policy[2])
        )
        return decisions(make_market(env, params), player, keys)


def _write_csv(data: Mapping[str, Array], out: Path) -> None:
    import pandas as pd

    from ilmgym.data.tables.export import write_csv

    columns = {
        name if values.ndim == 1 else f"{name}_{index}": column
        for name, values in data.items()
        for index, column in enumerate(values.reshape(len(values), -1).T)
    }
    write_csv(pd.DataFrame(columns), out)


def _minari_place(name: str) -> tuple[str, Path]:
    """The full id of a Minari dataset, and its folder."""
    require_extra("minari", "minari", "--minari")
    from minari.storage import get_dataset_path

    if not _MINARI_ID.fullmatch(name):
        raise InputError(
            f"--out {name}: with --minari this is a dataset's id, such as ilmgym/optima-v0, and "
            "not a path; MINARI_DATASETS_PATH chooses the folder"
        )
    if root := os.environ.get("MINARI_DATASETS_PATH"):  # Minari fails to write under a relative one
        os.environ["MINARI_DATASETS_PATH"] = str(Path(root).absolute())
    name = name if re.search(r"-v\d+$", name) else f"{name}-v0"
    return name, get_dataset_path(name)


def _write_minari(
    name: str,
    folder: Path,
    data: Mapping[str, Array],
    market: Market[Any],
    params: Mapping[str, Any],
    about: Mapping[str, Any],
) -> None:
    import minari
    from minari.data_collector import EpisodeBuffer

    episodes = []
    for start in range(0, len(data["step"]), market.horizon):
        rows: Any = {key: column[start : start + market.horizon] for key, column in data.items()}
        last = np.arange(len(rows["step"])) == len(rows["step"]) - 1
        # As in Minari's own collector, `infos` begin with an entry for the reset.
        infos = {k: np.insert(rows[k], 0, 0) for k in ("payoff", "secure", "cost") if k in rows}
        seen: Any = np.concatenate([rows["observation"], rows["next_observation"][-1:]])
        episodes.append(
            EpisodeBuffer(
                observations=seen,
                actions=rows["action"],
                rewards=rows["reward"],
                terminations=rows["terminated"],
                truncations=last & ~rows["terminated"],
                infos=infos,
            )
        )
    # Minari keeps the environment as JSON, which cannot hold a network that is an object.
    spec: Any = gym.spec(market_id(about["env"]))
    spec = None if networks_in(params) else replace(spec, kwargs=spec.kwargs | dict(params))
    shutil.rmtree(folder, ignore_errors=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* is (set to )?None")  # the author and the like
        dataset = minari.create_dataset_from_buffers(
            name,
            episodes,
            env=spec,
            observation_space=market.observation_space,
            action_space=market.action_space,
            algorithm_name=about["policy"],
            description=f"The policy {about['policy']} in {market_id(about['env'])}",
        )
    dataset.storage.update_metadata({k: v for k, v in about.items() if k not in ("env", "params")})
