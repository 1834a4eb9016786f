"""Relieve congestion by curtailing load and redispatching generation (Wu 2008, chapters 5 to 7).

The objective is the customers' reported cost plus the cost of redispatch, and the fine for any
limit that no remedy meets. Rents are settled afterwards: `total_cost` includes them.
`--set outage=2-5` clears one contingency. A check's own parameters, such as required_vsm_percent,
are set by name. `--set scope=full` takes every outage that one plan can survive, and
`--set certify=true` bounds how far the result can be from the global optimum.
"""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import field_validator, model_validator

from ilmgym.arrays import Floats
from ilmgym.envs.common import contracts
from ilmgym.envs.common.contracts import Rule
from ilmgym.envs.common.networks import Detail, details_left_out
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.congestion.case import Study, StudyParams, build_study
from ilmgym.envs.congestion.case.params import BY_CASE
from ilmgym.envs.congestion.case.scope import chooses_outages, whole_scope, within
from ilmgym.envs.congestion.solve import Dispatch, optimal_dispatch, rents, survivable
from ilmgym.envs.congestion.solve.dispatch import INSISTENCE, lerner_index, markups
from ilmgym.params import param

_BINDING = 1e-5
_NOT_ABOUT_COSTS: list[Detail] = ["angle_limits", "free_mvar"]  # only the Lerner index uses costs


class Settings(StudyParams):
    outage: str | None = param(None, "One contingency. In corrective mode it has happened")
    redispatch_price: float | None = param(None, f"{BY_CASE} high price", "$/MWh", gt=0)
    load_level: float = param(1.0, "Load and generation, as a share of the network's", gt=0)
    rule: Rule = param(
        "incentive_compatible", "The payment rule: one under which no lie pays, or Wu's"
    )
    type_step: float = param(0.05, "The gap between types that may be reported", ge=0.001, le=1)
    weights: Literal["expected", "published"] = param(
        "expected", "With mode=both, Wu's `published` cost omits preventive moves after an outage"
    )
    starts: int = param(3, "Starting points of the search", ge=1, le=100)
    certify: bool = param(False, "Add a lower bound from the semidefinite relaxation, and the gap")

    @field_validator("outage", mode="before")
    @classmethod
    def _one_outage(cls, name: Any) -> Any:
        word = str(name).strip().lower()
        if word == "all" or "," in word:
            raise ValueError(f"this is one branch; for several, set outages={name}")
        return "intact" if isinstance(name, str) and word == "none" else name

    @model_validator(mode="after")
    def _one_way_to_name_outages(self) -> Self:
        if self.outage is not None and self.outages is not None:
            raise ValueError("set outage or outages, not both")
        return self


def prepare(settings: Settings) -> Study:
    """The market that `settings` describe."""
    if settings.outage is not None:
        changes: dict[str, Any] = {"outages": (settings.outage,)}
        if settings.mode == "corrective" and settings.outage_probability is None:
            changes["outage_probability"] = (1.0,)
        settings = settings.model_copy(update=changes)
    study = build_study(settings, to_shortlist=settings.scope == "full")
    conditions = study.at_level(settings.load_level)
    if settings.redispatch_price is not None:
        conditions = conditions._replace(redispatch_per_mwh=np.array([settings.redispatch_price]))
    relief = replace(study.relief, published_weights=settings.weights == "published")
    study = replace(study, relief=relief, conditions=conditions)
    if settings.scope != "full" or not chooses_outages(study):
        return study
    task = replace(study.task(conditions), mode=settings.mode)
    kept = survivable(task.fined(INSISTENCE if settings.fine else 1.0))[1:]
    return within(study, whole_scope(study)._replace(outages=np.flatnonzero(kept)))


def clear_congestion(settings: Settings) -> Cleared:
    study = prepare(settings)
    relief, conditions = study.relief, study.conditions
    dispatch = optimal_dispatch(relief, conditions, settings.mode, starts=settings.starts)
    grid = contracts.eligible_types(relief.marginal_type, settings.type_step)
    rents_per_h = rents(relief, conditions, dispatch, settings.rule, grid)
    n, network = len(relief.security.customers), relief.security.network
    facts = {
        "secure": bool(dispatch.secure.all()),
        "reason": _reason(study, dispatch),
        "curtailed_mw": float(dispatch.weights @ dispatch.moves_mw[:, :n].sum(axis=1)),
        "curtailment_cost": float(dispatch.curtailment_costs.sum()),
        "redispatch_cost": dispatch.redispatch_cost,
        "fines": dispatch.fines,
        "rents": float(rents_per_h.sum()),
        "total_cost": dispatch.cost + float(rents_per_h.sum()),
        "outages": len(relief.security.outages),
        "outages_left_out": len(study.left_out),
        "remarks": " ".join([*study.remarks, *details_left_out(network, _NOT_ABOUT_COSTS)]),
    }
    if settings.certify:
        from ilmgym.envs.congestion.solve.bound import certify

        facts["lower_bound"], facts["gap"], facts["certificate"] = certify(dispatch)
    tables = {
        "awards": _awards(study, dispatch),
        "payments": _payments(study, dispatch, rents_per_h),
        "prices": _prices(study, dispatch),
        "limits": _limits(study, dispatch),
    }
    if settings.scope == "full":
        tables["left_out"] = pd.DataFrame(study.left_out.items(), columns=["outage", "cause"])
    return Cleared(dispatch.cost + dispatch.fines, "$/h", "local", tables, facts)


def _reason(study: Study, dispatch: Dispatch) -> str:
    security, schedule = study.relief.security, study.conditions.schedule
    faults = [
        f"{security.state_names[n]}: {security.explain(schedule, dispatch.moves_mw[n], n)}."
        for n in np.flatnonzero(~dispatch.secure).tolist()
    ]
    return " ".join(["No secure remedy was found.", *faults]) if faults else ""


def _movers(study: Study) -> pd.DataFrame:
    security = study.relief.security
    network, counts = security.network, [len(security.customers), len(security.generators)]
    buses = np.append(security.customers, network.gen_bus[security.generators])
    kinds = np.repeat(["curtailment", "redispatch"], counts)
    return pd.DataFrame({"kind": kinds, "bus": network.bus_ids[buses]})


def _awards(study: Study, dispatch: Dispatch) -> pd.DataFrame:
    stages = ("preventive", *study.relief.security.state_names)
    moves_mw = np.vstack([dispatch.preventive_mw, dispatch.corrective_mw])
    rows, moves = np.nonzero(np.abs(moves_mw) > 100 * contracts.CURTAILED_MW)
    table = _movers(study).iloc[moves].reset_index(drop=True)
    table.insert(0, "when", [stages[row] for row in rows])
    return table.assign(quantity_mw=moves_mw[rows, moves])


def _payments(study: Study, dispatch: Dispatch, rents_per_h: Floats) -> pd.DataFrame:
    security = study.relief.security
    table = pd.DataFrame(
        {
            "bus": security.network.bus_ids[security.customers],
            "type": study.conditions.types[0],
            "expected_mw": dispatch.curtailed_mw,
            "cost_per_h": dispatch.curtailment_costs,
            "rent_per_h": rents_per_h,
            "payment_per_h": dispatch.curtailment_costs + rents_per_h,
        }
    )
    return table[table.expected_mw > contracts.CURTAILED_MW].reset_index(drop=True)


def _prices(study: Study, dispatch: Dispatch) -> pd.DataFrame:
    """What a MW of each move is worth, and each generator's market power, for each decision."""
    conditions, security = study.conditions, study.relief.security
    values = dispatch.values_per_mwh()
    decisions = {} if dispatch.mode == "corrective" else {"preventive": (values.sum(axis=0), 0)}
    if dispatch.mode != "preventive":
        for contingency in np.flatnonzero(values.any(axis=1) & (dispatch.weights > 0)).tolist():
            if contingency or dispatch.mode == "corrective":
                value = values[contingency] / dispatch.weights[contingency]
                decisions[security.state_names[contingency]] = value, contingency
    n, (c2, c1, _) = len(security.customers), security.network.gen_cost[security.generators].T
    parts = []
    for when, (value, contingency) in (decisions or {"intact": (values[0], 0)}).items():
        gen_mw = (
            conditions.schedule.gen_mw[0, security.generators] + dispatch.moves_mw[contingency, n:]
        )
        markup = markups(value[n:], conditions.redispatch_per_mwh[0])
        index = lerner_index(markup, 2 * c2 * gen_mw + c1)
        part = _movers(study).assign(
            value_per_mwh=value,
            markup_per_mwh=np.append(np.full(n, np.nan), markup),
            lerner_index=np.append(np.full(n, np.nan), index),
        )
        part.insert(0, "when", when)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _limits(study: Study, dispatch: Dispatch) -> pd.DataFrame:
    """The limits that were broken, or that bind now."""
    security = study.relief.security
    contingencies = np.arange(security.n_contingencies)[None]
    idle_mw = np.zeros((1, security.n_moves))
    before = security.margins(study.conditions.schedule, idle_mw, contingencies)[0]
    shown = (before < 0) | (dispatch.margins < _BINDING)
    shown[~dispatch.solved] = False  # the reason tells of these
    rows, labels = np.nonzero(shown)
    return pd.DataFrame(
        {
            "state": [security.state_names[row] for row in rows],
            "limit": [security.labels[label] for label in labels],
            "margin_before_percent": 100 * before[shown],
            "margin_percent": 100 * dispatch.margins[shown],
            "shadow_price_per_percent": dispatch.shadow_prices[shown] / 100,
        }
    )
