"""Match a table's header to declared columns, whatever its letter case and spacing."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

from ilmgym.data.tables.grid import Grid, Likeness

Names = Mapping[str, Sequence[str]]  # each declared column's aliases

_BRACKETED_UNIT = re.compile(r"[(\[][^)\]]*[)\]]\s*$")
_KILO_OR_GIGA = re.compile(r"[kg](?=w|va)", re.IGNORECASE)
_NEAR_ENOUGH_TO_BE_A_SLIP = 0.9


def folded(name: str) -> str:
    """Only the letters and digits of `name`: "Quantity (MW)" and "quantity_mw" fold alike."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _spellings(name: str, aliases: Sequence[str]) -> list[str]:
    """The headers that mean `name`, the best first."""
    return [folded(each) for each in (name, *aliases, name.removesuffix("_mw"))]


def _without_unit(header: str) -> str:
    """Fold "Price ($/MWh)" as "price". A unit in kW or GW stays: its numbers would be misread."""
    return folded(header if _KILO_OR_GIGA.search(header) else _BRACKETED_UNIT.sub("", header))


def header_likeness(names: Names) -> Likeness:
    """A function that counts the declared columns which a row names."""
    meanings = {each: name for name in names for each in _spellings(name, names[name])}

    def likeness(cells: Sequence[str]) -> float:
        words = (cell for cell in cells if len(cell) < 100 and not cell[:1].isdigit())
        keys = (fold(word) for word in words for fold in (folded, _without_unit))
        return len({meanings[key] for key in keys if key in meanings})

    return likeness


def find_columns(grid: Grid, names: Names, required: Sequence[str]) -> dict[str, int]:
    """The position of each declared column that the header has."""
    positions: dict[str, int] = {}
    for fold in (folded, _without_unit):
        keys = [fold(header) for header in grid.header]
        wanted = [(name, each) for name in names for each in _spellings(name, names[name])]
        for name, spelling in sorted(wanted, key=lambda pair: pair[1] != folded(pair[0])):
            found = [i for i, key in enumerate(keys) if key == spelling]
            if name in positions or not set(found) - set(positions.values()):
                continue
            if len(found) > 1:
                both = " and ".join(repr(grid.header[i]) for i in found[:2])
                raise grid.source.error(f"{both} both name {name}; rename one", grid.header_line)
            positions[name] = found[0]
    spare = {
        folded(each): each for i, each in enumerate(grid.header) if i not in positions.values()
    }
    for name in names:
        if name not in positions:
            _refuse_other_scale(grid, _spellings(name, names[name]), spare)
            _refuse_absence(grid, name, spare, required)
    return positions


def _refuse_other_scale(grid: Grid, spellings: list[str], spare: dict[str, str]) -> None:
    """Refuse a column in kW, GW or kvar, which a default would otherwise stand in for."""
    for header in spare.values():
        meanings = {folded(_KILO_OR_GIGA.sub("m", header)), folded(_BRACKETED_UNIT.sub("", header))}
        if _KILO_OR_GIGA.search(header) and not meanings.isdisjoint(spellings):
            cause = "the unit must be MW, MWh, MVA or Mvar; convert the values and the header"
            raise grid.source.error(cause, grid.header_line, header)


def _refuse_absence(grid: Grid, name: str, spare: dict[str, str], required: Sequence[str]) -> None:
    """Refuse a missing column that is required, or that seems only to be misspelt."""
    if name in required:
        near = get_close_matches(folded(name), spare, n=1)
        hint = f"is {spare[near[0]]!r} meant?" if near else f"it needs {', '.join(required)}"
        raise grid.source.error(f"the header has no column {name!r}; {hint}", grid.header_line)
    same_digits = [key for key in spare if re.sub(r"\D", "", key) == re.sub(r"\D", "", name)]
    if near := get_close_matches(folded(name), same_digits, 1, _NEAR_ENOUGH_TO_BE_A_SLIP):
        cause = f"looks like {name!r}; spell it so, or give it a name less like that"
        raise grid.source.error(cause, grid.header_line, spare[near[0]])
