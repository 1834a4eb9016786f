"""Random numbers for a batch, in which each row has a stream of its own.

A number is a hash of the row's seed, episode and step and of how many were drawn before it. So it
does not depend on the other rows, on the size of the batch or on what was computed earlier.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ilmgym.arrays import Floats, Ints

Keys = NDArray[np.uint64]
Shape = int | tuple[int, ...]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _split(keys: Keys, counts: ArrayLike) -> Keys:
    """Output number `counts` of the SplitMix64 streams `keys` (Steele, Lea and Flood 2014)."""
    bits = keys + (np.atleast_1d(counts).astype(np.uint64) + np.uint64(1)) * _GOLDEN
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def seed_keys(seeds: Iterable[int]) -> Keys:
    return _split(np.array([int(seed) % 2**64 for seed in seeds], dtype=np.uint64), 0)


def episode_keys(keys: Keys, episode: ArrayLike) -> Keys:
    """The keys of episode number `episode` after seeding. The two arguments broadcast."""
    return _split(keys, episode)


class Chance:
    """The luck of a batch of decisions. Each method returns an array of shape (batch, *shape)."""

    def __init__(self, episodes: Keys, step: Ints) -> None:
        self.size = len(episodes)
        """The number of rows."""
        self.step = step
        """Each row's decision number in its episode: 0 to `horizon`, the final observation."""
        self._episodes = episodes
        self._keys = _split(episodes, step + 1)
        self._drawn = 0

    @classmethod
    def of_seed(cls, seed: int, size: int) -> "Chance":
        """The first decisions of the first `size` episodes that follow `reset(seed=seed)`."""
        return cls(episode_keys(seed_keys([seed]), np.arange(size)), np.zeros(size, np.int64))

    @cached_property
    def daily(self) -> "Chance":
        """Luck that is the same at every step of an episode."""
        return Chance(self._episodes, np.full(self.size, -1))

    def random(self, shape: Shape = ()) -> Floats:
        """Uniform numbers strictly between 0 and 1."""
        shape = shape if isinstance(shape, tuple) else (shape,)
        first, self._drawn = self._drawn, self._drawn + math.prod(shape)
        bits = _split(self._keys[:, None], np.arange(first, self._drawn)) >> np.uint64(12)
        return ((bits.view(np.int64) + 0.5) * 2.0**-52).reshape(self.size, *shape)

    def uniform(self, low: float | Floats, high: float | Floats, shape: Shape = ()) -> Floats:
        return low + (high - low) * self.random(shape)

    def normal(self, shape: Shape = ()) -> Floats:
        """Standard normal numbers."""
        from scipy.special import ndtri

        return ndtri(self.random(shape))

    def integers(self, count: int | Ints, shape: Shape = ()) -> Ints:
        """Whole numbers from 0 to `count - 1`."""
        return (self.random(shape) * count).astype(np.int64)

    def choice(self, weights: ArrayLike) -> Ints:
        """An index for each row, drawn by `weights` of shape (choices,) or (batch, choices)."""
        cumulative = np.cumsum(weights, axis=-1)
        return (self.random(1) * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=-1)

    def generators(self) -> list[np.random.Generator]:
        """An ordinary generator for each row, for code that is not batched."""
        self._drawn += 1
        return [np.random.default_rng(int(key)) for key in _split(self._keys, self._drawn - 1)]
