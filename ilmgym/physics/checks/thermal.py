"""Branch ratings."""

from typing import Any

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.params import Params, param
from ilmgym.physics.checks.base import Check, Sensitivity
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.network import Network
from ilmgym.physics.sensitivities import Slopes, loading_slopes


class ThermalParams(Params):
    max_loading_percent: float = param(
        100.0, "The share of its rating a branch may carry", "%", gt=0
    )


class Thermal(Check):
    """No branch carries more than its rating: current, MVA or MW, as the network states.

    There is a margin for each rated branch, and `value` is the highest loading.
    """

    Params = ThermalParams
    unit = "% of rating"

    def __init__(self, network: Network, params: Any = None) -> None:
        super().__init__(network, params)
        self.branches = np.flatnonzero(np.isfinite(network.rating_mva))
        self.labels = tuple(f"branch {network.branch_names[k]}" for k in self.branches)
        if not self.labels:
            self.remarks = (f"No branch of {network.name} has a rating.",)

    def margins(self, flow: PowerFlow) -> Floats:
        loading = flow.loading.take(self.branches, axis=1)  # in C order, as kernels want it
        return 1 - loading * (100 / self.params.max_loading_percent)

    def slopes(self, flow: PowerFlow, scenarios: Ints, margins: Ints) -> Sensitivity:
        slopes = loading_slopes(flow, scenarios, self.branches[margins])
        if slopes is None:
            return super().slopes(flow, scenarios, margins)
        scale = -100 / self.params.max_loading_percent
        return self._by_controls(flow, scenarios, Slopes._make(scale * each for each in slopes))

    def value(self, margins: Floats) -> Floats:
        return (1 - margins.min(axis=1, initial=1.0)) * self.params.max_loading_percent
