"""ReserveBidding: how much load to offer as a call option."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats
from ilmgym.core.chance import Chance
from ilmgym.core.days import SeriesParams
from ilmgym.core.market import Market, Outcome, Recipe, unit_box
from ilmgym.envs.reserve import model
from ilmgym.envs.reserve.case import SpotPrices
from ilmgym.envs.reserve.model import CallOption, Parabola
from ilmgym.params import param

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WU = CallOption()
_OBSERVED = (
    "spot_per_mwh",
    "spot_variance",
    "strike_per_mwh",
    "strike_variance",
    "premium_per_mw",
    "exercise_probability",
    "load_mw",
    "customer_type",
    "risk_aversion",
)
_SHARES = ("exercise_probability", "customer_type")


class BiddingParams(SeriesParams):
    spread: float = param(0.5, "How far each observed quantity varies, as a share", ge=0, lt=1)
    settlement: Literal["expected", "sampled"] = param("expected", "How the payoff is settled")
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
    exercise_probability: float = param(_WU.exercise_probability, "Chance of a call", ge=0, le=1)
    premium_variance: float | None = param(None, "If unset, the strike's", "($/MW)²", ge=0)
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


class ReserveBidding(Market[Hour]):
    r"""A price-taking load offers part of its consumption as reserve.

    ## Description

    The offer of $x$ MW is a call option (Wu 2008, section 3.4). It earns the premium $\rho_p$, and
    with probability $p$ it is called at the strike $\rho_e$. The rest of the load, $y = x_o - x$,
    is bought at the spot price $\rho_r$. The customer weighs benefit against risk:

    $$U = \rho_p x + p\,[\rho_e x - K_1 x^2 - K_2 (1 - \theta) x] + A y^2 + B y + C - \rho_r y
    - \varpi\,(\sigma_p^2 x^2 + p^2 \sigma_e^2 x^2 + \sigma_r^2 y^2
    - 2 \mu p \sigma_e \sigma_r x y)$$

    Nine quantities vary uniformly by `spread` around their parameters, which default to Wu's case.
    With `prices`, the spot price and its variance are those of the 24 hours before each interval
    of the series. The other two variances are then multiplied by the training days' median
    variance over `spot_variance`, which keeps the risks in proportion in any market.

    ## Action

    One number: -1 offers nothing and 1 offers `max_offer_mw`, or the whole load if that is less.

    ## Observation

    From -1 to 1: the spot price and its variance, the strike and its variance, the premium, the
    chance of a call, the load, the customer's type and its risk aversion.

    ## Reward

    The payoff is $U$ in dollars. With `settlement="sampled"` the three prices and the call are
    drawn and the risk term stays, so the mean is still $U$; regret is always in $U$. The reward
    is the gain over offering nothing, as a share of the most that the offer can move $U$. At Wu's
    risk aversion the variance term outweighs the benefit, so $U$ is millions below zero.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the closed form, which takes the better end where $U$ is not concave. `paper` is
    eq. 3.14 as printed. `idle` offers nothing.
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
        self._spot = None
        if params.prices is not None:
            self._spot = SpotPrices(params.prices, params.price_column, params)
            self.days = self._spot.days

    def draw(self, chance: Chance) -> Hour:
        observation = chance.uniform(-1.0, 1.0, len(_OBSERVED)) * (self.params.spread > 0)
        option = self._option(observation)
        if self._spot is not None:
            rows = self._spot.days.draw(chance)
            observation[:, 0], observation[:, 1] = self._spot.observe(rows)
            proportion = self._spot.typical_variance / self.params.spot_variance
            option = option._replace(
                spot_per_mwh=self._spot.mean_per_mwh[rows],
                spot_variance=self._spot.variance[rows],
                strike_variance=option.strike_variance * proportion,
                premium_variance=option.premium_variance * proportion,
            )
        terms = np.empty((len(option), chance.size))
        for row, term in zip(terms, option, strict=True):
            row[:] = term
        settled = expected = model.utility_parabola(option)
        if self.params.settlement == "sampled":
            settled = _sampled_utility(option, chance)
        max_offer_mw = np.minimum(self.params.max_offer_mw, option.load_mw)
        return Hour(terms.T, observation, max_offer_mw, expected, settled)

    def _option(self, positions: Floats) -> CallOption:
        """The terms, with each observed one at its position from -1 to 1 in its range."""
        terms = {name: getattr(self.params, name) for name in CallOption._fields}
        for name, position in zip(_OBSERVED, positions.T, strict=True):
            middle = terms[name]
            room = min(middle, 1 - middle) if name in _SHARES else abs(middle)
            terms[name] = middle + self.params.spread * room * position
        if terms["premium_variance"] is None:
            terms["premium_variance"] = terms["strike_variance"]
        return CallOption(**terms)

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
            axes.plot(offer_mw, gain.at(offer_mw), marker, markersize=12, label=text)
        axes.set(xlabel="Reserve offered (MW)", ylabel="Utility gained (\\$/h)")
        axes.legend()


def _offer_mw(state: Hour, action: Array) -> Floats:
    return (action[:, 0] + 1.0) * 0.5 * state.max_offer_mw


def _action(state: Hour, offer_mw: Floats | float) -> Array:
    return (2 * offer_mw / state.max_offer_mw - 1)[:, None]


def _printed_rule(state: Hour) -> Array:
    offer_mw = model.printed_offer_mw(CallOption(*state.terms.T), state.max_offer_mw)
    return _action(state, offer_mw)


def _sampled_utility(option: CallOption, chance: Chance) -> Parabola:
    """The benefit at drawn prices and a drawn call, less the same risk term."""
    premium, strike, other = chance.normal(3).T
    spot = option.correlation * strike + (1 - option.correlation**2) ** 0.5 * other
    drawn = option._replace(
        premium_per_mw=option.premium_per_mw + premium * option.premium_variance**0.5,
        strike_per_mwh=option.strike_per_mwh + strike * option.strike_variance**0.5,
        spot_per_mwh=option.spot_per_mwh + spot * option.spot_variance**0.5,
    )
    return model.utility_parabola(drawn, chance.random() < option.exercise_probability)
