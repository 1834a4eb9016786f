"""MATPOWER cases of versions 1 and 2: .m files, .mat files and PYPOWER's dicts."""

import re
from collections.abc import Mapping
from itertools import islice, takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.networks.mat_files import load_case
from ilmgym.data.networks.matlab import Fields, Table, read_fields
from ilmgym.data.networks.parts import (
    announced,
    cost_points,
    keep_only,
    listed,
    mapped,
    read_text,
    too_many_buses,
)
from ilmgym.errors import InputError
from ilmgym.physics.network import Network, RatingKind, quadratic_fit
from ilmgym.physics.topology import supplied_buses

_PV, _SLACK, _ISOLATED = 2, 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2

# Columns after the bar may be left out, and are then zero.
_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin |",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin | Pc1 Pc2",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status | angmin angmax",
    "gencost": "model startup shutdown n |",
    "dcline": "fbus tbus status Pf | Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
}
_MAY_BE_INFINITE = {"Vmax", "Qmax", "Qmin", "Pmax", "Pmin", "rateA", "angmin", "angmax"}
_UNUSED = {"zone", "mBase", "rateB", "rateC", "startup", "shutdown", "Pt", "Vf", "Vt"}
_UNUSED |= {"QminF", "QmaxF", "QminT", "QmaxT"}
_DESCRIPTIVE = {"version", "areas", "gentype", "genfuel", "dclinecost", "f", "et", "success"}
_DESCRIPTIVE |= {
    "order",
    "om",
    "x",
    "mu",
    "var",
    "lin",
    "nln",
    "nle",
    "nli",
    "qdc",
    "raw",
    "iterations",
}
_NOT_MODELLED = {
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("bus3p", "line3p", "load3p", "gen3p"), "a three-phase network"),
    "storage": "storage",
    "switch": "switches",
    "A": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
}
_BUS_TABLE = re.compile(rb"^[ \t]*(?:\w+\.)?bus[ \t]*=[ \t]*\[", re.MULTILINE)
_ROW_OR_END = re.compile(rb"[%#][^\r\n]*|(\d(?:[^;\]%#\r\n.]++|\.\.\.[^\n]*\n|\.)*+)|(\])")


class _Columns:
    """One table of the case, with its columns by MATPOWER's names."""

    def __init__(self, fields: Fields, name: str) -> None:
        if name not in fields.found:
            raise InputError(f"{fields.file}: there is no mpc.{name}; is this a MATPOWER case?")
        required, optional = (part.split() for part in _HEADINGS[name].split("|"))
        self.table = fields.table(name)
        self.name, self.file, self.values = name, fields.file, self.table.values
        if name == "bus":
            limits.require_at_most(len(self.values), limits.BUSES, "buses", self.file)
        rows, width = self.values.shape
        cause = f"has {width} columns, but needs {len(required)}: {', '.join(required)}"
        self.refuse(np.full(rows, width < len(required)), cause)
        # In a solved case of version 1, the further columns hold flows and multipliers.
        is_cut = fields.is_version_1 and name in ("gen", "branch")
        stated = self.values[:, : len(required)] if is_cut else self.values
        padded = np.pad(stated, ((0, 0), (0, len(required) + len(optional))))
        self.by_name = dict(zip(required + optional, padded.T, strict=False))
        for heading, column in self.by_name.items():
            faulty = np.isnan(column) if heading in _MAY_BE_INFINITE else ~np.isfinite(column)
            self.refuse(faulty & (heading not in _UNUSED), f"has no finite value of {heading}")

    def __getitem__(self, heading: str) -> Floats:
        return self.by_name[heading]

    def refuse(self, faulty: Bools, cause: str, values: Floats | None = None) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            cause = cause if values is None else cause.format(f"{values[row]:.12g}")
            raise InputError(f"{self.table.place(row)}: this {self.name} {cause}")

    def positions(self, heading: str, bus_ids: Floats) -> Ints:
        known = np.isin(self[heading], bus_ids)
        self.refuse(~known, "is at bus {}, which mpc.bus does not list", self[heading])
        order = np.argsort(bus_ids)
        return order[np.searchsorted(bus_ids[order], self[heading])]


def read_matpower(path: str | PathLike[str], rating_kind: RatingKind = "mva") -> Network:
    """The network in a MATPOWER .m or .mat file, whose `rateA` is a limit of `rating_kind`."""
    path = Path(path)
    if path.suffix.lower() == ".mat":
        net = _network(_fields_of(load_case(path), str(path)), rating_kind)
    else:
        _refuse_too_many_buses(path)
        net = parse_matpower(read_text(path), str(path), rating_kind)
    return announced(net.replace(name=path.stem))


def parse_matpower(text: str, file: str, rating_kind: RatingKind = "mva") -> Network:
    return _network(read_fields(text, file), rating_kind)


def from_pypower(case: Mapping[str, Any]) -> Network:
    """The network in a dict with the keys `baseMVA`, `bus`, `gen`, `branch` and `gencost`."""
    return announced(_network(_fields_of(case, "PYPOWER case"), "mva"))


def _refuse_too_many_buses(path: Path) -> None:
    """Count the rows of the bus table where they lie on disk, as far as the limit."""
    data = mapped(path)
    if start := _BUS_TABLE.search(data):
        parts = takewhile(lambda part: not part[2], _ROW_OR_END.finditer(data, start.end()))
        if any(islice((part for part in parts if part[1]), limits.BUSES, None)):
            raise too_many_buses(path)


def _fields_of(case: Mapping[str, Any], file: str) -> Fields:
    fields = Fields(file)
    fields.is_version_1 = str(case.get("version")) == "1"
    for name, value in case.items():
        if name not in _HEADINGS and name != "baseMVA":
            if not (
                value is None or (isinstance(value, list | np.ndarray) and np.size(value) == 0)
            ):
                fields.found[str(name)] = Table(
                    name, file, np.empty((0, 0))
                )  # only its name counts
            continue
        try:
            values = np.atleast_2d(np.asarray(value))
            values = np.real_if_close(values).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            values = np.empty((0, 0, 0))
        if values.ndim != 2:
            raise InputError(f"{file}: {name} must be a table of real numbers")
        if values.size:
            fields.found[name] = Table(name, file, values)
    return fields


def _network(fields: Fields, rating_kind: RatingKind) -> Network:
    bus, gen, branch = (_Columns(fields, name) for name in ("bus", "gen", "branch"))
    remarks = _other_fields(fields) + _unenforced_limits(gen)
    parts = _buses(bus) | _generators(gen, bus) | _branches(branch, bus)
    gen_on, branch_on = gen["status"] > 0, branch["status"] != 0
    parts["slack_buses"] = _slack_buses(bus, parts["gen_bus"][gen_on], remarks)
    if "gencost" in fields.found:
        parts |= _costs(_Columns(fields, "gencost"), gen, remarks)
    if "dcline" in fields.found:
        parts = _with_converters(parts, _Columns(fields, "dcline"), bus, remarks)
        gen_on = np.r_[gen_on, np.ones(len(parts["gen_bus"]) - len(gen_on), bool)]
    parts = keep_only(parts, _live_buses(bus, parts, gen_on, branch_on), gen_on, branch_on)
    if "baseMVA" not in fields.found or (base := fields.table("baseMVA").values).size != 1:
        raise InputError(f"{fields.file}: mpc.baseMVA must be given, as one number")
    parts |= {"base_mva": base.item(), "rating_kind": rating_kind, "remarks": tuple(remarks)}
    return Network(name=fields.file, **parts)


def _buses(bus: _Columns) -> dict[str, Any]:
    ids = bus["bus_i"]
    whole = (ids == np.round(ids)) & (ids >= 0)
    bus.refuse(~whole, "has the number {}, which must be whole and not negative", ids)
    repeated = ~np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    bus.refuse(repeated, "has the number {}, which is already in use", ids)
    bus.refuse(~np.isin(bus["type"], (1, 2, 3, 4)), "has type {}, not 1, 2, 3 or 4", bus["type"])
    return {
        "bus_ids": ids,
        "load_mw": bus["Pd"],
        "load_mvar": bus["Qd"],
        "shunt_mw": bus["Gs"],
        "shunt_mvar": bus["Bs"],
        "area": bus["area"],
        "vm_start": np.where(bus["Vm"] > 0, bus["Vm"], 1.0),
        "va_start": np.radians(bus["Va"]),
        "base_kv": bus["baseKV"],
        "vm_max": np.where(bus["Vmax"] == 0, 1.1, bus["Vmax"]),
        "vm_min": np.where((bus["Vmax"] == 0) & (bus["Vmin"] == 0), 0.9, bus["Vmin"]),
    }


def _generators(gen: _Columns, bus: _Columns) -> dict[str, Any]:
    at = gen.positions("bus", bus["bus_i"])
    return {
        "gen_bus": at,
        "gen_regulates": np.isin(bus["type"][at], (_PV, _SLACK)),
        "gen_mw": gen["Pg"],
        "gen_mvar": gen["Qg"],
        "gen_vm": gen["Vg"],
        "gen_min_mw": gen["Pmin"],
        "gen_max_mw": gen["Pmax"],
        "gen_min_mvar": gen["Qmin"],
        "gen_max_mvar": gen["Qmax"],
    }


def _branches(branch: _Columns, bus: _Columns) -> dict[str, Any]:
    status = branch["status"]
    branch.refuse(~np.isin(status, (0, 1)), "has status {}, not 0 or 1", status)
    least, most = branch["angmin"], branch["angmax"]
    unset = (least == 0) & (most == 0)
    return {
        "branch_from": branch.positions("fbus", bus["bus_i"]),
        "branch_to": branch.positions("tbus", bus["bus_i"]),
        "branch_r": branch["r"],
        "branch_x": branch["x"],
        "branch_b": branch["b"],
        "rating_mva": np.where(branch["rateA"] == 0, np.inf, branch["rateA"]),
        "tap": np.where(branch["ratio"] == 0, 1.0, branch["ratio"]),
        "shift": np.radians(branch["angle"]),
        "angle_min": np.where(unset | (least <= -360), -np.inf, np.radians(least)),
        "angle_max": np.where(unset | (most >= 360), np.inf, np.radians(most)),
    }


def _slack_buses(bus: _Columns, generating: Ints, remarks: list[str]) -> Ints:
    """As in MATPOWER: the buses of type 3 with a generator, or else the first such of type 2."""
    generating = np.unique(generating)
    if len(slacks := generating[bus["type"][generating] == _SLACK]):
        return slacks
    if len(slacks := generating[bus["type"][generating] == _PV][:1]):
        chosen = bus["bus_i"][slacks[0]]
        remarks.append(f"no bus of type 3 has a generator, so bus {chosen:.0f} is the slack")
        return slacks
    raise InputError(f"{bus.file}: there is no slack; give type 3 to a bus with a generator")


def _live_buses(bus: _Columns, parts: dict[str, Any], gen_on: Bools, branch_on: Bools) -> Bools:
    in_service = bus["type"] != _ISOLATED
    starts, ends = parts["branch_from"], parts["branch_to"]
    closed = branch_on & in_service[starts] & in_service[ends]
    live = supplied_buses(len(in_service), starts[closed], ends[closed], parts["slack_buses"])
    in_use = (bus["Pd"] != 0) | (bus["Qd"] != 0)
    in_use[parts["gen_bus"][gen_on]] = True
    cause = "({}) has load or generation but no path to a slack bus; connect it or give it type 4"
    bus.refuse(in_service & in_use & ~live, cause, bus["bus_i"])
    return live


def _costs(cost: _Columns, gen: _Columns, remarks: list[str]) -> dict[str, Floats]:
    n_gen, (rows, width) = len(gen["bus"]), cost.values.shape
    if rows not in (n_gen, 2 * n_gen):
        raise InputError(f"{cost.file}: mpc.gencost has {rows} rows for {n_gen} generators")
    model, count = cost["model"], cost["n"]
    cost.refuse(~np.isin(model, (_PIECEWISE, _POLYNOMIAL)), "has model {}, not 1 or 2", model)
    cost.refuse(~np.isin(count, range(width)), "has n = {}, which does not fit its row", count)
    used = (count * np.where(model == _PIECEWISE, 2, 1)).astype(int)
    cost.refuse(4 + used > width, "has n = {}, which does not fit its row", count)
    cost.refuse(np.any(~(abs(cost.values[:, 4:]) < 1e30), axis=1), "has a value that is not finite")
    if np.any(cost.values[n_gen:, 4:]):
        remarks.append("the costs of reactive power in mpc.gencost are not used")
    result, curves = np.zeros((n_gen, 3)), [np.empty(0)] * n_gen
    for row in range(n_gen):
        terms, this_row = cost.values[row, 4 : 4 + used[row]], np.arange(rows) == row
        if model[row] == _POLYNOMIAL:
            cost.refuse(this_row & np.any(terms[:-3]), "is above quadratic, which is not modelled")
            result[row] = np.r_[np.zeros(3), terms][-3:]
            continue
        mw = terms[::2]
        rising = len(mw) > 1 and np.all(np.diff(mw) > 1e-9 * (1 + abs(mw).max()))
        cost.refuse(this_row & (not rising), "needs two or more points, in order of rising MW")
        result[row] = quadratic_fit(mw, terms[1::2])
        curves[row] = terms
    return {"gen_cost": result, "gen_cost_points": cost_points(curves)}


def _with_converters(
    parts: dict[str, Any], lines: _Columns, bus: _Columns, remarks: list[str]
) -> dict[str, Any]:
    """Each end of a DC line becomes a generator of fixed output and no cost, after the others.

    As in MATPOWER, `Pf` leaves the from bus, and arrives less the loss `loss0 + loss1 * Pf`.
    """
    starts, ends = (lines.positions(end, bus["bus_i"]) for end in ("fbus", "tbus"))
    on = (lines["status"] > 0) & (bus["type"][[starts, ends]] != _ISOLATED).all(axis=0)
    if not on.any():
        return parts
    sent = lines["Pf"][on]
    arriving = sent - lines["loss0"][on] - lines["loss1"][on] * sent
    transfers = zip(lines["fbus"][on], lines["tbus"][on], sent, strict=True)
    remarks.append(
        "DC lines are fixed transfers with their losses, and hold no voltage "
        f"({listed(f'{mw:g} MW from {start:.0f} to {end:.0f}' for start, end, mw in transfers)})"
    )
    mw, mvar = np.r_[-sent, arriving], np.r_[lines["Qf"][on], lines["Qt"][on]]
    used = (mw != 0) | (mvar != 0)
    added = {"gen_bus": np.r_[starts[on], ends[on]][used], "gen_regulates": False, "gen_vm": 1.0}
    added |= dict.fromkeys(("gen_mw", "gen_min_mw", "gen_max_mw"), mw[used])
    added |= dict.fromkeys(("gen_mvar", "gen_min_mvar", "gen_max_mvar"), mvar[used])
    added |= {"gen_cost": 0.0, "gen_cost_points": np.nan}
    return parts | {
        name: np.concatenate([old, np.broadcast_to(added[name], (used.sum(), *old.shape[1:]))])
        for name, old in parts.items()
        if name in added
    }


def _other_fields(fields: Fields) -> list[str]:
    unused = []
    for name in fields.found:
        root = name.split(".")[0]
        if name in _DESCRIPTIVE or name in _HEADINGS or name == "baseMVA" or "name" in name:
            continue
        if root in _NOT_MODELLED:
            what = _NOT_MODELLED[root]
            raise InputError(
                f"{fields.place(name)}: mpc.{name} ({what}) is not modelled; remove it"
            )
        unused.append(f"mpc.{name}")
    return [f"not used: {listed(unused)}"] if unused else []


def _unenforced_limits(gen: _Columns) -> list[str]:
    sloped = np.any(gen["Pc1"] != gen["Pc2"])
    return ["sloped capability curves (Pc1, Pc2) are not enforced"] if sloped else []
