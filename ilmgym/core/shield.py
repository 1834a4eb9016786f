"""Taking actions to secure ones nearby, by a market's checks and never by its optimiser.

    repair   linearise the margins, take the shortest step that meets them, and repeat
    search   where that fails or there are no slopes, try actions further and further away
    trim     on request, scale a secure action towards doing nothing until it is only just secure

Of many contingencies it works on the critical few, and then checks the result against all.
Only `settle` decides what is secure. No row's result depends on another row.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.actions import checked_actions, choice_counts
from ilmgym.core.chance import Chance
from ilmgym.core.least_distance import shortest_step
from ilmgym.core.market import Market, defines, take
from ilmgym.errors import InputError

_CLEARANCE = 2e-6  # the margin first aimed for, which rounding to float32 must not use up
_OVERSHOOT = 0.03  # of a violation, to allow for the curvature of its margin
_NEAR = 0.05  # margins below this are linearised
_CONTINGENCIES_A_LIMIT = 3
_REPAIRS = 12
_UNUSED_WEIGHT = 0.02  # how readily an unused move changes, against one of average size
_NUDGE = 1e-4  # of a move's range, in finite differences
_RADII = (0.03, 0.1, 0.2, 0.4, 0.7, 1.0, 0.5, 2.0)
_TRIES = 32
_RESTARTS = (0.0, 0.25, -0.25, 0.5)
_MOST_LISTED = 4096  # a discrete space up to this size is searched in full
_MOST_ROWS = 8192  # settled at once
_INTERPOLATIONS, _BISECTIONS = 4, 12
_CRITICAL = 32  # the contingencies that a repair heeds, if there are over twice as many
_CLOSE_ENOUGH = 1e-3  # of the line along which the edge is sought


class Secured(NamedTuple):
    actions: Array
    acted: Bools
    """Whether the action was changed."""
    failed: Bools
    """Whether it is still insecure. It is then the one found that breaks the limits least."""


class _Verdict(NamedTuple):
    action: Array
    violation: Floats
    """Exactly 0 where secure."""
    payoff: Floats


def require_limits(market: Market[Any]) -> None:
    if not has_limits(market):
        raise InputError(
            f"{type(market).__name__} has no security limits, so there is nothing to shield; "
            "leave the shield out"
        )


def has_limits(market: Market[Any]) -> bool:
    state = market.draw(Chance.of_seed(0, 1))
    idle = checked_actions(market.action_space, market.idle(state), 1)
    return market.settle(state, idle).secure is not None


def secured(market: Market[Any], state: Any, actions: Array, trim: bool = False) -> Secured:
    """The checked `actions`, with each insecure one replaced by a secure one nearby.

    With `trim`, a secure continuous action is also scaled down as far as it stays secure, if that
    pays more.
    """
    many = defines(market, "with_contingencies") and market.n_contingencies > 2 * _CRITICAL
    screens = many and isinstance(market.action_space, spaces.Box)
    found, failed = (_screened if screens else _secured)(market, state, actions, trim)
    return Secured(found, _differ(found, actions), failed)


def _screened(market: Market[Any], state: Any, actions: Array, trim: bool) -> tuple[Array, Bools]:
    """Repair on the critical contingencies, check against all, and pick anew where that fails."""
    found, failed, rows = actions.copy(), np.zeros(len(actions), bool), np.arange(len(actions))
    guess, exact = market.estimated_margins, partial(_margins, market)
    for margins, count in ((guess, _CRITICAL), (guess, _CRITICAL), (exact, 2 * _CRITICAL)):
        some = take(state, rows)
        by_slack = np.argsort(_slack(margins(some, found[rows])), axis=1, kind="stable")
        few = market.with_contingencies(some, np.sort(by_slack[:, :count], axis=1))
        tried = _repaired(market, few, found[rows])
        if trim and len(left := np.flatnonzero(~_differ(tried, actions[rows]))):
            tried[left] = _secured(market, take(few, left), tried[left], trim)[0]
        found[rows] = tried
        if not len(rows := rows[~np.asarray(market.settle(some, tried).secure)]):
            return found, failed
    found[rows], failed[rows] = _secured(market, take(state, rows), actions[rows], trim)
    return found, failed


def _slack(margins: Floats) -> Floats:
    """(row, contingency): its least margin, but first the limits for which it is the worst."""
    slack, worst = margins.min(axis=2) + 2 * _NEAR, margins.min(axis=1)
    rows, limits = np.nonzero(worst < 2 * _NEAR)
    np.minimum.at(slack, (rows, margins[rows, :, limits].argmin(axis=1)), worst[rows, limits])
    return slack


def _secured(market: Market[Any], state: Any, actions: Array, trim: bool) -> tuple[Array, Bools]:
    """The actions found, and where they are still insecure."""
    best = _judged(market, state, actions.copy())

    def improve(rows: Ints, step: Any, start: Array) -> None:
        if len(rows):
            some = take(state, rows)
            _keep_better(best, rows, _judged(market, some, step(market, some, start[rows])))

    def insecure() -> Ints:
        return np.flatnonzero(best.violation)

    if not isinstance(market.action_space, spaces.Box):
        improve(insecure(), _nearest_choice, actions)
    else:
        improve(insecure(), _repaired, actions)
        if len(strayed := insecure()):
            idle = _checked(market, market.idle(state))
            improve(strayed[_differ(actions, idle)[strayed]], _repaired, idle)
            improve(insecure(), _searched, best.action)
            improve(insecure(), _repaired, best.action)
            for level in _RESTARTS:  # a control at its physical limit has no slope to follow
                improve(insecure(), _repaired, np.full(actions.shape, level))
            # What was found from elsewhere may lie much further away than it must.
            if len(rows := strayed[best.violation[strayed] == 0]):
                some = take(state, rows)
                nearer = _judged(
                    market, some, _edge(market, some, best.action[rows], actions[rows])
                )
                _keep(best, rows, nearer, nearer.violation == 0)
        if trim:
            improve(np.flatnonzero(best.violation == 0), _trimmed, best.action)
    return best.action, best.violation > 0


def _differ(these: Array, those: Array) -> Bools:
    return np.asarray((these != those).reshape(len(these), -1).any(axis=1))


def _checked(market: Market[Any], actions: Array) -> Array:
    shape = market.action_space.shape or ()
    return checked_actions(market.action_space, np.reshape(actions, (-1, *shape)), len(actions))


def _judged(market: Market[Any], state: Any, actions: Array) -> _Verdict:
    outcome = market.settle(state, actions)
    cost = np.fmax(outcome.details.get("cost", 1.0), 1e-12)
    violation = np.where(np.asarray(outcome.secure), 0.0, cost)
    return _Verdict(actions, violation, np.array(outcome.payoff, float))


def _keep(best: _Verdict, rows: Ints, found: _Verdict, which: Bools) -> None:
    for kept, new in zip(best, found, strict=True):
        kept[rows[which]] = new[which]


def _keep_better(best: _Verdict, rows: Ints, found: _Verdict) -> None:
    pays_more = (found.violation == 0) & (found.payoff > best.payoff[rows])
    _keep(best, rows, found, (found.violation < best.violation[rows]) | pays_more)


def _moves(market: Market[Any], state: Any, actions: Array) -> Floats:
    return np.array(market.moves_of(state, actions), float).reshape(len(actions), -1)


def _actions(market: Market[Any], state: Any, moves: Floats) -> Array:
    shaped = moves.reshape(len(moves), *(market.action_space.shape or ()))
    return np.asarray(market.action_of(state, shaped))


def _margins(market: Market[Any], state: Any, actions: Array) -> Floats:
    """(batch, contingency, limit). Without a power flow they are minus infinity."""
    margins = market.limit_margins(state, actions)
    margins = margins.reshape(len(actions), -1, margins.shape[-1])
    return np.where(np.isnan(margins), -np.inf, margins)


def _shortfall(margins: Floats) -> Floats:
    return -np.minimum(margins, 0).sum(axis=(1, 2))


def _repaired(market: Market[Any], state: Any, actions: Array) -> Array:
    """Newton's method on the broken margins. A step that does not help is halved."""
    actions, size = actions.copy(), len(actions)
    lower, upper = (np.reshape(end, (size, -1)) for end in market.move_range(state))
    idle = _moves(market, state, _checked(market, market.idle(state)))
    margins = _margins(market, state, actions)
    ever_broken, shortfall = margins < 0, _shortfall(margins)
    steps, length = np.zeros(lower.shape), np.ones(size)
    for attempt in range(_REPAIRS):
        if not len(rows := np.flatnonzero((shortfall > 0) & np.isfinite(shortfall))):
            break
        moves = _moves(market, state, actions)
        if len(fresh := rows[length[rows] == 1]):
            now = margins[fresh]
            wanted = _worth_linearising(now)
            at = take(state, fresh), actions[fresh], wanted
            if defines(market, "limit_slopes"):
                slopes = market.limit_slopes(*at)
            else:
                slopes = _differences(market, *at, now, lower[fresh], upper[fresh])
            # A margin that was never broken need not grow: it may be zero by construction.
            clearance, value = _CLEARANCE * 2.5**attempt, now[wanted]
            aim = clearance - _OVERSHOOT * np.minimum(value, 0)
            aim = np.where(ever_broken[fresh][wanted], aim, np.minimum(value, clearance))
            ends = wanted.sum(axis=(1, 2)).cumsum()[:-1]
            parts = np.split(slopes, ends), np.split(aim - value, ends)
            for row, slope, need in zip(fresh, *parts, strict=True):
                room = lower[row] - moves[row], upper[row] - moves[row]
                steps[row] = shortest_step(slope, need, _weights(moves[row] - idle[row]), *room)
        if not len(rows := rows[steps[rows].any(axis=1)]):
            break
        some, aimed = take(state, rows), moves[rows] + length[rows, None] * steps[rows]
        tried = _checked(market, _actions(market, some, aimed))
        after = _margins(market, some, tried)
        left = _shortfall(after)
        ever_broken[rows] |= after < 0
        # A step that breaks only limits that it did not heed is taken, and they are heeded next.
        heeded = _worth_linearising(margins[rows])
        helps = np.isfinite(left) & (_shortfall(np.where(heeded, after, 0)) < shortfall[rows])
        moved = rows[helps]
        actions[moved], margins[moved], shortfall[moved] = tried[helps], after[helps], left[helps]
        length[rows] = np.where(helps, 1.0, length[rows] / 2)
    return actions


def _worth_linearising(margins: Floats) -> Bools:
    near = margins < _NEAR - np.minimum(margins.min(axis=(1, 2), keepdims=True), 0)
    if margins.shape[1] <= _CONTINGENCIES_A_LIMIT:
        return near
    last = _CONTINGENCIES_A_LIMIT - 1
    return near & (margins <= np.partition(margins, last, axis=1)[:, last, None])


def _weights(made: Floats) -> Floats:
    """Moves change in proportion to their size, so that the policy's choice among them stands."""
    size = np.abs(made)
    return size / size.mean() + _UNUSED_WEIGHT if size.any() else np.ones(len(size))


def _differences(
    market: Market[Any],
    state: Any,
    actions: Array,
    wanted: Bools,
    margins: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """`limit_slopes`, by nudging each move towards the middle of its range."""
    moves, count, slopes = _moves(market, state, actions), lower.shape[1], []
    nudges = _NUDGE * (upper - lower) * np.where(2 * moves > lower + upper, -1, 1)
    for rows in _batches(len(moves), count):
        copies = take(state, rows.repeat(count))
        nudged = (moves[rows, None] + nudges[rows, None] * np.eye(count)).reshape(-1, count)
        after = _margins(market, copies, _actions(market, copies, nudged))
        after = np.moveaxis(after.reshape(len(rows), count, *after.shape[1:]), 1, -1)
        change = after[wanted[rows]] - margins[rows][wanted[rows]][:, None]
        nudge = nudges[rows][np.nonzero(wanted[rows])[0]]
        known = np.isfinite(change) & (nudge != 0)
        slopes.append(np.divide(change, nudge, out=np.zeros(change.shape), where=known))
    return np.vstack(slopes)


def _batches(size: int, copies: int) -> list[Ints]:
    return np.array_split(np.arange(size), min(size, 1 + size * copies // _MOST_ROWS))


def _least_broken(market: Market[Any], state: Any, candidates: Array) -> _Verdict:
    """Of (row, candidate, ...), each row's first that breaks the limits least."""
    count, parts = candidates.shape[1], []
    for rows in _batches(len(candidates), count):
        tried = _checked(market, np.concatenate(candidates[rows]))
        verdict = _judged(market, take(state, rows.repeat(count)), tried)
        first = verdict.violation.reshape(-1, count).argmin(axis=1)
        parts.append(take(verdict, count * np.arange(len(rows)) + first))
    return _Verdict(*map(np.concatenate, zip(*parts, strict=True)))


def _searched(market: Market[Any], state: Any, actions: Array) -> Array:
    """A random search around the least broken action so far, with the same draws in every row."""
    best, generator = _judged(market, state, actions.copy()), np.random.default_rng(0)
    shape, space = actions.shape[1:], market.action_space
    for radius in _RADII:
        if not len(rows := np.flatnonzero(best.violation)):
            break
        centres = best.action[rows, None]
        if isinstance(space, spaces.Box):
            offsets = generator.normal(size=(_TRIES, *shape))
            offsets[:2] = np.reshape([2, -2], (2, *np.ones(len(shape), int)))  # all up, all down
            candidates = centres + radius * offsets
        else:
            redrawn = generator.random((_TRIES, *shape)) < radius
            choices = generator.integers(choice_counts(space), size=(_TRIES, *shape))
            candidates = np.where(redrawn, choices, centres)
        _keep_better(best, rows, _least_broken(market, take(state, rows), candidates))
    return best.action


def every_choice(space: spaces.Space[Any]) -> Ints:
    """All the actions of a discrete space, with the last entry varying fastest."""
    counts = choice_counts(space)
    return np.indices(counts.ravel().tolist()).reshape(counts.size, -1).T.reshape(-1, *counts.shape)


def _nearest_choice(market: Market[Any], state: Any, actions: Array) -> Array:
    """The secure discrete action whose entries differ least in total."""
    if math.prod(choice_counts(market.action_space).ravel().tolist()) > _MOST_LISTED:
        return _searched(market, state, actions)
    choices, found = every_choice(market.action_space), []
    for rows in _batches(len(actions), len(choices)):
        distance = np.abs(choices - actions[rows, None]).reshape(len(rows), len(choices), -1)
        by_distance = choices[np.argsort(distance.sum(axis=2), axis=1, kind="stable")]
        found.append(_least_broken(market, take(state, rows), by_distance).action)
    return np.concatenate(found)


def _trimmed(market: Market[Any], state: Any, actions: Array) -> Array:
    idle, trimmed = _checked(market, market.idle(state)), actions.copy()
    moves = _differ(_moves(market, state, actions), _moves(market, state, idle))
    if len(rows := np.flatnonzero(moves)):
        trimmed[rows] = _edge(market, take(state, rows), actions[rows], idle[rows])
    return trimmed


def _edge(market: Market[Any], state: Any, secure: Array, towards: Array) -> Array:
    """The last secure action on the line from `secure` to `towards`, by the rule of false position.

    Margins that say nothing of the distance to a limit leave only bisection.
    """
    smooth, found = defines(market, "limit_margins"), secure.copy()
    near, far = _moves(market, state, secure), _moves(market, state, towards)
    inside, outside = _margins(market, state, secure), _margins(market, state, towards)
    arrived = _shortfall(outside) == 0
    found[arrived] = towards[arrived]
    left, overshot = np.where(arrived, 0.0, 1.0), np.zeros(len(found), bool)
    for _ in range(_INTERPOLATIONS if smooth else _BISECTIONS):
        share = np.full(len(found), 0.5)
        if smooth:
            rows = np.flatnonzero(np.isfinite(_shortfall(outside) + _shortfall(inside)))
            here, there = inside[rows], outside[rows]
            aim = _CLEARANCE - 0.3 * there * (overshot[rows, None, None] & (-there < 0.2 * here))
            crossing = (here - aim) / np.maximum(here - there, 1e-12)
            share[rows] = np.where(there < 0, crossing, 1.0).min(axis=(1, 2)).clip(0, 1)
        if not len(rows := np.flatnonzero(share * left > (_CLOSE_ENOUGH if smooth else 0))):
            break
        some, moves = take(state, rows), near[rows] + share[rows, None] * (far - near)[rows]
        tried = _checked(market, _actions(market, some, moves))
        margins = _margins(market, some, tried)
        overshot[rows] = broken = _shortfall(margins) > 0
        met = rows[~broken]
        found[met], near[met], inside[met] = tried[~broken], moves[~broken], margins[~broken]
        far[rows[broken]], outside[rows[broken]] = moves[broken], margins[broken]
        left[rows] *= np.where(broken, share[rows], 1 - share[rows])
    return found
