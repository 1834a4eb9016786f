"""A plant's best week as a mixed-integer programme, from the rules and the hourly series."""

import cvxpy as cp
import numpy as np


def best_week(series, values):
    """`series` has the hours of one week, and `values` are the parameters in force."""
    hours, steps = values["block_hours"], values["load_steps"]
    lead, least_mw = values["lead_hours"] // hours, values["min_load_mw"]
    step_mw, size_mwh = (values["max_load_mw"] - least_mw) / steps, values["stock_mwh"]
    by_block = {name: column.to_numpy().reshape(-1, hours) for name, column in series.items()}
    spot, clearing = (by_block[name].mean(axis=1).round(9) for name in ("spot", "reserve"))
    is_activated = by_block["activated"] > 0
    activation_pay = (by_block["balancing"] * is_activated).sum(axis=1)
    paid = clearing
    if values["pricing"] == "pay-as-bid":
        bids = np.outer(np.roll(clearing, 1), values["bid_multiples"])
        paid = np.where(bids <= clearing[:, None], bids, 0).max(axis=1)

    blocks = len(spot)
    load_mw = least_mw + step_mw * cp.Variable(blocks, integer=True)
    sold_mw = step_mw * cp.Variable(blocks, integer=True)
    held_mw = step_mw * cp.Variable(blocks, integer=True)
    missing_mwh = cp.Variable(blocks, nonneg=True)
    stock_mwh, is_empty = cp.Variable(blocks + 1, nonneg=True), cp.Variable(blocks, boolean=True)
    surplus_mwh = (load_mw - values["demand_mw"]) * hours
    cut_mwh = cp.multiply(is_activated.sum(axis=1), held_mw)
    constraints = [
        load_mw <= values["max_load_mw"],
        held_mw <= load_mw - least_mw,
        held_mw >= 0,
        held_mw <= sold_mw,
        sold_mw <= steps * step_mw,
        sold_mw[:lead] == 0,
        stock_mwh[0] == round(size_mwh / step_mw) // 2 * step_mw,
        stock_mwh[:-1] + surplus_mwh <= size_mwh,
        stock_mwh[1:] == stock_mwh[:-1] + surplus_mwh - cut_mwh + missing_mwh,
        missing_mwh <= values["demand_mw"] * hours * is_empty,
        stock_mwh[1:] <= size_mwh * (1 - is_empty),
    ]
    changes_mw = cp.diff(cp.hstack([np.array([values["demand_mw"]]), load_mw]))
    payoff = (
        -hours * spot @ load_mw
        - values["ramp_cost"] * cp.norm1(changes_mw)
        + spot.mean() * (stock_mwh[-1] - stock_mwh[0])
        + hours * paid @ sold_mw
        + activation_pay @ held_mw
        - hours * (values["reserve_penalty"] + clearing.clip(0)) @ (sold_mw - held_mw)
        - (values["product_penalty"] + spot.clip(0)) @ missing_mwh
    )
    problem = cp.Problem(cp.Maximize(payoff), constraints)
    return problem.solve(solver=cp.HIGHS, mip_rel_gap=0)
