"""ReactiveBidding: how far to mark up offers of reactive power."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.days import LoadLevel
from ilmgym.core.game import Game
from ilmgym.core.market import Outcome, Recipe, take, unit_box
from ilmgym.envs.common.calibration import NotReal
from ilmgym.envs.common.columns import (
    named,
    position,
    replaced,
    require,
    require_positive,
    unused_draws,
)
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.reactive.case.procurement import (
    BiddingParams,
    Clearings,
    auction_case,
    bidding_generators,
    calibrated_params,
    uniform_payments,
)
from ilmgym.envs.reactive.case.tables import PAPER_NETWORK, network_remarks
from ilmgym.envs.reactive.model.procurement import Awards
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow, power_flow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Round(NamedTuple):
    season: Ints
    cost_position: Floats
    """(batch, bidder): each private cost, from -1 at the least to 1 at the most."""
    cost: Floats
    """The same, as a multiple of the bidder's listed offers."""


class ReactiveBidding(Game[Round]):
    r"""A generator marks up its offers in the seasonal auction of reactive power.

    ## Description

    Reactive power holds a grid's voltages up. The operator contracts the generators whose reactive
    power adds most to voltage security for its cost, and pays them the highest accepted offer in
    their zone (El-Samahy 2008, chapter 4). A higher offer may raise the price or lose the contract,
    depending on the season's load. Each generator has listed offers, and the bidder's true costs
    are those times a private factor from `least_cost` to `most_cost`.

    A single agent's rivals bid their listed offers, and under PettingZoo all `bidders` choose. By
    default these are the generators at buses 1013 and 1012. Each auction is cleared when it is
    first needed, and kept on disk.

    ## Action

    The action picks one of the multiples in `ladder`. It scales all four listed offers: for being
    available, for absorbing, for supplying, and for supplying so much that real output must be cut.

    ## Observation

    The agent sees its own cost, from -1 to 1, and the season, as a 1 among zeros.

    ## Reward

    The payoff is the payment for the award less its true cost, in dollars an hour. The reward is
    that divided by the bidder's listed cost of supplying all the Mvar that it can at its scheduled
    MW.

    ## Episode

    An episode is 24 independent auctions. With `loads`, the series' range is divided evenly among
    the seasons.

    ## Benchmarks

    `optimal` tries every multiple, and takes the lowest of the best. `truthful` bids the lowest
    multiple that covers its cost, and `idle` the highest of all.
    """

    Params = BiddingParams
    params: BiddingParams
    reference = "local"
    recipe = Recipe(steps=300_000, settings={"ent_coef": 0.01}, fit_steps=100_000)

    def __init__(self, params: BiddingParams) -> None:
        opened = open_network(params)
        case, is_paper = auction_case(opened, params), opened.preset == PAPER_NETWORK
        params, chosen = calibrated_params(opened, case, params)
        generators = bidding_generators(case, params.bidders, is_paper)
        self._buses = buses = case.net.bus_ids[case.net.gen_bus[generators]].tolist()
        super().__init__(params.model_copy(update={"bidders": tuple(buses)}))
        borrowed = "The generators make El-Samahy's offers; set offers=FILE for yours."
        assumed = [borrowed] * (params.offers is None and not is_paper)
        self.remarks = (*network_remarks(opened), *assumed, *chosen)
        self.bidders = tuple(f"generator_{bus}" for bus in buses)
        self.observation_space = unit_box(1 + len(params.seasons))
        self.action_space = spaces.Discrete(len(params.ladder))
        self._ladder = np.array(params.ladder)
        self._clearings = Clearings(case, params, generators, self.payments)
        try:
            self._clearings.require_solutions()
        except NotReal as fault:
            raise InputError(f"{case.net.name}: {fault}; {fault.advice}") from None
        self._load = LoadLevel(params)
        self.days = self._load.days
        heating = case.capability.most_mvar(case.net.gen_mw)
        self._scale = np.maximum(case.offers.or_zero().over_per_mvarh * heating, 1.0)[generators]

    def draw(self, chance: Chance) -> Round:
        count = len(self.params.seasons)
        season = np.minimum(self._load.draw(chance, 0, count).astype(np.int64), count - 1)
        least, most = self.params.least_cost, self.params.most_cost
        seen = chance.uniform(-1.0, 1.0, len(self.bidders))
        return Round(season, seen, least + (most - least) * (seen + 1) / 2)

    def observe(self, state: Round) -> Array:
        return self.observe_bidders(state)[:, 0]

    @property
    def bidder_observation_space(self) -> spaces.Box:
        if self.overrides("settle") and not self.overrides("settle_bids"):
            raise InputError(
                f"{type(self).__name__} overrides settle, which pays a single agent, so several "
                "agents would be paid by the old rule; override payments instead, which serves both"
            )
        return self.observation_space

    @classmethod
    def overrides(cls, method: str) -> bool:
        return getattr(cls, method) is not getattr(ReactiveBidding, method)

    def observe_bidders(self, state: Round) -> Array:
        seen = np.zeros((*state.cost_position.shape, 1 + len(self.params.seasons)))
        seen[..., 0] = state.cost_position
        seen[np.arange(len(seen)), :, 1 + state.season] = 1.0
        return seen

    def payments(self, awards: Awards) -> Floats:
        """What each generator is paid, in $/h as (batch, generator): its zone's uniform prices.

        Override this for another rule, such as `awards.paid_at(awards.offers)` for pay-as-bid. The
        step, the optimum, best responses, PettingZoo and `clear` all follow. The operator still
        chooses the awards as if it paid uniform prices.
        """
        return uniform_payments(awards)

    def settle(self, state: Round, action: Array) -> Outcome:
        outcome = self.settle_bids(state, self._against_listed(action))
        details = {name: values[:, 0] for name, values in outcome.details.items()}
        return Outcome(outcome.payoff[:, 0], details=details)

    def settle_bids(self, state: Round, bids: Array) -> Outcome:
        results, cost = self._clearings.results(state.season, bids), state.cost
        details = {
            "price": results.price_per_mvarh,
            "markup": self._ladder[bids] / cost,
            "mvar": results.mvar,
            "payment_per_h": results.payment_per_h,
        }
        return Outcome(results.payment_per_h - cost * results.listed_cost_per_h, details=details)

    def optimum(self, state: Round) -> Array:
        rows, rungs = np.indices((len(state.season), len(self._ladder))).reshape(2, -1)
        values = self.value(take(state, rows), rungs).reshape(-1, len(self._ladder))
        return values.round(7).argmax(axis=1)

    def best_response(self, state: Round, bids: Array, bidder: int) -> Array:
        return self._payoff_by_rung(state, bids, bidder).round(7).argmax(axis=1)

    def truthful_bids(self, state: Round) -> Array:
        return np.minimum(np.searchsorted(self._ladder, state.cost), len(self._ladder) - 1)

    def payoff_scale(self, state: Round) -> float:
        return self._scale[0]

    def bidder_scale(self, state: Round) -> Floats:
        return np.broadcast_to(self._scale, state.cost_position.shape)

    def idle(self, state: Round) -> Array:
        return np.full(len(state.season), len(self._ladder) - 1)

    def benchmarks(self) -> dict[str, Callable[[Round], Array]]:
        return {"truthful": self._truthful}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        seasons = (f"season of {load:.10g} times the load (1 or 0)" for load in self.params.seasons)
        return ["own cost (multiple of the listed offers, scaled)", *seasons]

    @cached_property
    def action_names(self) -> Sequence[str]:
        return ["offer (index of a multiple in `ladder`)"]

    def read_scenario(self, state: Round) -> dict[str, Array]:
        costs = named(self._named("cost_multiple"), state.cost)
        if self.params.least_cost == self.params.most_cost:  # the draw is seen, but changes nothing
            costs |= named(unused_draws(len(self.bidders)), state.cost_position)
        return {"load_level": np.array(self.params.seasons)[state.season], **costs}

    def with_scenario(self, state: Round, values: Mapping[str, Array]) -> Round:
        params, seasons, names = (
            self.params,
            np.array(self.params.seasons),
            self._named("cost_multiple"),
        )
        level = values.get("load_level", seasons[state.season])
        season = abs(level[:, None] - seasons).argmin(axis=1)
        listed = ", ".join(f"{each:g}" for each in seasons)
        rule = f"give one of {listed}; the parameter `seasons` sets that list"
        require(abs(level - seasons[season]) < 1e-6, "load_level", level, rule)
        cost = replaced(names, state.cost, values)
        require_positive(names, cost)
        noise = replaced(unused_draws(len(self.bidders)), state.cost_position, values, -1, 1)
        seen = position(cost, params.least_cost, params.most_cost, noise)
        return Round(season, seen, cost)

    def itemise_action(self, state: Round, action: Array) -> dict[str, Array]:
        """The agent's four offers, and every bidder's award."""
        clearings, bus, multiple = self._clearings, self._buses[0], self._ladder[action]
        listed = clearings.case.offers._asdict().items()
        offers = {name: price[clearings.bidders[0]] for name, price in listed}
        awarded = clearings.results(state.season, self._against_listed(action)).mvar
        return {
            f"offer_multiple_bus_{bus}": multiple,
            **{f"offer_{name}_bus_{bus}": multiple * it for name, it in offers.items() if it >= 0},
            **named(self._named("awarded_mvar"), awarded),
        }

    def flow_after(self, state: Round, action: Array) -> PowerFlow:
        clearings, net = self._clearings, self._clearings.case.net
        rounds, rows = np.unique(np.c_[state.season, action], axis=0, return_inverse=True)
        inputs = []
        for season, rung in rounds.tolist():
            (cleared,) = clearings.procurements(season, self._against_listed(np.array([rung])))
            at = clearings.nets[season]
            inputs.append((at.load_mw, at.load_mvar, at.gen_mw, cleared.vm[net.gen_bus]))
        load_mw, load_mvar, gen_mw, gen_vm = (
            np.array(each)[rows.ravel()] for each in zip(*inputs, strict=True)
        )
        return power_flow(net, load_mw, load_mvar, gen_mw=gen_mw, gen_vm=gen_vm)

    def _named(self, quantity: str) -> list[str]:
        return [f"{quantity}_bus_{bus}" for bus in self._buses]

    def describe_action(self, state: Round, action: Array) -> dict[str, Array]:
        return {"offer (multiple of the listed one)": self._ladder[action]}

    def plot(self, figure: "Figure", state: Round, action: Array) -> None:
        season, bids = int(state.season[0]), self._against_listed(action)
        case, bidder = self._clearings.case, self._clearings.bidders[0]
        cleared = self._clearings.procurements(season, bids)[0]
        rivals = np.flatnonzero(case.price_zones == case.price_zones[bidder])
        offers = self._clearings.offers(bids[0]).over_per_mvarh
        zone, ladder = figure.subplots(1, 2)
        colours = np.where(rivals == bidder, "C1", "C0").tolist()
        zone.barh(range(len(rivals)), cleared.mvar[rivals], color=colours)
        names = [f"{case.net.bus_ids[case.net.gen_bus[g]]} at {offers[g]:.2f}" for g in rivals]
        zone.set_yticks(range(len(rivals)), names)
        zone.set(xlabel="Award (Mvar)", ylabel="Bus and offer (\\$/Mvarh)")
        zone.set_title(f"The agent (orange) at {self.params.seasons[season]:g} times the load")
        rungs = np.arange(len(self._ladder))
        colours = np.where(rungs == action[0], "C1", "0.7").tolist()
        ladder.bar(rungs, self._payoff_by_rung(state, bids, 0)[0], color=colours)
        ladder.set_xticks(rungs, [f"{multiple:g}" for multiple in self._ladder])
        ladder.set(xlabel="Offer (multiple of the listed one)", ylabel="Profit (\\$/h)")
        ladder.set_title(f"Its true cost is {state.cost[0, 0]:.2f} times its listed offer")

    def _truthful(self, state: Round) -> Array:
        return self.truthful_bids(state)[:, 0]

    def _against_listed(self, action: Array) -> Ints:
        bids = np.full((len(action), len(self.bidders)), -1)
        bids[:, 0] = action
        return bids

    def _payoff_by_rung(self, state: Round, bids: Array, bidder: int) -> Floats:
        count = len(self._ladder)
        tries = np.repeat(bids, count, axis=0)
        tries[:, bidder] = np.tile(np.arange(count), len(bids))
        repeated = take(state, np.arange(len(bids)).repeat(count))
        return self.settle_bids(repeated, tries).payoff[:, bidder].reshape(-1, count)
