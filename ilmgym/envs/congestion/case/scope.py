"""Which outages, customers and generators take part, where neither the user nor Wu names them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.congestion.case.study import Study, left_out_remark
from ilmgym.envs.congestion.model import INTACT, Conditions
from ilmgym.envs.congestion.solve import Point, Task, minimise, survivable
from ilmgym.envs.congestion.solve.iteration import FEW_CONTINGENCIES
from ilmgym.envs.congestion.solve.programme import solve_quickly, solve_whole

WATCHED_OUTAGES = 3
_TRIED_OUTAGES, _FEWEST_CUSTOMERS, _FEWEST_GENERATORS = 20, 6, 3
_SHARE_OF_FINE = 0.25  # a remedy must pay at this much of the fine, to be worth it in every hour


class Scope(NamedTuple):
    """Positions among a study's outages, customers and generators."""

    outages: Ints
    customers: Ints
    generators: Ints


def whole_scope(study: Study) -> Scope:
    security = study.relief.security
    parts = security.outages, security.customers, security.generators
    return Scope(*(np.arange(len(part)) for part in parts))


def chooses_outages(study: Study) -> bool:
    names = study.case.outages
    return names is None or (study.params.scope == "full" and "all" in map(str.lower, names))


def peak_hours(study: Study) -> list[Conditions]:
    """The hour for which the scope is chosen. A full scope allows for every load at its most."""
    spread = study.case.load_spread / (1 if study.params.scope == "full" else 2)
    return [study.at_level(study.case.load_levels[1] * (1 + spread))]


def choose_scope(study: Study, hours: Sequence[Conditions]) -> Scope:
    """What can be secured in each of `hours`, and in a shortlist only the moves that help."""
    scope = whole_scope(study)
    if study.params.scope == "full":
        for hour in hours if chooses_outages(study) else ():
            task = Task(study.relief, hour, np.append(INTACT, 1 + scope.outages), study.params.mode)
            kept = survivable(task.fined(_SHARE_OF_FINE))[1:]
            scope = scope._replace(outages=scope.outages[kept])
        return scope
    if chooses_outages(study):
        scope = scope._replace(outages=_worst_curable_outages(study, hours))
    if study.case.customers is not None and study.case.generators is not None:
        return scope
    worth = np.max([_worth_in_remedy(study, hour, scope.outages) for hour in hours], axis=0)
    customers, generators = np.split(worth, [len(scope.customers)])
    return with_moves(
        study,
        scope,
        most_useful(customers, _FEWEST_CUSTOMERS),
        most_useful(generators, _FEWEST_GENERATORS),
    )


def with_moves(study: Study, scope: Scope, customers: Ints, generators: Ints) -> Scope:
    """`scope` with these customers and generators, unless the user or Wu has named them."""
    return Scope(
        scope.outages,
        customers if study.case.customers is None else scope.customers,
        generators if study.case.generators is None else scope.generators,
    )


def within(study: Study, scope: Scope) -> Study:
    """The study narrowed to `scope`, with a remark on the outages that were chosen."""
    narrowed, security = study.narrowed(*scope), study.relief.security
    if not (chooses_outages(study) and len(security.outages)):
        return narrowed
    names = np.array(security.network.branch_names)[security.outages]
    if study.params.scope == "full":
        cause = "cannot be survived by one plan together with the others"
        lost = dict.fromkeys(np.delete(names, scope.outages).tolist(), cause)
        notes = (*study.notes, *left_out_remark(lost, cause, at_length=True))
        return replace(narrowed, notes=notes, left_out={**study.left_out, **lost})
    listed = ", ".join(names[scope.outages]) or "none"
    note = f"Of {len(names)} outages, these are secured against: {listed}. See scope=full."
    if not any(check.post_outage for check in security.checks.values()):
        note = "None of the checks applies after an outage, so only the intact network counts."
    return replace(narrowed, notes=(*study.notes, note))


def worst_outages(idle: Point) -> Ints:
    """The outages after which limits are broken by more than before, the worst first."""
    shortfall = np.maximum(-idle.margins, 0).sum(axis=1).round(9)
    worst = np.argsort(-shortfall, kind="stable")
    return worst[shortfall[worst] > shortfall[INTACT]] - 1


def worth_of_moves(task: Task, point: Point) -> Floats:
    """(2, moves): what lowering each move in full, and raising it, is worth at these prices."""
    priced, n = point.shadow_prices != 0, task.terms.n_customers
    values = point.shadow_prices[priced] @ task.slopes(point.plan, priced)
    values[n:] -= np.median(values[n:]) if len(values) > n else 0.0
    return values * np.vstack([task.terms.lower_mw, task.terms.upper_mw])


def most_useful(worth: Floats, fewest: int) -> Ints:
    """All of infinite worth, and the next best up to `fewest`."""
    return np.sort(np.argsort(-worth, kind="stable")[: max(fewest, np.isinf(worth).sum())])


def _worst_curable_outages(study: Study, hours: Sequence[Conditions]) -> Ints:
    """Up to three of the worst that one plan can secure together, or else the three worst."""
    worst = worst_outages(study.task(hours[0]).assess())[:_TRIED_OUTAGES]
    chosen: list[int] = []
    curable = len(worst) and minimise(_remedy(study, hours[0], worst[:0])).secure  # when intact
    for outage in worst.tolist() if curable else ():
        tasks = (_remedy(study, hour, np.array([*chosen, outage])) for hour in hours)
        if len(chosen) < WATCHED_OUTAGES and all(minimise(task).secure for task in tasks):
            chosen.append(outage)
    return np.array(chosen) if chosen else worst[:WATCHED_OUTAGES]


def _worth_in_remedy(study: Study, hour: Conditions, outages: Ints) -> Floats:
    """Infinite for each move that the remedy uses."""
    # Which moves end a hair from zero depends on the solver. Another would change seeded tasks.
    solver = solve_whole if len(outages) < FEW_CONTINGENCIES else solve_quickly
    remedy = minimise(task := _remedy(study, hour, outages), solver=solver)
    return np.where(remedy.plan[0] != 0, np.inf, worth_of_moves(task, remedy).max(axis=0))


def _remedy(study: Study, hour: Conditions, outages: Ints) -> Task:
    return Task(study.relief, hour, np.append(INTACT, 1 + outages)).fined(_SHARE_OF_FINE)
