"""A generator that bids into a nodal market on a network."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from gymnasium import spaces

import ilmgym
from ilmgym.physics import Network, transfer_factors

MARKUPS = np.linspace(0.0, 1.0, 21)
LOST_LOAD_PER_MWH = 1000.0


class NodalMarket:
    """Dispatch at the least offered cost within the ratings, on the DC approximation."""

    def __init__(self, net: Network) -> None:
        if np.isnan(net.gen_cost).any():
            raise ilmgym.InputError(f"{net.name}: a generator has no cost; add a gencost table")
        self.net, self.at_bus = net, np.eye(net.n_bus)[:, net.gen_bus]
        self.load_mw = cp.Parameter(net.n_bus)
        self.offer_over_cost = cp.Parameter(net.n_gen, nonneg=True)
        self.gen_mw = cp.Variable(net.n_gen, bounds=[0, net.gen_max_mw])
        shed_mw, injection_mw = cp.Variable(net.n_bus, nonneg=True), cp.Variable(net.n_bus)
        rated = np.flatnonzero(np.isfinite(net.rating_mva))
        c2, c1, _ = net.gen_cost.T
        cost = cp.multiply(c2, self.gen_mw**2) + cp.multiply(c1, self.gen_mw)
        self.balance = self.load_mw + injection_mw == self.at_bus @ self.gen_mw + shed_mw
        self.problem = cp.Problem(
            cp.Minimize(self.offer_over_cost @ cost + LOST_LOAD_PER_MWH * cp.sum(shed_mw)),
            [
                self.balance,
                cp.sum(injection_mw) == 0,
                cp.abs(transfer_factors(net)[rated] @ injection_mw) <= net.rating_mva[rated],
            ],
        )

    def clear(self, load_level: float, markups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each generator's MW, and each bus's price in $/MWh."""
        self.load_mw.value = load_level * self.net.load_mw
        self.offer_over_cost.value = 1 + markups
        self.problem.solve(cp.CLARABEL, warm_start=False)  # or one result depends on the last
        return self.gen_mw.value, self.balance.dual_value


class NodalParams(ilmgym.LoadParams):
    network: Any = ilmgym.param("triangle", "A name, a MATPOWER file or a pandapower net")
    generator: int = ilmgym.param(1, "The bidder's position among the generators", ge=0)


class Hour(NamedTuple):
    load_level: np.ndarray


class NodalBidding(ilmgym.Market):
    """A generator marks its offer up, and is paid the price at its bus. Rivals offer at cost."""

    Params = NodalParams
    reference = "exact"
    tolerance = 1e-3
    recipe = ilmgym.Recipe(steps=20_000, n_envs=32, episodes=4, fit_steps=2_000)
    observation_names = ("load level less 1.2 (share of the network's load)",)
    action_names = ("markup (steps of 5 %)",)

    def __init__(self, params: NodalParams) -> None:
        super().__init__(params)
        self.net = ilmgym.load_network(params.network)
        if params.generator >= self.net.n_gen:
            raise ilmgym.InputError(f"generator: must be below {self.net.n_gen}")
        self.auction, self.level = NodalMarket(self.net), ilmgym.LoadLevel(params)
        self.days = self.level.days
        self.observation_space = spaces.Box(-1.0, 1.0, (1,))
        self.action_space = spaces.Discrete(len(MARKUPS))

    def draw(self, chance: ilmgym.Chance) -> Hour:
        return Hour(self.level.draw(chance, 0.7, 1.7))

    def observe(self, state: Hour) -> np.ndarray:
        return state.load_level[:, None] - 1.2

    def settle(self, state: Hour, action: np.ndarray) -> ilmgym.Outcome:
        own = self.params.generator
        markups = MARKUPS[action, None] * (np.arange(self.net.n_gen) == own)
        cleared = list(map(self.auction.clear, state.load_level, markups))
        sold_mw = np.array([gen_mw[own] for gen_mw, _ in cleared])
        price = np.array([prices[self.net.gen_bus[own]] for _, prices in cleared])
        c2, c1, _ = self.net.gen_cost[own]
        profit = (price - c1 - c2 * sold_mw) * sold_mw
        return ilmgym.Outcome(profit, details={"sold_mw": sold_mw, "price_per_mwh": price})

    def optimum(self, state: Hour) -> np.ndarray:
        hours, bids = np.indices((len(state.load_level), len(MARKUPS)))
        profits = self.value(ilmgym.take(state, hours.ravel()), bids.ravel())
        return profits.reshape(bids.shape).argmax(axis=1)

    def payoff_scale(self, state: Hour) -> float:
        return 1000.0


class ClearingParams(ilmgym.Params):
    network: Any = ilmgym.param("triangle", "A name, a MATPOWER file or a pandapower net")
    load_level: float = ilmgym.param(1.0, "The load, as a share of the network's", gt=0)


def clear_nodal(params: ClearingParams) -> ilmgym.Cleared:
    """Nodal prices when every generator offers at cost."""
    net = ilmgym.load_network(params.network)
    auction = NodalMarket(net)
    gen_mw, prices = auction.clear(params.load_level, np.zeros(net.n_gen))
    tables = {
        "awards": pd.DataFrame({"bus": net.bus_ids[net.gen_bus], "gen_mw": gen_mw}),
        "prices": pd.DataFrame({"bus": net.bus_ids, "price_per_mwh": prices}),
    }
    return ilmgym.Cleared(auction.problem.value, "$/h", "exact", tables)
