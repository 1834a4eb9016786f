"""Training in stages, each of which is seeded afresh and ends in a checkpoint.

So a run that is killed and resumed gives the same model as one that is left alone.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from ilmgym.core.market import Market, Recipe
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation.play import Purpose, private_seed
from ilmgym.experiments.runs import RunSpec, model_bytes, model_from_bytes
from ilmgym.experiments.training.algorithms import build_model
from ilmgym.experiments.training.guided import SCENARIOS_AN_UPDATE, practise, teach
from ilmgym.experiments.training.imitation import imitate
from ilmgym.experiments.training.tasks import SelfPlay, Solo
from ilmgym.files import write_atomically
from ilmgym.progress import progress_bar

_MOST_STAGES, _PRACTICE_STAGES = 20, 3
_WARM_UP_SHARE, _LEAST_WARM_UP_STEPS = 0.1, 50_000


@dataclass
class History:
    stages: int = 0
    curve: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0
    cpu_seconds: float = 0.0

    def add_point(self, steps: int, measures: Mapping[str, Any], logger: Logger) -> None:
        self.curve.append({"steps": steps, **measures})
        for name, value in measures.items():
            if isinstance(value, float):
                logger.record(f"eval/{name}", value)
        logger.dump(steps)

    @contextmanager
    def timed(self) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        self.seconds += time.perf_counter() - wall
        self.cpu_seconds += time.process_time() - cpu


class _ScaledRewards(VecEnvWrapper):
    """Larger rewards make the critic's jitter, which its learning rate sets, matter less."""

    def __init__(self, envs: VecEnv, scale: float) -> None:
        super().__init__(envs)
        self._scale = scale

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self._scale * rewards, dones, infos


def learn(
    task: Solo | SelfPlay,
    market: Market[Any],
    spec: RunSpec,
    recipe: Recipe,
    checkpoint: Path,
    logs: Path | None,
) -> tuple[Any, History]:
    """Train from the checkpoint if there is one, or else from the start.

    `logs` is a folder for TensorBoard.
    """
    envs = task.training_env(recipe.n_envs)
    envs.set_attr("marks_truncation", recipe.settings["gamma"] != 0)
    if "reward_scale" in recipe.settings:
        envs = _ScaledRewards(envs, recipe.settings["reward_scale"])
    with _quick_torch(), _logger(logs) as logger:
        if checkpoint.exists():
            model, history = _load(checkpoint, recipe, envs)
        else:
            model, history = build_model(recipe, envs, spec.seed % 2**32), History()
            with history.timed():
                if spec.recipe == "guided":
                    teach(model, market, recipe.guided, spec.seed)
                elif spec.pretrain:
                    imitate(model, market, spec.pretrain, spec.seed)
            history.add_point(0, task.measure(model), logger)
            if spec.recipe == "guided":
                _save(checkpoint, model, history)
        model.set_logger(logger)
        if spec.recipe == "guided" and not market.sequential:
            for _ in practice_stages(model, market, recipe, spec.seed, history):
                history.add_point(model.num_timesteps, task.measure(model), logger)
                _save(checkpoint, model, history)
            return model, history

        ends = _stage_ends(recipe, envs.num_envs, market.horizon)
        rate = partial(_learning_rate, recipe, bool(spec.pretrain), max(ends, default=0))
        with progress_bar(f"Training {recipe.algorithm.upper()}", recipe.steps) as show:

            def goes_on(*_: Any) -> bool:
                _bound_exploration(model, recipe)
                show(model.num_timesteps)
                return True

            for end in ends[history.stages :]:
                seed = private_seed(Purpose.TRAINING, spec.seed, history.stages)
                with history.timed():
                    _train_stage(model, seed, end, rate, goes_on)
                history.stages += 1
                history.add_point(model.num_timesteps, task.measure(model), logger)
                _save(checkpoint, model, history)
    return model, history


def practice_stages(
    model: Any, market: Market[Any], recipe: Recipe, seed: int, history: History
) -> Iterator[None]:
    """The guided recipe's practice, which yields after each stage that is still to do."""
    steps_an_update = SCENARIOS_AN_UPDATE * recipe.guided.tries
    total = -(-recipe.steps // steps_an_update)
    stages = min(_PRACTICE_STAGES, total)
    with progress_bar("Practising", total * steps_an_update) as show:
        for stage in range(history.stages, stages):
            updates = range(total * stage // stages, total * (stage + 1) // stages)
            own_seed = private_seed(Purpose.TRAINING, seed, stage)
            with history.timed():
                for _ in practise(model.policy, market, recipe.guided, updates, total, own_seed):
                    model.num_timesteps += steps_an_update
                    show(model.num_timesteps)
            history.stages += 1
            yield


def _stage_ends(recipe: Recipe, n_envs: int, horizon: int) -> list[int]:
    """The step counts at which stages end: after whole rollouts, and two episodes or more."""
    rollout = recipe.settings.get("n_steps", 1)
    rollouts = -(-recipe.steps // (rollout * n_envs))
    stages = min(_MOST_STAGES, rollouts, max(1, rollouts * rollout // (2 * horizon)))
    return [rollouts * (stage + 1) // stages * rollout * n_envs for stage in range(stages)]


def _learning_rate(recipe: Recipe, imitated: bool, last: int, steps: float) -> float:
    """Falls to zero at the step `last`.

    After imitation it first rises from zero: until the critic has learnt, full-sized updates would
    undo what was taught.
    """
    share = max(0.0, 1 - steps / (last + 1))
    if imitated:
        share *= min(1.0, steps / max(_WARM_UP_SHARE * last, _LEAST_WARM_UP_STEPS))
    return float(recipe.settings["learning_rate"] * share)


def _bound_exploration(model: Any, recipe: Recipe) -> None:
    """A policy stays a few standard deviations from a fined limit, and pays for that margin.

    A ceiling that falls to `final_log_std` lets it start wide and end close to the limit. The
    floor `least_log_std` leaves enough margin to cover the errors of its network.
    """
    floor, ceiling = (recipe.settings.get(name) for name in ("least_log_std", "final_log_std"))
    if ceiling is not None:
        ceiling += (model.policy.log_std_init - ceiling) * (1 - model.num_timesteps / recipe.steps)
    if (floor, ceiling) != (None, None):
        model.policy.log_std.data.clamp_(floor, ceiling)


def _train_stage(
    model: Any, seed: int, end: int, rate: Callable[[float], float], goes_on: Callable[..., bool]
) -> None:
    set_random_seed(seed % 2**32)
    model.action_space.seed(seed)
    model.env.seed(seed)
    model.set_env(model.env, force_reset=True)
    # SB3 measures progress towards the end of this stage, not of the whole run.
    model.lr_schedule = lambda remaining: rate((1 - remaining) * end)
    # SB3 counts the interval in rollouts, or in episodes if the algorithm replays them.
    every = model.n_envs if hasattr(model, "replay_buffer") else 1
    interval = every if model.logger.output_formats else None
    model.learn(
        end - model.num_timesteps, goes_on, log_interval=interval, reset_num_timesteps=False
    )


def _save(checkpoint: Path, model: Any, history: History) -> None:
    saved = (model_bytes(model), getattr(model, "replay_buffer", None), vars(history))
    write_atomically(checkpoint, pickle.dumps(saved))


def _load(checkpoint: Path, recipe: Recipe, envs: Any) -> tuple[Any, History]:
    try:
        content, replay_buffer, history = pickle.loads(checkpoint.read_bytes())
    except Exception as error:
        raise InputError(f"{checkpoint}: damaged; delete it to train from the start") from error
    model = model_from_bytes(recipe.algorithm, content, envs)
    if replay_buffer is not None:
        model.replay_buffer = replay_buffer
    return model, History(**history)


@contextmanager
def _logger(folder: Path | None) -> Iterator[Logger]:
    logger = Logger(None, [] if folder is None else [TensorBoardOutputFormat(str(folder))])
    try:
        yield logger
    finally:
        logger.close()


@contextmanager
def _quick_torch() -> Iterator[None]:
    """Small networks are quickest on one thread, and give the same result on any core count."""
    distribution = torch.distributions.Distribution
    threads, validates = torch.get_num_threads(), distribution._validate_args
    torch.set_num_threads(1)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        distribution.set_default_validate_args(validates)
