"""Single clearings, of a paper's data or of a user's files.

Each module here has a `Settings` class and `run(settings)`, and its docstring is its help.
"""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from ilmgym.envs.common.results import Cleared
from ilmgym.errors import unknown

MARKETS = (
    "reserve",
    "il-auction",
    "congestion",
    "peak",
    "facts",
    "reactive-procurement",
    "reactive-dispatch",
)


def clearing_module(market: str) -> ModuleType:
    if market not in MARKETS:
        raise unknown("market", market, MARKETS)
    return import_module(f"{__name__}.{market.replace('-', '_')}")


def clear(market: str, settings: Mapping[str, Any]) -> Cleared:
    module = clearing_module(market)
    return module.run(module.Settings.parse(settings, market))
