"""One published figure beside its recomputed value."""

from dataclasses import dataclass, field, replace
from typing import Literal

Status = Literal[
    "reproduced", "fitted", "approximate", "differs", "erratum", "missing data", "mismatch"
]

_MOST_APPROXIMATE = 0.1  # of the printed value


@dataclass(frozen=True)
class Figure:
    source: str
    """Author, year and place, such as "Wu 2008, Table 3.4"."""
    quantity: str
    """What the figure is, with its unit."""
    printed: float | None
    computed: float | None
    tolerance: float | None = field(default=None, kw_only=True)
    """In the figure's unit. A computed value further than this from the print is a `mismatch`."""
    status: Status
    reason: str = ""


def reproduced(
    source: str, quantity: str, printed: float, computed: float, tolerance: float, reason: str = ""
) -> Figure:
    """A figure that follows from the paper's own model and data."""
    reason = reason or (f"Within {tolerance:g}." if tolerance else "Exact.")
    return _compared("reproduced", source, quantity, printed, computed, tolerance, reason)


def fitted(
    source: str, quantity: str, printed: float, computed: float, tolerance: float, reason: str
) -> Figure:
    """A figure that agrees because an input was chosen to make it. `reason` says which input."""
    return _compared("fitted", source, quantity, printed, computed, tolerance, reason)


def approximate(
    source: str,
    quantity: str,
    printed: float,
    computed: float,
    tolerance: float,
    reason: str,
    *,
    limit: float | None = None,
) -> Figure:
    """A figure that can only come close, because the paper leaves data out.

    It `differs` instead if it is off by more than 10 %, or if the print and the computed value lie
    on opposite sides of `limit`, the requirement by which the paper judges this figure.
    """
    figure = _compared("approximate", source, quantity, printed, computed, tolerance, reason)
    if limit is not None and (printed - limit) * (computed - limit) < 0:
        cause = f"On the other side of the paper's limit of {limit:g}."
    elif abs(computed - printed) > _MOST_APPROXIMATE * abs(printed):
        cause = f"Off by more than {100 * _MOST_APPROXIMATE:g} %."
    else:
        return figure
    status: Status = "mismatch" if figure.status == "mismatch" else "differs"
    return replace(figure, status=status, reason=f"{cause} {reason}")


def differs(
    source: str, quantity: str, printed: float | None, computed: float, reason: str
) -> Figure:
    """A figure that disagrees with the print, where nothing shows that the print is at fault."""
    return Figure(source, quantity, printed, float(computed), "differs", reason)


def erratum(
    source: str,
    quantity: str,
    printed: float | None,
    computed: float,
    reason: str,
    *,
    shown: bool = False,
) -> Figure:
    """A figure that contradicts the paper's own model or data.

    `shown` is the outcome of the calculation that demonstrates this from printed data alone, such
    as `cheaper_plan.secure and cheaper_plan.cost < printed`. Without it the figure only `differs`.
    """
    figure = differs(source, quantity, printed, computed, reason)
    return replace(figure, status="erratum") if shown else figure


def missing_data(
    source: str, quantity: str, printed: float | None, computed: float | None, reason: str
) -> Figure:
    """A figure whose inputs the paper does not give. `computed` is under our stated assumptions."""
    value = None if computed is None else float(computed)
    return Figure(source, quantity, printed, value, "missing data", reason)


def _compared(
    status: Status,
    source: str,
    quantity: str,
    printed: float,
    computed: float,
    tolerance: float,
    reason: str,
) -> Figure:
    status = status if abs(computed - printed) <= tolerance else "mismatch"
    return Figure(source, quantity, printed, float(computed), status, reason, tolerance=tolerance)
