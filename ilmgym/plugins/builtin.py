"""What ilmgym itself provides, through the same hooks as any plugin."""

from collections.abc import Mapping
from typing import Any

from ilmgym.plugins.hooks import hookimpl

CORRECTED_MARKETS = {"TransientStability": "TransientStability-v1"}
"""Bare names that have left their -v0, because its results were wrong."""


@hookimpl
def ilmgym_markets() -> Mapping[str, str]:
    return {
        "ReserveBidding": "ilmgym.envs.reserve.env.bidding:ReserveBidding",
        "ReserveAuction": "ilmgym.envs.reserve.env.auction:ReserveAuction",
        "ContractChoice": "ilmgym.envs.contracts.env.choice:ContractChoice",
        "ContractDesign": "ilmgym.envs.contracts.env.design:ContractDesign",
        "ILAuction": "ilmgym.envs.il_auction.env:ILAuction",
        "CongestionRelief": "ilmgym.envs.congestion.env.relief:CongestionRelief",
        "VoltageStability": "ilmgym.envs.congestion.env.stability:VoltageStability",
        "TransientStability-v0": "ilmgym.envs.congestion.env.stability:TransientStabilityV0",
        "TransientStability-v1": "ilmgym.envs.congestion.env.stability:TransientStability",
        "PeakDispatch": "ilmgym.envs.peak.env:PeakDispatch",
        "FactsDispatch": "ilmgym.envs.facts.env:FactsDispatch",
        "ReactiveBidding": "ilmgym.envs.reactive.env.bidding:ReactiveBidding",
        "ReactiveDispatch": "ilmgym.envs.reactive.env.dispatch:ReactiveDispatchV0",
        "ReactiveDispatch-v1": "ilmgym.envs.reactive.env.dispatch:ReactiveDispatch",
        "ContractPortfolio": "ilmgym.envs.portfolio.env.market:ContractPortfolio",
        "FlexiblePlant": "ilmgym.envs.plant.env:FlexiblePlant",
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
        name: f"ilmgym.experiments.evaluation.policies:{name}"
        for name in ("optimal", "constant", "random", "idle")
    }


@hookimpl
def ilmgym_clearings() -> Mapping[str, str]:
    return {
        "reserve": "ilmgym.envs.reserve.clear:clear_reserve_market",
        "il-auction": "ilmgym.envs.il_auction.clear:clear_il_auction",
        "congestion": "ilmgym.envs.congestion.clear:clear_congestion",
        "peak": "ilmgym.envs.peak.clear:clear_peak",
        "portfolio": "ilmgym.envs.portfolio.clear:clear_portfolio",
        "facts": "ilmgym.envs.facts.clear:clear_facts",
        "reactive-procurement": "ilmgym.envs.reactive.clear:clear_procurement",
        "reactive-dispatch": "ilmgym.envs.reactive.clear:clear_dispatch",
    }


PAPERS = {
    "wu": (
        "reserve.paper",
        "congestion.paper.security",
        "congestion.paper.dispatch",
    ),
    "liao": ("peak.paper",),
    "tuan": ("il_auction.paper",),
    "el-samahy": ("reactive.paper.procurement", "reactive.paper.dispatch"),
    "yousefi": ("facts.paper",),
}
"""The modules of `ilmgym.envs` whose `figures()` recompute each paper."""
