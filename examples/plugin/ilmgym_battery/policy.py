"""A rule of thumb to compare agents with."""

from collections.abc import Callable

import numpy as np

import ilmgym
from ilmgym_battery.market import Battery


def buy_low(market: ilmgym.Market) -> Callable[[np.ndarray], np.ndarray] | None:
    """Charge below the middle price and discharge above it, the harder the further it is."""
    if not isinstance(market, Battery):
        return None
    return lambda observation: observation[:1]
