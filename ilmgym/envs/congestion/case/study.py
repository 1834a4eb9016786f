"""A congestion market from its parameters, with defaults that suit any network."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.envs.common.contracts import CostModel
from ilmgym.envs.common.networks import details_left_out, open_network
from ilmgym.envs.congestion.case.params import (
    Case,
    Customers,
    StudyParams,
    papers_case,
    read_customers,
    seeded_customers,
)
from ilmgym.envs.congestion.model import Conditions, Relief, Schedule, Security, own_schedule
from ilmgym.envs.congestion.solve import Task
from ilmgym.errors import InputError
from ilmgym.physics.checks.base import Check
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.outages import parse_outages
from ilmgym.plugins.checks import check_class, make_checks
from ilmgym.progress import track

_MOST_SEEDED_CUSTOMERS, _MOST_GENERATORS, _MOST_SCREENED = 100, 60, 500
_FINE_IN_BLACKOUTS = 5.0
_INTACT_HEADROOM, _SHARE_AFTER_OUTAGE, _SHARE_OF_LARGEST = 1.25, 0.75, 0.1


@dataclass(frozen=True, eq=False)
class Study:
    params: StudyParams
    case: Case
    """The defaults, with what the user has set in their place."""
    is_papers: bool
    """Whether those defaults are Wu's."""
    relief: Relief
    conditions: Conditions
    """The network's own load, the true types and the high redispatch price: a batch of one."""
    own_ratings: bool
    left_out: Mapping[str, str]
    """The outages that were considered and are not secured against, each with the cause."""
    notes: tuple[str, ...]

    @property
    def remarks(self) -> tuple[str, ...]:
        checks = self.relief.security.checks.values()
        return (*self.notes, *(remark for check in checks for remark in check.remarks))

    def at_level(self, level: float) -> Conditions:
        schedule = Schedule(*(level * each for each in self.conditions.schedule))
        return self.conditions._replace(schedule=schedule)

    def drawn(self, chance: Chance, level: Floats) -> Conditions:
        """Hours at these levels of load, in which the loads, types and price stray at random."""
        (load_mw, load_mvar, gen_mw), types, _ = self.conditions
        n_bus, (low, high) = load_mw.shape[1], self.case.redispatch_prices
        luck = chance.uniform(-1.0, 1.0, n_bus + types.shape[1] + 1)
        factor = level[:, None] * (1 + self.case.load_spread * luck[:, :n_bus])
        total = (factor * self._load_shares).sum(axis=1, keepdims=True)
        return Conditions(
            Schedule(factor * load_mw, factor * load_mvar, total * gen_mw),
            types + self._type_reach * luck[:, n_bus:-1],
            (high + low) / 2 + (high - low) / 2 * luck[:, -1],
        )

    @cached_property
    def _load_shares(self) -> Floats:
        own_mw = np.abs(self.conditions.schedule.load_mw)
        return own_mw / own_mw.sum()

    @cached_property
    def _type_reach(self) -> Floats:
        """Types stay eligible, and short of 1, where interruption would be all but free."""
        types = self.conditions.types
        headroom = np.minimum(types - self.relief.marginal_type, (1 - types) / 2)
        return np.minimum(self.case.type_spread, 0.99 * headroom)

    def task(self, conditions: Conditions) -> Task:
        """Securing every contingency in one hour, by preventive moves."""
        return Task(self.relief, conditions, np.arange(self.relief.security.n_contingencies))

    def narrowed(self, outages: Ints, customers: Ints, generators: Ints) -> "Study":
        """With only these positions among its outages, customers and generators."""
        relief, old = self.relief, self.relief.security
        chosen = old.outages[outages], old.customers[customers], old.generators[generators]
        each_has_its_own = len(self.params.outage_probability or ()) > 1
        relief = replace(
            relief,
            security=Security(old.network, old.checks, *chosen),
            curtailable_share=relief.curtailable_share[customers],
            gen_min_mw=relief.gen_min_mw[generators],
            gen_max_mw=relief.gen_max_mw[generators],
            outage_weights=relief.outage_weights[outages]
            if each_has_its_own
            else _outage_weights(self.params, self.case, len(outages)),
        )
        conditions = self.conditions._replace(types=self.conditions.types[:, customers])
        return replace(self, relief=relief, conditions=conditions)

    def with_limits(self, rating_mva: Floats, settings: Mapping[str, Any]) -> "Study":
        """With other ratings, and further parameters of the checks."""
        old, stated = self.relief.security, self.params.check_settings | dict(settings)
        params = self.params.model_copy(update={"check_settings": stated})
        same = np.array_equal(rating_mva, old.network.rating_mva)
        network = old.network if same else old.network.replace(rating_mva=rating_mva)
        checks = _checks(params, network)
        security = Security(network, checks, old.outages, old.customers, old.generators)
        return replace(self, params=params, relief=replace(self.relief, security=security))


def build_study(params: StudyParams, to_shortlist: bool = False) -> Study:
    """The market with every outage and move that it may have.

    If a few are `to_shortlist` later, only the outages of the fullest branches are considered.
    """
    network, preset = open_network(params)
    paper, schedule = papers_case(preset, params.checks), own_schedule(network)
    case = (paper or Case()).overridden(params)
    notes = [*network.remarks, *details_left_out(network, ("piecewise_costs", "free_mvar"))]
    names = case.outages if case.outages is not None else ("all",)
    named = parse_outages(network, names, generators=False, islanding=True)
    few = params.scope != "full" and (not named.is_all or (to_shortlist and case.outages is None))
    screened = cache(lambda own=network: _screen(own, _MOST_SCREENED if few else own.n_branch))

    lacking = np.isinf(network.rating_mva).all()
    if params.ratings == "auto" and "thermal" in params.checks and paper is None:
        lacking = (screened().worst_mva <= network.rating_mva).all()
    if derived := params.ratings == "derived" or (lacking and "thermal" in params.checks):
        network = network.replace(rating_mva=_derived_ratings_mva(screened()))
        notes.append(f"The ratings of {network.name} are derived from its flows.")
    checks, outages, left_out = _checks(params, network), named.branches, {}
    if params.scope == "full" and named.is_all and not any(c.post_outage for c in checks.values()):
        outages = outages[:0]
    elif named.is_all:
        outages, cause = screened().outages, "split the network or have no power flow"
        left_out = {network.branch_names[k]: cause for k in screened().left_out}
        notes += left_out_remark(left_out, cause, params.scope == "full")

    customers = _customers(params, case, network, notes)
    generators = _generators(params, case, network, schedule.gen_mw[0])
    if (reach_mw := case.max_redispatch_mw) is None:
        reach_mw = params.redispatch_share * float(np.abs(network.load_mw).sum())
    limited = case.generator_limits
    relief = Relief(
        security=Security(network, checks, outages, customers.buses, generators),
        costs=CostModel(case.k1, case.k2),
        marginal_type=params.marginal_type,
        curtailable_share=customers.curtailable_share,
        corrective_share=case.corrective_share,
        gen_min_mw=network.gen_min_mw[generators] if limited else np.zeros(len(generators)),
        gen_max_mw=np.where(limited, network.gen_max_mw[generators], np.inf),
        max_redispatch_mw=reach_mw,
        outage_weights=_outage_weights(params, case, len(outages), named.is_all and to_shortlist),
        fine=params.fine or default_fine(network, CostModel(case.k1, case.k2), paper or Case()),
    )
    if not relief.security.labels:
        raise InputError(f"checks: {', '.join(checks)} set no limit on {network.name}; add another")
    conditions = Conditions(schedule, customers.types[None], np.array(case.redispatch_prices[1:]))
    facts = not derived, left_out, tuple(notes)
    return Study(params, case, paper is not None, relief, conditions, *facts)


def left_out_remark(names: Iterable[str], cause: str, at_length: bool) -> list[str]:
    names, most = list(names), 80 if at_length else 12
    listed = ", ".join(names[:most]) + (", ..." if len(names) > most else ".")
    return [f"{len(names)} outage(s) {cause}, and are left out: {listed}"] if names else []


def _checks(params: StudyParams, network: Network) -> dict[str, Check]:
    """A market may have a check's parameter as a field, to give it another default."""
    theirs = {name for check in params.checks for name in check_class(check).Params.model_fields}
    settings = {name: value for name, value in params if name in theirs} | params.check_settings
    checks = make_checks(params.checks, network, settings)
    return {name: check.with_fixed_set_points() for name, check in checks.items()}


def _outage_weights(params: StudyParams, case: Case, count: int, for_now: bool = False) -> Floats:
    """By default Wu's, but at most a half in all. So too `for_now`, until outages are chosen."""
    weights = params.outage_probability
    if weights is None or (for_now and len(weights) == 1):
        weights = (min(case.outage_probability, 0.5 / max(count, 1)),)
    if len(weights) not in (1, count):
        raise InputError(f"outage_probability: give one value, or one for each of {count} outages")
    if (total := np.resize(weights, count).sum()) > 1 + 1e-9:
        raise InputError(f"outage_probability: the {count} outages add up to {total:g}, over 1")
    return np.resize(np.array(weights, float), count)


def default_fine(network: Network, costs: CostModel, case: Case) -> float:
    """A case's own fine rises with the customers' costs, so that security stays worth buying."""
    fine = _fine(network, costs, case)
    if case.fine is None:
        return fine
    return case.fine * max(1.0, fine / _fine(network, CostModel(case.k1, case.k2), case))


def _fine(network: Network, costs: CostModel, case: Case) -> float:
    """Five times the cost of interrupting the ten largest loads in full, at type 0."""
    largest_mw = np.sort(np.abs(network.load_mw))[-10:]
    cost = max(costs.cost(largest_mw, 0.0).sum(), case.redispatch_prices[1] * largest_mw.sum())
    return _FINE_IN_BLACKOUTS * float(cost)


class _Screen(NamedTuple):
    outages: Ints
    """Those that leave the network in one piece, with a power flow."""
    left_out: Ints
    intact_mva: Floats
    worst_mva: Floats
    """Each branch's greatest flow, in the measure that its rating limits."""


def _screen(network: Network, count: int) -> _Screen:
    """The single outages of the `count` branches that carry the most."""
    unit_rated = network.replace(rating_mva=1.0)
    intact = power_flow(unit_rated)
    tried, worst_mva, solved = _largest(intact.loading[0], count), intact.loading[0], []
    for some in track(np.array_split(tried, 1 + len(tried) // _MOST_SCREENED), "Screening outages"):
        out = some[:, None] == np.arange(network.n_branch)
        after = power_flow(unit_rated, branch_out=out, start=intact.voltage)
        worst_mva = np.vstack([worst_mva, after.loading[after.solved]]).max(axis=0)
        solved.append(after.solved)
    kept = np.concatenate(solved)
    return _Screen(tried[kept], tried[~kept], intact.loading[0], worst_mva)


def _derived_ratings_mva(flows: _Screen) -> Floats:
    """Ratings that the intact network meets with headroom, and that some outages break."""
    needed = np.maximum(_INTACT_HEADROOM * flows.intact_mva, _SHARE_AFTER_OUTAGE * flows.worst_mva)
    return np.maximum(needed, _SHARE_OF_LARGEST * flows.intact_mva.max())


def _customers(params: StudyParams, case: Case, network: Network, notes: list[str]) -> Customers:
    if case.customers is not None:
        customers = read_customers(case.customers, network, case.curtailable_share)
    else:
        customers = seeded_customers(network, case.curtailable_share, params.type_seed)
        notes.append("Customers' types are drawn at random; set customers=FILE to give them.")
    eligible = (customers.types > params.marginal_type + 1e-9) & (params.means != "redispatch")
    customers = customers.only(np.flatnonzero(eligible))
    if case.customers is None and params.scope != "full":
        return customers.only(_largest(network.load_mw[customers.buses], _MOST_SEEDED_CUSTOMERS))
    return customers


def _generators(params: StudyParams, case: Case, network: Network, gen_mw: Floats) -> Ints:
    """Positions, with the slack's first if it is among them."""
    buses = case.generators
    if params.means == "curtailment" or buses == ():
        return np.zeros(0, np.int64)
    if buses is None and params.scope == "full":
        # A unit at zero output counts if it has a capacity, which a condenser has not.
        has_range = network.gen_max_mw > np.maximum(network.gen_min_mw, 0)
        chosen = np.flatnonzero(has_range & ((gen_mw > 0) | np.isfinite(network.gen_max_mw)))
    elif buses is None:
        # A unit without output is a condenser, or is not committed.
        running = np.flatnonzero(gen_mw > 0)
        chosen = running[_largest(gen_mw[running], _MOST_GENERATORS)]
    else:
        chosen = np.unique(np.concatenate([network.gens_at(bus, "generators") for bus in buses]))
        if len(chosen) == 1:
            raise InputError("generators: redispatch sums to zero, so name at least two")
    # A second slack bus follows the flow, whatever it is told.
    chosen = chosen[~np.isin(network.gen_bus[chosen], network.slack_buses[1:])]
    chosen = chosen[np.argsort(chosen != network.slack_gen, kind="stable")]
    return chosen if len(chosen) > 1 else chosen[:0]


def _largest(sizes: Floats, count: int) -> Ints:
    return np.sort(np.argsort(-sizes, kind="stable")[:count])
