"""What each report would bring a customer whose MW are set by congestion dispatch (Wu 5.3.4)."""

from functools import cache

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.cache import cached_each
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.envs.common.contracts import CURTAILED_MW, own_rents, published_rents
from ilmgym.envs.congestion.dispatch import curtailed_mw
from ilmgym.envs.congestion.hours import Hours
from ilmgym.envs.congestion.params import ReliefParams
from ilmgym.envs.congestion.study import Study
from ilmgym.envs.contracts.offers import ChoiceParams, Offers
from ilmgym.errors import InputError

_LEVELS = 3
_TOP_SHARE = 1 / 3  # of the range of load levels, since below it little is curtailed
_SHARED = ("network", "customers", "outages", "marginal_type", "k1", "k2")


class DispatchedOffers:
    """A table of clearings: each load level, hidden case, customer and report.

    A case is an outage to be secured against, the others' reports and a price of redispatch.
    """

    def __init__(self, params: ChoiceParams, types: Floats) -> None:
        shared = {name: value for name in _SHARED if (value := getattr(params, name)) is not None}
        hours = Hours(ReliefParams.parse(shared, "ContractChoice"))
        self.model, self._load = hours.study.relief.costs, LoadLevel(params)
        self.days = self._load.days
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


def _clear_cases(hours: Hours, types: Floats, cases: int) -> tuple[Floats, Floats]:
    """Everyone's reports and MW, as [level, case, customer, its report, everyone]."""
    study, (low, high) = hours.study, hours.levels
    relief, security = study.relief, study.relief.security
    count, chance = len(security.customers), Chance.of_seed(0, cases)
    others, prices = types[chance.integers(len(types), count)], chance.uniform(*hours.prices)
    reports = np.where(np.eye(count, dtype=bool)[:, None], types[:, None], others[:, None, None])
    levels = np.linspace(high - _TOP_SHARE * (high - low), high, _LEVELS)

    @cache
    def against(outage: int) -> Study:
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
