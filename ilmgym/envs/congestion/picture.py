"""The picture of a congestion decision."""

import numpy as np
from matplotlib.figure import Figure

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.congestion.model import Schedule, Security
from ilmgym.physics.drawing import draw_network

_MOST_MARGINS, _LEAST_ROWS = 8, 5
_SHOWN_MW = 0.05


def plot_relief(
    figure: Figure, security: Security, schedule: Schedule, moves_mw: Floats, contingencies: Ints
) -> None:
    """The network in its worst contingency after one row of moves, and the tightest margins."""
    both_mw = np.vstack([np.zeros_like(moves_mw), moves_mw])
    before, after = security.margins(schedule, both_mw, contingencies[None])
    worst = int(contingencies[after.min(axis=1, initial=np.inf).argmin()])
    flow = security.flow(schedule, moves_mw, np.array([[worst]]))
    network, n = security.network, len(security.customers)
    buses = np.append(security.customers, network.gen_bus[security.generators])
    signed_mw = np.append(-moves_mw[0, :n], moves_mw[0, n:])
    moved = np.abs(signed_mw) >= _SHOWN_MW

    grid, bars = figure.subplots(1, 2, width_ratios=[3, 2])
    draw_network(
        grid,
        network,
        flow.loading[0],
        branch_out=flow.given("branch_out")[0],
        marks={"curtailed": buses[:n][moved[:n]], "redispatched": buses[n:][moved[n:]]},
        labels={
            int(bus): f"{mw:+.1f}" for bus, mw in zip(buses[moved], signed_mw[moved], strict=True)
        },
        title=f"{security.state_names[worst]}, with moves in MW",
    )
    tightest = np.argsort(np.minimum(before, after), axis=None, kind="stable")[:_MOST_MARGINS]
    rows, labels = np.unravel_index(tightest, before.shape)
    places = np.arange(len(tightest))
    for shift, margins, colour, name in [
        (-0.2, before, "0.7", "without moves"),
        (0.2, after, "#4585b8", "with them"),
    ]:
        percent = 100 * margins[rows, labels]
        drawn = bars.barh(places + shift, percent, 0.4, color=colour, label=name)
        # A margin that binds has no bar to see.
        bars.bar_label(drawn, [f"{each:z.1f}" for each in percent], padding=2, fontsize=7)
    bars.use_sticky_edges = False
    bars.margins(x=0.18)
    names = [
        f"{security.state_names[contingencies[row]]}\n{security.labels[label]}"
        for row, label in zip(rows, labels, strict=True)
    ]
    bars.set_yticks(places, names, fontsize=8, parse_math=False)
    bars.axvline(0, color="0.2", linewidth=0.8)
    bars.set_ylim(max(len(places), _LEAST_ROWS) - 0.5, -0.5)
    bars.set_xlabel("Margin (% of the limit)")
    bars.legend(fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
