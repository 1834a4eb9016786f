"""What a batch of power flows is given, in the one form that the kernels take."""

from typing import Any, NamedTuple

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats
from ilmgym.errors import InputError
from ilmgym.physics.network import Network, once_per_network


class Scenarios(NamedTuple):
    """Read-only arrays with one row for each scenario, or a single row that all share."""

    load_mw: Floats
    load_mvar: Floats
    gen_mw: Floats
    gen_mvar: Floats
    gen_vm: Floats
    gen_min_mvar: Floats
    gen_max_mvar: Floats
    slack_share: Floats
    tcsc_x: Floats
    svc_b: Floats
    branch_out: Bools
    gen_out: Bools

    def take(self, rows: Array) -> "Scenarios":
        return Scenarios._make(each if len(each) == 1 else frozen(each[rows]) for each in self)


class Options(NamedTuple):
    q_limits: bool
    slack_q_limits: bool
    release_q_limits: bool
    tolerance: float
    max_iterations: int


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


@once_per_network
def own_scenario(net: Network) -> Scenarios:
    """The network as its file states it."""
    own = Scenarios(
        load_mw=net.load_mw,
        load_mvar=net.load_mvar,
        gen_mw=net.gen_mw,
        gen_mvar=net.gen_mvar,
        gen_vm=net.gen_vm,
        gen_min_mvar=net.gen_min_mvar,
        gen_max_mvar=net.gen_max_mvar,
        slack_share=np.zeros(net.n_gen),
        tcsc_x=np.zeros(net.n_branch),
        svc_b=np.zeros(net.n_bus),
        branch_out=np.zeros(net.n_branch, dtype=bool),
        gen_out=np.zeros(net.n_gen, dtype=bool),
    )
    return Scenarios(*(frozen(each[None].copy()) for each in own))


def gather(net: Network, given: tuple[Any, ...], batch: int = 1) -> tuple[Scenarios, int]:
    """Copies of the `given` inputs (None for the network's own), and the size of their batch."""
    arrays: list[Array] = list(own_scenario(net))
    for index, value in enumerate(given):
        if value is not None:
            name = Scenarios._fields[index]
            arrays[index] = array = as_rows(net, name, value, arrays[index])
            if len(array) != 1 and len(array) != batch:
                if batch != 1:
                    raise InputError(f"{name} has {len(array)} scenarios, but others have {batch}")
                batch = len(array)
    return Scenarios(*arrays), batch


def as_rows(net: Network, name: str, value: Any, like: Array) -> Array:
    """A read-only copy of `value`, with the width and type of `like`."""
    width = like.shape[1]
    try:
        array = np.asarray(value)
        if array.ndim == 2 and len(array) > 1:
            _require_room(len(array), net.n_bus, name)
        if array.dtype is not like.dtype:
            array = _converted(net, name, array, like)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.ndim == 1:
        array = array[None]
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(
            f"{name} has shape {np.shape(value)}, but {net.name} needs "
            f"({width},) or (scenarios, {width})"
        )
    return frozen(array.copy())


def _require_room(batch: int, n_bus: int, name: str) -> None:
    limits.require_at_most(batch, limits.BATCH, "scenarios", name)
    limits.require_at_most(batch * n_bus, limits.BATCH_TIMES_BUSES, "scenarios times buses", name)


def _converted(net: Network, name: str, array: Array, like: Array) -> Array:
    if name == "branch_out" and (array.dtype.kind == "U" or array.shape == (0,)):
        opened = [net.branch_index(each, name) for each in array.ravel().tolist()]
        return np.isin(np.arange(net.n_branch), opened)
    if like.dtype == bool and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must be True or False for each element, not a list of positions")
    if array.dtype.kind == "c" and like.dtype.kind != "c":
        raise InputError(f"{name} must be real, not complex")
    return array.astype(like.dtype)
