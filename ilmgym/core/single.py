"""Any market as a Gymnasium environment."""

from typing import Any

import gymnasium as gym

from ilmgym.arrays import Array
from ilmgym.core.actions import checked_actions
from ilmgym.core.adapter import LoneAdapter, first_seed
from ilmgym.core.episodes import Episodes, info_columns, require_regret
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.picture import RENDER_METADATA, checked_render_mode
from ilmgym.core.scenarios import scenario_option


class MarketEnv(LoneAdapter, gym.Env[Array, Any]):
    """A batch of one.

    A sequential episode terminates. A day of independent decisions is truncated, since the market
    goes on. With `regret=True`, `info["regret"]` holds the dollars lost against the optimum.
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        market: MarketSource,
        regret: bool = False,
        render_mode: str | None = None,
        **params: Any,
    ) -> None:
        # TorchRL passes this to every environment, and on a TypeError repeats the actions itself.
        if params.pop("frameskip", 1) != 1:
            raise TypeError("unexpected keyword argument 'frameskip'")
        self.market = make_market(market, params)
        if regret:
            require_regret(self.market)
        self.observation_space = self.market.observation_space
        self.action_space = self.market.action_space
        self.render_mode = checked_render_mode(render_mode)
        self._reports_regret = regret
        self._episodes = Episodes(self.market, 1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode. `options={"scenario": {...}}` sets inputs of its first decision."""
        if seed is not None:
            super().reset(seed=seed)
            self._episodes.seed([seed])
        elif self._episodes.state is None:
            self._episodes.seed([first_seed(self)])
        return self._episodes.start(scenario=scenario_option(options))[0], {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        episodes, sequential = self._episodes, self.market.sequential
        actions = checked_actions(self.action_space, action)[None]
        regret = episodes.regret(actions) if self._reports_regret else None
        outcome, rewards = episodes.step(actions)
        info = {
            name: column.item() if column.ndim == 1 else column[0].copy()
            for name, column in info_columns(outcome, regret).items()
        }
        over = episodes.over
        observation = episodes.observation[0]
        return observation, rewards.item(), over and sequential, over and not sequential, info

    def optimal_action(self) -> Any:
        """The best action now, as an element of `action_space`. Nothing changes."""
        return self._episodes.optimal_actions().astype(self.action_space.dtype)[0]

    def render(self) -> Any:
        """The last decision and how it cleared; after a reset, the market before any decision."""
        return None if self.render_mode is None else self._episodes.pictures()[0]
