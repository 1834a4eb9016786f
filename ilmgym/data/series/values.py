"""Which column of an export holds the values that are wanted, and in what unit."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Literal

from ilmgym.data.series.layout import Layout, column_name
from ilmgym.data.tables.grid import Grid, Row, folded, legacy_text
from ilmgym.data.tables.numbers import is_missing, is_number
from ilmgym.data.tables.units import PRICE_WORDS, Unit, spaced, unit_in

Kind = Literal["price", "load", "quantity"] | None

_NEVER_VALUES = re.compile(
    r"(pt|p?node)?id|index|unnamed\d+|year|month|day|hours?|opr\w+|pos|group"
)
_LABEL = re.compile(
    r"(\b(id|no|nr|num|number|code|zone|area|region|node|bus|type|flag|status|version|sequence|row"
    r"|rank|week|weekday|quarter|period|interval|block|minute|resolution|intervention)|periodid|runno)\W*$"
)
_CARBON = re.compile(r"co ?[2₂]|carbon|emission|intensit|\b(k?g|t|lbs?) ?/|/ ?t(onne|on)?\b")
_PHYSICAL = re.compile(
    r"temp(erat|\b)|°|%|percent|frequency\W*$|\bhz\b|irradia|humid|speed|share\b"
)
_PART_OF_A_PRICE = re.compile(
    r"congest|\bloss|component|\b(gas|coal|oil|fuel|cap|floor)\b|forecast"
)
_LOAD = re.compile(r"load|demand|consum|verbrauch|forbru|förbruk|last\b|\b(nd|tsd|carga|charge)\b")
_QUANTITY = re.compile(
    r"generat|erzeug|produc|volum|quantit|menge|\b(wind|solar|pv|hydro|flow|imports?|exports?"
    r"|purchased|procured|power|energy|capacity|output)\b"
)
_PREFERENCES: dict[Kind, list[set[str]]] = {
    "price": [{"price"}, {"minor price"}, {"value"}, {"unknown"}],
    "load": [{"load"}, {"forecast load"}, {"value", "mw"}, {"quantity", "unknown"}],
    "quantity": [{"load", "forecast load", "value", "mw", "quantity", "unknown"}],
}
_PREFERENCES[None] = [*_PREFERENCES["price"][:2], *_PREFERENCES["load"], {"other"}]
_MOST_LISTED = 8


def choose_column(
    grid: Grid, layout: Layout, sample: list[Row], kind: Kind
) -> tuple[int, list[str]]:
    """The one column that is plainly of this `kind`, and the names of its rivals.

    It uses up `grid.rows`, as a column may be empty or constant for a long time before it changes.
    """
    others = [i for i, name in enumerate(grid.header) if name and i not in layout.time_columns]
    natures = {i: _nature(grid, i, [row[i] for _, row in sample]) for i in others}
    if not set(natures.values()) - {"label"}:
        raise grid.source.error("has no column of values beside the time", grid.header_line)
    headlines = {"price": layout.export.price, "load": layout.export.load}
    tiers = [[i for i in others if natures[i] in wanted] for wanted in _PREFERENCES[kind]]
    for each in ("load", "price"):
        if (pattern := headlines[each]) and kind in (each, None):
            tiers.insert(
                0, [i for i in others if re.fullmatch(pattern, folded(grid.header[i]))][:1]
            )
    tiers = [tier for tier in tiers if tier]
    if not tiers:
        texts = [i for i in others if natures[i] == "text"]
        if set(natures.values()) <= {"label", "text"}:
            return texts[-1], []  # reading it will name the first cell that is no number
        names = [column_name(grid, i) for i in others if natures[i] not in ("label", "text")]
        cause = f"no column is a {kind}, by its header: it has {_listed(names)}"
        advice = grid.source.advice("column", "NAME")
        raise grid.source.error(f"{cause}; give another file, or if one does hold it, {advice}")

    seen = _distinct_values(grid, layout, tiers)
    tier = next((tier for tier in tiers if any(seen[i] for i in tier)), tiers[0][:1])
    filled = [i for i in tier if seen[i]] or tier
    changing = [i for i in filled if len(seen[i]) > 1] or filled
    if len(changing) > 1:
        names = [column_name(grid, i) for i in changing]
        advice = grid.source.advice("column", *names[:_MOST_LISTED])
        more = f", or name another of {_listed(names[_MOST_LISTED:])}" * (len(names) > _MOST_LISTED)
        raise grid.source.error(f"several columns could be the {kind or 'series'}; {advice}{more}")
    chosen = changing[0]
    alike = (natures[chosen], "unknown")
    named = [i for i in others if i != chosen and not grid.header[i].isdigit()]
    rivals = [i for i in named if natures[i] in alike and seen.get(i, True)]
    return chosen, [column_name(grid, i) for i in rivals]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)


def _nature(grid: Grid, position: int, cells: list[str]) -> str:
    """What a column holds, by its header, its unit and its first cells."""
    name = grid.header[position]
    title = f"{name} {grid.units[position]}"
    words, unit = spaced(title), unit_in(title)
    given = [cell for cell in cells if not is_missing(cell)]
    if 2 * sum(map(is_number, given)) < len(given):
        return "text"
    are_whole = not any(re.search(r"[.,]\d*[1-9]", cell) for cell in given)
    if _NEVER_VALUES.fullmatch(folded(name)) or (
        are_whole and _LABEL.search(words) and not unit.name
    ):
        return "label"
    is_priced = bool(PRICE_WORDS.search(words)) or unit.is_price
    is_money_rate = unit.is_price and unit.currency
    if _CARBON.search(spaced(name) if is_money_rate else words) or (
        _PHYSICAL.search(words) and not is_priced
    ):
        return "other"
    is_load = bool(_LOAD.search(words))
    is_power = bool(re.search(r"[(\[] ?[kmg]w ?[)\]]", words))
    if is_priced and not (is_load and is_power):
        return "minor price" if _PART_OF_A_PRICE.search(words) else "price"
    if unit.currency or unit.is_bare_cents:
        return "minor price"
    if is_load:
        return "forecast load" if re.search("forecast|prognos|residual", words) else "load"
    if folded(name) in ("value", "mw"):
        return "mw" if unit.name else "value"
    return "quantity" if unit.name or _QUANTITY.search(words) else "unknown"


def _distinct_values(grid: Grid, layout: Layout, tiers: list[list[int]]) -> dict[int, set[str]]:
    """Up to two values of each column. The search ends once the best tier is settled."""
    seen: dict[int, set[str]] = {i: set() for i in chain(*tiers)}
    unsettled = set(seen)
    for _, cells in grid.rows:
        news = [i for i in unsettled if cells[i] not in seen[i] and is_number(cells[i])]
        if news and layout.split(cells):
            for i in news:
                seen[i].add(cells[i])
            unsettled -= {i for i in news if len(seen[i]) > 1}
            if unsettled.isdisjoint(tiers[0]):
                break
    return seen


def first_column_in_format_1(grid: Grid, layout: Layout, sample: list[Row]) -> str | None:
    """The column that stored runs of format 1 read when they named none."""
    names = [
        name
        for i, name in enumerate(grid.header)
        if name and i not in layout.time_columns and not _NEVER_VALUES.fullmatch(folded(name))
        if any(is_number(row[i]) for _, row in sample)
    ]
    usual = (r"total_lmp", r"price|preis|lb?mp|/ ?mwh", r"^(mw|load|value|demand)$", r"")
    return next((name for each in usual for name in names if re.search(each, name.lower())), None)


def unit_columns(grid: Grid) -> list[int]:
    """The columns in which a long table states the unit or the currency of each row."""
    names = r"(price|energy|measure|measurement)?(units?|currency|uom|einheit|währung)(name|code)?"
    return [i for i, name in enumerate(grid.header) if re.fullmatch(names, folded(name))]


def unit_of(grid: Grid, position: int, in_rows: Sequence[str]) -> Unit:
    """The unit of a column: as the path, its header, its rows or the file's title says."""
    if written := grid.source.options.get("unit"):
        if not (unit := unit_in(written)).name or unit.is_bare_cents:
            raise grid.source.error(
                f"unknown unit {written!r}; write one such as EUR/MWh or ct/kWh"
            )
        return unit
    title = f"{grid.header[position]} {grid.units[position]}"
    unit = unit_in(title)
    stated = unit_in(" / ".join(map(legacy_text, in_rows)))
    if PRICE_WORDS.search(spaced(title)) and not stated.is_price:  # the rows may say only "kWh"
        stated = unit_in(" / ".join([title, *map(legacy_text, in_rows)]))
    above = [each for each in map(unit_in, grid.titles) if each.is_price]
    is_titled = len({each.written for each in above}) == 1 and not _LOAD.search(spaced(title))
    if not unit.name or (unit.currency and not unit.is_price):
        found = (each for each in (stated, *above[:is_titled]) if each.name)
        unit = next((each for each in found if unit.currency in (None, each.currency)), unit)
    elif unit.is_price and not unit.currency and stated.currency:
        unit = unit_in(f"{stated.currency} {title}")
    if unit.is_bare_cents:
        advice = grid.source.advice("unit", "cents/kWh", "cents/MWh")
        cause = f"cents could be for a kWh or a MWh; {advice}"
        raise grid.source.error(cause, grid.header_line, grid.header[position])
    return unit
