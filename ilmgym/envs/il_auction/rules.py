"""The parameters that `ilmgym clear il-auction` and the environment share."""

from numbers import Integral
from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat, field_validator

from ilmgym.envs.il_auction.model import Objective
from ilmgym.params import Params, none_is_empty, param


class AuctionRules(Params):
    network: Any = param("cigre32", "A network's name, a .m or .json file, or a pandapower net")
    objective: Objective = param("payment", "What the operator minimises")
    weights: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = param(
        (1.0, 1.0, 1.0), "Weights of the squared count, MW and payment in the compromise"
    )
    balancing: tuple[int, ...] | None = param(
        None,
        "Buses whose generators balance the interruptions; if unset, all, down to their minimum",
    )
    reserve_mw: float = param(0.0, "Operating reserve that must remain", "MW", ge=0)
    limits: dict[str, PositiveFloat] | None = param(
        None, "Limits that replace the network's, as FROM-TO=limit", "MW"
    )
    line_outages: tuple[str, ...] | None = param(None, "Branches that are out, as FROM-TO")
    generator_outages: tuple[int, ...] | None = param(None, "Buses whose generators are out")
    unrelieved_price_per_mwh: float = param(
        1000.0,
        "What overload or missing reserve costs if the offers cannot remove it",
        "$/MWh",
        ge=0,
    )

    _no_outages = none_is_empty("line_outages", "generator_outages")

    @field_validator("balancing", "generator_outages", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, Integral) else value

    @field_validator("weights")
    @classmethod
    def _some_weight(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        if not all(weight == 0 or 1e-6 <= weight <= 1e6 for weight in weights) or not any(weights):
            raise ValueError("one at least must be positive, and each 0 or from 1e-6 to 1e6")
        return weights
