"""Training an agent, comparing it with the benchmarks, and keeping it all in a run folder."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ilmgym.core.game import Game
from ilmgym.core.make import make_market, market_class
from ilmgym.core.market import Guidance, Market, Recipe, defines
from ilmgym.core.shield import has_limits, require_limits
from ilmgym.errors import InputError, unknown
from ilmgym.experiments.evaluation.bench import at_stake, evaluation_market
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.evaluation.policies import require_optimum
from ilmgym.experiments.reports.formatting import market_remarks
from ilmgym.experiments.runs import (
    CONTRIB_CLASSES,
    RunFolder,
    RunSpec,
    claimed,
    file_digests,
    model_bytes,
    networks_in,
    require_extra,
    version_meant,
    versions,
    with_networks_described,
    with_networks_read,
)
from ilmgym.experiments.training.algorithms import full_recipe, import_string, plain_recipe
from ilmgym.files import write_atomically
from ilmgym.params import whole_number
from ilmgym.plugins.registry import market_id, market_name

RECIPES = ("plain", "guided")
_GUIDED_SETTINGS = {"updates": 1, "tries": 2}  # and the least of each
_RATE_AFTER_LESSONS = 0.1  # PPO at its full rate undoes what was taught
_MIXED_POLICY = "ilmgym.experiments.training.mixed:MixedPolicy"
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
    evaluation_params: Mapping[str, Any] | None = None,
    tensorboard: bool = False,
    recipe: str | None = None,
    shield: bool | None = None,
) -> dict[str, Any]:
    """What `ilmgym train` does. Returns the results: `gap`, `score`, `insecure` and more.

    What is left out comes from the run that is resumed, or else from the market's recipe.

    Args:
        env: An environment's name or id.
        out: The run folder.
        params: The environment's parameters.
        seed: The seed of training; 0 by default.
        algorithm: ppo, a2c, sac, td3, dqn, recurrent_ppo or maskable_ppo.
        steps: The number of decisions to train on.
        n_envs: The number of environments in a batch.
        episodes: The number of episodes in an evaluation.
        pretrain: The number of optimal decisions to imitate first.
        self_play: Whether to train all the bidders of a game.
        settings: Arguments of the algorithm's Stable-Baselines3 class.
        resume: Whether to continue the run in `out`.
        overwrite: Whether to replace it.
        evaluation_params: Parameters that differ in the environment on which the agent is judged.
        tensorboard: Whether to write logs for TensorBoard, to `out`/tensorboard.
        recipe: `plain` learns from rewards alone, and is the default. `guided` learns from the
            optima, or from the payoff of every bid; `pretrain` and `steps` then size it.
        shield: Whether the agent acts behind the shield. By default only a guided operator does.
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
        "settings": {name: _storable(name, each) for name, each in (settings or {}).items()}
        or None,
        "evaluation_params": evaluation_params or None,
        "recipe": recipe and recipe.lower(),
        "shield": shield,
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
    if networks_in(with_networks_read(spec.evaluation_params)):
        raise InputError("evaluation_params: name a network or its file; an object is not stored")
    try:
        record = run(spec, local, folder, overwrite, tensorboard=tensorboard, announces=True)
    except OSError as error:
        if folder.exists() and folder.record()["status"] != "complete":
            error.add_note(f"Once that is fixed, train(..., {str(out)!r}, resume=True) continues.")
        raise
    return summary(record) | {"folder": str(folder.path), "report": str(folder.report_file)}


def _storable(name: str, setting: Any) -> Any:
    return import_string(setting) if name == "policy" else setting


def finished_record(folder: RunFolder) -> dict[str, Any]:
    """run.json. If it is from before gaps were measured, they are worked out from its payoffs."""
    record = folder.record()
    results = record["results"]
    if "gap" in results or record["spec"]["self_play"]:
        return record | {"results": {"gap": None, "gap_to_bound": None} | results}
    payoffs = {row["policy"]: row["payoff"] for row in results["policies"]}
    role: Any = market_class(RunSpec.stored(record["spec"]).env).role
    if not isinstance(role, str):
        role = "bidder" if results["secure"] is None else "operator"
    stake = at_stake(role, payoffs["optimal"], payoffs["idle"])
    for row in (results, *results["policies"]):
        row["gap"], row["gap_to_bound"] = row["regret"] / stake if stake > 0 else None, None
        row["insecure"] = None if row["secure"] is None else 1 - row["secure"]
        row |= {"gain": row["payoff"] - payoffs["idle"], "at_stake": stake, "role": role}
    record["curve"] = _with_gaps(record["curve"], results)
    results["gap_before_rl"] = record["curve"][0]["gap"]
    return record


def _with_gaps(curve: list[dict[str, Any]], results: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Points that were stored without a gap get it from their payoff and the final results."""
    for point in curve:
        if "gap" not in point and "gain" in results:
            short = results["payoff"] - point["payoff"]
            gap = results["gap"]
            point["gap"] = None if gap is None else gap + short / results["at_stake"]
            point["gain"] = results["gain"] - short
    return curve


def summary(record: Mapping[str, Any]) -> dict[str, Any]:
    spec = record["spec"]
    head = {"id": record["id"], "reference": record["reference"], "days": record["days"]}
    head["market_remarks"] = record.get("remarks", [])
    training = {name: spec[name] for name in ("algorithm", "seed", "pretrain", "self_play")}
    training |= {"recipe": spec.get("recipe", "plain"), "shielded": bool(spec.get("shield"))}
    return head | training | record["training"] | record["results"]


def with_shield_chosen(spec: RunSpec, market: Market[Any]) -> RunSpec:
    """The guided recipe shields a market with limits, unless a sequential one gives no margins.

    Such a market may do best to fall short now, and so save its means for later.
    """
    if spec.shield is not None or spec.recipe != "guided":
        return replace(spec, shield=bool(spec.shield))
    suits = not market.sequential or defines(market, "limit_margins")
    return replace(spec, shield=suits and has_limits(market))


def _guided_recipe(spec: RunSpec, market: Market[Any]) -> Recipe:
    require_optimum(market, "there is nothing to guide training; use --recipe plain")
    if spec.algorithm not in (None, "ppo"):
        raise InputError(f"--recipe guided trains PPO's network; leave out --algo {spec.algorithm}")
    own: dict[str, Any] = {
        name: whole_number(name, spec.settings[name], least)
        for name, least in _GUIDED_SETTINGS.items()
        if name in spec.settings
    }
    guidance = market.recipe.guided
    guidance = replace(guidance, lessons=spec.pretrain or guidance.lessons, **own)
    if spec.shield is False:  # nothing will remove a violation, so its whole fine counts
        guidance = replace(guidance, fine_share=1.0)
    recipe = full_recipe(market, "ppo", {k: v for k, v in spec.settings.items() if k not in own})
    if recipe.policy is None and "policy_kwargs" not in spec.settings:
        settings = {k: v for k, v in recipe.settings.items() if k != "policy_kwargs"}
        recipe = replace(recipe, layers=guidance.layers, settings=settings)
        if guidance.learns_combinations and not settings.get("use_sde"):
            settings = settings | {"policy_kwargs": {"counts": list(guidance.whole_numbers)}}
            recipe = replace(recipe, policy=_MIXED_POLICY, settings=settings)
    if market.sequential and "learning_rate" not in spec.settings:
        rate = _RATE_AFTER_LESSONS * recipe.settings["learning_rate"]
        recipe = replace(recipe, settings={**recipe.settings, "learning_rate": rate})
    steps = guidance.steps if spec.steps is None else spec.steps
    return replace(recipe, steps=steps, guided=replace(guidance, steps=steps))


def checked_recipe(spec: RunSpec, market: Market[Any]) -> Recipe:
    """The full recipe, or an InputError if the run makes no sense."""
    if spec.recipe not in RECIPES:
        raise unknown("recipe", spec.recipe, RECIPES)
    if spec.self_play and (spec.recipe == "guided" or spec.shield):
        raise InputError("--recipe guided and --shield serve one agent, so not --self-play")
    if spec.shield:
        require_limits(market)
    if spec.self_play and not isinstance(market, Game):
        raise InputError(f"{spec.env} has a single agent, so it cannot be trained by self-play")
    if spec.self_play and spec.pretrain:
        raise InputError("--pretrain imitates one agent's optimum, so it cannot join --self-play")
    if spec.pretrain:
        require_optimum(market, "there is nothing to imitate; leave --pretrain out")
    sizes = {name: getattr(spec, name) for name in ("steps", "n_envs", "episodes")}
    if spec.recipe == "guided":
        recipe = _guided_recipe(spec, market)
    else:
        recipe = full_recipe(market, spec.algorithm, spec.settings)
    if spec.self_play and recipe.algorithm in CONTRIB_CLASSES:
        raise InputError(
            f"--self-play carries no memory and no masks; use ppo, not {recipe.algorithm}"
        )
    if spec.pretrain and recipe.algorithm == "recurrent_ppo":
        raise InputError("--pretrain imitates single decisions, so it cannot teach recurrent_ppo")
    return replace(recipe, **{k: v for k, v in sizes.items() if v is not None})


def run(
    spec: RunSpec,
    params: Mapping[str, Any],
    folder: RunFolder,
    overwrite: bool = False,
    plays: dict[str, Play] | None = None,
    *,
    tensorboard: bool = False,
    announces: bool = False,
) -> dict[str, Any]:
    """Carry a run to its end and return its record.

    `params` are the spec's, with local paths. `plays` are the benchmarks', as in `Bench`. A run
    that `announces` first prints what its market has read and assumed.
    """
    begun = folder.record() if folder.exists() and not overwrite else {}
    if begun.get("status") == "complete":
        return finished_record(folder)
    digests, params = file_digests(params), spec.in_force(params)
    market = make_market(spec.env, params)
    if begun:
        folder.warn_if_refitted(market)
    recipe, spec = checked_recipe(spec, market), with_shield_chosen(spec, market)
    if begun and folder.checkpoint_file.exists():  # the market's recipe may have changed since
        recipe = Recipe(
            **begun["recipe"] | {"guided": Guidance(**begun["recipe"].get("guided", {}))}
        )
    if spec.recipe == "guided":
        spec = replace(spec, pretrain=recipe.guided.lessons)
    logs = recipe.settings.get("tensorboard_log")
    if tensorboard or (begun and folder.tensorboard.is_dir()):
        logs = folder.tensorboard
    if logs:
        require_extra("tensorboard", "tensorboard", "logging for TensorBoard")
    task = _task(spec, params, market, recipe.episodes, plays)
    filled = {name: getattr(recipe, name) for name in ("algorithm", "steps", "n_envs", "episodes")}
    given = market.Params.renamed(spec.params)
    files = {name: given[name] for name in digests.keys() & given.keys()}  # not a worker's copies
    record = {
        "status": "running",
        "id": market_id(spec.env),
        "reference": market.reference,
        "days": market.days and market.days.summary,
        "remarks": list(market.remarks),
        "spec": replace(spec, **filled).plain(),
        "params": with_networks_described(dict(market.params) | given),
        "values_in_force": with_networks_described(market.values_in_force() | files),
        "networks": list(networks_in(spec.params)),
        "directory": begun.get("directory", Path.cwd()),
        "files_sha256": digests,
        "recipe": plain_recipe(recipe),
        "versions": versions(),
    }

    from ilmgym.experiments.training.learning import learn

    with claimed(folder.path):
        for file in folder.files() if overwrite else ():
            file.unlink(missing_ok=True)
        folder.keep_networks(spec.params)
        folder.write_record(record)
        for line in market_remarks(record) if announces else ():
            print(line, file=sys.stderr, flush=True)
        try:
            logs = Path(logs) if logs else None
            model, history = learn(task, market, spec, recipe, folder.checkpoint_file, logs)
        except InputError:  # if nothing was learnt, the repaired command may use the same folder
            for file in () if begun or folder.checkpoint_file.exists() else folder.files():
                file.unlink(missing_ok=True)
            raise
        write_atomically(folder.model_file, model_bytes(model))
        seconds = {"train_seconds": history.seconds, "train_cpu_seconds": history.cpu_seconds}
        results = task.results(model, history.curve)
        record |= {
            "status": "complete",
            "training": {"steps": model.num_timesteps, **seconds},
            "results": results,
            "curve": _with_gaps(history.curve, results),
        }
        _write_report(task, model, record, folder)
        folder.write_record(record)
        folder.checkpoint_file.unlink(missing_ok=True)
    return folder.record()


def redraw(folder: RunFolder, figures: str | None) -> list[Path]:
    """Write a finished run's report again. Returns the files of its `figures`, in that format."""
    model, record, spec = folder.load_model(), finished_record(folder), folder.spec()
    params = spec.in_force(folder.local_params())
    folder.warn_if_refitted(market := make_market(spec.env, params))
    task = _task(spec, params, market, record["spec"]["episodes"], None)
    with claimed(folder.path):
        return _write_report(task, model, record, folder, figures)


def _task(
    spec: RunSpec,
    params: Mapping[str, Any],
    market: Market[Any],
    episodes: int,
    plays: dict[str, Play] | None,
) -> Any:
    examined = market
    if market.days is not None or spec.evaluation_params:
        changed = market.Params.changed(params, spec.evaluation_params, spec.env)
        examined = evaluation_market(spec.env, changed)
        _warn_if_refitted(market, examined, market.Params.renamed(spec.evaluation_params))

    from ilmgym.experiments.training.tasks import SelfPlay, Solo  # torch takes seconds to import

    if spec.self_play:
        return SelfPlay(market, examined, episodes)
    return Solo(market, examined, episodes, plays, spec)


def _warn_if_refitted(
    trained: Market[Any], judged: Market[Any], changes: Mapping[str, Any]
) -> None:
    """Calibration follows the parameters, so one change can bring others that nobody asked for."""
    if not (changes and getattr(trained.params, "calibrate", False)) or "network" in changes:
        return
    then, now = trained.values_in_force(), judged.values_in_force()
    unasked = then.keys() - {"days", *changes}
    if differing := sorted(name for name in unasked if repr(then[name]) != repr(now.get(name))):
        warnings.warn(
            f"the task on which the agent is judged also differs in {', '.join(differing)}, which "
            "were fitted anew; to keep one as in training, set it (`ilmgym show` gives its value)",
            stacklevel=2,
        )


def _write_report(
    task: Any, model: Any, record: Mapping[str, Any], folder: RunFolder, figures: str | None = None
) -> list[Path]:
    from ilmgym.experiments.reports.run import write_report

    findings = partial(task.report, model=model, record=record)
    return write_report(record, folder.report_file, findings, figures)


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
