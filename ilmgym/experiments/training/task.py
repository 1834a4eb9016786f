"""What training needs to know of the task: one agent alone, or bidders in self-play."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd
    from stable_baselines3.common.vec_env import VecEnv

    from ilmgym.experiments.reports.page import Page


class Task(Protocol):
    """`Solo` or `SelfPlay`, each built from a market to train on and one to be judged on."""

    def training_env(self, n_envs: int) -> "VecEnv":
        """About `n_envs` rows. Training seeds and resets it at the start of every stage."""

    def measure(self, model: Any) -> dict[str, float]:
        """A point of the learning curve. Called before training and after every stage."""

    def results(self, model: Any, curve: list[dict[str, float]]) -> dict[str, Any]:
        """The final results as plain data, with at least `score`, `regret` and `secure`."""

    @staticmethod
    def table(results: Mapping[str, Any]) -> "pd.DataFrame":
        """The results as the command line prints them."""

    def report(self, page: "Page", model: Any, record: Mapping[str, Any]) -> None:
        """Add the findings to the report. `record` is run.json, with `results` and `curve`."""
