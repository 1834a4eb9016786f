"""The division of a batch among threads, for kernels that release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

T = TypeVar("T")


def useful_threads(milliseconds: int) -> int:
    """One for each millisecond of work, up to the process's cores and OMP_NUM_THREADS."""
    if milliseconds <= 1:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return max(1, min(milliseconds, cores, int(asked) if asked.isdecimal() else cores))


def in_parts(solve: Callable[[int, int], T], rows: int, threads: int) -> list[T]:
    """Call `solve(first, end)` for each thread's share of the rows.

    The threads end with the call, so nothing is left over to trouble a fork or a pickle.
    """
    if threads == 1 or rows <= 1:
        return [solve(0, rows)]
    own, *rest = pairwise(np.linspace(0, rows, min(threads, rows) + 1, dtype=int).tolist())
    with ThreadPoolExecutor(len(rest)) as pool:
        others = [pool.submit(solve, *part) for part in rest]
        return [solve(*own), *(each.result() for each in others)]
