"""Self-play in the auctions: how far exploitability falls, and where prices settle.

python baselines/self_play.py writes results/self_play.md.
"""

import argparse
import tempfile

from results_page import write_results

import ilmgym
from ilmgym.experiments.reports.formatting import dollars_text, markdown_table

ENVS = ("ILAuction", "ReserveAuction")


def row(env: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        results = ilmgym.train(env, folder, seed=0, self_play=True)
    ratio = results["exploitability_ratio"]
    return {
        "Environment": env,
        "Exploitability at the start ($)": dollars_text(results["exploitability_at_start"]),
        "At the end ($)": dollars_text(results["exploitability"]),
        "Remains": f"{ratio:.1%}",
        "Price ($/MWh)": dollars_text(results["price"]),
        "Truthful price ($/MWh)": dollars_text(results["truthful_price"]),
        "CPU seconds": f"{results['train_cpu_seconds']:.0f}",
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = [row(env) for env in ENVS]
    table = markdown_table(list(rows[0]), [list(each.values()) for each in rows])
    print(table)
    write_results("self_play.md", table)
