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
from ilmgym.progress import track

LEAST_ACTING, LEAST_SECURE = 0.25, 0.95
"""A task is real if its optimum acts in the one share of hours and is secure in the other."""


class NotReal(InputError):
    """Why a task is not worth learning, as a clause such as "the optimum rarely acts"."""


def _in_order(levels: tuple[float, float] | None) -> tuple[float, float] | None:
    if levels and not 0 < levels[0] <= levels[1] <= 10:
        raise ValueError("give the least load and then the greatest, above 0 and up to 10")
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

    def search() -> tuple[Values | None, list[str]]:
        changes: list[Values] = [{}]
        for each in alternatives:
            change = {k: v for k, v in each.items() if k in unset and v != getattr(params, k)}
            changes += [change] * (change not in changes)
        faults: list[str] = []
        for change in track(changes, f"Fitting the task to {net.name}"):
            try:
                return change | trial(params.model_copy(update=change), not change), faults
            except NotReal as fault:
                faults.append(str(fault))
        return None, faults

    chosen, faults = cached("calibration", (_inputs(params, net), unset, also), search)
    if chosen is None:
        _refuse(net, names, unset, faults)
        return params, [f"The task is not suited to learning: {faults[0]}."]
    values = "; ".join(f"{name}={_shown(value)}" for name, value in chosen.items())
    cause = f" With the defaults, {faults[0]}." if faults else ""
    remark = f"These were fitted to {net.name}: {values}.{cause}"
    return params.model_copy(update=chosen), [remark] * bool(chosen)


def _refuse(net: Network, names: Sequence[str], unset: list[str], faults: list[str]) -> None:
    """A user who has set the load has asked for that task, and gets it with a warning."""
    if (load := names[0]) not in unset:
        given = " or ".join(name for name in names if name not in unset)
        advice = f"change {given}, or leave that unset to have it chosen"
        warnings.warn(f"{net.name}: {faults[0]}; {advice}", stacklevel=3)
        return
    last = (
        f" With the last values that were tried, {faults[-1]}." if faults[-1] != faults[0] else ""
    )
    raise InputError(
        f"{net.name}: {faults[0]}, and calibration found no better {', '.join(unset)}."
        f"{last} Set {load} yourself, or calibrate=false, to take the task as it is"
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


def trial_positions(is_default: bool) -> Floats:
    """Where in the range of load, from 0 to 1, a trial's hours lie: both ends first."""
    positions = np.linspace(0, 1, 40 if is_default else 30)
    return positions[np.argsort(-abs(positions - 0.51), kind="stable")]


def require_real(
    hours: Sequence[Any], judge: Callable[[Any], tuple[str, bool]], is_default: bool
) -> None:
    """Raise NotReal unless the optimum is secure, and acts, in enough of the hours.

    `judge(hour)` says why the optimum is insecure, if it is, and whether it acts. The defaults
    need only meet the shares. Others must be secure in every hour, to allow for the small sample.
    """
    allowed = int((1 - LEAST_SECURE) * len(hours) + 1e-9) * is_default
    acting = 0
    for hour in track(hours, "Solving sample hours"):
        fault, acts = judge(hour)
        allowed, acting = allowed - bool(fault), acting + acts
        if allowed < 0:
            raise NotReal(f"the optimum is too often insecure, because {fault}")
    if acting < LEAST_ACTING * len(hours):
        raise NotReal("the optimum rarely gains anything over doing nothing")
