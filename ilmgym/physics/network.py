"""The immutable description of a grid."""

# ruff: noqa: RUF009

import dataclasses
import hashlib
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.errors import InputError, error_at, unknown

if TYPE_CHECKING:
    from scipy.sparse import csr_array

T = TypeVar("T")
RatingKind = Literal["mva", "mw", "current", "series_current"]

_COUNTED_BY = {"bus": "bus_ids", "generator": "gen_bus", "branch": "branch_from"}
_LARGEST_WHOLE = 2**53
_TINY, _HUGE = 1e-12, 1e16  # beyond these a value is damage, and arithmetic on it overflows
_BRANCH_NAME = re.compile(r"\s*(\d+)\s*[-\u2013]\s*(\d+)\s*(?:#\s*(\d+)\s*)?")


class Column(NamedTuple):
    """An array of a network, with one entry for each bus, generator or branch."""

    element: str
    default: Any = None
    unbounded: float | None = None
    """The infinity that stands for no limit."""
    dtype: type = float
    shape: tuple[int, ...] = ()
    """That of one entry."""


def _each(element: str, default: Any = None, **rules: Any) -> Any:
    metadata = {"column": Column(element, default, **rules)}
    if default is None:
        return dataclasses.field(metadata=metadata)
    return dataclasses.field(default=None, metadata=metadata)


class BranchAdmittances(NamedTuple):
    """The pi model in p.u.: I_from = ff V_from + ft V_to and I_to = tf V_from + tt V_to.

    The current in the series element is `series * (V_from / net.complex_tap - V_to)`.
    """

    series: Complexes
    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Network:
    """Buses, generators and branches, all in service, as read-only arrays.

    `bus_ids` holds the user's numbers. Everything else refers to a bus by its position in
    `bus_ids`. Impedances and voltages are in p.u. on `base_mva`, and angles in radians.
    A scalar stands for the same value at every element.
    """

    name: str = "network"
    base_mva: float = 100.0

    bus_ids: Ints = _each("bus", dtype=int)
    slack_buses: Ints = cast(Any, None)
    """Positions of the buses that fix the angle and balance the power. Usually one."""
    load_mw: Floats = _each("bus", 0)
    load_mvar: Floats = _each("bus", 0)
    shunt_mw: Floats = _each("bus", 0)
    """Consumed at 1 p.u."""
    shunt_mvar: Floats = _each("bus", 0)
    """Injected at 1 p.u., so a capacitor is positive."""
    vm_min: Floats = _each("bus", 0.9)
    vm_max: Floats = _each("bus", 1.1, unbounded=np.inf)
    vm_start: Floats = _each("bus", 1)
    va_start: Floats = _each("bus", 0)
    """With `vm_start`, the file's voltages: a first guess, and the angle of each slack bus."""
    base_kv: Floats = _each("bus", 0)
    """Zero where the file gives none."""
    area: Ints = _each("bus", 1, dtype=int)

    gen_bus: Ints = _each("generator", dtype=int)
    gen_mw: Floats = _each("generator", 0)
    gen_mvar: Floats = _each("generator", 0)
    """Used only where the generator does not regulate."""
    gen_vm: Floats = _each("generator", 1)
    gen_regulates: Bools = _each("generator", True, dtype=bool)
    """Whether it holds its bus at `gen_vm`. If not, it injects `gen_mw` and `gen_mvar`."""
    gen_min_mw: Floats = _each("generator", 0, unbounded=-np.inf)
    gen_max_mw: Floats = _each("generator", np.inf, unbounded=np.inf)
    gen_min_mvar: Floats = _each("generator", -np.inf, unbounded=-np.inf)
    gen_max_mvar: Floats = _each("generator", np.inf, unbounded=np.inf)
    """Limits may be infinite."""
    gen_cost: Floats = _each("generator", np.nan, shape=(3,))
    """(generator, 3): c2, c1, c0 of the cost c2 P^2 + c1 P + c0 in $/h. NaN if not given."""

    branch_from: Ints = _each("branch", dtype=int)
    branch_to: Ints = _each("branch", dtype=int)
    branch_r: Floats = _each("branch", 0)
    branch_x: Floats = _each("branch")
    branch_b: Floats = _each("branch", 0)
    """Total charging susceptance, half at each end."""
    branch_y_from: Complexes = _each("branch", 0, dtype=complex)
    branch_y_to: Complexes = _each("branch", 0, dtype=complex)
    """Any further shunt admittance at each end, such as a transformer's iron loss."""
    tap: Floats = _each("branch", 1)
    shift: Floats = _each("branch", 0)
    """With `tap`, an ideal transformer at the from end, as in MATPOWER."""
    rating_mva: Floats = _each("branch", np.inf, unbounded=np.inf)
    """Infinite where there is no limit. A current is stated as its MVA at 1 p.u. voltage."""
    rating_kind: RatingKind = "mva"
    """What ratings limit: MVA, MW or current at the worse end, or the series element's current."""

    fused_buses: tuple[tuple[int, int], ...] = ()
    """(number, number in `bus_ids`) for each bus that a closed switch joins to another."""
    remarks: tuple[str, ...] = ()
    """What the reader left out or approximated."""

    def __post_init__(self) -> None:
        vars(self).update(_checked_fields(self._fields()))

    def replace(self, **changes: Any) -> "Network":
        """A copy with some fields changed."""
        for name in changes.keys() - self._fields().keys():
            raise unknown("field of a network", name, self._fields())
        return dataclasses.replace(self, **changes)

    @property
    def n_bus(self) -> int:
        return len(self.bus_ids)

    @property
    def n_gen(self) -> int:
        return len(self.gen_bus)

    @property
    def n_branch(self) -> int:
        return len(self.branch_from)

    @property
    def slack_bus(self) -> int:
        """The position of the first slack bus."""
        return int(self.slack_buses[0])

    @cached_property
    def slack_gen(self) -> int:
        """The first regulating generator at `slack_bus`, which takes up the imbalance."""
        return int(np.argmax((self.gen_bus == self.slack_bus) & self.gen_regulates))

    def bus_index(self, bus_id: int | str, place: str = "") -> int:
        """The position of the bus with the user's number `bus_id`."""
        try:
            return self._bus_positions[bus_id if isinstance(bus_id, int) else float(bus_id)]
        except (KeyError, TypeError, ValueError):
            first, last = self.bus_ids.min(), self.bus_ids.max()
            raise error_at(
                place,
                f"{self.name} has no bus {bus_id}; "
                f"its {self.n_bus} buses have numbers between {first} and {last}",
            ) from None

    def bus_indices(self, bus_ids: ArrayLike, place: str = "") -> Ints:
        found = [self.bus_index(each, place) for each in np.ravel(bus_ids).tolist()]
        return np.array(found, dtype=np.int64)

    def gens_at(self, bus_id: int | str, place: str = "") -> Ints:
        """The positions of the generators at a bus, of which there must be at least one."""
        found = np.flatnonzero(self.gen_bus == self.bus_index(bus_id, place))
        if not len(found):
            known = dict.fromkeys(self.bus_ids[self.gen_bus].tolist())
            raise unknown("generator bus", str(bus_id), known, place or self.name)
        return found

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """Such as "2-5". Parallel branches are "2-5#1" and "2-5#2", in the file's order."""
        starts, ends = self.bus_ids[self.branch_from], self.bus_ids[self.branch_to]
        pairs = list(zip(starts.tolist(), ends.tolist(), strict=True))
        circuits = Counter(frozenset(pair) for pair in pairs)
        seen: Counter[frozenset[int]] = Counter()
        names = []
        for start, end in pairs:
            key = frozenset((start, end))
            seen[key] += 1
            names.append(f"{start}-{end}" + (f"#{seen[key]}" if circuits[key] > 1 else ""))
        return tuple(names)

    def branch_index(self, name: str, place: str = "") -> int:
        """The position of a branch named as in `branch_names`, with its ends in either order."""
        parts = _BRANCH_NAME.fullmatch(str(name))
        if not parts:
            raise error_at(place, f"{name!r} is not a branch; write FROM-TO, such as 2-5")
        start, end = self.bus_index(parts[1], place), self.bus_index(parts[2], place)
        at_start = (self.branch_from == start) | (self.branch_to == start)
        found = np.flatnonzero(at_start & (self.branch_from + self.branch_to == start + end))
        circuit = int(parts[3] or 1)
        if 1 <= circuit <= len(found) and (parts[3] or len(found) == 1):
            return int(found[circuit - 1])
        nearby = found if len(found) else np.flatnonzero(at_start)
        choices = ", ".join(self.branch_names[k] for k in nearby)
        problem = "several branches" if len(found) and not parts[3] else "no branch"
        raise error_at(place, f"{self.name} has {problem} {name}; choose from {choices}")

    @property
    def complex_tap(self) -> Complexes:
        return self.tap * np.exp(1j * self.shift)

    @property
    def end_admittances(self) -> tuple[Complexes, Complexes]:
        """The whole shunt admittance at each end of the series element, inside the tap."""
        return 0.5j * self.branch_b + self.branch_y_from, 0.5j * self.branch_b + self.branch_y_to

    def branch_admittances(
        self, tcsc_x: ArrayLike | None = None, branch_out: ArrayLike | None = None
    ) -> BranchAdmittances:
        """The pi model, with `tcsc_x` added to each reactance and zeros where `branch_out`.

        Both have the branches on their last axis, and may have a batch axis before it.
        """
        x = self.branch_x if tcsc_x is None else self.branch_x + np.asarray(tcsc_x)
        closed = 1.0 if branch_out is None else ~np.asarray(branch_out, dtype=bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            series = np.where(closed, 1 / (self.branch_r + 1j * x), 0)
        at_from, at_to = self.end_admittances
        return BranchAdmittances(
            series=series,
            ff=(series + closed * at_from) / self.tap**2,
            ft=-series / self.complex_tap.conj(),
            tf=-series / self.complex_tap,
            tt=series + closed * at_to,
        )

    def admittance_matrix(
        self,
        tcsc_x: ArrayLike | None = None,
        branch_out: ArrayLike | None = None,
        svc_b: ArrayLike | None = None,
    ) -> "csr_array":
        """The bus admittance matrix of one scenario, with `svc_b` (p.u.) added at each bus."""
        from scipy.sparse import csr_array

        y = self.branch_admittances(tcsc_x, branch_out)
        shunt = (self.shunt_mw + 1j * self.shunt_mvar) / self.base_mva
        if svc_b is not None:
            shunt = shunt + 1j * np.asarray(svc_b)
        start, end, bus = self.branch_from, self.branch_to, np.arange(self.n_bus)
        rows, columns = np.r_[start, start, end, end, bus], np.r_[start, end, start, end, bus]
        values = np.r_[y.ff, y.ft, y.tf, y.tt, shunt]
        return csr_array((values, (rows, columns)), shape=(self.n_bus, self.n_bus))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything but the name and remarks, the same in every process."""
        digest = hashlib.sha256()
        for name, value in self._fields().items():
            if isinstance(value, np.ndarray):
                digest.update(f"{name}{value.shape}".encode() + value.tobytes())
            elif name not in ("name", "remarks"):
                digest.update(f"{name}={value!r}".encode())
        return digest.hexdigest()[:32]

    @cached_property
    def _bus_positions(self) -> dict[float, int]:
        positions = {bus_id: index for index, bus_id in enumerate(self.bus_ids.tolist())}
        return positions | {fused: positions[kept] for fused, kept in self.fused_buses}

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Rebuilt, so that the arrays are read-only again and nothing cached travels.
        return partial(Network, **self._fields()), ()

    def __deepcopy__(self, memo: object) -> "Network":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        counts = f"{self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches"
        return f"<Network {self.name}: {counts}>"


COLUMNS: dict[str, Column] = {
    field.name: field.metadata["column"] for field in dataclasses.fields(Network) if field.metadata
}


def once_per_network(function: Callable[[Network], T]) -> Callable[[Network], T]:
    """Keep a function's result with its network: freed with it, and never pickled."""
    key = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def cached(net: Network) -> T:
        store = net.__dict__
        if key not in store:
            store[key] = function(net)
        return store[key]

    return cached


def _checked_fields(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a network as read-only arrays, or an `InputError` that names the fault."""
    fields = dict(given)
    fields["base_mva"], fields["remarks"] = float(given["base_mva"]), tuple(given["remarks"])
    fields["fused_buses"] = tuple((int(a), int(b)) for a, b in given["fused_buses"])
    name = fields["name"]
    limits.require_at_most(np.size(given["bus_ids"]), limits.BUSES, "buses", name)
    if not _TINY < fields["base_mva"] < _HUGE:
        raise InputError(f"{name}: the base power must be positive, not {fields['base_mva']} MVA")
    if fields["rating_kind"] not in get_args(RatingKind):
        raise unknown("kind of rating", fields["rating_kind"], get_args(RatingKind), name)
    for field, column in COLUMNS.items():
        count = np.size(given[_COUNTED_BY[column.element]])
        value = column.default if given[field] is None else given[field]
        fields[field] = _read_only(value, column.dtype, (count, *column.shape), f"{name}: {field}")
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
        if not column.shape:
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
