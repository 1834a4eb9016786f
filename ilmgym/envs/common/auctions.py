"""What the auctions share: one method that pays, and best bids that follow from it."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.core.actions import choice_counts
from ilmgym.core.game import Game
from ilmgym.core.make import make_market, market_class
from ilmgym.core.market import Reference, State, take
from ilmgym.errors import InputError
from ilmgym.params import param

Pricing = Literal["uniform", "pay-as-bid"]

_SETTLED_AT_ONCE = 16_384


def pricing_param() -> Any:
    return param("uniform", "Pay every winner the highest accepted price, or each its own price")


def variant_param(market: str) -> Any:
    return param(None, f"A subclass of {market}, or its registered name, whose `payments` apply")


class ClearedOffers(NamedTuple):
    """The offers of a batch of auctions, once the operator has chosen among them."""

    offer_per_mwh: Floats
    """(batch, offer), like the next three."""
    offered_mw: Floats
    awarded_mw: Floats
    clearing_per_mwh: Floats
    """The highest accepted price of the offer's product, or 0 if none of it is bought."""
    seller: Ints
    """(offer,): a bus number in ILAuction, and a number for each supplier in ReserveAuction."""
    product: Ints
    """(offer,): what is offered. It is 0 throughout where there is one product."""


class AuctionMarket(Game[State]):
    """A game in which a bid is a pair of whole numbers, and the best is found by trying each."""

    reference: Reference = "exact"

    def payments(self, offers: ClearedOffers) -> Floats:
        """What the operator pays for each offer, in $/h, as an array (batch, offer).

        Override this to change the payment rule. The step, the optimum, best responses,
        PettingZoo and `ilmgym.clear(..., variant=...)` all follow it. The awards do not: the
        operator still chooses them as the parameter `pricing` says.
        """
        as_bid = self.params.pricing == "pay-as-bid"
        return (offers.offer_per_mwh if as_bid else offers.clearing_per_mwh) * offers.awarded_mw

    @abstractmethod
    def truthful(self, state: State) -> Array:
        """The single agent's bid at cost."""

    def benchmarks(self) -> dict[str, Callable[[State], Array]]:
        return {"truthful": self.truthful}

    def optimum(self, state: State) -> Array:
        return self._best_bid(
            self.truthful(state), lambda rows, bid: self.value(take(state, rows), bid)
        )

    def best_response(self, state: State, bids: Array, bidder: int) -> Array:
        def payoff(rows: Ints, bid: Ints) -> Floats:
            tried = bids[rows]
            tried[:, bidder] = bid
            return self.settle_bids(take(state, rows), tried).payoff[:, bidder]

        return self._best_bid(self.truthful_bids(state)[:, bidder], payoff)

    @classmethod
    def paying(cls, settings: Any) -> Self:
        """The market whose `payments` a clearing uses, by its settings `variant` and `pricing`."""
        variant = settings.variant or cls
        if not issubclass(found := market_class(variant), cls):
            raise InputError(f"variant: {found.__name__} is not a subclass of {cls.__name__}")
        if (passed_over := {"settle", "settle_bids"} & _overridden(found)) and (
            "payments" not in _overridden(found)
        ):
            raise InputError(
                f"variant: {found.__name__} overrides {min(passed_over)}, which a clearing does "
                "not call; override payments instead"
            )
        given = {"pricing": settings.pricing} if "pricing" in settings.model_fields_set else {}
        if variant is cls:
            return _built_in(cls, settings.pricing)
        return make_market(variant, given)  # type: ignore[return-value]

    def remarks_on_payments(self) -> list[str]:
        """What a clearing says if a variant pays."""
        remark = (
            f"The payments are those of {type(self).__name__}. The awards and the objective are "
            f"those of {self.params.pricing} pricing."
        )
        return [remark] * ("payments" in self._overridden)

    def checked_payments(self, offers: ClearedOffers) -> Floats:
        paid = self.payments(offers)
        if getattr(paid, "shape", None) != offers.awarded_mw.shape:
            raise InputError(
                f"{type(self).__name__}.payments must return an array like offers.awarded_mw, of "
                f"the shape {offers.awarded_mw.shape}, not {np.shape(paid)}"
            )
        return paid

    @cached_property
    def _overridden(self) -> set[str]:
        return _overridden(type(self))

    def _require_one_settlement(self) -> None:
        if "settle" in self._overridden and "settle_bids" not in self._overridden:
            raise InputError(
                f"{type(self).__name__} overrides settle, which pays a single agent, so several "
                "agents would be paid by the old rule; override payments instead, which serves "
                "both, or settle_bids too"
            )

    def _bids_to_try(self) -> Ints:
        return np.indices(tuple(choice_counts(self.action_space))).reshape(2, -1).T

    def _best_bid(self, truthful: Ints, payoff_of: Callable[[Ints, Ints], Floats]) -> Ints:
        """Of the bids with the greatest `payoff_of(rows, bids)`, the nearest to `truthful`."""
        options, best = self._bids_to_try(), np.empty_like(truthful)
        for rows in _chunks(len(truthful), max(1, _SETTLED_AT_ONCE // len(options))):
            parts = [
                payoff_of(rows.repeat(len(some)), np.tile(options[some], (len(rows), 1)))
                for some in _chunks(len(options), _SETTLED_AT_ONCE)
            ]
            payoff = np.hstack([part.reshape(len(rows), -1) for part in parts])
            is_best = payoff >= payoff.max(axis=1, keepdims=True) - self.tolerance / 100
            distance = np.abs(options - truthful[rows, None]).sum(axis=2)
            best[rows] = options[np.where(is_best, distance, np.inf).argmin(axis=1)]
        return best


@cache
def _built_in(market: Any, pricing: Pricing) -> Any:
    """Making a market takes longer than a clearing, so these are kept."""
    return make_market(market, {"pricing": pricing})


def _overridden(market: type) -> set[str]:
    """Those of the methods behind a payoff that a subclass outside ilmgym has replaced."""
    names = ("payments", "settle", "settle_bids", "value")
    foreign = [each for each in market.__mro__ if not each.__module__.startswith("ilmgym.")]
    return {name for name in names for each in foreign if name in vars(each)}


def _chunks(count: int, size: int) -> list[Ints]:
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]
