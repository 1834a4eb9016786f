"""ContractDesign: the menu that an operator posts to customers of unknown type."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, unit_box
from ilmgym.envs.common.columns import named, replaced
from ilmgym.envs.common.contracts import (
    LIAO_COSTS,
    CostModel,
    Menu,
    liao_rents,
    optimal_menu,
    unpooled_mw,
)
from ilmgym.envs.contracts.kernel import Terms, action_of, expected_results, posted, signed
from ilmgym.errors import InputError
from ilmgym.params import Params, param

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TYPES = 50
# Float32 prices cannot make two contracts exactly equal, so this share of the largest payment ties.
_TIE = 4e-7


class DesignParams(Params):
    type_count: int = param(3, "How many types, if `types` is unset", ge=1, le=_MOST_TYPES)
    types: tuple[float, ...] | None = param(None, "Fixed types, ascending from 0 to 1")
    probabilities: tuple[float, ...] | None = param(None, "A fixed probability for each type")
    least_value_per_mwh: float = param(30.0, "Least worth of an interrupted MWh", "$/MWh", ge=0)
    greatest_value_per_mwh: float = param(50.0, "Greatest worth of one", "$/MWh", gt=0)
    pricing: Literal["rule", "cost"] = param("rule", "What a payment is before its adjustment")
    max_mw: float = param(12.0, "The most that a contract may interrupt", "MW", gt=0)
    k1: float = param(LIAO_COSTS.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(LIAO_COSTS.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)

    @property
    def count(self) -> int:
        return len(self.types or self.probabilities or range(self.type_count))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.least_value_per_mwh > self.greatest_value_per_mwh:
            raise ValueError("least_value_per_mwh must not be above greatest_value_per_mwh")
        if self.types is not None:
            if not 0 < len(self.types) <= _MOST_TYPES:
                raise ValueError(f"give from 1 to {_MOST_TYPES} types")
            if min(self.types) < 0 or max(self.types) > 1 or (np.diff(self.types) <= 0).any():
                raise ValueError("types must ascend from 0 to 1, each given once")
        if self.probabilities is not None:
            if len(self.probabilities) != self.count or self.count > _MOST_TYPES:
                raise ValueError(f"give one probability for each type, at most {_MOST_TYPES}")
            if min(self.probabilities) < 0 or abs(sum(self.probabilities) - 1) > 1e-6:
                raise ValueError("probabilities must be 0 or more and add up to 1")
        return self


class Population(NamedTuple):
    types: Floats
    probability: Floats
    value_per_mwh: Floats


class ContractDesign(Market[Population]):
    r"""An operator posts a menu of contracts, and each customer takes the one that suits it.

    ## Description

    A customer of type $\theta$ loses $K_1 x^2 + K_2 (1 - \theta) x$ when $x$ MW are interrupted
    (Wu 2008, eq. 3.6). The operator knows the possible types and how likely each is, but not who
    is which. Each customer signs the contract that gives it the most profit, or none. Between equal
    profits it does what is better for the operator, to whom an interrupted MWh is worth $\lambda$.

    Unless `types` and `probabilities` fix them, one type is drawn from each of `type_count` equal
    parts of 0 to 1, and the probabilities are drawn uniformly from all that add up to 1.

    ## Action

    The action has two numbers for each contract, and there are as many contracts as types. The
    first half gives the quantities, from 0 to `max_mw`. The second half adjusts the payments: by
    nothing between -0.5 and 0.5, and at -1 and 1 by $K_2$ times the largest quantity. Any type may
    sign any contract.

    Before its adjustment, contract $j$ pays type $j$'s cost and the rent
    $K_2 \sum_{m<j} (\theta_{m+1} - \theta_m) x_m$ (Wu, eq. 4.14). Each type then prefers its own
    contract, if the quantities do not fall. With `pricing="cost"` a contract pays only the cost,
    and the agent must find the rents too. That is much harder, since the best rents lie on the edge
    at which a type changes its contract.

    ## Observation

    All entries lie from -1 to 1. They are $\lambda$, the types and their probabilities.

    ## Reward

    The payoff is the operator's expected gain from one customer, $\sum_j p_j (\lambda x_j - S_j)$,
    in dollars an hour, where type $j$ signs for $x_j$ MW and the payment $S_j$. The reward is that
    over what the operator would gain if it knew each customer's type.

    ## Episode

    An episode is 24 independent decisions.

    ## Benchmarks

    `optimal` is the closed form of Liao et al. (2011), corrected so that no type gains by signing
    another's contract. `paper` is the form that they print. `at_cost` is the best menu if types
    were known, with no rent. `idle` posts nothing.
    """

    Params = DesignParams
    params: DesignParams
    reference = "analytic"
    recipe = Recipe(
        steps=600_000,
        settings={"policy_kwargs": {"log_std_init": -1.5}},
        guided=Guidance(lessons=8000, steps=4_000_000),
    )

    def __init__(self, params: DesignParams) -> None:
        super().__init__(params)
        self.model = CostModel(params.k1, params.k2)
        self.observation_space = unit_box(1 + 2 * params.count)
        self.action_space = unit_box(2 * params.count)
        tie = _TIE * (1 + float(self.model.cost(params.max_mw, 0.0)))
        self._terms = Terms(params.k1, params.k2, params.max_mw, params.pricing == "rule", tie)
        # Each tie lets a menu keep that much of the rent of every type above it.
        self.tolerance = 2 * (params.count + 1) * tie

    def draw(self, chance: Chance) -> Population:
        params, count = self.params, self.params.count
        types = (np.arange(count) + chance.uniform(0.01, 0.99, count)) / count
        probability = -np.log(chance.random(count))
        probability /= probability.sum(-1, keepdims=True)
        if params.types is not None:
            types[:] = params.types
        if params.probabilities is not None:
            probability[:] = params.probabilities
        value = chance.uniform(params.least_value_per_mwh, params.greatest_value_per_mwh)
        return Population(types, probability, value)

    def observe(self, state: Population) -> Array:
        low, high = self.params.least_value_per_mwh, self.params.greatest_value_per_mwh
        value = (state.value_per_mwh - low) / (high - low or 1)
        types = state.types
        if self.params.types is None:
            types = types * self.params.count - np.arange(self.params.count)
        return np.clip(2 * np.column_stack([value, types, state.probability]) - 1, -1, 1)

    def settle(self, state: Population, action: Array) -> Outcome:
        gain, mw, payment, rent = expected_results(self._terms, *state, action)
        return Outcome(gain, details={"interrupted_mw": mw, "payment": payment, "rent": rent})

    def optimum(self, state: Population) -> Array:
        return action_of(self._terms, optimal_menu(self.model, *state, self.params.max_mw))

    def payoff_scale(self, state: Population) -> Floats:
        known = self._known_types(state)
        gain = state.value_per_mwh[:, None] * known.mw - known.payment
        return 1 + (state.probability * gain).sum(-1)

    def idle(self, state: Population) -> Array:
        return np.full((len(state.types), 2 * self.params.count), -1.0)

    def benchmarks(self) -> dict[str, Callable[[Population], Array]]:
        return {"paper": self._printed_rule, "at_cost": self._at_cost}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        return [
            "value of interruption (scaled $/MWh)",
            *self._numbered("type {} (scaled, from 0 to 1)"),
            *self._numbered("probability of type {} (scaled, from 0 to 1)"),
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        return [
            *self._numbered(
                f"quantity of contract {{}} (-1 to 1 for 0 to {self.params.max_mw:g} MW)"
            ),
            *self._numbered("adjustment of payment {} (scaled $/h)"),
        ]

    def values_in_force(self) -> dict[str, Any]:
        drawn = {
            name: "drawn" for name in ("types", "probabilities") if not getattr(self.params, name)
        }
        return super().values_in_force() | drawn | {"type_count": self.params.count}

    def read_scenario(self, state: Population) -> dict[str, Array]:
        return {
            "value_per_mwh": state.value_per_mwh.copy(),
            **named(self._numbered("type_{}"), state.types),
            **named(self._numbered("probability_{}"), state.probability),
        }

    def with_scenario(self, state: Population, values: Mapping[str, Array]) -> Population:
        """Drawn types make way for given ones, and drawn probabilities share what is left of 1."""
        value = replaced(["value_per_mwh"], state.value_per_mwh[:, None], values, 0)[:, 0]
        names = self._numbered("type_{}")
        types, is_given = replaced(names, state.types, values, 0, 1), np.isin(names, list(values))
        anchors = np.r_[-1, np.flatnonzero(is_given), len(names)]
        for row in np.flatnonzero((np.diff(types) <= 0).any(axis=1)):
            types[row] = np.interp(range(len(names)), anchors, np.r_[0, types[row, is_given], 1])
        if (np.diff(types) <= 0).any():
            raise InputError(f"scenario: {', '.join(names)} must ascend, from 0 to 1")

        names = self._numbered("probability_{}")
        probability, is_free = (
            replaced(names, state.probability, values, 0, 1),
            ~np.isin(names, list(values)),
        )
        left = 1 - probability[:, ~is_free].sum(axis=1, keepdims=True)
        if is_free.any() and not is_free.all():
            weights = probability[:, is_free] + 1e-12
            probability[:, is_free] = left.clip(0) * weights / weights.sum(axis=1, keepdims=True)
        if (abs(probability.sum(axis=1) - 1) > 1e-6).any():
            raise InputError(f"scenario: {', '.join(names)} must add up to 1")
        return Population(types, probability, value)

    def itemise_action(self, state: Population, action: Array) -> dict[str, Array]:
        mw, payment = posted(self._terms, state.types, action)
        quantities = named(self._numbered("mw_contract_{}"), mw)
        return quantities | named(self._numbered("payment_per_h_contract_{}"), payment)

    def describe_action(self, state: Population, action: Array) -> dict[str, Array]:
        details = self.settle(state, action).details
        return {"interrupted (MW)": details["interrupted_mw"], "rent ($/h)": details["rent"]}

    def plot(self, figure: "Figure", state: Population, action: Array) -> None:
        axes = figure.subplots()
        menu, best = (
            np.vstack(posted(self._terms, state.types, each))
            for each in (action, self.optimum(state))
        )
        mw = np.linspace(0, self.params.max_mw, 100)
        for j, load_type in enumerate(state.types[0]):
            own_mw, paid = signed(self._terms, load_type, state.value_per_mwh[0], *menu)
            profit = paid - self.model.cost(own_mw, load_type)
            label = f"type {load_type:.2f} ({state.probability[0, j]:.0%} of customers)"
            axes.plot(mw, self.model.cost(mw, load_type) + profit, lw=1, label=label)
        axes.plot(*best, "*", color="0.3", markersize=13, label="optimum")
        axes.plot(*menu, "o", color="#d7191c", label="posted")
        axes.set(xlabel="Interrupted (MW)", ylabel="Payment (\\$/h)")
        axes.legend(fontsize=8)
        axes.set_title("A line joins the contracts that a type likes as much as the one it signs")

    def _numbered(self, pattern: str) -> list[str]:
        return [pattern.format(index + 1) for index in range(self.params.count)]

    def _known_types(self, state: Population) -> Menu:
        """Each type alone is a menu of one contract."""
        alone = state.types[..., None], 1.0, state.value_per_mwh[:, None]
        mw = unpooled_mw(self.model, *alone, self.params.max_mw)[..., 0]
        return Menu(state.types, mw, self.model.cost(mw, state.types))

    def _at_cost(self, state: Population) -> Array:
        return action_of(self._terms, self._known_types(state))

    def _printed_rule(self, state: Population) -> Array:
        mw = unpooled_mw(self.model, *state, self.params.max_mw)
        payment = self.model.cost(mw, state.types) + liao_rents(self.model, state.types, mw)
        return action_of(self._terms, Menu(state.types, mw, payment))
