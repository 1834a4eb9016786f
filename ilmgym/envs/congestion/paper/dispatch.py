"""Wu (2008): the dispatches and costs of Tables 5.2, 5.3, 6.2, 6.3, 6.5 and 7.2."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.common import contracts
from ilmgym.envs.common.figures import (
    Figure,
    approximate,
    differs,
    erratum,
    fitted,
    missing_data,
    reproduced,
)
from ilmgym.envs.congestion.case import Study
from ilmgym.envs.congestion.clear import Settings, prepare
from ilmgym.envs.congestion.solve import Dispatch, optimal_dispatch, rents
from ilmgym.physics.checks.cct import UNDAMPED
from ilmgym.physics.flow.ac import power_flow

Moves = Mapping[int, float]

_TABLE_5_2, _TABLE_5_3 = "Wu 2008, Table 5.2", "Wu 2008, Table 5.3"
_RECONSTRUCTED = "Wu gives neither the slack nor the impedances of the 39-bus system."
_LINES = (("1-3", "1-2"), ("3-4", "1-2"), *(("2-5", line) for line in ("2-6", "4-6", "5-7", "6-7")))


def figures() -> list[Figure]:
    return [*_table_5_2(), *_table_5_3(), *_chapter_6(), *_table_7_2()]


def _study(**settings: Any) -> Study:
    return prepare(Settings.parse(settings))


def _cleared(mode: Any = "preventive", **settings: Any) -> tuple[Study, Dispatch]:
    study = _study(mode=mode, **settings)
    return study, optimal_dispatch(study.relief, study.conditions, mode)


def _moved_mw(study: Study, dispatch: Dispatch, bus: int, generator: bool = False) -> float:
    """In the last state, which is the outage's if there is just one."""
    security = study.relief.security
    buses = np.append(security.customers, security.network.gen_bus[security.generators])
    places = np.flatnonzero(buses == security.network.bus_index(bus))
    return float(dispatch.moves_mw[-1, places[-1 if generator else 0]])


def _published_cost(study: Study, curtailed: Moves, shifted_mw: float = 0.0) -> float:
    """The cost of printed moves, with the rent as the case studies compute it."""
    security, costs, types = study.relief.security, study.relief.costs, study.conditions.types[0]
    mw = np.array([curtailed.get(bus, 0.0) for bus in security.network.bus_ids[security.customers]])
    paid = costs.cost(mw, types) + contracts.published_rents(costs, types, mw)
    return float(paid.sum() + 2 * shifted_mw * study.conditions.redispatch_per_mwh[0])


def _beats(plan: Dispatch, printed_cost: float) -> bool:
    """Whether a plan that owes no rent is secure, and cheaper than the one that Wu calls best."""
    return bool(plan.secure.all()) and plan.cost < printed_cost


def _currents(study: Study, curtailed: Moves, raised: Moves, reactive_too: bool) -> Floats:
    network = study.relief.security.network
    kept, gen_mw = np.ones(network.n_bus), network.gen_mw.copy()
    for bus, mw in curtailed.items():
        kept[network.bus_index(bus)] -= mw / network.load_mw[network.bus_index(bus)]
    for bus, mw in raised.items():
        gen_mw[network.gens_at(bus)] += mw
    outages, lines = ([network.branch_index(pair[side]) for pair in _LINES] for side in (0, 1))
    flow = power_flow(
        network,
        kept * network.load_mw,
        (kept if reactive_too else 1.0) * network.load_mvar,
        gen_mw=gen_mw,
        branch_out=np.eye(network.n_branch, dtype=bool)[outages],
    )
    return flow.series_current[np.arange(len(lines)), lines]


def _table_5_2() -> list[Figure]:
    (high, best), (low, best_low) = _cleared(), _cleared(redispatch_price=2)
    high_moves, low_moves = {3: 0.96, 5: 36.15}, {3: 0.96, 5: 36.16}
    columns = (
        (
            "high",
            reproduced,
            (0.9409, 0.9259, 0.6500, 0.6920, 0.6957, 0.9061),
            _currents(high, high_moves, {}, reactive_too=False),
            (0.0001, "Only if reactive load is not curtailed, against the text."),
        ),
        (
            "low",
            fitted,
            (0.8868, 0.8720, 0.6322, 0.6875, 0.6997, 0.9037),
            _currents(low, low_moves, {13: 5.27}, reactive_too=True),
            (0.0015, "With 36.16 MW at bus 5, chosen to fit, in place of the printed 32.16."),
        ),
    )
    rows = [
        status(_TABLE_5_2, f"{price} price: {line} after outage {out} (p.u.)", a, b, *within)
        for price, status, printed, computed, within in columns
        for (out, line), a, b in zip(_LINES, printed, computed, strict=True)
    ]
    overload = _currents(low, {3: 0.96, 5: 32.16}, {13: 5.27}, reactive_too=True)[4]
    return [
        *rows,
        erratum(
            _TABLE_5_2,
            "high price: curtailment at bus 5 (MW)",
            36.15,
            _moved_mw(high, best, 5),
            f"Bus 5 alone is secure and cheaper, at {best.cost:.2f} $/h with no rent.",
            shown=_beats(best, _published_cost(high, high_moves)),
        ),
        erratum(
            _TABLE_5_2,
            "low price: curtailment at bus 5 (MW)",
            32.16,
            _moved_mw(low, best_low, 5),
            f"The printed moves leave line 5-7 at {overload:.3f} p.u., over its limit of 0.70.",
            shown=overload > 0.70,
        ),
        erratum(
            _TABLE_5_2,
            "low price: redispatch of generator 13 (MW)",
            5.27,
            _moved_mw(low, best_low, 13, generator=True),
            f"A plan with no redispatch is secure and cheaper, at {best_low.cost:.2f} $/h.",
            shown=_beats(best_low, 313.251),
        ),
        differs(
            _TABLE_5_2,
            "high price: cost of the printed moves ($/h)",
            340.070,
            _published_cost(high, high_moves),
            "The rule that gives every cost of Tables 5.3 and 6.3 leaves 2.01 unexplained.",
        ),
        differs(
            _TABLE_5_2,
            "low price: cost of the printed moves ($/h)",
            313.251,
            _published_cost(low, {3: 0.96, 5: 32.16}, 5.27),
            "Unexplained. Charging redispatch once, not twice as elsewhere, would leave 2.04.",
        ),
    ]


def _table_5_3() -> list[Figure]:
    study = _study()
    printed = {
        "1-3": ({3: 0.96, 5: 2.67}, 26.79),
        "3-4": ({4: 1.28}, 5.89),
        "2-5": ({5: 36.33}, 212.2),
    }
    rows = []
    for outage, (moves, cost) in printed.items():
        name = f"outage {outage}: cost of the printed curtailment ($/h)"
        compared = _TABLE_5_3, name, cost, _published_cost(study, moves), 0.01
        # Only a plan with two customers pays a rent.
        reason = "Our reading of the rule for rents was chosen because it gives this figure."
        rows.append(fitted(*compared, reason) if len(moves) > 1 else reproduced(*compared))
    for outage, mw, cost in (("1-3", 3.80, 76.0), ("3-4", 1.28, 25.6)):
        name = f"outage {outage}: cost of the printed redispatch ($/h)"
        rows.append(reproduced(_TABLE_5_3, name, cost, _published_cost(study, {}, mw), 0.01))

    first, second, third = (_cleared("corrective", outage=outage) for outage in printed)
    moved = [_cleared("corrective", outage=outage, means="redispatch") for outage in printed]
    truthful = third[1].cost + rents(third[0].relief, third[0].conditions, third[1]).sum()
    least = _published_cost(study, {bus: _moved_mw(*first, bus) for bus in (3, 4, 5)})
    return [
        *rows,
        erratum(
            _TABLE_5_3,
            "outage 1-3: least cost, with the published rent ($/h)",
            26.79,
            least,
            f"The print is not optimal: {_moved_mw(*first, 4):.2f} MW at bus 4 is cheaper than "
            "2.67 MW at bus 5.",
            shown=bool(first[1].secure.all()) and least < 26.79,
        ),
        reproduced(_TABLE_5_3, "outage 3-4: curtailment (MW)", 1.28, _moved_mw(*second, 4), 0.005),
        reproduced(_TABLE_5_3, "outage 2-5: curtailment (MW)", 36.33, _moved_mw(*third, 5), 0.02),
        reproduced(
            _TABLE_5_3,
            "outage 2-5: least cost ($/h)",
            212.20,
            third[1].cost,
            0.1,
            f"It holds no rent, so lying pays; {truthful:.2f} makes truth optimal.",
        ),
        erratum(
            _TABLE_5_3,
            "outage 1-3: redispatch alone (MW)",
            3.80,
            _moved_mw(*moved[0], 11, generator=True),
            "The printed move is 4 % more than the limit needs.",
            shown=_beats(moved[0][1], 76.0),
        ),
        reproduced(
            _TABLE_5_3,
            "outage 3-4: redispatch alone (MW)",
            1.28,
            _moved_mw(*moved[1], 11, True),
            0.01,
        ),
        reproduced(
            _TABLE_5_3,
            "outage 2-5: redispatch alone is secure (1 if so)",
            0,
            moved[2][1].secure[1],
            0,
        ),
    ]


def _chapter_6() -> list[Figure]:
    study, source = _study(network="ne39_wu"), "Wu 2008, Table 6.3"
    printed: tuple[tuple[str, Moves, float, float], ...] = (
        ("outage 6-7: cost of the printed curtailment", {7: 19.6}, 0.0, 68.58),
        ("outage 13-14: cost of the printed curtailment", {4: 107.8}, 0.0, 276.99),
        ("outage 6-7: cost of the printed redispatch", {}, 11.9, 357.0),
        ("outage 13-14: cost of the printed redispatch", {}, 14.9, 447.0),
    )
    rows = [
        reproduced(source, f"{name} ($/h)", cost, _published_cost(study, moves, mw), 0.01)
        for name, moves, mw, cost in printed
    ]
    after = {"mode": "corrective"}
    stable = {"checks": "thermal,vsm"}
    optima: tuple[tuple[str, str, float, dict[str, Any]], ...] = (
        ("6.2a", "curtailment", 107.8, {}),
        ("6.2b", "redispatch", 14.9, {"redispatch_price": 5}),
        ("6.3", "curtailment", 19.6, after | {"outage": "6-7"}),
        ("6.3", "redispatch", 11.9, after | {"outage": "6-7"}),
        ("6.3", "curtailment", 107.8, after | {"outage": "13-14"}),
        ("6.3", "redispatch", 14.9, after | {"outage": "13-14"}),
        ("6.5a", "redispatch", 221.0, stable),
        ("6.5b", "curtailment", 10.24 + 125.0, stable),
    )
    for table, means, mw, settings in optima:
        _, best = _cleared(network="ne39_wu", means=means, **settings)
        moved_mw = np.maximum(best.moves_mw[-1], 0).sum()
        when = f"outage {settings['outage']}: " if "outage" in settings else ""
        reason = f"{_RECONSTRUCTED} Ours costs {best.cost:.2f} $/h before rent."
        name = f"{when}least-cost {means} (MW)"
        rows.append(missing_data(f"Wu 2008, Table {table}", name, mw, moved_mw, reason))
    return rows


def _table_7_2() -> list[Figure]:
    source, settings = "Wu 2008, Table 7.2", {"network": "ne39_wu", "checks": "cct", **UNDAMPED}
    study = _study(redispatch_price=6, **settings)
    security, check = study.relief.security, study.relief.security.checks["cct"]
    base_s = float(check.assess(power_flow(security.network)).value[0])
    # Wu gives no machine data, so the printed gain is required, not the printed 0.140 s.
    gain = {"required_cct_s": base_s + 0.140 - 0.129, **settings}
    low, high = (_cleared(redispatch_price=price, **gain) for price in (6, 12))
    reason = (
        "For the printed gain of 0.011 s, with the standard machines, damping_per_s=0 and "
        "horizon_s=1.5."
    )
    one_customer = _published_cost(study, {39: 154.0})
    return [
        reproduced(
            source,
            "cost of the printed redispatch ($/h)",
            1656,
            _published_cost(study, {}, 138),
            0.01,
        ),
        erratum(
            source,
            "cost of the printed curtailment ($/h)",
            2782.542,
            _published_cost(study, {12: 1.50, 31: 1.84, 39: 154.0}),
            f"The 154 MW at bus 39 alone cost {one_customer:.0f} $/h before any rent.",
            shown=one_customer > 2782.542,
        ),
        approximate(
            source, "price 6: generator 30 (MW)", 138, _moved_mw(*low, 30, True), 30, reason
        ),
        missing_data(source, "price 6: least cost ($/h)", 1656, low[1].cost, reason),
        missing_data(
            source, "price 12: curtailment at bus 39 (MW)", 154, _moved_mw(*high, 39), reason
        ),
        missing_data(
            source, "price 12: least cost before rent ($/h)", 2782.542, high[1].cost, reason
        ),
    ]
