"""Flows, currents and generation, from solved voltages."""

from typing import Any

import numpy as np

from ilmgym.arrays import Array, Bools, Complexes, Floats
from ilmgym.jit import inlined, kernel, with_fixed_types
from ilmgym.physics.flow.inputs import Grid, Scenarios, row, series_admittance

MVA, MW, CURRENT, SERIES_CURRENT, FROM_CURRENT, TO_CURRENT, LOSS = range(7)
RATED = {"mva": MVA, "mw": MW, "current": CURRENT, "series_current": SERIES_CURRENT}


@inlined
def branch_currents(
    branch: Any, tcsc_x: float, out: bool, v_from: complex, v_to: complex
) -> tuple[complex, complex, complex]:
    """The current in the series element, and into the branch at each end."""
    if out:
        return 0j, 0j, 0j
    inner = v_from * branch.turns
    series = series_admittance(branch, tcsc_x) * (inner - v_to)
    into_from = (series + branch.y_from * inner) * branch.turns.conjugate()
    return series, into_from, branch.y_to * v_to - series


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@with_fixed_types
@kernel
def measure_branches(
    branches: Array, tcsc_x: Floats, branch_out: Bools, voltage: Complexes, what: int, scale: Floats
) -> Floats:
    """One measure of every branch in p.u., times its `scale`."""
    result = np.empty((len(voltage), len(branches)))
    for s in range(len(voltage)):
        x, out = row(tcsc_x, s), row(branch_out, s)
        for k in range(len(branches)):
            v_from, v_to = voltage[s, branches[k].start], voltage[s, branches[k].end]
            series, i_from, i_to = branch_currents(branches[k], x[k], out[k], v_from, v_to)
            s_from, s_to = v_from * i_from.conjugate(), v_to * i_to.conjugate()
            if what == MVA:
                value = np.sqrt(max(squared(s_from), squared(s_to)))
            elif what == MW:
                value = max(abs(s_from.real), abs(s_to.real))
            elif what == CURRENT:
                value = np.sqrt(max(squared(i_from), squared(i_to)))
            elif what == SERIES_CURRENT:
                value = np.sqrt(squared(series))
            elif what == LOSS:
                value = s_from.real + s_to.real
            else:
                value = np.sqrt(squared(i_from if what == FROM_CURRENT else i_to))
            result[s, k] = value * scale[k]
    return result


@with_fixed_types
@kernel
def branch_powers(grid: Grid, tcsc_x: Floats, branch_out: Bools, voltage: Complexes) -> Complexes:
    """MW + j Mvar into each branch, as (end, scenario, branch)."""
    branches = grid.branches
    result = np.empty((2, len(voltage), len(branches)), np.complex128)
    for s in range(len(voltage)):
        x, out = row(tcsc_x, s), row(branch_out, s)
        for k in range(len(branches)):
            v_from, v_to = voltage[s, branches[k].start], voltage[s, branches[k].end]
            _, i_from, i_to = branch_currents(branches[k], x[k], out[k], v_from, v_to)
            result[0, s, k] = v_from * i_from.conjugate() * grid.base_mva
            result[1, s, k] = v_to * i_to.conjugate() * grid.base_mva
    return result


@with_fixed_types
@kernel
def generation(
    grid: Grid, scenarios: Scenarios, voltage: Complexes, imbalance: Floats, at_q_limit: Array
) -> Floats:
    """Each generator's output, as (MW or Mvar, scenario, generator)."""
    gens = grid.gens
    result = np.zeros((2, len(voltage), len(gens)))
    needed = np.empty(len(grid.buses), np.complex128)
    sums = np.empty((4, len(grid.buses)))
    regulating = np.empty(len(gens), np.bool_)
    for s in range(len(voltage)):
        mw, mvar, out = result[0, s], result[1, s], row(scenarios.gen_out, s)
        _generation_needed(grid, scenarios, s, voltage[s], needed)
        for g in range(len(gens)):
            running = not out[g] and voltage[s, gens[g].bus] != 0
            regulating[g] = running and gens[g].regulates
            if running:
                extra = row(scenarios.slack_share, s)[g] * imbalance[s] * grid.base_mva
                mw[g] = row(scenarios.gen_mw, s)[g] + extra
                mvar[g] = 0.0 if regulating[g] else row(scenarios.gen_mvar, s)[g]
                needed[gens[g].bus] -= complex(mw[g], mvar[g])
        for g in range(len(gens)):
            bus = gens[g].bus
            if regulating[g] and grid.buses[bus].slack:
                mw[g] += needed[bus].real
                needed[bus] -= needed[bus].real
        lowest, highest = row(scenarios.gen_min_mvar, s), row(scenarios.gen_max_mvar, s)
        _share_reactive(gens, regulating, lowest, highest, needed, sums, mvar)
        for g in range(len(gens)):
            if np.isnan(imbalance[s]):
                mw[g] = mvar[g] = np.nan
            elif regulating[g] and at_q_limit[s, gens[g].bus]:
                mvar[g] = highest[g] if at_q_limit[s, gens[g].bus] > 0 else lowest[g]
    return result


@inlined
def _generation_needed(
    grid: Grid, scenarios: Scenarios, s: int, voltage: Complexes, needed: Complexes
) -> None:
    """MW + j Mvar that the load, shunts and branches of each bus draw."""
    x, out = row(scenarios.tcsc_x, s), row(scenarios.branch_out, s)
    load_mw, load_mvar = row(scenarios.load_mw, s), row(scenarios.load_mvar, s)
    svc_b = row(scenarios.svc_b, s)
    for i in range(len(needed)):
        needed[i] = (grid.buses[i].shunt + 1j * svc_b[i]) * voltage[i]
    for k in range(len(grid.branches)):
        branch = grid.branches[k]
        v_from, v_to = voltage[branch.start], voltage[branch.end]
        _, i_from, i_to = branch_currents(branch, x[k], out[k], v_from, v_to)
        needed[branch.start] += i_from
        needed[branch.end] += i_to
    for i in range(len(needed)):
        drawn = voltage[i] * needed[i].conjugate() * grid.base_mva
        needed[i] = drawn + complex(load_mw[i], load_mvar[i])


@inlined
def _share_reactive(
    gens: Array,
    regulating: Bools,
    lowest: Floats,
    highest: Floats,
    needed: Complexes,
    sums: Floats,
    mvar: Floats,
) -> None:
    """Put the generators of a bus at the same point of their ranges, as MATPOWER does."""
    count, bound, floor, span = sums[0], sums[1], sums[2], sums[3]
    for g in range(len(gens)):
        bus = gens[g].bus
        count[bus] = floor[bus] = span[bus] = 0.0
        bound[bus] = abs(needed[bus].imag)  # grows into a finite stand-in for an infinite limit
    for g in range(len(gens)):
        if regulating[g]:
            count[gens[g].bus] += 1
            for limit in (lowest[g], highest[g]):
                bound[gens[g].bus] += abs(limit) if np.isfinite(limit) else 0.0
    for g in range(len(gens)):
        if regulating[g]:
            bus = gens[g].bus
            mvar[g] = max(lowest[g], -bound[bus])
            floor[bus] += mvar[g]
            span[bus] += min(highest[g], bound[bus]) - mvar[g]
    for g in range(len(gens)):
        if regulating[g]:
            bus = gens[g].bus
            own_span = min(highest[g], bound[bus]) - mvar[g]
            part = own_span / span[bus] if span[bus] > 0 else 1 / count[bus]
            mvar[g] = (mvar[g] - part * floor[bus]) + part * needed[bus].imag
