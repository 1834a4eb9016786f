"""Fits what the user has not set to a network, so that the optimum often acts and is secure.

The defaults are tried first. After them come the network's own limits at another load, and limits
that are fitted: they are set too tight, the best remedy is found, and they are eased until that
remedy meets them with some headroom. Every candidate is judged on a sample of hours.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.cache import cached
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadParams
from ilmgym.core.market import take
from ilmgym.envs.common.calibration import (
    AIMED_SECURE,
    LEAST_ACTING,
    LEAST_SECURE,
    has_own_dispatch,
)
from ilmgym.envs.congestion.case.hours import Hours, require_moves
from ilmgym.envs.congestion.case.params import ReliefParams, StudyParams
from ilmgym.envs.congestion.case.scope import (
    WATCHED_OUTAGES,
    Scope,
    choose_scope,
    chooses_outages,
    most_useful,
    peak_hours,
    whole_scope,
    with_moves,
    within,
    worst_outages,
    worth_of_moves,
)
from ilmgym.envs.congestion.case.study import Study, build_study
from ilmgym.envs.congestion.kernel import action_of, moves_of
from ilmgym.envs.congestion.model import INTACT, Conditions
from ilmgym.envs.congestion.solve.dispatch import INSISTENCE
from ilmgym.envs.congestion.solve.iteration import Task, minimise, minimise_from
from ilmgym.errors import InputError
from ilmgym.physics.checks.cct import CriticalClearingTime
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.ac import power_flow
from ilmgym.progress import track

_AIMED_ACTING, _AMPLY_ACTING, _CLEARLY_ACTING = 0.6, 0.45, 0.35
_RARELY_ACTING, _MOST_INSECURE = 0.15, 0.1  # beyond these, a small sample is proof enough
_FEW_HOURS, _SOME_HOURS, _MANY_HOURS = 12, 40, 200
# The peak load, the greatest width of the range below it, and the share of the default load_spread.
_LOADS = (
    (1.0, 0.4, 1.0),
    (1.0, 0.15, 0.4),
    (0.9, 0.15, 0.4),
    (0.8, 0.1, 0.2),
    (1.05, 0.03, 0.2),  # with too little load, some networks have no operating point
    (0.6, 0.1, 0.2),
)
_OWN_FAULTS_TURN = 2
_MOST_CANDIDATES = 3
_MOST_MARGINS = 4_000_000
_MORE_REMEDY = 1.3  # an optimal remedy has nothing to spare for another hour
_TOO_TIGHT = 0.3  # the share by which limits are broken before they are eased
_KEPT_BACK = 0.3  # the share of the remedy's effect that becomes headroom
_STRENGTHS = (1.0, 3.0)  # of that remedy: more, where hours differ by more than it achieves


class _Audit(NamedTuple):
    """The shares of a sample of hours in which the optimum acts, and is secure."""

    acting: float
    secure: float
    example: str
    """What is wrong in an hour that is insecure."""

    @property
    def clearly_real(self) -> bool:
        return self.acting >= _CLEARLY_ACTING and self.secure >= AIMED_SECURE

    @property
    def weakness(self) -> str:
        """Why a short sample of hours might not be real."""
        if self.secure < AIMED_SECURE:
            return f"the optimum is insecure in some hours ({self.example})"
        return self._seldom if self.acting < _AMPLY_ACTING else ""

    @property
    def fault(self) -> str:
        if self.secure < LEAST_SECURE:
            share = f"{1 - self.secure:.0%} of the hours that were tried"
            return f"the optimum is insecure in {share} ({self.example})"
        return self._seldom if self.acting < LEAST_ACTING else ""

    @property
    def _seldom(self) -> str:
        share = f"{self.acting:.0%} of hours"
        return f"a limit binds in only {share}" if self.acting else "no limit binds"


class _Fit(NamedTuple):
    """What was chosen, as plain data for the disk cache."""

    scope: Scope
    rating_mva: Floats
    values: dict[str, Any]
    """Parameters of the market and of its checks."""
    fault: str = ""
    """Why the defaults give no real task, if they do not."""
    mended: bool = False


def real_hours(params: ReliefParams) -> Hours:
    """The hours of an environment. Where they make no real task, an error or a warning says why."""
    study = build_study(params, to_shortlist=True)
    require_moves(study)
    stated = _stated(params)
    if study.is_papers and not stated.keys() - {"mode"}:
        return Hours(params, study)
    security = study.relief.security
    intact = study.task(study.conditions).only(np.arange(security.n_contingencies) == INTACT)
    # A subclass may have other defaults under the same name.
    own = {n: value for n, value in params if n not in ("network", *LoadParams.model_fields)}
    inputs = (
        (
            type(params).__name__,
            repr(stated),
            repr(own),
            study.is_papers,
            has_own_dispatch(params, security.network),
            security.network.fingerprint,
        ),
        (security.customers, study.conditions.types, study.relief.curtailable_share),
        intact.assess().margins,  # these stand in for the files and the code of the checks
    )
    fit = cached("congestion", inputs, lambda: _fit(study))
    hours = Hours(params, _fitted(study, fit))
    if not fit.fault or fit.mended:
        return hours
    advice = (
        "give the operator more means with customers, curtailable_share or generators, or choose "
        "other outages or load_levels"
        if "insecure" in fit.fault
        else "raise load_levels or tighten the checks"
    )
    problem = f"{security.network.name}: {fit.fault}"
    chosen_by_user = params.load_levels or params.check_settings or params.outages or params.fine
    if not (study.is_papers or chosen_by_user):
        raise InputError(
            f"{problem}, and calibration found no better load or limits; {advice}. "
            "Set calibrate=false to take the task as it is"
        )
    hours.study = replace(hours.study, notes=(*hours.study.notes, f"{problem}."))
    if hours.binds:  # otherwise the environment warns
        warnings.warn(f"{problem}; {advice}", stacklevel=3)
    return hours


def _stated(params: StudyParams) -> dict[str, Any]:
    """The parameters that shape the task and differ from their defaults. A series does not."""
    fields, ignored = type(params).model_fields, {"network", *LoadParams.model_fields}
    return {
        name: value
        for name, value in params
        if name not in ignored and value != fields[name].default
    }


def _fit(study: Study) -> _Fit:
    """Real defaults with no margin stand on the network's own dispatch, or as a last resort."""

    @cache
    def default() -> _Fit:
        rating_mva = study.relief.security.network.rating_mva
        return _Fit(choose_scope(study, peak_hours(study)), rating_mva, {})

    @cache
    def audited(most_insecure: float) -> _Audit:
        audit = _audit(fitted := _fitted(study, default()), _SOME_HOURS, most_insecure)
        in_doubt = audit.acting > _RARELY_ACTING and audit.secure >= 1 - most_insecure
        if in_doubt and not audit.clearly_real:
            return _audit(fitted, _MANY_HOURS, most_insecure)
        return audit

    if not study.params.calibrate:
        return default()
    if study.is_papers:
        audit = _audit(_fitted(study, default()), _FEW_HOURS, _MOST_INSECURE)
        return default()._replace(fault=audit.fault if audit.secure < 0.75 else "")
    incurable = _incurable(study)
    if has_own_dispatch(study.params, study.relief.security.network):
        weakness = incurable or audited(_MOST_INSECURE).fault
    else:
        weakness = incurable or audited(1 - AIMED_SECURE).weakness
    if not weakness:
        return default()
    if (candidate := _best_candidate(study)) is not None:
        return candidate._replace(fault=weakness, mended=True)
    return default()._replace(fault=incurable or audited(_MOST_INSECURE).fault)


def _best_candidate(study: Study) -> _Fit | None:
    """The first whose limits amply bind in a larger sample, or else the best of the first few.

    Of many candidates that are judged on one small sample, some pass by luck.
    """
    best, best_acting = None, LEAST_ACTING
    for candidate in islice(_real_candidates(study), _MOST_CANDIDATES):
        fitted = _fitted(study, candidate)
        acting = float(np.mean(~_is_secure(fitted, _sample(fitted, _MANY_HOURS, seed=4))))
        if acting >= _AMPLY_ACTING:
            return candidate
        if acting >= best_acting:
            best, best_acting = candidate, acting
    return best


def _incurable(study: Study) -> str:
    """Why no move secures even the intact network at high load, if none does.

    That is much quicker to find than the outages and moves that an audit needs.
    """
    checks = study.relief.security.checks.values()
    if study.params.mode == "corrective" or not any(check.post_outage for check in checks):
        return ""
    level = float(np.interp(LEAST_SECURE, (0, 1), study.case.load_levels))
    point = minimise(task := Task(study.relief, study.at_level(level), np.array([INTACT])))
    if point.secure:
        return ""
    example = _explained(task, point.plan, point.margins)
    return f"the optimum is insecure at {level:.3g} times the load ({example})"


def _fitted(study: Study, fit: _Fit) -> Study:
    fitted = within(_changed(study, fit.rating_mva, fit.values), fit.scope)
    if not fit.mended:
        return fitted
    chosen = [
        f"{name}={','.join(f'{each:g}' for each in value) if isinstance(value, tuple) else value}"
        for name, value in fit.values.items()
    ]
    if changed := np.count_nonzero(fit.rating_mva != study.relief.security.network.rating_mva):
        chosen.append(f"the ratings of {changed} branch(es)")
    note = (
        f"With the defaults {fit.fault}. So these were fitted to the network: {'; '.join(chosen)}. "
        "Set them yourself, or calibrate=false, to keep them from being fitted."
    )
    return replace(
        fitted, notes=(*fitted.notes, note), own_ratings=study.own_ratings and not changed
    )


def _changed(study: Study, rating_mva: Floats, values: Mapping[str, Any]) -> Study:
    settings = dict(values)
    loads = {name: settings.pop(name) for name in ("load_levels", "load_spread") if name in values}
    relief = replace(study.relief, fine=settings.pop("fine", study.relief.fine))
    study = replace(study, case=replace(study.case, **loads), relief=relief)
    if settings or not np.array_equal(rating_mva, relief.security.network.rating_mva):
        return study.with_limits(rating_mva, settings)
    return study


def _audit(
    study: Study,
    count: int,
    most_insecure: float = 1 - AIMED_SECURE,
    known: Sequence[tuple[Floats, Conditions]] = (),
) -> _Audit:
    """Takes the hours from the peak down, since a remedy for one often secures the next.

    It stops once more than the share `most_insecure` of the sample is insecure. `known` are
    remedies that are worth their cost, each with its hour.
    """
    hours, mode = _sample(study, count), study.params.mode
    acts, insecure, example = ~_is_secure(study, hours), 0.0, ""
    remedies = list(known)
    for row in track(np.flatnonzero(acts).tolist(), "Trying the task on a sample of hours"):
        hour = take(hours, [row])
        carried = (
            _carried(study, more * plan, source, hour)
            for plan, source in remedies[:3]
            for more in (_MORE_REMEDY, 1.0)
        )
        if any(_is_secure(study, hour, moves_mw)[0] for moves_mw in carried):
            continue
        parts = [task := replace(study.task(hour), mode=mode)]
        if mode == "corrective":
            broken = np.flatnonzero(task.assess().broken)
            parts = [task.only(task.contingencies == n) for n in broken]
        for part in parts:
            point = minimise(part)
            if point.secure and mode == "preventive":
                remedies.insert(0, (point.plan, hour))
            elif not point.secure:
                insecure += 1 / max(len(task.contingencies) - 1, 1) if mode == "corrective" else 1
                example = example or _explained(part, point.plan, point.margins)
        if insecure > most_insecure * count:  # the rest of the sample cannot change the verdict
            return _Audit(float(acts.mean()), max(0.0, 1 - insecure / (row + 1)), example)
    return _Audit(float(acts.mean()), 1 - insecure / count, example)


def _sample(study: Study, count: int, seed: int = 1) -> Conditions:
    """Hours that are evenly spread over the range of load, from the peak down."""
    low, high = study.case.load_levels
    levels = high - (high - low) * (np.arange(count) + 0.5) / count
    return study.drawn(Chance.of_seed(seed, count), levels)


def _is_secure(study: Study, hours: Conditions, moves_mw: Any = 0.0) -> Bools:
    """Whether a limit is met is much quicker to tell than by how much."""
    security, count = study.relief.security, len(hours.types)
    moves_mw, everyone = moves_mw + np.zeros((count, security.n_moves)), security.n_contingencies
    batches = min(count, 1 + count * everyone * len(security.labels) // _MOST_MARGINS)
    secure = []
    for rows in np.array_split(np.arange(count), batches):
        some = take(hours, rows).schedule, moves_mw[rows], np.arange(everyone)[None]
        secure.append((security.assess(*some, only_broken=True)[0] >= 0).all(axis=(1, 2)))
    return np.concatenate(secure)


def _explained(task: Task, plan: Floats, margins: Floats) -> str:
    security, worst = task.relief.security, margins.min(axis=1).argmin()
    contingency = int(task.contingencies[worst])
    words = security.explain(task.conditions.schedule, task.in_force(plan)[worst], contingency)
    return f"{security.state_names[contingency]}: {words.partition(';')[0]}"


def _carried(study: Study, plan: Floats, source: Conditions, hours: Conditions) -> Floats:
    """The moves that take the same shares of their bounds in `hours` as `plan` does at `source`."""
    relief, n = study.relief, len(study.relief.security.customers)
    action = action_of(plan, *relief.bounds(source), n).repeat(len(hours.types), axis=0)
    return moves_of(np.ascontiguousarray(action), *relief.bounds(hours), n)


def _real_candidates(study: Study) -> Iterator[_Fit]:
    """A network's own ratings are worth keeping, even at a somewhat lower load."""
    adjustable = _adjustable(study)
    keeps_ratings = study.own_ratings and "thermal" in study.params.checks
    if keeps_ratings or not adjustable.any():
        least = 0.7 if adjustable.any() else 0.3
        yield from _at_other_loads(study, least, 1.6, steps=4, up_to_collapse=False)
    if adjustable.any():
        faults, tried = _faults(study), []
        for attempt, loads in enumerate(track(_LOADS, "Fitting the limits")):
            fault = faults[-1 if attempt == _OWN_FAULTS_TURN else 0]
            if (choice := (_loads(study, *loads), fault)) not in tried:
                tried.append(choice)
                with suppress(InputError):  # a check may refuse a value that is proposed
                    yield from _with_fitted_limits(study, choice[0] | fault, loads[1])
    yield from _at_other_loads(study, 0.3, 4.0, steps=8, up_to_collapse=True, share_of_spread=0.4)


def _loads(study: Study, peak: float, width: float, share_of_spread: float) -> dict[str, Any]:
    """Those of the load's parameters that the user has not set."""
    values = {
        "load_levels": (round(peak * (1 - width), 3), round(peak, 3)),
        "load_spread": round(share_of_spread * study.case.load_spread, 4),
    }
    return {name: value for name, value in values.items() if getattr(study.params, name) is None}


def _at_other_loads(
    study: Study,
    least: float,
    most: float,
    steps: int,
    up_to_collapse: bool,
    share_of_spread: float = 1.0,
) -> Iterator[_Fit]:
    """Bisects for a peak at which the limits bind and can be met.

    If an outage has no power flow there, the cheapest remedy may stop at the very point of voltage
    collapse. No operator would, so such a peak is taken only with `up_to_collapse`.
    """
    rating_mva, peak = study.relief.security.network.rating_mva, 1.0
    for _ in track(range(1 if _levels(study) else steps), "Fitting the load"):
        values = _loads(study, peak, 0.4, share_of_spread)
        changed = _changed(study, rating_mva, values)
        hours = _hard_hours(changed)
        idle = changed.task(hours[0]).assess()
        too_heavy = not idle.secure
        if too_heavy and idle.solved[INTACT]:
            fit = _Fit(choose_scope(changed, hours), rating_mva, values)
            narrowed = changed.narrowed(*fit.scope)
            hardest = narrowed.task(_hard_hours(narrowed)[0])
            if (up_to_collapse or hardest.assess().solved.all()) and minimise(hardest).secure:
                for width in (0.4, 0.1):
                    fit = _with_least_load(study, fit, width)
                    if (audit := _audit(_fitted(study, fit), _SOME_HOURS)).clearly_real:
                        yield fit
                too_heavy = audit.acting >= _CLEARLY_ACTING or audit.secure < AIMED_SECURE
        least, most = (least, peak) if too_heavy else (peak, most)
        peak = (least * most) ** 0.5


def _levels(study: Study) -> tuple[float, float] | None:
    return getattr(study.params, "load_levels", None)


def _hard_hours(study: Study) -> list[Conditions]:
    """The peak with every load at its most, and in a shortlist some hours at the peak too."""
    peak, count = study.case.load_levels[1], 0 if study.params.scope == "full" else 3
    drawn = study.drawn(Chance.of_seed(2, 3), np.full(3, peak))
    heaviest = study.at_level(peak * (1 + study.case.load_spread))
    return [heaviest, *(take(drawn, [row]) for row in range(count))]


def _with_least_load(study: Study, fit: _Fit, width: float) -> _Fit:
    """Takes the range of load as far down as a limit still binds in most of it."""
    if _levels(study):
        return fit
    fitted, count = _fitted(study, fit), _SOME_HOURS
    peak = fitted.case.load_levels[1]
    levels = peak * (1 - width * np.arange(1, count + 1) / count)
    margins, solved = _assessed(fitted, fitted.drawn(Chance.of_seed(3, count), levels))
    acting = np.cumsum((margins < 0).any(axis=(1, 2))) / np.arange(1, count + 1)
    fits = (acting >= _AIMED_ACTING) & np.logical_and.accumulate(solved[:, INTACT])
    low = levels[np.flatnonzero(fits).max(initial=0)]
    return fit._replace(values=fit.values | {"load_levels": (round(float(low), 3), peak)})


def _assessed(study: Study, hours: Conditions, moves_mw: Any = 0.0) -> tuple[Floats, Bools]:
    security = study.relief.security
    moves_mw = moves_mw + np.zeros((len(hours.types), security.n_moves))
    return security.assess(hours.schedule, moves_mw, np.arange(security.n_contingencies)[None])


def _requirements(study: Study) -> dict[str, int]:
    """Each check's `required_...` parameter that the user has not set, with its margin's place."""
    security = study.relief.security
    return {
        name: columns.start
        for check, columns in zip(security.checks.values(), security.columns.values(), strict=True)
        for name in check.Params.model_fields
        if name.startswith("required_")
        and name not in {*study.params.check_settings, *_stated(study.params)}
        if columns.stop == columns.start + 1
    }


def _adjustable(study: Study) -> Bools:
    """The margins whose limits may be fitted."""
    security = study.relief.security
    adjustable = np.zeros(len(security.labels), bool)
    adjustable[list(_requirements(study).values())] = True
    if "thermal" in security.checks and study.params.ratings != "network":
        adjustable[security.columns["thermal"]] = True
    return adjustable


def _faults(study: Study) -> list[dict[str, Any]]:
    """Where a check needs a fault and the user names none: the worst, and the check's own."""
    security, stated = study.relief.security, study.params.check_settings
    check = security.checks.get("cct")
    if isinstance(check, CriticalClearingTime) and not stated.keys() & {"fault", "trip"}:
        return [check.worst_fault(power_flow(security.network)) or {}, {}]
    return [{}]


def _shifted(study: Study, fit: _Fit, margins: Floats) -> _Fit:
    """Moves each adjustable limit to where it would have had these margins."""
    checks = _changed(study, fit.rating_mva, fit.values).relief.security.checks
    rating_mva, values = fit.rating_mva.copy(), dict(fit.values)
    in_force = {name: value for check in checks.values() for name, value in check.params}
    for name, place in _requirements(study).items():
        values[name] = float(f"{in_force[name] * (1 + margins[place]):.4g}")
    if isinstance(thermal := checks.get("thermal"), Thermal):
        shares = 1 - margins * _adjustable(study)
        rating_mva[thermal.branches] *= shares[study.relief.security.columns["thermal"]]
    return fit._replace(rating_mva=rating_mva, values=values)


def _with_fitted_limits(study: Study, values: dict[str, Any], width: float) -> Iterator[_Fit]:
    """The fits at these loads and this fault that give a real task, the mildest first."""
    fit = _too_tight(
        study, _Fit(whole_scope(study), study.relief.security.network.rating_mva, values)
    )
    if fit is None:
        return
    tight, required = _fitted(study, fit), list(_requirements(study).values())
    peak = peak_hours(tight)[0]
    task = tight.task(peak).fined(INSISTENCE)
    remedy = minimise_from(task, task.assess())
    levels = np.full(_SOME_HOURS, tight.case.load_levels[1])
    hours = tight.drawn(Chance.of_seed(2, _SOME_HOURS), levels)
    before = _assessed(tight, hours)[0]
    hardest = take(hours, [before.min(axis=(1, 2)).argmin()])
    for strength in _STRENGTHS:
        moves_mw = _carried(tight, strength * remedy.plan, peak, hours)
        after, solved = _assessed(tight, hours, moves_mw)
        if not solved.all():
            return
        reached = after.min(axis=(0, 1))
        effect = reached - before.min(axis=(0, 1))
        headroom = np.where(effect > 0.01, _KEPT_BACK * effect, 0.03)  # or it binds without remedy
        headroom[required] = _KEPT_BACK * np.abs(effect[required])
        shifts = np.minimum(reached - headroom, 0)
        if (before < shifts).any(axis=(1, 2)).mean() < _CLEARLY_ACTING:
            continue
        if (real := _completed(study, _shifted(study, fit, shifts), hardest, width)) is None:
            return  # tighter limits would only be harder to meet
        yield real


def _completed(study: Study, fit: _Fit, hardest: Conditions, width: float) -> _Fit | None:
    """`fit` with a fine, a scope and a range of load to suit its limits, if that is a real task."""
    task = _fitted(study, fit).task(hardest).fined(INSISTENCE)
    if not (remedy := minimise_from(task, task.assess())).secure:
        return None
    if (needed := 10 * remedy.shadow_prices.max()) > study.relief.fine and not study.params.fine:
        fit = fit._replace(values=fit.values | {"fine": float(f"{needed:.2g}")})
    if study.params.scope == "full":
        changed = _changed(study, fit.rating_mva, fit.values)
        fit = fit._replace(scope=choose_scope(changed, _hard_hours(changed)))
    fitted = _fitted(study, fit := _with_least_load(study, fit, width))
    pays = not study.params.fine and study.params.mode == "preventive"
    known = [(remedy.plan, hardest)] if pays and study.params.scope != "full" else []
    return fit if _audit(fitted, _SOME_HOURS, known=known).clearly_real else None


def _too_tight(study: Study, fit: _Fit) -> _Fit | None:
    """Limits that are well broken at the peak, the worst outages, and the moves that help most."""
    changed, security = _changed(study, fit.rating_mva, fit.values), study.relief.security
    peak = peak_hours(changed)[0]
    idle, shifts = changed.task(peak).assess(), np.zeros(len(security.labels))
    usable = idle.solved | (not chooses_outages(study))
    for place in _requirements(study).values():
        check = next(c for c, at in security.columns.items() if at.start == place < at.stop)
        shares = 1 + idle.margins[: None if security.checks[check].post_outage else 1, place]
        if chooses_outages(study):  # an outage that halves what is available is beyond remedy
            usable[: len(shares)] &= shares > shares[INTACT] / 2
        shifts[place] = (1 + _TOO_TIGHT) * shares[usable[: len(shares)]].min(initial=1e9) - 1
    if not (usable[INTACT] and idle.solved[usable].all()) or (shifts <= -1).any():
        return None
    if "thermal" in security.checks:
        least = idle.margins[usable][:, security.columns["thermal"]].min(initial=1.0)
        if -_TOO_TIGHT / 4 < least < 1:
            shifts[security.columns["thermal"]] = 1 - (1 - least) / (1 + _TOO_TIGHT / 2)
    fit = _shifted(study, fit, shifts)

    changed, scope = _changed(study, fit.rating_mva, fit.values), fit.scope
    if chooses_outages(study):
        if list(security.checks) == ["vsm"]:  # slow to assess, and in proportion to its requirement
            idle = idle._replace(margins=(1 + idle.margins) / (1 + shifts) - 1)
        else:
            idle = changed.task(peak).assess()
        worst = worst_outages(idle)
        scope = scope._replace(outages=worst[usable[1 + worst]][:WATCHED_OUTAGES])
    task = changed.narrowed(*scope).task(peak)
    idle = task.assess()
    lowering, raising = worth_of_moves(
        task, idle._replace(shadow_prices=(idle.margins < 0).astype(float))
    )
    n = len(scope.customers)
    generators = np.union1d(most_useful(lowering[n:], 2), most_useful(raising[n:], 2))
    return fit._replace(scope=with_moves(study, scope, most_useful(raising[:n], 8), generators))
