"""What reactive power a generator can give, and the regions into which the market divides it."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Floats, Ints

# Output this close to the edge of the mandatory band is on it, and so is unpaid.
EDGE_MVAR = 1e-3


class Region(IntEnum):
    """The regions of operation, in rising order of reactive output."""

    UNDER = 0
    """Region I: under-excited, from Q_min to the mandatory band."""
    BAND = 1
    """The mandatory band, which is unpaid."""
    OVER = 2
    """Region II: over-excited, from the band to Q_GA."""
    OPPORTUNITY = 3
    """Region III: from Q_GA to Q_GB, at the price of real output."""


REGION_NAMES = ("I", "mandatory", "II", "III")


class Edges(NamedTuple):
    """The edges of the regions in Mvar, in rising order, for one real output of each generator."""

    lowest: Floats
    lead: Floats
    lag: Floats
    heating: Floats
    """Q_GA: the most that needs no cut in real output."""
    highest: Floats
    """Q_GB."""

    def region_of(self, mvar: Floats) -> Ints:
        """The region of each output. An edge belongs to the side that is nearer the band."""
        above = [self.lead - EDGE_MVAR, self.lag + EDGE_MVAR, self.heating + EDGE_MVAR]
        return np.sum([mvar > edge for edge in above], axis=0)

    def span(self, regions: Ints) -> tuple[Floats, Floats]:
        """The least and the most output of each generator in its region: (4.19)."""
        return np.choose(regions, self[:-1]), np.choose(regions, self[1:])


@dataclass(frozen=True, eq=False)
class Capability:
    """The capability curves of a network's generators (El-Samahy 2008, Figure 2.1 and (4.4)).

    The armature circle P^2 + Q^2 = rating^2 and the field circle P^2 + (Q + offset)^2 = radius^2
    cross at the rated point (P_GR, Q_GR). Methods take the generators on the last axis.
    """

    rated_mw: Floats
    rated_mvar: Floats
    field_offset_mvar: Floats
    """V_t^2 / X_s."""
    min_mw: Floats
    min_mvar: Floats
    lead_mvar: Floats
    lag_mvar: Floats
    """With `lead_mvar`, the edges of the mandatory band."""
    opportunity_ratio: Floats
    """Q_GB / Q_GA."""

    @cached_property
    def rating_mva(self) -> Floats:
        return np.hypot(self.rated_mw, self.rated_mvar)

    @cached_property
    def field_radius_mva(self) -> Floats:
        """V_t E_f / X_s."""
        return np.hypot(self.rated_mw, self.rated_mvar + self.field_offset_mvar)

    def most_mvar(self, mw: ArrayLike) -> Floats:
        """The heating limit at a real output: (4.4)."""
        field = _other_leg(self.field_radius_mva, mw) - self.field_offset_mvar
        armature = _other_leg(self.rating_mva, mw)
        return np.maximum(np.minimum(field, armature), np.maximum(self.min_mvar, 0.0))

    def most_mw(self, mvar: Floats) -> Floats:
        """The heating limit at an over-excited reactive output: (5.10)."""
        field = _other_leg(self.field_radius_mva, mvar + self.field_offset_mvar)
        return np.minimum(field, _other_leg(self.rating_mva, mvar))

    def lost_mw(self, mw: Floats, mvar: Floats) -> Floats:
        """The scheduled output that a generator gives up in order to supply `mvar`: (5.11)."""
        return np.where(mvar > self.most_mvar(mw), np.maximum(mw - self.most_mw(mvar), 0.0), 0.0)

    def edges(self, mw: Floats, most_cut: ArrayLike = 1.0) -> Edges:
        """The regions at a schedule, of which at most the share `most_cut` may be lost: (5.12)."""
        heating = self.most_mvar(mw)
        least_mw = np.minimum(np.maximum(mw * (1 - np.asarray(most_cut)), self.min_mw), mw)
        highest = np.minimum(self.opportunity_ratio * heating, self.most_mvar(least_mw))
        return Edges(
            lowest=self.min_mvar + np.zeros_like(heating),
            lead=np.minimum(self.lead_mvar, heating),
            lag=np.minimum(self.lag_mvar, heating),
            heating=heating,
            highest=np.maximum(highest, heating),
        )


def _other_leg(hypotenuse: Floats, leg: ArrayLike) -> Floats:
    return np.sqrt(np.maximum(hypotenuse**2 - np.square(leg), 0.0))
