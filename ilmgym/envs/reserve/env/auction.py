"""ReserveAuction: what a load should bid against generators in the reserve market."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import model_validator

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.game import Game
from ilmgym.core.market import Outcome, Recipe, take, unit_box
from ilmgym.envs.reserve.case import read_offers, read_requirements, wu_offers
from ilmgym.envs.reserve.kernel.step import (
    LOAD_PRODUCTS,
    Rules,
    SupplyCurves,
    clear_auctions,
    joint_book,
)
from ilmgym.envs.reserve.model import Book, CallOption, utility_parabola
from ilmgym.envs.reserve.picture import draw_auction
from ilmgym.envs.reserve.solve import Method, clear_reserve
from ilmgym.params import Params, param

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WU = CallOption()
_MOST_TICKS = 1000


class AuctionParams(Params):
    offers: str | Path | None = param(None, "File of the generators' offers; if unset, Wu's")
    requirements: str | Path | None = param(None, "File of the MW required; if unset, Wu's")
    method: Method = param("rational", "How the buyer clears the market")
    hide_rivals: bool = param(False, "Leave the generators' prices out of the observation")
    bidders: int = param(3, "How many loads share the customer in self-play", ge=1, le=100)
    max_offer_mw: float = param(250.0, "The most that may be bid", "MW", gt=0)
    mw_tick: float = param(25.0, "The step between quantities", "MW", gt=0)
    price_cap: float = param(600.0, "The highest strike that may be bid", "$/MWh", gt=0)
    price_tick: float = param(20.0, "The step between strikes", "$/MWh", gt=0)
    rival_spread: float = param(0.3, "How far each generator's prices vary", ge=0, lt=1)
    requirement_spread: float = param(0.2, "How far the requirements vary", ge=0, lt=1)
    cost_spread: float = param(0.5, "How far the spot price and the type vary", ge=0, lt=1)
    load_mw: float = param(400.0, "The customer's load", "MW", gt=0)
    benefit_a: float = param(_WU.benefit_a, "A in the benefit of consumption", "$/MW²h")
    benefit_b: float = param(110.0, "B in the benefit of consumption", "$/MWh")
    customer_type: float = param(_WU.customer_type, "Willingness to be interrupted", ge=0, le=1)
    k1: float = param(_WU.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(_WU.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)
    risk_aversion: float = param(1e-4, "Weight of variance; below 0 seeks risk", "h/$")
    premium_per_mw: float = param(_WU.premium_per_mw, "Premium", "$/MW", ge=0)
    spot_per_mwh: float = param(_WU.spot_per_mwh, "Expected spot price", "$/MWh")
    exercise_probability: float = param(0.5, "Chance of a call", gt=0, le=1)
    premium_variance: float = param(0.0, "Variance of the premium", "($/MW)²", ge=0)
    strike_variance: float = param(_WU.strike_variance, "Variance of the strike", "($/MWh)²", ge=0)
    spot_variance: float = param(_WU.spot_variance, "Variance of the spot price", "($/MWh)²", ge=0)
    correlation: float = param(0.0, "Correlation of strike and spot price", ge=-1, le=1)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.max_offer_mw > self.load_mw:
            raise ValueError("max_offer_mw must be at most load_mw")
        for most, tick in (("max_offer_mw", "mw_tick"), ("price_cap", "price_tick")):
            if not 1 <= getattr(self, most) / getattr(self, tick) <= _MOST_TICKS:
                raise ValueError(f"{most} must be from 1 to {_MOST_TICKS} times {tick}")
        return self


class Hour(NamedTuple):
    price_factors: Floats
    """(batch, generator)"""
    requirement_mw: Floats
    slope: Floats
    """(batch, load): at a strike of 0, an award of x MW gains slope x + curvature x^2."""
    curvature: Floats
    observations: Floats
    """(batch, load, observation)"""


class ReserveAuction(Game[Hour]):
    r"""A load bids MW and a strike price against generators, and the rational buyer clears.

    ## Description

    The operator buys four products of reserve at uniform prices (Wu 2008, section 3.3). The load's
    bid is for the last two, non-spinning and replacement. What is accepted becomes a call option
    whose strike is the product's clearing price. So the load can undercut the generators and sell
    much, or set the price and sell less.

    Each generator's prices vary together, by `rival_spread`, and so do the four requirements. The
    spot price and the load's type vary by `cost_spread`. Wu's customer is called with probability
    0.005 and is so averse to risk that no strike would matter. This one is smaller, is called half
    the time and is less averse, so that it breaks even near 170 \$/MWh, close to Wu's bid of 150.

    In self-play the customer is split into `bidders` equal loads, each with its own type and its
    share of `max_offer_mw` and `mw_tick`.

    ## Action

    Two whole numbers: the MW in steps of `mw_tick`, and the strike in steps of `price_tick`.

    ## Observation

    From -1 to 1: the spot price, the load's type and the requirements. Then, unless `hide_rivals`,
    each generator's prices, in the order of their names, and for each strike the requirement that
    their offers up to that price leave uncovered, as the square root of a share of `max_offer_mw`.

    ## Reward

    The payoff is the mean-variance utility of ReserveBidding at the MW accepted, less that of
    selling nothing, in dollars. The reward is the payoff over the expected revenue of the largest
    bid at half the price cap.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` clears the market for every bid that could be accepted, and takes the least MW and
    then the lowest strike among the best. It is `exact`, or a `bound` with `hide_rivals`, since it
    still sees the generators' prices. `truthful` bids everything at the lowest strike that covers
    the cost of any part of it. `idle` bids nothing.
    """

    Params = AuctionParams
    params: AuctionParams
    recipe = Recipe(
        steps=1_500_000,
        settings={
            "ent_coef": 0.1,  # or the policy gives up on most strikes before it has learnt them
            "n_epochs": 4,
            "batch_size": 512,
            "policy_kwargs": {"activation_fn": "ReLU", "net_arch": {"pi": [128, 64], "vf": [32]}},
        },
        episodes=60,
        fit_steps=200_000,
    )

    def __init__(self, params: AuctionParams) -> None:
        super().__init__(params)
        book = wu_offers(with_load=False) if params.offers is None else read_offers(params.offers)
        self._book, _ = book.merged()
        self._requirement_mw = read_requirements(params.requirements)
        self.bidders = tuple(f"load_{index}" for index in range(params.bidders))
        self.reference = "bound" if params.hide_rivals else "exact"
        ticks = params.max_offer_mw / params.mw_tick, params.price_cap / params.price_tick
        self._choices = [int(count + 1e-9) + 1 for count in ticks]
        self.action_space = spaces.MultiDiscrete(self._choices)
        self._supply = SupplyCurves(self._rules(1), self._choices[1])
        about_rivals = 0 if params.hide_rivals else len(book.suppliers) + self._choices[1]
        self.observation_space = unit_box(3 + about_rivals)
        self._scale = params.exercise_probability * params.max_offer_mw * params.price_cap / 2

    def draw(self, chance: Chance) -> Hour:
        p = self.params
        spot, requirement = chance.uniform(-1.0, 1.0, (2, 1)).transpose(1, 0, 2)
        rivals = chance.uniform(-1.0, 1.0, len(self._book.suppliers))
        types = chance.uniform(-1.0, 1.0, p.bidders)
        terms = {name: value for name, value in p if name in CallOption._fields}
        option = CallOption(**terms)._replace(
            strike_per_mwh=0.0,
            spot_per_mwh=p.spot_per_mwh * (1 + p.cost_spread * spot),
            customer_type=p.customer_type
            + p.cost_spread * min(p.customer_type, 1 - p.customer_type) * types,
        )
        _, slope, curvature = utility_parabola(option)
        seen = np.empty((chance.size, p.bidders, *self.observation_space.shape))
        seen[..., 0], seen[..., 1], seen[..., 2] = spot, types, requirement
        price_factors = 1 + p.rival_spread * rivals
        requirement_mw = self._requirement_mw * (1 + p.requirement_spread * requirement)
        if not p.hide_rivals:
            supply_mw = self._supply.at(price_factors)
            residual = (requirement_mw.sum(1, keepdims=True) - supply_mw) / p.max_offer_mw
            seen[..., 3:] = np.hstack([rivals, 2 * np.sqrt(residual.clip(0, 1)) - 1])[:, None]
        return Hour(price_factors, requirement_mw, slope, curvature, seen)

    def observe(self, state: Hour) -> Array:
        return state.observations[:, 0]

    def settle(self, state: Hour, action: Array) -> Outcome:
        gain, award_mw, prices, shortage_mw = self._clear(state, action[:, None])
        details = {"award_mw": award_mw[:, 0], "price_per_mwh": prices, "shortage_mw": shortage_mw}
        return Outcome(gain[:, 0], details=details)

    def optimum(self, state: Hour) -> Array:
        return self.best_response(state, np.zeros((len(state.slope), 1, 2), np.int64), 0)

    def payoff_scale(self, state: Hour) -> float:
        return self._scale

    def benchmarks(self) -> dict[str, Callable[[Hour], Array]]:
        return {"truthful": lambda state: self.truthful_bids(state)[:, 0]}

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        return {
            "bid (MW)": action[:, 0] * self.params.mw_tick,
            "strike ($/MWh)": action[:, 1] * self.params.price_tick,
        }

    def observe_bidders(self, state: Hour) -> Array:
        return state.observations

    def settle_bids(self, state: Hour, bids: Array) -> Outcome:
        gain, award_mw, prices, shortage_mw = self._clear(state, bids)
        markup = (bids[..., 1] - self.truthful_bids(state)[..., 1]) * self.params.price_tick
        details = {
            "award_mw": award_mw,
            "price_per_mwh": prices[:, None].repeat(bids.shape[1], axis=1),
            "shortage_mw": shortage_mw,
            "price": prices[:, LOAD_PRODUCTS].max(1),
            "markup": markup,
        }
        return Outcome(gain, details=details)

    def best_response(self, state: Hour, bids: Array, bidder: int) -> Array:
        """Raise the strike of every quantity until it is refused, as a dearer bid would be too."""
        quantities, strikes = self._choices
        gains = np.zeros((len(bids), quantities, strikes))
        rows, quantity = np.nonzero(np.broadcast_to(np.arange(quantities), gains.shape[:2]))
        for strike in range(strikes):
            trial = bids[rows]
            trial[:, bidder, 0], trial[:, bidder, 1] = quantity, strike
            gain, award_mw, _, _ = self._clear(take(state, rows), trial)
            gains[rows, quantity, strike] = gain[:, bidder]
            accepted = award_mw[:, bidder] > 0
            rows, quantity = rows[accepted], quantity[accepted]
        among_best = gains >= gains.max((1, 2), keepdims=True) - self.tolerance / 10
        return np.column_stack(np.divmod(among_best.reshape(len(bids), -1).argmax(1), strikes))

    def truthful_bids(self, state: Hour) -> Array:
        p, (quantities, strikes) = self.params, self._choices
        most_mw = (quantities - 1) * p.mw_tick
        cost_per_mw = -state.slope - np.minimum(state.curvature, 0.0) * most_mw
        strike = np.ceil(cost_per_mw / p.exercise_probability / p.price_tick)
        quantity = np.where(strike < strikes, quantities - 1, 0)
        return np.stack([quantity, strike.clip(0, strikes - 1)], axis=-1).astype(np.int64)

    def bidder_scale(self, state: Hour) -> float:
        return self._scale / self.params.bidders

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        offers, capacity_mw = joint_book(self._rules(1), state.price_factors[0], action)
        book = Book((*self._book.suppliers, "load"), capacity_mw, offers)
        requirement_mw = state.requirement_mw[0]
        clearing = clear_reserve(book, requirement_mw, self.params.method)
        draw_auction(figure, book, requirement_mw, clearing)

    def _rules(self, loads: int) -> Rules:
        p, book = self.params, self._book
        rational = p.method == "rational"
        return Rules(book.offers, book.capacity_mw, rational, p.mw_tick / loads, p.price_tick)

    def _clear(self, state: Hour, bids: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """The loads' gains and awards, the prices and the shortage, however many loads bid."""
        loads = bids.shape[1]
        award_mw, revenue, prices, shortage_mw = clear_auctions(
            self._rules(loads),
            state.price_factors,
            state.requirement_mw,
            np.ascontiguousarray(bids, np.int64),
        )
        per_mw = state.slope[:, :loads] + state.curvature[:, :loads] * (loads * award_mw)
        gain = self.params.exercise_probability * revenue + per_mw * award_mw
        return gain, award_mw, prices, shortage_mw
