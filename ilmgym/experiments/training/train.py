"""Training an agent, comparing it with the benchmarks, and keeping it all in a run folder."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ilmgym.core.game import Game
from ilmgym.core.make import make_market
from ilmgym.core.market import Market, Recipe
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation.bench import evaluation_market
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.runs import (
    RunFolder,
    RunSpec,
    claimed,
    file_digests,
    model_bytes,
    networks_in,
    version_meant,
    versions,
    with_networks_described,
    with_networks_read,
)
from ilmgym.experiments.training.algorithms import full_recipe
from ilmgym.files import write_atomically
from ilmgym.params import whole_number
from ilmgym.plugins.registry import market_id, market_name

_LEAST = {"seed": 0, "steps": 0, "n_envs": 1, "episodes": 1, "pretrain": 0}


def train(
    env: str,
    out: str | Path,
    params: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
    algorithm: str | None = None,
    steps: int | None = None,
    n_envs: int | None = None,
    episodes: int | None = None,
    pretrain: int | None = None,
    self_play: bool = False,
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """What `ilmgym train` does. Returns the results: `score`, `regret`, `secure` and more.

    `params` are the environment's, and `settings` the algorithm's. What is left out comes from the
    run that is resumed, or else from the market's recipe.
    """
    if not isinstance(env, str):
        raise InputError(
            "train needs an environment's name, which its folder records; name a market of your "
            "own with ilmgym.register(markets={NAME: CLASS})"
        )
    choices: dict[str, Any] = {
        "params": with_networks_read(params) if params else None,
        "seed": seed,
        "algorithm": algorithm and algorithm.lower(),
        "steps": steps,
        "n_envs": n_envs,
        "episodes": episodes,
        "pretrain": pretrain,
        "self_play": self_play or None,
        "settings": settings or None,
    }
    choices = {name: value for name, value in choices.items() if value is not None}
    choices |= {k: whole_number(k, v, _LEAST[k]) for k, v in choices.items() if k in _LEAST}
    spec, folder = RunSpec(market_name(env), **choices), RunFolder(out)
    local = spec.params
    if resume and overwrite:
        raise InputError("choose one of --resume and --overwrite")
    if resume and folder.exists():
        spec = replace(spec, env=version_meant(env, [folder.spec().env]))
        spec = _resumed_spec(folder, spec, ["env", *choices])
        local = {} if folder.record()["status"] == "complete" else folder.local_params()
    elif not overwrite and any(file.exists() for file in folder.files()):
        raise InputError(
            f"{out}: holds a run already; add --resume or --overwrite, or change --out"
        )
    record = run(spec, local, folder, overwrite)
    return summary(record) | {"folder": str(folder.path), "report": str(folder.report_file)}


def summary(record: Mapping[str, Any]) -> dict[str, Any]:
    spec = record["spec"]
    head = {"id": record["id"], "reference": record["reference"], "days": record["days"]}
    training = {name: spec[name] for name in ("algorithm", "seed", "pretrain", "self_play")}
    return head | training | record["training"] | record["results"]


def prepare(spec: RunSpec, params: Mapping[str, Any]) -> tuple[Market[Any], Recipe]:
    """The training market and the full recipe, or an InputError."""
    market = make_market(spec.env, params)
    if spec.self_play and not isinstance(market, Game):
        raise InputError(f"{spec.env} has a single agent, so it cannot be trained by self-play")
    if spec.self_play and spec.pretrain:
        raise InputError("--pretrain imitates one agent's optimum, so it cannot join --self-play")
    sizes = {name: getattr(spec, name) for name in ("steps", "n_envs", "episodes")}
    recipe = full_recipe(market, spec.algorithm, spec.settings)
    return market, replace(recipe, **{k: v for k, v in sizes.items() if v is not None})


def run(
    spec: RunSpec,
    params: Mapping[str, Any],
    folder: RunFolder,
    overwrite: bool = False,
    plays: dict[str, Play] | None = None,
) -> dict[str, Any]:
    """Carry a run to its end and return its record.

    `params` are the spec's, with local paths. `plays` are the benchmarks', as in `Bench`.
    """
    begun = folder.record() if folder.exists() and not overwrite else {}
    if begun.get("status") == "complete":
        return begun
    digests, params = file_digests(params), spec.in_force(params)
    market, recipe = prepare(spec, params)
    if begun and folder.checkpoint_file.exists():  # the market's recipe may have changed since
        recipe = Recipe(**begun["recipe"])

    from ilmgym.experiments.reports.run import write_report
    from ilmgym.experiments.training.learning import learn
    from ilmgym.experiments.training.tasks import SelfPlay, Solo

    examined = market if market.days is None else evaluation_market(spec.env, params)
    setting = market, examined, recipe.episodes
    task = SelfPlay(*setting) if spec.self_play else Solo(*setting, plays)
    filled = {name: getattr(recipe, name) for name in ("algorithm", "steps", "n_envs", "episodes")}
    given = market.Params.renamed(spec.params)
    record = {
        "status": "running",
        "id": market_id(spec.env),
        "reference": market.reference,
        "days": market.days and market.days.summary,
        "spec": replace(spec, **filled).plain(),
        "params": with_networks_described(dict(market.params) | given),
        "networks": list(networks_in(spec.params)),
        "directory": begun.get("directory", Path.cwd()),
        "files_sha256": digests,
        "recipe": asdict(recipe),
        "versions": versions(),
    }

    with claimed(folder.path):
        for file in folder.files() if overwrite else ():
            file.unlink(missing_ok=True)
        folder.keep_networks(spec.params)
        folder.write_record(record)
        try:
            model, history = learn(task, market, spec, recipe, folder.checkpoint_file)
        except InputError:  # if nothing was learnt, the repaired command may use the same folder
            for file in () if begun or folder.checkpoint_file.exists() else folder.files():
                file.unlink(missing_ok=True)
            raise
        write_atomically(folder.model_file, model_bytes(model))
        seconds = {"train_seconds": history.seconds, "train_cpu_seconds": history.cpu_seconds}
        record |= {
            "status": "complete",
            "training": {"steps": model.num_timesteps, **seconds},
            "results": task.results(model, history.curve),
            "curve": history.curve,
        }
        write_report(record, folder.report_file, lambda page: task.report(page, model, record))
        folder.write_record(record)
        folder.checkpoint_file.unlink(missing_ok=True)
    return folder.record()


def _resumed_spec(folder: RunFolder, asked: RunSpec, given: list[str]) -> RunSpec:
    """The folder's own spec, which nothing that is `given` may contradict."""
    spec = folder.spec()
    stored, wanted = spec.plain(), asked.plain()
    for name in given:
        if wanted[name] != (started := stored[name]):
            raise InputError(
                f"{folder.path}: was started with {name}={started!r}, not {wanted[name]!r}; "
                "leave that out to resume, or use --overwrite"
            )
    return spec
