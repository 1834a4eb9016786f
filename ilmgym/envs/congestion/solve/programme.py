"""The quadratic programme of one iteration (Wu 2008, section 5.2.5), as stated and made fast."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_array

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.solve.interior import Programme, solve_programme

_PRECISION = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_FEW_LIMITS, _FEW_MOVES = 40, 200  # a programme with no more is solved whole
_FIRST_FREED = 6
_DAMPINGS = 1e-8, 1e-6  # $/h for each MW squared: the second is surer, and less exact
_ROUNDING = 1e-9
_AT_BOUND_MW = 1e-6
_LEAST_GAIN_PER_H = 1e-6


class Terms(NamedTuple):
    """What a plan costs and where it may lie. Nothing here is linearised."""

    k1: float
    linear_per_mwh: Floats
    """What each customer's next MW costs."""
    curtailment_weights: Floats
    """How much each decision's curtailment cost counts."""
    cumulative: bool
    """Whether a correction is costed together with row 0's curtailment, or as if it stood alone."""
    redispatch_per_mwh: Floats
    """Each decision's redispatch price, times how much it counts."""
    fine: float
    lower_mw: Floats
    upper_mw: Floats
    """Bounds on each row of moves."""
    least_total_mw: Floats
    most_total_mw: Floats
    """Bounds on row 0 and a correction together."""

    @property
    def n_customers(self) -> int:
        return len(self.linear_per_mwh)

    def costed_mw(self, plan: Any) -> Any:
        """The curtailment on which each decision is costed."""
        return (totals(plan) if self.cumulative else plan)[:, : self.n_customers]

    def cost(self, plan: Floats) -> float:
        """The objective 5.1 without rents."""
        x = self.costed_mw(plan)
        curtailment = ((self.k1 * x + self.linear_per_mwh) * x).sum(axis=1)
        redispatch = np.abs(plan[:, self.n_customers :]).sum(axis=1)
        return float(self.curtailment_weights @ curtailment + self.redispatch_per_mwh @ redispatch)


def totals(plan: Any) -> Any:
    """The moves in force after each decision."""
    if plan.shape[0] == 1:
        return plan
    return plan + np.sign(np.arange(plan.shape[0], dtype=float))[:, None] @ plan[:1]


class Limits(NamedTuple):
    """Linearised margins, one a row: `at_zero + slopes @ moves` should not be negative."""

    decision: Ints
    """The decision whose total moves the margin depends on."""
    label: Ints
    """The same for rows that hold one limit in different contingencies."""
    at_zero: Floats
    slopes: Floats

    def margins(self, plan: Floats) -> Floats:
        if len(plan) == 1:
            return self.at_zero + self.slopes @ plan[0]
        return self.at_zero + np.einsum("ij,ij->i", self.slopes, totals(plan)[self.decision])


class Step(NamedTuple):
    plan: Floats
    shadow_prices: Floats
    """Dollars saved by one more unit of each margin."""


Solver = Callable[[Terms, Limits, Step], Step | None]


def stated_plan(terms: Terms) -> tuple[Any, Any, list[Any]]:
    """In cvxpy: a plan, its cost (5.19) and its bounds.

    Redispatch sums to zero, and the slack generator follows the curtailment and the losses at no
    cost (5.17).
    """
    import cvxpy as cp

    n, plan, cost = terms.n_customers, cp.Variable(terms.lower_mw.shape), 0.0
    constraints = [plan >= terms.lower_mw, plan <= terms.upper_mw]  # 5.11, 5.12, 5.14, 5.16
    if plan.shape[0] > 1:
        constraints += [
            totals(plan)[1:] >= terms.least_total_mw[None],  # 5.13
            totals(plan)[1:] <= terms.most_total_mw[None],  # 5.15
        ]
    if n:
        x = terms.costed_mw(plan)
        each = terms.k1 * cp.sum(x**2, axis=1) + x @ terms.linear_per_mwh
        cost += terms.curtailment_weights @ each
    if n < plan.shape[1]:
        dp = plan[:, n:]
        cost += terms.redispatch_per_mwh @ cp.sum(cp.abs(dp), axis=1)
        constraints.append(cp.sum(dp, axis=1) == 0)
    return plan, cost, constraints


def solve_statement(terms: Terms, limits: Limits, near: Step | None = None) -> Step | None:
    """The cheapest plan subject to 5.3-5.5, 6.2-6.3 and 7.13, or None if the solver fails.

    A limit may be broken at the fine, so there is always a solution.
    """
    import cvxpy as cp

    plan, cost, constraints = stated_plan(terms)
    shortfall = cp.Variable(len(limits.at_zero), nonneg=True)
    relief = cp.sum(cp.multiply(limits.slopes, totals(plan)[limits.decision]), axis=1)
    secure = limits.at_zero + relief + shortfall >= 0

    problem = cp.Problem(cp.Minimize(cost + terms.fine * cp.sum(shortfall)), [*constraints, secure])
    try:
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **_PRECISION)
    except cp.SolverError:
        return None
    return None if plan.value is None else Step(plan.value, np.asarray(secure.dual_value))


def solve_quickly(terms: Terms, limits: Limits, near: Step) -> Step | None:
    """What `solve_statement` returns. `near` is a plan within the bounds, and a guess of prices.

    Few limits bind and few moves lie between their bounds, so Clarabel is given only those. Each
    other limit is taken to be met, or to be broken and fined, and each other move to stay as it is.
    Whatever the solution proves wrong joins the programme, until nothing does.
    """
    plan, prices = near
    free, kept = np.ones(plan.shape, bool), np.ones(len(prices), bool)
    if plan.size <= _FEW_MOVES and len(prices) <= _FEW_LIMITS:
        found = _solve_part(terms, limits, plan, free, kept, ~kept)
        return found and found.step

    n, margins = terms.n_customers, limits.margins(plan)
    kinds = limits.label * len(plan) + limits.decision
    fined = (prices > (1 - 1e-6) * terms.fine) & (margins < 0)
    tightest = worst_of_each(kinds, margins, (margins < 1e-3) & ~fined, 1)
    kept = ~fined & (tightest | (prices > _ROUNDING * terms.fine))
    if plan.size > _FEW_MOVES:
        free = np.abs(plan) > 0
        free[:, :n] &= plan[:, :n] < terms.upper_mw[:, :n] - _AT_BOUND_MW
        unpriced = np.zeros(plan.shape), np.full(len(plan), np.nan)
        guess = np.where(margins < -1e-3, np.maximum(prices, terms.fine / 100), prices)
        free |= _worth_freeing(terms, limits, _Part(Step(plan, guess), *unpriced), free)

    count = 2
    while found := _solve_part(terms, limits, plan, free, kept, fined):
        margins, prices = limits.margins(found.step.plan), found.step.shadow_prices
        wrong = ~kept & np.where(fined, margins > _ROUNDING, margins < -_ROUNDING)
        freed = _worth_freeing(terms, limits, found, free)
        if not (wrong.any() or freed.any()):
            return found.step
        # A limit that stays broken in one contingency is likely to stay so in others.
        hopeless = np.isin(kinds, kinds[(prices > (1 - 1e-6) * terms.fine) & (margins < 0)])
        given_up = wrong & ~fined & hopeless & ~freed.any()
        kept |= worst_of_each(kinds, -np.abs(margins), wrong & ~given_up, count)
        fined, free = (fined | given_up) & ~kept, free | freed
        count *= 1 if freed.any() else 2  # while moves are missing, broken limits say little
    return None


def solve_whole(terms: Terms, limits: Limits, near: Step) -> Step | None:
    """The same with every limit and move at once, and at Clarabel's own scaling."""
    free, kept = np.ones(near.plan.shape, bool), np.ones(len(limits.at_zero), bool)
    found = _solve_part(terms, limits, near.plan, free, kept, ~kept, in_percent=False)
    return found and found.step


def solve_in_blocks(terms: Terms, limits: Limits, near: Step) -> Step | None:
    """The same by `interior`, which is far quicker where each decision has few limits."""
    (count, n_moves), n = terms.lower_mw.shape, terms.n_customers
    first_row = np.append(0, np.cumsum(1 + np.bincount(limits.decision, minlength=count)))
    order = np.argsort(limits.decision, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) + limits.decision[order]
    rows, kinks = np.zeros((first_row[-1], n_moves)), np.zeros(first_row[-1])
    rows[places], kinks[places], rows[first_row[1:] - 1, n:] = limits.slopes, -limits.at_zero, 1.0

    costs = np.zeros((2, 2, count, n_moves))
    by_total, decisions = (np.arange(count) > 0) * int(terms.cumulative), np.arange(count)
    weights = terms.curtailment_weights[:, None]
    costs[by_total, 0, decisions, :n] = weights * terms.linear_per_mwh
    costs[by_total, 1, decisions, :n] = weights * 2 * terms.k1
    prices = np.maximum(terms.redispatch_per_mwh, _ROUNDING).repeat(n_moves - n)
    lower = terms.lower_mw.ravel(), np.tile(terms.least_total_mw, count - 1), 0 * prices, kinks
    upper = terms.upper_mw.ravel(), np.tile(terms.most_total_mw, count - 1), 2 * prices
    ends = np.concatenate(lower), np.concatenate([*upper, np.full(len(rows), terms.fine)])
    for damping in _DAMPINGS:
        problem = Programme(n, costs, rows, first_row, *ends, damping)
        plan, duals = (terms.lower_mw + terms.upper_mw) / 2, np.empty(len(rows))
        if solve_programme(problem, plan, duals, terms.fine / 100):
            return Step(plan, duals[places])
    return solve_quickly(terms, limits, near)


def worst_of_each(kinds: Ints, margins: Floats, among: Bools, count: int) -> Bools:
    """Marks the `count` least margins of each kind."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort((margins[rows], kinds[rows]))]
    ranks = np.arange(len(rows)) - np.searchsorted(kinds[rows], kinds[rows])
    return np.bincount(rows[ranks < count], minlength=len(kinds)) > 0


class _Part(NamedTuple):
    """A solution in some of the moves, with the prices that show whether others would pay."""

    step: Step
    total_prices: Floats
    """Of the bounds on totals, for one more MW of each move."""
    balance_prices: Floats
    """Of each decision's balance. NaN where no generator was free."""


def _marginal_costs(terms: Terms, limits: Limits, plan: Floats, prices: Floats) -> Floats:
    """Of each move, less the worth of its relief. The price of redispatch is left out."""
    costs, n = np.zeros(plan.shape), terms.n_customers
    per_mwh = 2 * terms.k1 * terms.costed_mw(plan) + terms.linear_per_mwh
    costs[:, :n] = terms.curtailment_weights[:, None] * per_mwh
    if terms.cumulative:
        costs[0] = costs.sum(axis=0)
    if prices.any():
        rows = np.arange(len(prices))
        worth = csc_array((prices, (limits.decision, rows)), (len(plan), len(rows))) @ limits.slopes
        worth[0] = worth.sum(axis=0)
        costs -= worth
    return costs


def _worth_freeing(terms: Terms, limits: Limits, part: _Part, free: Bools) -> Bools:
    """In each decision, the fixed moves that would lower the cost most at the prices of `part`."""
    if free.all():
        return ~free
    plan, n = part.step.plan, terms.n_customers
    costs = _marginal_costs(terms, limits, *part.step) + part.total_prices
    price = terms.redispatch_per_mwh[:, None] * (np.arange(plan.shape[1]) >= n)
    room_mw = np.array([terms.upper_mw - plan, plan - terms.lower_mw])
    gains = np.where((room_mw > _AT_BOUND_MW) & ~free, [-costs - price, costs - price], -np.inf)
    # With no generator free, the best one to raise and the best one to lower share their gain.
    up, down = gains[..., n:].max(axis=2, initial=-1e12)
    balance = np.where(np.isnan(part.balance_prices), (up - down) / 2, part.balance_prices)
    gains[..., n:] += np.array([-balance, balance])[..., None]

    freed = np.zeros(plan.shape, bool)
    for moves in (slice(n), slice(n, None)):
        count = _FIRST_FREED + free[:, moves].sum(axis=1, keepdims=True) // 2
        gain = gains[..., moves]
        pays = np.maximum(gain, 0) * room_mw[..., moves] > _LEAST_GAIN_PER_H
        rows = np.flatnonzero(pays.any(axis=(0, 2)))
        ranks = np.where(pays, -gain, 0)[:, rows].argsort(axis=2, kind="stable").argsort(axis=2)
        freed[rows, moves] = (pays[:, rows] & (ranks < count[rows])).any(axis=0)
    return freed


def _solve_part(
    terms: Terms,
    limits: Limits,
    plan: Floats,
    free: Bools,
    kept: Bools,
    fined: Bools,
    in_percent: bool = True,
) -> _Part | None:
    """The programme in the `free` moves and the `kept` limits, handed straight to Clarabel.

    The unknowns are those moves, the size of each generator's move (5.18), and the shortfalls.
    """
    scale = 100.0 if in_percent else 1.0
    n, fixed = terms.n_customers, np.where(free, 0.0, plan)
    decision, move = np.nonzero(free)
    moves, gens = np.arange(len(move)), np.flatnonzero(move >= n)
    column = np.cumsum(free).reshape(free.shape) - 1
    owner, slopes = limits.decision[kept], limits.slopes[kept]
    sizes = len(moves) + np.arange(len(gens))
    shortfalls = len(moves) + len(gens) + np.arange(len(owner))
    rows = _Rows()

    def in_force(decisions: Ints, moves: Any, factors: Floats) -> list[tuple[Any, Any, Any]]:
        """The entries of rows that multiply the total `moves` after `decisions` by `factors`."""
        entries = []
        for acting, applies in ((0 * decisions, True), (decisions, decisions[:, None] > 0)):
            places = acting[:, None], moves
            used = free[places] & applies
            entries.append((np.nonzero(used)[0], column[places][used], factors[used]))
        return entries

    balanced, which = np.unique(decision[gens], return_inverse=True)
    balances = rows.add(np.zeros(len(balanced)), (which, gens, 1.0))
    for sign, bound_mw in ((1.0, terms.upper_mw), (-1.0, terms.lower_mw)):
        rows.add(np.zeros(len(gens)), (None, gens, sign), (None, sizes, -1.0))
        rows.add(sign * bound_mw[free], (None, moves, sign))
    at_fixed = limits.at_zero[kept] + np.einsum("ij,ij->i", slopes, totals(fixed)[owner])
    relief = in_force(owner, np.arange(plan.shape[1]), -scale * slopes)
    secure = rows.add(scale * at_fixed, *relief, (None, shortfalls, -1.0))
    rows.add(np.zeros(len(owner)), (None, shortfalls, -1.0))
    later, its_move = np.nonzero(free[1:] | (free[0] & (fixed[1:] != 0)))
    later, bounded = later + 1, []
    for sign, bound_mw in ((1.0, terms.most_total_mw), (-1.0, terms.least_total_mw))[
        : 2 * len(later)
    ]:
        room_mw = sign * (bound_mw - totals(fixed))[later, its_move]
        entries = in_force(later, its_move[:, None], np.full((len(later), 1), sign))
        bounded.append((sign, rows.add(room_mw, *entries)))

    prices: Floats = np.where(fined, terms.fine, 0.0)
    linear = np.concatenate(
        [
            _marginal_costs(terms, limits, fixed, prices)[free],
            terms.redispatch_per_mwh[decision[gens]],
            np.full(len(owner), terms.fine / scale),
        ]
    )
    unknowns, duals = np.zeros(0), np.zeros(0)
    if len(linear):
        cones = (
            clarabel.ZeroConeT(len(balanced)),
            clarabel.NonnegativeConeT(rows.count - len(balanced)),
        )
        problem = _curvature(terms, free, column, len(linear)), linear, *rows.matrix(len(linear))
        found = clarabel.DefaultSolver(*problem, list(cones), _settings(in_percent)).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        unknowns, duals = np.array(found.x), np.array(found.z)

    fixed[free], prices[kept] = unknowns[: len(moves)], scale * duals[secure]
    total_prices, balance_prices = np.zeros(plan.shape), np.full(len(plan), np.nan)
    for sign, places in bounded:
        total_prices[later, its_move] += sign * duals[places]
    total_prices[0], balance_prices[balanced] = total_prices.sum(axis=0), duals[balances]
    return _Part(Step(fixed, prices), total_prices, balance_prices)


def _curvature(terms: Terms, free: Bools, column: Ints, size: int) -> csc_array:
    """The upper triangle of the cost's Hessian."""
    decision, customer = np.nonzero(free[:, : terms.n_customers])
    own, weights = column[decision, customer], 2 * terms.k1 * terms.curtailment_weights
    if terms.cumulative:
        weights[0] = weights.sum()
    coupled = (decision > 0) & free[0, customer] & terms.cumulative
    rows = np.concatenate([own, column[0, customer[coupled]]])
    values = weights[np.concatenate([decision, decision[coupled]])]
    return _sparse(rows, np.concatenate([own, own[coupled]]), values, (size, size))


class _Rows:
    """The constraints `A x <= b`, gathered block by block."""

    def __init__(self) -> None:
        self.count = 0
        self._right: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def add(self, right: Floats, *entries: tuple[Any, Ints, Any]) -> slice:
        """Each of `entries` holds rows (None for each in turn), columns and values of A."""
        places = np.arange(self.count, self.count + len(right))
        for rows, columns, values in entries:
            rows = places if rows is None else places[rows]
            self._entries.append((rows, columns, np.full(len(rows), values)))
        self._right.append(right)
        self.count += len(right)
        return slice(self.count - len(right), self.count)

    def matrix(self, width: int) -> tuple[csc_array, Floats]:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return _sparse(rows, columns, values, (self.count, width)), np.concatenate(self._right)


def _sparse(rows: Ints, columns: Ints, values: Floats, shape: tuple[int, int]) -> csc_array:
    order = np.argsort(columns * shape[0] + rows)
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return csc_array((values[order], rows[order], starts), shape=shape)


@cache
def _settings(in_percent: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    # The programme always has a solution, but a large fine can make it look unbounded at first.
    settings.tol_infeas_abs = settings.tol_infeas_rel = 0.0
    # Margins in percent are on the scale of MW. Clarabel's own scaling is slower and less exact.
    settings.equilibrate_enable = not in_percent
    for name, value in _PRECISION.items():
        setattr(settings, name, value)
    return settings
