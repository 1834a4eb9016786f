"""The parameters of a market that security checks constrain."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import field_validator

from ilmgym.errors import unknown
from ilmgym.params import Params, none_is_empty, param
from ilmgym.physics.checks.base import Check
from ilmgym.plugins.checks import check_class


def checks_param(*default: str, **bounds: Any) -> Any:
    description = "Security checks. Set their parameters by name, like any other"
    return param(default, description, **bounds)


class CheckParams(Params):
    """A family gives `checks` its own default, by `checks_param`."""

    checks: tuple[str, ...] = checks_param()
    check_settings: dict[str, Any] = param({}, "The checks' parameters, gathered by name")

    _no_checks = none_is_empty("checks")

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        values = cls.renamed(values, place)
        own = {name: value for name, value in values.items() if name in cls.model_fields}
        parsed = super().parse(own, place)
        theirs = [name for each in parsed.checks for name in check_class(each).Params.model_fields]
        for name in values:
            if name not in own and name not in theirs:
                raise unknown("parameter", name, [*cls.model_fields, *theirs], place)
        # A market may have a check's parameter as a field, to give it another default.
        defaults = {name: value for name, value in parsed if name in theirs}
        stated = {name: value for name, value in values.items() if name in theirs}
        if values.keys() >= cls.model_fields.keys():  # a copy, which lists untouched fields too
            untouched = {n for n in defaults if defaults[n] == cls.model_fields[n].default}
            stated = {name: stated[name] for name in stated.keys() - untouched}
        settings = defaults | parsed.check_settings | stated
        return parsed.model_copy(update={"check_settings": settings})

    @field_validator("checks")
    @classmethod
    def _each_check_once(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(value)) < len(value):
            raise ValueError("name each of the checks once")
        return value


def settings_in_force(checks: Mapping[str, Check]) -> dict[str, Any]:
    """The parameters of all the checks, defaults included, for `Market.values_in_force`."""
    return {name: value for check in checks.values() for name, value in check.params}
