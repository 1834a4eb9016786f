"""What each report would bring a customer, and the posted menu as one source of that."""

from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from ilmgym.arrays import Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import Days, LoadParams
from ilmgym.envs.common.contracts import CostModel, Rule, liao_rents, own_rents
from ilmgym.envs.common.customers import LIAO_COSTS
from ilmgym.envs.common.menu import optimal_menu
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param


class ChoiceParams(LoadParams):
    quantity: Literal["menu", "dispatch"] = param("menu", "What sets the interrupted MW")
    rule: Rule = param("incentive_compatible", "The rent; `published` is the paper's")
    marginal_type: float = param(0.4, "Only higher types have a contract", ge=0, lt=1)
    type_step: float = param(0.1, "The distance between the contracts' types", ge=0.01, lt=1)
    k1: float | None = param(None, "Quadratic cost. If unset, the paper's", "$/MW²h", gt=0)
    k2: float | None = param(None, "Linear cost at type 0. If unset, the paper's", "$/MWh", gt=0)
    least_value_per_mwh: float = param(35.0, "Menu: least worth of a MWh cut", "$/MWh", ge=0)
    greatest_value_per_mwh: float = param(50.0, "Menu: greatest worth of one", "$/MWh", gt=0)
    network: Any = param(None, "Dispatch: a network's name or file. If unset, ieee30_wu")
    customers: str | Path | None = param(None, "Dispatch: file of customers, as CongestionRelief's")
    outages: tuple[str, ...] | None = param(None, "Dispatch: branches such as 2-5")
    cases: int = param(12, "Dispatch: how many hidden cases are cleared", ge=1, le=10_000)

    _no_outages = none_is_empty("outages")


class Offers(NamedTuple):
    """[row, report]. The customer is paid its reported cost and the rent, in $/h."""

    mw: Floats
    rent: Floats


class OfferSource(Protocol):
    model: CostModel
    days: Days | None
    most_mw: float
    """No expected quantity is larger."""

    def draw(self, chance: Chance) -> tuple[Offers, Offers]:
        """What the customer expects, and what it gets."""


class PostedMenus:
    """The operator's optimal menu, for a drawn value of interruption and drawn beliefs."""

    def __init__(self, params: ChoiceParams, types: Floats) -> None:
        for name in ("network", "customers", "outages", "loads"):
            if getattr(params, name) is not None:
                raise InputError(f"a posted menu has no use for `{name}`; set quantity=dispatch")
        if params.least_value_per_mwh > params.greatest_value_per_mwh:
            raise InputError("least_value_per_mwh must not be above greatest_value_per_mwh")
        self.params, self.types = params, types
        self.days: Days | None = None
        self.model = CostModel(params.k1 or LIAO_COSTS.k1, params.k2 or LIAO_COSTS.k2)
        self.most_mw = params.greatest_value_per_mwh / (2 * self.model.k1)

    def draw(self, chance: Chance) -> tuple[Offers, Offers]:
        beliefs = chance.uniform(1.0, 2.0, len(self.types))
        value = chance.uniform(self.params.least_value_per_mwh, self.params.greatest_value_per_mwh)
        mw = optimal_menu(self.model, self.types, beliefs, value).mw
        rents = liao_rents if self.params.rule == "published" else own_rents
        offers = Offers(mw, rents(self.model, self.types, mw))
        return offers, offers
