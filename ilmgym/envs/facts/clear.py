"""Clear the energy market, then relieve congestion with demand response and FACTS devices.

The two steps of Yousefi et al. (2012). The objective is the cost of step 2.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from ilmgym.envs.common.networks import open_network
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.facts.case import CaseParams, case_remarks, make_case, read_bids
from ilmgym.envs.facts.kernel import Settlement
from ilmgym.envs.facts.model import NO_BIDS, Bids, Case, fuel_cost
from ilmgym.envs.facts.solve import Effort, Redispatch, Redispatcher
from ilmgym.errors import InputError
from ilmgym.params import param
from ilmgym.physics.flow.ac import PowerFlow

_BINDING_LOADING = 0.999


class FactsSettings(CaseParams):
    bids: str | Path | None = param(None, "File of demand bids: bus, max_mw, price_per_mwh")
    starts: int = param(4, "Starts of the AC problem for each whole choice of blocks", ge=1)
    max_solves: int = param(500, "The most AC problems in the branch and bound", ge=2)


def clear_facts(settings: FactsSettings) -> Cleared:
    opened = open_network(settings)
    net = opened.net
    bids = NO_BIDS if settings.bids is None else read_bids(settings.bids, net)
    case = make_case(opened, settings, bids)
    found = Redispatcher(case, Effort(settings.starts, settings.max_solves)).solve(case.hour)
    if found is None:
        raise InputError(
            f"{net.name}: no start found an AC solution for the schedule; lower the load, "
            "raise regulation or starts, or widen the SVCs' reference range"
        )
    settle = Settlement(case)
    account, flow = settle(case.hour, found.orders), settle.flow(case.hour, found.orders)
    market_cost = float(fuel_cost(case.net, case.net.gen_mw).sum())
    cost = float(account.redispatch[0] + account.demand_response[0])
    penalty = float(account.penalty[0]) if account.reason[0] else 0.0
    facts = {
        "secure": not account.reason[0],
        "reason": str(account.reason[0]),
        "price_per_mwh": case.price_per_mwh,
        "market_cost": market_cost,
        "welfare": float(case.schedule.bought_mw[0] @ bids.price_per_mwh) - market_cost,
        "redispatch_cost": float(account.redispatch[0]),
        "dr_cost": float(account.demand_response[0]),
        "penalty": penalty,
        "total_cost": market_cost + cost,
        "dr_mw": float(account.cut_mw[0]),
        "loss_mw": float(flow.loss_mw[0]),
        "gap": found.gap if np.isfinite(found.gap) else None,
        "relative_gap": found.gap / max(abs(cost + penalty), 1e-9)
        if np.isfinite(found.gap)
        else None,
        "remarks": " ".join(case_remarks(case)),
        "assumptions": "; ".join(case.assumptions),
    }
    tables = {
        "awards": _awards(case, found),
        "generators": _generators(case, flow),
        "devices": _devices(case, found, flow),
        "congestion": _congestion(case, found, flow),
        "prices": _prices(case, found, flow),
    }
    if len(bids.bus):
        tables["bids"] = _bids(case, bids)
    return Cleared(cost + penalty, "$/h", "local", tables, facts)


def _awards(case: Case, found: Redispatch) -> pd.DataFrame:
    blocks = case.blocks
    cut_mw = blocks.size_mw * (blocks.rank < found.orders.counts[0, blocks.owner])
    columns = {"bus": case.net.bus_ids[blocks.bus], "block": blocks.rank + 1}
    offers = {"size_mw": blocks.size_mw, "price_per_mwh": blocks.price_per_mwh}
    return pd.DataFrame(
        columns | offers | {"cut_mw": cut_mw, "paid": cut_mw * blocks.price_per_mwh}
    )


def _generators(case: Case, flow: PowerFlow) -> pd.DataFrame:
    net = case.net
    change = fuel_cost(net, flow.gen_mw[0]) - fuel_cost(net, net.gen_mw)
    return pd.DataFrame(
        {
            "bus": net.bus_ids[net.gen_bus],
            "schedule_mw": net.gen_mw,
            "change_mw": (flow.gen_mw[0] - net.gen_mw).round(6) + 0.0,
            "output_mw": flow.gen_mw[0],
            "output_mvar": flow.gen_mvar[0],
            "vm_pu": flow.vm[0, net.gen_bus],
            "paid": (change if case.signed else abs(change)).round(4) + 0.0,
        }
    )


def _devices(case: Case, found: Redispatch, flow: PowerFlow) -> pd.DataFrame:
    """An SVC's reference is its voltage. A TCSC's is its reactance (A.1)."""
    rows = []
    for device, pu in zip(case.devices, found.orders.setting_pu[0], strict=True):
        is_svc = device.kind == "svc"
        reference = device.reference_pu(pu, flow.vm[0, device.place]) if is_svc else pu
        rows.append((device.name(case.net), device.own_setting_pu(pu), reference))
    return pd.DataFrame(rows, columns=["device", "setting_pu", "reference_pu"])


def _congestion(case: Case, found: Redispatch, flow: PowerFlow) -> pd.DataFrame:
    loading = flow.loading[0]
    full = np.flatnonzero(loading > _BINDING_LOADING)
    return pd.DataFrame(
        {
            "branch": [case.net.branch_names[k] for k in full],
            "rating_mva": case.net.rating_mva[full],
            "loading_percent": 100 * loading[full],
            "worth_per_mva": -found.solution.dual("rating_mva")[full],
        }
    )


def _prices(case: Case, found: Redispatch, flow: PowerFlow) -> pd.DataFrame:
    """Step 1's price, and what one more MW of unscheduled load would add to the cost of step 2."""
    return pd.DataFrame(
        {
            "bus": case.net.bus_ids,
            "energy_per_mwh": case.price_per_mwh,
            "relief_per_mwh": found.solution.dual("balance_mw"),
            "vm_pu": flow.vm[0],
        }
    )


def _bids(case: Case, bids: Bids) -> pd.DataFrame:
    columns = bids._asdict() | {"bus": case.net.bus_ids[bids.bus]}
    return pd.DataFrame(columns | {"bought_mw": case.schedule.bought_mw[0]})
