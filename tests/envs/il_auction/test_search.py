"""The auction kernel against the MILP, brute force and hand-worked cases."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from ilmgym.envs.il_auction.model import MEASURES, Auction
from ilmgym.envs.il_auction.solve import ReliefModel, clear

OBJECTIVES = (*MEASURES, "compromise")


def random_auction(seed, most_offers=7):
    """Half are drawn from a few round values, so that they are full of ties."""
    rng = np.random.default_rng(seed)
    offers, rows = rng.integers(3, most_offers + 1), rng.integers(1, 5)
    if rng.random() < 0.5:
        effect = rng.choice([-0.25, 0.0, 0.5, 0.5, 1.0], (rows, offers))
        price, quantity = rng.choice([30.0, 32, 35], offers), rng.choice([20.0, 40], offers)
    else:
        effect = rng.uniform(-0.4, 1, (rows, offers))
        price, quantity = rng.uniform(20, 60, offers), rng.uniform(5, 60, offers)
    need = np.round(np.maximum(effect, 0) @ quantity * rng.uniform(-0.1, 0.9, rows))
    need[0] = max(need[0], 5.0)
    return Auction(effect, need, price, quantity, rng.random(offers))


def auction_of(effect, need, price, quantity, lot=None):
    lot = np.linspace(0.1, 0.9, len(price)) if lot is None else lot
    return Auction(*(np.array(each, dtype=float) for each in (effect, need, price, quantity, lot)))


def measures(auction, awarded, pay_as_bid=False):
    accepted = awarded > 0
    price = auction.price_per_mwh[accepted].max(initial=0)
    payment = auction.price_per_mwh @ awarded if pay_as_bid else price * awarded.sum()
    return np.array([accepted.sum(), awarded.sum(), payment])


def unrelieved(auction, awarded):
    return np.maximum(auction.need_mw - auction.effect @ awarded, 0).sum()


def by_milp(auction, objective, weights, break_ties, pay_as_bid=False):
    model = ReliefModel(auction, pay_as_bid=pay_as_bid)
    if objective == "compromise":
        ideals = np.array([model.minimise(each, False).lower_bound for each in np.eye(3)])
        scales = np.sqrt(weights) / np.maximum(ideals, 1e-6)
    else:
        scales = np.eye(3)[MEASURES.index(objective)]
    return model.minimise(scales, break_ties), scales


@pytest.mark.slow
def test_the_kernel_equals_the_milp_on_1000_random_auctions():
    seen = Counter()
    for seed in range(1000):
        auction = random_auction(seed)
        objective = "compromise" if seed % 10 == 9 else MEASURES[seed % 3]
        weights = (1.0, 1.0, 1.0) if seed % 20 == 9 else (0.5, 2.0, 4.0)
        with_ties = seed % 11 == 0
        awards = clear(auction, objective, weights)
        solution, scales = by_milp(auction, objective, weights, with_ties)
        ours, theirs = awards.awarded_mw, solution.awarded_mw

        assert awards.method == "kernel"
        assert np.all((ours >= 0) & (ours <= auction.quantity_mw)), seed
        assert unrelieved(auction, ours) == pytest.approx(unrelieved(auction, theirs), abs=1e-4), (
            seed
        )
        assert awards.unrelieved_mw == pytest.approx(unrelieved(auction, ours), abs=1e-6), seed
        reached = np.linalg.norm(scales * measures(auction, ours))
        assert reached == pytest.approx(solution.lower_bound, rel=1e-5, abs=1e-5), seed
        assert awards.objective == pytest.approx(reached), seed
        if with_ties:  # twins share pro rata afterwards, so compare what the twins get together
            _, twin = np.unique(
                np.vstack([auction.price_per_mwh, auction.effect]), axis=1, return_inverse=True
            )
            assert np.bincount(twin, ours) == pytest.approx(np.bincount(twin, theirs), abs=0.01), (
                seed
            )

        slack = auction.effect @ ours - auction.need_mw
        seen["several binding"] += np.sum(np.abs(slack) < 1e-6) > 1
        seen["counter-flow"] += bool(np.any(auction.effect[slack < 1e-6][:, ours > 0] < 0))
        seen["tied price"] += np.sum(auction.price_per_mwh == awards.price_per_mwh) > 1
        seen["infeasible"] += awards.unrelieved_mw > 0
    assert len(seen) == 4 and min(seen.values()) >= 100, seen


@pytest.mark.slow
def test_under_pay_as_bid_the_kernel_equals_the_milp():
    unlike_uniform = 0
    for seed in range(3000, 3080):
        auction, objective = (
            random_auction(seed),
            ("payment", "compromise", "payment", "nils")[seed % 4],
        )
        weights = [(1.0, 1.0, 1.0), (0.0, 1.0, 2.0), (0.1, 0.0, 4.0)][seed % 3]
        awards = clear(auction, objective, weights, pay_as_bid=True)
        solution, scales = by_milp(auction, objective, weights, False, pay_as_bid=True)
        ours = awards.awarded_mw
        assert awards.method == "kernel" and np.all((ours >= 0) & (ours <= auction.quantity_mw))
        assert unrelieved(auction, ours) == pytest.approx(
            unrelieved(auction, solution.awarded_mw), abs=1e-4
        )
        reached = np.linalg.norm(scales * measures(auction, ours, pay_as_bid=True))
        assert reached == pytest.approx(solution.lower_bound, rel=1e-5) == awards.objective, seed
        unlike_uniform += not np.allclose(ours, clear(auction, objective, weights).awarded_mw)
    assert unlike_uniform >= 8


def least_on(auction, subset, scales):
    """The least compromise of pay-as-bid on one set of offers, by a general nonlinear solver."""
    effect, price = auction.effect[:, subset], auction.price_per_mwh[subset]
    quantity_mw = auction.quantity_mw[subset]
    found = minimize(
        lambda x: 100 * np.linalg.norm(scales * [len(subset), x.sum(), price @ x]),
        quantity_mw,
        bounds=[(0, mw) for mw in quantity_mw],
        constraints={"type": "ineq", "fun": lambda x: effect @ x - auction.need_mw},
        tol=1e-10,
    )
    return found.fun / 100 if (effect @ found.x >= auction.need_mw - 1e-6).all() else np.inf


@pytest.mark.parametrize("seed", range(6))
def test_the_compromise_of_pay_as_bid_equals_brute_force(seed):
    """Effective offers are expensive here, so that MW and payment pull apart."""
    rng = np.random.default_rng(seed)
    effect, quantity = rng.uniform(0.3, 1, (2, 5)), rng.uniform(10, 40, 5)
    auction = auction_of(effect, effect @ quantity / 3, 60 * effect[0] ** 2, quantity)
    weights = np.array([0.05 * (seed % 3), 1, 1])
    scales = weights**0.5 / [clear(auction, each, pay_as_bid=True).objective for each in MEASURES]
    subsets = (list(each) for size in range(1, 6) for each in combinations(range(5), size))
    least = min(least_on(auction, subset, scales) for subset in subsets)
    assert clear(auction, "compromise", weights, pay_as_bid=True).objective == pytest.approx(
        least, rel=1e-5
    )


def test_the_compromise_of_pay_as_bid_may_lie_between_two_corners():
    """10 MW for 200 $ or 20 MW for 100 $: by symmetry, half of each is best."""
    auction = auction_of([[1, 0.5]], [10], [20, 5], [50, 50])
    awards = clear(auction, "compromise", (0, 1, 1), pay_as_bid=True)
    assert awards.awarded_mw == pytest.approx([5, 10])


def every_subset(auction):
    """The count, MW and payment of the least-MW awards to each subset that relieves everything."""
    offers = range(len(auction.lot))
    for subset in (list(each) for size in offers for each in combinations(offers, size + 1)):
        bounds = [(0, each) for each in auction.quantity_mw[subset]]
        lp = linprog(
            np.ones(len(subset)), -auction.effect[:, subset], -auction.need_mw, bounds=bounds
        )
        if lp.success:
            yield len(subset), lp.fun, lp.fun * auction.price_per_mwh[subset].max()


def test_all_four_objectives_equal_brute_force():
    checked = 0
    for seed in range(2000, 2016):
        auction = random_auction(seed, most_offers=6)
        if len(points := np.array(list(every_subset(auction)))):
            ideals = points.min(axis=0)
            expected = [*ideals, np.linalg.norm(points / ideals, axis=1).min()]
            assert [clear(auction, each).objective for each in OBJECTIVES] == pytest.approx(
                expected
            )
            checked += 1
    assert checked >= 8


@given(st.integers(0, 10**6), st.sampled_from(OBJECTIVES), st.booleans())
def test_permuting_the_offers_changes_no_award(seed, objective, pay_as_bid):
    auction = random_auction(seed, most_offers=14)
    order = np.random.default_rng(seed).permutation(len(auction.lot))
    effect, need, *of_offers = auction
    permuted = Auction(effect[:, order], need, *(each[order] for each in of_offers))
    expected = clear(auction, objective, pay_as_bid=pay_as_bid).awarded_mw[order]
    found = clear(permuted, objective, pay_as_bid=pay_as_bid).awarded_mw
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_tie_rule(objective):
    cheaper = auction_of([[1, 1]], [10], [31, 30], [20, 20])
    assert clear(cheaper, objective).awarded_mw.tolist() == [0, 10]
    # Equal on the line that binds, but not twins: the lot decides.
    for lot, expected in (([0.2, 0.7], [10, 0]), ([0.7, 0.2], [0, 10])):
        level = auction_of([[1, 1], [0.1, 0.2]], [10, -5], [30, 30], [20, 20], lot)
        assert clear(level, objective).awarded_mw.tolist() == expected


def test_twins_share_pro_rata_unless_that_raises_the_count():
    twins = auction_of([[0.5, 0.5]], [10], [30, 30], [60, 20], [0.9, 0.1])
    assert clear(twins, "payment").awarded_mw == pytest.approx([15, 5])
    assert clear(twins, "nils").awarded_mw == pytest.approx([0, 20])


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_congestion_too_much_of_it_and_no_offers(objective):
    calm = clear(auction_of([[1, -1]], [-1], [30, 31], [5, 5]), objective)
    assert (calm.count, calm.price_per_mwh, calm.objective, calm.unrelieved_mw) == (0, 0, 0, 0)
    short = clear(auction_of([[0.5, -0.1, 0]], [10], [30, 20, 10], [8, 8, 8]), objective)
    assert short.awarded_mw.tolist() == [8, 0, 0]
    assert (short.price_per_mwh, short.unrelieved_mw) == (30, 6)
    assert clear(auction_of([[]], [10], [], []), objective).unrelieved_mw == 10


@pytest.mark.parametrize("pay_as_bid", [False, True])
@pytest.mark.parametrize("work", [1e9, -1])
def test_a_compromise_keeps_a_payment_of_zero(work, pay_as_bid):
    auction = auction_of([[1, 1, 1]], [10], [0, 0, 5], [5, 6, 10])
    awards = clear(auction, "compromise", work=work, pay_as_bid=pay_as_bid)
    assert awards.price_per_mwh == 0
    assert awards.objective == pytest.approx(np.hypot(2, 1))


@pytest.mark.parametrize(
    ("objective", "pay_as_bid"), [("nils", False), ("compromise", False), ("compromise", True)]
)
def test_the_milp_takes_over_when_the_search_is_too_large(objective, pay_as_bid):
    rng = np.random.default_rng(1)
    effect, quantity = rng.uniform(0.2, 1, (2, 10)), rng.uniform(5, 60, 10)
    auction = Auction(
        effect, effect @ quantity / 2, rng.uniform(30, 40, 10), quantity, rng.random(10)
    )
    exact, taken_over = (
        clear(auction, objective, pay_as_bid=pay_as_bid, work=work) for work in (1e9, 0)
    )
    assert (exact.method, taken_over.method, taken_over.gap) == ("kernel", "milp", 0)
    assert taken_over.awarded_mw == pytest.approx(exact.awarded_mw, abs=0.01)

    out_of_time = clear(auction, objective, pay_as_bid=pay_as_bid, work=0, seconds=0)
    assert out_of_time.unrelieved_mw == 0
    assert 0 < out_of_time.gap <= 1
