"""The `cct` check with its machines read from a file."""

from pathlib import Path
from typing import Any

from ilmgym.data.networks.machines import new_england_fault, new_england_machines, read_machines
from ilmgym.data.networks.sources import has_layout_of
from ilmgym.params import param
from ilmgym.physics.checks.cct import CctParams, CriticalClearingTime
from ilmgym.physics.network import Network


class CctFileParams(CctParams):
    machines: str | Path | None = param(
        None, "A table of bus, h_s and xd_prime_pu, on the system base"
    )


class CctFromFile(CriticalClearingTime):
    """The machines stay in step after a fault that lasts for the required time.

    `value` is the critical clearing time in seconds. On the New England 39-bus system, the
    defaults are its standard machines and Wu's fault: at bus 16, cleared by opening 16-17.
    """

    Params = CctFileParams

    def __init__(self, network: Network, params: Any = None) -> None:
        chosen: Any = params if isinstance(params, self.Params) else self.Params.parse(params or {})
        machines = None if chosen.machines is None else read_machines(chosen.machines, network)
        if has_layout_of(network, "ne39_wu"):
            machines = machines or new_england_machines(network)
            if chosen.fault is None and chosen.trip is None:
                chosen = chosen.model_copy(update=new_england_fault(network))
        super().__init__(network, chosen, machines)
