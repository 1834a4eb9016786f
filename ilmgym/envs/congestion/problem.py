"""The operator's problem: who can move how far, at what cost, and against which outages."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.common.contracts import CostModel
from ilmgym.envs.congestion.iteration import Task
from ilmgym.envs.congestion.programme import Terms
from ilmgym.envs.congestion.security import INTACT, Schedule, Security

Mode = Literal["preventive", "corrective", "both"]


class Conditions(NamedTuple):
    """What changes from hour to hour, with the batch on the first axis."""

    schedule: Schedule
    types: Floats
    """As each customer reports it."""
    redispatch_per_mwh: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Relief:
    """The rules of the market. Methods that return a `Task` take a batch of one."""

    security: Security
    costs: CostModel
    marginal_type: float
    """A customer that reports this type or a lower one is never curtailed."""
    curtailable_share: Floats
    """Of each customer's load (5.14)."""
    corrective_share: float
    """The post-contingency capability: of a customer's load, and of a generator's room."""
    gen_min_mw: Floats
    gen_max_mw: Floats
    max_redispatch_mw: float
    outage_weights: Floats
    fine: float
    """Dollars an hour for a margin of -1."""
    published_weights: bool = False
    """Weigh as 5.1 does, which charges for preventive moves only when no outage follows."""

    @property
    def weights(self) -> Floats:
        """The probability of each state."""
        return np.append(max(0.0, 1 - self.outage_weights.sum()), self.outage_weights)

    def bounds(self, conditions: Conditions) -> tuple[Floats, Floats]:
        """The least and the greatest total moves (5.11, 5.13-5.15), as (batch, moves)."""
        security, schedule = self.security, conditions.schedule
        eligible = conditions.types > self.marginal_type + 1e-9
        # `take` keeps C order, where an index would not. Kernels are compiled anew for each order.
        load_mw = np.maximum(schedule.load_mw.take(security.customers, axis=1), 0)
        gen_mw = schedule.gen_mw.take(security.generators, axis=1)
        down = np.minimum(np.maximum(gen_mw - self.gen_min_mw, 0), self.max_redispatch_mw)
        up = np.minimum(np.maximum(self.gen_max_mw - gen_mw, 0), self.max_redispatch_mw)
        curtailable = eligible * self.curtailable_share * load_mw
        return np.concatenate([0 * load_mw, -down], 1), np.concatenate([curtailable, up], 1)

    def corrective_bounds(
        self, conditions: Conditions, made_mw: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The bounds on moves after an outage (5.12, 5.16), given the preventive ones."""
        least, most = self.bounds(conditions)
        lower, upper = self.corrective_share * least, self.corrective_share * most
        load_mw = conditions.schedule.load_mw[:, self.security.customers]
        upper[:, : load_mw.shape[1]] = self.corrective_share * load_mw
        lower, upper = np.maximum(lower, least - made_mw), np.minimum(upper, most - made_mw)
        return np.minimum(lower, 0), np.maximum(upper, 0)

    def preventive_task(self, conditions: Conditions, states: Ints) -> Task:
        """One set of moves that secures all of `states`."""
        terms = self._terms(conditions, *self.bounds(conditions))
        return self._task(conditions, terms, states, np.zeros_like(states))

    def corrective_task(
        self, conditions: Conditions, state: int, made_mw: Floats | None = None
    ) -> Task:
        """The moves in one state that is known, after any preventive moves `made_mw`."""
        made_mw = np.zeros(self.security.n_moves) if made_mw is None else made_mw
        terms = self._terms(conditions, *self.corrective_bounds(conditions, made_mw))
        terms = terms._replace(already_mw=made_mw[: terms.n_customers])
        task = self._task(conditions, terms, np.array([state]), np.zeros(1, np.int64))
        return task._replace(origin_mw=made_mw)

    def joint_task(self, conditions: Conditions, outage_states: Ints) -> Task:
        """Preventive moves and a correction for each of `outage_states`, at the expected cost."""
        count, chances = len(outage_states), self.weights[outage_states]
        first, later = self.bounds(conditions), self.corrective_bounds(conditions)
        lower, upper = (
            np.vstack([before, after.repeat(count, axis=0)])
            for before, after in zip(first, later, strict=True)
        )
        weights = np.append(1 - chances.sum(), chances)
        paid = np.append(1.0, chances)
        if self.published_weights:
            weights = paid = np.append(self.weights[INTACT], chances)
        terms = self._terms(conditions, *first)._replace(
            curtailment_weights=weights,
            cumulative=not self.published_weights,
            redispatch_per_mwh=paid * conditions.redispatch_per_mwh[0],
            lower_mw=lower,
            upper_mw=upper,
        )
        return self._task(conditions, terms, np.append(INTACT, outage_states), np.arange(1 + count))

    def _terms(self, conditions: Conditions, lower_mw: Floats, upper_mw: Floats) -> Terms:
        types = conditions.types[0]
        return Terms(
            k1=self.costs.k1,
            linear_per_mwh=self.costs.marginal_cost(0.0, types),
            already_mw=np.zeros(len(types)),
            curtailment_weights=np.ones(1),
            cumulative=True,
            redispatch_per_mwh=conditions.redispatch_per_mwh[:1],
            lower_mw=lower_mw,
            upper_mw=upper_mw,
            least_total_mw=lower_mw[0],
            most_total_mw=upper_mw[0],
        )

    def _task(self, conditions: Conditions, terms: Terms, states: Ints, decisions: Ints) -> Task:
        prices, origin_mw = np.full(len(states), self.fine), np.zeros(self.security.n_moves)
        return Task(self.security, conditions.schedule, terms, states, decisions, prices, origin_mw)
