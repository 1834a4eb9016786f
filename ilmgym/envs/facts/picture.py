"""The picture of one decision in FactsDispatch."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilmgym.envs.facts.kernel import Settlement
from ilmgym.envs.facts.model import Case, Hour, Orders
from ilmgym.physics.drawing import draw_network
from ilmgym.physics.flow.ac import PowerFlow

_CALLED, _OFFERED, _UP, _DOWN = "#1b9e77", "#e3e7eb", "#4585b8", "#f08c1e"
_MOST_BARS = 12


def draw_decision(figure: Figure, case: Case, hour: Hour, orders: Orders) -> None:
    """The network's loading, the blocks that were called and the generators' moves."""
    settle = Settlement(case)
    account, flow = settle(hour, orders), settle.flow(hour, orders)
    panels = figure.subplot_mosaic("ab\nac", width_ratios=[2, 1])
    settings = list(zip(case.devices, orders.setting_pu[0], strict=True))
    svcs = {each.place: f"SVC {pu:+.3f}" for each, pu in settings if each.kind == "svc"}
    tcscs = {each.place: f"TCSC {pu:+.3f}" for each, pu in settings if each.kind == "tcsc"}
    draw_network(
        panels["a"],
        case.net,
        flow.loading[0],
        marks={"demand response": case.blocks.buses[orders.counts[0] > 0], "SVC": list(svcs)},
        labels=svcs,
        branch_labels=tcscs,
        title=f"Cost ${account.total[0]:,.0f}: {account.reason[0] or 'secure'}",
    )
    _draw_blocks(panels["b"], case, hour, orders)
    _draw_moves(panels["c"], case, hour, flow)
    for axes in (panels["b"], panels["c"]):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.set_xlabel("Bus", fontsize=8)
        axes.set_ylabel("MW", fontsize=8)


def _draw_blocks(axes: Axes, case: Case, hour: Hour, orders: Orders) -> None:
    blocks, size_mw = case.blocks, hour.size_mw[0]
    colours = np.where(blocks.rank < orders.counts[0, blocks.owner], _CALLED, _OFFERED)
    bars = axes.bar(
        blocks.owner, size_mw, bottom=blocks.ahead_mw(size_mw), color=colours.tolist(), ec="white"
    )
    if len(blocks.buses) <= _MOST_BARS:
        prices = [f"{price:.0f}" for price in hour.price_per_mwh[0]]
        axes.bar_label(bars, prices, label_type="center", fontsize=6.5)
        axes.set_xticks(range(len(blocks.buses)), case.net.bus_ids[blocks.buses])
    else:
        axes.set_xticks([])
    axes.set_title("Blocks and their $/MWh (green: called)", fontsize=9, parse_math=False)


def _draw_moves(axes: Axes, case: Case, hour: Hour, flow: PowerFlow) -> None:
    move_mw = np.nan_to_num(flow.gen_mw[0] - hour.schedule_mw[0])
    shown = np.sort(np.argsort(-abs(move_mw), kind="stable")[:_MOST_BARS])
    colours = np.where(move_mw[shown] > 0, _UP, _DOWN).tolist()
    axes.bar(range(len(shown)), move_mw[shown], color=colours)
    axes.axhline(0, color="0.3", linewidth=0.6)
    axes.set_xticks(range(len(shown)), case.net.bus_ids[case.net.gen_bus[shown]])
    reach_mw = max(1.1 * abs(move_mw).max(), 0.005 * hour.load_mw.sum())
    axes.set_ylim(-reach_mw, reach_mw)
    axes.set_title("Generators' moves", fontsize=9)
