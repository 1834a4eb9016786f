"""From a market's name and parameters to the market."""

from collections.abc import Mapping
from typing import Any

from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.plugins.registry import load, market_name

MarketSource = str | type[Market[Any]] | Market[Any]


def market_class(market: MarketSource) -> type[Market[Any]]:
    if isinstance(market, Market):
        return type(market)
    found = load("markets", market_name(market)) if isinstance(market, str) else market
    if not (isinstance(found, type) and issubclass(found, Market)):
        advice = "" if isinstance(market, str) else "; give an environment's name or its market"
        raise InputError(f"{market!r} is not a subclass of ilmgym.Market{advice}")
    return found


def make_market(market: MarketSource, params: Mapping[str, Any] | None = None) -> Market[Any]:
    """The market of a name or class. One that is already built is returned as it is."""
    if isinstance(market, Market) and not params:
        return market
    cls = market_class(market)
    inherited = dict(market.params) if isinstance(market, Market) else {}
    values = cls.Params.changed(inherited, params or {}, cls.__name__)
    return cls(cls.Params.parse(values, cls.__name__))
