"""Fitting a market's unset parameters to a network that is not its paper's."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator

from ilmgym.arrays import Floats
from ilmgym.cache import cached
from ilmgym.envs.common.networks import NetworkParams
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.plugins.checks import check_class
from ilmgym.plugins.networks import load_network
from ilmgym.progress import track

LEAST_ACTING, LEAST_SECURE = 0.25, 0.95
"""A task is real if its optimum acts in the one share of hours and is secure in the other."""

AIMED_SECURE = 0.998
"""At this share, only one sample of 24 hours in 1,000 is less secure than LEAST_SECURE."""

_TRIAL_HOURS, _HOURS_IN_DOUBT = 40, 120


class NotReal(InputError):
    """Why a task is not worth learning, as a clause such as "the optimum rarely acts"."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause)
        self.advice = advice


class Hopeless(NotReal):
    """A cause that lies in the network itself, so that no alternative is worth a trial."""


def _in_order(levels: tuple[float, float] | None) -> tuple[float, float] | None:
    if levels and not 0 < levels[0] <= levels[1] <= 100:
        raise ValueError("give the least load and then the greatest, above 0 and up to 100")
    return levels


LoadLevels = Annotated[tuple[float, float], AfterValidator(_in_order)]
OptionalLoadLevels = Annotated[tuple[float, float] | None, AfterValidator(_in_order)]


P = TypeVar("P", bound=NetworkParams)
Values = dict[str, Any]


def calibrated(
    params: P,
    net: Network,
    names: Sequence[str],
    alternatives: Iterable[Values],
    trial: Callable[[P, bool], Values],
    also: Any = (),
) -> tuple[P, list[str]]:
    """`params` with those of `names` that the user has not set fitted to `net`, and remarks.

    The first of `names` is that of the load. The defaults are tried first, and then each of the
    `alternatives` as far as it changes what is unset. `trial(candidate, is_default)` raises
    NotReal, or returns any further values that it has chosen. `also` is any further input.
    """
    unset = [name for name in names if name not in params.model_fields_set]
    if not (params.calibrate and unset):
        return params, []

    def search() -> tuple[Values | None, list[NotReal]]:
        changes: list[Values] = [{}]
        for each in alternatives:
            change = {k: v for k, v in each.items() if k in unset and v != getattr(params, k)}
            changes += [change] * (change not in changes)
        faults: list[NotReal] = []
        for change in track(changes, f"Fitting the task to {net.name}"):
            try:
                return change | trial(params.model_copy(update=change), not change), faults
            except NotReal as fault:
                faults.append(fault.with_traceback(None))
                if isinstance(fault, Hopeless):
                    break
        return None, faults

    inputs = _inputs(params, net), has_own_dispatch(params, net), unset, also
    chosen, faults = cached("calibration", inputs, search)
    if chosen is None:
        _refuse(net, names, unset, faults)
        return params, [f"The task is not suited to learning: {faults[0]}."]
    values = "; ".join(f"{name}={_shown(value)}" for name, value in chosen.items())
    cause = f" With the defaults, {faults[0]}." if faults else ""
    remark = f"These were fitted to {net.name}: {values}.{cause}"
    return params.model_copy(update=chosen), [remark] * bool(chosen)


def _refuse(net: Network, names: Sequence[str], unset: list[str], faults: list[NotReal]) -> None:
    """A user who has set the load has asked for that task, and gets it with a warning."""
    first, last, load = faults[0], faults[-1], names[0]
    if load not in unset:
        given = " or ".join(name for name in names if name not in unset)
        advice = f"change {given}, or leave that unset to have it chosen"
        advice = first.advice if isinstance(first, Hopeless) else advice
        warnings.warn(f"{net.name}: {first}; {advice}", stacklevel=3)
        return
    if isinstance(last, Hopeless):
        raise InputError(f"{net.name}: {last}; {last.advice}")
    still = f" With the last values that were tried, {last}." if str(last) != str(first) else ""
    advice = last.advice or f"set {load} yourself, or calibrate=false, to take the task as it is"
    raise InputError(
        f"{net.name}: {first}, and calibration found no better {', '.join(unset)}."
        f"{still} {advice[0].upper()}{advice[1:]}"
    )


def _inputs(params: NetworkParams, net: Network) -> Any:
    """The parameters with the content of their files. Training and test days share one task."""

    def content(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: content(each) for name, each in value.items()}
        if isinstance(value, str | Path) and value and (path := Path(value).expanduser()).exists():
            file = path / "result.json" if path.is_dir() else path
            return file.read_bytes() if file.is_file() else str(value)
        return value if isinstance(value, int | float | tuple | None) else str(value)

    left_out = ("network", "days")
    values = {name: value for name, value in params if name not in left_out}
    return type(params).__name__, net.fingerprint, net.name, content(values), _checks_code(params)


def _checks_code(params: NetworkParams) -> list[str]:
    """A plugin's check may be corrected while ilmgym stays as it is."""
    sources = []
    for name in getattr(params, "checks", ()):
        with suppress(OSError, TypeError):  # one that was typed into a console has no source
            sources.append(inspect.getsource(check_class(name)))
    return sources


def _shown(value: Any) -> str:
    """As `--set` takes it."""
    if isinstance(value, Mapping):
        return ",".join(f"{name}={each:g}" for name, each in value.items())
    if isinstance(value, tuple):
        return ",".join(map(_shown, value)) or "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def has_own_dispatch(params: NetworkParams, net: Network) -> bool:
    """On a network's own dispatch, defaults that are real stand even without a margin.

    Such a task is older than calibration, and keeps its trajectories.
    """
    given = load_network(params.network)
    return np.array_equal(net.gen_mw, given.gen_mw) and np.array_equal(net.gen_vm, given.gen_vm)


def trial_positions(is_default: bool) -> Floats:
    """Where in the range of load, from 0 to 1, a trial's hours lie.

    Insecure hours lie near the ends, so most of the sample does, and the ends come first. The
    defaults have further hours in reserve, for `require_real`.
    """
    positions = (1 - np.cos(np.linspace(0, np.pi, _TRIAL_HOURS))) / 2
    positions = positions[np.argsort(-abs(positions - 0.499), kind="stable")]
    return np.resize(positions, _HOURS_IN_DOUBT if is_default else _TRIAL_HOURS)


def require_real(
    positions: Floats, judge: Callable[[int], tuple[str, bool]], with_margin: bool = True
) -> None:
    """Raise NotReal unless the optimum acts in enough of the hours, and is secure in enough.

    `judge(row)` says why the optimum is insecure in that hour, if it is, and whether it acts. The
    first 40 hours settle it if they are all secure. Otherwise, `with_margin`, all but one of at
    least 120 must be, since a sample that only just meets LEAST_SECURE says little of the next.
    """
    weights = _shares_of_range(positions)
    insecure, acts = np.zeros((2, len(positions)), bool)
    for row in track(range(len(positions)), "Solving sample hours"):
        fault, acts[row] = judge(row)
        insecure[row] = bool(fault)
        lacks_margin = with_margin and insecure.sum() > (len(positions) >= _HOURS_IN_DOUBT)
        if lacks_margin or weights @ insecure > 1 - LEAST_SECURE:
            raise NotReal(f"even the optimum is insecure in some hours, because {fault}")
        if row + 1 == _TRIAL_HOURS and not insecure.any():
            break
    if weights @ acts < LEAST_ACTING * weights[: row + 1].sum():
        raise NotReal("the optimum rarely gains anything over doing nothing")


def _shares_of_range(positions: Floats) -> Floats:
    """The share of evenly spread hours that lie nearest to each position."""
    distinct, which, counts = np.unique(positions, return_inverse=True, return_counts=True)
    return (np.diff(np.r_[0, (distinct[1:] + distinct[:-1]) / 2, 1]) / counts)[which]
