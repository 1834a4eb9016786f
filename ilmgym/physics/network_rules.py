"""What a `Network` must satisfy, and the value of each field that is left out."""

from typing import Any, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Bools
from ilmgym.errors import InputError, unknown

RATING_KINDS = ("mva", "mw", "current", "series_current")
_LARGEST_WHOLE = 2**53
_TINY, _HUGE = 1e-12, 1e16  # beyond these a value is damage, and arithmetic on it overflows


class Column(NamedTuple):
    element: str
    dtype: type
    default: Any = None
    unbounded: float | None = None
    """The infinity that stands for no limit."""


COLUMNS = {
    "bus_ids": Column("bus", int),
    "load_mw": Column("bus", float, 0),
    "load_mvar": Column("bus", float, 0),
    "shunt_mw": Column("bus", float, 0),
    "shunt_mvar": Column("bus", float, 0),
    "vm_min": Column("bus", float, 0.9),
    "vm_max": Column("bus", float, 1.1, np.inf),
    "vm_start": Column("bus", float, 1),
    "va_start": Column("bus", float, 0),
    "base_kv": Column("bus", float, 0),
    "area": Column("bus", int, 1),
    "gen_bus": Column("generator", int),
    "gen_mw": Column("generator", float, 0),
    "gen_mvar": Column("generator", float, 0),
    "gen_vm": Column("generator", float, 1),
    "gen_regulates": Column("generator", bool, True),
    "gen_min_mw": Column("generator", float, 0, -np.inf),
    "gen_max_mw": Column("generator", float, np.inf, np.inf),
    "gen_min_mvar": Column("generator", float, -np.inf, -np.inf),
    "gen_max_mvar": Column("generator", float, np.inf, np.inf),
    "gen_cost": Column("generator", float, np.nan),
    "branch_from": Column("branch", int),
    "branch_to": Column("branch", int),
    "branch_r": Column("branch", float, 0),
    "branch_x": Column("branch", float),
    "branch_b": Column("branch", float, 0),
    "branch_y_from": Column("branch", complex, 0),
    "branch_y_to": Column("branch", complex, 0),
    "tap": Column("branch", float, 1),
    "shift": Column("branch", float, 0),
    "rating_mva": Column("branch", float, np.inf, np.inf),
}
_COUNTED_BY = {"bus": "bus_ids", "generator": "gen_bus", "branch": "branch_from"}


def checked_fields(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a network as read-only arrays, or an `InputError` that names the fault."""
    fields = dict(given)
    fields["base_mva"], fields["remarks"] = float(given["base_mva"]), tuple(given["remarks"])
    fields["fused_buses"] = tuple((int(a), int(b)) for a, b in given["fused_buses"])
    name = fields["name"]
    limits.require_at_most(np.size(given["bus_ids"]), limits.BUSES, "buses", name)
    if not _TINY < fields["base_mva"] < _HUGE:
        raise InputError(f"{name}: the base power must be positive, not {fields['base_mva']} MVA")
    if fields["rating_kind"] not in RATING_KINDS:
        raise unknown("kind of rating", fields["rating_kind"], RATING_KINDS, name)
    for field, column in COLUMNS.items():
        count = np.size(given[_COUNTED_BY[column.element]])
        value = column.default if given[field] is None else given[field]
        shape = (count, 3) if field == "gen_cost" else (count,)
        fields[field] = _read_only(value, column.dtype, shape, f"{name}: {field}")
    slacks = fields["gen_bus"][:1] if given["slack_buses"] is None else given["slack_buses"]
    fields["slack_buses"] = _read_only(slacks, int, (np.size(slacks),), f"{name}: slack_buses")
    _check_references(fields)
    _check_values(fields)
    return fields


def _read_only(value: Any, dtype: type, shape: tuple[int, ...], place: str) -> Array:
    try:
        array = np.broadcast_to(np.asarray(value, complex if dtype is complex else float), shape)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be numbers, of shape {shape}") from None
    if dtype is int and not np.all((array == np.round(array)) & (abs(array) < _LARGEST_WHOLE)):
        raise InputError(f"{place} must be whole numbers")
    # Backed by bytes, so that not even `setflags` makes it writable.
    return np.frombuffer(array.astype(dtype).tobytes(), dtype).reshape(shape)


def _check_references(fields: dict[str, Any]) -> None:
    name, bus_ids = fields["name"], fields["bus_ids"]
    numbers, counts = np.unique(bus_ids, return_counts=True)
    if np.any(counts > 1):
        raise InputError(f"{name}: bus {numbers[counts > 1][0]} is listed more than once")
    for field in ("gen_bus", "branch_from", "branch_to", "slack_buses"):
        if np.any((fields[field] < 0) | (fields[field] >= len(bus_ids))):
            raise InputError(f"{name}: {field} must be positions in bus_ids, not bus numbers")
    if not len(fields["slack_buses"]):
        raise InputError(f"{name}: there is no slack bus; make a generator's bus the slack")
    regulated = fields["gen_bus"][fields["gen_regulates"]]
    for bus in np.setdiff1d(fields["slack_buses"], regulated):
        raise InputError(f"{name}: slack bus {bus_ids[bus]} has no generator to hold its voltage")


def _check_values(fields: dict[str, Any]) -> None:
    def refuse(element: str, faulty: Bools, cause: str) -> None:
        for index in np.flatnonzero(faulty)[:1]:
            raise InputError(f"{fields['name']}: {_describe(fields, element, index)} {cause}")

    for field, column in COLUMNS.items():
        if field != "gen_cost":
            faulty = ~np.isfinite(fields[field])
            if column.unbounded is not None:
                faulty &= fields[field] != column.unbounded
            refuse(column.element, faulty, f"has no finite value of {field}")
            absurd = (abs(fields[field]) > _HUGE) & (column.unbounded is None)
            refuse(column.element, absurd, f"has an impossibly large value of {field}")
    refuse("generator", np.isinf(fields["gen_cost"]).any(axis=1), "has an infinite cost")
    refuse("bus", fields["vm_min"] > fields["vm_max"], "has vm_min above vm_max")
    for unit in ("mw", "mvar"):
        crossed = fields[f"gen_min_{unit}"] > fields[f"gen_max_{unit}"]
        refuse("generator", crossed, f"has gen_min_{unit} above gen_max_{unit}")
    unset = fields["gen_regulates"] & (fields["gen_vm"] <= 0)
    refuse("generator", unset, "needs a positive voltage set-point")
    refuse("branch", fields["branch_from"] == fields["branch_to"], "joins a bus to itself")
    shorted = np.hypot(fields["branch_r"], fields["branch_x"]) < _TINY
    refuse("branch", shorted, "has no impedance; merge its buses or give it a small reactance")
    refuse("branch", fields["tap"] < _TINY, "needs a positive tap ratio")
    refuse("branch", fields["rating_mva"] < _TINY, "needs a positive rating, or inf for no limit")


def _describe(fields: dict[str, Any], element: str, index: int) -> str:
    ids = fields["bus_ids"]
    if element == "bus":
        return f"bus {ids[index]}"
    if element == "generator":
        return f"the generator at bus {ids[fields['gen_bus'][index]]}"
    return f"branch {ids[fields['branch_from'][index]]}-{ids[fields['branch_to'][index]]}"
