"""The picture of one hour of ILAuction."""

from typing import TYPE_CHECKING

import numpy as np

from ilmgym.envs.il_auction.case.hours import Congestion
from ilmgym.envs.il_auction.model import Auctions, BatchAwards
from ilmgym.physics.drawing import draw_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RIVAL, _OWN = "#4585b8", "#f08c1e"


def draw_auction(
    figure: "Figure",
    congestion: Congestion,
    position: float,
    auction: Auctions,
    awards: BatchAwards,
    seat: int,
) -> None:
    """The offers in order of price with their accepted parts, beside the relieved network."""
    offers, grid = figure.subplots(1, 2, width_ratios=(2, 3))
    price, quantity_mw, awarded_mw = (
        auction.price_per_mwh[0],
        auction.quantity_mw[0],
        awards.awarded_mw[0],
    )
    order = np.argsort(price, kind="stable")
    left_mw = quantity_mw[order].cumsum() - quantity_mw[order]
    colours = np.where(order == seat, _OWN, _RIVAL).tolist()
    style = {"align": "edge", "color": colours, "edgecolor": "white"}
    offers.bar(left_mw, price[order], quantity_mw[order], alpha=0.25, **style)
    offers.bar(left_mw, price[order], awarded_mw[order], **style)
    if awarded_mw.any():
        offers.axhline(awards.price_per_mwh[0], color="0.2", linestyle="--")
    offers.set(
        title=f"The agent (orange) sells {awarded_mw[seat]:.0f} of {quantity_mw[seat]:.0f} MW",
        xlabel="MW offered; the dark parts are accepted",
        ylabel="Price (\\$/MWh)",
        ylim=(0.9 * price.min(), 1.03 * price.max() + 0.01),
    )

    net, outage = congestion.network, congestion.outages[auction.topology[0]]
    flow_mw = congestion.flow_mw(int(auction.topology[0]), position, awarded_mw)
    draw_network(
        grid,
        net,
        np.where(np.isfinite(net.rating_mva), np.abs(flow_mw) / net.rating_mva, np.nan),
        branch_out=np.array([net.branch_index(name) for name in outage.lines], dtype=int),
        marks={
            "interrupted": congestion.sellers[awarded_mw > 0],
            "agent": congestion.sellers[[seat]],
        },
        title=f"After the auction, {outage}",
    )
