"""The numbers in any state, by name: the scenario of a market that does not name its own."""

import dataclasses
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np


def numbers_in(state: Any, batch_axes: int, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each number, or each column of a batch, named by its field and its place there."""
    if _is_numeric(state):
        array = np.asarray(state)
        for place in np.ndindex(array.shape[batch_axes:]):
            yield "_".join([path or "state", *map(str, place)]), array[..., *place]
    for name, part in _parts(state).items():
        yield from numbers_in(part, batch_axes, _joined(path, name))


def with_numbers(state: Any, values: Mapping[str, Any], batch_axes: int, path: str = "") -> Any:
    """A copy of `state` in which some of its `numbers_in` are replaced."""
    if _is_numeric(state):
        changed = np.array(state)
        for name, view in numbers_in(changed, batch_axes, path):
            view[...] = values.get(name, view)
        if isinstance(state, np.ndarray):
            return changed
        return state if changed == state else type(state)(changed.item())
    parts = {
        name: with_numbers(part, values, batch_axes, _joined(path, name))
        for name, part in _parts(state).items()
    }
    if isinstance(state, tuple):
        return tuple.__new__(type(state), parts.values())
    if isinstance(state, list | dict):
        return list(parts.values()) if isinstance(state, list) else parts
    return dataclasses.replace(state, **parts) if parts else state


def _is_numeric(value: Any) -> bool:
    return (
        isinstance(value, Real | np.generic | np.ndarray) and np.asarray(value).dtype.kind in "biuf"
    )


def _parts(state: Any) -> dict[Any, Any]:
    if isinstance(state, tuple | list):
        return dict(zip(getattr(state, "_fields", range(len(state))), state, strict=True))
    if dataclasses.is_dataclass(state):
        return {
            each.name: getattr(state, each.name) for each in dataclasses.fields(state) if each.init
        }
    return state if isinstance(state, dict) else {}


def _joined(path: str, name: Any) -> str:
    return f"{path}_{name}" if path else f"state_{name}" if isinstance(name, int) else str(name)
