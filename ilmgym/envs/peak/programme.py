"""Dynamic programming over the calls that each customer has left (Liao's eq. 5)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.peak.supply import all_subsets
from ilmgym.jit import kernel


@dataclass(frozen=True, eq=False)
class Budgets:
    """Numbers each combination of calls left, with one digit a customer."""

    max_calls: Ints

    @property
    def count(self) -> int:
        return math.prod(int(calls) + 1 for calls in self.max_calls)

    @cached_property
    def subsets(self) -> Bools:
        return all_subsets(len(self.max_calls))

    @cached_property
    def strides(self) -> Ints:
        return np.cumprod([1, *(self.max_calls[:-1] + 1)])

    @cached_property
    def bits(self) -> Ints:
        """`called @ bits` is the number of a subset."""
        return 2 ** np.arange(len(self.max_calls))

    @cached_property
    def spent(self) -> Ints:
        """How far each subset lowers the number of a combination."""
        return self.subsets @ self.strides

    @cached_property
    def callable_subset(self) -> Ints:
        """For each combination, the subset of the customers who have a call left."""
        calls_left = np.arange(self.count)[:, None] // self.strides % (self.max_calls + 1)
        return (calls_left > 0) @ self.bits

    def allowed(self, calls_left: Ints) -> Bools:
        """(batch, subset): whether everyone in the subset has a call left."""
        return np.arange(len(self.subsets)) & ((calls_left <= 0) @ self.bits)[:, None] == 0


def later_costs(budgets: Budgets, cost: Floats, chance: Floats, transition: Floats) -> Floats:
    """`[t, regime, calls left]`: the least expected cost of the periods after period t.

    `cost[t, regime, case, subset]` is a period's cost. The regime is a Markov chain with the matrix
    `transition`, and each period's case is drawn afresh by `chance`. Both are seen before calling.
    """
    periods, regimes = cost.shape[:2]
    later = np.zeros((periods, regimes, budgets.count))
    best = np.empty((regimes, budgets.count))
    for t in range(periods - 1, 0, -1):
        for regime in range(regimes):
            best[regime] = chance @ _least_costs(
                cost[t, regime], later[t, regime], budgets.callable_subset, budgets.spent
            )
        later[t - 1] = transition @ best
    return later


@kernel
def _least_costs(cost: Floats, later: Floats, callable_subset: Ints, spent: Ints) -> Floats:
    """`[case, calls left]`: Bellman's minimum over the subsets that can still be called."""
    least = np.empty((len(cost), len(later)))
    for case in range(len(cost)):
        for left in range(len(later)):
            best = cost[case, 0] + later[left]
            subset = callable_subset[left]
            while subset:
                best = min(best, cost[case, subset] + later[left - spent[subset]])
                subset = (subset - 1) & callable_subset[left]
            least[case, left] = best
    return least


def best_subsets(budgets: Budgets, cost: Floats, myopic: bool = False) -> Ints:
    """The subset to call in each period, where `cost[t, subset]` is known in advance.

    A myopic plan takes each period's cheapest subset, whatever that leaves for the later ones.
    """
    certain = np.ones(1)
    later = None if myopic else later_costs(budgets, cost[:, None, None], certain, certain[None])
    calls_left, plan = budgets.max_calls.copy(), np.zeros(len(cost), np.int64)
    for t in range(len(cost)):
        choices = np.flatnonzero(budgets.allowed(calls_left[None])[0])
        total = cost[t, choices]
        if later is not None:
            total = total + later[t, 0, calls_left @ budgets.strides - budgets.spent[choices]]
        plan[t] = choices[total.argmin()]
        calls_left -= budgets.subsets[plan[t]]
    return plan
