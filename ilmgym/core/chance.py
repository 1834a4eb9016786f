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
from ilmgym.jit import kernel

Keys = NDArray[np.uint64]
Shape = int | tuple[int, ...]


@kernel
def _hashed(key: np.uint64, count: int) -> np.uint64:
    """Output number `count` of the SplitMix64 stream `key` (Steele, Lea and Flood 2014)."""
    bits = key + np.uint64(count + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _split(keys: Keys, counts: Ints) -> Keys:
    children = np.empty_like(keys)
    for row in range(len(keys)):
        children[row] = _hashed(keys[row], counts[row])
    return children


@kernel
def _uniforms(keys: Keys, first: int, count: int) -> Floats:
    numbers = np.empty((len(keys), count))
    for row in range(len(keys)):
        for column in range(count):
            bits = _hashed(keys[row], first + column) >> np.uint64(12)
            numbers[row, column] = (np.int64(bits) + 0.5) * 2.0**-52
    return numbers


def seed_keys(seeds: Iterable[int]) -> Keys:
    return episode_keys(np.array([int(seed) % 2**64 for seed in seeds], dtype=np.uint64), 0)


def episode_keys(keys: Keys, episode: int | Ints) -> Keys:
    """The keys of episode number `episode` after seeding. The two arguments broadcast."""
    episodes = np.zeros(len(keys), np.int64) + episode
    return _split(np.full(len(episodes), keys), episodes)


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
        numbers = _uniforms(self._keys, self._drawn, math.prod(shape))
        self._drawn += numbers.shape[1]
        return numbers.reshape(self.size, *shape)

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
        return [np.random.default_rng(int(number * 2**53)) for number in self.random()]
