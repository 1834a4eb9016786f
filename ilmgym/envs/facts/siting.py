"""Where a network that comes without devices gets a TCSC and an SVC."""

import numpy as np

from ilmgym.envs.facts.devices import Device
from ilmgym.physics.dc_flow import dc_flow
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.topology import bridges

_MOST_COMPENSATION = 0.5  # appendix A.1
_SVC_OVER_LARGEST_LOAD = 0.5  # as in the paper's case: 15 Mvar, and 30 MW at bus 8


def default_devices(net: Network) -> tuple[Device, ...]:
    """A TCSC on the most loaded branch of any loop, and an SVC at the lowest free voltage."""
    devices = []
    flow_mw = abs(dc_flow(net).from_mw[0])
    looped = ~bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)
    if len(branches := np.flatnonzero(looped & (net.branch_x > 0))):
        ranked = np.lexsort((flow_mw[branches], (flow_mw / net.rating_mva)[branches]))
        branch = int(branches[ranked[-1]])
        reach = _MOST_COMPENSATION * float(net.branch_x[branch])
        devices.append(Device("tcsc", branch, -reach, reach))
    if len(buses := np.setdiff1d(np.arange(net.n_bus), net.gen_bus[net.gen_regulates])):
        flow = power_flow(net)
        vm = flow.vm[0] if flow.solved[0] else net.vm_start
        reach = _SVC_OVER_LARGEST_LOAD * float(net.load_mw.max()) / net.base_mva
        devices.append(Device("svc", int(buses[vm[buses].argmin()]), -reach, reach))
    return tuple(devices)
