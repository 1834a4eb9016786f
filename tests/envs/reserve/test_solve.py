from itertools import product as combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from ilmgym import InputError
from ilmgym.envs.reserve import solve as auction
from ilmgym.envs.reserve.case import read_offers, read_requirements, wu_offers
from ilmgym.envs.reserve.model import Book, Offers
from ilmgym.envs.reserve.solve import clear_reserve, solve_milp

METHODS = ("rational", "sequential")
COLUMNS = ["supplier", "product", "quantity_mw", "price", "total_capacity_mw"]
seeds = st.integers(0, 2**32)


def random_market(seed, most_suppliers=4, most_offers=11):
    """Two books in three have round numbers, and so ties. Some offers repeat or are free."""
    rng = np.random.default_rng(seed)
    suppliers, count = rng.integers(1, most_suppliers + 1), rng.integers(2, most_offers + 1)

    def numbers(high, size):
        return (
            10.0 * rng.integers(0, high + 1, size) if seed % 3 else rng.uniform(0, 10 * high, size)
        )

    supplier, product = rng.integers(0, suppliers, count), rng.integers(0, 4, count)
    offers = Offers(supplier, product, numbers(9, count), numbers(4, count))
    book = Book(
        tuple(f"s{index}" for index in range(suppliers)), 20 + numbers(9, suppliers), offers
    )
    return book, numbers(3, 4) * rng.integers(1, 2 + suppliers // 3)


def book_of(*rows):
    return read_offers(pd.DataFrame(rows, columns=COLUMNS))


def lexicographic_lp(book, prices, needed_mw, objectives):
    """The least of each objective over the four totals in turn, with a variable for each offer."""
    supplier, product, quantity_mw, price = book.offers
    totals = np.equal.outer(np.arange(4), product).astype(float)
    rows = [*np.equal.outer(np.arange(len(book.suppliers)), supplier), *-totals.cumsum(0)]
    limits = [*book.capacity_mw, *-np.asarray(needed_mw)]
    bounds = [(0, mw) for mw in quantity_mw * (price <= np.asarray(prices)[product])]
    least = []
    for objective in objectives:
        solved = linprog(objective @ totals, rows, limits, bounds=bounds)
        if not solved.success:
            return None
        least.append(solved.fun)
        rows, limits = [*rows, objective @ totals], [*limits, solved.fun + 1e-9]
    return least


def assert_keeps_the_rules(book, requirement_mw, clearing):
    supplier, product, quantity_mw, price = book.offers
    awards_mw = clearing.awards_mw
    assert (awards_mw >= 0).all() and (awards_mw <= quantity_mw + 1e-8).all()
    assert (np.bincount(supplier, awards_mw, len(book.suppliers)) <= book.capacity_mw + 1e-8).all()
    assert np.bincount(product, awards_mw, 4) == pytest.approx(clearing.bought_mw)
    surplus_mw = np.cumsum(clearing.bought_mw + clearing.shortage_mw - requirement_mw)
    assert surplus_mw.min() > -1e-7 and surplus_mw[-1] < 1e-7
    highest = [price[(product == each) & (awards_mw > 1e-7)].max(initial=0) for each in range(4)]
    assert list(clearing.price_per_mwh) == highest


@pytest.mark.parametrize(
    ("with_load", "method", "cost", "prices"),
    [
        (False, "rational", 170_000, [400, 400, 200, 500]),
        (True, "rational", 142_000, [400, 300, 150, 0]),
        (False, "sequential", 240_000, [400, 400, 200, 1000]),
        (True, "sequential", 150_000, [400, 400, 150, 150]),
    ],
)
def test_wus_case(with_load, method, cost, prices):
    clearing = clear_reserve(wu_offers(with_load), read_requirements(), method)
    assert clearing.cost == pytest.approx(cost, abs=1e-6)
    assert list(clearing.price_per_mwh) == prices


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 1000, 250))
def test_the_kernel_equals_the_milp_on_a_thousand_books(first_seed):
    short = tied = substituted = 0
    for seed in range(first_seed, first_seed + 250):
        book, requirement_mw = random_market(seed)
        clearing = clear_reserve(book, requirement_mw, solver="kernel")
        assert_keeps_the_rules(book, requirement_mw, clearing)
        _, least = solve_milp(book, np.cumsum(requirement_mw - clearing.shortage_mw))
        assert clearing.payment == pytest.approx(least, abs=1e-5), seed
        _, product, _, price = book.offers
        marginal = (price == clearing.price_per_mwh[product]) & (clearing.awards_mw > 0)
        tied += np.bincount(product[marginal], minlength=1).max() > 1
        short += clearing.shortage_mw.any()
        substituted += (clearing.bought_mw > requirement_mw + 1e-6).any()
    assert tied > 25 and 50 < short < 200 and substituted > 50


@pytest.mark.parametrize("seed", range(15))
def test_the_kernel_equals_the_milp_where_everyone_offers_everything(seed):
    rng = np.random.default_rng(seed)
    supplier, product = np.divmod(np.arange(24), 4)
    offers = Offers(supplier, product, rng.uniform(10, 100, 24), 1.0 * rng.integers(5, 15, 24))
    book, requirement_mw = (
        Book(tuple("abcdef"), rng.uniform(40, 150, 6), offers),
        rng.uniform(40, 140, 4),
    )
    clearing = clear_reserve(book, requirement_mw, solver="kernel")
    assert_keeps_the_rules(book, requirement_mw, clearing)
    _, least = solve_milp(book, np.cumsum(requirement_mw - clearing.shortage_mw))
    assert clearing.payment == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("seed", range(1, 13))
def test_shortage_cost_and_ties_against_trying_every_price(seed):
    book, requirement_mw = random_market(seed, most_offers=9)
    clearing = clear_reserve(book, requirement_mw)
    needed_mw = np.zeros(4)
    for each, better in enumerate(np.tri(4)):
        (most_mw,) = lexicographic_lp(book, np.full(4, np.inf), np.zeros(4), [-better])
        needed_mw[each] = min(needed_mw[each - 1] + requirement_mw[each], -most_mw)
    assert np.cumsum(requirement_mw - clearing.shortage_mw) == pytest.approx(needed_mw)

    _, product, _, price = book.offers
    outcomes = []
    for prices in combinations(*(set(price[product == each]) or {0} for each in range(4))):
        aims = [np.array(prices), np.ones(4), *-np.eye(4)]
        cost = lexicographic_lp(book, prices, needed_mw, aims[:1])
        if cost and cost[0] < clearing.payment + 1e-6:
            outcomes.append(np.round(lexicographic_lp(book, prices, needed_mw, aims), 5).tolist())
    expected = [clearing.payment, needed_mw[-1], *-clearing.bought_mw]
    assert min(outcomes) == pytest.approx(expected, abs=1e-4)


@given(seeds, st.sampled_from(METHODS), st.booleans())
def test_neither_order_nor_name_changes_an_award(seed, method, pay_as_bid):
    book, requirement_mw = random_market(seed, most_suppliers=8, most_offers=50)
    rng = np.random.default_rng(seed)
    order, names = rng.permutation(len(book.offers.product)), rng.permutation(book.suppliers)
    shuffled = Book(tuple(names), book.capacity_mw, Offers(*(part[order] for part in book.offers)))
    before, after = (
        clear_reserve(each, requirement_mw, method, pay_as_bid=pay_as_bid)
        for each in (book, shuffled)
    )
    assert after.awards_mw == pytest.approx(before.awards_mw[order], abs=1e-8)
    assert_keeps_the_rules(book, requirement_mw, before)


@given(seeds)
def test_the_rational_buyer_never_does_worse_than_the_sequential_auction(seed):
    book, requirement_mw = random_market(seed, most_suppliers=8, most_offers=50)
    rational, sequential = (clear_reserve(book, requirement_mw, method) for method in METHODS)
    assert (np.cumsum(rational.shortage_mw - sequential.shortage_mw) < 1e-8).all()
    assert sequential.shortage_mw.any() or rational.cost <= sequential.cost + 1e-6


@pytest.mark.parametrize("pay_as_bid", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_tied_offers_share_in_proportion(method, pay_as_bid):
    book = book_of(
        ("a", "spinning", 30, 5, 99), ("b", "spinning", 90, 5, 99), ("c", "spinning", 10, 1, 99)
    )
    clearing = clear_reserve(book, [0, 50, 0, 0], method, pay_as_bid=pay_as_bid)
    assert clearing.awards_mw == pytest.approx([10, 30, 10])


def test_under_pay_as_bid_the_kernel_equals_a_linear_programme():
    saves = 0
    for seed in range(200):
        book, requirement_mw = random_market(seed, most_suppliers=8, most_offers=40)
        clearing = clear_reserve(book, requirement_mw, pay_as_bid=True)
        assert_keeps_the_rules(book, requirement_mw, clearing)
        uniform = clear_reserve(book, requirement_mw)
        assert clearing.shortage_mw == pytest.approx(uniform.shortage_mw)
        supplier, product, quantity_mw, price = book.offers
        rows = [
            *np.equal.outer(range(len(book.suppliers)), supplier),
            *-1.0 * np.greater_equal.outer(range(4), product),
        ]
        limits = [*book.capacity_mw, *-np.cumsum(requirement_mw - clearing.shortage_mw)]
        least = linprog(price, rows, limits, bounds=[(0, mw) for mw in quantity_mw]).fun
        assert clearing.payment == pytest.approx(least, abs=1e-6) == price @ clearing.awards_mw, (
            seed
        )
        saves += least < price @ uniform.awards_mw - 1e-6
        if seed % 10 == 0:
            by_cvxpy = clear_reserve(book, requirement_mw, solver="milp", pay_as_bid=True)
            assert by_cvxpy.payment == pytest.approx(least, abs=1e-5)
    assert saves > 20


def test_under_pay_as_bid_suppliers_with_the_same_offers_are_paid_the_same():
    rows = [
        (name, *offer, 100)
        for name in "ab"
        for offer in [("regulation", 100, 5), ("spinning", 100, 3)]
    ]
    clearing = clear_reserve(book_of(*rows), [100, 100, 0, 0], pay_as_bid=True)
    assert clearing.awards_mw == pytest.approx([50] * 4)


def test_a_tied_supplier_keeps_back_what_only_it_can_provide():
    book = book_of(
        ("a", "regulation", 100, 5, 100),
        ("b", "regulation", 100, 5, 100),
        ("a", "replacement", 80, 1, 100),
    )
    assert clear_reserve(book, [100, 0, 0, 80]).awards_mw == pytest.approx([20, 80, 80])


def test_a_shortage_is_priced_and_never_chosen_to_save_money():
    book = book_of(
        ("a", "spinning", 99, 1, 99), ("b", "spinning", 5, 900, 5), ("c", "replacement", 50, 2, 50)
    )
    clearing = clear_reserve(book, [7, 100, 0, 10], shortage_per_mwh=1000)
    assert list(clearing.shortage_mw) == [7, 0, 0, 0]
    assert clearing.cost == pytest.approx(7 * 1000 + 100 * 900 + 10 * 2)


def test_the_milp_takes_over_from_a_long_search(monkeypatch):
    book, requirement_mw = wu_offers(with_load=True), read_requirements()
    expected = clear_reserve(book, requirement_mw)
    monkeypatch.setattr(auction, "_KERNEL_WORK", 0)
    taken_over = clear_reserve(book, requirement_mw)
    assert taken_over.gap == 0 and taken_over.awards_mw == pytest.approx(expected.awards_mw)

    cut_off = clear_reserve(book, requirement_mw, milp_seconds=1e-9)
    assert cut_off.payment * (1 - cut_off.gap) <= expected.payment < cut_off.payment
    assert_keeps_the_rules(book, requirement_mw, cut_off)


@pytest.mark.parametrize("seed", [345, 525])
def test_the_milp_meets_a_requirement_that_takes_all_of_millions_of_mw(seed):
    rng = np.random.default_rng(seed)
    suppliers, count = rng.integers(1, 15), rng.integers(1, 70)
    spans = (-3, 7, count), (-3, 9, count), (0, 7, suppliers), (-2, 6, 4)
    quantity_mw, price, capacity_mw, requirement_mw = (10 ** rng.uniform(*span) for span in spans)
    offers = Offers(
        rng.integers(0, suppliers, count), rng.integers(0, 4, count), quantity_mw, price
    )
    book = Book(tuple(f"s{index}" for index in range(suppliers)), capacity_mw, offers)
    clearing = clear_reserve(book, requirement_mw, solver="kernel")
    _, least = solve_milp(book, np.cumsum(requirement_mw - clearing.shortage_mw))
    assert clearing.payment == pytest.approx(least, rel=1e-9)


def test_a_total_capacity_may_be_given_once_or_not_at_all():
    book = book_of(
        ("a", "Non-Spinning Reserve", 10, 1, None),
        ("a", "replacement", 10, 1, 15),
        ("b", "regulation", 10, 1, None),
        ("b", "spinning", 20, 1, None),
    )
    assert list(book.capacity_mw) == [15, 30] and list(book.offers.product) == [2, 3, 0, 1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("a", "spining", 1, 1, 9), "line 2, column 'product': .*did you mean 'spinning'"),
        (("A", "spinning", 1, 1, 9), "line 2, column 'supplier': 'A' differs from an earlier name"),
        (("a", "spinning", 1, 1, 8), "line 2, column 'total_capacity_mw': 8 differs"),
        (("a", "spinning", 1, -1, 9), "line 2, column 'price': -1 must be at least 0"),
    ],
)
def test_a_bad_offer_is_placed(row, message):
    with pytest.raises(InputError, match=message):
        book_of(("a", "regulation", 1, 1, 9), row)


def test_requirements_may_leave_a_product_out_but_not_repeat_one():
    frame = pd.DataFrame({"product": ["replacement", "Spinning"], "requirement_mw": [5, 7]})
    assert list(read_requirements(frame)) == [0, 7, 0, 5]
    with pytest.raises(InputError, match="line 2, column 'product': 'Spinning' is listed twice"):
        read_requirements(frame.replace("replacement", "spinning"))
