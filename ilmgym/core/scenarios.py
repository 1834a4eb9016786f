"""A decision's inputs by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ilmgym.arrays import Array


def fields_of(state: Any) -> dict[str, Array]:
    """Every number in a state, as a column named by its field and its place there."""
    return {name: column.copy() for name, column in _columns(state, "")}


def with_fields(state: Any, values: Mapping[str, Array], path: str = "") -> Any:
    """A copy of `state` in which some of `fields_of(state)` are replaced."""
    if not isinstance(state, np.ndarray):
        parts = (with_fields(part, values, name) for name, part in _parts(state, path))
        return tuple.__new__(type(state), parts)
    changed = state.copy()
    for name, column in _columns(changed, path):
        if name in values:
            column[:] = values[name]
    return changed


def _parts(state: Any, path: str) -> Iterator[tuple[str, Any]]:
    for name, part in zip(getattr(state, "_fields", range(len(state))), state, strict=True):
        yield f"{path}_{name}" if path else str(name), part


def _columns(state: Any, path: str) -> Iterator[tuple[str, Array]]:
    """Views, not copies."""
    if not isinstance(state, np.ndarray):
        for name, part in _parts(state, path):
            yield from _columns(part, name)
    elif state.dtype.kind in "biuf":
        for place in np.ndindex(state.shape[1:]):
            yield "_".join([path or "state", *map(str, place)]), state[:, *place]
