"""What each report would bring a customer: from a posted menu, or from a congestion dispatch."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.cache import cached_each
from ilmgym.core.chance import Chance
from ilmgym.core.days import Days, LoadLevel, LoadParams
from ilmgym.envs.common.contracts import (
    CURTAILED_MW,
    LIAO_COSTS,
    CostModel,
    Rule,
    liao_rents,
    optimal_menu,
    own_rents,
    published_rents,
)
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param

if TYPE_CHECKING:
    from ilmgym.envs.congestion.case import Hours

_LEVELS = 3
_TOP_SHARE = 1 / 3  # of the range of load levels, since below it little is curtailed
_SHARED = ("network", "customers", "outages", "marginal_type", "k1", "k2")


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
        self.remarks: list[str] = []
        self.values_in_force: dict[str, Any] = {}
        self.model = CostModel(params.k1 or LIAO_COSTS.k1, params.k2 or LIAO_COSTS.k2)
        self.most_mw = params.greatest_value_per_mwh / (2 * self.model.k1)

    def draw(self, chance: Chance) -> tuple[Offers, Offers]:
        """What the customer expects, and what it gets."""
        beliefs = chance.uniform(1.0, 2.0, len(self.types))
        value = chance.uniform(self.params.least_value_per_mwh, self.params.greatest_value_per_mwh)
        mw = optimal_menu(self.model, self.types, beliefs, value).mw
        offers = Offers(mw, self.rents(mw))
        return offers, offers

    def rents(self, mw: Floats) -> Floats:
        rents = liao_rents if self.params.rule == "published" else own_rents
        return rents(self.model, self.types, mw)


class DispatchedOffers:
    """Congestion dispatches (Wu 5.3.4), for each load level, hidden case, customer and report.

    A case is an outage to be secured against, the others' reports and a price of redispatch.
    """

    def __init__(self, params: ChoiceParams, types: Floats) -> None:
        from ilmgym.envs.congestion.case import Hours, ReliefParams

        shared = {name: value for name in _SHARED if (value := getattr(params, name)) is not None}
        hours = Hours(ReliefParams.parse(shared, "ContractChoice"))
        self.model, self._load = hours.study.relief.costs, LoadLevel(params)
        self.days, self._types, self._rule = self._load.days, types, params.rule
        self.remarks: list[str] = []
        self.values_in_force: dict[str, Any] = {}
        reports, mw = _clear_cases(hours, types, params.cases)

        own_mw = np.einsum("lkcrc->lkcr", mw)
        if params.rule == "published":
            rent = np.einsum("lkcrc->lkcr", published_rents(self.model, reports, mw))
        else:
            rent = own_rents(self.model, types, own_mw)
        ever = own_mw.any(axis=(0, 1, 3))
        if not ever.any():
            name = hours.study.relief.security.network.name
            raise InputError(f"{name}: no customer is ever curtailed; see outages and customers")
        self._settled = Offers(own_mw[:, :, ever], rent[:, :, ever])
        self._expected = Offers(*(each.mean(axis=1) for each in self._settled))
        self.most_mw = float(self._expected.mw.max())

    def draw(self, chance: Chance) -> tuple[Offers, Offers]:
        levels, cases, customers, _ = self._settled.mw.shape
        level = np.minimum(self._load.draw(chance, 0, levels).astype(int), levels - 1)
        case, customer = chance.integers(cases), chance.integers(customers)
        return (
            Offers(*(each[level, customer] for each in self._expected)),
            Offers(*(each[level, case, customer] for each in self._settled)),
        )

    def rents(self, mw: Floats) -> Floats | None:
        """None under the published rule, whose rent depends on the other customers' MW."""
        return None if self._rule == "published" else own_rents(self.model, self._types, mw)


def _clear_cases(hours: "Hours", types: Floats, cases: int) -> tuple[Floats, Floats]:
    """Everyone's reports and MW, as [level, case, customer, its report, everyone]."""
    from ilmgym.envs.congestion.solve import curtailed_mw

    study, (low, high) = hours.study, hours.levels
    relief, security = study.relief, study.relief.security
    count, chance = len(security.customers), Chance.of_seed(0, cases)
    others, prices = types[chance.integers(len(types), count)], chance.uniform(*hours.prices)
    reports = np.where(np.eye(count, dtype=bool)[:, None], types[:, None], others[:, None, None])
    levels = np.linspace(high - _TOP_SHARE * (high - low), high, _LEVELS)

    @cache
    def against(outage: int) -> Any:
        everyone = np.arange(count), np.arange(len(security.generators))
        return study.narrowed(np.arange(len(security.outages))[outage : outage + 1], *everyone)

    def clear_case(item: tuple[float, int]) -> Floats:
        level, case = item
        one = against(case % max(len(security.outages), 1))
        conditions = one.at_level(level)._replace(redispatch_per_mwh=prices[[case]])
        mw = np.zeros(reports.shape[1:])
        for customer in range(count):
            # A customer who is passed over is also passed over at any lower report.
            for report in reversed(range(len(types))):
                found = curtailed_mw(one.relief, conditions, reports[case, customer, report])
                if found[customer] <= CURTAILED_MW:
                    break
                mw[customer, report] = found
        return mw

    network = security.network.fingerprint, security.outages, security.customers
    rules = {name: value for name, value in vars(relief).items() if name != "security"}
    inputs = network, security.generators, rules, reports, prices
    items = [(float(level), case) for level in levels for case in range(cases)]
    mw = cached_each("contract-dispatch", inputs, items, clear_case, "Clearing every report")
    return reports, np.reshape(mw, (_LEVELS, *reports.shape))
