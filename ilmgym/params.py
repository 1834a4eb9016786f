"""Parameters with units, checked alike whether they come from Python or from `--set`."""

import json
from collections.abc import Mapping
from numbers import Real
from types import UnionType
from typing import Any, ClassVar, Self, Union, cast, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from ilmgym.errors import InputError, error_at, unknown


def param(default: Any, description: str, unit: str = "", **bounds: Any) -> Any:
    """Declare a field of a `Params` class. `bounds` are pydantic's: `ge`, `gt`, `le`, `lt`."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **bounds)


def whole_number(name: str, value: Any, least: int) -> int:
    """A count or a seed as a plain int. It may be given as 1e5, or as one of numpy's."""
    if not (isinstance(value, Real) and float(value).is_integer()):
        raise InputError(f"{name}={value!r}: must be a whole number")
    if (number := int(cast(Any, value))) < least:
        raise InputError(f"{name}={number}: must be at least {least}")
    return number


def none_is_empty(*names: str) -> Any:
    """A validator for lists in which the text `none` means no entries, and not the default ones."""

    def read(value: Any) -> Any:
        return () if isinstance(value, str) and value.strip().lower() == "none" else value

    return field_validator(*names, mode="before")(read)


class Params(BaseModel):
    """An immutable set of parameters.

    Text is converted to each field's type: `a,b` to a tuple, `key=value,key=value` to a dict, and
    `none` to None. A validator that raises ValueError is reported as an InputError.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    aliases: ClassVar[Mapping[str, str | tuple[str, int]]] = {}
    """Former names, each with the present one, or with a pair's name and its place in that pair."""

    @classmethod
    def renamed(cls, values: Mapping[str, Any], place: str = "") -> dict[str, Any]:
        """`values` under their present names."""
        present = {name: value for name, value in values.items() if name not in cls.aliases}
        for old in [name for name in values if name in cls.aliases]:
            alias = cls.aliases[old]
            name, index = (alias, None) if isinstance(alias, str) else alias
            if name in values:
                raise error_at(place, f"{old} is a former name of {name}; set only {name}")
            if index is None:
                present[name] = values[old]
            else:
                pair = list(present.get(name) or cls.model_fields[name].default or (None, None))
                pair[index] = values[old]
                present[name] = tuple(pair)
        return present

    @classmethod
    def changed(
        cls, values: Mapping[str, Any], changes: Mapping[str, Any], place: str = ""
    ) -> dict[str, Any]:
        """`values` with `changes`. A former name for one end of a range leaves the other end."""
        if not (values and changes.keys() & cls.aliases.keys()):
            return {**values, **cls.renamed(changes, place)}
        before, ends = cls.parse(values, place), {}
        for old, alias in cls.aliases.items():
            if isinstance(alias, tuple) and (pair := getattr(before, alias[0])):
                ends[old] = (alias[0], pair[alias[1]])
        touched = {ends[old][0] for old in changes.keys() & ends.keys()}
        others = {old: end for old, (name, end) in ends.items() if name in touched}
        # What a former name means may depend on the series in use.
        series = {"loads": values["loads"]} if values.get("loads") else {}
        return {**values, **cls.renamed({**series, **others, **changes}, place)}

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """Build from `values`, or raise an InputError that names the first fault."""
        values = cls.renamed(values, place)
        for name in values:
            if name not in cls.model_fields:
                raise unknown("parameter", name, cls.model_fields, place)
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            fault = error.errors()[0]
            cause = fault["msg"].removeprefix("Value error, ")
            if fault["loc"]:
                name = str(fault["loc"][0])
                shown = repr(values[name]).splitlines()[0][:80] if name in values else "(unset)"
                cause = f"{name}={shown}: {cause[0].lower()}{cause[1:]}"
            raise error_at(place, cause) from None

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        """The values that give today the task that `values` gave when a run was stored.

        Override this when a default changes. Paths among the values lead to their files.
        """
        return dict(values)

    @classmethod
    def describe(cls) -> list[dict[str, Any]]:
        """The name, default, unit and description of each parameter."""
        return [
            {
                "name": name,
                "default": None if field.is_required() else field.default,
                "unit": extra.get("unit", "") if isinstance(extra, dict) else "",
                "description": field.description or "",
            }
            for name, field in cls.model_fields.items()
            for extra in [field.json_schema_extra]
        ]

    @field_validator("*", mode="before")
    @classmethod
    def _read_text(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        is_union = get_origin(annotation) in (Union, UnionType)
        kinds = {get_origin(a) or a for a in (get_args(annotation) if is_union else [annotation])}
        if not isinstance(value, str):
            return value
        if type(None) in kinds and value.lower() == "none":
            return None
        if str in kinds or not kinds & {tuple, list, dict}:
            return value
        try:
            if isinstance(parsed := json.loads(value), list | dict):
                return parsed
        except ValueError:
            pass
        items = [item.strip(" '\"") for item in value.strip("[](){}").split(",") if item.strip()]
        if dict not in kinds:
            return items
        if not all("=" in item for item in items):
            raise ValueError("write it as key=value,key=value")
        return dict(item.split("=", 1) for item in items)
