"""What ilmgym itself provides, through the same hooks as any plugin."""

from collections.abc import Mapping
from typing import Any

from ilmgym.plugins.hooks import hookimpl


@hookimpl
def ilmgym_markets() -> Mapping[str, str]:
    return {
        "ReserveBidding": "ilmgym.envs.reserve.env.bidding:ReserveBidding",
        "ReserveAuction": "ilmgym.envs.reserve.env.auction:ReserveAuction",
        "ContractChoice": "ilmgym.envs.contracts.env.choice:ContractChoice",
        "ContractDesign": "ilmgym.envs.contracts.env.design:ContractDesign",
        "ILAuction": "ilmgym.envs.il_auction.env:ILAuction",
        "CongestionRelief": "ilmgym.envs.congestion.env:CongestionRelief",
        "VoltageStability": "ilmgym.envs.congestion.stability:VoltageStability",
        "TransientStability": "ilmgym.envs.congestion.stability:TransientStability",
        "PeakDispatch": "ilmgym.envs.peak.env:PeakDispatch",
        "FactsDispatch": "ilmgym.envs.facts.env:FactsDispatch",
        "ReactiveBidding": "ilmgym.envs.reactive.env.bidding:ReactiveBidding",
        "ReactiveDispatch": "ilmgym.envs.reactive.env.dispatch:ReactiveDispatch",
    }


@hookimpl
def ilmgym_networks() -> Mapping[str, Any]:
    from ilmgym.data.networks.sources import BUNDLED, standard_cases

    return {**BUNDLED, **standard_cases()}


@hookimpl
def ilmgym_checks() -> Mapping[str, str]:
    return {
        "thermal": "ilmgym.physics.checks.thermal:Thermal",
        "voltage": "ilmgym.physics.checks.voltage:Voltage",
        "vsm": "ilmgym.physics.checks.vsm:VoltageStabilityMargin",
        "cct": "ilmgym.plugins.cct:CctFromFile",
    }


@hookimpl
def ilmgym_policies() -> Mapping[str, str]:
    return {
        name: f"ilmgym.experiments.benchmarks:{name}"
        for name in ("optimal", "constant", "random", "idle")
    }
