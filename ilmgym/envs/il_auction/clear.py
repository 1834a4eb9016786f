"""Tuan's auction of interruptible load, which relieves congestion.

Without settings it clears the paper's case A. The paper's tables need `balancing=4011`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import field_validator

from ilmgym.arrays import Floats
from ilmgym.envs.common.auctions import ClearedOffers, variant_param
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.common.ratings import with_ratings
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.il_auction.case.offers import (
    GENERATOR_OUTAGES,
    LINE_OUTAGES,
    PAPERS_NETWORK,
    AuctionRules,
    Case,
    Offers,
    default_offers,
    paper_network,
    paper_offers,
    read_contracts,
    read_offers,
)
from ilmgym.envs.il_auction.env import ILAuction
from ilmgym.envs.il_auction.model import Auction, Awards, LoadFlow, Relief, load_flow, relief
from ilmgym.envs.il_auction.solve import clear
from ilmgym.params import param
from ilmgym.physics.outages import parse_outages

_UNITS = {"nils": "offers", "pils": "MW", "payment": "$/h", "compromise": ""}


class Settings(AuctionRules):
    case: Case | None = param(None, "The paper's scenario; on cigre32, A if unset")
    offers: str | Path | None = param(None, "File with bus, quantity_mw, price and maybe supplier")
    max_offer_share: float = param(1.0, "Share of a bus's load that may be offered", gt=0, le=1)
    load_scale: float = param(1.0, "Factor on every load", gt=0, le=100)
    contracts: str | Path | None = param(None, "File with generator_bus, load_bus, quantity_mw")
    bilateral_share: float = param(0.8, "Share that is contracted, without a file", ge=0, le=1)
    contract_limits: tuple[float, float] = param(
        (0.0, 1.0), "The least and most share of its capacity that a generator may contract"
    )
    seed: int = param(0, "Seed of the random tie-break, and of default offers")
    time_limit: float = param(10.0, "Time for the MILP, after which it states its gap", "s", gt=0)
    variant: Any = variant_param("ILAuction")

    @field_validator("case", mode="before")
    @classmethod
    def _any_letter_case(cls, case: Any) -> Any:
        return case.upper() if isinstance(case, str) else case

    @field_validator("contract_limits")
    @classmethod
    def _in_order(cls, shares: tuple[float, float]) -> tuple[float, float]:
        if not 0 <= shares[0] <= shares[1] <= 1:
            raise ValueError("give two shares from 0 to 1, the lower first")
        return shares


def clear_il_auction(settings: Settings) -> Cleared:
    market = ILAuction.paying(settings)
    flow, offers, case = scenario(settings)
    effects = relief(flow, offers.bus, settings.balancing)
    auction = Auction(
        *effects.requirements(flow, settings.reserve_mw),
        offers.price_per_mwh,
        offers.quantity_mw,
        offers.lots(flow.network, settings.seed),
    )
    as_bid = market.params.pricing == "pay-as-bid"
    awards = clear(
        auction,
        settings.objective,
        settings.weights,
        pay_as_bid=as_bid,
        seconds=settings.time_limit,
    )
    clearing_per_mwh = np.full(len(offers.bus), awards.price_per_mwh)
    rows = np.array([offers.price_per_mwh, offers.quantity_mw, awards.awarded_mw, clearing_per_mwh])
    cleared = ClearedOffers._make(
        [*rows[:, None], flow.network.bus_ids[offers.bus], np.zeros_like(offers.bus)]
    )
    paid_per_h = market.checked_payments(cleared)[0]
    tables = {
        "awards": _awards(flow, offers, awards, paid_per_h),
        "prices": pd.DataFrame({"price_per_mwh": [awards.price_per_mwh]}),
        "lines": _lines(flow, effects, awards),
        "generators": _generators(flow, effects, awards),
    }
    facts = {
        "count": awards.count,
        "interrupted_mw": awards.interrupted_mw,
        "price_per_mwh": awards.price_per_mwh,
        "payment_per_h": float(paid_per_h.sum()),
        "overload_mw": float(flow.overload_mw.sum()),
        "unrelieved_mw": awards.unrelieved_mw,
        "unrelieved_cost_per_h": awards.unrelieved_mw * settings.unrelieved_price_per_mwh,
        "secure": awards.unrelieved_mw == 0,
        "below_minimum_mw": float(tables["generators"]["below_minimum_mw"].sum()),
        "bilateral_mw": float(flow.bilateral_load_mw.sum()),
        "spot_mw": float((flow.load_mw - flow.bilateral_load_mw).sum()),
        "method": awards.method,
        "gap": awards.gap,
        "remarks": " ".join(_remarks(settings, flow, offers, case) + market.remarks_on_payments()),
    }
    reference = "local" if awards.gap else "exact"
    return Cleared(awards.objective, _UNITS[settings.objective], reference, tables, facts)


def scenario(settings: Settings) -> tuple[LoadFlow, Offers, Case | None]:
    """The load flow that finds the overloads, the offers to relieve them, and the paper's case."""
    net, preset = open_network(settings)
    if case := settings.case or ("A" if preset == PAPERS_NETWORK else None):
        net = paper_network(case, net)
    contracts = read_contracts(settings.contracts, net) if settings.contracts else None
    lines = parse_outages(net, settings.line_outages or (), "line_outages", generators=False)
    flow = load_flow(
        with_ratings(net, settings.limits, "limits"),
        load_scale=settings.load_scale,
        line_outages=LINE_OUTAGES.get(case or "", ()) + lines.names,
        generator_outages=GENERATOR_OUTAGES.get(case or "", ())
        + (settings.generator_outages or ()),
        contracts=settings.bilateral_share if contracts is None else contracts,
        contract_limits=settings.contract_limits,
    )
    if settings.offers:
        return flow, read_offers(settings.offers, flow, settings.max_offer_share), case
    if case:
        return flow, paper_offers(flow, settings.max_offer_share), case
    return flow, default_offers(flow, settings.seed, settings.max_offer_share), case


def _remarks(settings: Settings, flow: LoadFlow, offers: Offers, case: Case | None) -> list[str]:
    remarks = list(flow.network.remarks)
    if np.isinf(flow.network.rating_mva).all():
        remarks.append("No branch has a rating, so none can congest; set limits=FROM-TO=MW.")
    if not settings.offers and not case:
        remarks.append("The offers are drawn at random; set offers=FILE to give them.")
    elif not settings.offers:
        allowed_mw = settings.max_offer_share * flow.load_mw[offers.bus]
        if cut := np.count_nonzero(offers.quantity_mw >= allowed_mw):
            remarks.append(f"{cut} of the paper's offers are cut to what their loads allow.")
    return remarks


def _awards(flow: LoadFlow, offers: Offers, awards: Awards, paid_per_h: Floats) -> pd.DataFrame:
    named = {"supplier": offers.supplier} if any(offers.supplier) else {}
    columns = {
        "bus": flow.network.bus_ids[offers.bus],
        "quantity_mw": offers.quantity_mw,
        "offer_price_per_mwh": offers.price_per_mwh,
        "awarded_mw": awards.awarded_mw,
        "payment_per_h": paid_per_h,
    }
    return pd.DataFrame(named | columns)


def _lines(flow: LoadFlow, effects: Relief, awards: Awards) -> pd.DataFrame:
    """The branches that are overloaded before the auction, or full after it."""
    limit_mw = flow.network.rating_mva
    after_mw = flow.flow_mw + effects.flow_change @ awards.awarded_mw
    columns = {
        "line": flow.network.branch_names,
        "limit_mw": limit_mw,
        "flow_before_mw": flow.flow_mw,
        "overload_before_mw": flow.overload_mw,
        "flow_after_mw": after_mw,
        "overload_after_mw": np.maximum(np.abs(after_mw) - limit_mw, 0.0).round(6),
    }
    shown = (flow.overload_mw > 0) | (np.abs(after_mw) > limit_mw - 1e-3)
    return pd.DataFrame(columns)[shown].reset_index(drop=True)


def _generators(flow: LoadFlow, effects: Relief, awards: Awards) -> pd.DataFrame:
    net = flow.network
    after_mw = flow.gen_mw - effects.balancing_share * awards.interrupted_mw
    floor_mw = np.minimum(net.gen_min_mw, flow.gen_mw)
    columns = {
        "bus": net.bus_ids[net.gen_bus],
        "bilateral_mw": flow.bilateral_gen_mw,
        "spot_mw": flow.gen_mw - flow.bilateral_gen_mw,
        "output_after_mw": after_mw,
        "below_minimum_mw": np.maximum(floor_mw - after_mw, 0.0).round(6),
    }
    return pd.DataFrame(columns)[flow.running].reset_index(drop=True)
