"""What each report would bring a customer: from a posted menu, or from a congestion dispatch."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats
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
from ilmgym.envs.common.networks import NetworkParams
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.envs.congestion.case import Hours

_LEVELS = 3
_TOP_SHARE = 1 / 3  # of the range of load levels, since below it little is curtailed
_LEAST_PROFITABLE, _LEAST_SECURE = 0.25, 0.95  # shares of the decisions in a real task
_SHARED = (*NetworkParams.model_fields, "customers", "outages", "marginal_type", "k1", "k2")


class ChoiceParams(LoadParams, NetworkParams):
    quantity: Literal["menu", "dispatch"] = param("menu", "What sets the interrupted MW")
    rule: Rule = param("incentive_compatible", "The payment rule; under `published` a lie pays")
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

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        has_network = values.get("network") is not None
        return super().upgraded(values, format_version) if has_network else dict(values)

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        from ilmgym.envs.congestion.case import ReliefParams

        return ReliefParams.preset_in_format_1(source, net)


class Offers(NamedTuple):
    """[row, report]. The customer is paid its reported cost and the rent, in $/h."""

    mw: Floats
    rent: Floats


class PostedMenus:
    """The operator's optimal menu, for a drawn value of interruption and drawn beliefs."""

    def __init__(self, params: ChoiceParams, types: Floats) -> None:
        for name in ("network", "dispatch", "preset", "customers", "outages", "loads"):
            if getattr(params, name) not in (None, "auto"):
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


class _Clearings(NamedTuple):
    reports: Floats
    """[case, customer, its report, everyone]"""
    mw: Floats
    """The same, for each load level."""
    secure: float
    """The share of the levels and cases in which the dispatch keeps all limits."""

    @property
    def own_mw(self) -> Floats:
        return np.einsum("lkcrc->lkcr", self.mw)

    def profitable(self, types: Floats) -> Floats:
        """For each customer, the share of levels and eligible types with a contract that pays."""
        is_cut = self.own_mw.any(axis=1)
        lowest = np.where(is_cut, types, 1.0).min(axis=-1)
        return (1 - lowest).mean(axis=0) / (1 - types[0])


class DispatchedOffers:
    """Congestion dispatches (Wu 5.3.4), for each load level, hidden case, customer and report.

    A case is an outage to be secured against, the others' reports and a price of redispatch.
    """

    def __init__(self, params: ChoiceParams, types: Floats) -> None:
        hours, cleared, played = _task(params, types)
        study, own_mw = hours.study, cleared.own_mw
        self.model, self._load = study.relief.costs, LoadLevel(params)
        self.days, self._types, self._rule = self._load.days, types, params.rule
        if params.rule == "published":
            rent = np.einsum(
                "lkcrc->lkcr", published_rents(self.model, cleared.reports, cleared.mw)
            )
        else:
            rent = own_rents(self.model, types, own_mw)
        self._settled = Offers(own_mw[:, :, played], rent[:, :, played])
        self._expected = Offers(*(each.mean(axis=1) for each in self._settled))
        self.most_mw = float(self._expected.mw.max())

        security, net = study.relief.security, study.relief.security.network
        buses = net.bus_ids[security.customers]
        levels = ", ".join(f"{level:.1%}" for level in _levels(hours))
        self.remarks = [
            *study.remarks,
            f"The agent is a customer at one of the buses {', '.join(map(str, buses[played]))}. "
            f"The load is one of {levels} of the network's.",
        ]
        if cleared.secure < 1:
            self.remarks.append(
                f"In {1 - cleared.secure:.0%} of the cases, no dispatch was found to be secure."
            )
        self.values_in_force: dict[str, Any] = {
            "network": params.network if isinstance(params.network, str) else net.name,
            "customers": str(params.customers) if params.customers else tuple(buses.tolist()),
            "outages": tuple(net.branch_names[branch] for branch in security.outages),
        }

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


def _task(params: ChoiceParams, types: Floats) -> tuple["Hours", _Clearings, Bools]:
    """The hours, their clearings, and which customers the agent plays.

    If the network as given is no real task, the hours are calibrated as CongestionRelief's are,
    and the agent plays the customers who are often cut. If that leaves none, an insecure dispatch
    may still give the customer a real choice, and it is kept.
    """
    from ilmgym.envs.congestion.case import Hours, ReliefParams, real_hours

    shared = {name: value for name in _SHARED if (value := getattr(params, name)) is not None}
    relief_params = ReliefParams.parse(shared, "ContractChoice")
    hours = Hours(relief_params)
    # A customer whose type is below every contract cannot profit on any network.
    eligible = (1 - types[0]) / (1 - params.marginal_type)
    least = min(_LEAST_PROFITABLE / eligible, 0.5) if params.calibrate else 0.0

    def as_given(only_secure: bool) -> tuple[_Clearings, Bools, bool]:
        cleared = _clear_cases(hours, types, params.cases, only_secure)
        profitable = cleared.profitable(types)
        played = profitable > 0
        return cleared, played, bool(played.any() and profitable[played].mean() >= least)

    if params.calibrate and not hours.study.is_papers:
        cleared, played, pays = as_given(only_secure=True)
        if not (pays and cleared.secure >= _LEAST_SECURE):
            with suppress(InputError):  # no calibration makes the dispatch secure
                fitted = real_hours(relief_params)
                cleared = _clear_cases(fitted, types, params.cases)
                if (played := cleared.profitable(types) >= least).any():
                    return fitted, cleared, played
        elif cleared.secure == 1:
            return hours, cleared, played
    cleared, played, pays = as_given(only_secure=False)
    if not (pays or (hours.study.is_papers and played.any())):
        raise InputError(
            f"{hours.study.relief.security.network.name}: no customer is ever curtailed, or too "
            "seldom for a contract to matter, since no limit binds or redispatch is cheaper; "
            "name outages that overload the lines which feed the customers, give other customers, "
            "or lower their cost k2"
        )
    return hours, cleared, played


def _levels(hours: "Hours") -> Floats:
    low, high = hours.levels
    return np.linspace(high - _TOP_SHARE * (high - low), high, _LEVELS)


def _clear_cases(
    hours: "Hours", types: Floats, cases: int, only_secure: bool = False
) -> _Clearings:
    """Insecure dispatches are slow to find. With `only_secure`, a case ends at its first."""
    from ilmgym.envs.congestion.solve import optimal_dispatch
    from ilmgym.envs.congestion.solve.programme import solve_whole

    study = hours.study
    relief, security = study.relief, study.relief.security
    count, chance = len(security.customers), Chance.of_seed(0, cases)
    others, prices = types[chance.integers(len(types), count)], chance.uniform(*hours.prices)
    reports = np.where(np.eye(count, dtype=bool)[:, None], types[:, None], others[:, None, None])

    @cache
    def against(outage: int) -> Any:
        everyone = np.arange(count), np.arange(len(security.generators))
        return study.narrowed(np.arange(len(security.outages))[outage : outage + 1], *everyone)

    def clear_case(item: tuple[float, int]) -> tuple[Floats, bool]:
        level, case = item
        one = against(case % max(len(security.outages), 1))
        conditions = one.at_level(level)._replace(redispatch_per_mwh=prices[[case]])
        mw, secure = np.zeros(reports.shape[1:]), True
        for customer in range(count):
            # A customer who is passed over is also passed over at any lower report.
            for report in reversed(range(len(types))):
                reported = conditions._replace(types=reports[case, customer, report][None])
                # The MW are observed, and a flat optimum leaves their last digits to the solver.
                found = optimal_dispatch(one.relief, reported, solver=solve_whole)
                secure &= bool(found.secure.all())
                if only_secure and not secure:
                    return mw, False
                if found.curtailed_mw[customer] <= CURTAILED_MW:
                    break
                mw[customer, report] = found.curtailed_mw
        return mw, secure

    network = security.network.fingerprint, security.outages, security.customers
    rules = {name: value for name, value in vars(relief).items() if name != "security"}
    inputs = network, security.generators, rules, reports, prices, only_secure
    items = [(float(level), case) for level in _levels(hours) for case in range(cases)]
    found = cached_each("contract-dispatch", inputs, items, clear_case, "Clearing every report")
    mw, secure = zip(*found, strict=True)
    return _Clearings(reports, np.reshape(mw, (_LEVELS, *reports.shape)), float(np.mean(secure)))
