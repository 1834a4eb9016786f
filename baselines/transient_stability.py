"""TransientStability against a separate simulation: python baselines/transient_stability.py"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from ilmgym import Chance
from ilmgym.core.market import take
from ilmgym.envs.congestion.env.stability import TransientStability, TransientStabilityV0
from ilmgym.experiments.reports.formatting import markdown_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rotors import flows_after, stays_in_step

SEED, SIMULATED_S = 7, 10
NOISES = (1e-5, 1e-3, 0.05, 1.0)
COLUMNS = [
    "Version",
    "Hours",
    "Optimum acts",
    "Optimum secure",
    "Mean cost ($/h)",
    "With twice the horizon",
    "Secure optima that slip",
    "Secure perturbed decisions that slip",
]


def optimum(kind, hours, **params):
    market = kind(kind.Params.parse(params))
    state = market.draw(Chance.of_seed(SEED, hours))
    best = market.optimum(state).astype(np.float32).astype(np.float64)
    return market, state, best, market.settle(state, best)


def slips(market, state, actions):
    """Of the decisions that the market calls secure, how many lose step, and how many there are."""
    rows, check = (
        np.flatnonzero(market.settle(state, actions).secure),
        market.security.checks["cct"],
    )
    flows = flows_after(market, take(state, rows), actions[rows])
    held = stays_in_step(check, flows, check.params.required_cct_s, SIMULATED_S)
    return np.array([np.sum(~held), len(rows)])


def measure(version, kind, hours):
    market, state, best, outcome = optimum(kind, hours)
    longer = optimum(kind, hours, horizon_s=2 * market.params.horizon_s)[3]
    noise = np.random.default_rng(SEED).normal(size=best.shape)
    perturbed = sum(slips(market, state, (best + size * noise).clip(-1, 1)) for size in NOISES)
    shares = (f"{np.mean(each):.1%}" for each in (outcome.payoff < 0, outcome.secure))
    costs = (f"{-each.payoff.mean():.2f}" for each in (outcome, longer))
    counts = (f"{lost} of {secure}" for lost, secure in (slips(market, state, best), perturbed))
    return [version, hours, *shares, *costs, *counts]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.filterwarnings("ignore", "TransientStability-v0")
    rows = [measure("v1", TransientStability, 200), measure("v0", TransientStabilityV0, 24)]
    table = markdown_table(COLUMNS, rows)
    (Path(__file__).parent / "results" / "transient_stability.md").write_text(table, "utf-8")
    print(table)
