"""Yousefi, Nguyen, Zareipour and Malik (2012): the DR buses, and both steps of the clearing."""

from collections.abc import Iterator

import numpy as np

from ilmgym.envs.common.figures import Figure, erratum, missing_data
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.facts.case import (
    PAPER_BUSES,
    CaseParams,
    buses_by_shift_factor,
    make_case,
)
from ilmgym.envs.facts.clear import FactsSettings, clear_facts
from ilmgym.envs.facts.model import Case, ElasticDemand, EnergyMarket, fuel_cost

_PAPER = "Yousefi 2012"
_OPTIONS = {"FACTS": {"dr": False}, "DR and FACTS": {}, "DR": {"facts": False}}
# Generators are in the network's order: buses 1, 2, 22, 27, 23 and 13.
_TABLE_6 = np.array([35, 33.37, 36, 36, 18.39, 32.24])
_TABLE_7 = {
    "FACTS": np.array([-0.4, -12.16, 16.24, 12.18, 0.22, -12.89]),
    "DR and FACTS": np.array([-0.79, -6.67, 8.36, 9.83, -0.29, -6.96]),
    "DR": np.array([-0.4, -6.14, 12.24, 8.17, 0.22, -10.59]),
}
_TABLE_8 = {
    "DR and FACTS": (1.4, 1.6, 0.8, 0.4, 0.6, 1.2, 0.4),
    "DR": (1.6, 2.2, 0.8, 0.6, 0.8, 1.2, 0.8),
}
_TABLE_9 = (-0.0835, 0.0997)
_TABLE_10 = {"FACTS": (19150, 4849), "DR and FACTS": (17761, 3460), "DR": (19364, 5063)}
_INCENTIVE, _PENALTY = 100.0, 150.0
_ASSUMED = (
    "The paper gives no ratings and no DR bids. Here line 21-22 has 22 MVA, the others are "
    "MATPOWER case30's, and each bus bids blocks at 50 and 100 $/MWh."
)


def figures() -> list[Figure]:
    case = make_case(open_network(CaseParams()), CaseParams())
    cleared = {
        name: clear_facts(FactsSettings.parse(option | {"starts": 1}))
        for name, option in _OPTIONS.items()
    }
    return [
        *_demand_response(case),
        *_step_1(case),
        *_step_2(case, cleared),
        *_costs(case, cleared),
    ]


def _demand_response(case: Case) -> Iterator[Figure]:
    net, count = case.net, len(PAPER_BUSES)
    chosen = net.bus_ids[buses_by_shift_factor(net, count)]
    yield missing_data(
        f"{_PAPER}, Table 2",
        "DR buses among the seven with the greatest shift factors",
        count,
        np.isin(chosen, PAPER_BUSES).sum(),
        "The congested lines are not named. For 21-22, which step 1 overloads, the ranking is "
        f"{', '.join(map(str, chosen))}; cuts at buses 8, 12 and 30 load that line further.",
    )
    demand = ElasticDemand(net.load_mw[net.bus_indices(PAPER_BUSES)], case.price_per_mwh)
    capacity_mw = demand.cut_mw(_INCENTIVE, _PENALTY)
    yield missing_data(
        f"{_PAPER}, Table 8",
        "cuts within the capacity that eq. 11 gives",
        2 * count,
        int(np.sum(np.array([*_TABLE_8.values()]) <= capacity_mw)),
        "With Table 3's self-elasticity, at the price of step 1; the paper gives no price.",
    )


def _step_1(case: Case) -> Iterator[Figure]:
    net, source = case.net, f"{_PAPER}, Table 6"
    reason = "Generation must equal Table 1's load (eq. 15)."
    printed, shown = _TABLE_6.sum(), abs(_TABLE_6.sum() - net.load_mw.sum()) > 1
    yield erratum(source, "total generation (MW)", printed, net.gen_mw.sum(), reason, shown=shown)
    same_total = EnergyMarket(net).clear(_TABLE_6.sum(keepdims=True)).gen_mw[0]
    # The paper gives no limits, but Table 7 shows which way each unit is free to move.
    marginal = 2 * net.gen_cost[:, 0] * _TABLE_6 + net.gen_cost[:, 1]
    moves = np.array([*_TABLE_7.values()])
    can_rise, can_fall = moves.max(axis=0) > 0, moves.min(axis=0) < 0
    saves = can_rise[:, None] & can_fall & (marginal[:, None] + 1 < marginal)
    for gen, bus in enumerate(net.bus_ids[net.gen_bus]):
        shown = saves[gen].any() or saves[:, gen].any()
        reason = (
            f"The printed outputs have marginal costs from {marginal.min():.0f} to "
            f"{marginal.max():.0f} $/MWh. "
            + "Table 7 moves this unit in a direction that would save cost. " * int(shown)
            + f"At the printed total it would be {same_total[gen]:.2f}."
        )
        quantity = f"output at bus {bus} (MW)"
        yield erratum(source, quantity, _TABLE_6[gen], net.gen_mw[gen], reason, shown=shown)


def _step_2(case: Case, cleared: dict[str, Cleared]) -> Iterator[Figure]:
    for name, result in cleared.items():
        moves, source = result.tables["generators"], f"{_PAPER}, Table 7"
        for printed, bus, mw in zip(_TABLE_7[name], moves.bus, moves.change_mw, strict=True):
            yield missing_data(
                source, f"move at bus {bus}, with {name} (MW)", printed, mw, _ASSUMED
            )
    for name, cuts_mw in _TABLE_8.items():
        yield erratum(
            f"{_PAPER}, Tables 7 and 8",
            f"net move plus DR, which is the loss, with {name} (MW)",
            round(_TABLE_7[name].sum() + sum(cuts_mw), 2),
            cleared[name].facts["loss_mw"],
            "The printed generation does not fall with the load that DR cuts, so the losses would "
            f"be about three times the {_TABLE_7['FACTS'].sum():.2f} MW printed without DR.",
            shown=_TABLE_7[name].sum() + sum(cuts_mw) > 2 * _TABLE_7["FACTS"].sum(),
        )
        cut_mw = cleared[name].tables["awards"].groupby("bus").cut_mw.sum()
        for bus, printed in zip(PAPER_BUSES, cuts_mw, strict=True):
            quantity = f"cut at bus {bus}, with {name} (MW)"
            yield missing_data(f"{_PAPER}, Table 8", quantity, printed, cut_mw[bus], _ASSUMED)
    devices = cleared["DR and FACTS"].tables["devices"]
    for printed, name, pu in zip(_TABLE_9, devices.device, devices.setting_pu, strict=True):
        yield missing_data(f"{_PAPER}, Table 9", f"{name} (p.u.)", printed, pu, _ASSUMED)


def _costs(case: Case, cleared: dict[str, Cleared]) -> Iterator[Figure]:
    net, source = case.net, f"{_PAPER}, Table 10"
    scheduled = fuel_cost(net, _TABLE_6)
    total, redispatch = _TABLE_10["FACTS"]
    reason = "Total less redispatch, in every column. Computed: Table 6 at Table 4's costs."
    printed, cost = total - redispatch, scheduled.sum()
    yield erratum(
        source, "cost of step 1 ($/h)", printed, cost, reason, shown=cost > 1.01 * printed
    )
    for name, (total, redispatch) in _TABLE_10.items():
        cost = abs(fuel_cost(net, _TABLE_6 + _TABLE_7[name]) - scheduled).sum()
        yield erratum(
            source,
            f"cost of the printed redispatch, with {name} ($/h)",
            redispatch,
            cost,
            "Eq. 16 on Tables 4, 6 and 7, before any payment for DR.",
            shown=cost > 1.01 * redispatch,
        )
        result = cleared[name]
        quantity = f"least cost of step 2, with {name} ($/h)"
        yield missing_data(source, quantity, redispatch, result.objective, _ASSUMED)
        quantity = f"total cost, with {name} ($/h)"
        yield missing_data(source, quantity, total, result.facts["total_cost"], _ASSUMED)
