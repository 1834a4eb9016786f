"""The hooks of the entry-point group `ilmgym`.

Each returns a mapping from names to objects. In place of an object, an import string such as
`"package.module:Name"` delays its import until it is used, which keeps `import ilmgym` quick.
"""

from collections.abc import Mapping
from typing import Any

import pluggy

KINDS = ("markets", "networks", "checks", "policies", "clearings")

hookspec = pluggy.HookspecMarker("ilmgym")
hookimpl = pluggy.HookimplMarker("ilmgym")


@hookspec
def ilmgym_markets() -> Mapping[str, Any] | None:
    """Subclasses of `Market`. `Name` becomes `ilmgym/Name-v0`, and `Name-v1` its next version."""


@hookspec
def ilmgym_networks() -> Mapping[str, Any] | None:
    """Functions without arguments that return a `Network`, a pandapower net or a file's path."""


@hookspec
def ilmgym_checks() -> Mapping[str, Any] | None:
    """Subclasses of `Check`."""


@hookspec
def ilmgym_policies() -> Mapping[str, Any] | None:
    """Functions that take a `Market` and return a function from an observation to an action.

    They return None for a market that the policy cannot play.
    """


@hookspec
def ilmgym_clearings() -> Mapping[str, Any] | None:
    """Functions that take a subclass of `Params`, as their annotation says, and return `Cleared`.

    They add to `ilmgym.clear` and to the command of that name. The docstring is the help.
    """
