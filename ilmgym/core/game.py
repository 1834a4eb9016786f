"""A market in which several bidders can learn against each other."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

from gymnasium import spaces

from ilmgym.arrays import Array, Floats
from ilmgym.core.market import Market, Outcome, State, numbered


class Game(Market[State]):
    """A `Market` of independent decisions that also clears the bids of several agents at once.

    The methods of `Market` serve one agent against scripted rivals. Those below serve PettingZoo
    and self-play, on the same states. `bids` has the shape (batch, bidder, *action shape); all
    bidders have the same spaces.
    """

    bidders: tuple[str, ...]
    """The agents' names."""

    @property
    def bidder_observation_space(self) -> spaces.Box:
        """Override this where a bidder who moves at the same time as its rivals sees less."""
        return self.observation_space

    @cached_property
    def bidder_observation_names(self) -> Sequence[str]:
        """Override this too where a bidder's observation is not that of the lone agent."""
        size = math.prod(self.bidder_observation_space.shape)
        same = self.bidder_observation_space is self.observation_space
        return self.observation_names if same else numbered("observation", size)

    @abstractmethod
    def observe_bidders(self, state: State) -> Array:
        """What each bidder sees: (batch, bidder, observation)."""

    @abstractmethod
    def settle_bids(self, state: State, bids: Array) -> Outcome:
        """Clear the market. `payoff` has the shape (batch, bidder).

        `details` holds at least `price`, the clearing price, and `markup`, how far each bid's
        price is above the truthful one. Both are (batch,) or (batch, bidder). Any other detail
        is (batch,) if all share it, and otherwise (batch, bidder, ...).
        """

    @abstractmethod
    def best_response(self, state: State, bids: Array, bidder: int) -> Array:
        """The action that pays `bidder` most while the others keep to `bids`."""

    @abstractmethod
    def truthful_bids(self, state: State) -> Array:
        """The `bids` in which everyone offers at cost."""

    def bidder_scale(self, state: State) -> Floats | float:
        """Dollars in one unit of a bidder's reward: a number, or (batch, bidder)."""
        return 1.0
