"""Record the pins from a checkout of a release. From the project's root:

    git worktree add ../release 34e0ece
    PYTHONPATH=../release:tests python -P -m release.record [KIND ...]

It adds what `0.1.0/` lacks, such as a new entry of `cases.py`, and changes nothing that is there.
Never record from the code under test: a pin says what users of the release have.
"""

import inspect
import json
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
from release import cases, pins
from release.pins import PINNED, plain

import ilmgym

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


def public_name(module, name):
    """A class's public members, and how a function or class may be called."""
    found = getattr(import_module(module), name)
    members = vars(found) if inspect.isclass(found) else ()
    pin = {"members": [m for m in members if not m.startswith(("_", "model_"))]}
    # The library builds these, or they inherit their signature.
    if inspect.ismodule(found) or name in (
        "Chance",
        "PowerFlow",
        "InputError",
        "hookimpl",
        "Params",
    ):
        return pin
    named = [p for p in inspect.signature(found).parameters.values() if "VAR" not in p.kind.name]
    simple = (bool, int, float, str, type(None))
    return pin | {
        "required": [p.name for p in named if p.default is p.empty],
        "keywords": [p.name for p in named],
        "positional": [p.name for p in named if p.kind is not p.KEYWORD_ONLY],
        "defaults": {p.name: p.default for p in named if isinstance(p.default, simple)},
    }


def train(case, out):
    name, options = cases.RUNS[case]
    tiny = {"batch_size": 64, "n_steps": 16, "n_epochs": 2, "policy_kwargs": {"net_arch": [4]}}
    options = {"steps": 256, "n_envs": 8, "episodes": 1, "settings": tiny} | options
    if network := options.pop("network_object", None):
        options["params"] = {"network": ilmgym.load_network(network)}
    return ilmgym.train(name, out, **options)


def train_until_killed(case):
    process = multiprocessing.get_context("spawn").Process(target=train, args=(case, case))
    process.start()
    while process.is_alive() and not Path(case, "checkpoint.pickle").exists():
        time.sleep(0.002)
    process.kill()
    process.join()
    assert json.loads(Path(case, "run.json").read_text())["status"] == "running"


def run(case):
    """Store a run, less its report. For a killed one, the pin is that of an unbroken twin."""
    name, options = cases.RUNS[case]
    killed = case.endswith("killed")
    with tempfile.TemporaryDirectory() as scratch, chdir(PINNED / "runs"):
        shutil.rmtree(case, ignore_errors=True)
        folder = Path(scratch if killed else case)
        results = train(case, folder)
        pin = {"results": {k: v for k, v in results.items() if k not in ("folder", "report")}}
        if options.get("self_play"):
            pin["game"] = pins.self_play(name, folder)
        else:
            pin["payoffs"] = pins.payoffs(name, folder)
        if killed:
            train_until_killed(case)
        for file in [*Path(case).glob(".*"), *Path(case).glob("report.html")]:
            file.unlink()
        record = Path(case, "run.json")
        record.write_text(record.read_text().replace(json.dumps(str(Path.cwd())), '"."'))
    return plain(pin)


def write_files():
    for folder in ("manual", "runs"):
        (PINNED / folder).mkdir(parents=True, exist_ok=True)
    for page, count in cases.PAGES.items():
        text = (CHECKOUT / "docs" / f"{page}.md").read_text()
        examples = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        (PINNED / "manual" / f"{page}.txt").write_text("\n".join(examples[:count]))
    shutil.copy(CHECKOUT / "examples/plugin/ilmgym_battery/triangle.m", PINNED / "runs")
    if not (PINNED / "series.csv").exists():
        write_series()
    if not (PINNED / "optima.npz").exists():
        pins.command_json(*cases.DATASET, "--out", PINNED / "optima.npz")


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


MODULES = {"ilmgym": ilmgym.__all__, "ilmgym.physics": ilmgym.physics.__all__, **cases.NAMES}
PARAMETERISED = {
    "environment": [name for name, _ in cases.ENVIRONMENTS.values()],
    "clearing": [name for name, _ in cases.CLEARINGS.values()],
    "check": cases.CHECKS,
}
KINDS = {
    "trajectories": (cases.ENVIRONMENTS, trajectory),
    "optima": (cases.ENVIRONMENTS, optimum),
    "games": (cases.GAMES, game),
    "clearings": (cases.CLEARINGS, clearing),
    "names": ({f"{m}.{n}": (m, n) for m, names in MODULES.items() for n in names}, public_name),
    "defaults": (
        {f"{n} {kind}": (kind, n) for kind, names in PARAMETERISED.items() for n in names},
        pins.defaults,
    ),
    "flags": ({name: (name,) for name in cases.COMMANDS.split()}, pins.flags),
    "runs": ({case: (case,) for case in cases.RUNS}, run),
}


def main(kinds):
    if Path(__file__).parents[2] == CHECKOUT or ilmgym.__version__ != PINNED.name:
        sys.exit(f"{CHECKOUT} is no separate checkout of {PINNED.name}; put one on PYTHONPATH")
    print(f"Recording from {CHECKOUT}")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ILMGYM_CACHE"] = os.environ["SB3_LOGDIR"] = cache
        write_files()
        for kind in kinds or KINDS:
            complete(kind, *KINDS[kind])


if __name__ == "__main__":
    main(sys.argv[1:])
