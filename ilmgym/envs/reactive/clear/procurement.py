"""Seasonal contracts for reactive power, at uniform prices (El-Samahy 2008, chapter 4).

Finds the maximum loadability under each outage, values each generator's reactive power by the
multipliers of the worst, and maximises that value less the payments.
"""

import numpy as np
import pandas as pd

from ilmgym.envs.common.results import Cleared
from ilmgym.envs.reactive.capability import REGION_NAMES
from ilmgym.envs.reactive.cases import AuctionCase, AuctionParams, auction_case, line_outages
from ilmgym.envs.reactive.loadability import Loadability
from ilmgym.envs.reactive.procurement import (
    Procurement,
    Season,
    loadability_by_outage,
    worst_case,
)
from ilmgym.envs.reactive.schedule import at_load
from ilmgym.params import param
from ilmgym.physics.network import Network
from ilmgym.plugins.networks import load_network


class Settings(AuctionParams):
    load_scale: float = param(1.0, "The season's load, as a multiple of the network's", gt=0, le=10)
    outages: tuple[str, ...] = param(("all",), "Branches to lose in turn: all, none or a list")


def run(settings: Settings) -> Cleared:
    case = auction_case(load_network(settings.network), settings)
    net = at_load(case.net, case.capability, settings.load_scale)
    outages = line_outages(net, settings.outages)
    limits = settings.voltage_floor, settings.output_cap
    results = loadability_by_outage(net, case.capability, outages, *limits)
    worst = worst_case(net, results)
    printed = settings.rule == "printed"
    season = Season(net, case.capability, case.price_zones, worst, settings.worth_per_mwh, printed)
    cleared = season.clear(case.offers, settings.search)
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
    }
    tables = {
        "awards": _awards(case, cleared),
        "prices": _prices(case, cleared),
        "multipliers": _multipliers(net, worst),
        "outages": _outages(net, outages, results),
    }
    return Cleared(cleared.advantage_per_h, "$/h", "local", tables, facts)


def _awards(case: AuctionCase, cleared: Procurement) -> pd.DataFrame:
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


def _prices(case: AuctionCase, cleared: Procurement) -> pd.DataFrame:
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
