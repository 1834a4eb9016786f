"""The references and the benchmarks: hindsight, the Markov model's optimum, `mpc` and `rule`.

The first three give a continuation, [row, load, clearing price, reserve sold]: the value of the
rest of the week, except the payment for this offer. `action_values` adds the auction to it.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.plant.kernel import accepted, nearest_level
from ilmgym.envs.plant.model import (
    WEEK_HOURS,
    Block,
    Markov,
    Plant,
    Quotes,
    bid_base,
    capacity_payment,
    greatest_load,
    ramp_cost,
    run_block,
)
from ilmgym.jit import inlined, kernel

_FREE = -1  # in place of the reserve owed: the plan may still choose it


@kernel
def action_values(
    plant: Plant,
    multiples: Floats,
    state: Block,
    continuation: Floats,
    prices: Floats,
    odds: Floats,
) -> Floats:
    """[row, load, offer, bid], if the clearing price is one of `prices`, with `odds`."""
    choices = plant.steps + 1
    values = np.zeros((len(odds), choices, choices, len(multiples)))
    for row in range(len(odds)):
        quote = state.quote[row]
        base = bid_base(quote.last_clearing_price, quote.price_scale)
        is_open = (state.number[row] + plant.lead) * plant.hours < WEEK_HOURS
        for level in range(odds.shape[1]):
            for bid in range(len(multiples)):
                payment = capacity_payment(plant, multiples[bid] * base, prices[row, level])
                for offer in range(choices):
                    sold = offer if is_open and payment >= 0 else 0
                    for load in range(choices):
                        value = continuation[row, load, level, sold] + sold * payment
                        values[row, load, offer, bid] += odds[row, level] * value
    return values


# Planning along one path of prices: the real one for hindsight, a forecast for mpc.


@inlined
def _best_payment(plant: Plant, multiples: Floats, quote: Any) -> float:
    """The most that a step of reserve can earn if the clearing price is known, or -1."""
    base, best = bid_base(quote.last_clearing_price, quote.price_scale), -1.0
    for multiple in multiples:
        best = max(best, capacity_payment(plant, multiple * base, quote.clearing_price))
    return best


@inlined
def _onward(
    plant: Plant, quote: Any, chance: float, stock: int, load: int, owed: int, later: Floats
) -> float:
    """The value of running at `load`, if the quote's activation comes with this `chance`."""
    price, hours = quote.balancing_price, int(quote.activated_hours)
    left, energy, activation, fines = run_block(plant, quote, stock, load, owed, hours, price)
    value = energy + activation + fines + later[left, load]
    if chance < 1 and owed > 0:
        left, energy, _, fines = run_block(plant, quote, stock, load, owed, 0, price)
        value = chance * value + (1 - chance) * (energy + fines + later[left, load])
    return value


@inlined
def _step_back(
    plant: Plant,
    quote: Any,
    chance: float,
    owed: int,
    payment: float,
    stocks: tuple[int, int],
    later: Floats,
    values: Floats,
) -> None:
    """Bellman's equation on [stock, last load], for the stocks in a range.

    With foresight, a block's reserve can be chosen together with its load, whatever the lead time.
    Selling more than is held cannot pay, since the fine takes back the clearing price.
    """
    for stock in range(max(stocks[0], 0), min(stocks[1], plant.capacity) + 1):
        for last_load in range(plant.steps + 1):
            values[stock, last_load] = -np.inf
        for load in range(greatest_load(plant, stock) + 1):
            best = _onward(plant, quote, chance, stock, load, max(owed, 0), later)
            for sold in range(1, load + 1 if owed == _FREE and payment >= 0 else 0):
                value = _onward(plant, quote, chance, stock, load, sold, later)
                best = max(best, value + sold * payment)
            for last_load in range(plant.steps + 1):
                value = best - ramp_cost(plant, last_load, load)
                values[stock, last_load] = max(values[stock, last_load], value)


@kernel
def path_values(plant: Plant, multiples: Floats, path: Quotes, chances: Floats) -> Floats:
    """[block, stock, last load]: the most that can be earned from a block to the end of `path`.

    It counts the payment for the reserve of these blocks, which is all still to be chosen.
    """
    values = np.zeros((len(path) + 1, plant.capacity + 1, plant.steps + 1))
    for block in range(len(path) - 1, plant.lead, -1):
        payment = _best_payment(plant, multiples, path[block - plant.lead])
        later, stocks = values[block + 1], (0, plant.capacity)
        _step_back(plant, path[block], chances[block], _FREE, payment, stocks, later, values[block])
    return values


@kernel
def _path_continuation(
    plant: Plant, state: Block, row: int, now: Any, path: Quotes, chances: Floats, free: Floats
) -> Floats:
    """[load, sold]. `path` begins with the block `now`, and `free` are its `path_values`."""
    stock, choices = state.stock[row], plant.steps + 1
    continuation = np.zeros((choices, choices))
    last = min(plant.lead, len(path) - 1)
    scratch = np.empty((2, plant.capacity + 1, choices))
    for sold in range(choices if len(path) else 0):
        later = free[last + 1]
        for ahead in range(last, 0, -1):
            owed = sold if ahead == plant.lead else state.owed[row, ahead]
            lowest = stock - ahead * plant.hours * plant.demand
            reach = lowest, lowest + ahead * plant.hours * plant.steps
            values = scratch[ahead % 2]
            _step_back(plant, path[ahead], chances[ahead], owed, 0.0, reach, later, values)
            later = values
        for choice in range(choices):
            load = min(choice, greatest_load(plant, stock))
            value = _onward(plant, now, chances[0], stock, load, state.owed[row, 0], later)
            continuation[choice, sold] = value - ramp_cost(plant, state.load[row], load)
    return continuation


@kernel
def hindsight_continuation(plant: Plant, state: Block, weeks: Quotes, free: Floats) -> Floats:
    """`free` holds each week's `path_values`."""
    blocks, choices = WEEK_HOURS // plant.hours, plant.steps + 1
    continuation, certain = np.empty((len(state.week), choices, 1, choices)), np.ones(blocks + 1)
    for row in range(len(state.week)):
        week, number = state.week[row], state.number[row]
        path, values = weeks[week, number:blocks], free[week, number:]
        continuation[row, :, 0] = _path_continuation(
            plant, state, row, state.quote[row], path, certain, values
        )
    return continuation


class Forecast(NamedTuple):
    """Each block keeps a share of the difference from what is usual at its time of day."""

    spot_memory: float
    clearing_memory: float
    activation_memory: float
    activation_share: float
    premium_share: float
    """Of the price scale, by which the balancing price exceeds the spot price."""


def fit_forecast(weeks: Quotes, hours: int) -> Forecast:
    def memory(last: Floats, now: Floats) -> float:
        return float(np.clip((last * now).sum() / max((last * last).sum(), 1e-12), 0, 1))

    weeks = weeks[:, :-1]
    scale, activated = weeks["price_scale"], weeks["activated_hours"] / hours
    spot = (weeks["spot_price"] - weeks["usual_price"]) / scale
    clearing = (weeks["clearing_price"] - weeks["usual_clearing_price"]) / scale
    of_spot, of_clearing, of_activation = (
        memory(x[:, :-1], x[:, 1:]) for x in (spot, clearing, activated - activated.mean())
    )
    premiums = activated * (weeks["balancing_price"] - weeks["spot_price"]) / scale
    return Forecast(
        of_spot,
        of_clearing,
        of_activation,
        float(activated.mean()),
        premiums.sum() / max(activated.sum(), 1),
    )


@kernel
def mpc_continuation(
    plant: Plant, multiples: Floats, forecast: Forecast, state: Block, weeks: Quotes
) -> Floats:
    """Plan to a day past the block on offer. Of `weeks` it reads the next day's usual prices."""
    day, choices = 24 // plant.hours, plant.steps + 1
    continuation = np.empty((len(state.week), choices, 1, choices))
    for row in range(len(state.week)):
        now, number = state.quote[row], state.number[row]
        length = min(plant.lead + day, WEEK_HOURS // plant.hours - number)
        path, chances = np.empty(length + 1, weeks.dtype), np.ones(length + 1)
        spot = now.spot_price - now.usual_price
        clearing = now.last_clearing_price - now.usual_clearing_price
        activation = now.last_activated_hours / plant.hours - forecast.activation_share
        for ahead in range(length):
            usual = weeks[state.week[row], number + ahead % day] if ahead % day else now
            path[ahead] = now
            quote = path[ahead]
            quote.spot_price = usual.usual_price + spot
            quote.clearing_price = usual.usual_clearing_price + clearing
            quote.last_clearing_price = quote.clearing_price
            quote.refund_price = now.last_clearing_price
            quote.balancing_price = quote.spot_price + forecast.premium_share * now.price_scale
            quote.activated_hours = plant.hours
            quote.last_mean_price = now.mean_price
            spot *= forecast.spot_memory
            clearing *= forecast.clearing_memory
            activation *= forecast.activation_memory
            chances[ahead] = forecast.activation_share + activation
        free = path_values(plant, multiples, path[:length], chances)
        continuation[row, :, 0] = _path_continuation(
            plant, state, row, path[0], path[:length], chances, free
        )
    return continuation


# Stochastic dynamic programming on the Markov model.


def markov_states(plant: Plant, model: Markov) -> int:
    market = len(model.spot_levels) * len(model.clearing_levels) * (plant.hours + 1)
    own = (plant.steps + 1) ** (plant.lead + 1) * (plant.capacity + 1)
    return WEEK_HOURS // plant.hours * market * own


@inlined
def _markov_onward(
    plant: Plant,
    quote: Any,
    premium: float,
    odds: Floats,
    stock: int,
    load: int,
    owed: int,
    later: Floats,
    onward: Floats,
) -> None:
    """Fill `onward`, [clearing level, sold], with the mean over the activations and their `odds`.

    `owed` has the reserve of each coming block as one digit, the present block's lowest.
    """
    choices = plant.steps + 1
    due, rest, place = owed % choices, owed // choices, choices ** (plant.lead - 1)
    for level in range(len(onward)):
        for sold in range(choices):
            onward[level, sold] = 0.0
    for hours in range(len(odds)):
        price = quote.spot_price + premium
        left, energy, activation, fines = run_block(plant, quote, stock, load, due, hours, price)
        for level in range(len(onward)):
            for sold in range(choices):
                value = later[hours, left, load, rest + place * sold, level]
                onward[level, sold] += odds[hours] * (energy + activation + fines + value)


def markov_values(plant: Plant, multiples: Floats, model: Markov, calendar: Quotes) -> Floats:
    """The expected value of optimal play after each block.

    The axes are [block, its spot level, its activated hours, next stock, its load, next reserve
    owed, the level at which its auction cleared].
    """
    blocks, day, choices = len(calendar) - 1, len(model.spot_shape), plant.steps + 1
    levels = model.clearing_levels
    own = plant.capacity + 1, choices, choices**plant.lead
    later = np.zeros((blocks, len(model.spot_levels), plant.hours + 1, *own, len(levels)))
    for block in range(blocks - 1, 0, -1):
        quotes = calendar[block].repeat(len(model.spot_levels))
        quotes["spot_price"] = model.spot_shape[block % day] + model.spot_levels
        moves = model.clearing_moves[(block + plant.lead) % day]
        is_open = block + plant.lead < blocks
        payments = _expected_payments(plant, multiples[: is_open * len(multiples)], model, moves)
        activations = model.activation_moves[block % day]
        values = _markov_step_back(
            plant, quotes, model.premium, activations, moves, payments, later[block]
        )
        later[block - 1] = np.tensordot(model.spot_moves, values, 1)
    return later


@kernel
def _expected_payments(plant: Plant, multiples: Floats, model: Markov, moves: Floats) -> Floats:
    """[last level, level]: the best expected payment of a bid that wins from that level up."""
    levels = model.clearing_levels
    best = np.full(moves.shape, -np.inf)
    for last in range(len(levels)):
        for multiple in multiples:
            bid = multiple * bid_base(levels[last], model.price_scale)
            first, expected = np.searchsorted(levels, bid), 0.0
            for level in range(first, len(levels)):
                expected += moves[last, level] * capacity_payment(plant, bid, levels[level])
            if first < len(levels):
                best[last, first] = max(best[last, first], expected)
    return best


@kernel
def _markov_step_back(
    plant: Plant,
    quotes: Quotes,
    premium: float,
    activations: Floats,
    moves: Floats,
    payments: Floats,
    later: Floats,
) -> Floats:
    """Bellman's equation for one block, with a quote for each spot level."""
    values, levels = np.full(later.shape, -np.inf), len(moves)
    onward = np.empty((levels, plant.steps + 1))
    for spot, hours, stock in np.ndindex(later.shape[:3]):
        quote, odds, ahead, here = quotes[spot], activations[hours], later[spot], values[spot]
        for load, owed in np.ndindex(greatest_load(plant, stock) + 1, later.shape[4]):
            _markov_onward(plant, quote, premium, odds, stock, load, owed, ahead, onward)
            for last in range(levels):
                without, best_gain = 0.0, 0.0
                for level in range(levels):
                    without += moves[last, level] * onward[level, 0]
                for offer in range(1, plant.steps + 1):
                    gain = 0.0
                    for level in range(levels - 1, -1, -1):
                        gain += moves[last, level] * (onward[level, offer] - onward[level, 0])
                        best_gain = max(best_gain, gain + offer * payments[last, level])
                for last_load in range(plant.steps + 1):
                    value = without + best_gain - ramp_cost(plant, last_load, load)
                    place = hours, stock, last_load, owed, last
                    here[place] = max(here[place], value)
    return values


@kernel
def markov_continuation(
    plant: Plant, model: Markov, state: Block, later: Floats
) -> tuple[Floats, Floats]:
    """The continuation, and the odds of each clearing level. `later` are the `markov_values`."""
    rows, day, choices = len(state.week), len(model.spot_shape), plant.steps + 1
    continuation = np.zeros((rows, choices, len(model.clearing_levels), choices))
    odds = np.empty((rows, len(model.clearing_levels)))
    for row in range(rows):
        quote, number, stock = state.quote[row], state.number[row], state.stock[row]
        last = nearest_level(model.clearing_levels, quote.last_clearing_price)
        odds[row] = model.clearing_moves[(number + plant.lead) % day, last]
        if number == len(later):
            continue
        spot = nearest_level(model.spot_levels, quote.spot_price - model.spot_shape[number % day])
        activations = model.activation_moves[number % day, int(quote.last_activated_hours)]
        owed = 0
        for ahead in range(plant.lead):
            owed += state.owed[row, ahead] * choices**ahead
        for choice in range(choices):
            load, onward = min(choice, greatest_load(plant, stock)), continuation[row, choice]
            _markov_onward(
                plant,
                quote,
                model.premium,
                activations,
                stock,
                load,
                owed,
                later[number, spot],
                onward,
            )
            onward -= ramp_cost(plant, state.load[row], load)
    return continuation, odds


# The rule. Its thresholds are numbers from -1 to 1, as the search that tunes them takes them.

RULE_START = np.array([0.0, 0.4, 0.2, -0.2, 0.0, 0.2, 0.5, -0.7, 0.7, -0.1])


@inlined
def _rule(
    plant: Plant, thresholds: Floats, bids: int, quote: Any, stock: int, owed: int
) -> tuple[int, int, int]:
    """Run hard and sell reserve while energy is cheap, and pause while it is expensive."""
    day_weight, stock_weight, reserve_weight = (thresholds[0] + 1) / 2, thresholds[1], thresholds[2]
    normal = quote.mean_price + day_weight * (quote.day_mean_price - quote.mean_price)
    net_price = quote.spot_price - normal - 2 * reserve_weight * quote.last_clearing_price
    fullness = 2 * stock / max(plant.capacity, 1) - 1
    expense = net_price / (2 * quote.price_scale) + stock_weight * fullness

    load = (
        plant.steps if expense < thresholds[3] else 0 if expense > thresholds[4] else plant.demand
    )
    # Hold what is owed, and enough to meet the demand even if that is activated.
    load = min(max(load, owed, plant.demand + owed - stock // plant.hours), plant.steps)
    offer = (
        plant.steps if expense < thresholds[5] else 0 if expense > thresholds[6] else plant.demand
    )
    if fullness < thresholds[7]:
        offer = min(offer, plant.steps - plant.demand) if stock >= plant.demand * plant.hours else 0
    if fullness > thresholds[8]:
        offer = min(offer, plant.demand)
    return load, offer, min(int((thresholds[9] + 1) / 2 * bids), bids - 1)


@kernel
def rule_actions(plant: Plant, multiples: Floats, thresholds: Floats, state: Block) -> Ints:
    actions = np.empty((len(state.week), 3), np.int64)
    for row in range(len(actions)):
        quote, stock, owed = state.quote[row], state.stock[row], state.owed[row, 0]
        actions[row] = _rule(plant, thresholds, len(multiples), quote, stock, owed)
    return actions


@kernel
def rule_earnings(plant: Plant, multiples: Floats, candidates: Floats, weeks: Quotes) -> Floats:
    """What each candidate's thresholds earn, with each week in units of its own price scale."""
    earnings, blocks = np.zeros(len(candidates)), WEEK_HOURS // plant.hours
    owed = np.zeros(blocks + plant.lead, np.int64)
    for candidate, week in np.ndindex(len(candidates), len(weeks)):
        thresholds, stock, last_load, total = (
            candidates[candidate],
            plant.capacity // 2,
            plant.demand,
            0.0,
        )
        for block in range(blocks):
            quote = weeks[week, block]
            load, offer, bid = _rule(plant, thresholds, len(multiples), quote, stock, owed[block])
            load, hours = min(load, greatest_load(plant, stock)), int(quote.activated_hours)
            stock, energy, activation, fines = run_block(
                plant, quote, stock, load, owed[block], hours, quote.balancing_price
            )
            owed[block + plant.lead], capacity = accepted(
                plant, multiples[bid], block, quote, offer
            )
            total += energy + capacity + activation + fines - ramp_cost(plant, last_load, load)
            last_load = load
        earnings[candidate] += total / weeks[week, 0].price_scale
    return earnings
