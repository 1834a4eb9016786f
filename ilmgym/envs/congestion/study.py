"""A congestion market, built from its parameters."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.common.contracts import CostModel
from ilmgym.envs.congestion import screening
from ilmgym.envs.congestion.case import Case, Customers, case_for, read_customers, seeded_customers
from ilmgym.envs.congestion.params import StudyParams
from ilmgym.envs.congestion.problem import Conditions, Relief
from ilmgym.envs.congestion.security import Schedule, Security, own_schedule
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.plugins.checks import make_checks
from ilmgym.plugins.networks import load_network

T = TypeVar("T")

_MOST_SEEDED_CUSTOMERS, _MOST_GENERATORS = 100, 60
_FINE_IN_BLACKOUTS = 5.0


@dataclass(frozen=True, eq=False)
class Study:
    relief: Relief
    conditions: Conditions
    """The network's own load, the true types and the high redispatch price: a batch of one."""
    case: Case
    remarks: tuple[str, ...]

    def at_level(self, level: float) -> Conditions:
        schedule = Schedule(*(level * each for each in self.conditions.schedule))
        return self.conditions._replace(schedule=schedule)

    def narrowed(self, outages: Ints, customers: Ints, generators: Ints, **rules: Any) -> "Study":
        """With only these positions among its outages, customers and generators."""
        relief, old = self.relief, self.relief.security
        chosen = old.outages[outages], old.customers[customers], old.generators[generators]
        rules.setdefault("outage_weights", relief.outage_weights[outages])
        relief = replace(
            relief,
            security=Security(old.network, old.checks, *chosen),
            curtailable_share=relief.curtailable_share[customers],
            gen_min_mw=relief.gen_min_mw[generators],
            gen_max_mw=relief.gen_max_mw[generators],
            **rules,
        )
        conditions = self.conditions._replace(types=self.conditions.types[:, customers])
        return replace(self, relief=relief, conditions=conditions)


def given(value: T | None, default: T) -> T:
    return default if value is None else value


def build_study(params: StudyParams, redispatch_share: float = 1.0) -> Study:
    """Unless it is set, a generator moves by at most `redispatch_share` of the total load."""
    network = load_network(params.network)
    case, schedule = case_for(network, params.checks), own_schedule(network)
    remarks: list[str] = []
    network, outages = _ratings_and_outages(params, case, network, remarks)
    checks = make_checks(params.checks, network, params.check_settings)
    remarks += [remark for check in checks.values() for remark in check.remarks]
    customers = _customers(params, case, network, remarks)
    generators = _generators(params, case, network, schedule.gen_mw[0])

    costs = CostModel(given(params.k1, case.k1), given(params.k2, case.k2))
    limited = given(params.generator_limits, case.generator_limits)
    reach_mw = given(case.max_redispatch_mw, redispatch_share * np.abs(network.load_mw).sum())
    relief = Relief(
        security=Security(network, checks, outages, customers.buses, generators),
        costs=costs,
        marginal_type=params.marginal_type,
        curtailable_share=customers.curtailable_share,
        corrective_share=given(params.corrective_share, case.corrective_share),
        gen_min_mw=network.gen_min_mw[generators] if limited else np.zeros(len(generators)),
        gen_max_mw=np.where(limited, network.gen_max_mw[generators], np.inf),
        max_redispatch_mw=given(params.max_redispatch_mw, float(reach_mw)),
        outage_weights=outage_weights(params, case, len(outages)),
        fine=params.fine or _default_fine(network, costs, case),
    )
    if not relief.security.labels:
        raise InputError(f"checks: {', '.join(checks)} set no limit on {network.name}; add another")
    price = np.array(case.redispatch_prices[1:])
    return Study(relief, Conditions(schedule, customers.types[None], price), case, tuple(remarks))


def outage_weights(params: StudyParams, case: Case, count: int) -> Floats:
    """By default the thesis's, but at most a half in all."""
    default = min(case.outage_probability, 0.5 / max(count, 1))
    weights = given(params.outage_probability, (default,))
    if len(weights) not in (1, count):
        raise InputError(f"outage_probability: give one value, or one for each of {count} outages")
    if (total := np.resize(weights, count).sum()) > 1 + 1e-9:
        raise InputError(f"outage_probability: the {count} outages add up to {total:g}, over 1")
    return np.resize(np.array(weights, float), count)


def _default_fine(network: Network, costs: CostModel, case: Case) -> float:
    """A case's own fine rises with dearer customers, or security would stop being worth buying."""
    fine = _fine(network, costs, case)
    if case.fine is None:
        return fine
    return case.fine * max(1.0, fine / _fine(network, CostModel(case.k1, case.k2), case))


def _fine(network: Network, costs: CostModel, case: Case) -> float:
    """Five times the cost of interrupting the ten largest loads in full, at type 0."""
    largest_mw = np.sort(np.abs(network.load_mw))[-10:]
    cost = max(costs.cost(largest_mw, 0.0).sum(), case.redispatch_prices[1] * largest_mw.sum())
    return _FINE_IN_BLACKOUTS * float(cost)


def _ratings_and_outages(
    params: StudyParams, case: Case, network: Network, remarks: list[str]
) -> tuple[Network, Ints]:
    own, names = network, given(params.outages, case.outages or ("all",))
    if params.outages is None and case.outages == ():
        names = ("intact",)
    screened = cache(lambda: screening.screen(own))
    lacking = np.isinf(own.rating_mva).all()
    if params.ratings == "auto" and "thermal" in params.checks and case.customers is None:
        lacking = (screened().worst_mva <= own.rating_mva).all()
    if params.ratings == "derived" or (lacking and "thermal" in params.checks):
        network = own.replace(rating_mva=screening.derived_ratings_mva(screened()))
        remarks.append(f"The ratings of {own.name} are derived from its flows.")
    if names == ("all",):
        if len(left_out := screened().left_out):
            listed = ", ".join(own.branch_names[k] for k in left_out[:12])
            remarks.append(
                f"{len(left_out)} outage(s) split the network or have no power flow, and are left "
                f"out: {listed}{', ...' if len(left_out) > 12 else '.'}"
            )
        if own.n_branch > screening.MOST_OUTAGES:
            remarks.append(f"Only the {screening.MOST_OUTAGES} fullest branches are taken out.")
        return network, screened().outages
    outages = [] if names == ("intact",) else [own.branch_index(each, "outages") for each in names]
    if len(set(outages)) < len(outages):
        raise InputError("outages: name each branch once")
    return network, np.array(outages, dtype=np.int64)


def _customers(params: StudyParams, case: Case, network: Network, remarks: list[str]) -> Customers:
    share = given(params.curtailable_share, case.curtailable_share)
    if (path := params.customers or case.customers) is not None:
        customers = read_customers(path, network, share)
    else:
        customers = seeded_customers(network, share, params.type_seed)
        remarks.append("Customers' types are drawn at random; set customers=FILE to give them.")
    eligible = (customers.types > params.marginal_type + 1e-9) & (params.means != "redispatch")
    customers = customers.only(np.flatnonzero(eligible))
    if path is None:
        return customers.only(_largest(network.load_mw[customers.buses], _MOST_SEEDED_CUSTOMERS))
    return customers


def _generators(params: StudyParams, case: Case, network: Network, gen_mw: Floats) -> Ints:
    """Positions, with the slack's first if it is among them."""
    buses = given(params.generators, case.generators)
    if params.means == "curtailment" or buses == ():
        return np.zeros(0, np.int64)
    if buses is None:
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
