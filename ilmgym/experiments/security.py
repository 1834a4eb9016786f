"""The security of one network: intact, and after each single outage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Ints
from ilmgym.envs.common.networks import BeyondLimits, Dispatch, beyond_limits, dispatched
from ilmgym.errors import InputError
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Assessment, Check
from ilmgym.physics.checks.cct import CriticalClearingTime
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import after_outages, parse_outages
from ilmgym.physics.stability.clearing_time import LONGEST_CLEARING_S
from ilmgym.plugins.checks import make_checks
from ilmgym.progress import track

_MOST_CELLS = 200_000  # outages times branches in one batch
_MOST_MACHINES_FOR_ALL_FAULTS = 100
_MOST_GENERATORS_NAMED = 3
_ADVICE = "If the generators' outputs are placeholders, add --set dispatch=optimal."


class SecurityParams(Params):
    """The settings that belong to no check."""

    dispatch: Dispatch = param(
        "file",
        "The generators' outputs: `file`, `optimal`, or `auto` for the file's if they are sound",
    )


@dataclass(frozen=True)
class Security:
    network: Network
    checks: dict[str, Check]
    flows: dict[str, PowerFlow]
    """The intact network, as each check needs it solved."""
    verdicts: dict[str, dict[str, Any]]
    outages: list[dict[str, Any]]
    """Each outage's name, `state` and `secure`, and a verdict under each check that applies."""
    faults: list[dict[str, Any]]
    """With `cct`, a fault at each end of each branch, the most severe first."""

    @property
    def generators(self) -> list[BeyondLimits]:
        """Those beyond a limit in the intact network. No check looks at these limits."""
        flow = self.flows[min(self.checks, key=lambda name: self.checks[name].needs_q_limits)]
        return beyond_limits(flow) if flow.solved[0] else []

    @property
    def remarks(self) -> list[str]:
        own = [remark for check in self.checks.values() for remark in check.remarks]
        if not all(flow.solved[0] for flow in self.flows.values()):
            own.insert(0, "The power flow of the intact network has no solution, or has islands.")
            own.insert(1, _ADVICE)
        own += _generator_remarks(self.generators)
        for name, verdict in self.verdicts.items():
            if "first_swing_s" in verdict and np.isclose(verdict["value"], LONGEST_CLEARING_S):
                own.append(f"{name}: at least {LONGEST_CLEARING_S:g} s; no longer fault is tried.")
            if "first_swing_s" in verdict and verdict["first_swing_s"] < verdict["value"] - 0.001:
                own.append(
                    f"{name}: a fault longer than {verdict['first_swing_s']:.3f} s loses "
                    "synchronism too, though only after the horizon. A longer horizon_s shows it."
                )
        return [*own, *self.network.remarks]

    def to_json(self) -> dict[str, Any]:
        tables: dict[str, Any] = {
            "outages": self.outages,
            "faults": self.faults,
            "remarks": self.remarks,
        }
        tables["generators_beyond_limits"] = [each._asdict() for each in self.generators]
        return {"network": self.network.name} | self.verdicts | tables

    def summary_table(self) -> pd.DataFrame:
        rows = [
            {
                "Check": name,
                "Value": verdict["value"],
                "Unit": verdict["unit"],
                "Secure": verdict["secure"],
                "Tightest": verdict["tightest"],
                "Insecure outages": verdict["insecure_outages"],
            }
            for name, verdict in self.verdicts.items()
        ]
        return pd.DataFrame(rows, dtype=object)

    def outage_table(self) -> pd.DataFrame:
        """Broken requirements first, the worst at the top; then islands; then secure outages."""
        rows = []
        for outage in sorted(self.outages, key=self._severity):
            found = {name: outage[name] for name in self.checks if name in outage}
            broken = [each["tightest"] for each in found.values() if not each["secure"]]
            cause = ", ".join(map(str, broken)) if outage["state"] == "solved" else outage["state"]
            values = {f"{n} ({self.checks[n].unit})": each["value"] for n, each in found.items()}
            verdict = {"Secure": outage["secure"], "Cause": cause}
            rows.append({"Outage": outage["outage"]} | values | verdict)
        return pd.DataFrame(rows, dtype=object).rename(
            columns=lambda name: name.removesuffix(" ()")
        )

    def fault_table(self) -> pd.DataFrame:
        titles = {"bus": "Fault at", "trip": "Opening", "value": "cct (s)", "secure": "Secure"}
        return pd.DataFrame(self.faults).rename(columns=titles)

    def _severity(self, outage: dict[str, Any]) -> tuple[bool, bool, float]:
        margins = [outage[name]["margin"] for name in self.checks if name in outage]
        least = min((each for each in margins if each is not None), default=np.inf)
        diverged = outage["state"] == "diverged"
        return outage["secure"], outage["state"] == "islanded", -np.inf if diverged else least


def check_network(
    network: Network,
    names: Sequence[str],
    settings: Mapping[str, Any],
    outages: Sequence[str] | None = None,
) -> Security:
    """Run the named checks. `outages` are names of branches; by default, every branch."""
    if not names:
        raise InputError("no check is chosen; name some, as in --checks thermal,vsm")
    own = {name: value for name, value in settings.items() if name in SecurityParams.model_fields}
    network = dispatched(network, SecurityParams.parse(own).dispatch)
    checks = make_checks(names, network, {n: v for n, v in settings.items() if n not in own})
    named = "all" if outages is None else outages
    chosen = parse_outages(network, named, "--outages", generators=False, islanding=True)
    branches = np.sort(chosen.branches).astype(np.int64)
    flows = {
        name: power_flow(network, q_limits=c.needs_q_limits, release_q_limits=True)
        for name, c in checks.items()
    }
    intact = {name: check.assess(flows[name]) for name, check in checks.items()}
    later = {n: check for n, check in checks.items() if check.post_outage and flows[n].solved[0]}
    rows = _outage_rows(network, later, flows, branches)
    verdicts = {}
    for name, check in checks.items():
        counted = [
            row[name]["secure"] for row in rows if name in row and row["state"] != "islanded"
        ]
        insecure = {"insecure_outages": counted.count(False) if counted else None}
        verdicts[name] = _verdict(intact[name], 0) | {"unit": check.unit} | insecure
    faults = []
    for name, check in checks.items():
        if isinstance(check, CriticalClearingTime) and intact[name].solved[0]:
            verdicts[name]["first_swing_s"] = float(check.first_swing_s(flows[name])[0])
            faults += _fault_rows(check, flows[name], branches)
    return Security(network, checks, flows, verdicts, rows, faults)


def _generator_remarks(beyond: list[BeyondLimits]) -> list[str]:
    remarks = []
    for unit, power, advice in (("MW", "real", f" {_ADVICE}"), ("Mvar", "reactive", "")):
        if found := [str(each) for each in beyond if each.unit == unit]:
            unnamed = len(found) - _MOST_GENERATORS_NAMED
            named = found[:_MOST_GENERATORS_NAMED] + [f"and {unnamed} more"] * (unnamed > 0)
            remarks.append(f"Limits on {power} power are broken: {'; '.join(named)}.{advice}")
    return remarks


def _verdict(found: Assessment, row: int) -> dict[str, Any]:
    margins, solved = found.margins[row], found.solved[row]
    known = solved and len(margins) > 0
    return {
        "value": float(found.value[row]) if solved else None,
        "secure": bool(found.secure[row]),
        "margin": float(margins.min()) if known else None,
        "tightest": found.labels[margins.argmin()] if known else None if solved else "no solution",
    }


def _outage_rows(
    network: Network, checks: dict[str, Check], flows: dict[str, PowerFlow], branches: Ints
) -> list[dict[str, Any]]:
    if not checks or not len(branches):
        return []
    rows = []
    size = max(1, _MOST_CELLS // network.n_branch)
    for part in track(np.split(branches, range(size, len(branches), size)), "Outages"):
        after = {name: after_outages(flows[name], part) for name in checks}
        found = {name: check.assess(after[name]) for name, check in checks.items()}
        islanded = np.any([flow.islanded for flow in after.values()], axis=0)
        converged = np.all([flow.converged for flow in after.values()], axis=0)
        for row, branch in enumerate(part):
            verdicts = {name: _verdict(each, row) for name, each in found.items()}
            state = "islanded" if islanded[row] else "solved" if converged[row] else "diverged"
            secure = all(each["secure"] for each in verdicts.values())
            outage = {"outage": network.branch_names[branch], "state": state, "secure": secure}
            rows.append(outage | verdicts)
    return rows


def _fault_rows(
    check: CriticalClearingTime, flow: PowerFlow, branches: Ints
) -> list[dict[str, Any]]:
    net = check.network
    if len(check.machines.buses) > _MOST_MACHINES_FOR_ALL_FAULTS and len(branches) == net.n_branch:
        return []
    faults, trips = check.line_faults(branches)
    if not len(faults):
        return []
    size = max(1, _MOST_CELLS // net.n_branch)
    parts = np.split(np.arange(len(faults)), range(size, len(faults), size))
    times_s = np.hstack([check.clearing_times_s(flow[0 * k], faults[k], trips[k]) for k in parts])
    return [
        {
            "bus": int(net.bus_ids[faults[k]]),
            "trip": net.branch_names[trips[k]],
            "value": float(times_s[k]),
            "secure": bool(times_s[k] >= check.params.required_cct_s),
        }
        for k in np.argsort(times_s, kind="stable")
    ]
