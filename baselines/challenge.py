"""Set a population search against the reference of every market with continuous actions.

    python baselines/challenge.py [--env NAME] [--hours N] [--networks NAME ...]

The search is differential evolution from random actions, then CMA-ES from its result and from the
reference, all through the market's own `value`. It wins if it gains more than the market's
tolerance and more than 0.1 % of the reference's payoff. The exit status is then 1.

With --networks it takes the defaults on those PGLib and MATPOWER cases, named as in real_grids.py.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
from results_page import write_results
from scipy.optimize import differential_evolution

import ilmgym
from ilmgym.core.actions import checked_actions
from ilmgym.core.make import make_market
from ilmgym.core.search import evolve
from ilmgym.experiments.reports.formatting import markdown_table

SEED = 2027
SHARE = 1e-3

# Beside the defaults. Each operator's market has settings under which some hours are insecure.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "ReserveBidding": [{"spread": 0.9}, {"settlement": "sampled"}, {"correlation": 0.5}],
    "ContractDesign": [{"type_count": 5}, {"pricing": "cost"}, {"max_mw": 4}],
    "CongestionRelief": [
        {"network": "case39", "checks": "thermal,voltage", "calibrate": False},
        {"network": "case30", "checks": "thermal,voltage", "calibrate": False},
        {"network": "ne39_wu", "checks": "thermal,voltage"},
        {"mode": "corrective"},
        {"load_levels": (1.2, 1.4)},
    ],
    "VoltageStability": [
        {"required_vsm_percent": 30},
        {"means": "curtailment"},
        {"network": "case14"},
    ],
    "TransientStability-v1": [
        {"required_cct_s": 0.35},
        {"means": "curtailment"},
        {"damping_per_s": 0.25},
    ],
    "FactsDispatch": [{"load_levels": (1.1, 1.3)}, {"facts": False}, {"network": "case30"}],
    "ReactiveDispatch-v1": [
        {"load_levels": (1.08, 1.15), "per_mw_overload": 30000},
        {"per_pu_voltage": 1000},
        {"network": "case39"},
    ],
}


class Challenge(NamedTuple):
    reference: np.ndarray
    """The reference's value in each hour."""
    gain: np.ndarray
    """What the search found beyond it."""
    allowed: np.ndarray
    insecure: int


def best_value(market: Any, hour: Any, reference: np.ndarray, evaluations: int) -> float:
    def value(actions: np.ndarray) -> np.ndarray:
        actions = checked_actions(market.action_space, actions, len(actions))
        return market.value(ilmgym.take(hour, np.zeros(len(actions), int)), actions)

    rng = np.random.default_rng(SEED)
    population = rng.uniform(-1, 1, (40, reference.size))
    population[0] = market.idle(hour)[0]
    # The reference stays out at first, or the population would gather round it.
    found = differential_evolution(
        lambda columns: -value(columns.T),
        [(-1, 1)] * reference.size,
        maxiter=evaluations // 3 // len(population),
        tol=0,
        seed=SEED,
        polish=False,
        init=population,
        updating="deferred",
        vectorized=True,
    ).x
    starts = [(found, 0.2), (reference, 0.03)]
    ends = [evolve(value, start, step, evaluations // 3, SEED) for start, step in starts]
    return float(value(np.array(ends)).max())


def challenge(name: str, params: dict[str, Any], hours: int, evaluations: int) -> Challenge:
    with warnings.catch_warnings(action="ignore"):
        market = make_market(name, params)
    state = market.draw(ilmgym.Chance.of_seed(SEED, hours))
    best = checked_actions(market.action_space, market.optimum(state), hours)
    values, secure = market.value(state, best), market.settle(state, best).secure
    found = [
        best_value(market, ilmgym.take(state, [h]), best[h], evaluations) for h in range(hours)
    ]
    allowed = np.maximum(market.tolerance, SHARE * np.abs(values))
    return Challenge(values, found - values, allowed, 0 if secure is None else (~secure).sum())


def settings_of(name: str, networks: list[str] | None) -> dict[str, dict[str, Any]]:
    """Each with its text in the table."""
    if not networks:
        return {
            ", ".join(f"`{key}={value}`" for key, value in params.items()) or "defaults": params
            for params in [{}, *SETTINGS[name]]
        }
    from real_grids import ENVS, file_of

    on_grids = name.partition("-")[0] in ENVS
    return {network: {"network": str(file_of(network))} for network in networks if on_grids}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", action="append", choices=SETTINGS)
    parser.add_argument("--hours", type=int, default=4)
    parser.add_argument("--evaluations", type=int, default=9000, help="for each hour")
    parser.add_argument("--networks", nargs="+")
    chosen = parser.parse_args()
    rows = []
    for name in chosen.env or SETTINGS:
        for label, params in settings_of(name, chosen.networks).items():
            try:
                result = challenge(name, params, chosen.hours, chosen.evaluations)
            except ilmgym.InputError as refusal:
                if not chosen.networks:
                    raise
                print(name, label, "refused:", refusal, flush=True)
                continue
            worst = (result.gain / result.allowed).argmax()
            rows.append(
                [
                    name,
                    label,
                    result.insecure,
                    f"{result.gain[worst]:.3g}",
                    f"{result.allowed[worst]:.3g}",
                    int((result.gain > result.allowed).sum()),
                ]
            )
            print(*rows[-1], flush=True)
    if not (chosen.env or chosen.networks):
        header = ["Environment", "Settings", "Insecure optima", "Gain ($)", "Allowed ($)", "Wins"]
        method = (
            f"`python baselines/challenge.py`: {chosen.hours} hours a row, and "
            f"{chosen.evaluations:,} evaluations an hour. The gain is that of the hour in which "
            "the search came nearest to winning."
        )
        write_results("challenge.md", f"{method}\n\n{markdown_table(header, rows)}\n")
    raise SystemExit(any(row[-1] for row in rows))


if __name__ == "__main__":
    main()
