"""The kernels behind `Settlement`."""

from typing import Any, NamedTuple

import numba
import numpy as np

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import kernel, with_fixed_types
from ilmgym.physics.flow import outputs as flow_outputs
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.inputs import Options, Scenarios
from ilmgym.physics.flow.newton import solve_scenarios
from ilmgym.physics.flow.result import Solution
from ilmgym.physics.flow.setup import Grid

TOTAL, REDISPATCH, DEMAND_RESPONSE, PENALTY, CUT_MW = range(5)
"""The rows of `sums`."""
SECURE, OVERLOAD, VOLTAGE, REACTIVE, SLACK, DIVERGED = range(6)

_measure_branches: Any = flow_outputs.measure_branches.__wrapped__  # type: ignore[attr-defined]
_generation: Any = flow_outputs.generation.__wrapped__  # type: ignore[attr-defined]
# As `power_flow` passes them, so that its kernels are not compiled a second time.
_READ_ONLY = numba.types.Array(numba.float64, 2, "C", readonly=True)


class Terms(NamedTuple):
    """A case as numbers and record arrays."""

    blocks: Array
    devices: Array
    buses: Array
    gens: Array
    rating_mva: Floats
    """Zero where there is none."""
    signed: bool
    violation_per_mva: float
    mva_per_voltage_pu: float
    secure_mva: float


class Physics(NamedTuple):
    """What the power flow's kernels need to know of the network."""

    grid: Grid
    pattern: Pattern
    own: Scenarios
    options: Options
    start: Complexes
    slack: int
    measure: int
    inverse_ratings: Floats


@kernel
def carry_out(
    terms: Terms,
    load_mw: Floats,
    load_mvar: Floats,
    size_mw: Floats,
    counts: Ints,
    setting_pu: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The loads that are left, at their own power factors, and `tcsc_x` and `svc_b`."""
    left_mw, left_mvar = load_mw.copy(), load_mvar.copy()
    tcsc_x, svc_b = np.zeros((len(counts), len(terms.rating_mva))), np.zeros(load_mw.shape)
    for s in range(len(counts)):
        for k, block in enumerate(terms.blocks):
            if block.rank < counts[s, block.owner]:
                left_mw[s, block.bus] -= size_mw[s, k]
                mvar_per_mw = load_mvar[s, block.bus] / load_mw[s, block.bus]
                left_mvar[s, block.bus] -= size_mw[s, k] * mvar_per_mw
        for d, device in enumerate(terms.devices):
            (tcsc_x if device.in_series else svc_b)[s, device.place] = setting_pu[s, d]
    return left_mw, left_mvar, tcsc_x, svc_b


@kernel
def pay_blocks(
    terms: Terms, size_mw: Floats, price_per_mwh: Floats, counts: Ints, sums: Floats
) -> None:
    for s in range(len(counts)):
        for k, block in enumerate(terms.blocks):
            if block.rank < counts[s, block.owner]:
                sums[CUT_MW, s] += size_mw[s, k]
                sums[DEMAND_RESPONSE, s] += size_mw[s, k] * price_per_mwh[s, k]


@kernel
def assess(
    terms: Terms,
    loading: Floats,
    vm: Floats,
    gen_mw: Floats,
    gen_mvar: Floats,
    schedule_mw: Floats,
    sums: Floats,
    fault: Ints,
) -> None:
    """Fill in the payment to generators, the penalty, the total and the fault."""
    bus_mvar, violation_mva = np.empty(len(terms.buses)), np.empty(DIVERGED + 1)
    for s in range(len(vm)):
        bus_mvar[:] = violation_mva[:] = payment = 0.0
        if np.isnan(vm[s, 0]):  # priced as if a whole p.u. of voltage were lost at every bus
            violation_mva[DIVERGED] = terms.mva_per_voltage_pu * len(terms.buses)
        else:
            for g, gen in enumerate(terms.gens):
                before, after = schedule_mw[s, g], gen_mw[s, g]
                change = (gen.c2 * (after + before) + gen.c1) * (after - before)
                payment += change if terms.signed else abs(change)
                least = max(gen.min_mw, before - gen.reach_mw)
                violation_mva[SLACK] += _outside(
                    after, least, min(gen.max_mw, before + gen.reach_mw)
                )
                bus_mvar[gen.bus] += gen_mvar[s, g] if gen.regulates else 0.0
            for k, rating in enumerate(terms.rating_mva):
                violation_mva[OVERLOAD] += rating * max(loading[s, k] - 1, 0.0)
            for i, bus in enumerate(terms.buses):
                off_pu = _outside(vm[s, i], bus.vm_min, bus.vm_max)
                violation_mva[VOLTAGE] += terms.mva_per_voltage_pu * off_pu
                violation_mva[REACTIVE] += _outside(bus_mvar[i], bus.min_mvar, bus.max_mvar)
        penalty = terms.violation_per_mva * violation_mva.sum()
        sums[REDISPATCH, s], sums[PENALTY, s] = payment, penalty
        sums[TOTAL, s] = payment + sums[DEMAND_RESPONSE, s] + penalty
        fault[s] = violation_mva.argmax() if violation_mva.sum() > terms.secure_mva else SECURE


@kernel
def _outside(value: float, least: float, most: float) -> float:
    return max(least - value, value - most, 0.0)


@with_fixed_types
@kernel(locals=dict.fromkeys(("mw", "mvar", "outputs", "voltages", "x", "b"), _READ_ONLY))
def settle_at_once(
    terms: Terms,
    physics: Physics,
    load_mw: Floats,
    load_mvar: Floats,
    schedule_mw: Floats,
    size_mw: Floats,
    price_per_mwh: Floats,
    gen_mw: Floats,
    gen_vm: Floats,
    setting_pu: Floats,
    counts: Ints,
    sums: Floats,
    fault: Ints,
) -> bool:
    """The kernels above and the power flow in one call, as the Python between them is slower.

    False if a scenario needs the solver with pivoting, and has yet to be assessed.
    """
    pay_blocks(terms, size_mw, price_per_mwh, counts, sums)
    mw, mvar, x, b = carry_out(terms, load_mw, load_mvar, size_mw, counts, setting_pu)
    grid, pattern, own, options, start, slack, measure, inverse_ratings = physics
    outputs, voltages = gen_mw, gen_vm
    scenarios = Scenarios(
        mw,
        mvar,
        outputs,
        own.gen_mvar,
        voltages,
        own.gen_min_mvar,
        own.gen_max_mvar,
        own.slack_share,
        x,
        b,
        own.branch_out,
        own.gen_out,
    )
    size = len(counts)
    first: Any = np.int64(0)  # a literal would compile the solver again
    flow = Solution(
        np.empty(mw.shape, np.complex128),
        np.empty(mw.shape),
        np.zeros(mw.shape, np.int8),
        np.zeros(size, np.bool_),
        np.zeros(size, np.bool_),
        np.zeros(size, np.int64),
        np.zeros(size),
    )
    if solve_scenarios(grid, pattern, scenarios, options, start, slack, first, size, flow):
        return False
    voltage = flow.voltage
    loading = _measure_branches(grid.branches, x, own.branch_out, voltage, measure, inverse_ratings)
    output = _generation(grid, scenarios, voltage, flow.imbalance, flow.at_q_limit)
    assess(terms, loading, flow.vm, output[0], output[1], schedule_mw, sums, fault)
    return True
