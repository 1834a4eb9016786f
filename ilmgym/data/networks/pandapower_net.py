"""pandapower nets. pandapower itself reduces switches and transformers to buses and branches."""

import copy
import inspect
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.auxiliary import _add_dcline_gens, _init_runpp_options, pandapowerNet
from pandapower.create import create_poly_costs
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.run import runpp

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.networks.parts import announced, cost_points, keep_only, listed, read_text
from ilmgym.errors import InputError, one_line
from ilmgym.physics.dc_flow import dc_flow
from ilmgym.physics.network import Network, quadratic_fit

_NO_LIMIT_MVA = (9_900, 99_999)  # what converted MATPOWER cases hold for a missing rating
_DEFAULT_VM = (0.9, 1.1)
_INNER_BUS_VM = (0.5, 1.5)  # a star point or an open end is no busbar, and has no real limits
_NOT_MODELLED = {
    "svc": "a controlled SVC",
    "tcsc": "a controlled TCSC",
    "ssc": "a STATCOM",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "a converter"),
    **dict.fromkeys(("bus_dc", "line_dc", "source_dc", "load_dc"), "part of a DC grid"),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), "unbalanced"),
}
_SOLVER_OPTIONS = ("distributed_slack", "enforce_q_lims", "enforce_p_lims", "tdpf")
_CONTAINERS = {"pandapowerNet": "pandapower.auxiliary", "DataFrame": "pandas.core.frame"}
_TABLE_KEYS = ("orient", "dtype", "is_multiindex", "is_multicolumn", "index_names", "column_names")


def from_pandapower(source: Any, name: str | None = None) -> Network:
    """The network that `pandapower.runpp` would solve. `source` is not changed."""
    if not isinstance(source, pandapowerNet):
        raise InputError(f"{name}: this is a {type(source).__name__}, and not a pandapower net")
    name = name or str(source.get("name") or "pandapower net")
    try:
        limits.require_at_most(len(source.bus), limits.BUSES, "buses", name)
        _refuse_unmodelled(source, name)
        net = _convert(source, name)
    except InputError:
        raise
    except Exception as error:  # pandapower meets a faulty table with any kind of exception
        cause = one_line(error)[:200]
        raise InputError(
            f"{name}: its tables are faulty ({cause}); pandapower.diagnostic may say where"
        ) from error
    with suppress(InputError):  # as pandapower does, since transformers may shift by 150 degrees
        net = net.replace(va_start=dc_flow(net).va[0])
    return announced(net)


def _convert(source: pandapowerNet, name: str) -> Network:
    remarks = _unused_parts(source)
    if _in_service(source.dcline).any():
        source = _with_converters(source)
        remarks.append("DC lines are fixed transfers with their losses")
    case, lookups = _reduced(source)
    live = case["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE
    rows = lookups["bus"][source.bus.index]
    cut_off = source.bus.index[source.bus.in_service.to_numpy(bool) & ~live[rows]]
    if len(cut_off):
        remarks.append(f"buses with no path to a slack are left out ({listed(cut_off)})")
    parts = _buses(source, case["bus"], rows) | _generators(source, lookups)
    parts |= _branches(
        case["branch"].real, _ratings(source, lookups["branch"], len(case["branch"]))
    )
    closed = case["branch"][:, idx_brch.BR_STATUS].real > 0
    looped = closed & (parts["branch_from"] == parts["branch_to"])
    _make_shunts(parts, np.flatnonzero(looped), float(source.sn_mva))
    parts = keep_only(parts, live, np.ones(len(parts["gen_bus"]), bool), closed & ~looped)
    _estimate_start(parts)
    return Network(
        name=name, base_mva=source.sn_mva, rating_kind="current", remarks=tuple(remarks), **parts
    )


def _with_converters(source: pandapowerNet) -> pandapowerNet:
    """A copy with `runpp`'s generator at each end of a DC line, of fixed output and no cost."""
    work = copy.deepcopy(source)
    _add_dcline_gens(work)
    converters = work.gen.index[len(source.gen) :]
    movable = _column(source.gen, "controllable", 1) != 0
    work.gen["controllable"] = np.r_[movable, np.zeros(len(converters), bool)]
    create_poly_costs(work, converters, "gen", cp1_eur_per_mw=0, check=False)
    return work


def _reduced(source: pandapowerNet) -> tuple[dict[str, Any], dict[str, Any]]:
    """The first steps of `runpp`. The public `to_ppc` fails on branches that are out of service."""
    work = copy.deepcopy(source)
    work.sgen["in_service"] = False  # they become generators, and not negative load
    ours = {"check_connectivity": True, "init": "flat", "numba": False, "lightsim2grid": False}
    ours |= {"distributed_slack": False, "tdpf": False, "algorithm": "nr"}
    parameters = inspect.signature(runpp).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    _init_runpp_options(work, passed_parameters=ours, **defaults | ours)
    return _pd2ppc(work)[0], work._pd2ppc_lookups


def _buses(source: pandapowerNet, bus: Floats, rows: Ints) -> dict[str, Any]:
    """`rows` holds the row of `bus` for each of the user's buses. Fused ones share a row."""
    ids = source.bus.index.to_numpy(np.int64)
    live = bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    lowest, highest = _column(source.bus, "min_vm_pu", 0), _column(source.bus, "max_vm_pu", 2)
    own = pd.DataFrame(
        {
            "id": ids,
            "vm_min": np.where(lowest == 0, _DEFAULT_VM[0], lowest),  # 0 and 2 stand for "not set"
            "vm_max": np.where(highest == 2, _DEFAULT_VM[1], highest),
            "area": pd.to_numeric(source.bus.zone, errors="coerce").fillna(1).to_numpy(float) // 1,
        }
    )
    tightest = {"id": "min", "vm_min": "max", "vm_max": "min", "area": "first"}
    merged = own.groupby(rows).agg(tightest).reindex(range(len(bus)))
    inner = merged["id"].isna().to_numpy()
    numbers = np.where(inner, ids.max() + np.cumsum(inner & live), merged["id"])
    fused = live[rows] & (numbers[rows] != ids)
    return {
        "bus_ids": numbers,
        "fused_buses": tuple(zip(ids[fused], numbers[rows][fused], strict=True)),
        "slack_buses": np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF),
        "load_mw": bus[:, idx_bus.PD],
        "load_mvar": bus[:, idx_bus.QD],
        "shunt_mw": bus[:, idx_bus.GS],
        "shunt_mvar": bus[:, idx_bus.BS],
        "base_kv": bus[:, idx_bus.BASE_KV],
        "va_start": np.radians(bus[:, idx_bus.VA]),
        "vm_min": _column(merged, "vm_min", _INNER_BUS_VM[0]),
        "vm_max": _column(merged, "vm_max", _INNER_BUS_VM[1]),
        "area": _column(merged, "area", 1),
    }


def _branches(branch: Floats, ratings: Floats) -> dict[str, Any]:
    conductance, tap = branch[:, idx_brch.BR_G], branch[:, idx_brch.TAP]
    more_at_to = branch[:, idx_brch.BR_G_ASYM] + 1j * branch[:, idx_brch.BR_B_ASYM]
    return {
        "branch_from": branch[:, idx_brch.F_BUS].astype(int),
        "branch_to": branch[:, idx_brch.T_BUS].astype(int),
        "branch_r": branch[:, idx_brch.BR_R],
        "branch_x": branch[:, idx_brch.BR_X],
        "branch_b": branch[:, idx_brch.BR_B],
        "branch_y_from": conductance / 2 + 0j,
        "branch_y_to": (conductance + more_at_to) / 2,
        "tap": np.where(tap == 0, 1.0, tap),
        "shift": np.radians(branch[:, idx_brch.SHIFT]),
        "rating_mva": ratings,
    }


def _ratings(source: pandapowerNet, spans: dict[str, tuple[int, int]], count: int) -> Floats:
    """Each branch's limit on current, as MVA at 1 p.u., in pandapower's order of branches."""

    def kv(table: pd.DataFrame, bus: str) -> Floats:
        return source.bus.vn_kv.loc[table[bus]].to_numpy(float)

    def allowed(table: pd.DataFrame) -> Floats:
        circuits = _column(table, "df", 1) * _column(table, "parallel", 1)
        return circuits * _column(table, "max_loading_percent", 100) / 100

    def winding(table: pd.DataFrame, side: str, rating: str) -> Floats:
        off_nominal = kv(table, f"{side}_bus") / _column(table, f"vn_{side}_kv")
        return _column(table, rating) * off_nominal * allowed(table)

    line, trafo, switch = source.line, source.trafo, source.switch
    impeding = switch[(switch.et == "b") & switch.closed & (_column(switch, "z_ohm", 0) > 0)]
    by_table = {
        "line": np.sqrt(3) * kv(line, "from_bus") * _column(line, "max_i_ka") * allowed(line),
        # The end with the larger current has the larger rating.
        "trafo": np.maximum(winding(trafo, "hv", "sn_mva"), winding(trafo, "lv", "sn_mva")),
        "trafo3w": np.concatenate(
            [winding(source.trafo3w, side, f"sn_{side}_mva") for side in ("hv", "mv", "lv")]
        ),
        "switch": np.sqrt(3) * kv(impeding, "bus") * _column(impeding, "in_ka"),
    }
    ratings = np.full(count, np.inf)
    for table, values in by_table.items():
        if table in spans and len(values) == spans[table][1] - spans[table][0]:
            ratings[slice(*spans[table])] = values
    missing = np.isclose(ratings, _NO_LIMIT_MVA[0]) | (ratings.round() >= _NO_LIMIT_MVA[1])
    return np.where(missing | ~(ratings > 0), np.inf, ratings)


def _make_shunts(parts: dict[str, Any], looped: Ints, base_mva: float) -> None:
    """A branch whose ends a closed switch has fused acts as a shunt at that bus."""
    for k in looped:
        turns = np.exp(-1j * parts["shift"][k]) / parts["tap"][k]
        series = abs(turns - 1) ** 2 / complex(parts["branch_r"][k], parts["branch_x"][k])
        charging = 0.5j * parts["branch_b"][k]
        at_from, at_to = parts["branch_y_from"][k] + charging, parts["branch_y_to"][k] + charging
        admittance = (series + at_from * abs(turns) ** 2 + at_to) * base_mva
        parts["shunt_mw"][parts["branch_from"][k]] += admittance.real
        parts["shunt_mvar"][parts["branch_from"][k]] += admittance.imag


def _estimate_start(parts: dict[str, Any]) -> None:
    """Give each external grid its part of the lossless balance, and each bus a first voltage."""
    external = np.isnan(parts["gen_mw"]) & np.isin(parts["gen_bus"], parts["slack_buses"])
    balance = parts["load_mw"].sum() - np.nansum(parts["gen_mw"])
    parts["gen_mw"][external] = balance / max(external.sum(), 1)
    regulates = parts["gen_regulates"]
    parts["vm_start"] = np.full(len(parts["bus_ids"]), np.nanmean(parts["gen_vm"][regulates]))
    parts["vm_start"][parts["gen_bus"][regulates]] = parts["gen_vm"][regulates]


def _column(table: pd.DataFrame, name: str, default: Any = np.nan) -> Floats:
    """A column as numbers, with `default` where it or a value is missing."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = table[name].astype("Float64").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def _in_service(table: pd.DataFrame) -> Bools:
    return _column(table, "in_service", 1) != 0


def _refuse_unmodelled(net: Any, name: str) -> None:
    def refuse(table: str, faulty: Any, what: str, repair: str) -> None:
        for index in net[table].index[_in_service(net[table]) & faulty][:1]:
            raise InputError(f"{name}: {table} {index} is {what}, which is not modelled; {repair}")

    for table, what in _NOT_MODELLED.items():
        if table in net:
            refuse(table, True, what, "replace it by fixed elements, or put it out of service")
    for heading in net.load.filter(regex="^const_"):
        dependent = _column(net.load, heading, 0) != 0
        refuse("load", dependent, "voltage-dependent", f"set its {heading} to 0")
    for there, back in (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")):
        differ = _column(net.impedance, there) != _column(net.impedance, back)
        refuse("impedance", differ, "asymmetric", f"make {there} and {back} equal")
    curved = _column(net.gen, "reactive_capability_curve", 0) != 0
    refuse("gen", curved, "limited by a capability curve", "give min_q_mvar and max_q_mvar")
    for table in ("trafo", "trafo3w"):
        varying = _column(net[table], "tap_dependent_impedance", 0) != 0
        refuse(table, varying, "tap-dependent in pandapower 2's form", "use tap_dependency_table")
    slack_gens = _in_service(net.gen) & (_column(net.gen, "slack", 0) != 0)
    if not (_in_service(net.ext_grid).any() or slack_gens.any()):
        raise InputError(f"{name}: there is no slack; add an ext_grid, or a gen with slack=True")


def _unused_parts(net: Any) -> list[str]:
    options = net.get("user_pf_options") or {}
    found = {
        "controllers are not run": _in_service(net.get("controller", pd.DataFrame())).any(),
        "reactive power costs are not used": net.poly_cost.filter(regex="^cq").any(axis=None)
        or (net.pwl_cost.power_type == "q").any(),
    }
    for table in ("load", "storage"):
        flexible = _in_service(net[table]) & (_column(net[table], "controllable", 0) != 0)
        found[f"controllable {table} is held at its stated power"] = flexible.any()
    for option in _SOLVER_OPTIONS:
        found[f"the option {option} is not taken from user_pf_options"] = options.get(option)
    return [remark for remark, applies in found.items() if applies]


def _generators(net: Any, lookups: dict[str, Any]) -> dict[str, Any]:
    """External grids, generators, static generators and extended wards, in that order."""
    tables, curves = [], []
    for kind in ("ext_grid", "gen", "sgen", "xward"):
        table = net[kind]
        buses = table.bus.to_numpy(int)
        running = _in_service(table) & net.bus.in_service.loc[buses].to_numpy(bool)
        if kind == "xward" and len(table):
            buses = lookups["aux"]["xward"]  # its source is behind an impedance
        fields = _set_points(kind, table) | {"gen_bus": lookups["bus"][buses]}
        fields["gen_cost"], points = _costs(net, kind)
        curves += [points.get(element, ()) for element in table.index[running]]
        tables.append({name: values[running] for name, values in fields.items()})
    joined = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    return joined | {"gen_cost_points": cost_points(curves)}


def _set_points(kind: str, table: pd.DataFrame) -> dict[str, Any]:
    scaling = _column(table, "scaling", 1)
    mw = _column(table, "p_mw", 0 if kind == "xward" else np.nan) * scaling
    mvar = _column(table, "q_mvar", np.nan if kind == "sgen" else 0) * scaling
    movable = (_column(table, "controllable", kind == "gen") != 0) | (kind == "ext_grid")
    least_mw = -np.inf if kind == "ext_grid" else np.minimum(mw, 0)
    regulates = np.full(len(table), kind != "sgen")
    least_mvar, most_mvar = (
        _column(table, "min_q_mvar", -np.inf),
        _column(table, "max_q_mvar", np.inf),
    )
    held_mvar = np.clip(_column(table, "q_mvar", 0), least_mvar, most_mvar) * scaling
    return {
        "gen_mw": mw,
        "gen_mvar": mvar,
        "gen_vm": _column(table, "vm_pu", 1 if kind == "sgen" else np.nan),
        "gen_regulates": regulates,
        "gen_min_mw": np.where(movable, _column(table, "min_p_mw", least_mw), mw),
        "gen_max_mw": np.where(movable, _column(table, "max_p_mw", np.inf), mw),
        "gen_min_mvar": np.where(movable | regulates, least_mvar, held_mvar),
        "gen_max_mvar": np.where(movable | regulates, most_mvar, held_mvar),
    }


def _costs(net: Any, kind: str) -> tuple[Floats, dict[int, Floats]]:
    """The polynomial of each row of a table, and the points of each piecewise linear cost."""
    terms = ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]
    costs = net.poly_cost[net.poly_cost.et == kind].groupby("element")[terms].sum()
    costs = costs.reindex(net[kind].index).astype(float)
    piecewise = net.pwl_cost[(net.pwl_cost.et == kind) & (net.pwl_cost.power_type == "p")]
    curves = {}
    for element, points in zip(piecewise.element, piecewise.points, strict=True):
        if element in costs.index:
            starts, ends, slopes = np.array(points, dtype=float).T
            cost = np.cumsum(np.r_[starts[0] * slopes[0], (ends - starts) * slopes])
            curves[element] = np.c_[np.r_[starts[0], ends], cost]
            costs.loc[element] = quadratic_fit(*curves[element].T)
    return costs.to_numpy(), curves


def read_pandapower_json(path: Path) -> Network:
    text = read_text(path)
    try:
        source = pandapower.from_json_string(_plain(text), convert=True)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except Exception as error:  # pandapower meets a faulty file with any kind of exception
        cause = one_line(error)[:200]
        raise InputError(
            f"{path}: pandapower {pandapower.__version__} cannot read this as a net ({cause}); "
            "write it with pandapower.to_json"
        ) from error
    return from_pandapower(source, str(path)).replace(name=path.stem)


def _plain(text: str) -> str:
    """The JSON without other objects, for which pandapower would import the modules they name."""
    return json.dumps(json.loads(text, object_hook=_plain_object))


def _plain_object(found: dict[str, Any]) -> Any:
    if "_module" not in found:
        return found
    kind, content = found.get("_class"), found.get("_object")
    if kind not in _CONTAINERS:
        return content if isinstance(content, bool | int | float) else None
    kept = {key: found[key] for key in _TABLE_KEYS if key in found}
    content = _plain(content) if isinstance(content, str) else content
    return kept | {"_module": _CONTAINERS[kind], "_class": kind, "_object": content}
