"""What is read straight from a pandapower net's tables: generators, costs, and what to refuse."""

from typing import Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Bools, Floats
from ilmgym.data.networks.parts import listed, quadratic_fit
from ilmgym.errors import InputError

_NOT_MODELLED = {
    "dcline": "a DC line",
    "svc": "a controlled SVC",
    "tcsc": "a controlled TCSC",
    "ssc": "a STATCOM",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "a converter"),
    **dict.fromkeys(("bus_dc", "line_dc", "source_dc", "load_dc"), "part of a DC grid"),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), "unbalanced"),
}
_SOLVER_OPTIONS = ("distributed_slack", "enforce_q_lims", "enforce_p_lims", "tdpf")


def column(table: pd.DataFrame, name: str, default: Any = np.nan) -> Floats:
    """A column as numbers, with `default` where it or a value is missing."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = table[name].astype("Float64").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def _in_service(table: pd.DataFrame) -> Bools:
    return column(table, "in_service", 1) != 0


def refuse_unmodelled(net: Any, name: str) -> None:
    def refuse(table: str, faulty: Any, what: str, repair: str) -> None:
        for index in net[table].index[_in_service(net[table]) & faulty][:1]:
            raise InputError(f"{name}: {table} {index} is {what}, which is not modelled; {repair}")

    for table, what in _NOT_MODELLED.items():
        if table in net:
            refuse(table, True, what, "replace it by fixed elements, or put it out of service")
    for heading in net.load.filter(regex="^const_"):
        dependent = column(net.load, heading, 0) != 0
        refuse("load", dependent, "voltage-dependent", f"set its {heading} to 0")
    for there, back in (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")):
        differ = column(net.impedance, there) != column(net.impedance, back)
        refuse("impedance", differ, "asymmetric", f"make {there} and {back} equal")
    curved = column(net.gen, "reactive_capability_curve", 0) != 0
    refuse("gen", curved, "limited by a capability curve", "give min_q_mvar and max_q_mvar")
    for table in ("trafo", "trafo3w"):
        varying = column(net[table], "tap_dependent_impedance", 0) != 0
        refuse(table, varying, "tap-dependent in pandapower 2's form", "use tap_dependency_table")
    slack_gens = _in_service(net.gen) & (column(net.gen, "slack", 0) != 0)
    if not (_in_service(net.ext_grid).any() or slack_gens.any()):
        raise InputError(f"{name}: there is no slack; add an ext_grid, or a gen with slack=True")


def unused_parts(net: Any) -> list[str]:
    options = net.get("user_pf_options") or {}
    found = {
        "controllers are not run": _in_service(net.get("controller", pd.DataFrame())).any(),
        "reactive power costs are not used": net.poly_cost.filter(regex="^cq").any(axis=None)
        or (net.pwl_cost.power_type == "q").any(),
    }
    for table in ("load", "storage"):
        flexible = _in_service(net[table]) & (column(net[table], "controllable", 0) != 0)
        found[f"controllable {table} is held at its stated power"] = flexible.any()
    for option in _SOLVER_OPTIONS:
        found[f"the option {option} is not taken from user_pf_options"] = options.get(option)
    return [remark for remark, applies in found.items() if applies]


def generators(net: Any, lookups: dict[str, Any], remarks: list[str]) -> dict[str, Any]:
    """External grids, generators, static generators and extended wards, in that order."""
    tables = []
    for kind in ("ext_grid", "gen", "sgen", "xward"):
        table = net[kind]
        buses = table.bus.to_numpy(int)
        running = _in_service(table) & net.bus.in_service.loc[buses].to_numpy(bool)
        if kind == "xward" and len(table):
            buses = lookups["aux"]["xward"]  # its source is behind an impedance
        fields = _set_points(kind, table) | {"gen_bus": lookups["bus"][buses]}
        fields["gen_cost"] = _costs(net, kind, remarks)
        tables.append({name: values[running] for name, values in fields.items()})
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def _set_points(kind: str, table: pd.DataFrame) -> dict[str, Any]:
    scaling = column(table, "scaling", 1)
    mw = column(table, "p_mw", 0 if kind == "xward" else np.nan) * scaling
    mvar = column(table, "q_mvar", np.nan if kind == "sgen" else 0) * scaling
    movable = (column(table, "controllable", kind == "gen") != 0) | (kind == "ext_grid")
    least_mw = -np.inf if kind == "ext_grid" else np.minimum(mw, 0)
    regulates = np.full(len(table), kind != "sgen")
    least_mvar, most_mvar = (
        column(table, "min_q_mvar", -np.inf),
        column(table, "max_q_mvar", np.inf),
    )
    held_mvar = np.clip(column(table, "q_mvar", 0), least_mvar, most_mvar) * scaling
    return {
        "gen_mw": mw,
        "gen_mvar": mvar,
        "gen_vm": column(table, "vm_pu", 1 if kind == "sgen" else np.nan),
        "gen_regulates": regulates,
        "gen_min_mw": np.where(movable, column(table, "min_p_mw", least_mw), mw),
        "gen_max_mw": np.where(movable, column(table, "max_p_mw", np.inf), mw),
        "gen_min_mvar": np.where(movable | regulates, least_mvar, held_mvar),
        "gen_max_mvar": np.where(movable | regulates, most_mvar, held_mvar),
    }


def _costs(net: Any, kind: str, remarks: list[str]) -> Floats:
    terms = ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]
    costs = net.poly_cost[net.poly_cost.et == kind].groupby("element")[terms].sum()
    costs = costs.reindex(net[kind].index).astype(float)
    piecewise = net.pwl_cost[(net.pwl_cost.et == kind) & (net.pwl_cost.power_type == "p")]
    fitted = []
    for element, points in zip(piecewise.element, piecewise.points, strict=True):
        if element in costs.index:
            starts, ends, slopes = np.array(points, dtype=float).T
            cost = np.cumsum(np.r_[starts[0] * slopes[0], (ends - starts) * slopes])
            costs.loc[element] = quadratic_fit(np.r_[starts[0], ends], cost)
            fitted += [element] * (len(slopes) > 1)
    if fitted:
        remarks.append(f"piecewise linear costs are fitted by quadratics ({kind} {listed(fitted)})")
    return costs.to_numpy()
