"""**Environments.** One step with random actions, resets included, singly through `gym.make` and
for each row of a native vector of 1,024. Grid2Op does nothing on 14 buses with lightsim2grid.
The import is in wall time, less the start of Python."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from itertools import cycle
from typing import Any

import gymnasium as gym
from speeds.timing import Row, seconds_per_call

from ilmgym.core.chance import Chance
from ilmgym.plugins import builtin
from ilmgym.plugins.registry import market_id

VECTOR = 1024
OPTIMA = 8
# The least ratio to the peer, singly and as a vector.
TARGETS = {
    "ReserveBidding": (0.2, 0.2),
    "CongestionRelief": (10, 50),
    "PeakDispatch": (10, 50),
    "FactsDispatch": (10, 50),
    "ReactiveDispatch": (10, 50),
    "ReactiveDispatch-v1": (10, 50),
    "VoltageStability": (None, 0.5),
    "TransientStability-v1": (None, 0.5),
    "ContractPortfolio": (None, 0.01),
    "FlexiblePlant": (None, 0.05),
}
SUPERSEDED = ("TransientStability-v0",)
BESIDE_CARTPOLE = ("ReserveBidding", "ContractPortfolio", "FlexiblePlant")

Work = tuple[Callable[[], None], float]
"""A function, and how many steps one call of it takes."""


def single(env_id: str, steps: int) -> Work:
    env = gym.make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = cycle([env.action_space.sample() for _ in range(1000)])

    def work() -> None:
        for _ in range(steps):
            if any(env.step(next(actions))[2:4]):
                env.reset()

    return work, steps


def vector(env_id: str, steps: int, **params: Any) -> Work:
    """`steps` is an episode's length. The call that only resets is timed, but not counted."""
    envs = gym.make_vec(env_id, num_envs=VECTOR, **params)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps + 1)]

    def work() -> None:
        for action in actions:
            envs.step(action)

    return work, steps * VECTOR


def grid2op_steps(steps: int = 100) -> Work:
    import grid2op
    from lightsim2grid import LightSimBackend

    with warnings.catch_warnings(action="ignore"):
        env = grid2op.make("l2rpn_case14_sandbox", test=True, backend=LightSimBackend())
    env.reset(seed=0)
    nothing = env.action_space({})

    def work() -> None:
        for _ in range(steps):
            if env.step(nothing)[2]:
                env.reset()

    return work, steps


def beside(task: str, ours: Work, peer: str, theirs: Work, target: float | None) -> Row:
    seconds, peer_seconds = seconds_per_call(ours[0], theirs[0], rounds=7, round_seconds=0.1)
    return Row(task, seconds / ours[1], peer, peer_seconds / theirs[1], target)


def optimum(name: str, market: Any) -> Row:
    """One scenario at a time, and never the same one twice, in case a market remembers it."""
    states = iter([market.draw(Chance.of_seed(seed, 1)) for seed in range(OPTIMA + 1)])
    market.optimum(next(states))
    start = time.process_time()
    for state in states:
        market.optimum(state)
    return Row(f"{name}, one optimum", (time.process_time() - start) / OPTIMA)


def import_time() -> Row:
    def python(code: str) -> Callable[[], object]:
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    runs = map(python, ("import ilmgym", "import gymnasium", "pass"))
    ours, peer, bare = seconds_per_call(*runs, clock=time.perf_counter)
    return Row("import ilmgym", ours - bare, "import gymnasium", peer - bare)


def measure() -> list[Row]:
    grid2op = grid2op_steps()
    rows = [import_time()]
    for name in builtin.ilmgym_markets():
        if name in SUPERSEDED:
            continue
        env_id = market_id(name)
        market = gym.make(env_id).unwrapped.market
        peer, peers = "Grid2Op", (grid2op, grid2op)
        if name in BESIDE_CARTPOLE:
            peer, peers = "CartPole", (single("CartPole-v1", 1000), vector("CartPole-v1", 500))
        ours = single(env_id, 4 * market.horizon), vector(env_id, market.horizon)
        targets = TARGETS.get(name, (None, None))
        for index, form in enumerate(("single", "vector")):
            rows.append(beside(f"{name}, {form}", ours[index], peer, peers[index], targets[index]))
        rows.append(optimum(name, market))
    few, many = (
        vector(market_id("ContractPortfolio"), 20, customers=n, season_days=20) for n in (50, 500)
    )
    task = "ContractPortfolio, vector, 500 customers"
    rows.append(beside(task, many, "10 x 50 customers", (few[0], few[1] / 10), None))
    return rows
