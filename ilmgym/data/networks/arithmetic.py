"""The plain MATLAB arithmetic by which MATPOWER's own cases rescale their tables.

Statements are read by the grammar below, and nothing in them is ever executed:

    statement  [NAME, ...] = idx_bus  |  NAME = sum  |  NAME(index, index) = sum
    sum        numbers, names, NAME(index, index), a few functions, + - * / ^ and brackets
    index      :  |  sum  |  sum:sum  |  [NAME NAME ...]

Whatever MATLAB would read in another way, such as a product of matrices, is refused.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ilmgym.arrays import Floats, Ints

_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?|\w+(?:\.\w+)*|\.[*/^]|\S")
_NAME = re.compile(r"[A-Za-z]\w*(?:\.\w+)*", re.ASCII)
_LONGEST_STATEMENT = 2000
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf}

# The names that each of MATPOWER's index functions returns, in order, and their values. Results
# are returned before limits that were added later, though their columns come after those.
_INDEX_FUNCTIONS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]),
}


class NotArithmetic(Exception):
    """A statement outside the grammar. The message, if any, says why."""


class Calculator:
    """Holds a file's variables as matrices. `table_named` gives those of the case, or None."""

    def __init__(self, table_named: Callable[[str], Floats | None] = lambda name: None) -> None:
        self.variables: dict[str, Floats] = {}
        self._table_named = table_named
        self._tokens: list[str] = []  # those still to read, the next one last

    def value(self, text: str) -> Floats:
        return self._read(text, self._sum)

    def assign(self, statement: str) -> None:
        """Set a variable, or change a part of one, or of a table, in place."""
        self._read(statement, self._statement)

    def _read(self, text: str, rule: Callable[[], Any]) -> Any:
        if len(text) > _LONGEST_STATEMENT or not text.isascii():
            raise NotArithmetic
        self._tokens = _TOKEN.findall(text)[::-1]
        try:
            with np.errstate(all="raise", under="ignore"):
                result = rule()
        except FloatingPointError:
            raise NotArithmetic("its result is not a finite, real number") from None
        except RecursionError:
            raise NotArithmetic from None
        if self._tokens:
            raise NotArithmetic
        return result

    def _statement(self) -> None:
        if self._take("define_constants"):
            for names, values in _INDEX_FUNCTIONS.values():
                self._name_columns(names.split(), values)
        elif self._take("["):
            targets = self._list()
            self._expect("=")
            self._name_columns(targets, _INDEX_FUNCTIONS[self._expect(*_INDEX_FUNCTIONS)][1])
        else:
            self._assignment(self._next())

    def _assignment(self, name: str) -> None:
        if self._take("="):
            value = self._sum()
            # Copies of whole tables could fill the memory, and no case file needs them.
            if not _NAME.fullmatch(name) or min(value.shape) > 1:
                raise NotArithmetic
            self.variables[name] = value.copy()
            return
        self._expect("(")
        whole = self._variable(name)
        place = self._place(whole)
        self._expect("=")
        value = self._sum()
        if value.size != 1 and value.shape != whole[place].shape:
            raise NotArithmetic("its two sides differ in size")
        whole[place] = value

    def _name_columns(self, names: list[str], values: list[int]) -> None:
        if len(names) > len(values):
            raise NotArithmetic
        self.variables |= {n: _scalar(value) for n, value in zip(names, values, strict=False)}

    def _sum(self) -> Floats:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Floats:
        return self._chain(lambda: self._signed(self._power), "*", "/", ".*", "./")

    def _power(self) -> Floats:
        result = self._operand()
        while operator := self._take("^", ".^"):
            result = _applied(operator, result, self._signed(self._operand))
        return result

    def _chain(self, rule: Callable[[], Floats], *operators: str) -> Floats:
        result = rule()
        while operator := self._take(*operators):
            result = _applied(operator, result, rule())
        return result

    def _signed(self, rule: Callable[[], Floats]) -> Floats:
        if sign := self._take("+", "-"):
            return -self._signed(rule) if sign == "-" else self._signed(rule)
        return rule()

    def _operand(self) -> Floats:
        token = self._next()
        if token == "(" or (token in _FUNCTIONS.keys() - self.variables and self._take("(")):
            inner = self._sum()
            self._expect(")")
            return inner if token == "(" else _FUNCTIONS[token](inner)
        whole = self._variable(token)
        return whole[self._place(whole)] if self._take("(") else whole

    def _variable(self, token: str) -> Floats:
        if token in self.variables:
            return self.variables[token]
        if token in _CONSTANTS or re.match(r"\.?\d", token):
            return _scalar(_CONSTANTS.get(token, token))
        if (table := self._table_named(token)) is None:
            raise NotArithmetic(f"{token} is not defined" if _NAME.fullmatch(token) else "")
        return table

    def _place(self, whole: Floats) -> tuple[Ints, Ints]:
        rows = self._index(whole.shape[0])
        self._expect(",")
        columns = self._index(whole.shape[1])
        self._expect(")")
        return rows[:, None], columns

    def _index(self, size: int) -> Ints:
        if self._take(":"):
            return np.arange(size)
        if self._take("["):
            listed = _positions([self._variable(each) for each in self._list()], size)
            if len(listed) > size:
                raise NotArithmetic
            return listed
        first = _scalar(size) if self._take("end") else self._sum()
        if not self._take(":"):
            return _positions([first], size)
        ends = _positions([first, _scalar(size) if self._take("end") else self._sum()], size)
        return np.arange(ends[0], ends[1] + 1)

    def _list(self) -> list[str]:
        items = []
        while not self._take("]"):
            items.append(self._next())
            self._take(",")
        return items

    def _next(self) -> str:
        if not self._tokens:
            raise NotArithmetic
        return self._tokens.pop()

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else ""

    def _expect(self, *wanted: str) -> str:
        if not (token := self._take(*wanted)):
            raise NotArithmetic
        return token


def _scalar(number: Any) -> Floats:
    return np.full((1, 1), float(number))


def _positions(numbers: list[Floats], size: int) -> Ints:
    if not numbers or any(each.size != 1 for each in numbers):
        raise NotArithmetic
    index = np.ravel(numbers)
    if not np.all((index >= 1) & (index <= size) & (index == index.round())):
        raise NotArithmetic(f"an index is not a whole number from 1 to {size}")
    return index.astype(int) - 1


def _applied(operator: str, left: Floats, right: Floats) -> Floats:
    scalars = left.size == 1, right.size == 1
    by_entry = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
    if not by_entry or not (any(scalars) or left.shape == right.shape):
        raise NotArithmetic
    return _OPERATORS[operator[-1]](left, right)
