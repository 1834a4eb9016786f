"""What an auction is given, and what it decides."""

from dataclasses import dataclass
from hashlib import blake2b
from typing import Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Floats

Objective = Literal["nils", "pils", "payment", "compromise"]
MEASURES: tuple[Objective, ...] = ("nils", "pils", "payment")
"""Equations (6), (7) and (8), in the order of every triple of weights or scales."""


class Auction(NamedTuple):
    """Offers, and the requirements `effect @ awarded_mw >= need_mw` that they are to meet.

    A requirement is one direction of a line's limit (11), or the reserve (12).
    """

    effect: Floats
    """(requirement, offer): the MW of relief for each MW interrupted; negative for counter-flow."""
    need_mw: Floats
    """The overload before any interruption; negative where there is room."""
    price_per_mwh: Floats
    quantity_mw: Floats
    lot: Floats
    """Each offer's draw in [0, 1). The lower wins a tie that nothing else settles."""


@dataclass(frozen=True)
class Awards:
    awarded_mw: Floats
    price_per_mwh: float
    """The uniform price (15): the highest accepted offer, or 0 if none is accepted."""
    objective: float
    """The minimised value: a count, MW, $/h or the compromise (9)."""
    unrelieved_mw: float
    """The overload and missing reserve, summed, that no choice of offers removes."""
    gap: float
    """The share of `objective` by which the optimum may lie below it: 0 when proved."""
    method: Literal["kernel", "milp"]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.awarded_mw))

    @property
    def interrupted_mw(self) -> float:
        return float(self.awarded_mw.sum())

    @property
    def payment_per_h(self) -> float:
        return self.price_per_mwh * self.interrupted_mw


def draw_lot(*identity: object) -> float:
    """A draw in [0, 1) that depends on what an offer is, and not on its place in a list."""
    digest = blake2b(repr(identity).encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48
