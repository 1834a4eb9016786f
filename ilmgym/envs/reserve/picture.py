"""The picture of a reserve auction: each product's merit order, and what was accepted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.common.auctions import ClearedOffers
from ilmgym.envs.reserve.model import PRODUCTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES_SHOWN = 10


def draw_auction(
    figure: "Figure", suppliers: Sequence[str], offers: ClearedOffers, requirement_mw: Floats
) -> None:
    """Draw the first auction of a batch. The last supplier is the load."""
    order = np.argsort(offers.offer_per_mwh[0], kind="stable")
    price, quantity_mw, awarded_mw, clearing = (each[0, order] for each in offers[:4])
    supplier, product = offers.seller[order], offers.product[order]
    colours = np.where(supplier == len(suppliers) - 1, "tab:orange", "tab:blue")
    for index, axes in enumerate(figure.subplots(1, len(PRODUCTS), sharey=True)):
        own = (product == index) & (quantity_mw > 0)
        starts_mw = np.cumsum(quantity_mw[own]) - quantity_mw[own]
        style = {"align": "edge", "color": colours[own].tolist() or None, "edgecolor": "white"}
        offered = axes.bar(starts_mw, price[own], quantity_mw[own], alpha=0.25, **style)
        axes.bar(starts_mw, price[own], awarded_mw[own], **style)
        if own.sum() <= _MOST_NAMES_SHOWN:
            names = [suppliers[each][:20] for each in supplier[own]]
            text = {"rotation": 90, "fontsize": 8, "bbox": {"color": "white", "pad": 0}}
            axes.bar_label(offered, names, padding=3, parse_math=False, **text)
        axes.axhline(clearing[own].max(initial=0), color="0.2", linestyle="--", linewidth=1)
        bought = f"{awarded_mw[own].sum():.0f} MW bought\n{requirement_mw[index]:.0f} MW required"
        axes.set_title(f"{PRODUCTS[index].replace('_', '-')}\n{bought}", fontsize=10)
        axes.margins(y=0.15)
    figure.supxlabel("Offers in merit order (MW); solid where accepted, the load's in orange")
    figure.supylabel("Price (\\$/MWh); dashed where it cleared")
