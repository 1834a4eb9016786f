"""Pictures of one block and of a whole week."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.plant.model import Plant, Quotes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREY, _BLUE, _GREEN, _ORANGE, _RED = "0.55", "#4585b8", "#1b9e77", "#e6922e", "#c0392b"
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": 8}


def draw_block(
    figure: "Figure", plant: Plant, currency: str, quote: Any, done: Mapping[str, float], title: str
) -> None:
    """`done` has the block's details and its action in physical units."""
    power, store, prices = figure.subplots(1, 3, width_ratios=[4, 2, 5])
    figure.suptitle(title)
    greatest_mw = plant.least_mw + plant.steps * plant.step_mw
    amounts = {
        "load": "load_mw",
        "reserve\nowed": "owed_mw",
        "offered": "offer_mw",
        "sold": "sold_mw",
    }
    heights = [done[name] for name in amounts.values()]
    power.bar_label(
        power.bar(list(amounts), heights, color=[_BLUE, _GREEN, _GREY, _GREEN]), fmt="%.3g"
    )
    power.set(ylabel="MW", ylim=(0, 1.1 * greatest_mw), title="Power")
    heights = [done["stock_before_mwh"], done["stock_mwh"]]
    store.bar_label(store.bar(["before", "after"], heights, color=[_GREY, _BLUE]), fmt="%.3g")
    store.set(ylabel="MWh", ylim=(0, 1.1 * max(plant.capacity, 1) * plant.step_mw), title="Stock")
    shown = {
        "spot": quote["spot_price"],
        "spot,\n7 days": quote["mean_price"],
        "reserve\nbid": done["bid_price"] * (done["offer_mw"] > 0),
        "reserve\nclearing": quote["clearing_price"],
    }
    bars = prices.bar(list(shown), list(shown.values()), color=[_BLUE, _GREY, _ORANGE, _GREEN])
    prices.bar_label(bars, fmt="%.1f")
    prices.set(ylabel=f"{currency}/MWh, or /MW/h", title="Prices")
    prices.margins(y=0.1)


def draw_week(
    figure: "Figure",
    plant: Plant,
    currency: str,
    quotes: Quotes,
    done: Mapping[str, Floats],
    title: str,
) -> None:
    spot, reserve, power, store = figure.subplots(4, 1, sharex=True, height_ratios=[3, 3, 4, 2])
    edges = np.arange(len(quotes) + 1) * plant.hours / 24
    middles = edges[:-1] + plant.hours / 48
    figure.suptitle(title)

    is_cut = done["activated_mwh"] > 0
    spot.stairs(quotes["spot_price"], edges, baseline=None, color=_BLUE, label="spot price")
    paid = middles[is_cut], quotes["balancing_price"][is_cut]
    spot.plot(*paid, ".", color=_ORANGE, markersize=4, label="paid for activation")
    spot.set_ylabel(f"{currency}/MWh")

    # Each offer is drawn at the block that it is for.
    on_offer = slice(0, max(len(quotes) - plant.lead, 0))
    if on_offer.stop:
        clearing = quotes["clearing_price"][on_offer]
        reserve.stairs(
            clearing, edges[plant.lead :], baseline=None, color=_GREEN, label="reserve price"
        )
    is_sold, is_offered = (done[name][on_offer] > 0 for name in ("sold_mw", "offer_mw"))
    for rows, style, label in (
        (is_sold, ".k", "bid, accepted"),
        (is_offered & ~is_sold, "xr", "bid, rejected"),
    ):
        bids = middles[plant.lead :][rows], done["bid_price"][on_offer][rows]
        reserve.plot(*bids, style, markersize=3, label=label)
    reserve.set_ylabel(f"{currency}/MW/h")

    load_mw = done["load_mw"]
    held_mw = done["owed_mw"] - done["missing_reserve_mw"]
    for top, bottom, colour, label in (
        (load_mw, 0 * load_mw, "#c6dbef", "load"),
        (load_mw, load_mw - held_mw, _GREEN, "held as reserve"),
        (load_mw, load_mw - done["activated_mwh"] / plant.hours, _ORANGE, "activated"),
        (load_mw + done["missing_reserve_mw"], load_mw, _RED, "owed, not held"),
    ):
        power.stairs(top, edges, baseline=bottom, fill=True, color=colour, linewidth=0, label=label)
    power.set_ylabel("MW")

    store.plot(edges, [done["stock_before_mwh"][0], *done["stock_mwh"]], color=_BLUE, label="stock")
    short = edges[1:][done["missing_product_mwh"] > 0]
    store.plot(short, 0 * short, "x", color=_RED, clip_on=False, label="demand not met")
    store.set(ylabel="MWh", xlabel="Days", xlim=(0, edges[-1]))
    store.set_ylim(0, 1.05 * max(plant.capacity, 1) * plant.step_mw)
    for axes in (spot, reserve, power, store):
        axes.legend(**_BESIDE)
    figure.align_ylabels()
