"""The public path of the DC approximation, which also gives the AC power flow a first guess."""

from ilmgym.physics.flow.dc import DcFlow, dc_flow, outage_factors, transfer_factors

__all__ = ["DcFlow", "dc_flow", "outage_factors", "transfer_factors"]
