"""El-Samahy (2008), chapter 4: loadability, capability and the auction, in Tables 4.1-4.6."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.data.tables.read import number, read_table, text
from ilmgym.envs.common.figures import (
    Figure,
    differs,
    erratum,
    fitted,
    missing_data,
    reproduced,
)
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.reactive.case.procurement import (
    AuctionCase,
    AuctionParams,
    auction_case,
    line_outages,
)
from ilmgym.envs.reactive.case.tables import paper_file
from ilmgym.envs.reactive.model.generators import Region, with_heating_limits
from ilmgym.envs.reactive.model.procurement import Auction, Loadability
from ilmgym.envs.reactive.solve.loadability import (
    LoadabilityStudy,
    loadability_by_outage,
    worst_case,
)
from ilmgym.envs.reactive.solve.procurement import Season

THESIS = "El-Samahy 2008"
_WORST_OUTAGE = "4031-4032"
_NO_LOAD = "The case's load is not given. This is the auction at the operating point of Table 4.1."
_TIMES_100 = "availability at 100 times its price for all 20 generators"
_PRICES: dict[str, dict[str, tuple[float | None, ...]]] = {  # rho0 to rho3 by zone
    "4.3": {
        "a": (0.78, 0.59, 0.74, None),
        "b": (0.92, 0.91, 0.86, None),
        "c": (0.85, 0.53, 0.81, None),
    },
    "4.4": {
        "a": (0.78, 0.74, 0.57, None),
        "b": (0.92, 0.91, 0.90, 0.36),
        "c": (0.85, 0.53, 0.81, 0.20),
    },
}
_SYSTEM_PRICES = {"I": (0.92, 0.91, 0.86, None), "II": (0.92, 0.91, 0.90, 0.36)}
_WORTH_PER_MWH, _TMB = 100.0, 4914
_Q_GA = {4021: 102.4, 4031: 119.4, 4042: 238.8, 1022: 85.3, 1043: 68.2}
_Q_GB = {4031: 191.1, 4041: 163.8, 1022: 136.5, 1043: 109.2}


def figures() -> list[Figure]:
    case = auction_case(open_network(AuctionParams()), AuctionParams())
    results = loadability_by_outage(case.net, case.capability, line_outages(case.net, ["all"]))
    intact, as_printed = worst_case(case.net, results[:1]), _at_printed_limits(case)
    outage = worst_case(
        case.net, [each for each in results if each and each.outage == as_printed.outage]
    )
    seasons = [Season(case.net, case.capability, case.zones, each) for each in (intact, as_printed)]
    return [
        *_capability(case),
        *_loadability(case, "4.1", intact),
        *_loadability(case, "4.2", as_printed),
        *_loading_factors(case, intact, as_printed, outage, worst_case(case.net, results)),
        *_unstressed(case, seasons[0].auction(case.offers)),
        *_stressed(case, seasons[1].auction(case.offers)),
        *_clearings(case, seasons),
    ]


def printed_mvar(column: str) -> Floats:
    """A printed column of reactive outputs, with zero for a generator without a contract."""
    return read_table(paper_file("printed_mvar"), [number(column, 0.0)])[column]


def _printed_point(table: str) -> dict[str, Floats]:
    names = ("mvar", "vm", "lambda", "gamma", "mu")
    rows = read_table(paper_file("printed_loadability"), [text("table"), *map(number, names)])
    return {name: rows[name][rows["table"] == table] for name in names}


def _at_printed_limits(case: AuctionCase) -> Loadability:
    printed = _printed_point("4.2")
    modes = np.sign(printed["gamma"] - printed["mu"]).astype(int)
    study = LoadabilityStudy(with_heating_limits(case.net, case.capability))
    return worst_case(case.net, [study.solve_with(modes, case.net.branch_index(_WORST_OUTAGE))])


def _capability(case: AuctionCase) -> Iterator[Figure]:
    edges = case.capability.edges(case.net.gen_mw)
    for table, name, printed, computed in (
        ("4.1", "Q_GA", _Q_GA, edges.heating),
        ("4.4", "Q_GB", _Q_GB, edges.highest),
    ):
        for bus, mvar in printed.items():
            value = computed[case.net.gens_at(bus)[0]]
            yield reproduced(
                f"{THESIS}, Table {table}", f"{name} at {bus} (Mvar)", mvar, value, 0.05
            )


def _loadability(case: AuctionCase, table: str, point: Loadability) -> Iterator[Figure]:
    source, printed = f"{THESIS}, Table {table}", _printed_point(table)
    buses = case.net.bus_ids[case.net.gen_bus]
    status = fitted if table == "4.2" else reproduced
    given = "The generators that the table shows at a limit are held there." * (table == "4.2")
    for name, what, tolerance in (("mvar", "Q (Mvar)", 0.05), ("vm", "V (p.u.)", 0.0005)):
        computed = getattr(point, name)
        g = np.argmax(abs(computed - printed[name]))
        quantity = f"{what} at {buses[g]}, the worst of 20"
        yield status(source, quantity, printed[name][g], computed[g], tolerance, given)
    for g in np.flatnonzero(printed["lambda"] + point.demand_multiplier):
        quantity, ours = f"lambda at {buses[g]} (MW/Mvar)", point.demand_multiplier[g]
        reason = (
            "Signs and zeros agree. Finite differences confirm the computed value, but on a "
            "network whose transformer data El-Samahy does not give."
        )
        # In case I, the only Mvar that add to TMB are those of one generator.
        benefits = abs(printed["lambda"]) * printed_mvar("unstressed").clip(0) * _WORTH_PER_MWH
        if shown := table == "4.1" and g == benefits.argmax() and benefits.sum() < 0.95 * _TMB:
            reason = (
                f"With Table 4.3's awards the print gives a TMB of {benefits.sum():,.0f} $/h. The "
                f"printed TMB of {_TMB:,} agrees with the computed value."
            )
        yield erratum(source, quantity, float(printed["lambda"][g]), ours, reason, shown=shown)


def _loading_factors(
    case: AuctionCase,
    intact: Loadability,
    printed: Loadability,
    best: Loadability,
    worst: Loadability,
) -> Iterator[Figure]:
    yield erratum(
        f"{THESIS}, Table 4.1",
        "loading factor",
        0.12,
        intact.loading_factor,
        "The printed Q and V belong to this loading, and they break (4.6) and (4.8).",
        shown=abs(intact.mvar - _printed_point("4.1")["mvar"]).max() < 0.05
        and intact.loading_factor < 0.115,
    )
    yield erratum(
        f"{THESIS}, Table 4.2",
        f"loading factor without {_WORST_OUTAGE}",
        None,
        best.loading_factor,
        f"None is printed. The printed Q and V belong to {printed.loading_factor:.4f}, "
        "which is only a local maximum.",
        shown=abs(printed.mvar - _printed_point("4.2")["mvar"]).max() < 0.05
        and best.loading_factor > printed.loading_factor + 0.001,
    )
    yield missing_data(
        f"{THESIS}, Table 4.2",
        "loading factor at the worst outage",
        None,
        worst.loading_factor,
        f"The worst is {case.net.branch_names[worst.outage or 0]}, not {_WORST_OUTAGE}. "
        "El-Samahy does not say which outages he tried.",
    )


def _prices(
    source: str,
    auction: Auction,
    mvar: Floats,
    where: str,
    g: int,
    printed: tuple[float | None, ...],
) -> Iterator[Figure]:
    prices = auction.prices(auction.edges.region_of(mvar)).or_zero()
    for k, price in enumerate(printed):
        reason = "From the printed awards." + (" Not contracted." if price is None else "")
        yield reproduced(source, f"rho{k}, {where}", price or 0.0, prices[k][g], 0, reason)


def _all_prices(
    case: AuctionCase, auction: Auction, mvar: Floats, table: str, name: str
) -> Iterator[Figure]:
    for zone, printed in _PRICES[table].items():
        g = int(np.argmax(case.zones == zone))
        yield from _prices(f"{THESIS}, Table {table}", auction, mvar, f"zone {zone}", g, printed)
    system = _system_wide(auction)
    yield from _prices(
        f"{THESIS}, Table 4.6", system, mvar, f"case {name}", 0, _SYSTEM_PRICES[name]
    )


def _system_wide(auction: Auction) -> Auction:
    return replace(auction, zones=0 * auction.zones)


def _totals(auction: Auction, mvar: Floats) -> tuple[float, float, float]:
    """TMB, TEP by (3.1), and TEP as El-Samahy appears to have computed it."""
    regions = auction.edges.region_of(mvar)
    payments = -auction.payments(regions).at(mvar).sum()
    availability = auction.prices(regions).availability_per_h
    extra = 100 * availability.sum() - availability[regions != Region.BAND].sum()
    return auction.advantage(regions).at(mvar).sum() + payments, payments, payments + extra


def _unstressed(case: AuctionCase, auction: Auction) -> Iterator[Figure]:
    mvar = printed_mvar("unstressed")
    yield from _all_prices(case, auction, mvar, "4.3", "I")
    benefit = _totals(auction, mvar)[0]
    reason = "From the printed awards and the computed multipliers; Table 4.1's give 4,346."
    yield reproduced(f"{THESIS}, Table 4.3", "TMB ($/h)", _TMB, benefit, 5, reason)
    for table, priced, tep, saf in (
        ("4.3", auction, 2945, 1969),
        ("4.6", _system_wide(auction), 3265, 1649),
    ):
        source, (_, payments, inflated) = f"{THESIS}, Table {table}", _totals(priced, mvar)
        reason = (
            f"By (3.1) on the printed awards and prices. The print would follow from {_TIMES_100}."
        )
        yield erratum(
            source, "TEP, case I ($/h)", tep, payments, reason, shown=payments < 0.9 * tep
        )
        reason = f"From the printed awards, with {_TIMES_100}, a reading chosen to fit."
        yield fitted(source, "TEP as counted, case I ($/h)", tep, inflated, 10, reason)
        yield fitted(source, "SAF as counted, case I ($/h)", saf, benefit - inflated, 5, reason)


def _stressed(case: AuctionCase, auction: Auction) -> Iterator[Figure]:
    mvar = printed_mvar("contingency")
    yield from _all_prices(case, auction, mvar, "4.4", "II")
    benefit = _totals(auction, mvar)[0]
    reason = "From the printed awards. The case's load, and so its multipliers, are not given."
    yield missing_data(f"{THESIS}, Table 4.4", "TMB ($/h)", 58_709, benefit, reason)
    for table, priced, tep, saf in (
        ("4.4", auction, 3306, 55_403),
        ("4.6", _system_wide(auction), 3860, 54_849),
    ):
        source, payments = f"{THESIS}, Table {table}", _totals(priced, mvar)[1]
        mismatch = "Neither (3.1) nor (4.13) gives the print from the printed awards and prices."
        yield differs(source, "TEP, case II ($/h)", tep, payments, mismatch)
        yield missing_data(source, "SAF, case II ($/h)", saf, benefit - payments, reason)


def _clearings(case: AuctionCase, seasons: list[Season]) -> Iterator[Figure]:
    printed = (("4.3", "I", 15, 8), ("4.4", "II", 12, 16))
    for season, (table, name, contracts, solves) in zip(seasons, printed, strict=True):
        cleared = season.clear(case.offers, "grpc-printed")
        source = f"{THESIS}, Table {table}"
        yield missing_data(
            source, "generators contracted", contracts, cleared.contracted.sum(), _NO_LOAD
        )
        yield missing_data(
            f"{THESIS}, Table 4.5", f"NLPs solved, case {name}", solves, cleared.solves, _NO_LOAD
        )
