"""Wu (2008): overloads, voltage stability margins and clearing times, before and after control."""

from collections.abc import Mapping, Sequence

import numpy as np

from ilmgym.envs.common.figures import (
    Figure,
    approximate,
    erratum,
    missing_data,
    reproduced,
)
from ilmgym.physics.checks.cct import UNDAMPED
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.checks.vsm import VoltageStabilityMargin
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import after_outages
from ilmgym.plugins.cct import CctFromFile
from ilmgym.plugins.networks import load_network

# Outage, overloaded line and its printed current or squared current.
_TABLE_5_1 = (
    ("1-3", "1-2", 1.339),
    ("3-4", "1-2", 1.314),
    ("2-5", "2-6", 0.835),
    ("2-5", "4-6", 0.952),
    ("2-5", "5-7", 1.133),
    ("2-5", "6-7", 1.375),
)
_TABLE_6_1 = (("6-7", "5-6", 82.2978), ("13-14", "4-5", 15.4553))

_LEAST_VSM_PERCENT = 8.0

# Table, action, MW more from each generator, MW less of each load, and the printed figures.
_VSM_OUTAGES = ("3-4", "4-5", "8-9", "9-39", "15-16")
_MARGINS: tuple[tuple[str, str, dict[int, float], dict[int, float], tuple[float, ...]], ...] = (
    ("Table 6.4", "no action", {}, {}, (9.452, 6.042, 6.573, 6.095, 6.516, 5.112)),
    ("Table 6.5a", "redispatch", {33: 221}, {}, (11.267, 9.213, 9.803, 9.128, 9.550, 8.061)),
    (
        "Table 6.5b",
        "curtailment",
        {},
        {3: 10.24, 4: 125},
        (11.22, 8.929, 9.216, 8.871, 9.273, 8.047),
    ),
)
_CLEARING_TIMES: tuple[tuple[str, str, dict[int, float], dict[int, float], float], ...] = (
    ("section 7.4", "no action", {}, {}, 0.129),
    ("Table 7.2", "redispatch", {30: 138, 32: -138}, {}, 0.140),
    ("Table 7.2", "curtailment", {}, {12: 1.5, 31: 1.84, 39: 154}, 0.140),
)

_REBUILT = "Wu lists no impedances, nor generators 30 to 32; the standard ones are used."
_NO_DYNAMICS = (
    "Wu gives no machines or horizon. These are the standard machines with damping_per_s=0, as in "
    "eq. 7.1, for which a longer horizon gives a shorter time."
)


def figures() -> list[Figure]:
    thirty, thirty_nine = load_network("ieee30_wu"), load_network("ne39_wu")
    return _overloads(thirty, thirty_nine) + _margins(thirty_nine) + _clearing_times(thirty_nine)


def _overloads(thirty: Network, thirty_nine: Network) -> list[Figure]:
    found = []
    for outage, line, printed in _TABLE_5_1:
        quantity = f"Current in {line} after outage {outage}, p.u."
        current = _current(thirty, outage, line)
        found.append(reproduced("Wu 2008, Table 5.1", quantity, printed, current, 0.0005))
    insecure = _overloading_outages(thirty)
    reason = (
        "Wu tests every outage. With the data that give the six currents above, these overload a "
        f"line: {', '.join(insecure)}."
    )
    omitted = set(insecure) > {outage for outage, _, _ in _TABLE_5_1}
    shown = omitted and all(figure.status == "reproduced" for figure in found)
    found.append(
        erratum("Wu 2008, Table 5.1", "Insecure outages", 3, len(insecure), reason, shown=shown)
    )

    for outage, line, printed in _TABLE_6_1:
        quantity = f"Squared current in {line} after outage {outage}, p.u."
        squared = _current(thirty_nine, outage, line) ** 2
        found.append(missing_data("Wu 2008, Table 6.1", quantity, printed, squared, _REBUILT))
    insecure = _overloading_outages(thirty_nine)
    reason = f"{_REBUILT} Then these outages overload a line: {', '.join(insecure)}."
    return [
        *found,
        missing_data("Wu 2008, Table 6.1", "Insecure outages", 2, len(insecure), reason),
    ]


def _margins(net: Network) -> list[Figure]:
    check, found = VoltageStabilityMargin(net), []
    reason = (
        "To the closest bifurcation. The slack has reactive limits, which is the reading that "
        f"comes nearest. {_REBUILT}"
    )
    states = ["intact", *(f"outage {name}" for name in _VSM_OUTAGES)]
    for table, action, raised_mw, cut_mw, printed in _MARGINS:
        intact = _after_action(net, raised_mw, cut_mw)
        outaged = after_outages(intact, [net.branch_index(name) for name in _VSM_OUTAGES])
        computed = np.r_[check.assess(intact).value, check.assess(outaged).value]
        for state, theirs, ours in zip(states, printed, computed, strict=True):
            quantity = f"Voltage stability margin, {action}, {state}, % of load"
            source = f"Wu 2008, {table}"
            found.append(
                approximate(source, quantity, theirs, ours, 2.0, reason, limit=_LEAST_VSM_PERCENT)
            )
    return found


def _clearing_times(net: Network) -> list[Figure]:
    found, ours = [], []
    for horizon_s in (1.5, 5.0):
        check = CctFromFile(net, {**UNDAMPED, "horizon_s": horizon_s})
        for place, action, raised_mw, cut_mw, printed in _CLEARING_TIMES:
            quantity = f"Critical clearing time, {action}, undamped, {horizon_s:g} s horizon, s"
            ours.append(check.assess(_after_action(net, raised_mw, cut_mw)).value[0])
            found.append(
                missing_data(f"Wu 2008, {place}", quantity, printed, ours[-1], _NO_DYNAMICS)
            )
    quantity = "Gain in clearing time from the redispatch, s"
    reason = "With the standard machines, damping_per_s=0 and horizon_s=1.5."
    found.append(
        approximate("Wu 2008, Table 7.2", quantity, 0.011, ours[1] - ours[0], 0.003, reason)
    )

    faults, trips = check.line_faults(np.arange(net.n_branch))
    times_s = check.clearing_times_s(power_flow(net)[0 * faults], faults, trips)
    own_s = times_s[(faults == check.fault) & (trips == check.trip)]
    worst = check.fault_name(faults[times_s.argmin()], trips[times_s.argmin()])
    reason = f"With the standard machines, the worst is the {worst}: {times_s.min():.3f} s."
    quantity = f"Rank in severity of the fault at bus 16, of {len(faults)}, undamped, 5 s horizon"
    rank = 1 + np.sum(times_s < own_s)
    return [*found, missing_data("Wu 2008, section 7.4", quantity, 1, rank, reason)]


def _current(net: Network, outage: str, line: str) -> float:
    return power_flow(net, branch_out=outage).series_current[0, net.branch_index(line)]


def _overloading_outages(net: Network) -> Sequence[str]:
    verdict = Thermal(net).assess(after_outages(power_flow(net), np.arange(net.n_branch)))
    return [net.branch_names[k] for k in np.flatnonzero(verdict.solved & ~verdict.secure)]


def _after_action(
    net: Network, raised_mw: Mapping[int, float], cut_mw: Mapping[int, float]
) -> PowerFlow:
    """Loads are cut at constant power factor, and the slack balances."""
    gen_mw, kept = net.gen_mw.copy(), np.ones(net.n_bus)
    for bus, mw in raised_mw.items():
        gen_mw[net.gens_at(bus)] += mw
    for bus, mw in cut_mw.items():
        kept[net.bus_index(bus)] -= mw / net.load_mw[net.bus_index(bus)]
    return power_flow(net, kept * net.load_mw, kept * net.load_mvar, gen_mw=gen_mw)
