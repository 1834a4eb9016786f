"""The hours that a congestion environment draws, and what its operator sees of them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.market import take
from ilmgym.envs.congestion.case.params import ReliefParams
from ilmgym.envs.congestion.case.scope import choose_scope, peak_hours, within
from ilmgym.envs.congestion.case.study import Study, build_study
from ilmgym.envs.congestion.model import Conditions, Schedule, generator_names
from ilmgym.errors import InputError

OBSERVATION_LIMIT = 5.0
_SAMPLED_HOURS, _MOST_MARGINS = 48, 4_000_000
_NEAR, _MOST_WATCHED = 0.02, 24
_PREDICTED = 0.01  # the error, as a share of its range, within which a margin counts as known
_PRICE = "redispatch_price_per_mwh"


def require_moves(study: Study) -> None:
    if not study.relief.security.n_moves:
        raise InputError(
            "nothing can be moved: no customer's type is above marginal_type, and there are "
            "not two generators; see customers, generators and means"
        )


class Hours:
    """The hours of a `study`. By default it is that of the parameters, without calibration."""

    def __init__(self, params: ReliefParams, study: Study | None = None) -> None:
        if study is None:
            study = build_study(params, to_shortlist=True)
            study = within(study, choose_scope(study, peak_hours(study)))
        require_moves(study)
        self.study, self.level = study, LoadLevel(params)
        self.levels, self.prices = study.case.load_levels, study.case.redispatch_prices
        self._security = security = study.relief.security
        self._idle_mw = np.zeros((1, security.n_moves))
        loaded = np.flatnonzero(security.network.load_mw)
        self._seen_buses = loaded if params.scope == "full" else security.customers

        # A fixed sample, whatever the series, shows which limits matter and how far they range.
        levels = np.linspace(*self.levels, _SAMPLED_HOURS)
        sample = study.drawn(Chance.of_seed(0, _SAMPLED_HOURS), levels)
        least, spread = self._ranges(sample)
        self.binds = bool((least < 0).any())
        varying = np.flatnonzero((least < _NEAR) & (spread > 1e-9))
        watched = np.sort(varying[np.argsort(least[varying], kind="stable")[:_MOST_WATCHED]])
        self._watch(watched)
        if params.mode == "preventive" and len(self._watched) > 1:
            margins = self._watched_margins(sample, None)
            self._watch(watched := watched[_telling(margins, self._contingencies, sample)])
        self._unit = np.maximum(spread[watched] / 3, 1e-3)
        self.size = len(self.names)
        """The number of entries that `observe` gives."""

    def _ranges(self, sample: Conditions) -> tuple[Floats, Floats]:
        """The least of each margin in each contingency, and how far it ranges."""
        everyone = np.arange(self._security.n_contingencies)[None]
        count = 1 + _SAMPLED_HOURS * everyone.size * len(self._security.labels) // _MOST_MARGINS
        least, most = np.array(np.inf), np.array(-np.inf)
        for rows in np.array_split(np.arange(_SAMPLED_HOURS), min(count, _SAMPLED_HOURS)):
            margins = self._margins(take(sample, rows), None, everyone).reshape(len(rows), -1)
            least, most = np.minimum(least, margins.min(0)), np.maximum(most, margins.max(0))
        return least, most - least

    def _watch(self, margins: Ints) -> None:
        self._contingencies, self._labels = np.divmod(margins, len(self._security.labels))
        self._watched, self._positions = np.unique(self._contingencies, return_inverse=True)

    def draw(self, chance: Chance) -> Conditions:
        return self.study.drawn(chance, self.level.draw(chance, *self.levels))

    @property
    def names(self) -> list[str]:
        """Of the entries that `observe` gives."""
        security, ids = self._security, self._security.network.bus_ids
        limits = zip(self._contingencies, self._labels, strict=True)
        return [
            *(
                f"{security.state_names[n]}: {security.labels[k]}, shortfall ({100 * unit:.3g} %)"
                for (n, k), unit in zip(limits, self._unit, strict=True)
            ),
            "load level (-1 to 1 across load_levels)",
            "redispatch price (-1 to 1 across redispatch_prices)",
            *(
                f"load at bus {bus}, above its share of the level ({100 * self._load_unit:.3g} %)"
                for bus in ids[self._seen_buses]
            ),
            *(
                f"type at bus {bus}, above its usual ({self._type_unit:.3g} of type)"
                for bus in ids[security.customers]
            ),
        ]

    @cached_property
    def _load_unit(self) -> float:
        return max(4 * self.study.case.load_spread, 0.01)

    @cached_property
    def _type_unit(self) -> float:
        return max(4 * self.study.case.type_spread, 0.01)

    def observe(
        self, conditions: Conditions, made_mw: Floats | None = None, known: Ints | None = None
    ) -> Floats:
        """What the operator sees after the moves `made_mw`, and once a contingency is `known`."""
        if not len(self._watched):
            margins = np.zeros((len(conditions.types), 0))
        elif known is None:
            margins = self._watched_margins(conditions, made_mw)
        else:
            margins = self._margins(conditions, made_mw, known[:, None])[:, 0, self._labels]
            margins = np.where(self._contingencies == known[:, None], margins, self._unit)
        own, buses = self.study.conditions, self._seen_buses
        load_mw, own_mw = conditions.schedule.load_mw, own.schedule.load_mw
        level = np.abs(load_mw).sum(axis=1, keepdims=True) / np.abs(own_mw).sum()
        columns = [
            -margins / self._unit,
            _position(level, *self.levels),
            _position(conditions.redispatch_per_mwh[:, None], *self.prices),
            (load_mw[:, buses] / (level * own_mw[:, buses]) - 1) / self._load_unit,
            (conditions.types - own.types) / self._type_unit,
        ]
        return np.concatenate(columns, axis=1).clip(-OBSERVATION_LIMIT, OBSERVATION_LIMIT)

    def _watched_margins(self, conditions: Conditions, made_mw: Floats | None) -> Floats:
        margins = self._margins(conditions, made_mw, self._watched[None])
        return margins[:, self._positions, self._labels]

    def _margins(self, conditions: Conditions, made_mw: Floats | None, which: Ints) -> Floats:
        if made_mw is None:
            made_mw = self._idle_mw.repeat(len(conditions.types), axis=0)
        return self._security.margins(conditions.schedule, made_mw, which)

    @cached_property
    def _inputs(self) -> dict[str, tuple[str, int]]:
        """The name of each input of an hour, with its quantity and its place among those."""
        network, customers = self._security.network, self._security.customers
        loaded = np.flatnonzero((network.load_mw != 0) | (network.load_mvar != 0)).tolist()
        buses = [f"bus_{bus}" for bus in network.bus_ids]
        places = {
            "load_mw": {buses[bus]: bus for bus in loaded},
            "load_mvar": {buses[bus]: bus for bus in loaded},
            "gen_mw": {name: gen for gen, name in enumerate(generator_names(network))},
            "type": {buses[bus]: customer for customer, bus in enumerate(customers)},
        }
        named = {f"{q}_{at}": (q, k) for q, each in places.items() for at, k in each.items()}
        return named | {_PRICE: ("price", 0)}

    def read(self, conditions: Conditions) -> dict[str, Array]:
        tables = _tables(conditions)
        return {name: tables[quantity][:, k] for name, (quantity, k) in self._inputs.items()}

    def written(self, conditions: Conditions, values: Mapping[str, Array]) -> Conditions:
        """With some inputs replaced. Loads keep their power factor, and generation its share."""
        old, new, own = _tables(conditions), _tables(conditions), _tables(self.study.conditions)
        stated = {name: self._inputs[name] for name in values if name in self._inputs}
        for name, (quantity, k) in stated.items():
            column = np.asarray(values[name], float)
            signed = quantity == "load_mvar" or own[quantity][0, k] < 0
            if (wrong := (column < 0) & (not signed) | (column > 1) & (quantity == "type")).any():
                allowed = "from 0 to 1" if quantity == "type" else "0 or more"
                raise InputError(f"scenario: {name}={column[wrong][0]:g}: must be {allowed}")
            if quantity == "load_mw":
                new["load_mw"][:, k] = column
                if own["load_mw"][0, k]:
                    mvar_per_mw = own["load_mvar"][0, k] / own["load_mw"][0, k]
                    new["load_mvar"][:, k] = column * mvar_per_mw
        old_mw, new_mw = (np.abs(each["load_mw"]).sum(axis=1) for each in (old, new))
        if not new_mw.all():
            raise InputError("scenario: every load is 0 MW; give the network some load")
        new["gen_mw"] *= (new_mw / old_mw)[:, None]
        for name, (quantity, k) in stated.items():
            new[quantity][:, k] = values[name]
        *schedule, types, price = new.values()
        return Conditions(Schedule(*schedule), types, price[:, 0].copy())


def _tables(conditions: Conditions) -> dict[str, Floats]:
    """Copies of the arrays, by the names that their columns begin with."""
    others = {"type": conditions.types, "price": conditions.redispatch_per_mwh[:, None]}
    return {name: each.copy() for name, each in (conditions.schedule._asdict() | others).items()}


def _telling(margins: Floats, contingencies: Ints, sample: Conditions) -> Bools:
    """Leaves out each contingency whose margins follow from the load and those of tighter ones.

    Such a contingency would cost a power flow in every step, and tell the operator nothing.
    """
    kept = np.zeros(len(contingencies), bool)
    for contingency in dict.fromkeys(
        contingencies[np.argsort(margins.min(axis=0), kind="stable")].tolist()
    ):
        own, total_mw = (
            margins[:, contingencies == contingency],
            sample.schedule.load_mw.sum(axis=1),
        )
        known = np.column_stack([np.ones(len(margins)), total_mw, margins[:, kept]])
        error = own - known @ np.linalg.lstsq(known, own)[0]
        if not kept.any() or (error.std(axis=0) > _PREDICTED * np.ptp(own, axis=0)).any():
            kept |= contingencies == contingency
    return kept


def _position(values: Floats, low: float, high: float) -> Floats:
    return (values - (low + high) / 2) / max((high - low) / 2, 0.01)
