"""Every bidder of a `Game` at once: what the PettingZoo adapter and self-play share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.actions import checked_actions
from ilmgym.core.chance import Chance
from ilmgym.core.game import Game
from ilmgym.core.market import Market, Outcome
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AllBidders(Market[Any]):
    """A game as a market whose observations, actions and payoffs have an axis of bidders.

    The spaces are those of one bidder.
    """

    def __init__(self, game: Market[Any]) -> None:
        if not isinstance(game, Game):
            raise InputError(
                f"{type(game).__name__} has only one agent; several need a subclass of "
                "ilmgym.Game, such as ILAuction or ReserveAuction"
            )
        if game.sequential:
            raise InputError(f"{type(game).__name__} is a Game, so it cannot be sequential")
        super().__init__(game.params)
        self.game, self.horizon, self.count = game, game.horizon, len(game.bidders)
        self.observation_space = game.bidder_observation_space
        self.action_space = game.action_space

    def draw(self, chance: Chance) -> Any:
        return self.game.draw(chance)

    def observe(self, state: Any) -> Array:
        return self.game.observe_bidders(state)

    def settle(self, state: Any, action: Array) -> Outcome:
        return self.game.settle_bids(state, action)

    def read_scenario(self, state: Any) -> dict[str, Array]:
        return self.game.read_scenario(state)

    def with_scenario(self, state: Any, values: Mapping[str, Array]) -> Any:
        return self.game.with_scenario(state, values)

    def checked(self, bids: Any, batch: int) -> Array:
        return checked_actions(self.action_space, bids, batch, self.count)

    def truthful(self, state: Any) -> Array:
        bids = self.game.truthful_bids(state)
        return self.checked(bids, len(bids))

    def idle(self, state: Any) -> Array:
        """What the picture shows before the first bids."""
        return self.truthful(state)

    def payoff_scale(self, state: Any) -> Floats | float:
        return self.game.bidder_scale(state)

    def best_response(self, state: Any, bids: Array, bidder: int) -> Array:
        response = self.game.best_response(state, bids, bidder)
        return checked_actions(self.action_space, response, len(bids))

    def exploitability(self, state: Any, bids: Array) -> Floats:
        """(batch, bidder): the dollars that each would gain if it alone made its best response."""
        best = self.payoffs_alone(state, bids, partial(self.best_response, state, bids))
        return best - self.settle(state, bids).payoff

    def payoffs_alone(self, state: Any, bids: Array, instead: Callable[[int], Array]) -> Floats:
        """(batch, bidder): each one's payoff if it alone bid `instead(bidder)`."""
        payoffs = np.empty((len(bids), self.count))
        for bidder in range(self.count):
            deviation = bids.copy()
            deviation[:, bidder] = instead(bidder)
            payoffs[:, bidder] = self.settle(state, deviation).payoff[:, bidder]
        return payoffs

    def plot(self, figure: "Figure", state: Any, action: Array) -> None:
        outcome = self.settle(state, action)
        markups, payoffs = figure.subplots(1, 2, sharey=True)
        places = np.arange(self.count)
        markups.barh(places, outcome.details["markup"][0])
        markups.set_yticks(places, self.game.bidders, parse_math=False)
        markups.set(xlabel="Markup over the truthful price")
        payoffs.barh(places, outcome.payoff[0])
        payoffs.set(xlabel="Payoff (\\$)")
        figure.suptitle(f"Clearing price {np.mean(outcome.details['price'][0]):.2f}")
