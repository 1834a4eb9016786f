"""The hours that a congestion environment draws, and what its operator sees of them."""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.envs.congestion import screening
from ilmgym.envs.congestion.params import ReliefParams
from ilmgym.envs.congestion.problem import Conditions
from ilmgym.envs.congestion.security import Schedule
from ilmgym.envs.congestion.study import Study, build_study, given, outage_weights
from ilmgym.errors import InputError

OBSERVATION_LIMIT = 5.0
_REDISPATCH_SHARE = 0.1
_SAMPLED_HOURS = 48
_NEAR, _MOST_WATCHED = 0.02, 24
_PREDICTED = 0.01  # the error, as a share of its range, within which a margin counts as known


class Hours:
    def __init__(self, params: ReliefParams) -> None:
        study = build_study(params, _REDISPATCH_SHARE)
        self.levels = given(params.load_levels, study.case.load_levels)
        self.prices = given(params.redispatch_prices, study.case.redispatch_prices)
        self._load_spread = given(params.load_spread, study.case.load_spread)
        self._type_spread = params.type_spread
        self.study = study = _shortlisted(
            study, params, self.levels[1] * (1 + self._load_spread / 2)
        )
        self.level = LoadLevel(params)
        self._security = security = study.relief.security
        if not security.n_moves:
            raise InputError(
                "nothing can be moved: no customer's type is above marginal_type, and there are "
                "not two generators; see customers, generators and means"
            )

        own_mw, types = np.abs(study.conditions.schedule.load_mw), study.conditions.types
        self._load_shares = own_mw / own_mw.sum()
        # Types stay eligible, and short of 1, where interruption would be all but free.
        room = np.minimum(types - study.relief.marginal_type, (1 - types) / 2)
        self._type_reach = np.minimum(self._type_spread, 0.99 * room)

        # A fixed sample, whatever the series, shows which limits matter and how far they range.
        levels = np.linspace(*self.levels, _SAMPLED_HOURS)
        sample = self._conditions(Chance.of_seed(0, _SAMPLED_HOURS), levels)
        self.idle_mw = np.zeros((1, security.n_moves))
        margins = self._margins(sample, None, np.arange(security.n_states)[None])
        margins = margins.reshape(_SAMPLED_HOURS, -1)
        least = margins.min(axis=0)
        self.binds = bool((least < 0).any())
        varying = np.flatnonzero((least < _NEAR) & (np.ptp(margins, axis=0) > 1e-9))
        watched = np.sort(varying[np.argsort(least[varying], kind="stable")[:_MOST_WATCHED]])
        n_labels = len(security.labels)
        if params.mode == "preventive":
            watched = watched[_telling(margins[:, watched], watched // n_labels, sample)]
        self._states, self._labels = np.divmod(watched, n_labels)
        self._unit = np.maximum(np.ptp(margins[:, watched], axis=0) / 3, 1e-3)
        self._watched_states, self._positions = np.unique(self._states, return_inverse=True)
        self.size = len(watched) + 2 * len(security.customers) + 2
        """The number of entries that `observe` gives."""

    def draw(self, chance: Chance) -> Conditions:
        return self._conditions(chance, self.level.draw(chance, *self.levels))

    def _conditions(self, chance: Chance, level: Floats) -> Conditions:
        (load_mw, load_mvar, gen_mw), types, _ = self.study.conditions
        n_bus, (low, high) = load_mw.shape[1], self.prices
        luck = chance.uniform(-1.0, 1.0, n_bus + types.shape[1] + 1)
        factor = level[:, None] * (1 + self._load_spread * luck[:, :n_bus])
        total = (factor * self._load_shares).sum(axis=1, keepdims=True)
        return Conditions(
            Schedule(factor * load_mw, factor * load_mvar, total * gen_mw),
            types + self._type_reach * luck[:, n_bus:-1],
            (high + low) / 2 + (high - low) / 2 * luck[:, -1],
        )

    def observe(
        self, conditions: Conditions, made_mw: Floats | None = None, state: Ints | None = None
    ) -> Floats:
        """What the operator sees after the moves `made_mw`: of every state, or of a known one."""
        if not len(self._states):
            margins = np.zeros((len(conditions.types), 0))
        elif state is None:
            margins = self._margins(conditions, made_mw, self._watched_states[None])
            margins = margins[:, self._positions, self._labels]
        else:
            margins = self._margins(conditions, made_mw, state[:, None])[:, 0, self._labels]
            margins = np.where(self._states == state[:, None], margins, self._unit)
        own, buses = self.study.conditions, self._security.customers
        load_mw, own_mw = conditions.schedule.load_mw, own.schedule.load_mw
        level = np.abs(load_mw).sum(axis=1, keepdims=True) / np.abs(own_mw).sum()
        columns = [
            -margins / self._unit,
            _position(level, *self.levels, 0.01),
            _position(conditions.redispatch_per_mwh[:, None], *self.prices, 0.01),
            (load_mw[:, buses] / (level * own_mw[:, buses]) - 1) / max(4 * self._load_spread, 0.01),
            (conditions.types - own.types) / max(4 * self._type_spread, 0.01),
        ]
        return np.concatenate(columns, axis=1).clip(-OBSERVATION_LIMIT, OBSERVATION_LIMIT)

    def _margins(self, conditions: Conditions, made_mw: Floats | None, states: Ints) -> Floats:
        moves_mw = (
            self.idle_mw.repeat(len(conditions.types), axis=0) if made_mw is None else made_mw
        )
        return self._security.margins(conditions.schedule, moves_mw, states)


def _telling(margins: Floats, states: Ints, sample: Conditions) -> Bools:
    """Leaves out each state whose margins follow from the load and those of tighter states.

    Such a state would cost a power flow in every step, and tell the operator nothing.
    """
    kept = np.zeros(len(states), bool)
    for state in dict.fromkeys(states[np.argsort(margins.min(axis=0), kind="stable")].tolist()):
        own, total_mw = margins[:, states == state], sample.schedule.load_mw.sum(axis=1)
        known = np.column_stack([np.ones(len(margins)), total_mw, margins[:, kept]])
        error = own - known @ np.linalg.lstsq(known, own)[0]
        if not kept.any() or (error.std(axis=0) > _PREDICTED * np.ptp(own, axis=0)).any():
            kept |= states == state
    return kept


def _position(values: Floats, low: float, high: float, least_reach: float) -> Floats:
    return (values - (low + high) / 2) / max((high - low) / 2, least_reach)


def _shortlisted(study: Study, params: ReliefParams, peak_level: float) -> Study:
    """Whatever the user and the thesis leave open is narrowed to what matters at peak load."""
    security, case, peak = study.relief.security, study.case, study.at_level(peak_level)
    outages = np.arange(len(security.outages))
    customers, generators = np.arange(len(security.customers)), np.arange(len(security.generators))
    if params.outages is None and case.outages is None:
        outages = screening.worst_curable_states(study.relief, peak) - 1
        weights = outage_weights(params, case, len(outages))
        study = study.narrowed(outages, customers, generators, outage_weights=weights)
        outages = np.arange(len(outages))
    open_customers = params.customers is None and case.customers is None
    open_generators = params.generators is None and case.generators is None
    if open_customers or open_generators:
        useful = screening.useful_moves(study.relief, peak)
        customers = useful[0] if open_customers else customers
        generators = useful[1] if open_generators else generators
        study = study.narrowed(outages, customers, generators)
    return study
