"""The independent test of an optimised state of the network."""

from dataclasses import dataclass

import numpy as np

from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.opf.problem import Solution

_MISMATCH_PU = 1e-6
_AGREEMENT_PU = 1e-5


@dataclass(frozen=True)
class PowerFlowAgrees:
    """Whether the power flow, given a solution's set-points, has its voltages and its output."""

    net: Network
    prefix: str

    def __call__(self, solution: Solution) -> bool:
        net, prefix = self.net, self.prefix
        vm, mw, mvar = (solution[prefix + name] for name in ("vm", "gen_mw", "gen_mvar"))
        voltage = vm * np.exp(1j * solution[prefix + "va"])
        flow = power_flow(
            net,
            solution[prefix + "demand_mw"],
            solution[prefix + "demand_mvar"],
            gen_mw=mw,
            gen_mvar=mvar,
            gen_vm=vm[net.gen_bus],
            tcsc_x=solution[prefix + "added_x"],
            svc_b=solution[prefix + "added_b"],
            branch_out=solution[prefix + "branch_out"] > 0.5,
            start=voltage,  # so that a point at the nose of the PV curve can pass
            tolerance=_MISMATCH_PU,
        )
        # By bus, since the power flow has its own way of sharing a bus's output.
        output_gap = np.zeros(net.n_bus, complex)
        np.add.at(output_gap, net.gen_bus, flow.gen_mw[0] - mw + 1j * (flow.gen_mvar[0] - mvar))
        voltage_gap = np.where(flow.vm[0] == 0, 0, flow.voltage[0] - voltage)  # 0 if cut off
        gap = max(abs(output_gap).max() / net.base_mva, abs(voltage_gap).max())
        return bool(flow.converged[0] and gap < _AGREEMENT_PU)
