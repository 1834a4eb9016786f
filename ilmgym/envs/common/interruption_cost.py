"""What an interruption costs a customer (Wu 2008, eq. 3.6)."""

from typing import Any


def interruption_cost(curtailed_mw: Any, customer_type: Any, k1: Any, k2: Any) -> Any:
    """K1 x^2 + K2 (1 - theta) x in $/h, of numbers, arrays or solver expressions.

    The type theta runs from 0, the least willing to be interrupted, to 1.
    """
    return k1 * curtailed_mw**2 + (k2 * (1 - customer_type)) * curtailed_mw
