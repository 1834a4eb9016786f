"""Self-play: one policy bids for every bidder, and is judged by how exploitable it is."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Array, Floats
from ilmgym.core.bidders import AllBidders
from ilmgym.core.chance import Chance
from ilmgym.core.market import Market, take
from ilmgym.experiments.evaluation.play import first_episodes
from ilmgym.experiments.reports.formatting import dollars_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from stable_baselines3.common.vec_env import VecEnv

    from ilmgym.experiments.reports.page import Page

# A best response for every bidder is dear, so the learning curve uses one decision in so many.
_CURVE_STRIDE = 5
_ROWS_PER_MINIBATCH = 64  # with PPO's 16 steps a rollout and minibatches of 1024
_COLUMNS = {
    "exploitability": "Exploitability ($)",
    "payoff": "Payoff ($)",
    "markup": "Markup",
    "price": "Clearing price",
}


class SelfPlay:
    """See `Task`. `episodes` counts bidders' episodes, so one game gives several."""

    def __init__(self, training: Market[Any], evaluation: Market[Any], episodes: int) -> None:
        self._training, self._bidders = AllBidders(training), AllBidders(evaluation)
        games, horizon = -(-episodes // self._bidders.count), evaluation.horizon
        steps = np.tile(np.arange(horizon), games)
        self._state = evaluation.draw(Chance(first_episodes(0, games).repeat(horizon), steps))
        self._curve_state = take(self._state, np.arange(0, len(steps), _CURVE_STRIDE))

    def training_env(self, n_envs: int) -> "VecEnv":
        from ilmgym.experiments.training.self_play_env import SelfPlayVecEnv

        return SelfPlayVecEnv(self._training, _games(n_envs, self._training.count))

    def measure(self, model: Any) -> dict[str, float]:
        point = _means(self._play(self._curve_state, self._bids(model, self._curve_state)))
        if model.num_timesteps == 0:  # the only chance to judge it on all the decisions
            untrained = _means(self._play(self._state, self._bids(model, self._state)))
            point |= {f"untrained_{name}": value for name, value in untrained.items()}
        return point

    def results(self, model: Any, curve: list[dict[str, float]]) -> dict[str, Any]:
        learned = self._play(self._state, self._bids(model, self._state))
        truthful = self._play(self._state, self._bidders.truthful(self._state))
        untrained = {name: curve[0][f"untrained_{name}"] for name in _COLUMNS}
        means, start = _means(learned), untrained["exploitability"]
        ratio = means["exploitability"] / start if start > 0 else float("nan")
        return {
            "score": 1 - ratio,
            "regret": means["exploitability"],
            "secure": None,
            **means,
            "exploitability_at_start": start,
            "exploitability_ratio": ratio,
            "truthful_price": float(truthful["price"].mean()),
            "policies": [
                {"policy": "self-play", **means},
                {"policy": "truthful", **_means(truthful)},
                {"policy": "untrained", **untrained},
            ],
            "bidders": [
                {"bidder": name}
                | {key: float(learned[key][bidder]) for key in _COLUMNS}
                | {f"truthful_{key}": float(truthful[key][bidder]) for key in _COLUMNS}
                for bidder, name in enumerate(self._bidders.game.bidders)
            ],
        }

    @staticmethod
    def table(results: Mapping[str, Any]) -> pd.DataFrame:
        return _table(results["policies"], "policy", "All bid by", _COLUMNS)

    def report(self, page: "Page", model: Any, record: Mapping[str, Any]) -> None:
        results = record["results"]
        page.heading("Does the rule invite market power?")
        page.text(_verdict(results))
        page.table(
            self.table(results),
            "Means for one bidder and one decision. Exploitability is what a bidder would gain if "
            "it alone made its best response to the others' bids. Markup is how far a bid's price "
            "is above the truthful one, whether or not it wins.",
        )

        page.heading("Each bidder")
        truthful = {
            "truthful_exploitability": "Exploitability if all are truthful ($)",
            "truthful_payoff": "Payoff if all are truthful ($)",
        }
        page.table(_table(results["bidders"], "bidder", "Bidder", _COLUMNS | truthful))

        page.heading("Learning curve")
        caption = f"The shared policy without exploration, on one decision in {_CURVE_STRIDE}."
        truthful_play = self._play(self._curve_state, self._bidders.truthful(self._curve_state))
        with page.figure(caption, 10, 3.4) as figure:
            _draw_curves(figure, record["curve"], _means(truthful_play))

    def _bids(self, model: Any, state: Any) -> Array:
        bidders = self._bidders
        seen = bidders.observe(state).astype(bidders.observation_space.dtype)
        actions = model.predict(seen.reshape(-1, *seen.shape[2:]), deterministic=True)[0]
        return bidders.checked(actions.reshape(*seen.shape[:2], *actions.shape[1:]), len(seen))

    def _play(self, state: Any, bids: Array) -> dict[str, Floats]:
        """Each bidder's mean of every column."""
        outcome = self._bidders.settle(state, bids)
        columns = {
            "exploitability": self._bidders.exploitability(state, bids),
            "payoff": outcome.payoff,
            "markup": outcome.details["markup"],
            "price": outcome.details["price"],
        }
        each = np.ones(self._bidders.count)
        return {name: values.mean(axis=0) * each for name, values in columns.items()}


def _games(n_envs: int, bidders: int) -> int:
    """Games with about `n_envs` rows in all; if one is near, a number that fills minibatches."""
    whole = math.lcm(bidders, _ROWS_PER_MINIBATCH)
    if whole > 2 * n_envs:
        return max(1, n_envs // bidders)
    return max(1, round(n_envs / whole)) * whole // bidders


def _means(played: Mapping[str, Floats]) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in played.items()}


def _table(
    rows: list[Mapping[str, Any]], key: str, heading: str, columns: Mapping[str, str]
) -> pd.DataFrame:
    cells = {title: [dollars_text(row[name]) for row in rows] for name, title in columns.items()}
    return pd.DataFrame({heading: [row[key] for row in rows], **cells})


def _verdict(results: Mapping[str, Any]) -> str:
    price, truthful = results["price"], results["truthful_price"]
    change = f" ({price / truthful - 1:+.1%})" if truthful > 0 else ""
    return (
        f"Learned bids clear at {price:,.2f} on average, against {truthful:,.2f} when all bid "
        f"truthfully{change}. Mean exploitability went from "
        f"${dollars_text(results['exploitability_at_start'])} to "
        f"${dollars_text(results['exploitability'])}. The nearer it is to zero, the nearer these "
        "bids are to an equilibrium; it need not reach zero where rivals' costs are private."
    )


def _draw_curves(
    figure: "Figure", curve: list[dict[str, float]], truthful: Mapping[str, float]
) -> None:
    from matplotlib.ticker import EngFormatter

    names, steps = ("exploitability", "price", "markup"), [point["steps"] for point in curve]
    for axes, name in zip(figure.subplots(1, 3), names, strict=True):
        axes.plot(steps, [point[name] for point in curve], "o-", markersize=3, label="self-play")
        axes.axhline(truthful[name], color="C1", linestyle="--", linewidth=1, label="truthful")
        axes.set(title=_COLUMNS[name], xlabel="Training steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend()
