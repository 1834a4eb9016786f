"""Single clearings, of a paper's data or of a user's files."""

from collections.abc import Callable, Mapping
from inspect import getdoc, getmodule, signature
from typing import Any, NamedTuple

from ilmgym.envs.common.results import Cleared
from ilmgym.errors import InputError, one_line
from ilmgym.params import Params
from ilmgym.plugins import registry

__all__ = ["MARKETS", "Cleared", "clear"]

MARKETS = tuple(registry.names("clearings"))
"""The clearings of ilmgym and of the installed plugins."""


class Clearing(NamedTuple):
    run: Callable[[Any], Cleared]
    params: type[Params]
    help: str


def clearing(name: str) -> Clearing:
    """The registered function of that name, with the parameters that it declares."""
    run = registry.load("clearings", name)
    advice = (
        f"the clearing {name!r} must be a function of one argument, annotated with a subclass of "
        "ilmgym.Params"
    )
    try:
        declared = [each.annotation for each in signature(run, eval_str=True).parameters.values()]
    except (NameError, TypeError, ValueError) as error:
        raise InputError(f"{advice}: {one_line(error)}") from None
    if not (
        len(declared) == 1 and isinstance(declared[0], type) and issubclass(declared[0], Params)
    ):
        raise InputError(advice)
    return Clearing(run, declared[0], getdoc(run) or getdoc(getmodule(run)) or "")


def clear(market: str, settings: Mapping[str, Any] | None = None, **params: Any) -> Cleared:
    """Clear one market, on its paper's data or on yours.

    `market` is a clearing's name, such as "reserve". Its parameters are given by keyword, or as
    the mapping `settings`. `ilmgym clear NAME --parameters` lists them.
    """
    chosen = clearing(market)
    cleared = chosen.run(chosen.params.parse({**(settings or {}), **params}, market))
    if not isinstance(cleared, Cleared):
        kind = type(cleared).__name__
        raise InputError(f"the clearing {market!r} must return an ilmgym.Cleared, not a {kind}")
    return cleared
