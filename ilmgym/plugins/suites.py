"""The benchmark's two suites. They are frozen: published results depend on every number here."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from ilmgym.errors import unknown


@dataclass(frozen=True)
class Task:
    """Train on `gym.make(env, **training_params)`, once with each of `seeds`.

    Judge each agent by `ilmgym.evaluate(env, agent, episodes, evaluation_seed, **params)`.
    """

    name: str
    env: str
    """The Gymnasium id, with its version."""
    params: Mapping[str, Any]
    training_params: Mapping[str, Any]
    """The same as `params`, unless the task tests the transfer to another setting."""
    episodes: int
    seeds: tuple[int, ...] = (0, 1, 2)
    evaluation_seed: int = 0


def _task(name: str, env: str, episodes: int, trained_on: Any = None, **params: Any) -> Task:
    return Task(name, f"ilmgym/{env}", params, trained_on or dict(params), episodes)


_SUITES = {
    "entry": [
        _task("ReserveBidding", "ReserveBidding-v0", 200),
        _task("ReserveAuction", "ReserveAuction-v0", 60),
        _task("ContractChoice", "ContractChoice-v0", 200),
        _task("ContractDesign", "ContractDesign-v0", 200),
        _task("ILAuction", "ILAuction-v0", 200),
        _task("CongestionRelief", "CongestionRelief-v0", 40),
        _task("VoltageStability", "VoltageStability-v0", 40),
        _task("TransientStability", "TransientStability-v1", 30),
        _task("PeakDispatch", "PeakDispatch-v0", 200),
        _task("FactsDispatch", "FactsDispatch-v0", 24),
        _task("ReactiveBidding", "ReactiveBidding-v0", 200),
        _task("ReactiveDispatch", "ReactiveDispatch-v1", 12),
    ],
    "open": [
        _task("Portfolio50", "ContractPortfolio-v0", 200, customers=50),
        _task("Portfolio500", "ContractPortfolio-v0", 200, customers=500),
        _task("PortfolioHidden", "ContractPortfolio-v0", 200, customers=50, hidden=True),
        _task("Portfolio50To500", "ContractPortfolio-v0", 200, {"customers": 50}, customers=500),
        _task("FlexiblePlant", "FlexiblePlant-v0", 200),
        _task("Congestion118", "CongestionRelief-v0", 12, network="case118", scope="full"),
    ],
}


def suite(name: str) -> list[Task]:
    """The tasks of a suite: `entry`, on which agents come close to the optimum, or `open`."""
    if name not in _SUITES:
        raise unknown("suite", name, _SUITES)
    return deepcopy(_SUITES[name])
