"""One published figure beside its recomputed value."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["reproduced", "approximate", "erratum", "missing data", "mismatch"]


@dataclass(frozen=True)
class Figure:
    source: str
    """Author, year and place, such as "Wu 2008, Table 3.4"."""
    quantity: str
    """What the figure is, with its unit."""
    printed: float | None
    computed: float | None
    status: Status
    reason: str = ""


def reproduced(
    source: str, quantity: str, printed: float, computed: float, tolerance: float, reason: str = ""
) -> Figure:
    """A figure that should agree with the print. If it does not, its status is `mismatch`."""
    status: Status = "reproduced" if abs(computed - printed) <= tolerance else "mismatch"
    reason = reason or (f"Within {tolerance:g}." if tolerance else "Exact.")
    return Figure(source, quantity, printed, float(computed), status, reason)


def approximate(
    source: str, quantity: str, printed: float, computed: float, tolerance: float, reason: str
) -> Figure:
    """A figure that can only come close, because the paper leaves data out."""
    status: Status = "approximate" if abs(computed - printed) <= tolerance else "mismatch"
    return Figure(source, quantity, printed, float(computed), status, reason)


def erratum(
    source: str, quantity: str, printed: float | None, computed: float, reason: str
) -> Figure:
    """A figure that contradicts the paper's own model or data."""
    return Figure(source, quantity, printed, float(computed), "erratum", reason)


def missing_data(
    source: str, quantity: str, printed: float | None, computed: float | None, reason: str
) -> Figure:
    """A figure whose inputs the paper does not give. `computed` is under our stated assumptions."""
    value = None if computed is None else float(computed)
    return Figure(source, quantity, printed, value, "missing data", reason)
