"""Self-play in the auctions: how far exploitability falls, and where prices settle.

    python baselines/self_play.py [--env ILAuction ...] [--seeds 0 1 2]

Adds to baselines/results/self_play.json, replacing the runs that it repeats.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import ilmgym

RESULTS = Path(__file__).parent / "results" / "self_play.json"
TARGET = 0.25
"""The most that may remain of the untrained policy's mean exploitability."""
_KEPT = (
    "steps",
    "train_cpu_seconds",
    "exploitability_at_start",
    "exploitability",
    "exploitability_ratio",
    "payoff",
    "markup",
    "price",
    "truthful_price",
)


def run(env: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        results = ilmgym.train(env, folder, seed=seed, self_play=True)
    row = {"env": env, "seed": seed} | {name: results[name] for name in _KEPT}
    truthful = next(each for each in results["policies"] if each["policy"] == "truthful")
    return row | {"truthful_exploitability": truthful["exploitability"], "target": TARGET}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", nargs="+", default=["ILAuction", "ReserveAuction"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    earlier = json.loads(RESULTS.read_text()) if RESULTS.exists() else []
    rows = {(row["env"], row["seed"]): row for row in earlier}
    for env in arguments.env:
        for seed in arguments.seeds:
            row = rows[env, seed] = run(env, seed)
            print(f"{env}, seed {seed}: {row['exploitability_ratio']:.1%} remains")
            RESULTS.parent.mkdir(exist_ok=True)
            RESULTS.write_text(json.dumps([rows[key] for key in sorted(rows)], indent=1) + "\n")


if __name__ == "__main__":
    main()
