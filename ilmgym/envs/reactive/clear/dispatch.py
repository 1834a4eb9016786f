"""One hour's dispatch of contracted reactive power (El-Samahy 2008, chapter 5).

Minimises the payments for reactive power, balance services and losses. Contracts and prices come
from `ilmgym clear reactive-procurement` or from a file.
"""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ilmgym.envs.common.results import Cleared
from ilmgym.envs.reactive import files
from ilmgym.envs.reactive.capability import REGION_NAMES
from ilmgym.envs.reactive.cases import ContractParams, Name, dispatch_case, outage_masks
from ilmgym.envs.reactive.contracts import Contracts, Penalties, Scenario
from ilmgym.envs.reactive.dispatch import Dispatch, Dispatcher
from ilmgym.envs.reactive.schedule import scheduled_mw
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.network import Network
from ilmgym.plugins.networks import load_network

_STRESSED = {"load_scale": 1.1, "outages": ("1022",)}


class Settings(ContractParams):
    case: Literal["base", "stressed"] = param(
        "base", "The thesis's stressed case has 1.1 x load, 1022 out and its own schedule"
    )
    load_scale: float = param(1.0, "The load, as a multiple of the network's", gt=0, le=10)
    outages: tuple[Name, ...] = param((), "What is out: branches as 4031-4032, generators as 1022")
    balance_mw: float = param(50.0, "Balance services at each bus, either way", "MW", ge=0)
    balance: str | Path | None = param(None, "File with bus, up_mw and down_mw, in place of that")
    starts: int = param(3, "Starting points of the first solve", ge=1, le=100)

    _no_outages = none_is_empty("outages")


def run(settings: Settings) -> Cleared:
    net, contracts, scenario = prepare(settings)
    most_mw = files.read_balance(net, settings.balance, settings.balance_mw)
    for penalties in (None, Penalties()):
        dispatcher = Dispatcher(net, contracts, np.arange(net.n_bus), most_mw, penalties)
        if dispatch := dispatcher.solve(scenario, starts=settings.starts):
            break
    else:
        raise InputError(
            f"{net.name}: no dispatch balances the network, even beyond its limits; "
            "raise balance_mw, contract more generators, or check the schedule and the outages"
        )
    bill, loss_schedule_mw = dispatch.bill, scenario.scheduled_mw.sum() - scenario.load_mw.sum()
    outside = np.maximum(net.vm_min - dispatch.vm, dispatch.vm - net.vm_max)
    facts = {
        "secure": penalties is None or dispatch.penalty_per_h < 1.0,
        "reactive_payment_per_h": float(bill.reactive.sum()),
        "balance_payment_per_h": float(bill.balance),
        "loss_payment_per_h": float(bill.losses) + 0.0,
        "loss_mw": dispatch.loss_mw,
        "scheduled_loss_mw": float(loss_schedule_mw),
        "lost_opportunity_mw": float(dispatch.lost_mw.sum()),
        "voltage_violation_pu": max(0.0, round(float(outside.max()), 7)),
        "overload_mw": 0.0 if penalties is None else _overload_mw(net, dispatch),
        "solves": dispatch.solves,
        "gap_per_h": dispatch.gap_per_h,
    }
    tables = {
        "awards": _awards(net, contracts, scenario, dispatch),
        "prices": _prices(contracts),
        "balance": _balance(net, dispatch),
        "reserve": _reserve(contracts, scenario, dispatch),
        "voltages": pd.DataFrame({"bus": net.bus_ids, "vm_pu": dispatch.vm}),
    }
    return Cleared(float(bill.total), "$/h", "local", tables, facts)


def prepare(settings: Settings) -> tuple[Network, Contracts, Scenario]:
    net = load_network(settings.network)
    if settings.case == "stressed":
        settings = _stressed(net, settings)
    net, contracts = dispatch_case(net, settings)
    branch_out, gen_out = outage_masks(net, settings.outages)
    scale, mw = settings.load_scale, net.gen_mw
    if settings.schedule is None:
        mw = scheduled_mw(net, contracts.capability, np.array([scale]), gen_out)[0]
    elif mw[gen_out].any():
        bus = net.bus_ids[net.gen_bus[gen_out & (mw != 0)][0]]
        raise InputError(f"{settings.schedule}: the generator at {bus} is out; schedule it at 0 MW")
    return (
        net,
        contracts,
        Scenario(net.load_mw * scale, net.load_mvar * scale, mw, branch_out, gen_out),
    )


def _stressed(net: Network, settings: Settings) -> Settings:
    preset = _STRESSED | {"schedule": files.thesis_file("schedule_stressed")}
    if not files.is_thesis_schedule(net) or preset.keys() & settings.model_fields_set:
        raise InputError(
            "case=stressed is the thesis's own, on cigre32; for any other, leave it out "
            "and set load_scale, outages and schedule"
        )
    return settings.model_copy(update=preset)


def _overload_mw(net: Network, dispatch: Dispatch) -> float:
    ratings = net.rating_mva[np.isfinite(net.rating_mva)]
    return round(float(ratings @ dispatch.solution["overload"]), 4)


def _awards(
    net: Network, contracts: Contracts, scenario: Scenario, dispatch: Dispatch
) -> pd.DataFrame:
    regions = np.array(REGION_NAMES, object)[dispatch.edges.region_of(dispatch.mvar)]
    return pd.DataFrame(
        {
            "bus": net.bus_ids[net.gen_bus],
            "zone": contracts.zones,
            "contracted": contracts.contracted,
            "region": np.where(scenario.gen_out, "out", regions),
            "mvar": dispatch.mvar + 0.0,
            "vm_pu": dispatch.vm[net.gen_bus],
            "scheduled_mw": scenario.scheduled_mw,
            "lost_mw": dispatch.lost_mw,
            "payment_per_h": dispatch.bill.reactive,
        }
    )


def _prices(contracts: Contracts) -> pd.DataFrame:
    table = pd.DataFrame({"zone": contracts.zones, **contracts.prices._asdict()})
    table = table[contracts.contracted].drop_duplicates()
    return table.sort_values("zone", kind="stable", ignore_index=True)


def _balance(net: Network, dispatch: Dispatch) -> pd.DataFrame:
    table = pd.DataFrame({"bus": net.bus_ids, "up_mw": dispatch.up_mw, "down_mw": dispatch.down_mw})
    return table[dispatch.up_mw + dispatch.down_mw > 0].reset_index(drop=True)


def _reserve(contracts: Contracts, scenario: Scenario, dispatch: Dispatch) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "zone": contracts.zone_names,
            "used_mvar": contracts.zone_members @ dispatch.mvar,
            "limit_mvar": contracts.zonal_limit_mvar(scenario.scheduled_mw, scenario.gen_out),
        }
    )
