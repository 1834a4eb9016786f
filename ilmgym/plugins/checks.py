"""Security checks by name."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ilmgym.errors import InputError, unknown
from ilmgym.physics.checks.base import Check
from ilmgym.physics.network import Network
from ilmgym.plugins import registry


def check_class(name: str) -> type[Check]:
    found = registry.load("checks", name)
    if not (isinstance(found, type) and issubclass(found, Check)):
        raise InputError(f"the check {name!r} is not a subclass of ilmgym.Check")
    return found


def make_checks(
    names: Iterable[str], network: Network, settings: Mapping[str, Any]
) -> dict[str, Check]:
    """The checks by name. Each takes its own of the `settings`; one that none takes is an error."""
    classes = {name: check_class(name) for name in names}
    known = [field for cls in classes.values() for field in cls.Params.model_fields]
    for setting in settings:
        if setting not in known:
            _refuse_if_anothers(setting)
            raise unknown("parameter", setting, known, f"checks {', '.join(classes)}")
    checks = {}
    for name, cls in classes.items():
        own = {key: value for key, value in settings.items() if key in cls.Params.model_fields}
        checks[name] = cls(network, cls.Params.parse(own, name))
    return checks


def _refuse_if_anothers(setting: str) -> None:
    for name in registry.names("checks"):
        fields = {}
        with suppress(InputError):  # a plugin that fails to load is reported when it is chosen
            fields = check_class(name).Params.model_fields
        if setting in fields:
            raise InputError(f"{setting} is a parameter of {name}; add {name} to the checks")
