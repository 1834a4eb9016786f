"""ContractChoice: which type a customer reports, and so which contract it signs."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, Reference, unit_box
from ilmgym.envs.common.columns import named, replaced
from ilmgym.envs.common.contracts import eligible_types
from ilmgym.envs.contracts.case import ChoiceParams, DispatchedOffers, Offers, PostedMenus
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIE = 1e-7
_LEAST_SHARE = 0.01
_LIES_PAY = "The rent is the one that the paper prints, under which a false report can pay."


class Customer(NamedTuple):
    load_type: Floats
    truth: Ints
    """The truthful action."""
    expected: Offers
    settled: Offers


class ContractChoice(Market[Customer]):
    r"""A customer whose cost of interruption is private chooses a contract.

    ## Description

    A customer of type $\theta$ loses $K_1 x^2 + K_2 (1 - \theta) x$ when $x$ MW are interrupted (Wu
    2008, eq. 3.6). There is a contract for each multiple of `type_step` between `marginal_type` and
    1. It pays the cost of that type and a bonus, the rent. The customer's own type is uniform from
    `marginal_type` to 1. The truthful choice is the highest contract that is not above it, if any.

    Under the default `rule`, a report of $\theta_j$ earns the rent
    $K_2 \sum_{m<j} (\theta_{m+1} - \theta_m) x_m$ (Wu, eq. 4.14), where $x_m$ is what the customer
    itself would have been cut for the report $\theta_m$. No lie then pays. Under
    `rule="published"` lying does.

    With `quantity="menu"` the operator posts its optimal menu, with the costs of Liao et al.
    (2011), whose published rent has $x_j$ in place of $x_m$. The menu changes with what
    interruption is worth to the operator and with how likely it thinks each type is.

    With `quantity="dispatch"` the MW are what congestion management curtails to withstand an outage
    on `network`, given all reports (Wu, section 5.3.4). The published rent then sums the quantities
    of the other curtailed customers. The agent is one of the customers and knows the load level,
    but neither the outage nor the others' types. Every case is cleared once and kept on disk.

    ## Action

    The action 0 signs nothing. The actions from 1 up sign the contracts, in the order of their
    types.

    ## Observation

    All entries lie from -1 to 1. They are the customer's type, each contract's expected MW as a
    share of the largest, each contract's expected rent, and the size of the largest contract.

    ## Reward

    The payoff is the payment less the true cost, in dollars an hour. Regret uses its expected
    value. The reward is the gain over the truthful choice, in units of the cost difference between
    two neighbouring types on the largest contract.

    ## Episode

    An episode is 24 independent decisions.

    ## Benchmarks

    `optimal` takes the greatest expected profit, and the truth where that ties. For a menu this is
    a closed form. For a dispatch it is exact given the clearings, which are local optima, so the
    reference is then `local`. `truthful` tells the truth, which is `info["truthful_action"]`.
    `idle` signs nothing.
    """

    Params = ChoiceParams
    params: ChoiceParams
    reference: Reference = "analytic"
    recipe = Recipe(
        steps=200_000,
        settings={"ent_coef": 0.003},
        guided=Guidance(lessons=24_000, spread=(0.003, 0.003)),
    )

    def __init__(self, params: ChoiceParams) -> None:
        super().__init__(params)
        types = eligible_types(params.marginal_type, params.type_step)
        self.types = types[types < 1]
        if not len(self.types):
            raise InputError(
                f"no multiple of type_step={params.type_step:g} lies between "
                f"marginal_type={params.marginal_type:g} and 1; lower either"
            )
        self.offers: PostedMenus | DispatchedOffers
        if params.quantity == "menu":
            self.offers = PostedMenus(params, self.types)
        else:
            self.offers, self.reference = DispatchedOffers(params, self.types), "local"
        self.model, self.days = self.offers.model, self.offers.days
        self.remarks = [*self.offers.remarks, *[_LIES_PAY] * (params.rule == "published")]
        self.action_space = spaces.Discrete(1 + len(self.types))
        self.observation_space = unit_box(2 + 2 * len(self.types))

    def draw(self, chance: Chance) -> Customer:
        load_type = chance.uniform(self.params.marginal_type, 1.0)
        truth = np.searchsorted(self.types, load_type, side="right")
        return Customer(load_type, truth, *self.offers.draw(chance))

    def observe(self, state: Customer) -> Array:
        lowest, largest_mw = self.params.marginal_type, self._largest_mw(state)[:, None]
        shares = [
            (state.load_type - lowest) / (1 - lowest),
            state.expected.mw / largest_mw,
            # A published rent can be any multiple of the customer's own quantity.
            state.expected.rent / (state.expected.rent + self._step_worth(state)[:, None]),
            largest_mw / self.offers.most_mw,
        ]
        return np.clip(2 * np.column_stack(shares) - 1, -1, 1)

    def settle(self, state: Customer, action: Array) -> Outcome:
        rows, signed = np.arange(len(action)), action > 0
        mw = state.settled.mw[rows, action - 1] * signed
        rent = state.settled.rent[rows, action - 1] * signed
        payment = self.model.cost(mw, self.types[action - 1]) + rent
        details = {"interrupted_mw": mw, "payment": payment, "truthful_action": state.truth}
        return Outcome(payment - self.model.cost(mw, state.load_type), details=details)

    def value(self, state: Customer, action: Array) -> Floats:
        return self._profits(state)[np.arange(len(action)), action]

    def optimum(self, state: Customer) -> Array:
        profits = self._profits(state)
        lie_pays = profits.max(-1) > self.value(state, state.truth) + _TIE
        return np.where(lie_pays, profits.argmax(-1), state.truth)

    def payoff_shift(self, state: Customer) -> Floats:
        return self.settle(state, state.truth).payoff

    def payoff_scale(self, state: Customer) -> Floats:
        return self._step_worth(state)

    def benchmarks(self) -> dict[str, Callable[[Customer], Array]]:
        return {"truthful": _truthful}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        return [
            "own type (scaled, from 0 to 1)",
            *(
                f"interruption at type {each:g} (scaled share of the largest)"
                for each in self.types
            ),
            *(f"rent at type {each:g} (scaled $/h)" for each in self.types),
            "largest interruption (scaled MW)",
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        types = ", ".join(f"{each:g}" for each in self.types)
        return [f"contract (0 for none, and from 1 up the types {types})"]

    def values_in_force(self) -> dict[str, Any]:
        costs = {"k1": self.model.k1, "k2": self.model.k2}
        return super().values_in_force() | costs | self.offers.values_in_force

    def read_scenario(self, state: Customer) -> dict[str, Array]:
        tables = {"mw": state.expected.mw, "rent_per_h": state.expected.rent}
        if self.params.quantity == "dispatch":
            tables |= {"realised_mw": state.settled.mw, "realised_rent_per_h": state.settled.rent}
        scenario = {"customer_type": state.load_type.copy()}
        for quantity, table in tables.items():
            scenario |= named(self._by_type(quantity), table)
        return scenario

    def with_scenario(self, state: Customer, values: Mapping[str, Array]) -> Customer:
        """Unless given, rents follow new MW by the rule, and new contracts turn out as expected."""
        load_type = replaced(["customer_type"], state.load_type[:, None], values, 0, 1)[:, 0]
        expected = self._offers_in(values, "", state.expected)
        is_new = (np.hstack(expected) != np.hstack(state.expected)).any(axis=1, keepdims=True)
        settled = Offers(*np.where(is_new, expected, state.settled))
        truth = np.searchsorted(self.types, load_type, side="right")
        return Customer(load_type, truth, expected, self._offers_in(values, "realised_", settled))

    def allowed_actions(self, state: Customer) -> Bools:
        """A contract without MW or rent is the same as none. The truth may always be told."""
        has_effect = (state.expected.mw > 0) | (state.expected.rent > 0)
        allowed = np.column_stack([np.ones(len(has_effect), bool), has_effect])
        allowed[np.arange(len(allowed)), state.truth] = True
        return allowed

    def itemise_action(self, state: Customer, action: Array) -> dict[str, Array]:
        details = self.settle(state, action).details
        return {
            "contract": action,
            "reported_type": np.r_[self.params.marginal_type, self.types][action],
            "cut_mw": details["interrupted_mw"],
            "payment_per_h": details["payment"],
        }

    def describe_action(self, state: Customer, action: Array) -> dict[str, Array]:
        mw = self.settle(state, action).details["interrupted_mw"]
        return {"contracts above the truth": action - state.truth, "interrupted (MW)": mw}

    def plot(self, figure: "Figure", state: Customer, action: Array) -> None:
        quantities, profits = figure.subplots(1, 2)
        names = ["none", *(f"{each:g}" for each in self.types)]
        colours = ["#d7191c" if each == action[0] else "#b9cfe0" for each in range(len(names))]
        quantities.bar(names, [0, *state.expected.mw[0]], color=colours)
        quantities.set(xlabel="Reported type (red: signed)", ylabel="Expected interruption (MW)")
        profit = self._profits(state)[0]
        profits.bar(names, profit, color=colours)
        label = f"the truth: type {state.load_type[0]:.2f}"
        profits.plot(state.truth, profit[state.truth], "*", color="0.2", markersize=13, label=label)
        profits.set(xlabel="Reported type", ylabel="Expected profit (\\$/h)")
        profits.margins(y=0.2)
        profits.legend(loc="upper left")

    def _by_type(self, quantity: str) -> list[str]:
        return [f"{quantity}_type_{each:g}" for each in self.types]

    def _offers_in(self, values: Mapping[str, Array], prefix: str, drawn: Offers) -> Offers:
        mw = replaced(self._by_type(f"{prefix}mw"), drawn.mw, values, 0)
        is_new = (mw != drawn.mw).any(axis=1, keepdims=True)
        by_rule = self.offers.rents(mw)
        rent = drawn.rent if by_rule is None else np.where(is_new, by_rule, drawn.rent)
        return Offers(mw, replaced(self._by_type(f"{prefix}rent_per_h"), rent, values, 0))

    def _profits(self, state: Customer) -> Floats:
        """[row, action]: eq. 4.7, which is linear in the offers and so holds for their means."""
        offers = state.expected
        overstated = self.model.k2 * (state.load_type[:, None] - self.types)
        return np.column_stack([np.zeros(len(overstated)), overstated * offers.mw + offers.rent])

    def _largest_mw(self, state: Customer) -> Floats:
        return np.maximum(state.expected.mw.max(-1), _LEAST_SHARE * self.offers.most_mw)

    def _step_worth(self, state: Customer) -> Floats:
        return self.model.k2 * self.params.type_step * self._largest_mw(state)


def _truthful(state: Customer) -> Array:
    return state.truth
