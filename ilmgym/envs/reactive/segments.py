"""Reactive output in an optimisation model, as a sum of segments between the regions' edges.

Holding a generator to a region, (4.19)-(4.21) and (5.7)-(5.9), is then only a change of bounds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Expression, Model


def add_segments(model: Model, net: Network, names: Sequence[str]) -> list[Expression]:
    """A variable for each named segment: how far each generator's output reaches into it."""
    return [model.variable(name, net.n_gen, 0, 0, scale=net.base_mva) for name in names]


def filled(names: Sequence[str], knots: Sequence[Floats], mvar: Floats) -> dict[str, Floats]:
    """The segments, which lie between successive `knots`, that add up to `mvar`."""
    ends = zip(names, knots[:-1], knots[1:], strict=True)
    return {name: np.clip(mvar, start, end) - start for name, start, end in ends}


def segment_bounds(
    names: Sequence[str], knots: Sequence[Floats], least: Floats, most: Floats
) -> dict[str, tuple[Any, Any]]:
    """The bounds that keep each output between `least` and `most`."""
    lower, upper = filled(names, knots, least), filled(names, knots, most)
    return {name: (lower[name], upper[name]) for name in names}
