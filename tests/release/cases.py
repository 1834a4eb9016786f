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
        "TransientStability": ["", "means=redispatch", "network=case9 required_cct_s=0.3"],
        "PeakDispatch": [
            "",
            "rule=published",
            "loads=series.csv load_column=load load_levels=3",
            "network=case14 load_levels=3",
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
            "network=case30 outage=6-8 starts=1",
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
)


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]
