"""Networks, power flow and security checks. No money, no learning."""

from typing import TYPE_CHECKING

from ilmgym.exports import lazily
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.physics.dc_flow import outage_factors, transfer_factors
    from ilmgym.physics.flow.ac import PowerFlow, power_flow

__all__ = ["Network", "PowerFlow", "outage_factors", "power_flow", "transfer_factors"]

__getattr__ = lazily(
    __name__,
    {
        "dc_flow": ["outage_factors", "transfer_factors"],
        "flow.ac": ["power_flow"],
        "flow.result": ["PowerFlow"],
    },
)
