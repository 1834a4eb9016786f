"""Train on FlexiblePlant with and without files, and write baselines/results/plant.md.

    python baselines/plant.py FOLDER [RUNS]

FOLDER holds Energinet's exports for eastern Denmark; docs/plant.md names them. The two run folders
are kept in RUNS, by default runs/plant, and a finished run is not trained again.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from plant_model import danish_files
from results_page import write_results
from speeds.environments import vector
from speeds.timing import seconds_per_call

import ilmgym
from ilmgym.core.episodes import Episodes
from ilmgym.core.make import make_market
from ilmgym.envs.plant import FlexiblePlant
from ilmgym.experiments.evaluation.play import first_episodes
from ilmgym.experiments.evaluation.policies import as_policy

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plant_milp import best_week

NAME = "FlexiblePlant"
MODELLED_WEEKS = 400


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def trained(folder: Path, params: dict[str, str]) -> str:
    start = time.process_time()
    results = ilmgym.train(NAME, folder, params, seed=0, resume=True)
    print(f"{folder}: {time.process_time() - start:.0f} s of processor time in all")
    return f"{results['steps']:,} steps in {results['train_cpu_seconds']:.0f} s of processor time"


def weekly_parts(market: FlexiblePlant, policy: Any) -> pd.DataFrame:
    """The parts of the payoff in each held-out week, each played once."""
    weeks = len(market.weeks.quotes)
    acting, episodes = as_policy(market, policy), Episodes(market, weeks)
    episodes.start(first_episodes(0, weeks), scenario={"week": np.arange(weeks)})
    totals = np.zeros((len(market.payoff_parts), weeks))
    while not episodes.over:
        outcome, _ = episodes.step(episodes.checked(acting.act(episodes)))
        totals += [outcome.details[part] for part in market.payoff_parts]
    return pd.DataFrame(totals.T, columns=market.payoff_parts)


def real_weeks(data: str, folder: Path) -> str:
    effort = trained(folder, danish_files(data))
    market: Any = make_market(NAME, danish_files(data) | {"days": "test"})
    policies = {"idle": "idle", "rule": "rule", "mpc": "mpc", "model": "model", "agent": folder}
    parts = {name: weekly_parts(market, each) for name, each in policies.items()}
    parts["hindsight"] = weekly_parts(market, "optimal")
    gains = {name: (each - parts["idle"]).sum(axis=1) for name, each in parts.items()}
    rows = [
        [
            name,
            f"{gain.mean():,.0f}",
            *(f"{value:z,.0f}" for value in (parts[name] - parts["idle"]).mean()),
            f"{gain.mean() / gains['hindsight'].mean():.1%}",
            f"{np.sum(gain > gains['rule'])}",
        ]
        for name, gain in gains.items()
    ]
    weeks, lead = len(gains["idle"]), gains["agent"] - gains["rule"]
    closest = min((gains["hindsight"] - gains[name]).min() for name in policies)

    names = {"prices": "spot", "reserve_prices": "reserve"}
    names |= {"activations": "activated", "balancing_prices": "balancing"}
    hours = market.weeks.hours.frame.rename(columns=names)
    solved = [
        best_week(hours[start:][:168], market.values_in_force()) for start in market.weeks.starts
    ]
    error = np.abs(solved - parts["hindsight"].sum(axis=1)).max()
    header = ["Policy", "Gain", *map(str.capitalize, market.payoff_parts)]
    return (
        f"**Real weeks.** The mean gain over a constant load in EUR a week, on the {weeks} "
        f"held-out weeks from {market.weeks.starts[0]:%Y-%m-%d}, each played once. The agent is "
        f"PPO with seed 0, after {effort}.\n\n"
        + table([*header, "Share of hindsight", "Weeks above rule"], rows)
        + f"\nThe agent earns {lead.mean():+,.0f} EUR a week against `rule`, with a standard error "
        f"of {lead.sem():,.0f} over the weeks. No policy comes closer than {closest:,.0f} EUR "
        f"to hindsight in any week. Hindsight differs from a mixed-integer programme, solved by "
        f"HiGHS through cvxpy, by at most {error:.0e} EUR in these weeks.\n"
    )


def modelled_weeks(folder: Path) -> str:
    effort = trained(folder, {})
    policies = {name: name for name in ("idle", "rule", "mpc")} | {
        "agent": folder,
        "optimal": "optimal",
    }
    results = ilmgym.compare(NAME, policies, episodes=MODELLED_WEEKS, seed=1)
    rows = [
        [each.policy, f"{168 * (each.payoff - results[0].payoff):,.0f}", f"{each.gap:.1%}"]
        for each in results
    ]
    return (
        f"**Without files.** The same on {MODELLED_WEEKS} weeks of the Markov model, after "
        f"{effort}. The gap is the expected loss against the exact optimum, as a share of its "
        "gain in these weeks.\n\n" + table(["Policy", "Gain", "Gap"], rows)
    )


def speed() -> str:
    works: tuple[Callable[[], None], ...]
    works, steps = zip(vector(f"ilmgym/{NAME}-v0", 168), vector("CartPole-v1", 168), strict=True)
    ours, peer = np.divide(seconds_per_call(*works), steps)
    return (
        f"**Speed.** In a vector of 1,024 with random actions, a step takes {ours * 1e9:.0f} ns "
        f"for each row and CartPole's takes {peer * 1e9:.0f} ns, so it runs at {peer / ours:.2f} "
        "times CartPole's speed.\n"
    )


def main(data: str, runs: str = "runs/plant") -> None:
    sections = [
        real_weeks(data, Path(runs, "real")),
        modelled_weeks(Path(runs, "modelled")),
        speed(),
    ]
    write_results("plant.md", "\n".join(sections))
    print(*sections, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
