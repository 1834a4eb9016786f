"""Record the pins from a checkout of a release. From the project's root:

    git worktree add ../release 34e0ece
    PYTHONPATH=../release:tests python -P -m release.record [KIND ...]

It adds what `0.1.0/` lacks, such as a new entry of `cases.py`, and changes nothing that is there.
Never record from the code under test: a pin says what users of the release have.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import ilmgym
from release import cases, pins
from release.pins import PINNED, plain

CHECKOUT = Path(ilmgym.__file__).parents[1]


def drawn(space, rng, size=1.0):
    """A random action. In a Box it is within `size` of the middle."""
    if isinstance(space, gym.spaces.Box):
        return plain((size * rng.uniform(-1, 1, space.shape)).round(3))
    if isinstance(space, gym.spaces.MultiBinary):
        return plain(rng.integers(2, size=space.shape))
    return plain(rng.integers(space.n if isinstance(space, gym.spaces.Discrete) else space.nvec))


def trajectory(name, params):
    env, rng = pins.single(name, params), np.random.default_rng(0)
    first = pins.start(env)
    sizes = (1.0, 0.0, 0.3, 1.0, 0.1, 0.6)
    return {
        "start": first,
        "steps": [pins.step(env, drawn(env.action_space, rng, s)) for s in sizes],
    }


def optimum(name, params):
    """Optimal steps, and then a random one, whose regret pins the optimum's value."""
    env = pins.single(name, params, regret=True)
    reference = env.unwrapped.market.reference
    pins.start(env)
    steps = [pins.step(env, plain(env.unwrapped.optimal_action())) for _ in range(6)]
    steps.append(pins.step(env, drawn(env.action_space, np.random.default_rng(0))))
    kept = [{"action": step["action"], "info": step["info"]} for step in steps]
    return {"reference": reference, "steps": kept}


def game(name, params):
    """Truthful bids and then random ones, each with the first agent's best response."""
    env, rng = pins.game(name, params, regret=True), np.random.default_rng(0)
    first, steps = pins.start(env), []
    for number in range(3):
        truthful = plain(env.truthful_actions())
        random = {agent: drawn(env.action_space(agent), rng) for agent in env.agents}
        actions = random if number else truthful
        response = plain(env.best_response(env.agents[0], actions))
        steps.append({"truthful": truthful, "response": response, **pins.step(env, actions)})
    return {"start": first, "steps": steps}


def clearing(name, settings):
    return plain(pins.cleared(name, settings))


def write_series():
    lines = ["timestamp,price,load"]
    for hour in range(8 * 24):
        price = 70 - 25 * np.cos(hour * np.pi / 12) + 9 * np.sin(hour)
        load = 900 - 200 * np.cos(hour * np.pi / 12) + 30 * np.sin(hour / 7)
        lines.append(f"2025-01-{1 + hour // 24:02}T{hour % 24:02}:00Z,{price:.2f},{load:.0f}")
    (PINNED / "series.csv").write_text("\n".join(lines) + "\n")


def complete(kind, wanted, record):
    """Add the missing cases to a file that has a line for each."""
    file = PINNED / f"{kind}.json"
    found = pins.read(kind) if file.exists() else {}
    for case, arguments in wanted.items():
        if case not in found:
            begun = time.process_time()
            try:
                found[case] = record(*arguments)
            except (ilmgym.InputError, AssertionError) as error:
                print(f"{kind} {case}: the release refuses it: {error}", flush=True)
                continue
            print(f"{kind} {case}: {time.process_time() - begun:.1f} s", flush=True)
        lines = [
            f"{json.dumps(name)}: {json.dumps(found[name], separators=(',', ':'))}"
            for name in found
            if name in wanted
        ]
        file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


KINDS = {
    "trajectories": (cases.ENVIRONMENTS, trajectory),
    "optima": (cases.ENVIRONMENTS, optimum),
    "games": (cases.GAMES, game),
    "clearings": (cases.CLEARINGS, clearing),
}


def main(kinds):
    if Path(__file__).parents[2] == CHECKOUT or ilmgym.__version__ != PINNED.name:
        sys.exit(f"{CHECKOUT} is no separate checkout of {PINNED.name}; put one on PYTHONPATH")
    print(f"Recording from {CHECKOUT}")
    PINNED.mkdir(exist_ok=True)
    if not (PINNED / "series.csv").exists():
        write_series()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ILMGYM_CACHE"] = cache
        for kind in kinds or KINDS:
            complete(kind, *KINDS[kind])


if __name__ == "__main__":
    main(sys.argv[1:])
