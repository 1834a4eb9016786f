"""ILAuction: a load bids price and MW in the operator's congestion auction."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.market import Guidance, Outcome, Recipe, unit_box
from ilmgym.envs.common.auctions import AuctionMarket, ClearedOffers
from ilmgym.envs.common.columns import named, replaced, require
from ilmgym.envs.il_auction.case.calibration import open_congestion, settings_of
from ilmgym.envs.il_auction.case.hours import Hour, ILAuctionParams
from ilmgym.envs.il_auction.kernel.step import NEAR, residual_demand
from ilmgym.envs.il_auction.model import Auctions, BatchAwards
from ilmgym.envs.il_auction.solve import clear_batch
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REASONS = np.array(["", "the offers cannot relieve all the congestion"], dtype=object)
# The raw offers complete the state, but the curves say nearly all of it. At full size their many
# entries would drown the curves in a new network's first layer.
_BOOK_SCALE = 0.1


class ILAuction(AuctionMarket[Hour]):
    r"""A load offers to be interrupted, in an auction that relieves congestion.

    ## Description

    Each hour the operator finds the overloaded lines by a DC power flow, and buys the interruptions
    that relieve them at the least payment, or by another `objective` (Tuan, Bhattacharya and
    Daalder 2005). Every accepted offer is paid the highest accepted price, or its own price with
    `pricing="pay-as-bid"`. The load level, an outage, each seller's private cost and the MW that it
    can spare all vary from hour to hour.

    A single agent plays one of the `bidders` for a day. It bids last, against rivals who offer
    all their MW at cost plus a random markup. Under PettingZoo all `bidders` bid at once, and only
    the other sellers are scripted.

    On another network than the paper's, the load range, line limits, outages and bidders are
    chosen so that there is congestion to relieve. The remarks say what was chosen.

    ## Action

    The action is two whole numbers. The first is the price, by default from 30 to 45 \$/MWh in
    steps of 1. The second is how many `quantity_steps` of its spare MW the load offers, by default
    0 to 4 quarters.

    ## Observation

    All entries lie from -1 to 1. The first give, for each price, the relief that is still needed
    once the rivals' offers up to that price are accepted. Then come the bidder's cost, MW and
    identity, the load level and the outage, and every seller's price, MW and random tie-break.
    Under PettingZoo the other bidders' prices and the tie-breaks are hidden.

    ## Reward

    The payoff is the payment less the cost of the MW awarded, in dollars. The reward is its gain
    over a truthful bid, divided by a fixed scale; under PettingZoo it is the payoff divided by that
    scale. If the offers cannot relieve everything, they relieve what they can. `info` then holds
    `unrelieved_mw`, and `operator_cost` adds a penalty for it to the payments.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the exact best response, found by clearing every bid. `truthful` offers all its
    MW at cost. `idle` offers nothing.
    """

    Params = ILAuctionParams
    params: ILAuctionParams
    recipe = Recipe(
        steps=400_000,
        layers=(128, 64),
        settings={"ent_coef": 0.01},
        fit_steps=400_000,
        guided=Guidance(
            lessons=80_000, updates=5000, steps=12_000_000, layers=(128,) * 3, spread=(0.05, 0.005)
        ),
    )

    def __init__(self, params: ILAuctionParams) -> None:
        super().__init__(params)
        self._load_level = LoadLevel(params)
        self.congestion, self.remarks = open_congestion(params, self._load_level)
        self.days, self.ticks = self._load_level.days, self.congestion.ticks
        self._seats = self.congestion.bidders
        self._buses = self.congestion.network.bus_ids[self.congestion.sellers]
        self._products = np.zeros_like(self._buses)
        self.bidders = tuple(f"bus_{bus}" for bus in self._buses[self._seats])
        self._is_bidder = np.isin(np.arange(len(self._buses)), self._seats)
        is_cost = np.isin(np.arange(len(self.ticks.prices)), self.ticks.cost_ticks)
        self._chance_of_tick = is_cost / is_cost.sum()
        self.observation_space = unit_box(len(self.observation_names))
        self.action_space = spaces.MultiDiscrete([len(self.ticks.prices), len(self.ticks.shares)])
        typical_mw = self.congestion.seller_load_mw[self._seats].mean() * params.offer_share[0]
        self._scale = float(typical_mw * np.ptp(self.ticks.prices) / 4)

    def draw(self, chance: Chance) -> Hour:
        return self.congestion.draw(chance, self._load_level.draw(chance, 0.0, 1.0))

    def observe(self, state: Hour) -> Array:
        return self._seen_by(state, state.bidder, bids_last=True)

    def settle(self, state: Hour, action: Array) -> Outcome:
        payoff, details = self._settle(state, self._own_seat(state), action[:, None])
        details["markup"], details["awarded_mw"] = (
            details["markup"][:, 0],
            details["awarded_mw"][:, 0],
        )
        return Outcome(payoff[:, 0], None, _reasons(details), details)

    def truthful(self, state: Hour) -> Array:
        own = np.arange(len(state.bidder)), self._seats[state.bidder]
        return self.ticks.truthful(state.cost_per_mwh[own])

    def observe_bidders(self, state: Hour) -> Array:
        self._require_one_settlement()
        bidders = np.tile(np.arange(len(self._seats)), (len(state.bidder), 1)).T.copy()
        return np.stack([self._seen_by(state, each, bids_last=False) for each in bidders], 1)

    def settle_bids(self, state: Hour, bids: Array) -> Outcome:
        self._require_one_settlement()
        payoff, details = self._settle(state, np.tile(self._seats, (len(bids), 1)), bids)
        return Outcome(payoff, None, _reasons(details), details)

    def truthful_bids(self, state: Hour) -> Array:
        return self.ticks.truthful(state.cost_per_mwh[:, self._seats])

    def payoff_shift(self, state: Hour) -> Floats:
        return self.settle(state, self.truthful(state)).payoff

    def payoff_scale(self, state: Hour) -> float:
        return self._scale

    def bidder_scale(self, state: Hour) -> float:
        return self._scale

    @cached_property
    def observation_names(self) -> Sequence[str]:
        prices = [f"{price:.10g} $/MWh" for price in self.ticks.prices]
        rivals, share = ("all rivals", "more effective rivals"), "(scaled share of own relief)"
        return [
            *(f"demand left by {who} at {price} {share}" for who in rivals for price in prices),
            *(
                f"demand left by {who} {tick + first:+d} ticks from the sufficient price {share}"
                for who, first in zip(rivals, (1 - NEAR, 2 - NEAR), strict=True)
                for tick in range(NEAR)
            ),
            "sufficient price, at which rivals relieve the worst line (scaled $/MWh)",
            "own effect on the worst line (MW/MW)",
            "own cost (scaled $/MWh)",
            "sufficient price less own cost (scaled $/MWh)",
            "own spare load (scaled MW)",
            "load level (scaled share of the network's load)",
            *(f"own cost is below {price} (-1 or 1)" for price in prices),
            *(f"agent is bus {bus} (0 or 1)" for bus in self._buses[self._seats]),
            *(f"{outage} (0 or 1)" for outage in self.congestion.outages),
            *(f"price offered at bus {bus} (scaled $/MWh)" for bus in self._buses),
            *(f"spare load at bus {bus} (scaled MW)" for bus in self._buses),
            *(f"tie-break of bus {bus} (no unit)" for bus in self._buses),
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        floor, tick, steps = (
            self.ticks.prices[0],
            self.params.price_tick,
            self.params.quantity_steps,
        )
        return [
            f"price (steps of {tick:g} $/MWh from {floor:g})",
            f"quantity (steps of 1/{steps} of the spare MW)",
        ]

    def values_in_force(self) -> dict[str, Any]:
        net = self.congestion.network
        source = self.params.network
        chosen: dict[str, Any] = {"network": source if isinstance(source, str) else net.name}
        chosen |= {"balancing": self.params.balancing or ()}  # no buses: all generators balance
        return super().values_in_force() | settings_of(self.congestion) | chosen

    def read_scenario(self, state: Hour) -> dict[str, Array]:
        congestion, auction = self.congestion, state.auction
        if congestion.peak_level > congestion.lowest_level:
            load = {"load_mw": congestion.level(state.position) * congestion.network.load_mw.sum()}
        else:  # the load is fixed, but the observation still shows this number
            load = {"load_position": state.position.copy()}
        is_out = auction.topology[:, None] == np.arange(1, len(congestion.outages))
        return {
            **load,
            **named(self._outage_names(), is_out.astype(np.int64)),
            "agent_bus": self._buses[self._seats[state.bidder]],
            **named(self._by_bus("cost_per_mwh"), state.cost_per_mwh),
            **named(self._by_bus("offer_per_mwh"), auction.price_per_mwh),
            **named(self._by_bus("spare_mw"), auction.quantity_mw),
            **named(self._by_bus("tie_break"), auction.lot),
        }

    def with_scenario(self, state: Hour, values: Mapping[str, Array]) -> Hour:
        """Unless given, a seller's MW follow the load, and its price keeps its markup on cost."""
        congestion, drawn = self.congestion, state.auction
        position = replaced(["load_position"], state.position[:, None], values, 0, 1)[:, 0]
        if "load_mw" in values:
            require(values["load_mw"] > 0, "load_mw", values["load_mw"], "must be above 0")
            level = values["load_mw"] / congestion.network.load_mw.sum()
            position = (level - congestion.level(0)) / (congestion.level(1) - congestion.level(0))
        level = congestion.level(position)[:, None]
        scaled_mw = drawn.quantity_mw * (level / congestion.level(state.position)[:, None])
        spare_mw = replaced(self._by_bus("spare_mw"), scaled_mw, values, 0)
        load_mw = level * congestion.seller_load_mw
        for name, spare, load in zip(self._by_bus("spare_mw"), spare_mw.T, load_mw.T, strict=True):
            cause = f"is more than the load at that bus, {load[np.argmax(spare - load)]:g} MW"
            require(spare <= load * (1 + 1e-9), name, spare, cause)

        cost = replaced(self._by_bus("cost_per_mwh"), state.cost_per_mwh, values, 0)
        marked_up = drawn.price_per_mwh + (cost - state.cost_per_mwh)
        capped = np.clip(marked_up, 0, np.maximum(cost, self.ticks.prices[-1]))
        price = np.where(cost == state.cost_per_mwh, drawn.price_per_mwh, capped)
        price = replaced(self._by_bus("offer_per_mwh"), price, values, 0)
        outage = self._outage_in(values, drawn.topology)
        need_mw = congestion.need_mw(outage, position, spare_mw)
        lot = replaced(self._by_bus("tie_break"), drawn.lot, values, 0, 1)
        bidder = state.bidder
        if "agent_bus" in values:
            buses = self._buses[self._seats]
            is_agent = values["agent_bus"][:, None] == buses
            cause = f"must be one of the bidders: {', '.join(map(str, buses))}"
            require(is_agent.any(axis=1), "agent_bus", values["agent_bus"], cause)
            bidder = is_agent.argmax(axis=1)
        auction = Auctions(outage, need_mw, price, spare_mw, lot)
        return Hour(auction, self.ticks.at_or_above(price), cost, position, bidder)

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        spare_mw = np.take_along_axis(state.auction.quantity_mw, self._own_seat(state), 1)[:, 0]
        return {
            "price ($/MWh)": self.ticks.prices[action[:, 0]],
            "offer (MW)": spare_mw * self.ticks.shares[action[:, 1]],
        }

    def itemise_action(self, state: Hour, action: Array) -> dict[str, Array]:
        bid_per_mwh, bid_mw = self.describe_action(state, action).values()
        _, awards = self._clear(state, self._own_seat(state), action[:, None])
        cuts = named(self._by_bus("cut_mw"), awards.awarded_mw)
        return {"bid_per_mwh": bid_per_mwh, "bid_mw": bid_mw, **cuts}

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        from ilmgym.envs.il_auction.picture import draw_auction

        seat = self._own_seat(state)
        auction, awards = self._clear(state, seat, action[:, None])
        draw_auction(figure, self.congestion, state.position[0], auction, awards, seat.item())

    def _bids_to_try(self) -> Ints:
        """An offer of nothing is one bid, whatever its price, unless a subclass pays for it."""
        bids = super()._bids_to_try()
        return bids if self._overridden else bids[(bids[:, 1] > 0) | (bids[:, 0] == 0)]

    def _own_seat(self, state: Hour) -> Ints:
        return self._seats[state.bidder, None]

    def _clear(self, state: Hour, seats: Ints, bids: Array) -> tuple[Auctions, BatchAwards]:
        """Clear with `bids` (batch, seat, 2) in place of the scripted offers at `seats`."""
        topology, need_mw, price, quantity_mw, lot = state.auction
        price, quantity_mw = price.copy(), quantity_mw.copy()
        at = np.arange(len(seats))[:, None], seats
        price[at] = self.ticks.prices[bids[..., 0]]
        quantity_mw[at] *= self.ticks.shares[bids[..., 1]]
        auction, rules = Auctions(topology, need_mw, price, quantity_mw, lot), self.params
        effect, as_bid = self.congestion.effect_on(auction), rules.pricing == "pay-as-bid"
        return auction, clear_batch(
            effect, auction, rules.objective, rules.weights, pay_as_bid=as_bid
        )

    def _settle(self, state: Hour, seats: Ints, bids: Array) -> tuple[Floats, dict[str, Array]]:
        auction, (awarded_mw, price, unrelieved_mw) = self._clear(state, seats, bids)
        clearing = price[:, None].repeat(len(self._buses), axis=1)
        offered = auction.price_per_mwh, auction.quantity_mw
        paid = self.checked_payments(
            ClearedOffers(*offered, awarded_mw, clearing, self._buses, self._products)
        )
        at = seats + np.arange(0, paid.size, paid.shape[1])[:, None]  # flat, which is quicker
        cost, own_mw = state.cost_per_mwh.take(at), awarded_mw.take(at)
        penalty = self.params.unrelieved_price_per_mwh * unrelieved_mw
        return paid.take(at) - cost * own_mw, {
            "price": price,
            "markup": auction.price_per_mwh.take(at) - cost,
            "awarded_mw": own_mw,
            "unrelieved_mw": unrelieved_mw,
            "operator_cost": paid.sum(axis=1) + penalty,
        }

    def _seen_by(self, state: Hour, bidder: Ints, bids_last: bool) -> Array:
        """Each row as its `bidder` sees it, in the order of `observation_names`."""
        congestion, auction, ticks = self.congestion, state.auction, len(self.ticks.prices)
        rows, seat = np.arange(len(bidder)), self._seats[bidder]
        hidden = self._is_bidder & (not bids_last)
        curves, effect = (
            np.empty((len(bidder), 2 * ticks + 2 * NEAR + 2)),
            congestion.effect_on(auction),
        )
        residual_demand(
            effect, auction, state.offer_tick, seat, hidden, self._chance_of_tick, curves
        )
        cost_per_mwh, offered = (
            state.cost_per_mwh[rows, seat],
            auction.quantity_mw / congestion.most_mw,
        )
        cost = 2 * np.interp(cost_per_mwh, self.ticks.prices, np.arange(ticks)) / ticks - 1
        margin = 2 * (curves[:, -2] - cost)
        prices = (2 * state.offer_tick / ticks - 1) * ~hidden
        prices[rows, seat] = 0.0
        parts = [
            curves,
            np.column_stack(
                [cost, margin, 2 * offered[rows, seat] - 1, 2 * state.position - 1]
            ).clip(-1, 1),
            np.where(self.ticks.prices > cost_per_mwh[:, None], 1.0, -1.0),
            np.arange(len(self._seats)) == bidder[:, None],
            np.arange(len(congestion.outages)) == auction.topology[:, None],
            _BOOK_SCALE * prices,
            np.minimum(_BOOK_SCALE * (2 * offered - 1), 1.0),
            _BOOK_SCALE * bids_last * (2 * auction.lot - 1),
        ]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def _by_bus(self, quantity: str) -> list[str]:
        return [f"{quantity}_bus_{bus}" for bus in self._buses]

    def _outage_names(self) -> list[str]:
        return [str(outage).replace(" ", "_") for outage in self.congestion.outages[1:]]

    def _outage_in(self, values: Mapping[str, Array], drawn: Ints) -> Ints:
        """An outage that is set to 1 replaces the drawn one, and 0 rules it out."""
        names = self._outage_names()
        flags = replaced(names, np.full((len(drawn), len(names)), -1), values, 0, 1)
        flags = np.column_stack([np.full(len(drawn), -1), flags])
        if ((flags == 1).sum(axis=1) > 1).any():
            raise InputError(
                f"scenario: an hour has one outage, so set only one of {', '.join(names)} to 1"
            )
        kept = np.where(flags[np.arange(len(drawn)), drawn] == 0, 0, drawn)
        return np.where((flags == 1).any(axis=1), flags.argmax(axis=1), kept)


def _reasons(details: dict[str, Array]) -> Array:
    return _REASONS[(details["unrelieved_mw"] > 0).view(np.int8)]
