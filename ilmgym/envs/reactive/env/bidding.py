"""ReactiveBidding: how far to mark up offers of reactive power."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.game import Game
from ilmgym.core.market import Outcome, Recipe, take, unit_box
from ilmgym.envs.reactive.case.procurement import (
    BiddingParams,
    Clearings,
    auction_case,
    bidding_generators,
    line_outages,
)
from ilmgym.errors import InputError
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Round(NamedTuple):
    season: Ints
    cost_position: Floats
    """(batch, bidder): each private cost, from -1 at the least to 1 at the most."""


class ReactiveBidding(Game[Round]):
    r"""A generator marks up its offers in the seasonal auction of reactive power.

    ## Description

    The operator contracts the generators that maximise the societal advantage, and pays each
    zone's highest accepted offers (El-Samahy 2008, chapter 4). A higher offer may raise the price
    or lose the contract, and where that happens depends on the season's load. The bidder's true
    costs are its listed offers times a private factor between `least_cost` and `most_cost`.
    A single agent's rivals make their listed offers; in PettingZoo all `bidders` choose.

    Every payoff comes from a real clearing, which is made on first need and kept on disk. The
    default bidders are 1013 and 1012, or on another network the two with most reactive output.

    ## Action

    A rung of `ladder`, by which all four listed offers are multiplied.

    ## Observation

    The bidder's own cost from -1 to 1, then one entry for each season, which is 1 for this one.

    ## Reward

    The payoff is the payment (3.1) at the cleared prices less the same at true costs, in $/h. The
    reward is that over the bidder's listed cost of running at its heating limit.

    ## Episode

    24 independent auctions. With `loads`, the series' range is divided evenly among the seasons.

    ## Benchmarks

    `optimal` tries every rung, and takes the lowest of equals. `truthful` is the lowest rung that
    covers the cost. `idle` is the top rung.
    """

    Params = BiddingParams
    params: BiddingParams
    reference = "local"
    recipe = Recipe(steps=300_000, settings={"ent_coef": 0.01}, fit_steps=100_000)

    def __init__(self, params: BiddingParams) -> None:
        super().__init__(params)
        if params.least_cost > params.most_cost:
            raise InputError("least_cost is above most_cost; swap them")
        case = auction_case(load_network(params.network), params)
        generators = bidding_generators(case, params.bidders)
        buses = case.net.bus_ids[case.net.gen_bus[generators]]
        self.bidders = tuple(f"generator_{bus}" for bus in buses)
        self.observation_space = unit_box(1 + len(params.seasons))
        self.action_space = spaces.Discrete(len(params.ladder))
        self._ladder = np.array(params.ladder)
        outages = line_outages(case.net, params.outages)
        self._clearings = Clearings(case, params, params.seasons, outages, generators, self._ladder)
        self._load = LoadLevel(params)
        self.days = self._load.days
        heating = case.capability.most_mvar(case.net.gen_mw)
        self._scale = np.maximum(case.offers.or_zero().over_per_mvarh * heating, 1.0)[generators]

    def draw(self, chance: Chance) -> Round:
        count = len(self.params.seasons)
        season = np.minimum(self._load.draw(chance, 0, count).astype(np.int64), count - 1)
        return Round(season, chance.uniform(-1.0, 1.0, len(self.bidders)))

    def observe(self, state: Round) -> Array:
        return self.observe_bidders(state)[:, 0]

    def observe_bidders(self, state: Round) -> Array:
        seen = np.zeros((*state.cost_position.shape, 1 + len(self.params.seasons)))
        seen[..., 0] = state.cost_position
        seen[np.arange(len(seen)), :, 1 + state.season] = 1.0
        return seen

    def settle(self, state: Round, action: Array) -> Outcome:
        outcome = self.settle_bids(state, self._against_listed(action))
        details = {name: values[:, 0] for name, values in outcome.details.items()}
        return Outcome(outcome.payoff[:, 0], details=details)

    def settle_bids(self, state: Round, bids: Array) -> Outcome:
        awards, cost = self._clearings.awards(state.season, bids), self._cost(state)
        details = {
            "price": awards.price_per_mvarh,
            "markup": self._ladder[bids] / cost,
            "mvar": awards.mvar,
            "payment_per_h": awards.payment_per_h,
        }
        return Outcome(awards.payment_per_h - cost * awards.listed_cost_per_h, details=details)

    def optimum(self, state: Round) -> Array:
        return self.best_response(state, self._against_listed(0 * state.season), 0)

    def best_response(self, state: Round, bids: Array, bidder: int) -> Array:
        return self._payoff_by_rung(state, bids, bidder).round(7).argmax(axis=1)

    def truthful_bids(self, state: Round) -> Array:
        return np.minimum(np.searchsorted(self._ladder, self._cost(state)), len(self._ladder) - 1)

    def payoff_scale(self, state: Round) -> float:
        return self._scale[0]

    def bidder_scale(self, state: Round) -> Floats:
        return np.broadcast_to(self._scale, state.cost_position.shape)

    def idle(self, state: Round) -> Array:
        return np.full(len(state.season), len(self._ladder) - 1)

    def benchmarks(self) -> dict[str, Callable[[Round], Array]]:
        return {"truthful": self._truthful}

    def describe_action(self, state: Round, action: Array) -> dict[str, Array]:
        return {"offer (multiple of the listed one)": self._ladder[action]}

    def plot(self, figure: "Figure", state: Round, action: Array) -> None:
        season, bids = int(state.season[0]), self._against_listed(action)
        case, bidder = self._clearings.case, self._clearings.bidders[0]
        cleared = self._clearings.procurements(season, bids)[0]
        rivals = np.flatnonzero(case.price_zones == case.price_zones[bidder])
        offers = self._clearings.offers(bids[0]).over_per_mvarh
        zone, ladder = figure.subplots(1, 2)
        colours = np.where(rivals == bidder, "C1", "C0").tolist()
        zone.barh(range(len(rivals)), cleared.mvar[rivals], color=colours)
        names = [f"{case.net.bus_ids[case.net.gen_bus[g]]} at {offers[g]:.2f}" for g in rivals]
        zone.set_yticks(range(len(rivals)), names)
        zone.set(xlabel="Award (Mvar)", ylabel="Bus and offer (\\$/Mvarh)")
        zone.set_title(f"Load x {self.params.seasons[season]:g}")
        rungs = np.arange(len(self._ladder))
        colours = np.where(rungs == action[0], "C1", "0.7").tolist()
        ladder.bar(rungs, self._payoff_by_rung(state, bids, 0)[0], color=colours)
        ladder.set_xticks(rungs, [f"{multiple:g}" for multiple in self._ladder])
        ladder.set(xlabel="Offer (multiple of the listed one)", ylabel="Profit (\\$/h)")
        ladder.set_title(f"Cost x {self._cost(state)[0, 0]:.2f}")

    def _cost(self, state: Round) -> Floats:
        least, most = self.params.least_cost, self.params.most_cost
        return least + (most - least) * (state.cost_position + 1) / 2

    def _truthful(self, state: Round) -> Array:
        return self.truthful_bids(state)[:, 0]

    def _against_listed(self, action: Array) -> Ints:
        bids = np.full((len(action), len(self.bidders)), -1)
        bids[:, 0] = action
        return bids

    def _payoff_by_rung(self, state: Round, bids: Array, bidder: int) -> Floats:
        count = len(self._ladder)
        tries = np.repeat(bids, count, axis=0)
        tries[:, bidder] = np.tile(np.arange(count), len(bids))
        repeated = take(state, np.arange(len(bids)).repeat(count))
        return self.settle_bids(repeated, tries).payoff[:, bidder].reshape(-1, count)
