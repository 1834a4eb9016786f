"""ReserveBidding: how much load to offer as a call option."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import SeriesParams
from ilmgym.core.market import Market, Outcome, Recipe, unit_box
from ilmgym.envs.common.columns import named, positions_of, replaced, require, unused_draws
from ilmgym.envs.reserve import model
from ilmgym.envs.reserve.case import SpotPrices
from ilmgym.envs.reserve.model import CallOption, Parabola
from ilmgym.params import param

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WU = CallOption()
# Each observed term's name in an observation, its unit, and its least and greatest value.
_OBSERVED = {
    "spot_per_mwh": ("spot price", "$/MWh", -np.inf, np.inf),
    "spot_variance": ("variance of the spot price", "$²/MWh²", 0, np.inf),
    "strike_per_mwh": ("strike price", "$/MWh", 0, np.inf),
    "strike_variance": ("variance of the strike price", "$²/MWh²", 0, np.inf),
    "premium_per_mw": ("premium", "$/MW", 0, np.inf),
    "exercise_probability": ("chance of a call", "probability", 0, 1),
    "load_mw": ("load", "MW", 0, np.inf),
    "customer_type": ("customer type", "from 0 to 1", 0, 1),
    "risk_aversion": ("risk aversion", "h/$", -np.inf, np.inf),
}
_COLUMNS = [CallOption._fields.index(name) for name in _OBSERVED]
_SHARES = ("exercise_probability", "customer_type")
_REALISED = (
    "realised_premium_per_mw",
    "realised_strike_per_mwh",
    "realised_spot_per_mwh",
    "called",
)


class BiddingParams(SeriesParams):
    spread: float = param(0.5, "How far each observed quantity varies, as a share", ge=0, lt=1)
    settlement: Literal["expected", "sampled"] = param(
        "expected", "Pay the expected utility, or draw the prices and the interruption"
    )
    prices: str | Path | None = param(None, "File with a series of spot prices")
    price_column: str | None = param(None, "The column of `prices` to read")
    max_offer_mw: float = param(250.0, "The most that may be offered", "MW", gt=0)
    load_mw: float = param(_WU.load_mw, "The customer's load", "MW", gt=0)
    benefit_a: float = param(_WU.benefit_a, "A in the benefit of consumption", "$/MW²h")
    benefit_b: float = param(_WU.benefit_b, "B in the benefit of consumption", "$/MWh")
    benefit_c: float = param(_WU.benefit_c, "C in the benefit of consumption", "$/h")
    customer_type: float = param(_WU.customer_type, "Willingness to be interrupted", ge=0, le=1)
    k1: float = param(_WU.k1, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(_WU.k2, "Linear cost of interruption at type 0", "$/MWh", ge=0)
    risk_aversion: float = param(_WU.risk_aversion, "Weight of variance; below 0 seeks risk", "h/$")
    premium_per_mw: float = param(_WU.premium_per_mw, "Expected premium", "$/MW", ge=0)
    strike_per_mwh: float = param(_WU.strike_per_mwh, "Expected strike price", "$/MWh", ge=0)
    spot_per_mwh: float = param(_WU.spot_per_mwh, "Expected spot price", "$/MWh")
    exercise_probability: float = param(
        _WU.exercise_probability, "Chance of being interrupted", ge=0, le=1
    )
    premium_variance: float | None = param(
        None, "Variance of the premium; if unset, the strike's", "($/MW)²", ge=0
    )
    strike_variance: float = param(_WU.strike_variance, "Variance of the strike", "($/MWh)²", ge=0)
    spot_variance: float = param(_WU.spot_variance, "Variance of the spot price", "($/MWh)²", gt=0)
    correlation: float = param(0.0, "Correlation of strike and spot price", ge=-1, le=1)


class Hour(NamedTuple):
    terms: Floats
    """The fields of a `CallOption`, as columns."""
    observation: Floats
    max_offer_mw: Floats
    expected: Parabola
    settled: Parabola
    luck: Floats
    """With sampled settlement, the random numbers behind `realised`. Otherwise both are empty."""
    realised: Floats


class ReserveBidding(Market[Hour]):
    r"""A price-taking load offers part of its consumption as reserve.

    ## Description

    The load sells the operator a call option: the right to interrupt $x$ MW (Wu 2008, section 3.4).
    It earns the premium $\rho_p$ for each MW, and with probability $p$ it is interrupted and paid
    the strike price $\rho_e$. It buys the remaining $y$ MW at the spot price $\rho_r$. Its utility
    is

    $$U = \rho_p x + p\,[\rho_e x - K_1 x^2 - K_2 (1 - \theta) x] + A y^2 + B y + C - \rho_r y
    - \varpi\,(\sigma_p^2 x^2 + p^2 \sigma_e^2 x^2 + \sigma_r^2 y^2
    - 2 \mu p \sigma_e \sigma_r x y)$$

    Here $\theta$ is its type, or willingness to be interrupted, $\varpi$ its risk aversion,
    $\sigma^2$ the variance of a price and $\mu$ the `correlation`. The observed quantities vary
    uniformly by `spread` around Wu's values. With `prices`, the spot price's mean and variance are
    those of the last 24 hours, and the other variances scale with the series' median variance.

    ## Action

    The action is one number: -1 offers nothing and 1 offers `max_offer_mw`, or the whole load if
    that is less.

    ## Observation

    All entries lie from -1 to 1. They are the spot price and its variance, the strike and its
    variance, the premium, the chance of a call, the load, the customer's type and its risk
    aversion.

    ## Reward

    The payoff is $U$ in dollars. With `settlement="sampled"` the three prices and the call are
    drawn and the risk term stays, so the mean is still $U$; regret is always in $U$. The reward
    is the gain over offering nothing, as a share of the most that the offer can move $U$. At Wu's
    risk aversion the variance term outweighs the benefit, so $U$ is millions below zero.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the closed form, which takes the better end where $U$ is not concave. `paper` is
    the closed form that Wu prints, which has $p$ where $p^2$ belongs. `idle` offers nothing.
    """

    Params = BiddingParams
    params: BiddingParams
    reference = "analytic"
    tolerance = 1e-4
    recipe = Recipe(steps=400_000)

    def __init__(self, params: BiddingParams) -> None:
        super().__init__(params)
        self.observation_space = unit_box(len(_OBSERVED))
        self.action_space = unit_box(1)
        self._middle = np.array([getattr(params, name) for name in _OBSERVED], float)
        reach = [
            min(m, 1 - m) if n in _SHARES else abs(m)
            for n, m in zip(_OBSERVED, self._middle, strict=True)
        ]
        self._spread = params.spread * np.array(reach)
        self._spot, self._variance_scale = None, 1.0
        if params.prices is not None:
            self._spot = SpotPrices(params.prices, params.price_column, params)
            self.days = self._spot.days
            self._variance_scale = self._spot.typical_variance / params.spot_variance
            self._middle[3] *= self._variance_scale  # the strike's variance
            self._spread[3] *= self._variance_scale
        if params.premium_variance is None:
            self.remarks = ["Wu gives no variance of the premium, so it is that of the strike."]

    def draw(self, chance: Chance) -> Hour:
        positions = chance.uniform(-1.0, 1.0, len(_OBSERVED)) * (self.params.spread > 0)
        observed = self._middle + self._spread * positions
        if self._spot is not None:
            rows = self._spot.days.draw(chance)
            observed[:, 0], observed[:, 1] = (
                self._spot.mean_per_mwh[rows],
                self._spot.variance[rows],
            )
        luck = np.empty((chance.size, 0))
        if self.params.settlement == "sampled":
            luck = np.column_stack([chance.normal(3), chance.random()])
        return self._hour(observed, positions, luck, {})

    def _hour(
        self, observed: Floats, positions: Floats, luck: Floats, given: Mapping[str, Array]
    ) -> Hour:
        """`positions` say where the `observed` terms lie in their ranges, from -1 to 1."""
        option = CallOption(**{name: getattr(self.params, name) for name in CallOption._fields})
        option = option._replace(**dict(zip(_OBSERVED, observed.T, strict=True)))
        own = option.premium_variance
        option = option._replace(
            premium_variance=option.strike_variance if own is None else own * self._variance_scale
        )
        if self._spot is not None:
            positions[:, 0], positions[:, 1] = self._spot.observe(observed[:, 0], observed[:, 1])
        terms = np.empty((len(option), len(observed)))
        for row, term in zip(terms, option, strict=True):
            row[:] = term
        settled = expected = model.utility_parabola(option)
        realised = luck
        if luck.shape[1]:
            realised = replaced(_REALISED, _realised(option, luck), given)
            premium, strike, spot, called = realised.T
            drawn = option._replace(
                premium_per_mw=premium, strike_per_mwh=strike, spot_per_mwh=spot
            )
            settled = model.utility_parabola(drawn, called)
        max_offer_mw = np.minimum(self.params.max_offer_mw, option.load_mw)
        return Hour(terms.T, positions, max_offer_mw, expected, settled, luck, realised)

    def observe(self, state: Hour) -> Array:
        return state.observation

    def settle(self, state: Hour, action: Array) -> Outcome:
        offer_mw = _offer_mw(state, action)
        return Outcome(state.settled.at(offer_mw), details={"offer_mw": offer_mw})

    def value(self, state: Hour, action: Array) -> Floats:
        return state.expected.at(_offer_mw(state, action))

    def optimum(self, state: Hour) -> Array:
        return _action(state, model.best_offer_mw(state.expected, state.max_offer_mw))

    def payoff_shift(self, state: Hour) -> Floats:
        return state.expected.constant

    def payoff_scale(self, state: Hour) -> Floats:
        _, slope, curvature = state.expected
        return (
            1.0 + np.maximum(abs(slope), abs(curvature) * state.max_offer_mw) * state.max_offer_mw
        )

    def idle(self, state: Hour) -> Array:
        return _action(state, 0.0)

    def benchmarks(self) -> dict[str, Callable[[Hour], Array]]:
        return {"paper": _printed_rule}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        return [f"{name} (scaled {unit})" for name, unit, *_ in _OBSERVED.values()]

    @cached_property
    def action_names(self) -> Sequence[str]:
        return [f"offer (-1 to 1 for 0 to {self.params.max_offer_mw:g} MW)"]

    def values_in_force(self) -> dict[str, Any]:
        own = self.params.premium_variance
        variance = self.params.strike_variance if own is None else own
        return super().values_in_force() | {"premium_variance": variance}

    def read_scenario(self, state: Hour) -> dict[str, Array]:
        unused = state.observation[:, self._spread == 0][:, : None if self.params.spread else 0]
        return {
            **named(list(_OBSERVED), state.terms[:, _COLUMNS]),
            **named(_REALISED[: state.realised.shape[1]], state.realised),
            **named(unused_draws(unused.shape[1]), unused),
        }

    def with_scenario(self, state: Hour, values: Mapping[str, Array]) -> Hour:
        """Realised prices that are not given stay as many deviations from their means."""
        observed = state.terms[:, _COLUMNS]
        for column, (name, (_, _, least, most)) in enumerate(_OBSERVED.items()):
            observed[:, [column]] = replaced([name], observed[:, [column]], values, least, most)
        if "load_mw" in values:
            require(values["load_mw"] > 0, "load_mw", values["load_mw"], "must be above 0")
        if "called" in values:
            require(np.isin(values["called"], (0, 1)), "called", values["called"], "must be 0 or 1")
        positions = positions_of(observed, self._middle, self._spread, state.observation, values)
        return self._hour(observed, positions, state.luck, values)

    def itemise_action(self, state: Hour, action: Array) -> dict[str, Array]:
        return {"bid_mw": _offer_mw(state, action)}

    def describe_action(self, state: Hour, action: Array) -> dict[str, Array]:
        return {"offer (MW)": _offer_mw(state, action)}

    def plot(self, figure: "Figure", state: Hour, action: Array) -> None:
        axes = figure.subplots()
        gain = state.expected._replace(constant=0.0)
        offers_mw = np.linspace(0.0, state.max_offer_mw[0], 200)
        axes.plot(offers_mw, gain.at(offers_mw), color="0.4")
        for label, chosen, marker in (("optimum", self.optimum(state), "*"), ("bid", action, "o")):
            offer_mw = _offer_mw(state, chosen)
            text = f"{label}: {offer_mw[0]:.1f} MW"
            axes.plot(
                offer_mw,
                gain.at(offer_mw),
                marker,
                markersize=20 if marker == "*" else 7,
                label=text,
            )
        axes.set(xlabel="Reserve offered (MW)", ylabel="Utility gained (\\$/h)")
        axes.legend()


def _offer_mw(state: Hour, action: Array) -> Floats:
    return (action[:, 0] + 1.0) * 0.5 * state.max_offer_mw


def _action(state: Hour, offer_mw: Floats | float) -> Array:
    return (2 * offer_mw / state.max_offer_mw - 1)[:, None]


def _printed_rule(state: Hour) -> Array:
    offer_mw = model.printed_offer_mw(CallOption(*state.terms.T), state.max_offer_mw)
    return _action(state, offer_mw)


def _realised(option: CallOption, luck: Floats) -> Floats:
    """The three prices and the call, from three normal numbers and a uniform one."""
    premium, strike, other, for_call = luck.T
    spot = option.correlation * strike + (1 - option.correlation**2) ** 0.5 * other
    columns = [
        option.premium_per_mw + premium * option.premium_variance**0.5,
        option.strike_per_mwh + strike * option.strike_variance**0.5,
        option.spot_per_mwh + spot * option.spot_variance**0.5,
        for_call < option.exercise_probability,
    ]
    return np.column_stack(columns)
