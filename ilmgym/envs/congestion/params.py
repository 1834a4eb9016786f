"""The parameters that `clear congestion` and the congestion environments share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ValidationInfo, field_validator

from ilmgym.core.days import LoadParams
from ilmgym.envs.congestion.problem import Mode
from ilmgym.errors import unknown
from ilmgym.params import Params, none_is_empty, param
from ilmgym.plugins.checks import check_class

BY_CASE = "If unset, the thesis's"


class StudyParams(Params):
    """Unset values follow the network: see `ilmgym.envs.congestion.case`."""

    network: Any = param("ieee30_wu", "A name, a MATPOWER .m file, or a pandapower net or file")
    checks: tuple[str, ...] = param(
        ("thermal",), "Security checks. Set their parameters by name, like any other", min_length=1
    )
    mode: Mode = param("preventive", "Act before an outage, after it, or both")
    outages: tuple[str, ...] | None = param(
        None, "Branches such as 2-5, or `all`, or `none`. If unset, the thesis's, or screened"
    )
    outage_probability: tuple[float, ...] | None = param(
        None, f"One for all outages, or one for each. {BY_CASE}"
    )
    customers: str | Path | None = param(
        None, "File with bus, type and optionally curtailable_share. If unset, Wu's, or seeded"
    )
    type_seed: int = param(0, "Seed of the customers' types, where no file gives them", ge=0)
    generators: tuple[int, ...] | None = param(
        None, "Buses whose generators can be redispatched. If unset, the thesis's, or all"
    )
    means: Literal["both", "curtailment", "redispatch"] = param("both", "What the operator may use")
    k1: float | None = param(None, f"Quadratic cost of interruption. {BY_CASE}", "$/MW²h", ge=0)
    k2: float | None = param(None, f"Linear cost at type 0. {BY_CASE}", "$/MWh", ge=0)
    marginal_type: float = param(0.4, "Only higher types are curtailed", ge=0, lt=1)
    curtailable_share: float | None = param(None, f"Of each load. {BY_CASE}", ge=0, le=1)
    corrective_share: float | None = param(
        None, f"Post-contingency capability, of a load or a generator's room. {BY_CASE}", ge=0, le=1
    )
    max_redispatch_mw: float | None = param(None, "The most that a generator moves", "MW", ge=0)
    generator_limits: bool | None = param(
        None, "Keep to the network's output limits. If unset, yes, except on ne39_wu"
    )
    ratings: Literal["network", "derived", "auto"] = param(
        "network", "The network's own, derived from its flows, or derived if its own never bind"
    )
    fine: float | None = param(
        None, "The price of a limit broken by 100 %. If unset, it follows the network", "$/h", gt=0
    )
    check_settings: dict[str, Any] = param({}, "The checks' parameters, gathered by name")

    _no_entries = none_is_empty("outages", "generators")

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        own = {name: value for name, value in values.items() if name in cls.model_fields}
        parsed = super().parse(own, place)
        theirs = [name for each in parsed.checks for name in check_class(each).Params.model_fields]
        for name in values:
            if name not in own and name not in theirs:
                raise unknown("parameter", name, [*cls.model_fields, *theirs], place)
        # A preset may have a check's parameter as a field, to give it another default.
        preset = {name: value for name, value in parsed if name in theirs}
        stated = {name: value for name, value in values.items() if name in theirs}
        return parsed.model_copy(update={"check_settings": preset | parsed.check_settings | stated})

    @field_validator("checks", "outages", "outage_probability", "generators", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, int | float) else value

    @field_validator("checks", "generators")
    @classmethod
    def _no_repeats(cls, value: Any, info: ValidationInfo) -> Any:
        if value is not None and len(set(value)) < len(value):
            raise ValueError(f"name each of the {info.field_name} once")
        return value

    @field_validator("outage_probability")
    @classmethod
    def _probabilities(cls, value: Any) -> Any:
        if value is not None and not (value and all(0 < each <= 1 for each in value)):
            raise ValueError("a probability must be above 0 and at most 1")
        return value


class ReliefParams(StudyParams, LoadParams):
    ratings: Literal["network", "derived", "auto"] = param(
        "auto", StudyParams.model_fields["ratings"].description or ""
    )
    load_levels: tuple[float, float] | None = param(
        None, "Least and greatest load, as shares of the network's. If unset, 0.6,1 (not ne39_wu)"
    )
    load_spread: float | None = param(
        None, "How far each load strays from the level, as a share. If unset, 0.05", ge=0, lt=1
    )
    type_spread: float = param(0.1, "How far each customer's type strays", ge=0, le=1)
    redispatch_prices: tuple[float, float] | None = param(
        None, f"Least and greatest price of redispatch. {BY_CASE}", "$/MWh"
    )

    @field_validator("load_levels", "redispatch_prices")
    @classmethod
    def _ranges(cls, value: Any) -> Any:
        if value is not None and not 0 < value[0] <= value[1]:
            raise ValueError("give two numbers above 0, the lesser first")
        return value
