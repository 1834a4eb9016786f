"""Whom to interrupt in each peak period, under call budgets (Liao et al. 2011).

Minimises purchases, losses and payments over periods that are known in advance, and gives the AC
nodal prices.
"""

from typing import Literal

import numpy as np
import pandas as pd

from ilmgym.envs.common.networks import open_network
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.peak.case import PeakParams, assumptions, peak_problem
from ilmgym.envs.peak.model import PeakProblem
from ilmgym.envs.peak.solve import Plan, Supply, best_plan, choose_method
from ilmgym.params import param


class PeakSettings(PeakParams):
    policy: Literal["optimal", "myopic"] = param(
        "optimal", "Plan all periods together, or each in turn as the paper does"
    )


def clear_peak(settings: PeakSettings) -> Cleared:
    opened = open_network(settings)
    problem = peak_problem(opened, settings)
    plan = best_plan(Supply(problem, settings.starts), myopic=settings.policy == "myopic")
    periods = _periods(problem, plan)
    totals = ("purchase_cost", "loss_cost", "payments", "penalties")
    facts = {
        "policy": settings.policy,
        "method": choose_method(problem),
        "gap": plan.gap,
        "relative_gap": plan.gap / max(abs(plan.total), 1e-9),
        "secure": bool(periods["secure"].all()),
        "uncovered_mwh": problem.period_hours * float(plan.uncovered_mw.sum()),
        **{name: float(periods[name].sum()) for name in totals},
        "remarks": " ".join(assumptions(opened, settings)),
    }
    tables = {
        "awards": _awards(problem, plan),
        "periods": periods,
        "customers": _customers(problem, plan),
        "prices": _prices(problem, plan),
        "generators": _generators(problem, plan),
    }
    return Cleared(plan.total, "$", "local", tables, facts)


def _awards(problem: PeakProblem, plan: Plan) -> pd.DataFrame:
    customers, (period, called) = problem.customers, np.nonzero(plan.called)
    return pd.DataFrame(
        {
            "period": np.array(problem.period_names, object)[period],
            "customer": np.array(customers.names, object)[called],
            "bus": problem.net.bus_ids[customers.bus[called]],
            "interrupted_mw": customers.mw[called],
            "payment": problem.period_hours * customers.payment_per_hour[called],
        }
    )


def _periods(problem: PeakProblem, plan: Plan) -> pd.DataFrame:
    hours, dispatch = problem.period_hours, plan.dispatch
    uncovered_cost = problem.penalty_per_mwh * plan.uncovered_mw
    return pd.DataFrame(
        {
            "period": problem.period_names,
            "load_mw": problem.load_scale * problem.net.load_mw.sum(),
            "shortage_mw": problem.shortage_mw,
            "interrupted_mw": plan.called @ problem.customers.mw,
            "uncovered_mw": plan.uncovered_mw,
            "loss_mw": dispatch.loss_mw,
            "purchase_cost": hours * dispatch.purchase_cost,
            "loss_cost": hours * dispatch.loss_cost,
            "payments": hours * plan.called @ problem.customers.payment_per_hour,
            "penalties": hours * (uncovered_cost + dispatch.violation_cost),
            "cost": plan.cost,
            "secure": dispatch.within_limits & (plan.uncovered_mw == 0),
        }
    )


def _customers(problem: PeakProblem, plan: Plan) -> pd.DataFrame:
    customers = problem.customers
    return pd.DataFrame(
        {
            "customer": customers.names,
            "bus": problem.net.bus_ids[customers.bus],
            "mw": customers.mw,
            "payment_per_hour": customers.payment_per_hour,
            "calls": plan.called.sum(0),
            "max_calls": customers.max_calls,
        }
    )


def _prices(problem: PeakProblem, plan: Plan) -> pd.DataFrame:
    bus_ids = problem.net.bus_ids
    return pd.DataFrame(
        {
            "period": np.repeat(np.array(problem.period_names, object), len(bus_ids)),
            "bus": np.tile(bus_ids, len(plan.cost)),
            "price_per_mwh": plan.dispatch.price_per_mwh.ravel(),
        }
    )


def _generators(problem: PeakProblem, plan: Plan) -> pd.DataFrame:
    net = problem.net
    return pd.DataFrame(
        {
            "period": np.repeat(np.array(problem.period_names, object), net.n_gen),
            "bus": np.tile(net.bus_ids[net.gen_bus], len(plan.cost)),
            "output_mw": plan.dispatch.gen_mw.ravel(),
        }
    )
