"""Stated limits on the size of input, each above what users bring. docs/own-data.md lists them."""

from ilmgym.errors import error_at

FILE_BYTES = 512 * 2**20
BUSES = 100_000
OFFERS = 20_000
BATCH = 1_048_576
OBSERVED_NUMBERS = 250_000_000
BATCH_TIMES_BUSES = 50_000_000


def require_at_most(count: int, limit: int, what: str, place: str = "") -> None:
    """Refuse `count` of `what` (a plural, such as "buses") if it is over `limit`."""
    if count > limit:
        raise error_at(place, f"{count:,} {what} are over the limit of {limit:,}")
