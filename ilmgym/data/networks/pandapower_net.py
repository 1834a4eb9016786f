"""pandapower nets. pandapower itself reduces switches and transformers to buses and branches."""

import copy
import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.run import runpp

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.data.networks.pandapower_tables import (
    column,
    generators,
    refuse_unmodelled,
    unused_parts,
)
from ilmgym.data.networks.parts import announced, keep_only, listed
from ilmgym.errors import InputError, one_line
from ilmgym.physics.dc_flow import dc_flow
from ilmgym.physics.network import Network

_NO_LIMIT_MVA = (9_900, 99_999)  # what converted MATPOWER cases hold for a missing rating
_DEFAULT_VM = (0.9, 1.1)
_INNER_BUS_VM = (0.5, 1.5)  # a star point or an open end is no busbar, and has no real limits


def from_pandapower(source: Any, name: str | None = None) -> Network:
    """The network that `pandapower.runpp` would solve. `source` is not changed."""
    if not isinstance(source, pandapowerNet):
        raise InputError(
            "a network must be a name, a .m or .json file or a pandapower net, "
            f"not {type(source).__name__}"
        )
    name = name or str(source.get("name") or "pandapower net")
    try:
        limits.require_at_most(len(source.bus), limits.BUSES, "buses", name)
        refuse_unmodelled(source, name)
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
    case, lookups = _reduced(source)
    live = case["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE

    remarks = unused_parts(source)
    rows = lookups["bus"][source.bus.index]
    cut_off = source.bus.index[source.bus.in_service.to_numpy(bool) & ~live[rows]]
    if len(cut_off):
        remarks.append(f"buses with no path to a slack are left out ({listed(cut_off)})")
    parts = _buses(source, case["bus"], rows) | generators(source, lookups, remarks)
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
    lowest, highest = column(source.bus, "min_vm_pu", 0), column(source.bus, "max_vm_pu", 2)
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
        "vm_min": column(merged, "vm_min", _INNER_BUS_VM[0]),
        "vm_max": column(merged, "vm_max", _INNER_BUS_VM[1]),
        "area": column(merged, "area", 1),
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
        circuits = column(table, "df", 1) * column(table, "parallel", 1)
        return circuits * column(table, "max_loading_percent", 100) / 100

    def winding(table: pd.DataFrame, side: str, rating: str) -> Floats:
        off_nominal = kv(table, f"{side}_bus") / column(table, f"vn_{side}_kv")
        return column(table, rating) * off_nominal * allowed(table)

    line, trafo, switch = source.line, source.trafo, source.switch
    impeding = switch[(switch.et == "b") & switch.closed & (column(switch, "z_ohm", 0) > 0)]
    by_table = {
        "line": np.sqrt(3) * kv(line, "from_bus") * column(line, "max_i_ka") * allowed(line),
        # The end with the larger current has the larger rating.
        "trafo": np.maximum(winding(trafo, "hv", "sn_mva"), winding(trafo, "lv", "sn_mva")),
        "trafo3w": np.concatenate(
            [winding(source.trafo3w, side, f"sn_{side}_mva") for side in ("hv", "mv", "lv")]
        ),
        "switch": np.sqrt(3) * kv(impeding, "bus") * column(impeding, "in_ka"),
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
