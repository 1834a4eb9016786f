"""The hooks. Import strings keep cvxpy out of `import ilmgym` until the market is used."""

from pathlib import Path
from typing import Any

import ilmgym


@ilmgym.hookimpl
def ilmgym_markets() -> dict[str, Any]:
    return {
        "Battery": "ilmgym_battery.market:Battery",
        "NodalBidding": "ilmgym_battery.nodal:NodalBidding",
        "FirstRejectedPrice": "ilmgym_battery.variant:FirstRejectedPrice",
    }


@ilmgym.hookimpl
def ilmgym_clearings() -> dict[str, Any]:
    return {"nodal": "ilmgym_battery.nodal:clear_nodal"}


@ilmgym.hookimpl
def ilmgym_policies() -> dict[str, Any]:
    return {"buy_low": "ilmgym_battery.policy:buy_low"}


@ilmgym.hookimpl
def ilmgym_networks() -> dict[str, Any]:
    return {"triangle": lambda: Path(__file__).with_name("triangle.m")}


@ilmgym.hookimpl
def ilmgym_checks() -> dict[str, Any]:
    return {"losses": "ilmgym_battery.check:Losses"}
