"""The two clearings of reactive power: a season's procurement and an hour's dispatch."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ilmgym.arrays import Floats
from ilmgym.core.make import make_market
from ilmgym.envs.common.auctions import variant_param
from ilmgym.envs.common.networks import Opened, open_network
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.reactive.case.dispatch import ContractParams, Name, dispatch_case
from ilmgym.envs.reactive.case.procurement import (
    AuctionCase,
    AuctionParams,
    auction_case,
    line_outages,
    open_season,
    paid_by,
    uniform_payments,
)
from ilmgym.envs.reactive.case.tables import (
    has_papers_schedule,
    network_remarks,
    paper_file,
    read_balance,
)
from ilmgym.envs.reactive.env.bidding import ReactiveBidding
from ilmgym.envs.reactive.model.dispatch import Contracts, Penalties, Scenario
from ilmgym.envs.reactive.model.generators import REGION_NAMES, at_load, scheduled_mw
from ilmgym.envs.reactive.model.procurement import Awards, Loadability
from ilmgym.envs.reactive.solve.dispatch import Dispatch, Dispatcher
from ilmgym.envs.reactive.solve.loadability import worst_case
from ilmgym.envs.reactive.solve.procurement import Procurement
from ilmgym.errors import InputError
from ilmgym.params import none_is_empty, param
from ilmgym.physics.network import Network
from ilmgym.physics.outages import parse_outages

_OVER_CEILING = (
    "At the network's set points, a voltage is above its upper limit at the maximum loadability. "
    "The auction itself keeps that limit."
)
_PAID_BY_VARIANT = "The payments are the variant's. The awards are chosen at uniform prices."
_STRESSED = {"load_scale": 1.1, "outages": ("1022",)}


class ProcurementSettings(AuctionParams):
    load_scale: float = param(1.0, "The season's load, as a multiple of the network's", gt=0, le=10)
    outages: tuple[str, ...] = param(("all",), "Branches to lose in turn: all, none or a list")
    variant: Any = variant_param("ReactiveBidding")


def clear_procurement(settings: ProcurementSettings) -> Cleared:
    """Seasonal contracts for reactive power, at uniform prices (El-Samahy 2008, chapter 4).

    Finds the maximum loadability under each outage, values each generator's reactive power by the
    multipliers of the worst, and maximises that value less the payments.
    """
    opened = open_network(settings)
    case = auction_case(opened, settings)
    net = at_load(case.net, case.capability, settings.load_scale)
    outages = line_outages(net, settings.outages)
    season, results = open_season(case, settings, net, outages)
    worst, cleared = worst_case(net, results), season.clear(case.offers, settings.search)
    awards = cleared.awards(season.edges, case.offers, season.printed)
    cleared = replace(cleared, payment_per_h=paid_by(_payments(settings.variant), awards))
    remarks = network_remarks(opened) + [_PAID_BY_VARIANT] * bool(settings.variant)
    remarks += [_OVER_CEILING] * (not worst.keeps_ceilings)
    facts = {
        "benefit_per_h": float(cleared.benefit_per_h.sum()),
        "payment_per_h": float(cleared.payment_per_h.sum()),
        "contracts": int(cleared.contracted.sum()),
        "secure": cleared.shortage_mvar == 0,
        "shortage_mvar": cleared.shortage_mvar,
        "loss_mw": cleared.loss_mw,
        "loading_factor": worst.loading_factor,
        "worst_outage": _outage_name(net, worst.outage),
        "unsolved_outages": sum(each is None for each in results),
        "solves": cleared.solves,
        "remarks": " ".join(remarks),
    }
    tables = {
        "awards": _contracts_awarded(case, cleared),
        "prices": _zonal_prices(case, cleared),
        "multipliers": _multipliers(net, worst),
        "outages": _outages(net, outages, results),
    }
    return Cleared(cleared.advantage_per_h, "$/h", "local", tables, facts)


def _payments(variant: Any) -> Callable[[Awards], Floats]:
    if variant is None:
        return uniform_payments
    if not isinstance(market := make_market(variant), ReactiveBidding):
        raise InputError(f"variant: {type(market).__name__} is not a subclass of ReactiveBidding")
    if not market.overrides("payments") and any(map(market.overrides, ("settle", "settle_bids"))):
        raise InputError(
            f"variant: {type(market).__name__} changes how it settles, which a clearing does not "
            "call; override payments instead"
        )
    return market.payments


def _contracts_awarded(case: AuctionCase, cleared: Procurement) -> pd.DataFrame:
    prices = cleared.prices._asdict()
    return pd.DataFrame(
        {
            "bus": case.net.bus_ids[case.net.gen_bus],
            "zone": case.zones,
            "contracted": cleared.contracted,
            "region": np.array(REGION_NAMES, object)[cleared.regions],
            "mvar": cleared.mvar,
            **{name: np.where(cleared.contracted, each, np.nan) for name, each in prices.items()},
            "payment_per_h": cleared.payment_per_h,
            "benefit_per_h": cleared.benefit_per_h,
        }
    )


def _zonal_prices(case: AuctionCase, cleared: Procurement) -> pd.DataFrame:
    zones, first = np.unique(case.price_zones, return_index=True)
    prices = {name: each[first] for name, each in cleared.prices._asdict().items()}
    return pd.DataFrame({"zone": zones, **prices})


def _multipliers(net: Network, worst: Loadability) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "bus": net.bus_ids[net.gen_bus],
            "mvar": worst.mvar,
            "vm_pu": worst.vm,
            "lambda_mw_per_mvar": worst.demand_multiplier,
            "gamma_mw_per_mvar": worst.upper_multiplier,
            "mu_mw_per_mvar": worst.lower_multiplier,
        }
    )


def _outages(
    net: Network, outages: list[int | None], results: list[Loadability | None]
) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "outage": [_outage_name(net, each) for each in outages],
            "solved": [each is not None for each in results],
            "loading_factor": [np.nan if each is None else each.loading_factor for each in results],
        }
    )
    return table.sort_values("loading_factor", kind="stable", ignore_index=True)


def _outage_name(net: Network, outage: int | None) -> str:
    return "none" if outage is None else net.branch_names[outage]


class DispatchSettings(ContractParams):
    case: Literal["base", "stressed"] = param(
        "base", "El-Samahy's stressed case has 1.1 x load, 1022 out and its own schedule"
    )
    load_scale: float = param(1.0, "The load, as a multiple of the network's", gt=0, le=10)
    outages: tuple[Name, ...] = param((), "What is out: branches as 4031-4032, generators as 1022")
    balance_mw: float = param(50.0, "Balance services at each bus, either way", "MW", ge=0)
    balance: str | Path | None = param(None, "File with bus, up_mw and down_mw, in place of that")
    starts: int = param(3, "Starting points of the first solve", ge=1, le=100)

    _no_outages = none_is_empty("outages")


def clear_dispatch(settings: DispatchSettings) -> Cleared:
    """One hour's dispatch of contracted reactive power (El-Samahy 2008, chapter 5).

    Minimises the payments for reactive power, balance services and losses. Contracts and prices
    come from `ilmgym clear reactive-procurement` or from a file.
    """
    opened = open_network(settings)
    net, contracts, scenario = prepare(settings, opened)
    most_mw = read_balance(net, settings.balance, settings.balance_mw)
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
        "gap": dispatch.gap_per_h / max(abs(float(bill.total)), 1e-9),
        "remarks": " ".join(network_remarks(opened)),
    }
    tables = {
        "awards": _awards(net, contracts, scenario, dispatch),
        "prices": _prices(contracts),
        "balance": _balance(net, dispatch),
        "reserve": _reserve(contracts, scenario, dispatch),
        "voltages": pd.DataFrame({"bus": net.bus_ids, "vm_pu": dispatch.vm}),
    }
    return Cleared(float(bill.total), "$/h", "local", tables, facts)


def prepare(
    settings: DispatchSettings, opened: Opened | None = None
) -> tuple[Network, Contracts, Scenario]:
    opened = opened or open_network(settings)
    if settings.case == "stressed":
        settings = _stressed(opened, settings)
    net, contracts = dispatch_case(opened, settings)
    branch_out, gen_out = (
        out.sum(axis=0) > 0 for out in parse_outages(net, settings.outages).masks()
    )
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


def _stressed(opened: Opened, settings: DispatchSettings) -> DispatchSettings:
    preset = _STRESSED | {"schedule": paper_file("schedule_stressed")}
    if not has_papers_schedule(opened) or preset.keys() & settings.model_fields_set:
        raise InputError(
            "case=stressed is El-Samahy's own, on cigre32; for any other, leave it out "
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
