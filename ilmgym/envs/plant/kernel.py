"""The fast step: observation, settlement, and the Markov model's next quotes."""

import math

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.envs.plant.model import (
    WEEK_HOURS,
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

_RELATIVE = "(squashed share of the price scale)"
OBSERVED = (
    "time left in the week (-1 to 1)",
    "nearness to the week's end (0 to 1, over the last 12 hours)",
    "time of day (sine)",
    "time of day (cosine)",
    "time of half a day (sine)",
    "time of half a day (cosine)",
    "weekend (0 or 1)",
    "stock (-1 empty, 1 full)",
    "load in the last block (-1 least, 1 greatest)",
    "activation in the last block (share of its hours)",
    f"spot price less the last 7 days' mean {_RELATIVE}",
    f"spot price less the last 24 hours' mean {_RELATIVE}",
    f"spot price less the usual one at this time {_RELATIVE}",
    f"spot price less the last block's {_RELATIVE}",
    f"usual rise of the spot price to the next block {_RELATIVE}",
    f"usual rise to the mean of the next 4 hours {_RELATIVE}",
    f"usual rise to the mean of the next 12 hours {_RELATIVE}",
    f"latest clearing price of reserve {_RELATIVE}",
    f"usual clearing price of the block on offer {_RELATIVE}",
    "nearness to an empty store (0 to 1)",
    "nearness to a full store (0 to 1)",
)
"""The entries of an observation, which the reserve owed in each coming block follows."""
DETAILS = (
    *("energy", "capacity", "activation", "fines", "ramp_cost", "load_mw", "sold_mw"),
    *("activated_mwh", "missing_reserve_mw", "missing_product_mwh", "stock_mwh"),
)
_FIRST_OWED, _DETAILS = len(OBSERVED), len(DETAILS)


@inlined
def _squashed(value: float) -> float:
    return value / math.sqrt(1 + value * value)


@kernel
def observations(
    plant: Plant, number: Ints, stock: Ints, load: Ints, owed: Ints, quotes: Quotes
) -> Array:
    seen = np.empty((len(number), _FIRST_OWED + plant.lead), np.float32)
    for row in range(len(number)):
        quote, out, hour = quotes[row], seen[row], number[row] * plant.hours
        out[0] = 1 - 2 * hour / WEEK_HOURS
        out[1] = max(0.0, 1 - (WEEK_HOURS - hour) / 12)
        sine, cosine = math.sin(hour * math.pi / 12), math.cos(hour * math.pi / 12)
        out[2], out[3], out[4], out[5] = sine, cosine, 2 * sine * cosine, 1 - 2 * sine * sine
        out[6] = quote.is_weekend
        out[7] = 2 * stock[row] / max(plant.capacity, 1) - 1
        out[8] = 2 * load[row] / plant.steps - 1
        out[9] = quote.last_activated_hours / plant.hours
        # The factors spread each difference over most of the range.
        unit, spot, usual = 1 / quote.price_scale, quote.spot_price, quote.usual_price
        out[10] = _squashed(2 * unit * (spot - quote.mean_price))
        out[11] = _squashed(2 * unit * (spot - quote.day_mean_price))
        out[12] = _squashed(2 * unit * (spot - usual))
        out[13] = _squashed(4 * unit * (spot - quote.last_spot_price))
        out[14] = _squashed(5 * unit * (quote.usual_price_next - usual))
        out[15] = _squashed(3 * unit * (quote.usual_price_soon - usual))
        out[16] = _squashed(3 * unit * (quote.usual_price_later - usual))
        out[17] = _squashed(3 * unit * quote.last_clearing_price - 0.75)
        out[18] = _squashed(3 * unit * quote.usual_clearing_price - 0.75)
        swing = 1.5 * plant.steps * plant.hours  # about what two blocks can add or take
        out[19] = max(0.0, 1 - stock[row] / swing)
        out[20] = max(0.0, 1 - (plant.capacity - stock[row]) / swing)
        for ahead in range(plant.lead):
            out[_FIRST_OWED + ahead] = 2 * owed[row, ahead] / plant.steps - 1
    return seen


@inlined
def accepted(
    plant: Plant, multiple: float, number: int, quote: Array, offer: int
) -> tuple[int, float]:
    """The reserve that an offer sells, and its payment. Nothing is sold beyond the week."""
    base = bid_base(quote.last_clearing_price, quote.price_scale)  # type: ignore[attr-defined]
    payment = capacity_payment(plant, multiple * base, quote.clearing_price)  # type: ignore[attr-defined]
    if payment < 0 or (number + plant.lead) * plant.hours >= WEEK_HOURS:
        return 0, 0.0
    return offer, offer * payment


@kernel
def settlements(
    plant: Plant,
    multiples: Floats,
    number: Ints,
    stock: Ints,
    last_load: Ints,
    owed: Ints,
    quotes: Quotes,
    actions: Ints,
) -> tuple[Floats, Ints, Ints, Ints]:
    """The `DETAILS` as [detail, row], and the next stock, load and reserve owed."""
    details, mw = np.zeros((_DETAILS, len(number))), plant.step_mw
    next_stock, next_load, next_owed = stock.copy(), last_load.copy(), np.zeros_like(owed)
    for row in range(len(number)):
        if number[row] * plant.hours >= WEEK_HOURS:  # a scenario began later in the week
            continue
        quote, due, hours = quotes[row], owed[row, 0], int(quotes[row].activated_hours)
        load = min(actions[row, 0], greatest_load(plant, stock[row]))
        left, energy, activation, fines = run_block(
            plant, quote, stock[row], load, due, hours, quote.balancing_price
        )
        multiple = multiples[actions[row, 2]]
        sold, capacity = accepted(plant, multiple, number[row], quote, actions[row, 1])
        ramp, cut = ramp_cost(plant, last_load[row], load), min(due, load) * hours
        missing = left - stock[row] - (load - plant.demand) * plant.hours + cut
        out = details[:, row]
        out[0], out[1], out[2], out[3], out[4] = energy - ramp, capacity, activation, fines, ramp
        out[5], out[6], out[7] = plant.least_mw + load * mw, sold * mw, cut * mw
        out[8], out[9], out[10] = max(due - load, 0) * mw, missing * mw, left * mw
        next_stock[row], next_load[row] = left, load
        for ahead in range(plant.lead - 1):
            next_owed[row, ahead] = owed[row, ahead + 1]
        next_owed[row, plant.lead - 1] = sold
    return details, next_stock, next_load, next_owed


@inlined
def nearest_level(levels: Floats, value: float) -> int:
    level = 0
    while level + 1 < len(levels) and 2 * value > levels[level] + levels[level + 1]:
        level += 1
    return level


@inlined
def _drawn(odds: Floats, luck: float) -> int:
    for level in range(len(odds) - 1):
        luck -= odds[level]
        if luck < 0:
            return level
    return len(odds) - 1


@kernel
def draw_quotes(
    model: Markov, lead: int, number: Ints, before: Quotes, luck: Floats, quotes: Quotes
) -> None:
    """Fill in the prices and activations of the blocks `number`, which follow `before`."""
    day = len(model.spot_shape)
    for row in range(len(number)):
        last, quote, time = before[row], quotes[row], number[row] % day
        level = nearest_level(model.spot_levels, last.spot_price - model.spot_shape[time - 1])
        level = _drawn(model.spot_moves[level], luck[row, 0])
        quote.spot_price = model.spot_shape[time] + model.spot_levels[level]
        quote.balancing_price = quote.spot_price + model.premium
        level = nearest_level(model.clearing_levels, last.clearing_price)
        level = _drawn(model.clearing_moves[(time + lead) % day, level], luck[row, 1])
        quote.clearing_price = model.clearing_levels[level]
        odds = model.activation_moves[time, int(last.activated_hours)]
        quote.activated_hours = _drawn(odds, luck[row, 2])
        quote.last_spot_price = last.spot_price
        quote.last_clearing_price = last.clearing_price
        quote.last_activated_hours = last.activated_hours
        # The model has no history, so a moving average stands in for the last day's mean.
        quote.day_mean_price = last.day_mean_price + (quote.spot_price - last.day_mean_price) / day
