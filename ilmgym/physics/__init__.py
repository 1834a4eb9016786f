"""Networks, power flow and security checks. No money, no learning."""

from typing import TYPE_CHECKING

from ilmgym.exports import lazily
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.physics.dc_flow import outage_factors, transfer_factors
    from ilmgym.physics.flow.ac import PowerFlow, power_flow
    from ilmgym.physics.opf.standard import OptimalPowerFlow, optimal_power_flow

__all__ = [
    "Network",
    "OptimalPowerFlow",
    "PowerFlow",
    "optimal_power_flow",
    "outage_factors",
    "power_flow",
    "transfer_factors",
]

__getattr__ = lazily(
    __name__,
    {
        "dc_flow": ["outage_factors", "transfer_factors"],
        "flow.ac": ["PowerFlow", "power_flow"],
        "opf.standard": ["OptimalPowerFlow", "optimal_power_flow"],
    },
)
