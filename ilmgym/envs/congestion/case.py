"""A congestion market from its parameters, with Wu's settings or defaults for any network."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import field_validator

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.data.tables.read import bundled, integer, number, read_table
from ilmgym.envs.common.checks import CheckParams, checks_param
from ilmgym.envs.common.contracts import CostModel
from ilmgym.envs.congestion.model import (
    INTACT,
    Conditions,
    Mode,
    Relief,
    Schedule,
    Security,
    own_schedule,
)
from ilmgym.envs.congestion.solve import Point, Task, minimise, solve_quickly
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.plugins.checks import make_checks
from ilmgym.plugins.networks import load_network

BY_CASE = "If unset, Wu's"


class StudyParams(CheckParams):
    """Unset values follow the network: see `Case`."""

    network: Any = param("ieee30_wu", "A name, a MATPOWER .m file, or a pandapower net or file")
    checks: tuple[str, ...] = checks_param("thermal", min_length=1)
    mode: Mode = param("preventive", "Act before an outage, after it, or both")
    outages: tuple[str, ...] | None = param(
        None, "Branches such as 2-5, or `all`, or `none`. If unset, Wu's, or screened"
    )
    outage_probability: tuple[float, ...] | None = param(
        None, f"One for all outages, or one for each. {BY_CASE}"
    )
    customers: str | Path | None = param(
        None, "File with bus, type and optionally curtailable_share. If unset, Wu's, or seeded"
    )
    type_seed: int = param(0, "Seed of the customers' types, where no file gives them", ge=0)
    generators: tuple[int, ...] | None = param(
        None, "Buses whose generators can be redispatched. If unset, Wu's, or all"
    )
    means: Literal["both", "curtailment", "redispatch"] = param("both", "What the operator may use")
    k1: float | None = param(None, f"Quadratic cost of interruption. {BY_CASE}", "$/MW²h", ge=0)
    k2: float | None = param(None, f"Linear cost at type 0. {BY_CASE}", "$/MWh", ge=0)
    marginal_type: float = param(0.4, "Only higher types are curtailed", ge=0, lt=1)
    curtailable_share: float | None = param(None, f"Of each load. {BY_CASE}", ge=0, le=1)
    corrective_share: float | None = param(
        None, f"Post-contingency capability, of a load or a generator's room. {BY_CASE}", ge=0, le=1
    )
    max_redispatch_mw: float | None = param(None, "The most that a generator moves", "MW", ge=0)
    generator_limits: bool | None = param(
        None, "Keep to the network's output limits. If unset, yes, except on ne39_wu"
    )
    ratings: Literal["network", "derived", "auto"] = param(
        "network", "The network's own, derived from its flows, or derived if its own never bind"
    )
    fine: float | None = param(
        None, "The price of a limit broken by 100 %. If unset, it follows the network", "$/h", gt=0
    )

    _no_entries = none_is_empty("outages", "generators")

    @field_validator("outages", "outage_probability", "generators", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, int | float) else value

    @field_validator("generators")
    @classmethod
    def _no_repeats(cls, value: Any) -> Any:
        if value is not None and len(set(value)) < len(value):
            raise ValueError("name each of the generators once")
        return value

    @field_validator("outage_probability")
    @classmethod
    def _probabilities(cls, value: Any) -> Any:
        if value is not None and not (value and all(0 < each <= 1 for each in value)):
            raise ValueError("a probability must be above 0 and at most 1")
        return value


class ReliefParams(StudyParams, LoadParams):
    ratings: Literal["network", "derived", "auto"] = param(
        "auto", StudyParams.model_fields["ratings"].description or ""
    )
    load_levels: tuple[float, float] | None = param(
        None, "Least and greatest load, as shares of the network's. If unset, 0.6,1 (not ne39_wu)"
    )
    load_spread: float | None = param(
        None, "How far each load strays from the level, as a share. If unset, 0.05", ge=0, lt=1
    )
    type_spread: float = param(0.1, "How far each customer's type strays", ge=0, le=1)
    redispatch_prices: tuple[float, float] | None = param(
        None, f"Least and greatest price of redispatch. {BY_CASE}", "$/MWh"
    )

    @field_validator("load_levels", "redispatch_prices")
    @classmethod
    def _ranges(cls, value: Any) -> Any:
        if value is not None and not 0 < value[0] <= value[1]:
            raise ValueError("give two numbers above 0, the lesser first")
        return value


_SEEDED_TYPES = np.arange(2, 20) / 20


class Customers(NamedTuple):
    buses: Ints
    """Positions in the network."""
    types: Floats
    curtailable_share: Floats

    def only(self, rows: Ints) -> "Customers":
        return Customers(self.buses[rows], self.types[rows], self.curtailable_share[rows])


def read_customers(path: str | Path, network: Network, curtailable_share: float) -> Customers:
    """A table of `bus`, `type` and, if it differs by customer, `curtailable_share`."""
    columns = [
        integer("bus", aliases=("bus_id", "node")),
        number("type", aliases=("load_type", "customer_type", "theta"), ge=0, le=1),
        number("curtailable_share", curtailable_share, aliases=("share",), ge=0, le=1),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    buses, first_row = table.buses(network), dict[int, int]()
    for row, (bus, bus_id) in enumerate(zip(buses.tolist(), table["bus"], strict=True)):
        if network.load_mw[bus] <= 0:
            raise table.error(row, "bus", f"bus {bus_id} of {network.name} has no load to curtail")
        if (first := first_row.setdefault(bus, row)) != row:
            cause = f"bus {bus_id} already has a customer, on line {table.lines[first]}"
            raise table.error(row, "bus", cause)
    return Customers(buses, table["type"], table["curtailable_share"])


def seeded_customers(network: Network, curtailable_share: float, seed: int) -> Customers:
    """Every load, with one of Wu's types 0.1, 0.15, ..., 0.95 drawn uniformly."""
    buses = np.flatnonzero(network.load_mw > 0)
    types = np.random.default_rng(seed).choice(_SEEDED_TYPES, len(buses))
    return Customers(buses, types, np.full(len(buses), curtailable_share))


@dataclass(frozen=True)
class Case:
    """Defaults that depend on the network. These are chapter 5's, which suit any.

    The congestion environments' parameters of the same names give the meanings and units.
    """

    customers: Path | None = None
    generators: tuple[int, ...] | None = None
    outages: tuple[str, ...] | None = None
    outage_probability: float = 0.05
    k1: float = 0.0025
    k2: float = 23.0
    curtailable_share: float = 0.4
    corrective_share: float = 0.4
    redispatch_prices: tuple[float, float] = (2.0, 10.0)
    generator_limits: bool = True

    # The rest is not Wu's.
    load_levels: tuple[float, float] = (0.6, 1.0)
    load_spread: float = 0.05
    max_redispatch_mw: float | None = None
    fine: float | None = None


_CHAPTER_5 = Case(
    customers=bundled("wu/ieee30_customers.csv"),
    generators=(1, 2, 11, 13),
    outages=("1-3", "3-4", "2-5"),
    fine=20_000.0,
)
_CHAPTER_6 = Case(
    customers=bundled("wu/ne39_customers_chapter6.csv"),
    generators=(31, 32, 33),
    outage_probability=0.02,
    curtailable_share=0.25,
    corrective_share=0.25,
    redispatch_prices=(5.0, 15.0),
    # Wu prints no output limits, and the printed moves break those of the standard case.
    generator_limits=False,
    load_levels=(0.92, 1.0),
    load_spread=0.02,
    max_redispatch_mw=300.0,
    fine=40_000.0,
)
_CHAPTER_7 = replace(
    _CHAPTER_6,
    customers=bundled("wu/ne39_customers_chapter7.csv"),
    generators=(30, 32, 37),
    k1=0.05,
    k2=460.0,
    curtailable_share=0.2,  # inferred from Table 7.2
    redispatch_prices=(6.0, 12.0),
    load_levels=(0.94, 1.0),
    fine=500_000.0,
)
_OUTAGES_39 = {"thermal": ("6-7", "13-14"), "vsm": ("3-4", "4-5", "8-9", "9-39", "15-16")}


def case_for(network: Network, checks: Collection[str]) -> Case:
    """Wu's settings on its own networks. On 39 buses the checks decide the chapter."""
    if network.name == "ieee30_wu":
        return _CHAPTER_5
    if network.name != "ne39_wu":
        return Case()
    outages = tuple(
        name for check, names in _OUTAGES_39.items() if check in checks for name in names
    )
    if "cct" in checks:
        return replace(_CHAPTER_7, outages=outages)
    return replace(_CHAPTER_6, outages=outages or _OUTAGES_39["thermal"])


MOST_OUTAGES = 500
_INTACT_HEADROOM, _SHARE_AFTER_OUTAGE, _SHARE_OF_LARGEST = 1.25, 0.75, 0.1
_WATCHED_OUTAGES, _TRIED_OUTAGES, _FEWEST_CUSTOMERS, _FEWEST_GENERATORS = 3, 20, 6, 3


class Screen(NamedTuple):
    """The single outages of the `MOST_OUTAGES` branches that carry the most."""

    outages: Ints
    """Those that leave the network in one piece, with a power flow."""
    left_out: Ints
    intact_mva: Floats
    worst_mva: Floats
    """Each branch's greatest flow, in the measure that its rating limits."""


def screen(network: Network) -> Screen:
    unit_rated = network.replace(rating_mva=1.0)
    intact = power_flow(unit_rated)
    tried = np.sort(np.argsort(-intact.loading[0], kind="stable")[:MOST_OUTAGES])
    out = tried[:, None] == np.arange(network.n_branch)
    after = power_flow(unit_rated, branch_out=out, start=intact.voltage)
    worst_mva = np.vstack([intact.loading, after.loading[after.solved]]).max(axis=0)
    return Screen(tried[after.solved], tried[~after.solved], intact.loading[0], worst_mva)


def derived_ratings_mva(flows: Screen) -> Floats:
    """Ratings that the intact network meets with room to spare, and that some outages break."""
    needed = np.maximum(_INTACT_HEADROOM * flows.intact_mva, _SHARE_AFTER_OUTAGE * flows.worst_mva)
    return np.maximum(needed, _SHARE_OF_LARGEST * flows.intact_mva.max())


def worst_curable_contingencies(relief: Relief, peak: Conditions) -> Ints:
    """Up to three of the outages that break the limits most, which one plan can secure together.

    If no outage can be secured, the three worst.
    """
    security = relief.security
    contingencies = np.arange(security.n_contingencies)
    margins = security.margins(peak.schedule, np.zeros((1, security.n_moves)), contingencies[None])[
        0
    ]
    shortfall = np.maximum(-margins, 0).sum(axis=1).round(9)
    worst = np.argsort(-shortfall, kind="stable")
    worst = worst[shortfall[worst] > shortfall[INTACT]][:_TRIED_OUTAGES]
    chosen: list[int] = []
    for contingency in worst.tolist():
        if len(chosen) < _WATCHED_OUTAGES and _remedy(relief, peak, [*chosen, contingency]).secure:
            chosen.append(contingency)
    return np.array(chosen) if chosen else worst[:_WATCHED_OUTAGES]


def useful_moves(relief: Relief, peak: Conditions) -> tuple[Ints, Ints]:
    """The customers and the generators that the remedy at `peak` uses, and the next most useful."""
    security, n = relief.security, len(relief.security.customers)
    contingencies = np.arange(security.n_contingencies)
    remedy = _remedy(relief, peak, contingencies[1:].tolist())
    used = remedy.plan[0] != 0
    values = np.zeros(security.n_moves)
    if security.n_moves:
        slopes = security.slopes(
            peak.schedule, remedy.plan.repeat(len(contingencies), axis=0), contingencies
        )
        values = np.einsum("sk,skm->m", remedy.shadow_prices, slopes)
        values[n:] -= np.median(values[n:]) if security.n_moves > n else 0.0
    lower, upper = relief.bounds(peak)
    worth = np.where(used, np.inf, np.maximum(values * lower[0], values * upper[0]))

    def best(part: slice, fewest: int) -> Ints:
        return np.sort(np.argsort(-worth[part], kind="stable")[: max(fewest, used[part].sum())])

    return best(slice(n), _FEWEST_CUSTOMERS), best(slice(n, None), _FEWEST_GENERATORS)


def _remedy(relief: Relief, peak: Conditions, outages: list[int]) -> Point:
    # A remedy must pay well at the market's own fine, to be worth taking in every hour.
    return minimise(Task(relief, peak, np.array([INTACT, *outages])).fined(1 / 4), solve_quickly)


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
    """By default Wu's, but at most a half in all."""
    default = min(case.outage_probability, 0.5 / max(count, 1))
    weights = given(params.outage_probability, (default,))
    if len(weights) not in (1, count):
        raise InputError(f"outage_probability: give one value, or one for each of {count} outages")
    if (total := np.resize(weights, count).sum()) > 1 + 1e-9:
        raise InputError(f"outage_probability: the {count} outages add up to {total:g}, over 1")
    return np.resize(np.array(weights, float), count)


def _default_fine(network: Network, costs: CostModel, case: Case) -> float:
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


def _ratings_and_outages(
    params: StudyParams, case: Case, network: Network, remarks: list[str]
) -> tuple[Network, Ints]:
    own, names = network, given(params.outages, case.outages or ("all",))
    if params.outages is None and case.outages == ():
        names = ("intact",)
    screened = cache(lambda: screen(own))
    lacking = np.isinf(own.rating_mva).all()
    if params.ratings == "auto" and "thermal" in params.checks and case.customers is None:
        lacking = (screened().worst_mva <= own.rating_mva).all()
    if params.ratings == "derived" or (lacking and "thermal" in params.checks):
        network = own.replace(rating_mva=derived_ratings_mva(screened()))
        remarks.append(f"The ratings of {own.name} are derived from its flows.")
    if names == ("all",):
        if len(left_out := screened().left_out):
            listed = ", ".join(own.branch_names[k] for k in left_out[:12])
            remarks.append(
                f"{len(left_out)} outage(s) split the network or have no power flow, and are left "
                f"out: {listed}{', ...' if len(left_out) > 12 else '.'}"
            )
        if own.n_branch > MOST_OUTAGES:
            remarks.append(f"Only the {MOST_OUTAGES} fullest branches are taken out.")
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


OBSERVATION_LIMIT = 5.0
_REDISPATCH_SHARE = 0.1
_SAMPLED_HOURS = 48
_WATCHED_MARGIN, _MOST_WATCHED = 0.02, 24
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
        margins = self._margins(sample, None, np.arange(security.n_contingencies)[None])
        margins = margins.reshape(_SAMPLED_HOURS, -1)
        least = margins.min(axis=0)
        self.binds = bool((least < 0).any())
        varying = np.flatnonzero((least < _WATCHED_MARGIN) & (np.ptp(margins, axis=0) > 1e-9))
        watched = np.sort(varying[np.argsort(least[varying], kind="stable")[:_MOST_WATCHED]])
        n_labels = len(security.labels)
        if params.mode == "preventive":
            watched = watched[_telling(margins[:, watched], watched // n_labels, sample)]
        self._contingencies, self._labels = np.divmod(watched, n_labels)
        self._unit = np.maximum(np.ptp(margins[:, watched], axis=0) / 3, 1e-3)
        self._watched, self._positions = np.unique(self._contingencies, return_inverse=True)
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
        self, conditions: Conditions, made_mw: Floats | None = None, contingency: Ints | None = None
    ) -> Floats:
        """What the operator sees after the moves `made_mw`, and once `contingency` is known."""
        if not len(self._contingencies):
            margins = np.zeros((len(conditions.types), 0))
        elif contingency is None:
            margins = self._margins(conditions, made_mw, self._watched[None])
            margins = margins[:, self._positions, self._labels]
        else:
            margins = self._margins(conditions, made_mw, contingency[:, None])[:, 0, self._labels]
            margins = np.where(self._contingencies == contingency[:, None], margins, self._unit)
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

    def _margins(
        self, conditions: Conditions, made_mw: Floats | None, contingencies: Ints
    ) -> Floats:
        moves_mw = (
            self.idle_mw.repeat(len(conditions.types), axis=0) if made_mw is None else made_mw
        )
        return self._security.margins(conditions.schedule, moves_mw, contingencies)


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


def _position(values: Floats, low: float, high: float, least_reach: float) -> Floats:
    return (values - (low + high) / 2) / max((high - low) / 2, least_reach)


def _shortlisted(study: Study, params: ReliefParams, peak_level: float) -> Study:
    """Whatever the user and Wu leave open is narrowed to what matters at peak load."""
    security, case, peak = study.relief.security, study.case, study.at_level(peak_level)
    outages = np.arange(len(security.outages))
    customers, generators = np.arange(len(security.customers)), np.arange(len(security.generators))
    if params.outages is None and case.outages is None:
        outages = worst_curable_contingencies(study.relief, peak) - 1
        weights = outage_weights(params, case, len(outages))
        study = study.narrowed(outages, customers, generators, outage_weights=weights)
        outages = np.arange(len(outages))
    open_customers = params.customers is None and case.customers is None
    open_generators = params.generators is None and case.generators is None
    if open_customers or open_generators:
        useful = useful_moves(study.relief, peak)
        customers = useful[0] if open_customers else customers
        generators = useful[1] if open_generators else generators
        study = study.narrowed(outages, customers, generators)
    return study
