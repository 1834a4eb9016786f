"""The voltage stability margin and the critical clearing time, on the 39-bus system."""

from functools import partial

import numpy as np
from speeds.timing import Row, seconds_per_call

import ilmgym
from ilmgym.physics import power_flow
from ilmgym.physics.checks.cct import UNDAMPED
from ilmgym.physics.checks.vsm import VoltageStabilityMargin
from ilmgym.plugins.cct import CctFromFile

BATCH = 256


def measure() -> list[Row]:
    net = ilmgym.load_network("ne39_wu")
    scale = np.random.default_rng(0).uniform(0.95, 1.05, (BATCH, net.n_bus))
    one, many = power_flow(net), power_flow(net, scale * net.load_mw, scale * net.load_mvar)
    checks = {
        "VSM along a direction": VoltageStabilityMargin(net, {"vsm_direction": "proportional"}),
        "VSM to the closest bifurcation": VoltageStabilityMargin(net),
        "CCT by bisection": CctFromFile(net),
    }
    rows = []
    for task, check in checks.items():
        alone, batched, slopes = seconds_per_call(
            partial(check.assess, one), partial(check.assess, many), partial(check.sensitivity, one)
        )
        rows += [
            Row(f"{task}, 39 buses, one", alone),
            Row(f"{task}, 39 buses, each of {BATCH}", batched / BATCH),
            Row(f"{task}, 39 buses, all sensitivities", slopes),
        ]

    # Wu's method on Wu's model. With damping, both would also pay for the confirming trials.
    names = ("hybrid", "first_swing")
    methods = [CctFromFile(net, {"cct_method": name, **UNDAMPED}) for name in names]
    faults, trips = methods[0].line_faults(np.arange(net.n_branch))
    copies, n = one[0 * faults], len(faults)
    calls = [partial(check.clearing_times_s, copies, faults, trips) for check in methods]
    hybrid, bisection = seconds_per_call(*calls, rounds=9)
    task = f"Undamped CCT by the hybrid method, each of {n} line faults"
    return [*rows, Row(task, hybrid / n, "first-swing bisection", bisection / n, target=3)]
