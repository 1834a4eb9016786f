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
_COST_SAMPLES = 65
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
    """That of one entry. A size of 0 stands for any size."""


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
    gen_cost_points: Floats = _each("generator", np.nan, shape=(0, 2))
    """(generator, point, 2): MW and $/h along a piecewise linear cost, padded with NaN.

    Where a generator has points they are its cost, and `gen_cost` only approximates them.
    """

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
    angle_min: Floats = _each("branch", -np.inf, unbounded=-np.inf)
    angle_max: Floats = _each("branch", np.inf, unbounded=np.inf)
    """Limits on the angle of the from bus less that of the to bus."""

    fused_buses: tuple[tuple[int, int], ...] = ()
    """(number, number in `bus_ids`) for each bus that a closed switch joins to another."""
    remarks: tuple[str, ...] = ()
    """What the reader left out or approximated."""

    def __post_init__(self) -> None:
        vars(self).update(_checked_fields(self._fields()))

    def replace(self, **changes: Any) -> "Network":
        """A copy with some fields changed. A generator given a new `gen_cost` loses its points."""
        for name in changes.keys() - self._fields().keys():
            raise unknown("field of a network", name, self._fields())
        # These are left to their defaults, so that elements can be added without naming them.
        unused: dict[str, Any] = dict.fromkeys(self._unused_fields())
        changed = dataclasses.replace(self, **unused | changes)
        if "gen_cost" not in changes or "gen_cost_points" in unused | changes:
            return changed
        repriced = (changed.gen_cost != self.gen_cost).any(axis=1)[:, None, None]
        return changed.replace(gen_cost_points=np.where(repriced, np.nan, self.gen_cost_points))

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

    @property
    def gen_is_piecewise(self) -> Bools:
        return np.isfinite(self.gen_cost_points).sum(axis=(1, 2)) > 0

    @property
    def gen_mvar_per_mw(self) -> Floats:
        """The ratio that each dispatchable load keeps, and NaN for other generators.

        As in MATPOWER, such a load is a generator whose output ranges from below zero up to zero.
        One of its reactive limits is zero too, and the other is its Mvar at full load.
        """
        least, most = self.gen_min_mvar, self.gen_max_mvar
        at_full_load = np.where(least == 0, most, np.where(most == 0, least, np.nan))
        is_load = (self.gen_max_mw == 0) & (self.gen_min_mw < 0) & (self.gen_min_mw > -np.inf)
        is_load &= np.isfinite(at_full_load)
        return np.divide(
            at_full_load, self.gen_min_mw, out=np.full(self.n_gen, np.nan), where=is_load
        )

    def cost_per_h(self, gen_mw: ArrayLike) -> Floats:
        """Each generator's cost at outputs that have the generators on their last axis.

        A piecewise linear cost goes on past its ends with the slopes that it has there.
        """
        mw = np.asarray(gen_mw, dtype=float)
        c2, c1, c0 = self.gen_cost.T
        costs = (c2 * mw + c1) * mw + c0
        for gen in np.flatnonzero(self.gen_is_piecewise):
            at, cost = self.cost_curve(gen)
            piece = np.searchsorted(at[1:-1], mw[..., gen])
            slope = (np.diff(cost) / np.diff(at))[piece]
            costs[..., gen] = cost[piece] + slope * (mw[..., gen] - at[piece])
        return costs

    def cost_curve(self, gen: int | np.integer[Any]) -> Floats:
        """(2, point): the MW and the $/h of one generator's points, without the padding."""
        points = self.gen_cost_points[gen]
        return points[np.isfinite(points[:, 0])].T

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
        left_out = ("name", "remarks", *self._unused_fields())
        for name, value in self._fields().items():
            if name in left_out:
                continue
            if isinstance(value, np.ndarray):
                digest.update(f"{name}{value.shape}".encode() + value.tobytes())
            else:
                digest.update(f"{name}={value!r}".encode())
        return digest.hexdigest()[:32]

    @cached_property
    def _bus_positions(self) -> dict[float, int]:
        positions = {bus_id: index for index, bus_id in enumerate(self.bus_ids.tolist())}
        return positions | {fused: positions[kept] for fused, kept in self.fused_buses}

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _unused_fields(self) -> list[str]:
        """Optional fields that hold nothing. Stored fingerprints were taken without them."""
        optional = ("gen_cost_points", "angle_min", "angle_max")
        return [name for name in optional if not np.isfinite(getattr(self, name)).any()]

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


def quadratic_fit(mw: Floats, cost: Floats) -> Floats:
    """c2, c1, c0 of the convex quadratic nearest to the piecewise linear cost through points."""
    grid = np.linspace(mw[0], mw[-1], _COST_SAMPLES)
    sampled = np.interp(grid, mw, cost)
    for degree in (2, 1):
        powers = np.polynomial.Polynomial.fit(grid, sampled, degree).convert().coef
        fit = np.pad(powers, (0, 3 - len(powers)))[::-1].astype(float)
        if fit[0] >= 0 and len(mw) > 2:
            break
    return fit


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
        shape = (count, *column.shape)
        if field == "gen_cost_points":
            shape = (count, _most_points(value), 2)
        fields[field] = _read_only(value, column.dtype, shape, f"{name}: {field}")
    slacks = fields["gen_bus"][:1] if given["slack_buses"] is None else given["slack_buses"]
    fields["slack_buses"] = _read_only(slacks, int, (np.size(slacks),), f"{name}: slack_buses")
    _check_references(fields)
    _check_values(fields)
    _fit_missing_costs(fields)
    return fields


def _most_points(points: Any) -> int:
    try:
        return np.shape(points)[-2]
    except (IndexError, ValueError):
        return 0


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
    points = fields["gen_cost_points"]
    given = ~np.isnan(points).all(axis=2)
    sound = (abs(points) < _HUGE).all(axis=2)
    sound[:, 1:] &= points[:, 1:, 0] > points[:, :-1, 0]
    faulty = (given & ~sound).any(axis=1) | (given.sum(axis=1) == 1)
    refuse("generator", faulty, "needs two or more gen_cost_points, in order of rising MW")
    refuse("branch", fields["angle_min"] > fields["angle_max"], "has angle_min above angle_max")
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


def _fit_missing_costs(fields: dict[str, Any]) -> None:
    """Give a generator that has only points the convex quadratic that is nearest to them."""
    costs, points = fields["gen_cost"].copy(), fields["gen_cost_points"]
    for gen in np.flatnonzero(np.isnan(costs).any(axis=1) & np.isfinite(points).any(axis=(1, 2))):
        costs[gen] = quadratic_fit(*points[gen, np.isfinite(points[gen, :, 0])].T)
    fields["gen_cost"] = _read_only(costs, float, costs.shape, "gen_cost")


def _describe(fields: dict[str, Any], element: str, index: int) -> str:
    ids = fields["bus_ids"]
    if element == "bus":
        return f"bus {ids[index]}"
    if element == "generator":
        return f"the generator at bus {ids[fields['gen_bus'][index]]}"
    return f"branch {ids[fields['branch_from'][index]]}-{ids[fields['branch_to'][index]]}"
