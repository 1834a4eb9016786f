"""Outages: how users name them, and the flow after each one (N-1)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError, error_at
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.inputs import require_batch_fits
from ilmgym.physics.network import Network, once_per_network
from ilmgym.physics.topology import bridges
from ilmgym.progress import track

_GENERATOR = re.compile(r"(?:generator (?:at )?)?(\d+)", re.IGNORECASE)
_MOST_CELLS = 2_000_000  # outages times branches in one batch
_ROUNDING = 1e-6  # a set-point may sit exactly on its limit


@dataclass(frozen=True, eq=False)
class Outages:
    """Single outages in the order in which they were named: of a branch, or a bus's generators."""

    net: Network
    elements: Ints
    """The position of each one's branch, or of its generators' bus."""
    is_branch: Bools
    is_all: bool = False
    """Whether they were named as "all"."""

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def branches(self) -> Ints:
        return self.elements[self.is_branch]

    @property
    def gen_buses(self) -> Ints:
        return self.elements[~self.is_branch]

    @property
    def names(self) -> tuple[str, ...]:
        """Such as "2-5" for a branch, and "8" for the generators at bus 8."""
        return tuple(
            self.net.branch_names[k] if is_branch else str(self.net.bus_ids[k])
            for k, is_branch in zip(self.elements, self.is_branch, strict=True)
        )

    def masks(self) -> tuple[Bools, Bools]:
        """`branch_out` and `gen_out` for `power_flow`, with a row for each outage."""
        require_batch_fits(len(self), self.net, "outages")
        elements, is_branch = self.elements[:, None], self.is_branch[:, None]
        branch_out = is_branch & (elements == np.arange(self.net.n_branch))
        return branch_out, ~is_branch & (elements == self.net.gen_bus)


def parse_outages(
    net: Network,
    names: str | int | Iterable[str | int],
    place: str = "outages",
    *,
    generators: bool = True,
    islanding: bool = False,
) -> Outages:
    """The outages that a user names. One that is named twice counts once.

    Args:
        names: a list, or text with commas. A branch is "2-5" or "2-5#1". The generators at a bus
            are its number. "all" is every branch that may be lost. "none" and "intact" add nothing.
        place: the parameter or option, for an error to name.
        generators: whether generators may be named. Those at a slack bus never may.
        islanding: whether a branch may be lost if that cuts off a bus.
    """
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    words = [word.strip() for each in listed for word in str(each).split(",")]
    may_go = np.ones(net.n_branch, bool) if islanding else ~islanding_branches(net)
    found: list[tuple[int, bool]] = []
    for word in words:
        if word.lower() == "all":
            found += [(branch, True) for branch in np.flatnonzero(may_go).tolist()]
        elif generator := _GENERATOR.fullmatch(word):
            if not generators:
                raise error_at(place, f"{word!r} is not a branch; write FROM-TO, such as 2-5")
            found.append((_generator_bus(net, generator[1], place), False))
        elif word.lower() not in ("", "none", "intact"):
            if not may_go[branch := net.branch_index(word, place)]:
                raise error_at(place, f"losing {word} cuts buses of {net.name} off; leave it out")
            found.append((branch, True))
    elements, is_branch = np.array(list(dict.fromkeys(found)), np.int64).reshape(-1, 2).T.copy()
    return Outages(net, elements, is_branch == 1, "all" in map(str.lower, words))


def _generator_bus(net: Network, bus_id: str, place: str) -> int:
    bus = int(net.gen_bus[net.gens_at(bus_id, place)[0]])
    if bus in net.slack_buses:
        raise error_at(place, f"bus {bus_id} is the slack of {net.name}, which must stay")
    return bus


class Screening(NamedTuple):
    """A row for each outage. The figures are NaN where the flow did not converge."""

    outage: tuple[str, ...]
    converged: Bools
    islanded: Bools
    secure: Bools
    """Solved, with every loading and voltage within its limits."""
    worst_branch: Ints
    worst_loading: Floats
    lowest_vm: Floats
    highest_vm: Floats
    """Both of the buses that are still supplied."""


@once_per_network
def islanding_branches(net: Network) -> Bools:
    """Whether opening each branch alone cuts off a bus."""
    found = bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)
    found.setflags(write=False)
    return found


def after_outages(flow: PowerFlow, branches: ArrayLike = (), gens: ArrayLike = ()) -> PowerFlow:
    """Each scenario of `flow` after each outage, of `branches` and then `gens` (positions).

    With k outages, row s * k + n of the result is scenario s after outage n.
    """
    net = flow.net
    branches, gens = _positions(branches, net.n_branch), _positions(gens, net.n_gen)
    require_batch_fits(len(flow) * (len(branches) + len(gens)), net, "outages")
    branch_out = np.r_[branches, np.full(len(gens), -1)][:, None] == np.arange(net.n_branch)
    gen_out = np.r_[np.full(len(branches), -1), gens][:, None] == np.arange(net.n_gen)
    inputs = {
        name: each if len(each) == 1 else np.repeat(each, len(gen_out), axis=0)
        for name, each in (flow.scenarios._asdict() | {"start": flow.voltage}).items()
    }
    inputs["branch_out"] = inputs["branch_out"] | np.tile(branch_out, (len(flow), 1))
    inputs["gen_out"] = inputs["gen_out"] | np.tile(gen_out, (len(flow), 1))
    return flow.resolve(**inputs)


def screen(flow: PowerFlow, branches: ArrayLike | None = None, gens: ArrayLike = ()) -> Screening:
    """One scenario after each outage of `branches` (by default all) and then `gens`."""
    net = flow.net
    if len(flow) != 1:
        raise InputError(f"screening takes one scenario, not {len(flow)}; pick one with flow[i]")
    branches = _positions(range(net.n_branch) if branches is None else branches, net.n_branch)
    gens = _positions(gens, net.n_gen)
    names = [net.branch_names[k] for k in branches]
    names += [f"generator at {bus}" for bus in net.bus_ids[net.gen_bus[gens]]]
    size = max(1, _MOST_CELLS // max(net.n_branch, 1))
    pieces = [{"branches": each} for each in _pieces(branches, size)]
    pieces += [{"gens": each} for each in _pieces(gens, size)]
    is_long = len(names) > 2 * size
    parts = [
        _summary(after_outages(flow, **each))
        for each in (track(pieces, "Outages") if is_long else pieces)
    ]
    return Screening(tuple(names), *(np.concatenate(each) for each in zip(*parts, strict=True)))


def _summary(flow: PowerFlow) -> tuple[Bools, Bools, Bools, Ints, Floats, Floats, Floats]:
    net, vm = flow.net, flow.vm
    loading = flow.loading if net.n_branch else np.zeros((len(flow), 1))
    worst = loading.max(axis=1)
    within = (vm >= net.vm_min - _ROUNDING) & (vm <= net.vm_max + _ROUNDING)
    secure = flow.solved & (worst <= 1 + _ROUNDING) & within.all(axis=1)
    lowest = np.where(vm == 0, np.inf, vm).min(axis=1)
    return flow.converged, flow.islanded, secure, loading.argmax(axis=1), worst, lowest, vm.max(1)


def _pieces(positions: Ints, size: int) -> list[Ints]:
    return np.split(positions, range(size, len(positions), size))


def _positions(chosen: ArrayLike, count: int) -> Ints:
    positions = np.atleast_1d(chosen)
    if positions.size and (
        positions.dtype.kind not in "iu" or not np.all(positions % max(count, 1) == positions)
    ):
        raise InputError(f"outages are positions from 0 to {count - 1}; see Network.branch_index")
    return positions.astype(np.int64)
