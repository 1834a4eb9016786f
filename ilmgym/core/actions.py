"""Checking and sampling the actions of any supported space."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.errors import InputError
from ilmgym.jit import kernel


def choice_counts(space: spaces.Space[Any]) -> Ints:
    """How many values each entry of a discrete action can take, in the action's shape."""
    if isinstance(space, spaces.Discrete):
        return np.array(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec
    if isinstance(space, spaces.MultiBinary):
        return np.full(space.shape, 2)
    raise InputError(f"actions must be Box, Discrete, MultiDiscrete or MultiBinary, not {space}")


def checked_actions(space: spaces.Space[Any], actions: Any, *batch: int) -> Array:
    """`actions` as markets take them, or an InputError. A Box action is clipped to its bounds."""
    try:
        given = np.asarray(actions, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"an action must be numbers that fit {space}") from None
    if given.shape != (shape := batch + (space.shape or ())):
        raise InputError(f"the action has the shape {given.shape}; {space} needs {shape}")
    if isinstance(space, spaces.Box):
        rounded = given.copy()
        if not _clip_and_round(rounded.reshape(-1)):
            raise InputError("the action holds NaN or infinity; has the policy diverged?")
        return rounded
    flat = given.ravel()
    if (fault := _first_fault(flat, choice_counts(space).ravel())) >= 0:
        raise InputError(f"the action holds {flat[fault]:g}, which is not in {space}")
    return given.astype(np.int64)


@kernel
def _clip_and_round(values: Floats) -> bool:
    """In place, to float32 from -1 to 1. False if a value is not finite."""
    for index, value in enumerate(values):
        if not np.isfinite(value):
            return False
        values[index] = np.float32(min(max(value, -1.0), 1.0))
    return True


@kernel
def _first_fault(values: Floats, counts: Ints) -> int:
    for index, value in enumerate(values):
        if not (0 <= value < counts[index % len(counts)] and value == np.floor(value)):
            return index
    return -1


def random_actions(space: spaces.Space[Any], chance: Chance) -> Array:
    """One uniformly drawn action for each row of `chance`."""
    shape = space.shape or ()
    if isinstance(space, spaces.Box):
        return checked_actions(space, chance.uniform(-1.0, 1.0, shape), chance.size)
    return chance.integers(choice_counts(space), shape)
