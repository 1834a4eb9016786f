"""The picture of one hour of ReactiveDispatch."""

import numpy as np
from matplotlib.figure import Figure

from ilmgym.core.market import Outcome
from ilmgym.envs.reactive.model.dispatch import Contracts, Hour
from ilmgym.physics.drawing import draw_network
from ilmgym.physics.flow.ac import PowerFlow

_MOST_NAMED = 25
_WIDEST_SHOWN = 1.5  # times the largest output, since one big unit would flatten the rest


def draw_dispatch(
    figure: Figure, contracts: Contracts, hour: Hour, flow: PowerFlow, outcome: Outcome
) -> None:
    """The network with its voltage violations, beside each contracted output in its range."""
    grid, outputs = figure.subplots(1, 2, width_ratios=(5, 2))
    net, vm = flow.net, flow.vm[0]
    marks = {
        "voltage low": vm < net.vm_min - 1e-6,
        "voltage high": vm > net.vm_max + 1e-6,
        "generator out": np.isin(np.arange(net.n_bus), net.gen_bus[hour.scenario.gen_out[0]]),
    }
    reason = "" if outcome.reason is None else outcome.reason[0]
    draw_network(
        grid,
        net,
        flow.loading[0],
        branch_out=hour.scenario.branch_out[0],
        marks={name: buses for name, buses in marks.items() if buses.any()},
        title=f"Cost {-outcome.payoff[0]:,.0f} $/h: {reason.split(';')[0] or 'secure'}",
    )
    units = np.flatnonzero(contracts.contracted)
    places, mvar = np.arange(len(units)), np.nan_to_num(flow.gen_mvar[0, units])
    lowest, _, _, heating, highest = hour.edges[0][:, units]
    outputs.barh(places, heating - lowest, left=lowest, color="0.85", label="range")
    outputs.barh(places, highest - heating, left=heating, color="#f3d9a4", label="by cutting MW")
    outputs.plot(mvar, places, "o", markersize=4, label="output")
    outputs.legend(
        fontsize=7,
        ncols=3,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )
    reach = _WIDEST_SHOWN * max(abs(mvar).max(), 1.0)
    named = places if len(units) <= _MOST_NAMED else places[:0]
    outputs.set_yticks(named, net.bus_ids[net.gen_bus[units[named]]].astype(str))
    outputs.set(xlabel="Reactive power (Mvar)", xlim=(max(lowest.min(), -reach) - 10, reach))
    outputs.invert_yaxis()
