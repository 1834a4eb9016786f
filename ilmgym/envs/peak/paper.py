"""Liao, Chen and Chen (2011): the contracts of Table 1, and the dispatch of Tables 2-4."""

from collections.abc import Iterator

import numpy as np

from ilmgym.data.tables.read import integer, number, read_table
from ilmgym.envs.common.contracts import LIAO_COSTS, CostModel, liao_rents, optimal_menu
from ilmgym.envs.common.figures import (
    Figure,
    differs,
    erratum,
    fitted,
    missing_data,
    reproduced,
)
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.peak.case import LIAO_CUSTOMERS, LIAO_MENUS, PeakParams, peak_problem, read_menus
from ilmgym.envs.peak.model import Customers, PeakProblem
from ilmgym.envs.peak.solve import Dispatch, Supply, best_plan

_PAPER = "Liao 2011"
_CALLED = np.array([False, True, True, True, True])
"""The paper calls buses 4, 7, 8 and 13, and not bus 1."""
_NO_DATA = "The paper gives no costs, limits or branches; these are MATPOWER case14's."
_PRINTED_PAYMENTS = {4: 105.8, 7: 226.39, 8: 103.88, 13: 160.97}
_PRINTED_LOADS_MW = {4: 44.8, 7: 10.0, 8: 11.8, 13: 27.5}
_PRINTED_OUTPUTS_MW = {
    "before": (177.35, 50.0, 64.89, 39.05, 24.44),
    "after": (178.75, 50.0, 60.10, 18.46, 30.55),
}
_PRINTED_DISPATCH = {  # place and quantity: before, after
    ("Table 3", "total input (MW)"): (355.73, 337.76),
    ("Table 3", "network loss (MW)"): (15.73, 16.96),
    ("Table 4", "cost of purchasing ($)"): (9812.0, 9021.53),
    ("Table 4", "cost of loss ($)"): (597.74, 644.48),
    ("Table 4", "total cost ($)"): (10409.74, 10263.12),
    ("Fig. 1", "mean nodal price ($/MWh)"): (40.81, 37.7),
}


def figures() -> list[Figure]:
    opened = open_network(PeakParams())
    corrected, published = (
        peak_problem(opened, PeakParams.parse({"rule": rule}))
        for rule in ("incentive_compatible", "published")
    )
    return [
        *_quantities(),
        *_payments(published, corrected.customers),
        *_loads(published),
        *_dispatch(published),
        *_choice(corrected),
    ]


def _quantities() -> Iterator[Figure]:
    menus = read_menus(LIAO_MENUS)
    values = read_table(LIAO_CUSTOMERS, [integer("bus"), number("value_per_mwh")])
    reason = (
        "With K1 = 2.388 and a minus for the second equals sign of eq. 3. The paper "
        "omits each bus's value of interruption, so that is fitted: five numbers for 14 quantities."
    )
    for bus, value in zip(values["bus"], values["value_per_mwh"], strict=True):
        types, probability, printed = (
            menus[name][menus["bus"] == bus] for name in ("load_type", "probability", "mw")
        )
        menu = optimal_menu(LIAO_COSTS, types, probability, value)
        for load_type, shown, mw in zip(types, printed, menu.mw, strict=True):
            quantity = f"quantity at bus {bus}, type {load_type:g} (MW)"
            yield fitted(f"{_PAPER}, Table 1", quantity, float(shown), mw, 0.04, reason)


def _payments(published: PeakProblem, corrected: Customers) -> Iterator[Figure]:
    source, customers = f"{_PAPER}, payments", published.customers
    buses = published.net.bus_ids[customers.bus].tolist()
    paid = dict(zip(buses, customers.payment_per_hour, strict=True))
    name = "payment to bus {} by eq. 2 as printed ($)".format

    rent = float(liao_rents(LIAO_COSTS, [0.5, 0.6], [4.4, 7.0])[1])
    k1 = (_PRINTED_PAYMENTS[7] - rent - LIAO_COSTS.k2 * (1 - 0.6) * 7.0) / 7.0**2
    literal = float(CostModel(238.8, LIAO_COSTS.k2).cost(7.0, 0.6)) + rent
    reason = f"Solved from the payment to bus 7, which the printed K1 would make {literal:,.0f} $."
    yield erratum(
        source, "K1 ($/MW²h)", 238.8, k1, reason, shown=literal > 2 * _PRINTED_PAYMENTS[7]
    )
    reason = "With the K1 of bus 7. The print is truncated."
    yield reproduced(source, name(4), _PRINTED_PAYMENTS[4], paid[4], 0.1, reason)
    reason = "K1 is solved from this payment."
    yield fitted(source, name(7), _PRINTED_PAYMENTS[7], paid[7], 0.005, reason)
    reason = "Unexplained: the print would need 3.186 MW, where Table 1 has 3.2."
    yield differs(source, name(8), _PRINTED_PAYMENTS[8], paid[8], reason)
    reason = (
        "Eq. 2 gives a bus's lowest type no rent, and the print has 18.75 $ of it. It would agree "
        "if the bus's types were 0.6 and 0.7."
    )
    yield differs(source, name(13), _PRINTED_PAYMENTS[13], paid[13], reason)

    types, mw = np.array([0.5, 0.6, 0.7]), np.array([4.4, 7.0, 8.3])  # bus 7 in Table 1
    offered = LIAO_COSTS.cost(mw, types) + liao_rents(LIAO_COSTS, types, mw)
    gain = float(np.diff(offered - LIAO_COSTS.cost(mw, types[1]))[1])
    reason = (
        "Eq. 2 sums the rent on the signed quantity, where it should on those of the lower types. "
        f"As printed, the middle type at bus 7 gains {gain:.2f} $ by claiming the top one."
    )
    total, quantity = corrected.payment_per_hour[_CALLED].sum(), "cost of interruption ($)"
    yield erratum(f"{_PAPER}, Table 4", quantity, 597.11, total, reason, shown=gain > 0)


def _loads(problem: PeakProblem) -> Iterator[Figure]:
    source, net = f"{_PAPER}, Table 2", problem.net
    after_mw = problem.loads(1.0, _CALLED)["load_mw"]
    reason = "Exact. Eq. 6 prints the interruption with the sign of an added load."
    for bus, printed in _PRINTED_LOADS_MW.items():
        load_mw = after_mw[net.bus_index(bus)]
        yield reproduced(source, f"load at bus {bus} after (MW)", printed, load_mw, 1e-9, reason)
    yield reproduced(source, "total load before (MW)", 340.0, net.load_mw.sum(), 1e-9, "Exact.")
    yield reproduced(source, "total load after (MW)", 320.8, after_mw.sum(), 1e-9, reason)


def _dispatch(problem: PeakProblem) -> Iterator[Figure]:
    net, supply, solved = problem.net, Supply(problem, starts=2), {}
    for side, (when, called) in enumerate({"before": _CALLED & False, "after": _CALLED}.items()):
        solved[when] = dispatch = supply.dispatch(1.0, called)
        outputs = net.bus_ids[net.gen_bus], _PRINTED_OUTPUTS_MW[when], dispatch.gen_mw
        for bus, printed, mw in zip(*outputs, strict=True):
            quantity = f"input at bus {bus} {when} (MW)"
            yield missing_data(f"{_PAPER}, Table 3", quantity, printed, mw, _NO_DATA)
        totals = _totals(dispatch, called @ problem.customers.payment_per_hour)
        for ((place, quantity), both), value in zip(_PRINTED_DISPATCH.items(), totals, strict=True):
            quantity = quantity.replace(" (", f" {when} (")
            yield missing_data(f"{_PAPER}, {place}", quantity, both[side], value, _NO_DATA)

    reason = "The printed rows add up to this; the printed load and loss agree with the total."
    rows_mw = sum(_PRINTED_OUTPUTS_MW["after"])
    quantity, shown = "sum of the inputs after (MW)", abs(rows_mw - 337.76) > 6 * 0.005
    yield erratum(f"{_PAPER}, Table 3", quantity, 337.76, rows_mw, reason, shown=shown)
    saving = float(solved["before"].purchase_cost - solved["after"].purchase_cost)
    quantity = "fall in the cost of purchasing ($)"
    yield missing_data(f"{_PAPER}, Table 4", quantity, 790.47, saving, _NO_DATA)


def _totals(dispatch: Dispatch, payments: float) -> list[float]:
    """In the order of `_PRINTED_DISPATCH`."""
    costs = [dispatch.purchase_cost, dispatch.loss_cost, dispatch.cost + payments]
    values = [dispatch.gen_mw.sum(), dispatch.loss_mw, *costs, dispatch.price_per_mwh.mean()]
    return [float(value) for value in values]


def _choice(problem: PeakProblem) -> Iterator[Figure]:
    source, supply = f"{_PAPER}, solving process", Supply(problem, starts=2)
    myopic = best_plan(supply, myopic=True)
    reason = (
        "With case14's costs each contract is cheaper than the energy that it saves, so the "
        "paper's rule calls all five. The printed four are the set that exceeds 19 MW by least."
    )
    first_mw = myopic.called[0] @ problem.customers.mw
    yield missing_data(source, "interrupted in the first period (MW)", 19.2, first_mw, reason)
    reason = "The paper prints only the first period; the other eleven are assumed. "
    quantity = "twelve periods planned together ($)"
    yield missing_data(source, quantity, None, best_plan(supply).total, reason + "All is covered.")
    reason += f"Calls run out, and {myopic.uncovered_mw.sum():.1f} MWh go uncovered at 1,000 $/MWh."
    yield missing_data(source, "twelve periods, each in turn ($)", None, myopic.total, reason)
