"""The benchmark policies of every market. They are registered through `ilmgym_policies`."""

from typing import Any

import numpy as np

from ilmgym.core.actions import random_actions
from ilmgym.core.make import make_market
from ilmgym.core.market import Market
from ilmgym.experiments.evaluation.constant import best_constant_action
from ilmgym.experiments.evaluation.play import BatchPolicy


def optimal(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: market.optimum(episodes.state))


def idle(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: market.idle(episodes.state))


def random(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: random_actions(market.action_space, episodes.side_chance()))


def constant(market: Market[Any]) -> BatchPolicy:
    """The best single action. With a user's series it is fitted on the training days."""
    held_out = getattr(market.params, "days", "train") != "train"
    action = best_constant_action(make_market(market, {"days": "train"} if held_out else None))
    return BatchPolicy(lambda episodes: np.repeat(action[None], episodes.size, axis=0))
