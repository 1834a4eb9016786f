"""A small game with a known equilibrium, written as a plugin's author would."""

import numpy as np

import ilmgym
from ilmgym.core.market import unit_box


class Cournot(ilmgym.Game):
    """Two firms without costs face the price `demand - total`. Each should sell demand / 3."""

    bidders = ("north", "<south>")
    horizon = 4
    recipe = ilmgym.Recipe(steps=60_000, n_envs=64, layers=(16,), episodes=40)

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = self.action_space = unit_box(1)

    def draw(self, chance):
        return chance.uniform(3.0, 6.0)

    def observe(self, demand):
        return (demand[:, None] - 4.5) / 1.5

    def observe_bidders(self, demand):
        return np.stack([self.observe(demand)] * 2, axis=1)

    def settle_bids(self, demand, bids):
        sold = 4 * (bids[..., 0] + 1)
        price = demand - sold.sum(axis=1)
        details = {"price": price, "markup": price[:, None] + 0 * sold}
        return ilmgym.Outcome(price[:, None] * sold, details=details)

    def best_response(self, demand, bids, bidder):
        left = demand[:, None] - 4 * (bids[:, 1 - bidder] + 1)
        return left.clip(min=0) / 2 / 4 - 1

    def truthful_bids(self, demand):
        return np.stack([demand[:, None] / 2 / 4 - 1] * 2, axis=1)

    def settle(self, demand, action):
        bids = np.stack([action, self.truthful_bids(demand)[:, 1]], axis=1)
        return ilmgym.Outcome(self.settle_bids(demand, bids).payoff[:, 0])

    def optimum(self, demand):
        return self.best_response(demand, self.truthful_bids(demand), 0)

    def bidder_scale(self, demand):
        return 4.0
