"""A network with its market, its demand response and its devices, and defaults for each."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadParams
from ilmgym.core.market import take
from ilmgym.data.tables.read import Table, bundled, integer, number, read_table, text
from ilmgym.envs.common.calibration import (
    LoadLevels,
    NotReal,
    calibrated,
    has_own_dispatch,
    require_real,
    trial_positions,
)
from ilmgym.envs.common.checks import CheckParams
from ilmgym.envs.common.columns import (
    named,
    position,
    replaced,
    require,
    require_positive,
    unused_draws,
)
from ilmgym.envs.common.networks import NetworkParams, Opened, details_left_out, network_param
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.common.requirements import Requirements
from ilmgym.envs.facts.kernel import Controls, Settlement
from ilmgym.envs.facts.model import (
    NO_BIDS,
    Bids,
    Blocks,
    Case,
    Device,
    ElasticDemand,
    EnergyMarket,
    Hour,
    Schedule,
    bid_blocks,
)
from ilmgym.envs.facts.solve import Effort, Redispatcher, is_secure, with_planned_voltages
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.dc_flow import dc_flow, transfer_factors
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Solution
from ilmgym.physics.topology import bridges
from ilmgym.plugins.checks import make_checks

PAPER_NETWORK = "ieee30_yousefi"
PAPER_BUSES = (7, 8, 12, 17, 19, 21, 30)
"""Table 2."""

_PAPER_INCENTIVES = (50.0, 100.0)
_INCENTIVE_SHARES = (0.3, 0.6)
_ASSUMED_MARGINAL_COSTS = (20.0, 40.0)
_WIDEST_OUTPUT = 3.0  # times the total load: it stands in for a missing limit

_OTHER_LOAD_LEVELS = (
    (0.75, 1.0),
    (0.7, 0.9),
    (0.6, 0.8),
    (0.9, 1.0),
    (0.5, 0.65),
    (0.35, 0.5),
    (0.2, 0.3),
    (1.0, 1.2),
)
_WIDER_LEVELS, _MORE_NOISE = (0.99, 1.02), 1.25

_NO_EFFECT = 1e-9
_MOST_COMPENSATION = 0.5  # appendix A.1
_SVC_OVER_LARGEST_LOAD = 0.5  # as in the paper's case: 15 Mvar, and 30 MW at bus 8
_PRICE = ("price", "price_usd_per_mwh")
_SVC_COLUMNS = {
    "transformer_x_pu": 0.0,
    "slope_pu": 0.0,
    "min_reference_pu": -np.inf,
    "max_reference_pu": np.inf,
}


class CaseParams(NetworkParams):
    network: Any = network_param(PAPER_NETWORK)
    dr: bool = param(True, "Whether demand response may be called")
    facts: bool = param(True, "Whether the FACTS devices may be used")
    blocks: str | Path | None = param(None, "File of DR blocks: bus, size_mw, price_per_mwh")
    dr_buses: tuple[int, ...] | None = param(None, "The buses whose elastic demand bids")
    dr_count: int | None = param(None, "Choose this many DR buses by shift factor", ge=1)
    incentives: tuple[float, ...] | None = param(None, "The rising prices of the blocks", "$/MWh")
    penalty_ratio: float = param(
        1.5, "Penalty for not cutting, as a multiple of the incentive", ge=0
    )
    elasticity: float = param(-0.1, "Relative change of load for a relative change of price", lt=0)
    devices: str | Path | None = param(None, "File of devices: device, at, min_pu, max_pu")
    ratings: dict[str, float] | None = param(None, "Ratings to change, as FROM-TO=value", "MVA")
    payment: Literal["absolute", "signed"] = param(
        "absolute", "Pay for any change in a generator's cost, as the paper does, or refund savings"
    )
    regulation: float = param(
        1.0, "The share of its range by which a generator may move", ge=0, le=1
    )
    violation_factor: float = param(
        100.0, "Penalty for an MVA of overload, as a multiple of the energy price", gt=0
    )

    _no_blocks = none_is_empty("dr_buses")

    @model_validator(mode="after")
    def _one_source_of_blocks(self) -> Self:
        given = [name for name in ("blocks", "dr_buses", "dr_count") if getattr(self, name)]
        if self.blocks and self.incentives:
            given.append("incentives")
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} both decide the DR blocks; give one")
        if self.incentives and not all(np.diff([0, *self.incentives]) > 0):
            raise ValueError("incentives must be positive and rising, such as 50,100")
        if self.incentives == () or self.dr_buses == ():
            raise ValueError("incentives and dr_buses cannot be empty; for no DR set dr=false")
        return self


class FactsParams(CheckParams, LoadParams, CaseParams):
    load_levels: LoadLevels = param((0.8, 1.05), "The least and greatest multiple of the load")
    load_noise: float = param(0.1, "How far each bus's share of the load varies", ge=0, le=0.5)
    price_spread: float = param(2.0, "Bids vary by up to this factor, either way", ge=1)
    regulation: float = param(
        0.2, "The share of its range by which a generator may move", ge=0, le=1
    )
    set_points: Literal["planned", "network"] = param(
        "planned", "Generators' voltages: the optimal ones at the usual load, or the network's"
    )
    voltage_range_pu: float | None = param(
        None, "How far a set-point may be moved: 0 on the paper's network, else 0.02", "p.u.", ge=0
    )

    aliases: ClassVar = {"min_load": ("load_levels", 0), "max_load": ("load_levels", 1)}


class Scenario(NamedTuple):
    hour: Hour
    drawn: Floats
    """The load level, each bus's deviation and each DR bus's price, from -1 to 1."""


def make_case(opened: Opened, params: CaseParams, bids: Bids = NO_BIDS) -> Case:
    """Clear step 1, and draw up the blocks and devices of step 2 around its schedule."""
    net, is_paper = opened.net, opened.preset == PAPER_NETWORK
    net, assumptions = _with_offers(with_ratings(net, params.ratings, "ratings"), bids)
    if np.isinf(net.rating_mva).all():
        assumptions.append("no branch has a rating, so none can congest")
    schedule = EnergyMarket(net, bids).clear(net.load_mw.sum(keepdims=True))
    net = _scheduled(net, schedule, bids)
    blocks = Blocks.of([], [], [])
    if params.dr and params.blocks is not None:
        blocks = read_blocks(params.blocks, net)
    elif params.dr:
        blocks = _elastic_blocks(net, float(schedule.price_per_mwh[0]), params, is_paper)
    devices: tuple[Device, ...] = ()
    if params.facts and (params.devices is not None or is_paper):
        devices = read_devices(params.devices or bundled("liao_yousefi/yousefi_devices.csv"), net)
    elif params.facts:
        devices = default_devices(net)
        assumptions += [f"{device.name(net)} is assumed" for device in devices]
    rules = params.payment == "signed", params.regulation, params.violation_factor
    return Case(net, schedule, blocks, devices, *rules, tuple(assumptions))


def case_remarks(case: Case) -> list[str]:
    filled_in = [f"{each[0].upper()}{each[1:]}." for each in case.assumptions]
    return [*case.net.remarks, *filled_in, *details_left_out(case.net), *case.requirements.remarks]


def environment_case(opened: Opened, params: FactsParams) -> Case:
    """The case with the voltages that its generators hold, and with the user's checks."""
    case = make_case(opened, params)
    if any(device.limits_reference for device in case.devices):
        raise InputError(
            f"{params.devices}: here the agent sets an SVC's susceptance, not its reference "
            "voltage; remove min_reference_pu and max_reference_pu"
        )
    if params.set_points == "planned":
        case = with_planned_voltages(case)
    checks = make_checks(params.checks, case.net, params.check_settings)
    if not params.voltage_range_pu:
        checks = {name: check.with_fixed_set_points() for name, check in checks.items()}
    return replace(case, requirements=Requirements(checks))


class Hours:
    """Draws the loads and the DR prices of an hour, and clears step 1 for it."""

    def __init__(self, case: Case, params: FactsParams) -> None:
        self.case, self.params, self._market = case, params, EnergyMarket(case.net)
        self.loaded, self._owner = np.flatnonzero(case.net.load_mw > 0), case.blocks.owner
        self._shares = case.net.load_mw[self.loaded] / case.net.load_mw[self.loaded].sum()
        self._size = 1 + len(self.loaded) + len(case.blocks.buses)
        try:
            self._market.clear(case.net.load_mw.sum() * np.array(params.load_levels))
        except InputError as error:
            raise NotReal(f"load_levels: {error}") from None

    def draw(self, level: Floats, chance: Chance) -> Scenario:
        params, loaded = self.params, self.loaded
        drawn = chance.uniform(-1.0, 1.0, self._size)
        least, greatest = params.load_levels
        drawn[:, 0] = np.clip(2 * (level - least) / max(greatest - least, 1e-9) - 1, -1, 1)
        shares = 1 + params.load_noise * drawn[:, 1 : 1 + len(loaded)]
        shares /= (shares * self._shares).sum(axis=1, keepdims=True)
        price_levels = params.price_spread ** drawn[:, 1 + len(loaded) :]
        return Scenario(self.hour(level, shares, price_levels), drawn)

    def hour(self, level: Floats, shares: Floats, price_levels: Floats) -> Hour:
        """Each loaded bus has its own load, times `level`, times its entry of `shares`."""
        net, blocks = self.case.net, self.case.blocks
        factor = np.repeat(level[:, None], net.n_bus, axis=1)
        factor[:, self.loaded] *= shares
        return Hour(
            load_mw=factor * net.load_mw,
            load_mvar=factor * net.load_mvar,
            schedule_mw=self._market.clear(level * net.load_mw.sum()).gen_mw.copy(),
            size_mw=factor.take(blocks.bus, axis=1) * blocks.size_mw,
            price_per_mwh=price_levels.take(self._owner, axis=1) * blocks.price_per_mwh,
        )

    def read(self, state: Scenario) -> dict[str, Array]:
        """`load_level` is the multiple of the network's load around which the buses vary."""
        hour, net, loaded = state.hour, self.case.net, self.loaded
        noise = 1 + self.params.load_noise * state.drawn[:, 1 : 1 + len(loaded)]
        level = hour.load_mw[:, loaded].sum(axis=1) / (noise @ net.load_mw[loaded])
        prices = self._first_prices * self._price_levels(hour)
        return {
            "load_level": level,
            **named(self._names("load_mw", loaded), hour.load_mw[:, loaded]),
            **named(self._names("dr_price_per_mwh", self.case.blocks.buses), prices),
            **named(*self._without_effect(state.drawn)),
        }

    def written(self, state: Scenario, values: Mapping[str, Array]) -> Scenario:
        """A bus whose load is not given follows `load_level`, and Mvar and blocks follow the MW."""
        params, loaded, buses = self.params, self.loaded, self.case.blocks.buses
        own_mw, was = self.case.net.load_mw[loaded], self.read(state)["load_level"]
        level = values.get("load_level", was)
        require_positive(["load_level"], level)
        names = self._names("load_mw", loaded)
        load_mw = replaced(names, state.hour.load_mw[:, loaded] * (level / was)[:, None], values, 0)
        offers = np.flatnonzero(np.isin(loaded, buses))
        require_positive([names[place] for place in offers], load_mw[:, offers])
        factor, total = load_mw / own_mw, load_mw.sum(axis=1) / own_mw.sum()
        require(total > 0, "load_level", total, "some bus must have load")
        if "load_level" not in values and values.keys() >= set(names):
            level = (factor.min(axis=1) + factor.max(axis=1)) / 2

        names = self._names("dr_price_per_mwh", buses)
        prices = replaced(names, self._first_prices * self._price_levels(state.hour), values)
        require_positive(names, prices)
        price_levels, spread = prices / self._first_prices, np.log(params.price_spread)
        drawn = state.drawn.copy()
        drawn[:, self._is_inert] = replaced(*self._without_effect(drawn), values, -1, 1)
        _, noise, price = np.hsplit(drawn, [1, 1 + len(loaded)])
        seen = (
            position(total, *params.load_levels, drawn[:, 0]),
            position(factor / level[:, None] - 1, -params.load_noise, params.load_noise, noise),
            position(np.log(price_levels), -spread, spread, price),
        )
        hour = self.hour(total, factor / total[:, None], price_levels)
        return Scenario(hour, np.column_stack(seen))

    @cached_property
    def _first_prices(self) -> Floats:
        """At each DR bus, that of its first block with a price. The others move with it."""
        blocks = self.case.blocks
        priced = (blocks.price_per_mwh[blocks.bus == bus] for bus in blocks.buses)
        return np.array([next(iter(each[each > 0]), 1.0) for each in priced])

    def _price_levels(self, hour: Hour) -> Floats:
        blocks = self.case.blocks
        members = self._owner[:, None] == np.arange(len(blocks.buses))
        usual = blocks.price_per_mwh @ members
        return np.where(usual > 0, hour.price_per_mwh @ members / usual.clip(1e-300), 1.0)

    @cached_property
    def _is_inert(self) -> Bools:
        """The draws that the agent sees although they change nothing, for want of a range."""
        params, counts = self.params, [1, len(self.loaded), len(self.case.blocks.buses)]
        return np.repeat([False, params.load_noise == 0, params.price_spread == 1], counts)

    def _without_effect(self, drawn: Floats) -> tuple[list[str], Floats]:
        return unused_draws(int(self._is_inert.sum())), drawn[:, self._is_inert]

    def _names(self, quantity: str, buses: Ints) -> list[str]:
        return [f"{quantity}_bus_{bus}" for bus in self.case.net.bus_ids[buses]]


def calibrated_params(opened: Opened, params: FactsParams) -> tuple[FactsParams, list[str]]:
    """Off the paper's network: wider moves, and then other loads, until the optimum is secure."""
    is_paper = opened.preset == PAPER_NETWORK
    if params.voltage_range_pu is None:
        params = params.model_copy(update={"voltage_range_pu": 0.0 if is_paper else 0.02})
        params.model_fields_set.discard("voltage_range_pu")
    if is_paper:
        return params, []

    @lru_cache(1)
    def built(*values: Any) -> tuple[Case, Controls, Redispatcher]:
        """Loads do not change the programmes, which take longer to build than a trial to fail."""
        regulation, range_pu, ratings = values
        update = {"regulation": regulation, "voltage_range_pu": range_pu, "ratings": dict(ratings)}
        case = environment_case(opened, params.model_copy(update=update))
        controls = Controls(case, range_pu)
        return case, controls, Redispatcher(case, Effort(starts=1), controls.vm_range)

    def trial(candidate: FactsParams, is_default: bool) -> dict[str, Any]:
        if not is_default:  # somewhat harder hours than it will have, for a margin
            widened = tuple(np.multiply(candidate.load_levels, _WIDER_LEVELS))
            harder = {"load_levels": widened, "load_noise": _MORE_NOISE * candidate.load_noise}
            candidate = candidate.model_copy(update=harder)
        ratings = tuple((candidate.ratings or {}).items())
        case, controls, solver = built(candidate.regulation, candidate.voltage_range_pu, ratings)
        positions, settle = trial_positions(is_default), Settlement(case)
        levels = np.interp(positions, (0, 1), candidate.load_levels)
        hours = Hours(case, candidate).draw(levels, Chance.of_seed(0, len(levels))).hour
        solved: dict[float, Solution] = {}

        def judge(row: int) -> tuple[str, bool]:
            hour = take(hours, [row])
            nearest = min(solved, key=lambda level: abs(level - levels[row]), default=None)
            found = solver.relaxed(hour, solved.get(nearest) if nearest and row > 1 else None)
            solved[levels[row]] = found
            idle = settle(hour, controls.idle(hour.schedule_mw))
            acts = bool(idle.total[0] > found.objective + case.tolerance)
            return _fault_of(case, found), acts

        require_real(positions, judge, not (is_default and has_own_dispatch(params, opened.net)))
        return {}

    def alternatives() -> Iterator[dict[str, Any]]:
        yield {"regulation": 0.5, "voltage_range_pu": 0.05}
        yield (free := {"regulation": 1.0, "voltage_range_pu": 0.2})
        for levels in _OTHER_LOAD_LEVELS:
            yield free | {"load_levels": levels}
        for levels in _OTHER_LOAD_LEVELS:
            yield free | {"load_levels": levels, "load_noise": 0.02}
        # Where nothing needs doing, the TCSC's branch is made to congest.
        net = make_case(opened, params).net
        for branch in (each.place for each in default_devices(net) if each.kind == "tcsc"):
            rating = float(f"{0.8 * abs(dc_flow(net).from_mw[0, branch]):.3g}")
            yield from [free | {"ratings": {net.branch_names[branch]: rating}}] * (rating > 0)

    names = ("load_levels", "regulation", "voltage_range_pu", "load_noise", "ratings")
    return calibrated(params, opened.net, names, alternatives(), trial)


def _fault_of(case: Case, found: Solution) -> str:
    """The kind of limit that a solution of the programme breaks most, if any."""
    if not found.ok:
        return "no AC solution is found"
    if is_secure(case, found):
        return ""
    rated = np.flatnonzero(np.isfinite(case.net.rating_mva))
    over_mva = found["overload"] * case.net.rating_mva[rated]
    sizes = {
        "a voltage is outside its band": case.mva_per_voltage_pu
        * (found["above_pu"] + found["below_pu"]),
        "a generator is beyond its reactive limit": found["above_mvar"] + found["below_mvar"],
        "the slack generator is beyond its limit": found["above_mw"] + found["below_mw"],
    }
    if len(rated):
        sizes[f"branch {case.net.branch_names[rated[over_mva.argmax()]]} is overloaded"] = over_mva
    if case.requirements:
        names = " or ".join(case.requirements.checks)
        sizes[f"the {names} check is not met"] = case.mva_per_margin * found["shortfall"]
    return max(sizes, key=lambda fault: sizes[fault].sum())


def _with_offers(net: Network, bids: Bids) -> tuple[Network, list[str]]:
    """The network with a finite range and a convex cost for every generator."""
    if net.load_mw.sum() + bids.max_mw.sum() <= 0:
        raise InputError(f"{net.name} has no load, so there is no market to clear")
    widest = _WIDEST_OUTPUT * (abs(net.load_mw).sum() + bids.max_mw.sum())
    least, most = net.gen_min_mw.clip(-widest, widest), net.gen_max_mw.clip(-widest, widest)
    unpriced = np.isnan(net.gen_cost.sum(axis=1))
    fixed = unpriced & ~net.gen_regulates
    least, most = np.where(fixed, net.gen_mw, least), np.where(fixed, net.gen_mw, most)
    least = np.where(unpriced & ~fixed, least.clip(np.minimum(0, most)), least)
    low, high = _ASSUMED_MARGINAL_COSTS
    assumed = np.zeros((net.n_gen, 3))
    assumed[~fixed, 0], assumed[~fixed, 1] = (high - low) / 2 / most[~fixed].clip(1e-3), low
    cost = np.where(unpriced[:, None], assumed, net.gen_cost)
    for bus in net.bus_ids[net.gen_bus[cost[:, 0] < 0]]:
        raise InputError(f"{net.name}: the generator at bus {bus} has a concave cost; make c2 >= 0")
    notes = {
        f"have no cost, so it is taken to rise from {low:g} to {high:g} $/MWh": unpriced & ~fixed,
        "have no cost and regulate no voltage, so they keep their output": fixed,
    }
    assumptions = [
        f"{some.sum()} generator(s) {note}" for note, some in notes.items() if some.any()
    ]
    return net.replace(gen_min_mw=least, gen_max_mw=most, gen_cost=cost), assumptions


def _scheduled(net: Network, schedule: Schedule, bids: Bids) -> Network:
    """Bought power is load at its bus's power factor, or at the network's if the bus has none."""
    bought_mw = np.bincount(bids.bus, schedule.bought_mw[0], net.n_bus)
    loaded = net.load_mw > 0
    ratio = np.full(net.n_bus, net.load_mvar[loaded].sum() / max(net.load_mw[loaded].sum(), 1e-9))
    ratio[loaded] = net.load_mvar[loaded] / net.load_mw[loaded]
    load_mw, load_mvar = net.load_mw + bought_mw, net.load_mvar + ratio * bought_mw
    return net.replace(gen_mw=schedule.gen_mw[0], load_mw=load_mw, load_mvar=load_mvar)


def _elastic_blocks(net: Network, price: float, params: CaseParams, is_paper: bool) -> Blocks:
    if price <= 0:
        raise InputError(f"{net.name}: elastic demand needs a positive price; give a blocks file")
    if params.dr_buses or (is_paper and not params.dr_count):
        buses = np.unique(net.bus_indices(params.dr_buses or PAPER_BUSES, "dr_buses"))
    else:
        buses = buses_by_shift_factor(net, params.dr_count or len(PAPER_BUSES))
    for bus in net.bus_ids[buses[net.load_mw[buses] <= 0]]:
        raise InputError(f"dr_buses: bus {bus} has no load to cut; leave it out")
    usual = _PAPER_INCENTIVES if is_paper else price * np.array(_INCENTIVE_SHARES)
    step_mw = 10 ** (np.floor(np.log10(abs(net.load_mw).sum())) - 4)
    demand = ElasticDemand(net.load_mw[buses], price, params.elasticity)
    return bid_blocks(demand, buses, params.incentives or usual, params.penalty_ratio, step_mw)


def relief_factors(net: Network) -> Floats:
    """For each bus, the MW by which 1 MW less load changes the flow on the congested branches.

    Those are the branches that the DC flow overloads or, failing any, the one that it loads most.
    """
    flow_mw = dc_flow(net).from_mw[0]
    loading = abs(flow_mw) / net.rating_mva if np.isfinite(net.rating_mva).any() else abs(flow_mw)
    overloaded = np.flatnonzero(abs(flow_mw) > net.rating_mva)
    congested = overloaded if len(overloaded) else np.array([loading.argmax()])
    return np.sign(flow_mw[congested]) @ transfer_factors(net, congested)


def buses_by_shift_factor(net: Network, count: int) -> Ints:
    """Section 2.1: up to `count` load buses with negative shift factors, the greatest first.

    If no cut would relieve the congested branches, the largest loads are taken.
    """
    factors = relief_factors(net)
    eligible = (net.load_mw > 0) & (factors < -_NO_EFFECT)
    if not eligible.any():
        eligible, factors = net.load_mw > 0, np.zeros(net.n_bus)
    ranked = np.lexsort((-net.load_mw, factors.round(9)))
    return ranked[eligible[ranked]][:count]


def default_devices(net: Network) -> tuple[Device, ...]:
    """A TCSC on the most loaded branch of any loop, and an SVC at the lowest free voltage."""
    devices = []
    flow_mw = abs(dc_flow(net).from_mw[0])
    looped = ~bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)
    if len(branches := np.flatnonzero(looped & (net.branch_x > 0))):
        ranked = np.lexsort((flow_mw[branches], (flow_mw / net.rating_mva)[branches]))
        branch = int(branches[ranked[-1]])
        reach = _MOST_COMPENSATION * float(net.branch_x[branch])
        devices.append(Device("tcsc", branch, -reach, reach))
    if len(buses := np.setdiff1d(np.arange(net.n_bus), net.gen_bus[net.gen_regulates])):
        flow = power_flow(net)
        vm = flow.vm[0] if flow.solved[0] else net.vm_start
        reach = _SVC_OVER_LARGEST_LOAD * float(net.load_mw.max()) / net.base_mva
        devices.append(Device("svc", int(buses[vm[buses].argmin()]), -reach, reach))
    return tuple(devices)


def read_bids(path: str | Path, net: Network) -> Bids:
    """Columns: bus, max_mw, price_per_mwh and, optionally, min_mw."""
    columns = [
        integer("bus"),
        number("min_mw", default=0.0, ge=0),
        number("max_mw", aliases=("mw", "size_mw"), ge=0),
        number("price_per_mwh", aliases=_PRICE),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    table.require(table["min_mw"] <= table["max_mw"], "min_mw", "is more than max_mw")
    return Bids(table.buses(net), table["min_mw"], table["max_mw"], table["price_per_mwh"])


def read_blocks(path: str | Path, net: Network) -> Blocks:
    """Columns: bus, size_mw, price_per_mwh and, if the rows are not in order, block."""
    columns = [
        integer("bus"),
        integer("block", default=0),
        number("size_mw", aliases=("mw",), gt=0),
        number("price_per_mwh", aliases=_PRICE, ge=0),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    if table.has("block"):
        table.require_unique("bus", "block")
    bus = table.buses(net)
    fits = np.bincount(bus, table["size_mw"])[bus] <= net.load_mw[bus] + 1e-9
    table.require(fits, "bus", "has less load than its blocks add up to")
    order = np.argsort(table["block"], kind="stable")
    return Blocks.of(bus[order], table["size_mw"][order], table["price_per_mwh"][order])


def read_devices(path: str | Path, net: Network) -> tuple[Device, ...]:
    """Columns: device (tcsc or svc), at (a branch or bus), min_pu, max_pu, and an SVC's options."""
    columns = [
        text("device", aliases=("kind", "type")),
        text("at", aliases=("location",)),
        number("min_pu"),
        number("max_pu"),
        *(number(name, default=default, ge=0) for name, default in _SVC_COLUMNS.items()),
    ]
    table = read_table(path, columns, max_rows=limits.OFFERS)
    table.require(table["min_pu"] <= table["max_pu"], "min_pu", "is more than max_pu")
    in_order = table["min_reference_pu"] <= table["max_reference_pu"]
    table.require(in_order, "min_reference_pu", "is more than max_reference_pu")
    below_resonance = table["transformer_x_pu"] * table["max_pu"] < 1
    table.require(below_resonance, "transformer_x_pu", "resonates with max_pu; check the base")
    devices: dict[tuple[str, int], Device] = {}
    for row in range(len(table)):
        device = _device(table, row, net)
        if devices.setdefault((device.kind, device.place), device) is not device:
            raise table.error(row, "at", f"{device.name(net)} is listed twice; merge the two")
    return tuple(devices.values())


def _device(table: Table, row: int, net: Network) -> Device:
    kind, low, high = table["device"][row].lower(), table["min_pu"][row], table["max_pu"][row]
    if kind not in ("tcsc", "svc"):
        raise table.error(row, "device", f"{table['device'][row]!r} is neither tcsc nor svc")
    try:
        place = (net.branch_index if kind == "tcsc" else net.bus_index)(table["at"][row])
    except InputError as error:
        raise table.error(row, "at", str(error)) from None
    options = {name: float(table[name][row]) for name in _SVC_COLUMNS}
    if kind == "tcsc":
        for name in (name for name in options if options[name] != _SVC_COLUMNS[name]):
            raise table.error(row, name, "only an SVC has this; leave it empty")
        if low <= -net.branch_x[place] <= high:
            cause = f"the range would cancel the branch's {net.branch_x[place]:g} p.u.; narrow it"
            raise table.error(row, "min_pu", cause)
    return Device(kind, place, float(low), float(high), **options)
