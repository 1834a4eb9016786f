"""Networks, power flow and security checks. No money, no learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.physics.flow.ac import power_flow
    from ilmgym.physics.flow.result import PowerFlow

__all__ = ["Network", "PowerFlow", "power_flow"]

# Loaded on first use, since they import numba.
_MODULES = {"power_flow": "flow.ac", "PowerFlow": "flow.result"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]
