"""Progress bars, on standard error and only where it is a terminal."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar that lasts for the block. Yields a function to call with the amount done so far.

    Without a `total` the bar only pulses.
    """
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.markup import escape

    bars = _bars()
    task = bars.add_task(escape(label), total=total)
    bars.start()
    try:
        yield lambda done: bars.update(task, completed=done)
    finally:
        bars.remove_task(task)
        if not bars.tasks:
            bars.stop()


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    with progress_bar(label, len(items)) as show:
        for done, item in enumerate(items):
            show(done)
            yield item


@cache
def _bars() -> "Progress":
    """One display for all bars, since a terminal can hold only one."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
