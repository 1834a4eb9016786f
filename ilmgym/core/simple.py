"""A market written for one scenario at a time, and looped over the batch."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.fields import numbers_in, with_numbers
from ilmgym.core.market import Market, Outcome, fallback


class SimpleMarket(Market[Array]):
    """A `Market` without the batch axis. A state is any object that pickles and never changes."""

    @abstractmethod
    def draw_one(self, rng: np.random.Generator) -> Any:
        """A scenario: one for every decision, or the first state of an episode if `sequential`."""

    @abstractmethod
    def observe_one(self, state: Any) -> ArrayLike:
        """What the agent sees, scaled to lie in `observation_space`."""

    @abstractmethod
    def settle_one(self, state: Any, action: Any) -> float | Outcome:
        """The payoff in dollars, or an `Outcome` of single values."""

    @fallback
    def optimum_one(self, state: Any) -> ArrayLike:
        """The action with the greatest value. A market without it is compared by payoff alone."""
        return super().optimum(state)

    def advance_one(self, state: Any, action: Any, rng: np.random.Generator) -> Any:
        """The next state of a sequential market. After the last decision it is only observed."""
        raise NotImplementedError(f"{type(self).__name__} is sequential, so it needs advance_one()")

    @fallback
    def value_one(self, state: Any, action: Any) -> float:
        """The expected payoff of `action`, and of optimal play later in a sequential episode."""
        if self.sequential:
            name = type(self).__name__
            raise NotImplementedError(f"{name} is sequential, so it needs value_one()")
        return float(self._outcome(state, action).payoff)

    def draw(self, chance: Chance) -> Array:
        return _objects(map(self.draw_one, chance.generators()))

    def observe(self, state: Array) -> Array:
        return np.array([self.observe_one(one) for one in state])

    def settle(self, state: Array, action: Array) -> Outcome:
        payoffs, secure, reasons, details = zip(*map(self._outcome, state, action), strict=True)
        return Outcome(
            np.array(payoffs, dtype=float),
            None if secure[0] is None else np.array(secure, dtype=bool),
            None if secure[0] is None and not any(reasons) else _objects(r or "" for r in reasons),
            {name: np.array([row[name] for row in details]) for name in details[0]},
        )

    @fallback
    def optimum(self, state: Array) -> Array:
        return np.array([self.optimum_one(one) for one in state])

    def advance(self, state: Array, action: Array, chance: Chance) -> Array:
        return _objects(map(self.advance_one, state, action, chance.generators()))

    @fallback
    def value(self, state: Array, action: Array) -> Floats:
        return np.array(list(map(self.value_one, state, action)), dtype=float)

    @fallback
    def read_scenario(self, state: Array) -> dict[str, Array]:
        rows = [dict(numbers_in(one, 0)) for one in state]
        shared = [name for name in rows[0] if all(name in row for row in rows)]
        return {name: np.array([row[name] for row in rows]) for name in shared}

    def with_scenario(self, state: Array, values: Mapping[str, Array]) -> Array:
        return _objects(
            with_numbers(one, {name: column[row] for name, column in values.items()}, 0)
            for row, one in enumerate(state)
        )

    def _outcome(self, state: Any, action: Any) -> Outcome:
        result: Any = self.settle_one(state, action)
        return result if isinstance(result, Outcome) else Outcome(result)


def _objects(items: Iterable[Any]) -> Array:
    return np.fromiter(items, dtype=object)
