"""The picture of a reserve auction: each product's merit order, and what was accepted."""

from typing import TYPE_CHECKING

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.reserve.model import PRODUCTS, Book
from ilmgym.envs.reserve.solve import Clearing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES_SHOWN = 10


def draw_auction(figure: "Figure", book: Book, requirement_mw: Floats, clearing: Clearing) -> None:
    """Draw a book that is sorted by price. The last supplier is the load."""
    supplier, product, quantity_mw, price = book.offers
    colours = np.where(supplier == len(book.suppliers) - 1, "tab:orange", "tab:blue")
    for index, axes in enumerate(figure.subplots(1, len(PRODUCTS), sharey=True)):
        own = (product == index) & (quantity_mw > 0)
        starts_mw = np.cumsum(quantity_mw[own]) - quantity_mw[own]
        style = {"align": "edge", "color": colours[own].tolist() or None, "edgecolor": "white"}
        offered = axes.bar(starts_mw, price[own], quantity_mw[own], alpha=0.25, **style)
        axes.bar(starts_mw, price[own], clearing.awards_mw[own], **style)
        if own.sum() <= _MOST_NAMES_SHOWN:
            names = [book.suppliers[each][:20] for each in supplier[own]]
            axes.bar_label(offered, names, rotation=90, padding=3, fontsize=8, parse_math=False)
        axes.axhline(clearing.price_per_mwh[index], color="0.2", linestyle="--", linewidth=1)
        bought = f"{clearing.bought_mw[index]:.0f} MW bought, {requirement_mw[index]:.0f} required"
        axes.set_title(f"{PRODUCTS[index].replace('_', '-')}\n{bought}", fontsize=10)
        axes.margins(y=0.15)
    figure.supxlabel("Offers in merit order (MW); solid where accepted, the load's in orange")
    figure.supylabel("Price (\\$/MWh); dashed where it cleared")
