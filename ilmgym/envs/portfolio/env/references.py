"""A portfolio's references and tuned thresholds: each worked out when first needed, and kept."""

from functools import cached_property
from typing import Any

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.cache import cached, digest
from ilmgym.core.search import evolve
from ilmgym.envs.portfolio.model import Contracts, Season, picked, stress_paths
from ilmgym.envs.portfolio.solve import policies, prices
from ilmgym.envs.portfolio.solve.joint import JointProgramme
from ilmgym.progress import progress_bar

_TUNING_SEASONS, _TUNING_CUSTOMERS, _TUNING_TRIALS = 400, 50, 2400

# The tables are too large for the disk, so a few are shared among the markets of one process.
_TABLES: dict[str, Any] = {}
_MOST_TABLES = 3


class References:
    def __init__(self, contracts: Contracts, season: Season) -> None:
        self.contracts, self.season = contracts, season
        self.group = prices.group_numbers(contracts)
        self._key = digest((contracts, season))

    def _table(self, kind: str, compute: Any) -> Any:
        if (key := kind + self._key) not in _TABLES:
            while len(_TABLES) >= _MOST_TABLES:
                del _TABLES[next(iter(_TABLES))]
            _TABLES[key] = compute()
        return _TABLES[key]

    @cached_property
    def relief_prices(self) -> Floats:
        groups = prices.grouped(self.contracts, self.group)
        return cached(
            "portfolio-prices", self._key, lambda: prices.find_prices(groups, self.season)
        )

    @property
    def plans(self) -> prices.Plans:
        def compute() -> prices.Plans:
            return prices.plans_at(
                prices.grouped(self.contracts, self.group), self.season, self.relief_prices
            )

        return self._table("plans", compute)

    @cached_property
    def joint(self) -> JointProgramme:
        return JointProgramme(self.contracts, self.season)

    @property
    def costs_ahead(self) -> Floats:
        return self._table("joint", self.joint.solve)

    @cached_property
    def days_ahead(self) -> Floats:
        return policies.days_of_each_level(self.season)

    @cached_property
    def thresholds(self) -> Floats:
        return cached(
            "portfolio-rule", self._key, lambda: tuned_thresholds(self.contracts, self.season)
        )


def tuned_thresholds(contracts: Contracts, season: Season, trials: int = _TUNING_TRIALS) -> Floats:
    """The rule's thresholds, by CMA-ES on seasons of their own.

    A large portfolio is stood for by a sample from along its merit order.
    """
    order = policies.merit_order(contracts)
    count = min(len(order), _TUNING_CUSTOMERS)
    chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
    sample = Contracts(*(column[chosen] for column in contracts))
    share = sample.relief_mw.sum() / contracts.relief_mw.sum()
    season = season._replace(forecast_mw=share * season.forecast_mw)
    rng = np.random.default_rng(0)
    first = picked(season.first_odds, rng.random(_TUNING_SEASONS))
    paths = stress_paths(season, first, rng.random((_TUNING_SEASONS, season.days)))
    recovers = rng.random((_TUNING_SEASONS, season.days, count)) < season.recovery
    start = np.zeros(policies.RULE_SHAPE)
    start[:, 0] = [[0.0], [-0.6]]  # cover all of today's forecast, and 40 % of tomorrow's
    start[:, 1] = [0.5, 0.5, -0.2, -0.7, -1.0]  # keep fewer calls back as stress rises
    tried = 0
    with progress_bar("Tuning the rule", trials) as show:

        def value(candidates: Floats) -> Floats:
            nonlocal tried
            show(tried := tried + len(candidates))
            given = (sample, season, np.arange(count))
            return -np.array(
                [policies.rule_cost(*given, each, paths, recovers) for each in candidates]
            )

        return evolve(value, start, 0.25, trials)
