"""Playing a case, and comparing it with its pin. Only the public interface is used here."""

import io
import json
import math
import re
from contextlib import chdir, redirect_stdout, suppress
from pathlib import Path

import gymnasium as gym
import numpy as np

import ilmgym
from ilmgym.cli import main

PINNED = Path(__file__).with_name("0.1.0")
SEED = 7
# The released `cct` check called states secure that lose synchronism. These bring it back.
RELEASED_CCT = {"damping_per_s": 0, "horizon_s": 1.5}


def read(name):
    return json.loads((PINNED / f"{name}.json").read_text())


def command_json(*arguments):
    """What `ilmgym ... --json` prints."""
    with redirect_stdout(io.StringIO()) as output:
        try:
            main([*map(str, arguments), "--json"])
        except SystemExit as stop:
            assert stop.code == 0, f"ilmgym {arguments} ended with the status {stop.code}"
    return json.loads(output.getvalue())


def cleared(name, settings):
    return command_json("clear", name, *(f"--set={key}={text}" for key, text in settings.items()))


def single(name, params, regret=False):
    with chdir(PINNED):  # where the input files are
        return gym.make(f"ilmgym/{name}-v0", regret=regret, **params)


def game(name, params, regret=False):
    return ilmgym.parallel_env(name, regret=regret, **params)


def plain(value):
    """As JSON holds it, with ten digits."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def step(env, action):
    """One step of a Gymnasium or PettingZoo environment, by an action as JSON holds it."""
    if isinstance(action, dict):
        typed = {agent: np.array(a, env.action_space(agent).dtype) for agent, a in action.items()}
    else:
        typed = np.array(action, env.action_space.dtype)
    names = ("observation", "reward", "terminated", "truncated", "info")
    result = dict(zip(names, env.step(typed), strict=True))
    if result["terminated"] is True:  # a short sequential episode
        result["next_start"] = env.reset()[0]
    return plain({"action": action, **result})


def start(env):
    """The spaces, and the first observation of the seed."""
    if isinstance(env, gym.Env):
        spaces = [env.observation_space, env.action_space]
    else:
        agent = env.possible_agents[0]
        spaces = [env.possible_agents, env.observation_space(agent), env.action_space(agent)]
    return {
        "spaces": list(map(str, spaces)),
        "horizon": env.unwrapped.market.horizon,
        "observation": plain(env.reset(seed=SEED)[0]),
    }


def differences(found, pinned, rel, near, place=""):
    """Where `found` departs from `pinned`. It may have further keys."""
    if isinstance(pinned, dict) and isinstance(found, dict):
        for key, item in pinned.items():
            if key in found:
                yield from differences(found[key], item, rel, near, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(pinned, list) and isinstance(found, list) and len(found) == len(pinned):
        for index, pair in enumerate(zip(found, pinned, strict=True)):
            yield from differences(*pair, rel, near, f"{place}/{index}")
    elif {type(found), type(pinned)} <= {int, float}:
        both_nan = math.isnan(found) and math.isnan(pinned)
        if not (both_nan or math.isclose(found, pinned, rel_tol=rel, abs_tol=near)):
            yield f"{place} is {found}, and was {pinned}"
    elif type(found) is not type(pinned) or found != pinned:
        yield f"{place} is {found!r:.200}, and was {pinned!r:.200}"


def assert_kept(found, pinned, rel=1e-6, near=1e-6):
    changes = list(differences(found, pinned, rel, near))
    assert not changes, "\n".join([f"{len(changes)} changes since the release:", *changes[:12]])


def flags(name):
    """The options in a command's help."""
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        main([name, "--help"])
    return sorted(set(re.findall(r"--[a-z][a-z-]*", output.getvalue())))


def defaults(kind, name):
    """The default of each parameter of an environment, a clearing or a check."""
    if kind == "environment":
        rows = command_json("show", f"{name}-v0")["parameters"]
    elif kind == "clearing":
        rows = command_json("clear", name, "--parameters")
    else:
        rows = command_json("check", "ne39_wu", "--checks", name, "--parameters")
    return {row["name"]: row["default"] for row in rows}


def payoffs(name, folder):
    """What a run's policy and the optimum earn, in the environment that the folder stands for."""
    rows = ilmgym.compare(name, {"policy": folder, "optimum": "optimal"}, episodes=1, seed=SEED)
    return plain({row.policy: {"payoff": row.payoff, "secure": row.secure} for row in rows})


def self_play(name, folder):
    """The payoffs of four rounds in which a run's model bids for everyone."""
    from stable_baselines3 import PPO

    model, env = PPO.load(folder / "model.zip", device="cpu"), game(name, {})
    seen, rounds = env.reset(seed=SEED)[0], []
    for _ in range(4):
        bids = {agent: model.predict(seen[agent], deterministic=True)[0] for agent in env.agents}
        seen, *_, infos = env.step(bids)
        rounds.append({agent: [bids[agent], infos[agent]["payoff"]] for agent in bids})
    return plain(rounds)
