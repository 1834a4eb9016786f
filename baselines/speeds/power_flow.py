"""The AC power flow beside lightsim2grid's batch class.

Each load varies by up to 5 % either way. Both start from the solved base case and stop at a
mismatch of 1e-8 p.u., and their voltages are compared before anything is timed.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from lightsim2grid.injectionSweep import InjectionSweepCPP
from lightsim2grid.network import init_from_matpower
from speeds.timing import Row, seconds_per_call

from ilmgym import load_network
from ilmgym.physics import Network, power_flow

CASES = ("case14", "case39", "case118", "case300", "case1354pegase")
LARGEST = "case9241pegase"
BATCH = 1024
TOLERANCE = 1e-8


def measure() -> list[Row]:
    return [*map(beside_lightsim2grid, CASES), *single_calls(), *two_threads(), *growth()]


def beside_lightsim2grid(case: str) -> Row:
    net = _in_common_terms(load_network(case))
    batch = min(BATCH, 150_000 // net.n_bus)
    loads = _loads(net, batch)
    ours = partial(power_flow, net, *loads, tolerance=TOLERANCE, threads=1)
    theirs = _lightsim2grid(net, *loads)
    gap = abs(theirs()[:, : net.n_bus] - ours().voltage).max()
    if not gap < 1e-6:
        raise RuntimeError(f"{case}: the two solvers differ by {gap} p.u.")
    seconds, peer_seconds = seconds_per_call(ours, theirs, rounds=11)
    task = f"AC power flow, {net.n_bus:,} buses, in a batch of {batch:,}"
    return Row(task, seconds / batch, "lightsim2grid", peer_seconds / batch, target=10)


def _in_common_terms(net: Network) -> Network:
    """As lightsim2grid reads a MATPOWER case: no iron loss, and static generators as load."""
    static = ~net.gen_regulates
    mw, mvar = (np.bincount(net.gen_bus, static * x, net.n_bus) for x in (net.gen_mw, net.gen_mvar))
    gens = {name: x[~static] for name, x in vars(net).items() if name.startswith("gen_")}
    loads = {"load_mw": net.load_mw - mw, "load_mvar": net.load_mvar - mvar}
    return net.replace(branch_y_from=0, branch_y_to=0, **gens, **loads)


def _lightsim2grid(net: Network, load_mw: np.ndarray, load_mvar: np.ndarray) -> Callable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        grid = init_from_matpower(_matpower_case(net))
    start = np.ones(grid.total_bus(), complex)
    start[: net.n_bus] = power_flow(net).voltage[0]
    sweep = InjectionSweepCPP(grid)
    sweep.change_algorithm("NRSing_KLU")  # for a single slack, its fastest
    generation = [
        np.tile([each.target_p_mw for each in units], (len(load_mw), 1))
        for units in (grid.get_generators(), grid.get_static_generators())
    ]
    loaded = [each.bus_id for each in grid.get_loads()]
    loads = [np.ascontiguousarray(each[:, loaded]) for each in (load_mw, load_mvar)]

    def solve() -> np.ndarray:
        sweep.compute_Vs(*generation, *loads, start, 20, TOLERANCE * net.base_mva)
        return sweep.get_voltages()

    return solve


def _matpower_case(net: Network) -> dict:
    def table(*columns: object) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    kind = np.ones(net.n_bus)
    kind[net.gen_bus], kind[net.slack_buses] = 2, 3
    powers = (net.load_mw, net.load_mvar, net.shunt_mw, net.shunt_mvar)
    voltages = (net.vm_start, np.degrees(net.va_start), net.base_kv, 1, net.vm_max, net.vm_min)
    set_points = (net.gen_mw, net.gen_mvar, 1e4, -1e4, net.gen_vm, net.base_mva, 1, 1e4, 0)
    ends = (net.branch_from + 1, net.branch_to + 1, net.branch_r, net.branch_x, net.branch_b)
    return {
        "baseMVA": net.base_mva,
        "bus": table(np.arange(net.n_bus) + 1, kind, *powers, 1, *voltages),
        "gen": table(net.gen_bus + 1, *set_points),
        "branch": table(*ends, 0, 0, 0, net.tap, np.degrees(net.shift), 1, -360, 360),
    }


def _loads(net: Network, batch: int) -> tuple[np.ndarray, np.ndarray]:
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (batch, net.n_bus))
    return net.load_mw * factors, net.load_mvar * factors


def single_calls() -> list[Row]:
    net = load_network("ne39_wu")
    loads, out = _loads(net, 1), np.arange(net.n_branch) == net.branch_index("3-18")
    plain, full = seconds_per_call(
        lambda: power_flow(net, *loads),
        lambda: power_flow(net, *loads, q_limits=True, branch_out=out).loading,
    )
    return [
        Row("AC power flow, 39 buses, a single call", plain),
        Row("The same with an outage, Q limits and loadings", full),
    ]


def two_threads() -> list[Row]:
    """By the wall clock, so it needs two idle cores, and many rounds for a steady median."""
    net, rows = load_network("case300"), []
    for batch in (BATCH, 16 * BATCH):
        solve = partial(power_flow, net, *_loads(net, batch))
        two, one = seconds_per_call(
            partial(solve, threads=2), partial(solve, threads=1), rounds=31, clock=time.perf_counter
        )
        task = f"AC power flow, 300 buses, in a batch of {batch:,}, on two threads"
        rows.append(Row(task, two / batch, "one thread", one / batch, target=1.6))
    return rows


def growth() -> list[Row]:
    """Time and memory for each scenario stay the same as the batch grows."""
    net = load_network(LARGEST)
    power_flow(net)
    rows = []
    for batch in (BATCH // 16, BATCH):
        tracemalloc.start()
        loads = _loads(net, batch)
        start = time.process_time()
        flow = power_flow(net, *loads, threads=1)
        seconds = time.process_time() - start
        if not np.isfinite(flow.loading).all():
            raise RuntimeError(f"{LARGEST}: a scenario diverged")
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        task = f"AC power flow, 9,241 buses, in a batch of {batch:,}"
        rows.append(Row(f"{task} ({peak_mb:,.0f} MB with loads and loadings)", seconds / batch))
    return rows
