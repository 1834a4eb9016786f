"""What is pinned. A name begins with its environment or clearing, so that `-k` selects it."""

import pytest


def _named(modes):
    """{name: [settings, ...]} as {case: (name, settings)}. Settings read as `--set` takes them."""
    return {
        "-".join([name, *text.split()]): (name, dict(pair.split("=", 1) for pair in text.split()))
        for name, texts in modes.items()
        for text in texts
    }


ENVIRONMENTS = _named(
    {
        "ReserveBidding": [
            "",
            "settlement=sampled",
            "risk_aversion=-0.01 correlation=0.4",
            "prices=series.csv price_column=price",
        ],
        "ReserveAuction": ["", "method=sequential", "hide_rivals=true"],
        "ContractChoice": [
            "",
            "rule=published",
            "quantity=dispatch cases=2 type_step=0.3",
            "quantity=dispatch cases=2 type_step=0.3 rule=published",
            "quantity=dispatch cases=2 type_step=0.3 network=case30",
        ],
        "ContractDesign": ["", "pricing=cost", "type_count=4"],
        "ILAuction": [
            "",
            "objective=nils",
            "objective=pils",
            "objective=compromise",
            "balancing=4011 reserve_mw=50",
            "loads=series.csv load_column=load",
            "network=case30",
            "network=case14",
            "network=case57",
        ],
        "CongestionRelief": [
            "",
            "mode=corrective",
            "mode=both",
            "means=curtailment",
            "means=redispatch",
            "checks=thermal,voltage",
            "loads=series.csv load_column=load",
            "network=case30",
        ],
        "VoltageStability": ["", "mode=corrective", "mode=both", "network=case14"],
        "TransientStability": ["", "means=redispatch", "network=case9 required_cct_s=0.45"],
        "PeakDispatch": [
            "",
            "rule=published",
            "loads=series.csv load_column=load load_levels=3",
            "network=case14 load_levels=3",
            "network=case24_ieee_rts load_levels=2",
        ],
        "FactsDispatch": [
            "",
            "dr=false",
            "facts=false",
            "payment=signed set_points=network",
            "network=case14",
        ],
        "ReactiveBidding": [
            "",
            "seasons=1.03 ladder=1,3 pricing=system",
            "seasons=1.03 ladder=1,3 rule=printed",
            "seasons=1.03 ladder=1,3 network=case14",
        ],
        "ReactiveDispatch": ["", "objective=5.17", "network=case14"],
    }
)

GAMES = _named(
    {
        "ReserveAuction": ["", "method=sequential bidders=2"],
        "ILAuction": ["", "objective=pils", "network=case30"],
        "ReactiveBidding": ["seasons=1.03 ladder=1,3", "seasons=1.03 ladder=1,3 network=case14"],
    }
)

CLEARINGS = _named(
    {
        "reserve": ["", "load=false", "method=sequential", "solver=milp"],
        "il-auction": [
            "",
            "case=B objective=nils",
            "case=C objective=compromise balancing=4011",
            "case=D objective=pils",
            "network=case30 load_scale=1.35",
        ],
        "congestion": [
            "",
            "outage=2-5",
            "outage=2-5 mode=corrective rule=published",
            "outage=2-5 mode=both corrective_share=0.2",
            "network=ne39_wu checks=thermal,vsm required_vsm_percent=9",
            "network=ne39_wu checks=cct required_cct_s=0.17",
            "network=case30 outage=4-6 starts=1",
        ],
        "peak": ["", "policy=myopic", "rule=published", "network=case14"],
        "facts": ["", "dr=false", "facts=false", "payment=signed starts=1", "network=case14"],
        "reactive-procurement": [
            "outages=none",
            "outages=none pricing=system rule=printed",
            "network=case14",
        ],
        "reactive-dispatch": ["", "case=stressed", "objective=5.17", "network=case14"],
    }
)

# Those that take seconds once kernels are compiled.
SLOW = (
    "ContractChoice-quantity=dispatch-cases=2-type_step=0.3-network=case30",
    "il-auction-network=case30-load_scale=1.35",
    "peak-network=case14",
    "ReactiveBidding",
    "congestion-network=ne39_wu-checks=cct-required_cct_s=0.17",
    "congestion-network=case30-outage=4-6-starts=1",
    "networks",
)


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]


# What the manual shows by its full path, beside the names that `__all__` lists.
NAMES = {
    "ilmgym.testing": ["check_market"],
    "ilmgym.cli": ["main"],
    "ilmgym.physics.opf": ["Model", "add_grid", "generation_cost", "pick", "scatter"],
    "ilmgym.physics.contingencies": ["screen"],
    "ilmgym.physics.dc_flow": ["dc_flow", "outage_factors", "transfer_factors"],
    "ilmgym.physics.sensitivities": ["Sensitivities"],
    "ilmgym.plugins.checks": ["make_checks"],
    "ilmgym.experiments.clear": ["clear"],
    "ilmgym.clearing.reserve.auction": ["clear_reserve"],
    "ilmgym.clearing.reserve.book": ["read_offers"],
}

# The pages whose examples import those, and how many of their examples are kept.
PAGES = {"ac-optimisation": 3, "checks": 2, "facts": 1, "networks": 4, "reactive": 1, "reserve": 1}

CHECKS = ("thermal", "voltage", "vsm", "cct")
COMMANDS = "list show train compare clear check reproduce sweep dataset plugins"

# Run folders: the environment and further arguments of `ilmgym.train`. `network_object` is given
# as `load_network(...)`. The paper's network gave another ILAuction as an object than by name.
RUNS = {
    "ReserveBidding-finished": ("ReserveBidding", {"params": {"spread": 0.4}}),
    "ReserveBidding-killed": ("ReserveBidding", {"params": {"spread": 0.4}, "steps": 3072}),
    "ILAuction-self-play": ("ILAuction", {"self_play": True}),
    "ILAuction-object": ("ILAuction", {"network_object": "cigre32"}),
    "ILAuction-object-killed": ("ILAuction", {"network_object": "cigre32", "steps": 3072}),
    "TransientStability-finished": ("TransientStability", {}),
    "CongestionRelief-file": ("CongestionRelief", {"params": {"network": "triangle.m"}}),
}
DATASET = ("dataset", "ReserveAuction", "--size=30", "--set=method=sequential")
