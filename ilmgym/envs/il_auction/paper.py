"""Tuan, Bhattacharya and Daalder (2005): Tables 1 and 3 to 10.

The paper prints no loads, dispatch or offered MW, and does not say where power is balanced. The
bundled dispatch is fitted to Table 1, the offers' MW are inferred from the awards, and bus 4011 is
the only balancing bus that gives the tables. What merely repeats such an input is `fitted`.
"""

from collections.abc import Iterator

import pandas as pd

from ilmgym.data.tables.read import bundled, integer, number, read_table, text
from ilmgym.envs.common.figures import Figure, fitted, missing_data, reproduced
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.il_auction.clear import Settings, clear_il_auction

_OVERLOADS_MW = {
    "A": {"4031-4022": 727.95, "4031-4041": 20.55},
    "B": {"4031-4022": 760.30, "4031-4041": 155.07, "4042-4043": 61.57},
    "C": {"4031-4022": 1031.53, "4031-4041": 321.34},
    "D": {"4031-4022": 816.51, "4031-4041": 166.85},
}
_TOTAL_OVERLOAD_MW = {"A": 748.50, "B": 976.94, "C": 1352.87, "D": 983.36}
# The count, MW, payment in k$/h and price of each case and objective.
_SUMMARIES = {
    ("A", "nils"): (4, 1231.47, 46.70, 37.92),
    ("A", "pils"): (7, 1102.31, 41.70, 37.83),
    ("A", "payment"): (5, 1149.78, 35.99, 31.31),
    ("A", "compromise"): (4, 1151.71, 36.05, 31.31),
    ("B", "nils"): (4, 1226.69, 46.52, 37.92),
    ("B", "pils"): (7, 1143.78, 43.27, 37.83),
    ("B", "payment"): (5, 1188.16, 37.20, 31.31),
    ("B", "compromise"): (4, 1191.57, 37.30, 31.31),
    ("C", "nils"): (5, 1535.97, 50.44, 32.84),
    ("C", "pils"): (8, 1463.60, 55.37, 37.83),
    ("C", "payment"): (6, 1487.51, 47.63, 32.02),
    ("C", "compromise"): (5, 1487.95, 47.64, 32.02),
    ("D", "nils"): (4, 1338.86, 41.91, 31.31),
    ("D", "pils"): (7, 1243.03, 47.03, 37.83),
    ("D", "payment"): (5, 1292.89, 40.47, 31.31),
    ("D", "compromise"): (4, 1294.83, 40.54, 31.31),
}
_AWARDS_TABLE = {"A": 3, "B": 5, "C": 7, "D": 9}
_MW = 0.02
_FITTED = "The paper gives no dispatch, so ours is fitted to these overloads."
_WHOLE_OFFER = "The bus's whole offer, whose MW are inferred from these tables."
_RESTS_ON = "Given the dispatch fitted to Table 1, the inferred offers and balancing at bus 4011."
_ROUNDED = f"The paper pays unrounded prices, and prints them to the cent. {_RESTS_ON}"
_MANY_OPTIMA = (
    "Many awards have the least count, and the paper gives no tie rule. Ours takes the fewest MW."
)
_TIED = f"Both relieve the binding line equally, so only their sum is decided. {_RESTS_ON}"


def figures() -> list[Figure]:
    columns = [text("case"), text("objective"), integer("bus"), number("interruption_mw")]
    printed = read_table(bundled("cigre32/auction_awards.csv"), columns).to_frame()
    found: list[Figure] = []
    for (case, objective), summary in _SUMMARIES.items():
        cleared = clear_il_auction(
            Settings.parse({"case": case, "objective": objective, "balancing": 4011})
        )
        rows = printed[(printed["case"] == case) & (printed["objective"] == objective)]
        if objective == "nils":
            found += _overloads(case, cleared)
        found += _awards(case, objective, rows.set_index("bus")["interruption_mw"], cleared)
        found += _summary(case, objective, summary, cleared)
    return sorted(found, key=lambda figure: int(figure.source.split()[-1]))


def _overloads(case: str, cleared: Cleared) -> Iterator[Figure]:
    computed = cleared.tables["lines"].set_index("line")["overload_before_mw"]
    for line, printed in _OVERLOADS_MW[case].items():
        quantity = f"Case {case}, overload of {line} (MW)"
        yield fitted(_table(1), quantity, printed, computed.get(line, 0.0), _MW, _FITTED)
    quantity = f"Case {case}, total overload (MW)"
    yield fitted(_table(1), quantity, _TOTAL_OVERLOAD_MW[case], computed.sum(), _MW, _FITTED)


def _awards(case: str, objective: str, printed: pd.Series, cleared: Cleared) -> Iterator[Figure]:
    source, label = _table(_AWARDS_TABLE[case]), f"Case {case}, {objective}"
    awards = cleared.tables["awards"].set_index("bus")
    computed = awards["awarded_mw"]
    if (case, objective) == ("C", "compromise"):
        tied = [43, 46]
        quantity = f"{label}, buses 43 and 46 (MW)"
        yield reproduced(source, quantity, printed[tied].sum(), computed[tied].sum(), _MW, _TIED)
        printed = printed.drop(tied)
    for bus, printed_mw in printed.items():
        quantity = f"{label}, bus {bus} (MW)"
        if objective == "nils":
            yield missing_data(source, quantity, printed_mw, computed[bus], _MANY_OPTIMA)
        elif abs(printed_mw - awards["quantity_mw"][bus]) <= _MW:
            yield fitted(source, quantity, printed_mw, computed[bus], _MW, _WHOLE_OFFER)
        else:
            yield reproduced(source, quantity, printed_mw, computed[bus], _MW, _RESTS_ON)


def _summary(
    case: str, objective: str, printed: tuple[int, float, float, float], cleared: Cleared
) -> Iterator[Figure]:
    source, label = _table(_AWARDS_TABLE[case] + 1), f"Case {case}, {objective}"
    count, total_mw, payment, price = printed
    facts = cleared.facts
    yield reproduced(source, f"{label}, count", count, facts["count"], 0, _RESTS_ON)
    for quantity, figure, computed, tolerance, reason in (
        ("interruption (MW)", total_mw, facts["interrupted_mw"], _MW, _RESTS_ON),
        ("payment (k$/h)", payment, facts["payment_per_h"] / 1000, 0.012, _ROUNDED),
        ("price ($/MWh)", price, facts["price_per_mwh"], 0, _RESTS_ON),
    ):
        if objective == "nils":
            yield missing_data(source, f"{label}, {quantity}", figure, computed, _MANY_OPTIMA)
        else:
            yield reproduced(source, f"{label}, {quantity}", figure, computed, tolerance, reason)


def _table(number: int) -> str:
    return f"Tuan 2005, Table {number}"
