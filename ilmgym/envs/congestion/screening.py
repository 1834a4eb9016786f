"""A congestion problem for a network that does not come with one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.congestion.fast_programme import solve_quickly
from ilmgym.envs.congestion.iteration import Point, minimise
from ilmgym.envs.congestion.problem import Conditions, Relief
from ilmgym.envs.congestion.security import INTACT
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network

MOST_OUTAGES = 500
_INTACT_HEADROOM, _SHARE_AFTER_OUTAGE, _SHARE_OF_LARGEST = 1.25, 0.75, 0.1
_WATCHED_OUTAGES, _TRIED_OUTAGES, _FEWEST_CUSTOMERS, _FEWEST_GENERATORS = 3, 20, 6, 3


class Screen(NamedTuple):
    """The single outages of the `MOST_OUTAGES` branches that carry the most."""

    outages: Ints
    """Those that leave the network in one piece, with a power flow."""
    left_out: Ints
    intact_mva: Floats
    worst_mva: Floats
    """Each branch's greatest flow, in the measure that its rating limits."""


def screen(network: Network) -> Screen:
    unit_rated = network.replace(rating_mva=1.0)
    intact = power_flow(unit_rated)
    tried = np.sort(np.argsort(-intact.loading[0], kind="stable")[:MOST_OUTAGES])
    out = tried[:, None] == np.arange(network.n_branch)
    after = power_flow(unit_rated, branch_out=out, start=intact.voltage)
    worst_mva = np.vstack([intact.loading, after.loading[after.solved]]).max(axis=0)
    return Screen(tried[after.solved], tried[~after.solved], intact.loading[0], worst_mva)


def derived_ratings_mva(flows: Screen) -> Floats:
    """Ratings that the intact network meets with room to spare, and that some outages break."""
    needed = np.maximum(_INTACT_HEADROOM * flows.intact_mva, _SHARE_AFTER_OUTAGE * flows.worst_mva)
    return np.maximum(needed, _SHARE_OF_LARGEST * flows.intact_mva.max())


def worst_curable_states(relief: Relief, peak: Conditions) -> Ints:
    """Up to three of the outages that break the limits most, which one plan can secure together.

    If no outage can be secured, the three worst.
    """
    security = relief.security
    states = np.arange(security.n_states)
    margins = security.margins(peak.schedule, np.zeros((1, security.n_moves)), states[None])[0]
    shortfall = np.maximum(-margins, 0).sum(axis=1).round(9)
    worst = np.argsort(-shortfall, kind="stable")
    worst = worst[shortfall[worst] > shortfall[INTACT]][:_TRIED_OUTAGES]
    chosen: list[int] = []
    for state in worst.tolist():
        if len(chosen) < _WATCHED_OUTAGES and _remedy(relief, peak, [*chosen, state]).secure:
            chosen.append(state)
    return np.array(chosen) if chosen else worst[:_WATCHED_OUTAGES]


def useful_moves(relief: Relief, peak: Conditions) -> tuple[Ints, Ints]:
    """The customers and the generators that the remedy at `peak` uses, and the next most useful."""
    security, n = relief.security, len(relief.security.customers)
    states = np.arange(security.n_states)
    remedy = _remedy(relief, peak, states[1:].tolist())
    used = remedy.plan[0] != 0
    values = np.zeros(security.n_moves)
    if security.n_moves:
        slopes = security.slopes(peak.schedule, remedy.plan.repeat(len(states), axis=0), states)
        values = np.einsum("sk,skm->m", remedy.shadow_prices, slopes)
        values[n:] -= np.median(values[n:]) if security.n_moves > n else 0.0
    lower, upper = relief.bounds(peak)
    worth = np.where(used, np.inf, np.maximum(values * lower[0], values * upper[0]))

    def best(part: slice, fewest: int) -> Ints:
        return np.sort(np.argsort(-worth[part], kind="stable")[: max(fewest, used[part].sum())])

    return best(slice(n), _FEWEST_CUSTOMERS), best(slice(n, None), _FEWEST_GENERATORS)


def _remedy(relief: Relief, peak: Conditions, outage_states: list[int]) -> Point:
    # A remedy must pay well at the market's own fine, to be worth taking in every hour.
    task = replace(relief, fine=relief.fine / 4).preventive_task(
        peak, np.array([INTACT, *outage_states])
    )
    return minimise(task, solve_quickly)
