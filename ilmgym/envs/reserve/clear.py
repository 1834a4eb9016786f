"""Buy four products of reserve at the least payment (Wu 2008, section 3.3).

By default the offers are those of Wu's Table 3.5: four generators and an interruptible load.
"""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from ilmgym.envs.common.auctions import ClearedOffers, Pricing, pricing_param, variant_param
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.reserve.case import WUS_PRICES, read_offers, read_requirements, wu_offers
from ilmgym.envs.reserve.env.auction import ReserveAuction
from ilmgym.envs.reserve.model import PRODUCTS
from ilmgym.envs.reserve.solve import SHORTAGE_PER_MWH, Method, Solver, clear_reserve
from ilmgym.params import Params, param


class Settings(Params):
    offers: str | Path | None = param(
        None, "File with supplier, product, quantity_mw, price and total_capacity_mw"
    )
    requirements: str | Path | None = param(None, "File with product and requirement_mw")
    method: Method = param("rational", "The rational buyer, or one auction after another")
    pricing: Pricing = pricing_param()
    load: bool = param(True, "Whether Wu's offers include the interruptible load")
    shortage_price: float = param(SHORTAGE_PER_MWH, "Cost of reserve not covered", "$/MWh", ge=0)
    solver: Solver = param("auto", "A compiled search, a MILP, or the search until it grows long")
    variant: Any = variant_param("ReserveAuction")

    @model_validator(mode="after")
    def _load_is_wus(self) -> Self:
        if self.offers is not None and not self.load:
            raise ValueError(
                "load=false is for Wu's offers; leave the load out of your file instead"
            )
        return self


def clear_reserve_market(settings: Settings) -> Cleared:
    book = wu_offers(settings.load) if settings.offers is None else read_offers(settings.offers)
    requirement_mw = read_requirements(settings.requirements)
    market = ReserveAuction.paying(settings)
    rules = settings.method, settings.shortage_price, settings.solver
    clearing = clear_reserve(
        book, requirement_mw, *rules, pay_as_bid=market.params.pricing == "pay-as-bid"
    )
    supplier, product, quantity_mw, offer_per_mwh = book.offers
    rows = np.array(
        [offer_per_mwh, quantity_mw, clearing.awards_mw, clearing.price_per_mwh[product]]
    )
    paid_per_h = market.checked_payments(ClearedOffers._make([*rows[:, None], supplier, product]))[
        0
    ]
    awards = {
        "supplier": np.array(book.suppliers, dtype=object)[supplier],
        "product": np.array(PRODUCTS, dtype=object)[product],
        "offered_mw": quantity_mw,
        "offer_per_mwh": offer_per_mwh,
        "award_mw": clearing.awards_mw,
        "payment_per_h": paid_per_h,
    }
    prices = {
        "product": PRODUCTS,
        "requirement_mw": requirement_mw,
        "bought_mw": clearing.bought_mw,
        "shortage_mw": clearing.shortage_mw,
        "price_per_mwh": clearing.price_per_mwh,
    }
    facts = {
        "method": settings.method,
        "payment_per_h": float(paid_per_h.sum()),
        "shortage_mw": float(clearing.shortage_mw.sum()),
        "gap": clearing.gap,
        "remarks": " ".join([WUS_PRICES] * (not settings.offers) + market.remarks_on_payments()),
    }
    tables = {"awards": pd.DataFrame(awards), "prices": pd.DataFrame(prices)}
    return Cleared(clearing.cost, "$/h", "local" if clearing.gap else "exact", tables, facts)
