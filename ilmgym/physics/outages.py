"""N-1: the flow after each single outage."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.network import Network, once_per_network
from ilmgym.physics.topology import bridges

_MOST_CELLS = 2_000_000  # outages times branches in one batch
_ROUNDING = 1e-6  # a set-point may sit exactly on its limit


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
    parts = [_summary(after_outages(flow, branches=each)) for each in _pieces(branches, size)]
    parts += [_summary(after_outages(flow, gens=each)) for each in _pieces(gens, size)]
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
