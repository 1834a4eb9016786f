"""Where each named part of a nonlinear programme lies in the solver's flat vectors."""

from copy import deepcopy
from typing import Self

import numpy as np

from ilmgym.arrays import Floats


class Layout:
    """Slices by name, with the scales and defaults that go with them."""

    def __init__(self) -> None:
        self.variables: dict[str, slice] = {}
        self.parameters: dict[str, slice] = {}
        self.constraints: dict[str, slice] = {}
        self.reports: dict[str, slice] = {}
        self.variable_scale = np.empty(0)
        self.constraint_scale = np.empty(0)
        self.spread = np.empty(0)
        self.defaults = np.empty(0)

    def add_variable(self, name: str, scale: Floats, spread: Floats) -> None:
        self._place(self.variables, name, scale.size)
        self.variable_scale = np.append(self.variable_scale, scale)
        self.spread = np.append(self.spread, spread)

    def add_parameter(self, name: str, default: Floats) -> None:
        self._place(self.parameters, name, default.size)
        self.defaults = np.append(self.defaults, default)

    def add_constraint(self, name: str, scale: Floats) -> None:
        self._place(self.constraints, name, scale.size)
        self.constraint_scale = np.append(self.constraint_scale, scale)

    def add_report(self, name: str, size: int) -> None:
        self._place(self.reports, name, size)

    def names(self) -> list[str]:
        return [*self.variables, *self.parameters, *self.constraints, *self.reports]

    def copy(self) -> Self:
        return deepcopy(self)

    def _place(self, slices: dict[str, slice], name: str, size: int) -> None:
        if name in self.names():
            raise ValueError(f"the model already has a part named {name!r}")
        end = max((each.stop for each in slices.values()), default=0)
        slices[name] = slice(end, end + size)
