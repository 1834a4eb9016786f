"""The one error that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """Bad input. The message is one line: the file or parameter, the place, and the cause."""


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
    return InputError(f"{place + ': ' if place else ''}unknown {kind} {name!r}; {hint}")
