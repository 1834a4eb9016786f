"""Loading plugins one by one, so that a fault in one stops no other."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from importlib.util import module_from_spec
from typing import Any

import pluggy

from ilmgym.errors import one_line, unknown
from ilmgym.plugins import builtin, hooks

_HOOKS = [f"ilmgym_{kind}" for kind in hooks.KINDS]


@dataclass
class Plugin:
    distribution: str
    manager: pluggy.PluginManager = field(default_factory=lambda: pluggy.PluginManager("ilmgym"))
    faults: list[str] = field(default_factory=list)

    def provided(self, kind: str) -> dict[str, Any]:
        """What the hook of `kind` returns. If it fails, that is a fault and nothing is provided."""
        hook = f"ilmgym_{kind}"
        try:
            answers = getattr(self.manager.hook, hook)()
        except Exception as error:
            self.faults.append(f"{hook} failed: {one_line(error)}")
            return {}
        if not all(isinstance(a, Mapping) and all(isinstance(n, str) for n in a) for a in answers):
            self.faults.append(f"{hook} must return a dict from names to {kind}")
            return {}
        return {name: entry for answer in answers for name, entry in answer.items()}


def installed_plugins() -> Iterator[Plugin]:
    """The built-ins, then the entry points in the order of their distributions' names."""
    yield _plugin("ilmgym", builtin)
    named = [(e.dist.name if e.dist else e.name, e) for e in entry_points(group="ilmgym")]
    for distribution, entry in sorted(named, key=lambda pair: (pair[0], pair[1].name)):
        try:
            yield _plugin(distribution, _imported(entry))
        except (Exception, SystemExit) as error:
            broken = _plugin(distribution, object())
            broken.faults.append(f"{entry.value} failed to load: {one_line(error)}")
            yield broken


def _imported(entry: EntryPoint) -> object:
    spec = getattr(sys.modules.get(entry.module), "__spec__", None)
    if spec is None or not getattr(spec, "_initializing", False):
        return entry.load()
    # The plugin is what imported ilmgym, so its hooks do not exist yet. A copy gives their names.
    copy = module_from_spec(spec)
    spec.loader.exec_module(copy)
    return getattr(copy, entry.attr) if entry.attr else copy


def _plugin(distribution: str, implementation: object) -> Plugin:
    plugin = Plugin(distribution)
    plugin.manager.add_hookspecs(hooks)
    plugin.manager.register(implementation)
    for name in dir(implementation):
        marked = plugin.manager.parse_hookimpl_opts(implementation, name)
        if marked is None:
            if name in _HOOKS:
                plugin.faults.append(f"{name} lacks the decorator @ilmgym.hookimpl")
        elif (hook := marked.get("specname") or name) not in _HOOKS and not marked["optionalhook"]:
            plugin.faults.append(str(unknown("hook", hook, _HOOKS)))
    return plugin
