"""A lower bound on the cost of any secure plan, from the semidefinite relaxation.

The AC equations are linear in the products W_ij = V_i conj(V_j). Asking only that W be positive
semidefinite, and not that it have rank one, leaves a convex problem whose optimum no plan can beat.
It is enough to ask that of each clique of a chordal extension of the network. Each contingency
that binds has its own W, and all share the moves.
"""

import warnings
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.congestion.model import INTACT
from ilmgym.envs.congestion.solve.dispatch import Dispatch
from ilmgym.envs.congestion.solve.iteration import Task
from ilmgym.envs.congestion.solve.programme import stated_plan, totals
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.progress import track

_TIGHT = 1e-3  # a gap up to this confirms the optimum
_ROUNDING, _ROUNDING_PER_H = 1e-4, 0.005  # by which a bound may pass the cost
_MOST_BUSES = 4_000  # in all the copies of the network in one programme
_BINDS = 1e-6  # as a share of the greatest shadow price
_REGULARISATIONS = (1e-7, 1e-6)  # at Clarabel's default, rank-one optima end in a numerical error
_OPTIONS = {"chordal_decomposition_enable": False, "max_threads": 1, "warm_start": False}


class Certificate(NamedTuple):
    lower_bound: float | None
    gap: float | None
    """The cost less the bound, as a share of the cost."""
    verdict: str


def certify(dispatch: Dispatch) -> Certificate:
    """How much cheaper than `dispatch` a secure plan could be, at most."""
    bound, statuses, secure = 0.0, set[str](), bool(dispatch.secure.all())
    for problem in track(dispatch.problems, "Solving the relaxation"):
        task, point, weight = problem.task, problem.point, problem.weight
        prices = point.shadow_prices.sum(axis=1)
        rows = ((prices > _BINDS * prices.max()) | point.broken) & point.solved
        if not rows.any():
            continue
        rows[0] |= task.mode == "both"
        if (buses := rows.sum() * task.relief.security.network.n_bus) > _MOST_BUSES:
            cause = f"the contingencies that bind have {buses:,} buses in all, over {_MOST_BUSES:,}"
            return Certificate(None, None, f"No bound was computed, since {cause}.")
        status, value = _relaxed_cost(task.only(rows))
        if status == cp.INFEASIBLE and not point.secure:
            return Certificate(None, None, "The relaxation proves that no plan is secure.")
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return Certificate(None, None, f"The relaxation failed: its solver reports {status}.")
        bound, statuses = bound + weight * max(value, 0.0), statuses | {status}

    if not secure:
        return Certificate(None, None, "The relaxation does not rule out that some plan is secure.")
    if bound > dispatch.cost * (1 + _ROUNDING) + _ROUNDING_PER_H:
        verdict = f"The relaxation failed: its value, {bound:.2f} $/h, is above a secure plan's."
        return Certificate(None, None, verdict)
    bound = min(bound, dispatch.cost)
    gap = 1 - bound / dispatch.cost if dispatch.cost else 0.0
    words = [
        f"The bound is tight: no secure plan is cheaper by more than {gap:.3%}."
        if gap <= _TIGHT
        else f"The bound is loose: it leaves open whether a plan is cheaper by up to {gap:.1%}."
    ]
    checks = dispatch.problems[0].task.relief.security.checks
    if gap > _TIGHT and (
        ignored := [n for n, check in checks.items() if type(check) is not Thermal]
    ):
        words.append(f"It ignores {' and '.join(ignored)}.")
    if cp.OPTIMAL_INACCURATE in statuses:
        words.append("Its solver stopped short of full accuracy, so this is evidence, not proof.")
    return Certificate(bound, gap, " ".join(words))


def _relaxed_cost(task: Task) -> tuple[str, float]:
    products = _Products(task.relief.security.network)
    plan, cost, constraints = stated_plan(task.terms)
    for contingency, decision in zip(task.contingencies, task.decisions, strict=True):
        constraints += _relaxed_flow(task, products, contingency, totals(plan)[decision])
    problem = cp.Problem(cp.Minimize(cost), constraints)
    found = "a numerical error", np.nan
    for regularisation in _REGULARISATIONS:
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # the verdict tells of an inaccurate solution
            problem.solve(cp.CLARABEL, static_regularization_constant=regularisation, **_OPTIONS)
            found = problem.status, problem.value
        if found[0] in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    return found


class _Products:
    """The entries of W on a chordal extension of a network, as linear maps of real unknowns."""

    def __init__(self, network: Network) -> None:
        self.cliques = _cliques(network)
        pairs = sorted({pair for clique in self.cliques for pair in combinations(clique, 2)})
        self._column = {pair: network.n_bus + 2 * k for k, pair in enumerate(pairs)}
        self.size = network.n_bus + 2 * len(pairs)

    def __call__(self, first: Ints, second: Ints) -> csr_array:
        """The complex matrix that gives W[first, second]."""
        entries = []
        for row, (i, j) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
            real = i if i == j else self._column[min(i, j), max(i, j)]
            entries += [(1.0, row, real), (1j * np.sign(j - i), row, real + (i != j))]
        values, rows, columns = zip(*entries, strict=True)
        return csr_array((values, (rows, columns)), shape=(len(first), self.size))

    def semidefinite(self, unknowns: cp.Variable) -> list[cp.Constraint]:
        constraints = []
        for clique in map(np.array, self.cliques):
            count = len(clique)
            block = self(clique.repeat(count), np.tile(clique, count))
            real, imaginary = (
                cp.reshape(part @ unknowns, (count, count), "C")
                for part in (block.real, block.imag)
            )
            constraints.append(cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0)
        return constraints


def _cliques(network: Network) -> list[list[int]]:
    """Those that are left by eliminating the bus with the fewest neighbours, again and again."""
    neighbours: dict[int, set[int]] = {bus: set() for bus in range(network.n_bus)}
    for i, j in zip(network.branch_from.tolist(), network.branch_to.tolist(), strict=True):
        neighbours[i].add(j)
        neighbours[j].add(i)
    cliques: list[set[int]] = []
    while neighbours:
        others = neighbours.pop(bus := min(neighbours, key=lambda each: len(neighbours[each])))
        for other in others:
            neighbours[other] = (neighbours[other] | others) - {other, bus}
        if not any(others | {bus} <= clique for clique in cliques):
            cliques.append(others | {bus})
    return [sorted(clique) for clique in cliques]


def _relaxed_flow(task: Task, w: _Products, contingency: int, moves_mw: Any) -> list[cp.Constraint]:
    """The power balance and the ratings of one contingency, in p.u."""
    security = task.relief.security
    net, n, unknowns = security.network, len(security.customers), cp.Variable(w.size)
    out = np.arange(net.n_branch) == (
        -1 if contingency == INTACT else security.outages[contingency - 1]
    )
    y, start, end, buses = (
        net.branch_admittances(None, out),
        net.branch_from,
        net.branch_to,
        np.arange(net.n_bus),
    )
    w_ff, w_ft, w_tt = w(start, start), w(start, end), w(end, end)

    def times(factors: Any, matrix: csr_array) -> csr_array:
        return diags_array(factors) @ matrix

    def at(places: Ints) -> csr_array:
        """Adds each entry to its bus."""
        columns = np.arange(len(places))
        return csr_array((np.ones(len(places)), (places, columns)), (net.n_bus, len(places)))

    def squared(by_from: Any, by_to: Any) -> csr_array:
        """|by_from V_from + by_to V_to|^2"""
        cross = times(2 * by_from * by_to.conj(), w_ft)
        return (times(abs(by_from) ** 2, w_ff) + times(abs(by_to) ** 2, w_tt) + cross).real

    sent = times(y.ff.conj(), w_ff) + times(y.ft.conj(), w_ft)
    received = times(y.tt.conj(), w_tt) + times(y.tf.conj(), w_ft.conj())
    shunts = times((net.shunt_mw - 1j * net.shunt_mvar) / net.base_mva, w(buses, buses))
    taken = at(start) @ sent + at(end) @ received + shunts

    load_mw, load_mvar, gen_mw = (each[0] for each in task.conditions.schedule)
    movers = at(np.append(security.customers, net.gen_bus[security.generators]))
    mvar_per_mw = np.zeros(security.n_moves)
    mvar_per_mw[:n] = load_mvar[security.customers] / load_mw[security.customers]
    mw = at(net.gen_bus) @ gen_mw - load_mw + movers @ moves_mw
    mvar = at(net.gen_bus) @ net.gen_mvar - load_mvar + movers @ cp.multiply(mvar_per_mw, moves_mw)
    is_slack, is_held = (
        np.isin(buses, net.slack_buses),
        np.isin(buses, net.gen_bus[net.gen_regulates]),
    )
    constraints = [
        (taken.real @ unknowns - mw / net.base_mva)[~is_slack] == 0,
        (taken.imag @ unknowns - mvar / net.base_mva)[~is_held] == 0,
        unknowns[buses[is_held]] == power_flow(net).vm[0, is_held] ** 2,
        *w.semidefinite(unknowns),
    ]
    for check in security.checks.values():
        if type(check) is not Thermal or not len(rated := check.branches):
            continue
        limits: Floats = (
            net.rating_mva[rated] / net.base_mva * check.params.max_loading_percent / 100
        )
        currents = {
            "series_current": [(y.series / net.complex_tap, -y.series)],
            "current": [(y.ff, y.ft), (y.tf, y.tt)],
        }
        for factors in currents.get(net.rating_kind, ()):
            constraints.append(times(limits**-2, squared(*factors)[rated]) @ unknowns <= 1)
        for power in () if net.rating_kind in currents else (sent, received):
            share = times(1 / limits, power[rated])
            parts = [share.real, share.imag][: 2 if net.rating_kind == "mva" else 1]
            constraints.append(cp.norm(cp.vstack([p @ unknowns for p in parts]), axis=0) <= 1)
    return constraints
