"""ILAuction: a load bids price and MW in the operator's congestion auction."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel, LoadParams
from ilmgym.core.game import Game
from ilmgym.core.market import Outcome, Recipe, take, unit_box
from ilmgym.envs.il_auction.case import Congestion, CongestionParams, TickParams, Ticks
from ilmgym.envs.il_auction.kernel.step import NEAR, residual_demand
from ilmgym.envs.il_auction.model import Auctions, BatchAwards
from ilmgym.envs.il_auction.solve import clear_batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REASONS = np.array(["", "the offers cannot relieve all the congestion"], dtype=object)
_CLEARED_AT_ONCE = 16_384
# The raw offers complete the state, but the curves say nearly all of it. At full size their many
# entries would drown the curves in a new network's first layer.
_BOOK_SCALE = 0.1


class ILAuctionParams(LoadParams, TickParams, CongestionParams):
    """Ticks and costs, the network and its auction, and a user's load series."""


class Hour(NamedTuple):
    auction: Auctions
    """Every seller's scripted offer: all its MW, at its cost plus a markup."""
    offer_tick: Ints
    cost_tick: Ints
    position: Floats
    """Where the load lies in its range, from 0 to 1."""
    bidder: Ints
    """Which of the bidders a single agent plays."""


class ILAuction(Game[Hour]):
    """A load offers to be interrupted, in a uniform-price auction that relieves congestion.

    ## Description

    Each hour the operator finds the overloads by a DC flow and buys the interruptions that remove
    them at the least `objective` (Tuan, Bhattacharya and Daalder 2005). Every accepted offer is
    paid the highest accepted price. The load level, an outage, each seller's private cost and
    the MW that it can spare all vary.

    A single agent plays one of the `bidders` for a day. It bids last, against rivals who offer
    all their MW at cost plus a random markup. Under PettingZoo all `bidders` bid at once, and only
    the other sellers are scripted.

    On a network whose ratings never bind, three lines are derated so that the peak needs about
    60 % of the offers that relieve them.

    ## Action

    Two whole numbers: the price tick (by default 30 to 45 $/MWh in steps of 1), and the number of
    `quantity_steps` of its spare MW that the load offers (by default 0 to 4 quarters).

    ## Observation

    From -1 to 1: the bidder's cost, MW and identity; the load level and the outage; the residual
    demand for its MW at each price tick; and every seller's price, MW and tie-breaking lot. These
    determine the clearing. Under PettingZoo the other bidders' prices, and the lots, are hidden.

    ## Reward

    The payoff is (price - cost) x MW awarded, in dollars. The reward is its gain over a truthful
    bid, over a fixed scale; under PettingZoo it is the payoff over that scale. If the offers cannot
    relieve everything, they relieve what they can, and `info` holds `unrelieved_mw` and prices it
    in `operator_cost`.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the exact best response, found by clearing every bid. `truthful` offers all its
    MW at cost. `idle` offers nothing.
    """

    Params = ILAuctionParams
    params: ILAuctionParams
    reference = "exact"
    recipe = Recipe(steps=400_000, layers=(128, 64), settings={"ent_coef": 0.01}, fit_steps=400_000)

    def __init__(self, params: ILAuctionParams) -> None:
        super().__init__(params)
        self.congestion, self.ticks = Congestion(params), Ticks(params)
        self._load_level = LoadLevel(params)
        self.days = self._load_level.days
        self._seats = self.congestion.bidders
        buses = self.congestion.network.bus_ids[self.congestion.sellers[self._seats]]
        self.bidders = tuple(f"bus_{bus}" for bus in buses)
        self._observer = Observer(self.congestion, self.ticks, params.offer_share[1])
        self.observation_space = unit_box(self._observer.size)
        self.action_space = spaces.MultiDiscrete([len(self.ticks.prices), len(self.ticks.shares)])
        typical_mw = self.congestion.seller_load_mw[self._seats].mean() * params.offer_share[0]
        self._scale = float(typical_mw * np.ptp(self.ticks.prices) / 4)
        outages = len(self.congestion.outages) - 1
        chance = params.outage_probability if outages else 0.0
        self._outage_weights = np.r_[1 - chance, np.full(outages, chance / max(outages, 1))]

    def draw(self, chance: Chance) -> Hour:
        congestion, sellers = self.congestion, len(self.congestion.sellers)
        position = self._load_level.draw(chance, 0.0, 1.0)
        outage = chance.choice(self._outage_weights)
        for_cost, for_markup, for_share, lot = chance.random((4, sellers)).transpose(1, 0, 2)
        cost_tick, offer_tick = self.ticks.scripted(for_cost, for_markup)
        least_share, most_share = self.params.offer_share
        load_mw = congestion.level(position)[:, None] * congestion.seller_load_mw
        auction = Auctions(
            topology=outage,
            need_mw=congestion.need_mw(outage, position),
            price_per_mwh=self.ticks.prices[offer_tick],
            quantity_mw=load_mw * (least_share + (most_share - least_share) * for_share),
            lot=lot.copy(),
        )
        return Hour(
            auction, offer_tick, cost_tick, position, chance.daily.integers(len(self._seats))
        )

    def observe(self, state: Hour) -> Array:
        return self._observer.observe(state, state.bidder, bids_last=True)

    def settle(self, state: Hour, action: Array) -> Outcome:
        payoff, details = self._settle(state, self._own_seat(state), action[:, None])
        details = {name: v if v.ndim == 1 else v[:, 0] for name, v in details.items()}
        return Outcome(payoff[:, 0], None, _reasons(details), details)

    def optimum(self, state: Hour) -> Array:
        return self._best_response(state, self._own_seat(state), self._truthful(state)[:, None], 0)

    def observe_bidders(self, state: Hour) -> Array:
        bidders = np.tile(np.arange(len(self._seats)), (len(state.bidder), 1)).T.copy()
        return np.stack([self._observer.observe(state, b, bids_last=False) for b in bidders], 1)

    def settle_bids(self, state: Hour, bids: Array) -> Outcome:
        payoff, details = self._settle(state, self._all_seats(state), bids)
        return Outcome(payoff, None, _reasons(details), details)

    def best_response(self, state: Hour, bids: Array, bidder: int) -> Array:
        return self._best_response(state, self._all_seats(state), bids, bidder)

    def truthful_bids(self, state: Hour) -> Array:
        return self.ticks.truthful(state.cost_tick[:, self._seats])

    def payoff_shift(self, state: Hour) -> Floats:
        return self._settle(state, self._own_seat(state), self._truthful(state)[:, None])[0][:, 0]

    def payoff_scale(self, state: Hour) -> float:
        return self._scale

    def bidder_scale(self, state: Hour) -> float:
        return self._scale

    def benchmarks(self) -> dict[str, Callable[[Hour], Array]]:
        return {"truthful": self._truthful}

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        spare_mw = np.take_along_axis(state.auction.quantity_mw, self._own_seat(state), 1)[:, 0]
        return {
            "price ($/MWh)": self.ticks.prices[action[:, 0]],
            "offer (MW)": spare_mw * self.ticks.shares[action[:, 1]],
        }

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        from ilmgym.envs.il_auction.picture import draw_auction

        seat = self._own_seat(state)
        auction, awards = self._clear(state, seat, action[:, None])
        draw_auction(figure, self.congestion, state.position[0], auction, awards, seat.item())

    def _own_seat(self, state: Hour) -> Ints:
        return self._seats[state.bidder, None]

    def _all_seats(self, state: Hour) -> Ints:
        return np.tile(self._seats, (len(state.bidder), 1))

    def _truthful(self, state: Hour) -> Array:
        return self.ticks.truthful(
            state.cost_tick[np.arange(len(state.bidder)), self._seats[state.bidder]]
        )

    def _clear(self, state: Hour, seats: Ints, bids: Array) -> tuple[Auctions, BatchAwards]:
        """Clear with `bids` (batch, seat, 2) in place of the scripted offers at `seats`."""
        topology, need_mw, price, quantity_mw, lot = state.auction
        price, quantity_mw, at = price.copy(), quantity_mw.copy(), (_rows(seats), seats)
        price[at] = self.ticks.prices[bids[..., 0]]
        quantity_mw[at] *= self.ticks.shares[bids[..., 1]]
        auction, rules = Auctions(topology, need_mw, price, quantity_mw, lot), self.params
        return auction, clear_batch(self.congestion.effect, auction, rules.objective, rules.weights)

    def _settle(self, state: Hour, seats: Ints, bids: Array) -> tuple[Floats, dict[str, Array]]:
        auction, (awarded_mw, price, unrelieved_mw) = self._clear(state, seats, bids)
        at = (_rows(seats), seats)
        cost, own_mw = self.ticks.prices[state.cost_tick[at]], awarded_mw[at]
        penalty = self.params.unrelieved_price_per_mwh * unrelieved_mw
        return (price[:, None] - cost) * own_mw, {
            "price": price,
            "markup": auction.price_per_mwh[at] - cost,
            "awarded_mw": own_mw,
            "unrelieved_mw": unrelieved_mw,
            "operator_cost": price * awarded_mw.sum(axis=1) + penalty,
        }

    def _best_response(self, state: Hour, seats: Ints, bids: Array, bidder: int) -> Array:
        """Clear every bid. Of those that pay most, take the nearest to the truthful one."""
        options, best = self.ticks.distinct_bids, np.empty((len(bids), 2), dtype=np.int64)
        truthful = self.ticks.truthful(state.cost_tick[_rows(seats), seats])[:, bidder]
        chunks = -(-len(bids) * len(options) // _CLEARED_AT_ONCE)
        for rows in np.array_split(np.arange(len(bids)), min(chunks, len(bids))):
            repeated = rows.repeat(len(options))
            tried = bids[repeated]
            tried[:, bidder] = np.tile(options, (len(rows), 1))
            payoff = self._settle(take(state, repeated), seats[repeated], tried)[0][:, bidder]
            payoff = payoff.reshape(len(rows), -1)
            is_best = payoff >= payoff.max(axis=1, keepdims=True) - self.tolerance / 100
            distance = np.abs(options - truthful[rows, None]).sum(axis=2)
            best[rows] = options[np.where(is_best, distance, np.inf).argmin(axis=1)]
        return best


class Observer:
    def __init__(self, congestion: Congestion, ticks: Ticks, most_share: float) -> None:
        self._congestion, self._ticks = congestion, len(ticks.prices)
        self._most_mw = congestion.seller_load_mw * congestion.peak_level * most_share
        is_cost = np.isin(np.arange(self._ticks), ticks.cost_ticks)
        self._chance_of_tick = is_cost / is_cost.sum()
        self._is_bidder = np.isin(np.arange(len(congestion.sellers)), congestion.bidders)
        self._curves = 2 * self._ticks + 2 * NEAR + 2
        own = 4 + self._ticks + len(congestion.bidders) + len(congestion.outages)
        self.size = self._curves + own + 3 * len(congestion.sellers)

    def observe(self, state: Hour, bidder: Ints, bids_last: bool) -> Array:
        """Each row as its `bidder` sees it. One who does not bid last sees less."""
        congestion, auction = self._congestion, state.auction
        rows, seat = np.arange(len(bidder)), congestion.bidders[bidder]
        hidden = self._is_bidder & (not bids_last)
        curves = np.empty((len(bidder), self._curves))
        residual_demand(
            congestion.effect, auction, state.offer_tick, seat, hidden, self._chance_of_tick, curves
        )
        cost_tick, offered = state.cost_tick[rows, seat], auction.quantity_mw / self._most_mw
        cost = 2 * cost_tick / self._ticks - 1
        margin = np.clip(2 * (curves[:, -2] - cost), -1, 1)
        prices = (2 * state.offer_tick / self._ticks - 1) * ~hidden
        prices[rows, seat] = 0.0
        parts = [
            curves,
            np.column_stack([cost, margin, 2 * offered[rows, seat] - 1, 2 * state.position - 1]),
            np.where(np.arange(self._ticks) > cost_tick[:, None], 1.0, -1.0),
            np.arange(len(congestion.bidders)) == bidder[:, None],
            np.arange(len(congestion.outages)) == auction.topology[:, None],
            _BOOK_SCALE * prices,
            _BOOK_SCALE * (2 * offered - 1),
            _BOOK_SCALE * bids_last * (2 * auction.lot - 1),
        ]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _rows(seats: Ints) -> Ints:
    return np.arange(len(seats))[:, None]


def _reasons(details: dict[str, Array]) -> Array:
    return _REASONS[(details["unrelieved_mw"] > 0).view(np.int8)]
