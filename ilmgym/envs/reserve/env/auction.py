"""ReserveAuction: what a load should bid against generators in the reserve market."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import model_validator

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Outcome, Recipe, take, unit_box
from ilmgym.envs.common.auctions import AuctionMarket, ClearedOffers, Pricing, pricing_param
from ilmgym.envs.common.columns import named, positions_of, replaced, unused_draws
from ilmgym.envs.reserve.case import WUS_PRICES, read_offers, read_requirements, wu_offers
from ilmgym.envs.reserve.kernel.step import (
    LOAD_PRODUCTS,
    Rules,
    clear_auctions,
    settle_loads,
    supply_curves,
)
from ilmgym.envs.reserve.model import PRODUCTS, CallOption, utility_parabola
from ilmgym.envs.reserve.picture import draw_auction
from ilmgym.envs.reserve.solve import SHORTAGE_PER_MWH, Method
from ilmgym.params import Params, param

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WU = CallOption()
_MOST_TICKS = 1000
_REQUIREMENTS = [f"requirement_mw_{product}" for product in PRODUCTS]


class AuctionParams(Params):
    offers: str | Path | None = param(None, "File of the generators' offers; if unset, Wu's")
    requirements: str | Path | None = param(None, "File of the MW required; if unset, Wu's")
    method: Method = param("rational", "How the buyer clears the market")
    pricing: Pricing = pricing_param()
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
    benefit_a: float = param(_WU.benefit_a, "A in the benefit Ay² + By of using y MW", "$/MW²h")
    benefit_b: float = param(110.0, "B in that benefit", "$/MWh")
    customer_type: float = param(_WU.customer_type, "Willingness to be interrupted", ge=0, le=1)
    k1: float = param(_WU.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(_WU.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)
    risk_aversion: float = param(1e-4, "Weight of variance; below 0 seeks risk", "h/$")
    premium_per_mw: float = param(_WU.premium_per_mw, "Paid for each MW accepted", "$/MW", ge=0)
    spot_per_mwh: float = param(_WU.spot_per_mwh, "Expected spot price", "$/MWh")
    exercise_probability: float = param(0.5, "Chance of being interrupted", gt=0, le=1)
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
    offer_per_mwh: Floats
    """(batch, the generators' offers)"""
    requirement_mw: Floats
    spot_and_types: Floats
    """The spot price, and then each load's type."""
    slope: Floats
    """(batch, load): at a strike of 0, an award of x MW gains slope x + curvature x^2."""
    curvature: Floats
    observations: Floats
    """(batch, load, observation)"""


class ReserveAuction(AuctionMarket[Hour]):
    r"""A load bids MW and a price against generators in an auction of reserve.

    ## Description

    The operator buys four products of reserve (Wu 2008, section 3.3). As a rational buyer, it takes
    a better product in place of a worse one wherever that lowers its payment. The load's bid is for
    the last two products, non-spinning and replacement. What is accepted becomes a call option: the
    operator may interrupt those MW, and then pays the strike price. The strike is the product's
    highest accepted price, so the load can undercut the generators and sell much, or set the price
    and sell less. With `pricing="pay-as-bid"` the strike is the load's own bid.

    Each generator's prices vary together, by `rival_spread`, and so do the four requirements. The
    spot price and the load's type vary by `cost_spread`. Wu's customer is called with probability
    0.005 and is so averse to risk that no strike would matter. This one is smaller, is called half
    the time and is less averse, so that it breaks even near 170 \$/MWh, close to Wu's bid of 150.

    In self-play the customer is split into `bidders` equal loads, each with its own type and its
    share of `max_offer_mw` and `mw_tick`.

    ## Action

    The action is two whole numbers: the MW in steps of `mw_tick`, and the strike in steps of
    `price_tick`.

    ## Observation

    All entries lie from -1 to 1. The first three are the spot price, the load's type and the
    requirements. Unless `hide_rivals` is set, each generator's price level follows, in the order of
    their names. Last comes, for each strike, the requirement that the generators' offers up to that
    price leave uncovered, as the square root of a share of `max_offer_mw`.

    ## Reward

    The payoff is the mean-variance utility of ReserveBidding at the MW accepted, less that of
    selling nothing, in dollars. The reward is the payoff over the expected revenue of the largest
    bid at half the price cap.

    ## Episode

    An episode is a day of 24 independent decisions.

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
        guided=Guidance(
            lessons=24_000, updates=6000, steps=11_000_000, layers=(128,) * 3, spread=(0.05, 0.004)
        ),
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
        self._rules = {loads: self._rules_for(loads) for loads in (1, params.bidders)}
        self._generators = 0 if params.hide_rivals else len(book.suppliers)
        self.observation_space = unit_box(len(self.observation_names))
        self._scale = params.exercise_probability * params.max_offer_mw * params.price_cap / 2
        self._type_spread = params.cost_spread * min(params.customer_type, 1 - params.customer_type)
        self._option = CallOption(**{n: value for n, value in params if n in CallOption._fields})
        self.remarks = [WUS_PRICES] * (params.offers is None)

    def draw(self, chance: Chance) -> Hour:
        p, offers = self.params, self._book.offers
        spot, requirement = chance.uniform(-1.0, 1.0, (2, 1)).transpose(1, 0, 2)
        rivals = chance.uniform(-1.0, 1.0, len(self._book.suppliers))
        types = chance.uniform(-1.0, 1.0, p.bidders)
        spot_per_mwh = p.spot_per_mwh * (1 + p.cost_spread * spot)
        return self._hour(
            offers.price_per_mwh * (1 + p.rival_spread * rivals).take(offers.supplier, axis=1),
            self._requirement_mw * (1 + p.requirement_spread * requirement),
            np.hstack([spot_per_mwh, p.customer_type + self._type_spread * types]),
            np.hstack([spot, types, requirement, rivals[:, : self._generators]]),
        )

    def observe(self, state: Hour) -> Array:
        return state.observations[:, 0]

    def settle(self, state: Hour, action: Array) -> Outcome:
        gain, details = self._settle(state, action[:, None])
        details["award_mw"] = details["award_mw"][:, 0]
        return Outcome(gain[:, 0], details=details)

    def optimum(self, state: Hour) -> Array:
        if self._overridden:
            return super().optimum(state)
        return self.best_response(state, np.zeros((len(state.slope), 1, 2), np.int64), 0)

    def truthful(self, state: Hour) -> Array:
        return self.truthful_bids(state)[:, 0]

    def payoff_scale(self, state: Hour) -> float:
        return self._scale

    @cached_property
    def observation_names(self) -> Sequence[str]:
        strikes = self.params.price_tick * np.arange(self._choices[1] * bool(self._generators))
        return [
            "spot price (scaled $/MWh)",
            "own customer type (no unit)",
            "total requirement (scaled MW)",
            *(
                f"prices of {name} (scaled $/MWh)"
                for name in self._book.suppliers[: self._generators]
            ),
            *(f"requirement left at {strike:.10g} $/MWh (scaled MW)" for strike in strikes),
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        p = self.params
        return [
            f"quantity (steps of {p.mw_tick:g} MW, divided by the number of loads)",
            f"strike price (steps of {p.price_tick:g} $/MWh)",
        ]

    def values_in_force(self) -> dict[str, Any]:
        return super().values_in_force() | {
            "offers": str(self.params.offers or "Wu 2008, Table 3.3"),
            "requirements": dict(zip(PRODUCTS, self._requirement_mw.tolist(), strict=True)),
        }

    def read_scenario(self, state: Hour) -> dict[str, Array]:
        _, spread = self._middles_and_spreads()
        unused = self._positions(state)[:, spread == 0]
        return {
            **named(self._customer_names(), state.spot_and_types),
            **named(_REQUIREMENTS, state.requirement_mw),
            **named(self._offer_names(), state.offer_per_mwh),
            **named(unused_draws(unused.shape[1]), unused),
        }

    def with_scenario(self, state: Hour, values: Mapping[str, Array]) -> Hour:
        customer = replaced(self._customer_names()[:1], state.spot_and_types, values)
        customer[:, 1:] = replaced(self._customer_names()[1:], customer[:, 1:], values, 0, 1)
        requirement_mw = replaced(_REQUIREMENTS, state.requirement_mw, values, 0)
        offer_per_mwh = replaced(self._offer_names(), state.offer_per_mwh, values, 0)
        observed = self._observed(offer_per_mwh, requirement_mw, customer)
        positions = positions_of(
            observed, *self._middles_and_spreads(), self._positions(state), values
        )
        return self._hour(offer_per_mwh, requirement_mw, customer, positions)

    def itemise_action(self, state: Hour, action: Array) -> dict[str, Array]:
        bid_mw, bid_per_mwh = self.describe_action(state, action).values()
        awarded_mw = self._clear(state, action[:, None])[0].awarded_mw[:, -len(LOAD_PRODUCTS) :]
        awards = named([f"award_mw_{PRODUCTS[each]}" for each in LOAD_PRODUCTS], awarded_mw)
        return {"bid_mw": bid_mw, "bid_per_mwh": bid_per_mwh, **awards}

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        return {
            "bid (MW)": action[:, 0] * self.params.mw_tick,
            "strike ($/MWh)": action[:, 1] * self.params.price_tick,
        }

    def observe_bidders(self, state: Hour) -> Array:
        self._require_one_settlement()
        return state.observations

    def settle_bids(self, state: Hour, bids: Array) -> Outcome:
        self._require_one_settlement()
        gain, details = self._settle(state, bids)
        prices = details["price_per_mwh"]
        details["price_per_mwh"] = prices[:, None].repeat(bids.shape[1], axis=1)
        details["price"] = prices[:, LOAD_PRODUCTS].max(1)
        ticks_above = bids[..., 1] - self.truthful_bids(state)[..., 1]
        return Outcome(gain, details=details | {"markup": ticks_above * self.params.price_tick})

    def best_response(self, state: Hour, bids: Array, bidder: int) -> Array:
        if self._overridden:  # another rule may pay for a refused bid
            return super().best_response(state, bids, bidder)
        gains = self._gains(state, bids, bidder)
        among_best = gains >= gains.max((1, 2), keepdims=True) - self.tolerance / 10
        first = among_best.reshape(len(bids), -1).argmax(1)
        return np.column_stack(np.divmod(first, self._choices[1]))

    def value_table(self, state: Hour) -> Floats:
        size = len(state.slope)
        if not self._overridden:
            return self._gains(state, np.zeros((size, 1, 2), np.int64), 0)
        bids = (np.tile(bid, (size, 1)) for bid in np.ndindex(*self._choices))
        return np.column_stack([self.value(state, bid) for bid in bids]).reshape(-1, *self._choices)

    def _gains(self, state: Hour, bids: Array, bidder: int) -> Floats:
        """Raise the strike of every quantity until it is refused, as a higher one would be too."""
        state = state._replace(observations=state.observations[..., :0])  # not worth copying
        quantities, strikes = self._choices
        gains = np.zeros((len(bids), quantities, strikes))
        rows, quantity = np.nonzero(np.broadcast_to(np.arange(quantities), gains.shape[:2]))
        for strike in range(strikes):
            trial = bids[rows]
            trial[:, bidder, 0], trial[:, bidder, 1] = quantity, strike
            gain, details = self._settle(take(state, rows), trial)
            gains[rows, quantity, strike] = gain[:, bidder]
            accepted = details["award_mw"][:, bidder] > 0
            rows, quantity = rows[accepted], quantity[accepted]
            if not len(rows):
                break
        return gains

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
        offers = self._clear(state, action[:, None])[0]
        draw_auction(figure, (*self._book.suppliers, "load"), offers, state.requirement_mw[0])

    def _rules_for(self, loads: int) -> Rules:
        p, book = self.params, self._book
        of_loads = len(book.suppliers) + np.arange(loads).repeat(len(LOAD_PRODUCTS))
        return Rules(
            np.r_[book.offers.supplier, of_loads],
            np.r_[book.offers.product, np.tile(LOAD_PRODUCTS, loads)],
            book.offers.quantity_mw,
            book.capacity_mw,
            p.method == "rational",
            p.pricing == "pay-as-bid",
            p.mw_tick / loads,
            float(p.price_tick),
        )

    def _hour(
        self, offer_per_mwh: Floats, requirement_mw: Floats, customer: Floats, positions: Floats
    ) -> Hour:
        """`positions` say where the quantities of `_observed` lie in their ranges, from -1 to 1."""
        p, loads = self.params, self.params.bidders
        option = self._option._replace(
            strike_per_mwh=0.0, spot_per_mwh=customer[:, :1], customer_type=customer[:, 1:]
        )
        _, slope, curvature = utility_parabola(option)
        seen = np.empty((len(customer), loads, *self.observation_space.shape))
        seen[..., 0], seen[..., 1] = positions[:, :1], positions[:, 1 : 1 + loads]
        seen[..., 2 : 3 + self._generators] = positions[:, None, 1 + loads :]
        if not p.hide_rivals:
            supply_mw = supply_curves(self._rules[1], offer_per_mwh, self._choices[1])
            residual = (requirement_mw.sum(1, keepdims=True) - supply_mw) / p.max_offer_mw
            seen[..., 3 + self._generators :] = 2 * np.sqrt(residual.clip(0, 1))[:, None] - 1
        return Hour(offer_per_mwh, requirement_mw, customer, slope, curvature, seen)

    def _observed(self, offer_per_mwh: Floats, requirement_mw: Floats, customer: Floats) -> Floats:
        """The spot price, the types, the total requirement and each generator's summed prices."""
        is_own = self._book.offers.supplier[:, None] == np.arange(self._generators)
        return np.column_stack([customer, requirement_mw.sum(axis=1), offer_per_mwh @ is_own])

    def _middles_and_spreads(self) -> tuple[Floats, Floats]:
        p, book = self.params, self._book
        customer = np.array([[p.spot_per_mwh, *[p.customer_type] * p.bidders]])
        middle = self._observed(
            book.offers.price_per_mwh[None], self._requirement_mw[None], customer
        )[0]
        of_customer = [p.cost_spread * p.spot_per_mwh, *[self._type_spread] * p.bidders]
        shares = [p.requirement_spread, *[p.rival_spread] * self._generators]
        return middle, np.r_[of_customer, shares * middle[len(of_customer) :]]

    def _positions(self, state: Hour) -> Floats:
        seen = state.observations
        return np.hstack([seen[:, 0, :1], seen[..., 1], seen[:, 0, 2 : 3 + self._generators]])

    def _customer_names(self) -> list[str]:
        return ["spot_per_mwh", "customer_type", *(f"customer_type_{n}" for n in self.bidders[1:])]

    def _offer_names(self) -> list[str]:
        """A supplier's further steps for one product are numbered from 2."""
        names, steps = [], Counter[str]()
        for supplier, product in zip(*self._book.offers[:2], strict=True):
            name = f"offer_per_mwh_{self._book.suppliers[supplier]}_{PRODUCTS[product]}"
            steps[name] += 1
            names.append(name if steps[name] == 1 else f"{name}_{steps[name]}")
        return names

    def _clear(self, state: Hour, bids: Ints) -> tuple[ClearedOffers, Floats, Floats]:
        """The offers, each product's price and the shortage, however many loads bid."""
        rules, bids = self._rules[bids.shape[1]], np.ascontiguousarray(bids, np.int64)
        theirs = np.ascontiguousarray(state.offer_per_mwh, float)
        requirement_mw = np.ascontiguousarray(state.requirement_mw, float)
        price, offered_mw, awarded_mw, clearing, prices, shortage_mw = clear_auctions(
            rules, theirs, requirement_mw, bids
        )
        offers = ClearedOffers(
            price, offered_mw, awarded_mw, clearing, rules.supplier, rules.product
        )
        return offers, prices, shortage_mw

    def _settle(self, state: Hour, bids: Ints) -> tuple[Floats, dict[str, Array]]:
        offers, prices, shortage_mw = self._clear(state, bids)
        paid, p = self.checked_payments(offers), self.params.exercise_probability
        gain, award_mw, total = settle_loads(
            paid, offers.awarded_mw, bids.shape[1], p, state.slope, state.curvature
        )
        return gain, {
            "award_mw": award_mw,
            "price_per_mwh": prices,
            "shortage_mw": shortage_mw,
            "operator_cost": total + SHORTAGE_PER_MWH * shortage_mw,
        }
