"""A nonlinear programme, stated as named variables, parameters, constraints and costs."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import casadi as ca
import numpy as np

from ilmgym.physics.opf.problem import Layout, Problem, Solution, bar_if_long

Expression = Any
"""A casadi column of symbols. Numbers and numpy arrays do wherever one is asked for."""


class Model:
    """The statement of a minimisation. `build` turns it into a `Problem` to solve many times.

    Everything is a column in its user's units. `scale` is its typical size, by which the solver
    divides it. Bounds and starts may be expressions of parameters.
    """

    def __init__(self) -> None:
        self._layout = Layout()
        self._columns: dict[str, list[Expression]] = {}
        self._costs: list[Expression] = []
        self._verifiers: list[Callable[[Solution], bool]] = []

    def parameter(self, name: str, default: Any) -> Expression:
        """A value that each solve may replace."""
        values = np.atleast_1d(np.asarray(default, dtype=float))
        self._layout.place(self._layout.parameters, name, values.size, defaults=values)
        symbol = ca.SX.sym(name, values.size)
        self._append(values.size, p=symbol)
        return symbol

    def variable(
        self,
        name: str,
        size: int = 1,
        lower: Expression = -np.inf,
        upper: Expression = np.inf,
        start: Expression = 0.0,
        scale: Any = 1.0,
        spread: Any = np.inf,
    ) -> Expression:
        """An unknown. A random start lies within its bounds and within `spread` of `start`."""
        scales = np.broadcast_to(np.asarray(scale, dtype=float), size)
        self._layout.place(self._layout.variables, name, size, variable_scale=scales, spread=spread)
        symbol = ca.SX.sym(name, size)
        self._append(size, x=symbol, x_lower=lower, x_upper=upper, x_start=start)
        return symbol * column(scales)

    def constraint(
        self,
        name: str,
        expression: Expression,
        lower: Expression = -np.inf,
        upper: Expression = np.inf,
        scale: Any = 1.0,
    ) -> None:
        """Keep `expression` between `lower` and `upper`."""
        expression = column(expression)
        size = expression.numel()
        scales = np.broadcast_to(np.asarray(scale, dtype=float), size)
        self._layout.place(self._layout.constraints, name, size, constraint_scale=scales)
        self._append(size, g=expression / column(scales), g_lower=lower, g_upper=upper)

    def equation(self, name: str, expression: Expression, scale: Any = 1.0) -> None:
        """Keep `expression` at zero."""
        self.constraint(name, expression, 0.0, 0.0, scale)

    def cost(self, name: str, expression: Expression) -> None:
        """Add the sum of `expression` to the objective. The solution reports it under `name`."""
        self.report(name, expression)
        self._costs.append(ca.sum1(column(expression)))

    def report(self, name: str, expression: Expression) -> None:
        """Have each solution hold the value of `expression`."""
        expression = column(expression)
        self._layout.place(self._layout.reports, name, expression.numel())
        self._append(expression.numel(), reports=expression)

    def verify(self, verifier: Callable[[Solution], bool]) -> None:
        """Add an independent test, which must pickle, that a solution has to pass to be `ok`."""
        self._verifiers.append(verifier)

    def build(self, **ipopt_options: Any) -> Problem:
        """Freeze the statement as it is now. Keep the problem: the model itself does not pickle."""
        x, p, g = self._stacked("x"), self._stacked("p"), self._stacked("g")
        objective = ca.SX(sum(self._costs))
        limits = ["x_lower", "x_upper", "g_lower", "g_upper", "x_start"]
        with bar_if_long("Building the AC model", x.numel()):
            return Problem(
                deepcopy(self._layout),
                nlp=ca.Function(
                    "nlp", [x, p], [objective, g], ["x", "p"], ["f", "g"], {"cse": True}
                ),
                limits=ca.Function("limits", [p], [self._stacked(name) for name in limits]),
                reports=ca.Function(
                    "reports", [x, p], [self._stacked("reports"), g], {"cse": True}
                ),
                verifiers=tuple(self._verifiers),
                ipopt_options=ipopt_options,
            )

    def _append(self, size: int, **expressions: Expression) -> None:
        for role, expression in expressions.items():
            expression = column(expression)
            if expression.numel() == 1:
                expression = ca.repmat(expression, size)
            if expression.numel() != size:
                raise ValueError(f"{role} has {expression.numel()} entries where {size} are needed")
            self._columns.setdefault(role, []).append(expression)

    def _stacked(self, role: str) -> Expression:
        return ca.vertcat(ca.SX(0, 1), *self._columns.get(role, []))


def column(values: Expression) -> Expression:
    """Numbers or symbols as a dense casadi column."""
    if not isinstance(values, ca.SX | ca.DM):
        numbers = np.asarray(values, dtype=float).ravel()
        values = ca.DM(numbers) if numbers.size else ca.DM(0, 1)
    return ca.densify(ca.vec(ca.SX(values)))


def pick(values: Expression, positions: Any) -> Expression:
    """The entries at `positions` (indices or a mask), as a column even if there is one or none."""
    positions = np.atleast_1d(positions)
    indices = np.flatnonzero(positions) if positions.dtype == bool else positions.astype(int)
    return column(values)[indices.tolist(), 0] if indices.size else ca.SX(0, 1)


def scatter(values: Expression, positions: Any, size: int) -> Expression:
    """A column of `size` that holds each value at its position. Values at one position add up."""
    rows = np.atleast_1d(positions).astype(int).tolist()
    pattern = ca.Sparsity.triplet(size, len(rows), rows, list(range(len(rows))))
    return ca.densify(ca.mtimes(ca.SX(pattern, 1.0), column(values)))
