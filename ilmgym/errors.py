"""The one error that bad input raises, and the wording of messages."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """Bad input. The message is one line: the file or parameter, the place, and the cause."""


def error_at(place: str, cause: str) -> InputError:
    """The error for `cause`, led by its file or parameter if `place` names one."""
    return InputError(f"{place}: {cause}" if place else cause)


def unknown(kind: str, name: object, known: Iterable[object], place: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = [str(each) for each in known]
    by_folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"did you mean {by_folded[nearest[0]]!r}?"
    elif names:
        more = ", ..." if len(names) > _MOST_NAMES_LISTED else ""
        hint = f"choose from {', '.join(names[:_MOST_NAMES_LISTED])}{more}"
    else:
        hint = "there are none"
    return error_at(place, f"unknown {kind} {name!r}; {hint}")


def one_line(error: BaseException) -> str:
    """Any exception's type and message, to quote in one of ours."""
    return " ".join(f"{type(error).__name__}: {error}".split())
