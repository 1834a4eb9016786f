"""Series compensators (TCSC) and static var compensators (SVC) in the steady state."""

from typing import Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.physics.network import Network


class Device(NamedTuple):
    """A reactance added to a branch (19, A.1), or a susceptance at a bus (20, A.7), in p.u."""

    kind: Literal["tcsc", "svc"]
    place: int
    """The position of the branch or bus."""
    min_pu: float
    max_pu: float
    transformer_x_pu: float = 0.0
    """An SVC's coupling transformer."""
    slope_pu: float = 0.0
    """An SVC's slope reactance."""
    min_reference_pu: float = -np.inf
    max_reference_pu: float = np.inf
    """The range of an SVC's reference voltage."""

    def name(self, net: Network) -> str:
        if self.kind == "tcsc":
            return f"TCSC {net.branch_names[self.place]}"
        return f"SVC {net.bus_ids[self.place]}"

    @property
    def limits_reference(self) -> bool:
        return self.min_reference_pu > -np.inf or self.max_reference_pu < np.inf

    @property
    def grid_range_pu(self) -> tuple[float, float]:
        """The range that the grid sees, through any transformer."""
        low, high = (b / (1 - self.transformer_x_pu * b) for b in (self.min_pu, self.max_pu))
        return low, high

    def own_setting_pu(self, grid_pu: float) -> float:
        return grid_pu / (1 + self.transformer_x_pu * grid_pu)

    def reference_pu(self, grid_pu: float, vm: float) -> float:
        """(A.6), |V| = Vref + a I, solved for Vref. A capacitor draws I = -B |V|."""
        return vm * (1 + self.slope_pu * grid_pu)


def grid_ranges(devices: tuple[Device, ...]) -> Floats:
    """The least settings, and the greatest."""
    return np.array([device.grid_range_pu for device in devices]).reshape(-1, 2).T
