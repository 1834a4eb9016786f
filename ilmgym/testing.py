"""`check_market`: the rules that every environment keeps, for ours and for plugin authors'."""

import copy
import math
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import Any, get_args

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from ilmgym.arrays import Array, Bools
from ilmgym.core.actions import checked_actions, choice_counts, random_actions
from ilmgym.core.chance import Chance
from ilmgym.core.episodes import allowed_actions, info_columns
from ilmgym.core.game import Game
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.market import Market, Reference, defines, holds_cvxpy, take
from ilmgym.core.single import MarketEnv
from ilmgym.core.vector import MarketVectorEnv
from ilmgym.experiments.evaluation import policies as benchmarks
from ilmgym.experiments.evaluation.play import BatchPolicy, first_episodes, play

__all__ = ["check_market"]

_RIVALS = 96
"""About how many other actions challenge the optimum in each scenario."""


def check_market(env: MarketSource, scenarios: int = 16, seed: int = 0, **params: Any) -> None:
    """Raise an AssertionError that names the first rule that the market breaks.

    `env` is a name, a `Market` class or an instance. Each of the `scenarios` costs one optimum.
    """
    market = make_market(env, params)
    _check_spaces(market)
    _check_reference(market)
    _check_names(market)
    optima = []
    states = _states(market, scenarios, seed)
    for state in states:
        before = pickle.dumps(copy.deepcopy(state))
        best = _legal(market, _reference_action(market, state), _size(market, state), "optimum")
        _check_observation(market, state)
        _check_outcomes(market, state, best, seed, is_last=state is states[-1])
        _check_rows_apart(market, state, best)
        _check_scenario(market, state, best, seed, is_first=state is states[0])
        if isinstance(market, Game):
            _check_game(market, take(state, slice(0, 4)), seed)
        _require(pickle.dumps(copy.deepcopy(state)) == before, "a method changed its state")
        optima.append((state, best))
    if _is_unbeatable(market):
        if market.sequential:
            _check_values_add_up(market, scenarios, seed)
        _check_task_is_real(market, optima)
    elif market.reference != "none":
        _check_whole_episodes(market, scenarios, seed)
    _check_rewards(market, seed)
    _check_replay(market, seed)
    _check_conventions(market)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def _require_or_warn(market: Market[Any], holds: Any, fault: str) -> None:
    """A market that is older than named scenarios may use newer names in a sense of its own."""
    _require(holds or not defines(market, "read_scenario"), fault)
    if not holds:
        warnings.warn(fault, stacklevel=1)


def _same(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-9, 1e-9)


def _is_unbeatable(market: Market[Any]) -> bool:
    """Whether single actions can be set against the optimum's."""
    return market.has_value and market.reference not in ("bracket", "none")


def _reference_action(market: Market[Any], state: Any) -> Array:
    return market.idle(state) if market.reference == "none" else market.optimum(state)


def _size(market: Market[Any], state: Any) -> int:
    return len(market.observe(state))


def _legal(market: Market[Any], actions: Any, size: int, source: str) -> Array:
    try:
        checked = checked_actions(market.action_space, actions, size)
    except ValueError as error:
        raise AssertionError(f"{source}: {error}") from None
    _require(np.allclose(checked, actions, atol=1e-6), f"{source} leaves the action space")
    return checked


def _states(market: Market[Any], scenarios: int, seed: int) -> list[Any]:
    """A batch of scenarios; or states from the start, middle and end of random episodes."""
    if not market.sequential:
        return [market.draw(Chance.of_seed(seed, scenarios))]
    steps = sorted({0, market.horizon // 2, market.horizon - 1})
    keys = first_episodes(seed, max(2, scenarios // len(steps)))
    states = play(market, benchmarks.random(market), keys).states
    return [states[step] for step in steps]


def _rivals(space: spaces.Space[Any], best: Array, seed: int) -> Iterator[Array]:
    """Batches of actions to set against `best`: all that there are, or corners, far and near."""
    size, continuous = len(best), isinstance(space, spaces.Box)
    if not continuous and math.prod(map(int, choice_counts(space).flat)) <= _RIVALS:
        for choice in np.ndindex(*choice_counts(space).ravel()):
            yield np.broadcast_to(np.reshape(choice, best.shape[1:]), best.shape)
        return
    bounds = (-1, 1) if continuous else (0, choice_counts(space) - 1)
    for bound in bounds:
        yield np.broadcast_to(bound, best.shape)
    chance = Chance.of_seed(seed + 1, size)
    for trial in range(_RIVALS // 3):
        far = random_actions(space, chance)
        changed = chance.random(best.shape[1:]) < 1.5 / best[0].size
        yield far
        yield np.where(changed, far, best)
        step = (
            far * 10.0 ** -(1 + trial % 3) if continuous else chance.integers(3, far.shape[1:]) - 1
        )
        yield np.clip(best + step * (changed | (trial % 2 == 0)), *bounds)


def _check_spaces(market: Market[Any]) -> None:
    space = market.action_space
    if isinstance(space, spaces.Box):
        unit = (space.low == -1).all() and (space.high == 1).all() and space.dtype == np.float32
        _require(unit, f"a Box of actions must be float32 from -1 to 1, not {space}")
    else:
        choice_counts(space)
        _require(not np.any(getattr(space, "start", 0)), "discrete actions must start at 0")
    _require(isinstance(market.observation_space, spaces.Box), "observations must be a Box")


def _check_reference(market: Market[Any]) -> None:
    kinds = get_args(Reference)
    _require(market.reference in kinds, f"reference must be one of {kinds}")
    _require(
        market.reference == "none" or defines(market, "optimum", "optimum_one"),
        f"the reference is {market.reference!r}, but there is no optimum; write one, or say 'none'",
    )
    _require(
        market.reference != "bracket" or defines(market, "bound"),
        "a bracket needs bound(), which no policy can beat",
    )


def _check_names(market: Market[Any]) -> None:
    named: dict[str, spaces.Space[Any]] = {
        "observation_names": market.observation_space,
        "action_names": market.action_space,
    }
    if isinstance(market, Game):
        named["bidder_observation_names"] = market.bidder_observation_space
    for attribute, space in named.items():
        names, size = getattr(market, attribute), math.prod(space.shape or ())
        _require_or_warn(
            market, len(names) == size, f"{attribute} has {len(names)} names for {size} entries"
        )
        _require_or_warn(market, len(set(names)) == len(names), f"{attribute} repeats a name")
    missing = market.Params.model_fields.keys() - market.values_in_force().keys()
    _require(not missing, f"values_in_force leaves out {', '.join(sorted(missing))}")


def _check_scenario(
    market: Market[Any], state: Any, best: Array, seed: int, is_first: bool
) -> None:
    """Reading a scenario and setting it gives the same observation and payoff."""
    size, scenario = len(best), market.read_scenario(state)
    for source, columns in [
        ("read_scenario", scenario),
        ("itemise_action", market.itemise_action(state, best)),
    ]:
        for name, column in columns.items():
            _require(np.shape(column) == (size,), f"{source}: {name} must have the shape (batch,)")
    # The default scenario holds only a state's numbers, so it cannot stand in for another state.
    elsewhere = is_first and defines(market, "read_scenario")
    rebuilt = market.with_scenario(
        market.draw(Chance.of_seed(seed + 2, size)) if elsewhere else state, scenario
    )
    fault = "with_scenario(read_scenario) gives another"
    _require(
        np.allclose(market.observe(rebuilt), market.observe(state), 1e-6, 1e-6),
        f"{fault} observation",
    )
    for action in (best, random_actions(market.action_space, Chance.of_seed(seed, size))):
        payoff, wanted = (market.settle(each, action).payoff for each in (rebuilt, state))
        _require(np.allclose(payoff, wanted, 1e-7, market.tolerance), f"{fault} payoff")
    if (allowed := allowed_actions(market, state)) is not None:
        counts = choice_counts(market.action_space).ravel()
        _require(
            allowed.shape == (size, counts.sum()),
            "allowed_actions must have the shape (batch, choice)",
        )
        some = np.logical_or.reduceat(allowed, counts.cumsum() - counts, axis=1)
        _require(some.all(), "allowed_actions leaves an entry of the action no choice")


def _check_observation(market: Market[Any], state: Any) -> None:
    space = market.observation_space
    for observation in np.asarray(market.observe(state), dtype=space.dtype):
        _require(observation in space, f"the observation {observation} is not in {space}")


def _check_outcomes(market: Market[Any], state: Any, best: Array, seed: int, is_last: bool) -> None:
    """Every action is priced, and none beats the optimum or is secure where that is not.

    Before the last decision of an episode, the optimum may save its means for a worse hour.
    """
    size = len(best)
    rules = {"idle": market.idle, **market.benchmarks()}
    named = [_legal(market, rule(state), size, name) for name, rule in rules.items()]
    batches = [best, *named, *_rivals(market.action_space, best, seed)]
    actions = checked_actions(market.action_space, np.concatenate(batches), size * len(batches))
    tiled = take(state, np.tile(np.arange(size), len(batches)))
    outcome = market.settle(tiled, actions)
    values = market.value(tiled, actions) if _is_unbeatable(market) else outcome.payoff
    for name, column in {"payoff": outcome.payoff, "value": values, **outcome.details}.items():
        _require(len(column) == len(actions), f"{name} must have one row for each action")
        _require(column.dtype.kind != "f" or np.isfinite(column).all(), f"{name} is not finite")
    if market.payoff_parts:
        total = sum(outcome.details[name] for name in market.payoff_parts)
        _require(np.allclose(total, outcome.payoff), "payoff_parts do not add up to the payoff")
    if outcome.secure is not None:
        explained = outcome.reason is not None and all(outcome.reason[~outcome.secure])
        _require(explained, "an insecure outcome has no reason")
        _check_cost(market, info_columns(outcome)["cost"], outcome.secure)
    if not _is_unbeatable(market):
        return
    gains = values - np.tile(values[:size], len(batches))
    worst = gains.argmax()
    _require(
        gains[worst] <= market.tolerance,
        f"the optimum {best[worst % size]} is beaten by {actions[worst]}, by {gains[worst]:.6g} $ "
        f"where the tolerance is {market.tolerance:g} (scenario {worst % size})",
    )
    if outcome.secure is not None:
        secure = outcome.secure.reshape(len(batches), size)
        missed = secure.any(axis=0) & ~secure[0]
        _require(
            not (is_last and missed.any()), "the optimum is insecure where another action is secure"
        )


def _check_cost(market: Market[Any], cost: Array, secure: Bools) -> None:
    holds = cost.ndim == 1 and (cost[secure] == 0).all() and (cost[~secure] > 0).all()
    fault = "details['cost'] is for safe RL: it must be 0 where secure, and above 0 elsewhere"
    _require_or_warn(market, holds, fault)


def _check_rows_apart(market: Market[Any], state: Any, best: Array) -> None:
    last = take(state, slice(-1, None))
    alone = checked_actions(market.action_space, _reference_action(market, last), 1)
    advice = "; solve a cvxpy problem that is kept with warm_start=False" * holds_cvxpy(market)
    _require(
        _same(alone, best[-1:]), f"the optimum depends on its batch or on earlier calls{advice}"
    )
    together = market.settle(state, best).payoff[-1:]
    _require(_same(market.settle(last, alone).payoff, together), "a payoff depends on its batch")


def _check_game(game: Game[Any], state: Any, seed: int) -> None:
    size, space = _size(game, state), game.action_space
    seen = game.observe_bidders(state).astype(np.float32).reshape(size * len(game.bidders), -1)
    inside = all(row in game.bidder_observation_space for row in seen)
    _require(inside, "a bidder's observation is not in bidder_observation_space")
    bids = checked_actions(space, game.truthful_bids(state), size, len(game.bidders))
    outcome, each = game.settle_bids(state, bids), (size, len(game.bidders))
    _require({"price", "markup"} <= outcome.details.keys(), "settle_bids needs price and markup")
    _require(outcome.payoff.shape == each, "settle_bids must give a payoff for each bidder")
    for name, column in outcome.details.items():
        fault = f"settle_bids: {name} must have the shape (batch,) or (batch, bidder, ...)"
        _require(column.shape[:2] in (each[:1], each), fault)
    for bidder in {0, len(game.bidders) - 1}:
        best = _legal(game, game.best_response(state, bids, bidder), size, "best_response")
        payoffs = []
        for actions in (best, *_rivals(space, best, seed)):
            tried = bids.copy()
            tried[:, bidder] = checked_actions(space, actions, size)
            payoffs.append(game.settle_bids(state, tried).payoff[:, bidder])
        gain = np.max(np.array(payoffs) - payoffs[0])
        _require(gain <= game.tolerance, f"a best response is beaten by {gain:.6g} $")


def _check_values_add_up(market: Market[Any], episodes: int, seed: int) -> None:
    """Under optimal play, an episode's payoffs must average to the value of its first action."""
    for count in (max(16, episodes), max(256, episodes)):  # a few may miss a rare, expensive event
        played = play(market, benchmarks.optimal(market), first_episodes(seed, count))
        surplus = played.payoffs.sum(axis=0) - market.value(played.states[0], played.actions[0])
        luck = 5 * surplus.std(ddof=1) / len(surplus) ** 0.5 + market.tolerance * market.horizon
        if abs(surplus.mean()) <= luck:
            break
    _require(
        abs(surplus.mean()) <= luck,
        f"value disagrees with the payoffs of optimal play, by {surplus.mean():.6g} $ an episode",
    )


def _check_whole_episodes(market: Market[Any], episodes: int, seed: int) -> None:
    """No benchmark beats the bound, or an optimum that cannot value single actions."""
    keys = first_episodes(seed, max(16, episodes))
    policies = {name: getattr(benchmarks, name)(market) for name in ("optimal", "idle", "random")}
    for name, rule in market.benchmarks().items():
        policies[name] = BatchPolicy(lambda running, rule=rule: rule(running.state))  # type: ignore[misc]
    plays = {name: play(market, policy, keys) for name, policy in policies.items()}
    totals = {name: played.payoffs.sum(axis=0) for name, played in plays.items()}
    is_bracket = market.reference == "bracket"
    ceiling = market.bound(plays["optimal"].states[0]) if is_bracket else totals["optimal"]
    rounding = market.tolerance * market.horizon
    for name, total in totals.items():
        gains = total - ceiling
        luck = 5 * gains.std(ddof=1) / len(gains) ** 0.5
        beaten = gains.max() if market.reference == "bound" else gains.mean() - luck
        _require(
            beaten <= rounding,
            f"the {'bound' if is_bracket else 'optimum'} is beaten by {name}, by {beaten:.6g} $ "
            "an episode",
        )
    _require(
        totals["optimal"].mean() > totals["idle"].mean() + rounding,
        "the optimum gains nothing over idle",
    )


def _check_task_is_real(market: Market[Any], optima: list[tuple[Any, Array]]) -> None:
    """No scenario's optimum may serve all the others as well as their own."""
    best_total = sum(market.value(state, best).sum() for state, best in optima)
    for action in np.unique(np.concatenate([best[:8] for _, best in optima]), axis=0):
        total = sum(
            market.value(state, np.repeat(action[None], len(best), axis=0)).sum()
            for state, best in optima
        )
        _require(total < best_total - market.tolerance, f"the action {action} is always optimal")


def _check_rewards(market: Market[Any], seed: int) -> None:
    """The shift and the scale must not depend on actions."""
    keys = first_episodes(seed, 2)
    plays = [play(market, policy(market), keys) for policy in (benchmarks.random, benchmarks.idle)]
    shifts, scales = (
        np.array([[frame(state) + np.zeros(2) for state in played.states] for played in plays])
        for frame in (market.payoff_shift, market.payoff_scale)
    )
    _require((scales > 0).all() and np.isfinite(scales + shifts).all(), "rewards must be finite")
    _require(_same(*shifts) and _same(*scales), "the reward's shift or scale depends on actions")
    if market.sequential:
        _require(np.ptp(scales, axis=1).max() == 0, "the reward's scale changes within an episode")
    for played in plays:
        inside = all(row in market.observation_space for row in np.concatenate(played.observations))
        _require(inside, "an observation leaves observation_space in the course of an episode")


def _trajectory(env: MarketEnv, actions: Array, asks_optimum: bool = False) -> Array:
    rows = []
    for action in actions:
        if asks_optimum:
            env.optimal_action()
        observation, reward, *_ = env.step(action)
        rows.append([*observation.ravel(), reward])
    return np.array(rows)


def _check_replay(market: Market[Any], seed: int) -> None:
    actions = random_actions(market.action_space, Chance.of_seed(seed, min(3, market.horizon)))
    env = MarketEnv(market)
    env.reset(seed=seed + 1)
    expected = _trajectory(env, actions)
    env.reset(seed=seed + 1)
    replayed = _trajectory(env, actions, asks_optimum=market.reference != "none")
    _require(_same(replayed, expected), "one seed gives two trajectories")

    envs = MarketVectorEnv(market, 3)
    envs.reset(seed=seed)
    for action, row in zip(actions, expected, strict=True):
        observations, rewards, *_ = envs.step(np.array([actions[0], action, actions[-1]]))
        beside = [*observations[1].ravel(), rewards[1]]
        _require(_same(beside, row), "a trajectory depends on its batch neighbours")

    env.reset(seed=seed + 1)
    env.step(actions[0])
    copies = {"a deep copy": _trajectory(copy.deepcopy(env), actions[1:])}
    # A class that is defined in a function or a notebook cannot be imported by another process.
    if _is_importable(type(market)):
        copies["a new process"] = _trajectory_elsewhere(env, actions[1:])
    for name, rest in copies.items():
        _require(not len(rest) or _same(rest, expected[1:]), f"{name} takes another trajectory")


def _trajectory_elsewhere(env: MarketEnv, actions: Array) -> Array:
    """As under spawn, except that the caller's script is not run again."""
    code = (
        "import pickle, sys\n"
        "pipe, sys.stdout = sys.stdout.buffer, sys.stderr\n"
        "function, *arguments = pickle.load(sys.stdin.buffer)\n"
        "pickle.dump(function(*arguments), pipe)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((_trajectory, env, actions)),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        capture_output=True,
    )
    _require(done.returncode == 0, f"it fails in a new process:\n{done.stderr.decode()}")
    return pickle.loads(done.stdout)


def _is_importable(cls: type) -> bool:
    package = cls.__module__.partition(".")[0]
    on_path = package == "ilmgym" or PathFinder.find_spec(package) is not None
    return package != "__main__" and "<locals>" not in cls.__qualname__ and on_path


def _check_conventions(market: Market[Any]) -> None:
    from gymnasium.utils.env_checker import check_env
    from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

    spec = EnvSpec(
        "ilmgym/Checked-v0", f"{MarketEnv.__module__}:MarketEnv", kwargs={"market": market}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        check_env(gym.make(spec).unwrapped)
        check_env_for_sb3(MarketEnv(market))
    complaints = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    _require(not complaints, f"check_env warns: {complaints[:1]}")
