"""Any market with several bidders as a PettingZoo parallel environment."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from pettingzoo import ParallelEnv

from ilmgym.arrays import Array
from ilmgym.core.actions import checked_actions
from ilmgym.core.adapter import LoneAdapter
from ilmgym.core.bidders import AllBidders
from ilmgym.core.episodes import Episodes, info_columns
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.picture import RENDER_METADATA, checked_render_mode
from ilmgym.core.scenarios import scenario_option
from ilmgym.errors import InputError, unknown


class GameEnv(LoneAdapter, ParallelEnv[str, Array, Any]):
    """All bidders bid at once, and the day is truncated for all of them together.

    With `regret=True`, `info["regret"]` holds the dollars that a bidder would have gained by its
    best response to the others' bids.
    """

    def __init__(
        self,
        market: MarketSource,
        regret: bool = False,
        render_mode: str | None = None,
        **params: Any,
    ) -> None:
        self.market = make_market(market, params)
        self._bidders = AllBidders(self.market)
        self._episodes = Episodes(self._bidders, 1, self._bidders.count)
        self._reports_regret = regret
        self.metadata = RENDER_METADATA | {"name": type(self.market).__name__}
        self.render_mode = checked_render_mode(render_mode)
        self.possible_agents = list(self._bidders.game.bidders)
        self.agents: list[str] = []
        # A copy for each agent, since a space carries the generator that samples it.
        seen, done = self._bidders.observation_space, self._bidders.action_space
        self.observation_spaces = {agent: deepcopy(seen) for agent in self.possible_agents}
        self.action_spaces = {agent: deepcopy(done) for agent in self.possible_agents}
        self.state_space = spaces.flatten_space(batch_space(seen, self._bidders.count))

    @property
    def observation_names(self) -> Sequence[str]:
        """What each entry of a bidder's observation is, with its unit."""
        return list(self._bidders.game.bidder_observation_names)

    @property
    def flow(self) -> None:
        """Only an environment of one agent gives its flow."""

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        if seed is not None:
            self._episodes.seed([seed])
        # PettingZoo's own API test passes the option "options".
        scenario = scenario_option({k: v for k, v in (options or {}).items() if k != "options"})
        observations = self._episodes.start(scenario=scenario)[0]
        self.agents = list(self.possible_agents)
        return self._by_agent(observations), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[Any, Any, Any, Any, Any]:
        episodes, bidders = self._episodes, self._bidders
        bids = self._bids(actions)
        regret = bidders.exploitability(episodes.state, bids) if self._reports_regret else None
        outcome, rewards = episodes.step(bids)
        columns = info_columns(outcome, regret)
        infos = [
            {name: _entry(column, bidder) for name, column in columns.items()}
            for bidder in range(bidders.count)
        ]
        if episodes.over:
            self.agents = []
        return (
            self._by_agent(episodes.observation[0]),
            self._by_agent(rewards[0].tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, episodes.over),
            self._by_agent(infos),
        )

    def truthful_actions(self) -> dict[str, Any]:
        """The actions with which every agent would bid its cost now."""
        self._episodes.require_running()
        bids = self._bidders.truthful(self._episodes.state)
        return self._by_agent(bids[0].astype(self._bidders.action_space.dtype))

    def best_response(self, agent: str, actions: Mapping[str, Any]) -> Any:
        """The action that pays `agent` most now if the others take `actions`. Nothing changes."""
        if agent not in self.possible_agents:
            raise unknown("agent", agent, self.possible_agents)
        bids = self._bids({agent: self.truthful_actions()[agent], **actions})
        bidder = self.possible_agents.index(agent)
        response = self._bidders.best_response(self._episodes.state, bids, bidder)
        return response.astype(self._bidders.action_space.dtype)[0]

    def state(self) -> Array:
        """Every agent's observation, end to end, for a centralised critic."""
        self._episodes.present()
        return self._episodes.observation[0].flatten()

    def render(self) -> Array | None:
        """The last bids and their payoffs; after a reset, those of truthful bids."""
        return None if self.render_mode is None else self._episodes.pictures()[0]

    def _bids(self, actions: Mapping[str, Any]) -> Array:
        self._episodes.require_running()
        if not isinstance(actions, Mapping):
            raise InputError("the actions must be a dict, from each agent's name to its action")
        for agent in actions.keys() - set(self.agents):
            raise unknown("agent", agent, self.agents)
        bids = []
        for agent in self.agents:
            if agent not in actions:
                raise InputError(f"{agent} has no action; every agent bids at every step")
            try:
                bids.append(checked_actions(self._bidders.action_space, actions[agent]))
            except InputError as error:
                raise InputError(f"{agent}: {error}") from None
        return np.array([bids])

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))


def _entry(column: Array, bidder: int) -> Any:
    """A bidder's entry of a result that is (batch,) for all or (batch, bidder, ...) for each."""
    if column.ndim > 2:
        return column[0, bidder].copy()
    return column.item(0) if column.ndim == 1 else column.item(0, bidder)


def parallel_env(name: MarketSource, **params: Any) -> GameEnv:
    """A PettingZoo environment of a market with several bidders. `params` are `gym.make`'s."""
    return GameEnv(name, **params)
