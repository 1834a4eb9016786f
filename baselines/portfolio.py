"""ContractPortfolio's table: the benchmarks, the bound and the learners, on the same seasons.

    python baselines/portfolio.py                       everything
    python baselines/portfolio.py 50:shared 500:rule    only these, and tabulate all there is

Each cost is kept in results/portfolio.json, and one that is there is not measured again.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from results_page import RESULTS, write_results

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.experiments.evaluation.play import first_episodes, play
from ilmgym.experiments.evaluation.policies import as_policy
from ilmgym.experiments.reports.formatting import markdown_table

ENV, SEED, SEASONS = "ContractPortfolio", 2027, 400
RAW, RUNS = RESULTS / "portfolio.json", Path("runs/portfolio")
TASKS = {"5": {"customers": 5}, "50": {}, "500": {"customers": 500}, "hidden": {"hidden": True}}
FLAT = {"policy": "MlpPolicy"}
# The arguments of `ilmgym.train`. The shared policy for 500 customers is the one trained on 50.
LEARNERS: dict[str, dict[str, dict[str, Any]]] = {
    "flat PPO": {
        "5": {"steps": 2_000_000, "settings": FLAT},
        "50": {"steps": 2_000_000, "settings": FLAT},
        "500": {"steps": 300_000, "settings": FLAT},
        "hidden": {"steps": 2_000_000, "settings": FLAT},
    },
    "RecurrentPPO": {"hidden": {"steps": 200_000, "algorithm": "recurrent_ppo"}},
    "shared": {"5": {"steps": 3_000_000}, "50": {}, "500": {}, "hidden": {"steps": 4_000_000}},
}
POLICIES = ("idle", *LEARNERS, "rule", "mpc", "optimal", "bound")


def measured(task: str, policy: str) -> dict[str, Any]:
    market, keys = make_market(ENV, TASKS[task]), first_episodes(SEED, SEASONS)
    player, training, start = policy, {}, time.process_time()
    if policy in LEARNERS:
        home = "50" if (task, policy) == ("500", "shared") else task
        player = RUNS / f"{policy}-{home}"
        choices = LEARNERS[policy][home]
        ilmgym.train(ENV, player, TASKS[home], episodes=2, resume=player.exists(), **choices)
        record = json.loads((player / "run.json").read_text())
        training = {"steps": record["curve"][-1]["steps"], **record["training"]}
    if policy == "bound":
        payoffs = market.bound(play(market, as_policy(market, "idle"), keys).states[0])
    else:
        payoffs = play(market, as_policy(market, player), keys).payoffs.sum(axis=0)
    seconds = round(time.process_time() - start, 1)
    return {"costs": np.round(-payoffs).astype(int).tolist(), "cpu_seconds": seconds, **training}


def stored() -> dict[str, Any]:
    return json.loads(RAW.read_text()) if RAW.exists() else {}


def cell(results: dict[str, Any], task: str, policy: str) -> str:
    if not {f"{task}:{policy}", f"{task}:optimal"} <= results.keys():
        return ""
    result = results[f"{task}:{policy}"]
    costs, best = np.array(result["costs"]), np.array(results[f"{task}:optimal"]["costs"])
    if policy == "optimal":
        return f"{best.mean() / 1e3:,.0f} ± {best.std(ddof=1) / len(best) ** 0.5 / 1e3:,.0f} k$"
    ratio = costs.mean() / best.mean()
    error = (costs - ratio * best).std(ddof=1) / len(best) ** 0.5 / best.mean()
    effort = ""
    if "steps" in result:
        effort = f" ({result['steps'] / 1e6:.1f} M steps, {result['train_cpu_seconds']:.0f} s)"
    return f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f} %{effort}"


def main(chosen: list[str]) -> None:
    every = [f"{t}:{p}" for p in POLICIES for t in TASKS if t in LEARNERS.get(p, TASKS)]
    for name in chosen or every:
        if name not in stored():
            result = measured(*name.split(":"))
            with FileLock(RAW.with_suffix(".lock")):
                RAW.write_text(json.dumps(stored() | {name: result}, separators=(",", ":")) + "\n")
    RAW.with_suffix(".lock").unlink(missing_ok=True)
    results = stored()
    rows = [[policy, *(cell(results, task, policy) for task in TASKS)] for policy in POLICIES]
    header = ["Policy", "5 customers", "50", "500", "50, hidden"]
    print(text := markdown_table(header, rows))
    write_results("portfolio.md", f"{text}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
