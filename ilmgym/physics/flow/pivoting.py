"""Newton's method on scipy's pivoting LU: slow, but sound where a pivot vanishes."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ilmgym.arrays import Array, Complexes, Floats
from ilmgym.physics.flow.inputs import (
    LOWEST_VM,
    Options,
    Scenarios,
    Solution,
    next_q_limit,
    schedule_of,
)
from ilmgym.physics.network import Network

_MOST_SWITCHING_ROUNDS = 50


def power_derivatives(y: sparse.csr_array, voltage: Complexes) -> sparse.csr_array:
    """The derivatives of every bus's P, then Q, by every angle, then log voltage magnitude."""
    terms = sparse.diags_array(voltage) @ (y @ sparse.diags_array(voltage)).conj()
    power = sparse.diags_array(voltage * (y @ voltage).conj())
    both = sparse.hstack([1j * (power - terms), power + terms])
    return sparse.csr_array(sparse.vstack([both.real, both.imag]))


def respond_with_pivoting(
    y: sparse.csr_array, voltage: Complexes, free: Floats, slack_bus: int, steps: Floats
) -> Floats:
    """Replace each (bus, 2) array of injections in `steps` by the change of state that it causes.

    Returns the change of the slack bus's P for each.
    """
    derivatives, unknowns = power_derivatives(y, voltage), np.flatnonzero(free.T)
    columns = steps.T.reshape(free.size, -1)
    changes = np.zeros(columns.shape)
    try:
        jacobian = sparse.csc_array(derivatives[unknowns][:, unknowns])
        changes[unknowns] = splu(jacobian).solve(columns[unknowns])
    except RuntimeError:  # exactly singular
        changes[:] = np.nan
    steps[:] = changes.reshape(steps.T.shape).T
    return (derivatives[[slack_bus]] @ changes)[0]


def solve_with_pivoting(
    net: Network,
    scenarios: Scenarios,
    options: Options,
    start: Complexes,
    scenario: int,
    solution: Solution,
) -> None:
    """Solve one scenario from the voltages `start`, and fill in its row of `solution`."""
    own = scenarios.take(np.array([scenario]))
    buses = schedule_of(net, scenarios, scenario)
    y = net.admittance_matrix(own.tcsc_x[0], own.branch_out[0], own.svc_b[0])
    newton = _Newton(y, buses, start, options)
    with np.errstate(all="ignore"):
        converged = bool(buses["live"].any()) and newton.solve()
    solution.converged[scenario] = converged
    solution.islanded[scenario] = not buses["live"].all()
    solution.iterations[scenario] = newton.iterations
    solution.at_q_limit[scenario] = newton.at_q_limit * converged
    solution.voltage[scenario] = newton.voltage if converged else complex(np.nan, np.nan)
    solution.vm[scenario] = newton.vm if converged else np.nan
    solution.imbalance[scenario] = newton.imbalance if converged else np.nan


class _Newton:
    def __init__(self, y: sparse.csr_array, buses: Array, start: Complexes, options: Options):
        self.y, self.buses, self.options = y, buses, options
        self.vm = np.where(buses["regulated"], buses["vm"], abs(start)) * buses["live"]
        self.va = np.angle(start)
        self.share = buses["share"] * buses["live"]
        self.at_q_limit = np.zeros(len(buses), np.int8)
        self.imbalance = 0.0
        self.iterations = 0

    @property
    def voltage(self) -> Complexes:
        return self.vm * np.exp(1j * self.va)

    @property
    def power(self) -> Complexes:
        return self.voltage * (self.y @ self.voltage).conj()

    def solve(self) -> bool:
        for _ in range(_MOST_SWITCHING_ROUNDS):
            if not self._converge():
                return False
            if not (self.options.q_limits and self._switch()):
                return True
        return False

    def _converge(self) -> bool:
        buses, n = self.buses, len(self.buses)
        free_vm = buses["live"] & (~buses["regulated"] | (self.at_q_limit != 0))
        unknowns = np.flatnonzero(np.r_[buses["live"] & ~buses["slack"], free_vm])
        # A distributed slack adds one unknown, the imbalance, and the slack bus's P equation.
        shared = self.share.any()
        equations = np.r_[unknowns, np.flatnonzero(buses["slack"])] if shared else unknowns
        for iteration in range(self.options.max_iterations + 1):
            mismatch = self._mismatch()[equations]
            if np.all(abs(mismatch) < self.options.tolerance):
                return bool(np.all(self.vm[buses["live"]] >= LOWEST_VM))
            if iteration == self.options.max_iterations or not np.isfinite(mismatch).all():
                break
            jacobian = power_derivatives(self.y, self.voltage)[equations][:, unknowns]
            if shared:
                column = -np.r_[self.share, np.zeros(n)][equations, None]
                jacobian = sparse.hstack([jacobian, column])
            try:
                solved = splu(sparse.csc_array(jacobian)).solve(mismatch)
            except RuntimeError:  # exactly singular
                break
            step = np.zeros(2 * n)
            step[unknowns] = solved[: len(unknowns)]
            self.va += step[:n]
            self.vm *= 1 + step[n:]
            self.imbalance += solved[-1] if shared else 0.0
            self.iterations += 1
        return False

    def _mismatch(self) -> Floats:
        buses, limit, power = self.buses, self.at_q_limit, self.power
        q = np.select([limit > 0, limit < 0], [buses["q_max"], buses["q_min"]], buses["q"])
        return np.r_[buses["p"] + self.share * self.imbalance - power.real, q - power.imag]

    def _switch(self) -> bool:
        buses, options, q = self.buses, self.options, self.power.imag
        before = self.at_q_limit.copy()
        limited = buses["live"] & buses["regulated"] & (~buses["slack"] | options.slack_q_limits)
        for i in np.flatnonzero(limited):
            if options.release_q_limits or not before[i]:
                self.at_q_limit[i] = next_q_limit(
                    buses[i], before[i], q[i], self.vm[i], options.tolerance
                )
            if not self.at_q_limit[i]:
                self.vm[i] = buses["vm"][i]
        return bool(np.any(self.at_q_limit != before))
