"""The independent test of an optimised state of the network."""

from dataclasses import dataclass

import numpy as np

from ilmgym.physics.network import Network
from ilmgym.physics.opf_problem import Solution

_TOLERANCE_PU = 1e-6


@dataclass(frozen=True)
class PowerFlowAgrees:
    net: Network
    prefix: str

    def __call__(self, solution: Solution) -> bool:
        net, prefix = self.net, self.prefix
        voltage = solution[prefix + "vm"] * np.exp(1j * solution[prefix + "va"])
        names = ("added_x", "branch_out", "added_b")
        admittance = net.admittance_matrix(*(solution[prefix + name] for name in names))
        power = -solution[prefix + "demand_mw"] - 1j * solution[prefix + "demand_mvar"]
        output = solution[prefix + "gen_mw"] + 1j * solution[prefix + "gen_mvar"]
        np.add.at(power, net.gen_bus, output)
        mismatch = voltage * (admittance @ voltage).conj() - power / net.base_mva
        return bool(abs(mismatch).max() < _TOLERANCE_PU)
