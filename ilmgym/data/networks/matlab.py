"""The fields of a MATLAB case file. The file is parsed and never executed."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.data.networks.arithmetic import Calculator, NotArithmetic
from ilmgym.errors import InputError

# A line that goes on after "..." ends in this, so that line numbers can still be counted.
_CONTINUED = "\v"
_TEXT_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|\.\.\.[^\n]*\n|[%#][^\n]*"""
)
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){};,\n]")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|Inf|inf|NaN|nan)", re.A)
_NUMBERS = re.compile(rf"(?:[\s,]*+(?>{_NUMBER.pattern})(?![^\s,]))*+[\s,]*", re.A)
_LITERAL = re.compile(r"([A-Za-z][\w.]*)\s*=\s*(\[[^\[\]]*\]|\{.*\}|''|[\w.+-]+)", re.S)
_HEADER = re.compile(r"function\s+(?:(\w+)|\[([\w\s,]*)\])\s*=\s*[\w.-]+\s*(?:\([\w\s,]*\))?")
_BRANCHING = re.compile(r"(?:if|else|elseif|for|while|switch|try|function)\b")
_CHANGES_TABLE = r"(baseMVA|bus|gen|branch|gencost)\b[^=]*="
_REQUIRED = ("bus", "gen", "branch")
_LONGEST_QUOTE = 60
_MOST_CALCULATIONS = 1000


class Table(NamedTuple):
    """A numeric field of a case, with the line of the file on which each row starts, if any."""

    name: str
    file: str
    values: Floats
    lines: list[int] | None = None

    def place(self, row: int) -> str:
        where = f"line {self.lines[row]}" if self.lines else f"row {row + 1} of {self.name}"
        return f"{self.file}, {where}"


@dataclass(frozen=True)
class Literal:
    """What is written out for a field. Quoted text is emptied."""

    name: str
    source: str
    file: str
    line: int

    @cached_property
    def table(self) -> Table:
        rows: list[Floats] = []
        lines = []
        line = self.line
        for text in self.source.removeprefix("[").removesuffix("]").split("\n"):
            for row in text.split(";"):
                if cells := row.replace(",", " ").split():
                    numbers = cells if _NUMBERS.fullmatch(row) else self._worked_out(cells, line)
                    if rows and len(cells) != len(rows[0]):
                        raise InputError(
                            f"{self.file}, line {line}: this row of {self.name} has "
                            f"{len(cells)} values, but its first row has {len(rows[0])}"
                        )
                    rows.append(np.array(numbers, dtype=float))
                    lines.append(line)
            line += 1 + text.count(_CONTINUED)
        return Table(self.name, self.file, np.array(rows) if rows else np.empty((0, 0)), lines)

    def _worked_out(self, cells: list[str], line: int) -> list[float]:
        """A row in which some cells are sums of numbers, such as 12/sqrt(3)."""
        numbers = []
        for cell in cells:
            try:
                numbers.append(
                    float(cell) if _NUMBER.fullmatch(cell) else Calculator().value(cell).item()
                )
            except (NotArithmetic, ValueError):
                raise InputError(
                    f"{self.file}, line {line}: {_quote(cell)} in {self.name} is not a number; "
                    "write out its value"
                ) from None
        return numbers


class Fields:
    """The fields of a case that are not empty. Each is turned into numbers only when asked for."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.found: dict[str, Literal | Table] = {}
        self.is_version_1 = False

    def table(self, name: str) -> Table:
        field = self.found[name]
        return field.table if isinstance(field, Literal) else field

    def place(self, name: str) -> str:
        field = self.found[name]
        return f"{self.file}, line {field.line}" if isinstance(field, Literal) else self.file


def read_fields(text: str, file: str) -> Fields:
    """The fields of the case after the file's plain arithmetic. Other code is refused."""
    statements = list(_statements(_without_comments(text), file))
    prefix = "mpc."
    if statements and (header := _HEADER.fullmatch(statements[0][1])):
        result = (header[1] or header[2]).strip()
        prefix = f"{result}." if result.isidentifier() else ""  # version 1 returns bare tables
        del statements[0]
    fields = Fields(file)
    fields.is_version_1 = not prefix

    def table_named(name: str) -> Floats | None:
        known = name.startswith(prefix) and name.removeprefix(prefix) in fields.found
        return fields.table(name.removeprefix(prefix)).values if known else None

    calculator, calculations = Calculator(table_named), 0
    for line, statement in _reached(statements, calculator, prefix, fields):
        if (literal := _LITERAL.fullmatch(statement)) and _is_data(literal, prefix):
            name = literal[1].removeprefix(prefix)
            line += _count_lines(statement[: literal.start(2)])
            fields.found[name] = Literal(name, literal[2], file, line)
            calculator.variables.pop(literal[1], None)
            if not literal[2].strip("[]{};\n\t " + _CONTINUED) and name not in _REQUIRED:
                del fields.found[name]
            continue
        calculations += 1
        try:
            if calculations > _MOST_CALCULATIONS:
                raise NotArithmetic(f"there are over {_MOST_CALCULATIONS:,} such statements")
            calculator.assign(statement)
        except NotArithmetic as why:
            raise _refusal(line, statement, str(why), prefix, fields) from None
        name = statement.partition("=")[0].strip()
        if name.startswith(prefix) and name in calculator.variables:
            values = calculator.variables.pop(name)
            name = name.removeprefix(prefix)
            fields.found[name] = Table(name, file, values, [line] * len(values))
    return fields


def _reached(
    statements: list[tuple[int, str]], calculator: Calculator, prefix: str, fields: Fields
) -> Iterator[tuple[int, str]]:
    """Those that MATLAB would run. A block `if NUMBER ... end` may switch some off."""
    condition: bool | None = None
    ended = False
    for line, statement in statements:
        if condition is None and not ended and re.match(r"if\b", statement):
            with suppress(NotArithmetic, ValueError):
                condition = bool(calculator.value(statement[2:]).item())
                continue
        if statement in ("end", "endif") and condition is not None:
            condition = None
        elif statement in ("end", "endfunction", "return"):
            ended |= condition is not False
        elif ended or _BRANCHING.match(statement):
            raise _refusal(line, statement, "", prefix, fields)
        elif condition is not False:
            yield line, statement
    if condition is not None:
        raise InputError(f"{fields.file}: an `if` has no `end`; is the file cut short?")


def _is_data(literal: re.Match[str], prefix: str) -> bool:
    name, value = literal.groups()
    return name.startswith(prefix) and (value[0] in "[{'" or bool(_NUMBER.fullmatch(value)))


def _refusal(line: int, statement: str, why: str, prefix: str, fields: Fields) -> InputError:
    place, quoted = f"{fields.file}, line {line}", _quote(statement)
    repair = "run the file in MATLAB or Octave and write the result out with savecase"
    if why and fields.found:
        return InputError(f"{place}: {quoted} cannot be worked out, as {why}; mend it, or {repair}")
    if re.match(re.escape(prefix) + _CHANGES_TABLE, statement):
        return InputError(
            f"{place}: the file computes its tables in code that is more than plain arithmetic "
            f"({quoted}), and code is never run; {repair}"
        )
    if not fields.found:
        return InputError(f"{place}: {quoted} is not MATPOWER case data")
    return InputError(f"{place}: {quoted} is code, which is never run; {repair}")


def _without_comments(text: str) -> str:
    lines = re.split(r"\r\n?|\n", text.replace(_CONTINUED, " "))
    depth = 0
    for index, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[index] = ""
    replacements = {"'": "''", '"': "''", ".": _CONTINUED, "%": "", "#": ""}
    return _TEXT_OR_COMMENT.sub(lambda found: replacements[found[0][0]], "\n".join(lines) + "\n")


def _statements(text: str, file: str) -> Iterator[tuple[int, str]]:
    """Each statement and its line. A semicolon, comma or line end inside brackets is no end."""
    start = position = depth = 0
    line = 1
    text += "\n"
    while found := (_BRACKET if depth else _BRACKET_OR_END).search(text, position):
        position = found.end()
        if found[0] in "[({":
            depth += 1
        elif found[0] in "])}":
            depth = max(depth - 1, 0)
        else:
            if statement := text[start : found.start()].strip():
                yield line, statement
            line += _count_lines(text[start:position])
            start = position
    if depth:
        raise InputError(
            f"{file}, line {line}: a bracket in {_quote(text[start:])} is never closed; "
            "is the file cut short?"
        )


def _count_lines(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _quote(text: str) -> str:
    start = " ".join(text[: 4 * _LONGEST_QUOTE].split())
    return repr(start if len(start) <= _LONGEST_QUOTE else start[:_LONGEST_QUOTE] + "...")
