"""The assignments in a MATLAB case file. The file is parsed and never executed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.errors import InputError

# A line that goes on after "..." ends in this, so that line numbers can still be counted.
_CONTINUED = "\v"
_TEXT_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|\.\.\.[^\n]*\n|[%#][^\n]*"""
)
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){};,\n]")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|Inf|inf|NaN|nan)", re.A)
_LITERAL = re.compile(r"([A-Za-z][\w.]*)\s*=\s*(\[[^\[\]]*\]|\{.*\}|''|[\w.+-]+)", re.S)
_HEADER = re.compile(r"function\s+(?:(\w+)|\[([\w\s,]*)\])\s*=\s*[\w.-]+\s*(?:\([\w\s,]*\))?")
_HARMLESS = ("define_constants", "end", "endfunction", "return")
_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class Table:
    """A numeric matrix, with the line of the file on which each row starts."""

    values: Floats
    lines: list[int]


@dataclass(frozen=True)
class Assignment:
    """A literal given to a field of the case. Quoted text is emptied."""

    name: str
    source: str
    file: str
    line: int

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    @property
    def is_empty(self) -> bool:
        return not self.source.strip("[]{};\n\t " + _CONTINUED)

    def table(self) -> Table:
        rows: list[list[str]] = []
        lines = []
        line = self.line
        for text in self.source.removeprefix("[").removesuffix("]").split("\n"):
            for row in text.split(";"):
                if cells := row.replace(",", " ").split():
                    self._check_row(cells, len(rows[0]) if rows else len(cells), line)
                    rows.append(cells)
                    lines.append(line)
            line += 1 + text.count(_CONTINUED)
        return Table(np.array(rows, dtype=float) if rows else np.empty((0, 0)), lines)

    def _check_row(self, cells: list[str], width: int, line: int) -> None:
        place = f"{self.file}, line {line}"
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"{place}: {_quote(cell)} in {self.name} is not a number; write out its value"
                )
        if len(cells) != width:
            raise InputError(
                f"{place}: this row of {self.name} has {len(cells)} values, "
                f"but its first row has {width}"
            )


def read_assignments(text: str, file: str) -> dict[str, Assignment]:
    """The fields of the case by name. Code that could change them is refused."""
    prefix = "mpc."
    fields: dict[str, Assignment] = {}
    code = []
    ended = False
    for index, (line, statement) in enumerate(_statements(_without_comments(text), file)):
        if index == 0 and (header := _HEADER.fullmatch(statement)):
            prefix = f"{header[1]}." if header[1] else ""  # version 1 returns bare tables
            if header[2] and header[2].strip().isidentifier():
                prefix = f"{header[2].strip()}."
        elif statement in _HARMLESS:
            ended |= statement != "define_constants"
        elif not ended and (literal := _LITERAL.fullmatch(statement)) and _is_data(literal, prefix):
            name = literal[1].removeprefix(prefix)
            line += _count_lines(statement[: literal.start(2)])
            fields[name] = Assignment(name, literal[2], file, line)
        else:
            code.append((line, statement))
    if code:
        raise _refusal(code, bool(fields), prefix, file)
    return fields


def _is_data(literal: re.Match[str], prefix: str) -> bool:
    name, value = literal.groups()
    return name.startswith(prefix) and (value[0] in "[{'" or bool(_NUMBER.fullmatch(value)))


def _refusal(code: list[tuple[int, str]], has_fields: bool, prefix: str, file: str) -> InputError:
    repair = "run the file in MATLAB or Octave and write the result out with savecase"
    changes_table = re.compile(re.escape(prefix) + r"(baseMVA|bus|gen|branch|gencost)\b[^=]*=")
    for line, statement in code:
        if changes_table.match(statement):
            return InputError(
                f"{file}, line {line}: the file computes or rescales its tables in code "
                f"({_quote(statement)}), and code is never run; {repair}"
            )
    line, statement = code[0]
    if not has_fields:
        return InputError(f"{file}, line {line}: {_quote(statement)} is not MATPOWER case data")
    return InputError(
        f"{file}, line {line}: {_quote(statement)} is code, which is never run; "
        f"remove it, or {repair}"
    )


def _without_comments(text: str) -> str:
    lines = re.split(r"\r\n?|\n", text.replace(_CONTINUED, " "))
    depth = 0
    for index, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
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
