"""Train every environment with its default recipe on three seeds, and write results/learning.md.

    python baselines/learning.py                      all twelve
    python baselines/learning.py ILAuction ...        train only these, and tabulate all there are

The runs are kept in runs/benchmark, and a second call goes on where the first stopped. Delete that
folder to measure again.
"""

import os
import sys
from pathlib import Path

import pandas as pd
from results_page import RESULTS, write_results

from ilmgym.data.tables.export import write_csv
from ilmgym.experiments.reports.formatting import dollars_text, markdown_table
from ilmgym.experiments.training.sweep import plan_runs, run_sweep
from ilmgym.plugins import builtin

RUNS = Path("runs/benchmark")
SEEDS = (0, 1, 2)
ENVS = list(builtin.ilmgym_markets())
AUCTIONS = ("ReserveAuction", "ILAuction", "ReactiveBidding")
LEAST_SECURE = 0.99
MOST_SECONDS = 300
# Optimal decisions to imitate first, in a second set of runs, where they are cheap enough.
PRETRAIN = {
    "ReserveAuction": 10_000,
    "ContractDesign": 20_000,
    "ILAuction": 50_000,
    "VoltageStability": 2_000,
}


def trained(envs: list[str], folder: str, pretrain: dict[str, int]) -> pd.DataFrame:
    plan = {}
    for env in envs:
        plan |= plan_runs([env], [], SEEDS, {}, {}, pretrain=pretrain.get(env, 0))
    if not plan and not (RUNS / folder).exists():
        return pd.DataFrame()
    rows = run_sweep(plan, RUNS / folder, True, os.cpu_count() or 1, None)
    if failed := [f"{row['run']}: {row['error']}" for row in rows if row["error"]]:
        sys.exit("\n".join(failed))
    return pd.DataFrame(rows).drop(columns=["run", "params", "status", "error"])


def cells(env: str, runs: pd.DataFrame) -> dict[str, str]:
    def missed(value: float, least: float) -> str:
        return "" if value >= least else " **missed**"

    median = runs.median(numeric_only=True)
    target = 0.85 if env in AUCTIONS else 0.95
    secure = median.get("secure_where_optimum_is")
    seconds = median["train_cpu_seconds"]
    row = {"Environment": env}
    if median["pretrain"]:
        row["Optima"] = f"{median['pretrain']:,.0f}"
        row["Imitation alone"] = f"{median['score_before_rl']:.3f}"
    return row | {
        "Score": f"{median['score']:.3f}{missed(median['score'], target)}",
        "Worst to best seed": f"{runs['score'].min():.3f} to {runs['score'].max():.3f}",
        "Regret ($)": dollars_text(median["regret"]),
        "Secure": "" if pd.isna(secure) else f"{secure:.2%}{missed(secure, LEAST_SECURE)}",
        "Steps": f"{median['steps'] / 1e6:.1f} M",
        "CPU seconds": f"{seconds:.0f}{missed(MOST_SECONDS, seconds)}",
    }


def table(runs: pd.DataFrame) -> str:
    rows = [cells(env, runs[runs["env"] == env]) for env in ENVS if env in set(runs["env"])]
    return markdown_table(list(rows[0]), [list(row.values()) for row in rows])


def main(envs: list[str]) -> None:
    plain = trained(envs, "plain", {})
    imitating = trained([env for env in envs if env in PRETRAIN], "pretrained", PRETRAIN)
    text = f"**Reinforcement learning alone.**\n\n{table(plain)}"
    if len(imitating):
        text += f"\n**Imitation, then reinforcement learning.**\n\n{table(imitating)}"
    print(text)
    write_results("learning.md", text)
    write_csv(pd.concat([plain, imitating.dropna(axis=1, how="all")]), RESULTS / "learning.csv")


if __name__ == "__main__":
    main(sys.argv[1:] or ENVS)
