"""Every market, network, check, policy and clearing by name."""

import re
import warnings
from collections.abc import Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import gymnasium as gym

from ilmgym.errors import InputError, one_line, unknown
from ilmgym.plugins.builtin import CORRECTED_MARKETS
from ilmgym.plugins.hooks import KINDS
from ilmgym.plugins.loader import installed_plugins

SCRIPT = "ilmgym.register"
"""The provider of what a script or notebook has registered."""

_NOUNS = {
    "markets": "environment",
    "networks": "network",
    "checks": "check",
    "policies": "policy",
    "clearings": "clearing",
}
_MARKET_NAME = re.compile(r"\w+(-v\d+)?", re.ASCII)
_reported: set[str] = set()


class Entry(NamedTuple):
    provider: str
    target: Any
    """The object, or its import string."""


class Registry:
    """The plugins, each hook of which is called when its kind is first asked for."""

    def __init__(self) -> None:
        self.plugins = list(installed_plugins())
        self._entries: dict[str, dict[str, Entry]] = {}

    def entries(self, kind: str) -> dict[str, Entry]:
        if kind not in self._entries:
            self._entries[kind] = {}
            for plugin in self.plugins:
                for name, target in plugin.provided(kind).items():
                    try:
                        self.add(kind, name, Entry(plugin.distribution, target))
                    except InputError as error:
                        plugin.faults.append(str(error))
            self._report_faults()
        return self._entries[kind]

    def add(self, kind: str, name: str, entry: Entry) -> None:
        """The first to claim a name keeps it. A script may replace its own, as a notebook does."""
        if kind == "markets":
            name = market_name(name)
            if not _MARKET_NAME.fullmatch(name):
                raise InputError(f"the environment name {name!r} must be letters, digits and _")
        holder = self.entries(kind).get(name)
        if holder is not None and not holder.provider == entry.provider == SCRIPT:
            raise InputError(f"the {_NOUNS[kind]} name {name!r} is taken by {holder.provider}")
        self._entries[kind][name] = entry
        if kind == "markets" and market_id(name) not in gym.registry:
            gym.register(
                market_id(name),
                entry_point="ilmgym.core.single:MarketEnv",
                vector_entry_point="ilmgym.core.vector:MarketVectorEnv",
                kwargs={"market": name},
            )

    def _report_faults(self) -> None:
        for plugin in self.plugins:
            for fault in plugin.faults:
                if (message := f"plugin {plugin.distribution}: {fault}") not in _reported:
                    _reported.add(message)
                    warnings.warn(message, stacklevel=1)


@cache
def registry() -> Registry:
    return Registry()


def names(kind: str) -> list[str]:
    return list(registry().entries(kind))


def load(kind: str, name: str) -> Any:
    """The object registered under a name, imported if need be."""
    entries = registry().entries(kind)
    if name not in entries:
        raise unknown(_NOUNS[kind], name, entries)
    provider, target = entries[name]
    try:
        return resolve_name(target) if isinstance(target, str) else target
    except Exception as error:
        raise InputError(
            f"plugin {provider}: {target} failed to load: {one_line(error)}"
        ) from error


def market_name(name_or_id: str) -> str:
    """A name without a version means -v0, so that programs keep their dynamics.

    The exception is a market whose -v0 gave wrong results.
    """
    name = name_or_id.removeprefix("ilmgym:").removeprefix("ilmgym/")
    bare = name.removesuffix("-v0")
    return CORRECTED_MARKETS.get(name, name) if bare in CORRECTED_MARKETS else bare


def stored_name(name: str, format_version: int) -> str:
    """The market that a stored run, sweep or dataset names. Format 1 knew only -v0."""
    return market_name(name if format_version > 1 or "-v" in name else f"{name}-v0")


def market_id(name: str) -> str:
    return f"ilmgym/{name}" if "-v" in name else f"ilmgym/{name}-v0"


def register(
    *,
    markets: Mapping[str, Any] | None = None,
    networks: Mapping[str, Any] | None = None,
    checks: Mapping[str, Any] | None = None,
    policies: Mapping[str, Any] | None = None,
    clearings: Mapping[str, Any] | None = None,
) -> None:
    """Register from a script or notebook what a plugin's hooks would return."""
    for kind, targets in zip(KINDS, (markets, networks, checks, policies, clearings), strict=True):
        for name, target in (targets or {}).items():
            registry().add(kind, name, Entry(SCRIPT, target))


def overview() -> list[dict[str, Any]]:
    """For each distribution, the names that it provides and its faults. Imports all of them."""
    found: dict[str, dict[str, Any]] = {}
    entries = {kind: registry().entries(kind) for kind in KINDS}
    for plugin in registry().plugins:
        found.setdefault(plugin.distribution, _empty_overview(plugin.distribution))
        found[plugin.distribution]["faults"] += plugin.faults
    for kind in KINDS:
        for name, (provider, _) in entries[kind].items():
            row = found.setdefault(provider, _empty_overview(provider))
            try:
                load(kind, name)
                row[kind].append(name)
            except InputError as error:
                row["faults"].append(str(error).removeprefix(f"plugin {provider}: "))
    return list(found.values())


def _empty_overview(distribution: str) -> dict[str, Any]:
    return {"distribution": distribution} | {key: [] for key in (*KINDS, "faults")}
