"""Gymnasium environments for electricity markets in which every decision has a computed optimum.

Importing the package registers every environment, those of plugins too. The names in `__all__`
are the public interface. Each is imported on first use, so that this import stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilmgym.errors import InputError
from ilmgym.exports import lazily as _lazily
from ilmgym.plugins.hooks import hookimpl
from ilmgym.plugins.registry import Registry as _Registry
from ilmgym.plugins.registry import register

if TYPE_CHECKING:
    from ilmgym import physics, tables, testing
    from ilmgym.core.chance import Chance
    from ilmgym.core.days import Days, LoadLevel, LoadParams, SeriesParams
    from ilmgym.core.game import Game
    from ilmgym.core.market import Guidance, Market, Outcome, Recipe, take
    from ilmgym.core.parallel import parallel_env
    from ilmgym.core.sb3 import vec_env
    from ilmgym.core.simple import SimpleMarket
    from ilmgym.data.series.read import read_series
    from ilmgym.envs.common.auctions import ClearedOffers
    from ilmgym.envs.common.results import Cleared
    from ilmgym.experiments.clear import clear
    from ilmgym.experiments.evaluation.bench import compare, evaluate
    from ilmgym.experiments.evaluation.policies import batched
    from ilmgym.experiments.evaluation.rollout import decide, rollout
    from ilmgym.experiments.evaluation.shield import Shielded, shield
    from ilmgym.experiments.training.train import train
    from ilmgym.params import Params, param
    from ilmgym.physics.checks.base import Check
    from ilmgym.plugins.networks import load_network
    from ilmgym.plugins.suites import suite

__version__ = "0.1.0"
__all__ = [
    "Chance",
    "Check",
    "Cleared",
    "ClearedOffers",
    "Days",
    "Game",
    "Guidance",
    "InputError",
    "LoadLevel",
    "LoadParams",
    "Market",
    "Outcome",
    "Params",
    "Recipe",
    "SeriesParams",
    "Shielded",
    "SimpleMarket",
    "batched",
    "clear",
    "compare",
    "decide",
    "evaluate",
    "hookimpl",
    "load_network",
    "parallel_env",
    "param",
    "physics",
    "read_series",
    "register",
    "rollout",
    "shield",
    "suite",
    "tables",
    "take",
    "testing",
    "train",
    "vec_env",
]

_exported = _lazily(
    __name__,
    {
        "core.chance": ["Chance"],
        "core.days": ["Days", "LoadLevel", "LoadParams", "SeriesParams"],
        "core.game": ["Game"],
        "core.market": ["Guidance", "Market", "Outcome", "Recipe", "take"],
        "core.parallel": ["parallel_env"],
        "core.sb3": ["vec_env"],
        "core.simple": ["SimpleMarket"],
        "data.series.read": ["read_series"],
        "envs.common.auctions": ["ClearedOffers"],
        "envs.common.results": ["Cleared"],
        "experiments.clear": ["clear"],
        "experiments.evaluation.bench": ["compare", "evaluate"],
        "experiments.training.train": ["train"],
        "experiments.evaluation.policies": ["batched"],
        "experiments.evaluation.rollout": ["decide", "rollout"],
        "experiments.evaluation.shield": ["Shielded", "shield"],
        "plugins.suites": ["suite"],
        "params": ["Params", "param"],
        "physics.checks.base": ["Check"],
        "plugins.networks": ["load_network"],
    },
)


def __getattr__(name: str) -> Any:
    if name in ("physics", "tables", "testing"):
        return import_module(f"{__name__}.{name}")
    return _exported(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# This registry only gives Gymnasium the ids. The lasting one is built on first use, when a plugin
# that itself imported ilmgym has finished its own import.
_Registry().entries("markets")
