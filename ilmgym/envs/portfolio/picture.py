"""Pictures of one day and of a whole season."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.portfolio.model import STRESS_NAMES, Contracts
from ilmgym.envs.portfolio.solve.policies import merit_order

_CUSTOMERS = "Customers, cheapest first"


class Record(NamedTuple):
    """A season as it was played. The first axis is the day."""

    stress: Ints
    shortage_mw: Floats
    delivered_mw: Floats
    called: Bools
    calls_left: Ints


def plot_day(
    figure: Figure,
    heading: str,
    contracts: Contracts,
    calls_left: Ints,
    called: Bools,
    balance_mw: Mapping[str, float],
) -> None:
    balance, budgets = figure.subplots(1, 2, width_ratios=(2, 3))
    balance.bar(list(balance_mw), list(balance_mw.values()), color=["0.7", "0.4", "C0", "C3"])
    balance.set(
        ylabel="MW", ylim=(0, 1.05 * max(contracts.relief_mw.sum() / 2, *balance_mw.values()))
    )
    place, early = 1 + np.argsort(merit_order(contracts)), contracts.day_ahead
    kinds = {
        "not called": ~called,
        "called for today": called & ~early,
        "called for tomorrow": called & early,
    }
    for (label, chosen), colour in zip(kinds.items(), ("0.75", "C0", "C1"), strict=True):
        if chosen.any():
            budgets.bar(place[chosen], calls_left[chosen], color=colour, label=label)
    budgets.set(
        xlabel=_CUSTOMERS, ylabel="Calls left this morning", ylim=(0, contracts.budget.max() + 0.5)
    )
    budgets.locator_params(integer=True)
    budgets.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.suptitle(heading)


def plot_season(figure: Figure, contracts: Contracts, record: Record) -> None:
    stress, calls, budgets = figure.subplots(3, 1, sharex=True)
    days = np.arange(1, len(record.stress) + 1)
    for level, name in enumerate(STRESS_NAMES):
        if level and (chosen := record.stress == level).any():
            colour = colormaps["YlOrRd"](0.05 + 0.2 * level)
            stress.bar(days[chosen], record.shortage_mw[chosen], 1.0, color=colour, label=name)
    stress.step(days, record.delivered_mw, "C0", where="mid", label="delivered")
    stress.set(ylabel="Shortage (MW)")
    stress.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False)
    order = merit_order(contracts)
    extent = (0.5, len(days) + 0.5, 0.5, len(order) + 0.5)
    calls.imshow(
        record.called[:, order].T,
        "Blues",
        aspect="auto",
        origin="lower",
        extent=extent,
        vmin=0,
        vmax=1,
        interpolation="nearest",
    )
    calls.set(ylabel="Calls, by customer\n(cheapest lowest)")
    for early, label in enumerate(("same day", "day ahead")):
        if (chosen := contracts.day_ahead == early).any():
            left = record.calls_left[:, chosen].sum(axis=1) / contracts.budget[chosen].sum()
            budgets.plot(days, 100 * left, label=label)
    budgets.set(xlabel="Day", ylabel="Calls left (%)", ylim=(0, 105))
    budgets.legend(frameon=False)
