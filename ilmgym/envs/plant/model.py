"""The plant, what one block of the market pays it, and a Markov model of the prices.

Power is counted in whole steps above the plant's least load, and product in steps held for an
hour. So there are finitely many states, and dynamic programming needs no rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.jit import inlined

WEEK_HOURS = 168

KNOWN = (
    "spot_price",
    "last_spot_price",
    "day_mean_price",  # of the 24 hours that end with this block
    "mean_price",  # of the 7 days that end with this block; the stock is valued at it
    "last_mean_price",  # the same a block earlier
    "price_scale",  # the same mean of absolute prices
    "usual_price",  # at this time of day, over the last 7 days
    "usual_price_next",  # the same for the next block, the next 4 hours and the next 12
    "usual_price_soon",
    "usual_price_later",
    "last_clearing_price",  # of reserve, in the latest auction
    "usual_clearing_price",  # at the time of day that is on offer now
    "last_activated_hours",
    "is_weekend",
)
HIDDEN = (
    "clearing_price",  # of reserve, in the block that is on offer now
    "activated_hours",
    "balancing_price",
    "refund_price",  # what reserve that is owed now, and is not held, must pay back
)
QUOTE = np.dtype([(name, np.float64) for name in KNOWN + HIDDEN])
"""The market in one block. A policy may use the `KNOWN` fields, and settlement uses all."""

Quotes = Array


class Plant(NamedTuple):
    hours: int
    """The length of a block."""
    lead: int
    """Reserve is offered this many blocks ahead."""
    least_mw: float
    step_mw: float
    steps: int
    """The greatest load."""
    demand: int
    """The load that makes product as fast as it is taken."""
    capacity: int
    """The greatest stock. A week begins with half of it."""
    ramp_cost: float
    reserve_penalty: float
    product_penalty: float
    pays_as_bid: bool


class Block(NamedTuple):
    """The state in which a decision is taken, for a batch."""

    week: Ints
    number: Ints
    stock: Ints
    load: Ints
    """In the block before."""
    owed: Ints
    """(batch, lead): the reserve that was sold for this block and the following ones."""
    quote: Quotes


@inlined
def greatest_load(plant: Plant, stock: int) -> int:
    """The plant cannot make product that its store has no space for."""
    return min(plant.steps, plant.demand + (plant.capacity - stock) // plant.hours)


@inlined
def ramp_cost(plant: Plant, last_load: int, load: int) -> float:
    return plant.ramp_cost * plant.step_mw * abs(load - last_load)


@inlined
def run_block(
    plant: Plant,
    quote: Any,
    stock: int,
    load: int,
    owed: int,
    activated_hours: int,
    balancing_price: float,
) -> tuple[int, float, float, float]:
    """The next stock, and the money for energy, for activation and in fines."""
    held = min(owed, load)
    cut = held * activated_hours
    left = stock + (load - plant.demand) * plant.hours - cut
    next_stock, missing = max(left, 0), max(-left, 0)

    purchase = quote.spot_price * (plant.least_mw + load * plant.step_mw) * plant.hours
    # These terms add up to the week's change of stock, valued at the week's mean price.
    stored = quote.mean_price * (next_stock - stock)
    stored += (quote.mean_price - quote.last_mean_price) * (stock - plant.capacity // 2)
    # Each fine adds the price that failing would save or earn, so that failing does not pay.
    fines = (plant.reserve_penalty + max(quote.refund_price, 0.0)) * (owed - held) * plant.hours
    fines += (plant.product_penalty + max(quote.spot_price, 0.0)) * missing
    mw = plant.step_mw
    return next_stock, stored * mw - purchase, balancing_price * cut * mw, -fines * mw


@inlined
def bid_base(last_clearing_price: float, price_scale: float) -> float:
    """The price of which bids are multiples."""
    return last_clearing_price if last_clearing_price > 0 else 0.1 * price_scale


@inlined
def capacity_payment(plant: Plant, bid: float, clearing_price: float) -> float:
    """What one step of reserve earns for a block, or -1 if the bid is not accepted."""
    if bid > clearing_price:
        return -1.0
    return (bid if plant.pays_as_bid else clearing_price) * plant.step_mw * plant.hours


class Markov(NamedTuple):
    """Three independent chains. An axis `time` is the block's place in the day.

    The spot price is a daily shape plus a level. The levels of the reserve price and the activated
    hours move with odds that depend on the time of day.
    """

    mean_price: float
    price_scale: float
    spot_shape: Floats
    spot_levels: Floats
    spot_moves: Floats
    """[level, next level]"""
    spot_odds: Floats
    """How often each level occurs, which is how a week begins."""
    clearing_levels: Floats
    clearing_moves: Floats
    """[time on offer, last level, level]"""
    clearing_odds: Floats
    activation_moves: Floats
    """[time, last activated hours, activated hours]"""
    activation_odds: Floats
    premium: float
    """By which the balancing price exceeds the spot price."""

    def in_own_prices(self, quotes: Quotes) -> Quotes:
        """Real quotes as they would be if prices had stayed at the model's general level."""
        ratio, own = self.price_scale / quotes["price_scale"], quotes.copy()
        own["spot_price"] = self.mean_price + ratio * (quotes["spot_price"] - quotes["mean_price"])
        own["mean_price"] = own["last_mean_price"] = self.mean_price
        own["price_scale"] = self.price_scale
        for name in ("last_clearing_price", "clearing_price"):
            own[name] = ratio * quotes[name]
        own["balancing_price"] = own["spot_price"] + ratio * (
            quotes["balancing_price"] - quotes["spot_price"]
        )
        return own


_SPOT_LEVELS, _CLEARING_LEVELS = 7, 5
_POOLED_COUNTS = 70.0  # weeks overlap sevenfold, so the all-day odds weigh as ten observations


def fit_markov(weeks: Quotes, hours: int, lead: int) -> Markov:
    """The model of some weeks' quotes, [week, block], which begin at midnight."""
    weeks, day = weeks[:, : WEEK_HOURS // hours], 24 // hours
    mean, scale = float(weeks["spot_price"].mean()), float(np.abs(weeks["spot_price"]).mean())
    frame = Markov(mean, scale or 1.0, *[np.empty(0)] * 9, 0.0)  # type: ignore[call-arg,arg-type]
    quotes = frame.in_own_prices(weeks)
    time = np.broadcast_to(np.arange(weeks.shape[1]) % day, weeks.shape)

    shape = quotes["spot_price"].reshape(-1, day).mean(axis=0)
    deviation = quotes["spot_price"] - shape[time]
    spot_levels = _levels(deviation, _SPOT_LEVELS)
    spot = nearest(spot_levels, deviation)
    spot_moves, spot_odds = _chain(0 * time[:, 1:], spot[:, :-1], spot[:, 1:], len(spot_levels))

    offered = quotes[:, :-lead]
    clearing_levels = _levels(offered["clearing_price"], _CLEARING_LEVELS)
    last, now = (nearest(clearing_levels, offered[n + "clearing_price"]) for n in ("last_", ""))
    clearing = _chain(time[:, lead:], last, now, len(clearing_levels))

    last, now = (quotes[n + "activated_hours"].astype(np.int64) for n in ("last_", ""))
    premiums = quotes["balancing_price"] - quotes["spot_price"]
    return Markov(
        *(mean, frame.price_scale, shape, spot_levels, spot_moves[0], spot_odds),
        *(clearing_levels, *clearing),
        *_chain(time, last, now, hours + 1),
        float((premiums * now).sum() / max(now.sum(), 1)),
    )


def nearest(levels: Floats, values: Floats) -> Ints:
    """The position of the level that is nearest to each value. `levels` rise."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def _levels(values: Floats, count: int) -> Floats:
    """Up to `count` values that stand for all, by Lloyd's algorithm. Spikes get none."""
    values = values.ravel()
    tame = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    levels = np.unique(np.quantile(np.unique(tame), (np.arange(count) + 0.5) / count))
    for averaged in [tame] * 30 + [values]:
        place = nearest(levels, tame)
        sizes = np.bincount(place)
        levels = np.bincount(place, averaged.astype(float))[sizes > 0] / sizes[sizes > 0]
    return levels


def _chain(time: Ints, last: Ints, now: Ints, size: int) -> tuple[Floats, Floats]:
    """The odds of each move at each time of day, and how often each level occurs."""
    counts = np.zeros((time.max() + 1, size, size))
    np.add.at(counts, (time, last, now), 1)
    odds = counts.sum(axis=(0, 1)) / counts.sum()
    pooled = counts.sum(axis=0) + 1e-6 * odds  # a level that was never left moves as any does
    counts += _POOLED_COUNTS * pooled / pooled.sum(axis=-1, keepdims=True)
    return counts / counts.sum(axis=-1, keepdims=True), odds
