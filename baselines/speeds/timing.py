"""How every speed is measured: in processor time, in turns with its peer, as a median."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    """One line of the speed table. Times are seconds for one step, solve or clearing."""

    task: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    target: float | None = None
    """The least ratio of the peer's time to ours that we aim for."""


def seconds_per_call(
    *functions: Callable[[], object],
    rounds: int = 5,
    round_seconds: float = 0.1,
    clock: Callable[[], float] = time.process_time,
) -> list[float]:
    """The median time of each function. They take turns, so a slow spell hits all alike."""
    for function in functions:
        function()  # compiles and fills caches
    samples: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, times in zip(functions, samples, strict=True):
            calls, start = 0, clock()
            while (elapsed := clock() - start) < round_seconds or not calls:
                function()
                calls += 1
            times.append(elapsed / calls)
    return [statistics.median(times) for times in samples]
