"""The report of `ilmgym check`: loading, PV curves, swing curves and the N-1 table."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ilmgym.experiments.reports.page import Page
from ilmgym.experiments.security import Security
from ilmgym.physics.checks.cct import CriticalClearingTime
from ilmgym.physics.checks.vsm import VoltageStabilityMargin
from ilmgym.physics.drawing import draw_network
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.outages import after_outages
from ilmgym.physics.stability.swing import SwingCurves

_MOST_ROWS = 500
_NAMED_CURVES = 5
_GREY, _RED = "#c3c8cf", "#d7191c"
_AROUND_S = 0.005
_DRAWN_S = (2, 5)


def write_report(security: Security, path: Path, figures: str | None = None) -> list[Path]:
    """With `figures`, a format such as "pdf", also write each figure, and return their paths."""
    page = Page(f"Security of {security.network.name}")
    page.table(
        security.summary_table(), "The intact network. Outages that island a bus are not counted."
    )
    for remark in security.remarks:
        page.text(remark)
    flow = next(iter(security.flows.values()))
    page.heading("Loading")
    with page.figure("Each branch's flow as a share of its rating.", height=6.5) as figure:
        draw_network(figure.subplots(), security.network, flow.loading)
    for name, check in security.checks.items():
        if security.verdicts[name]["value"] is None:
            continue
        if isinstance(check, VoltageStabilityMargin):
            _add_pv_curves(page, security, name, check)
        if isinstance(check, CriticalClearingTime):
            _add_swings(page, check, security.flows[name], security.verdicts[name])
    for title, table in [("N-1", security.outage_table()), ("Faults", security.fault_table())]:
        if len(table):
            page.heading(title)
            shown = f"The worst {_MOST_ROWS} of {len(table)}." if len(table) > _MOST_ROWS else ""
            page.table(table.head(_MOST_ROWS), shown or "The worst first.")
    return page.write(path, figures)


def _add_pv_curves(
    page: Page, security: Security, name: str, check: VoltageStabilityMargin
) -> None:
    net, flow = security.network, security.flows[name]
    solved = [row for row in security.outages if row.get(name, {}).get("value") is not None]
    worst = sorted(solved, key=lambda row: row[name]["value"])[:_NAMED_CURVES]
    page.heading("Voltage stability")
    caption = "PV curves up to the nose. A corner is a generator reaching a reactive limit."
    with page.figure(caption, width=9) as figure:
        panels = figure.subplots(1, 1 + bool(worst), sharey=True, squeeze=False)[0]
        percent, vm = check.pv_curve(flow)
        falling = np.argsort(vm[-1] - vm[0])
        panels[0].plot(percent, vm[:, falling[_NAMED_CURVES:200]], color=_GREY, linewidth=0.6)
        for bus in falling[:_NAMED_CURVES]:
            panels[0].plot(
                percent, vm[:, bus], "-o", markevery=[-1], label=f"bus {net.bus_ids[bus]}"
            )
        panels[0].set(title="Intact", ylabel="Voltage (p.u.)")
        for row in worst:
            percent, vm = check.pv_curve(after_outages(flow, net.branch_index(row["outage"])))
            bus = np.argmin(vm[-1] - vm[0])
            label = f"{row['outage']} out, bus {net.bus_ids[bus]}"
            panels[1].plot(percent, vm[:, bus], "-o", markevery=[-1], label=label)
            panels[1].set_title("After the worst outages")
        for axes in panels:
            axes.axvline(check.params.required_vsm_percent, color=_RED, ls="--", label="required")
            axes.set_xlabel("Load added (% of total)")
            axes.legend(fontsize=8, loc="best")


def _add_swings(
    page: Page, check: CriticalClearingTime, flow: PowerFlow, verdict: dict[str, Any]
) -> None:
    critical_s = sorted([verdict["value"], verdict["first_swing_s"]])
    times_s = max(critical_s[0] - _AROUND_S, 0), critical_s[1] + _AROUND_S
    drawn_s = float(np.clip(check.params.horizon_s, *_DRAWN_S))
    curves = [check.swing_curves(flow, each, drawn_s) for each in times_s]
    page.heading("Transient stability")
    caption = f"The {check.labels[0]}, cleared just in time and just too late."
    with page.figure(caption, width=9, height=6) as figure:
        panels = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[3, 2])
        swinging = np.argsort(-np.ptp(curves[1].angle, axis=0))
        names = check.network.bus_ids[check.machines.buses]
        named = {int(k): f"bus {names[k]}" for k in swinging[:_NAMED_CURVES]}
        for (angles, energies), curve, clearing_s in zip(panels.T, curves, times_s, strict=True):
            _draw_swing(angles, energies, curve, named)
            angles.set_title(f"Cleared at {clearing_s:.3f} s")
            for axes in (angles, energies):
                axes.axvspan(0, clearing_s, color=_RED, alpha=0.08, linewidth=0)
        panels[0, 0].set_ylabel("Angle from the centre of inertia (degrees)")
        panels[1, 0].set_ylabel("Energy (p.u. rad)")
        highest = max(np.max(each.kinetic + each.potential) for each in curves)
        panels[1, 0].set_ylim(-0.3 * highest, 1.6 * highest + 1e-9)
        for axes in panels[:, 0]:
            axes.legend(fontsize=8, ncols=3, loc="upper left")


def _draw_swing(angles: Axes, energies: Axes, curve: SwingCurves, named: dict[int, str]) -> None:
    degrees = np.degrees(curve.angle)
    angles.plot(curve.time_s, degrees, color=_GREY, linewidth=0.8)
    for machine, name in named.items():
        angles.plot(curve.time_s, degrees[:, machine], label=name)
    energies.plot(curve.time_s, curve.kinetic, label="kinetic")
    energies.plot(curve.time_s, curve.potential, label="potential")
    energies.plot(curve.time_s, curve.kinetic + curve.potential, color="black", label="total")
    energies.set_xlabel("Time (s)")
