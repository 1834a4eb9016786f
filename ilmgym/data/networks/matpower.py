"""MATPOWER case files, versions 1 and 2."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.networks.matlab import Assignment, read_assignments
from ilmgym.data.networks.parts import announced, cost_points, keep_only, listed, read_text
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
    "dcline": "fbus tbus status |",
}
_MAY_BE_INFINITE = {"Vmax", "Qmax", "Qmin", "Pmax", "Pmin", "rateA", "angmin", "angmax"}
_UNUSED = {"zone", "mBase", "rateB", "rateC", "startup", "shutdown"}
_DESCRIPTIVE = {"version", "areas", "gentype", "genfuel", "dclinecost", "f", "et", "success"}
_NOT_MODELLED = {
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("bus3p", "line3p", "load3p", "gen3p"), "a three-phase network"),
    "storage": "storage",
    "switch": "switches",
    "A": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
}


class _Columns:
    """One table of the case, with its columns by MATPOWER's names."""

    def __init__(self, fields: dict[str, Assignment], name: str, file: str) -> None:
        if name not in fields:
            raise InputError(f"{file}: there is no mpc.{name}; is this a MATPOWER case?")
        required, optional = (part.split() for part in _HEADINGS[name].split("|"))
        table = fields[name].table()
        self.name, self.file, self.lines, self.values = name, file, table.lines, table.values
        rows, width = self.values.shape
        cause = f"has {width} columns, but needs {len(required)}: {', '.join(required)}"
        self.refuse(np.full(rows, width < len(required)), cause)
        padded = np.pad(self.values, ((0, 0), (0, len(required) + len(optional))))
        self.by_name = dict(zip(required + optional, padded.T, strict=False))
        for heading, column in self.by_name.items():
            faulty = np.isnan(column) if heading in _MAY_BE_INFINITE else ~np.isfinite(column)
            self.refuse(faulty & (heading not in _UNUSED), f"has no finite value of {heading}")

    def __getitem__(self, heading: str) -> Floats:
        return self.by_name[heading]

    def refuse(self, faulty: Bools, cause: str, values: Floats | None = None) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            cause = cause if values is None else cause.format(f"{values[row]:.12g}")
            raise InputError(f"{self.file}, line {self.lines[row]}: this {self.name} {cause}")

    def positions(self, heading: str, bus_ids: Floats) -> Ints:
        known = np.isin(self[heading], bus_ids)
        self.refuse(~known, "is at bus {}, which mpc.bus does not list", self[heading])
        order = np.argsort(bus_ids)
        return order[np.searchsorted(bus_ids[order], self[heading])]


def read_matpower(path: str | PathLike[str], rating_kind: RatingKind = "mva") -> Network:
    """The network in a MATPOWER .m file, whose `rateA` is a limit of `rating_kind`."""
    path = Path(path)
    net = parse_matpower(read_text(path), str(path), rating_kind)
    return announced(net.replace(name=path.stem))


def parse_matpower(text: str, file: str, rating_kind: RatingKind = "mva") -> Network:
    fields = read_assignments(text, file)
    bus, gen, branch = (_Columns(fields, name, file) for name in ("bus", "gen", "branch"))
    remarks = _other_fields(fields, file) + _unenforced_limits(gen)
    parts = _buses(bus) | _generators(gen, bus) | _branches(branch, bus)
    gen_on, branch_on = gen["status"] > 0, branch["status"] != 0
    parts["slack_buses"] = _slack_buses(bus, parts["gen_bus"][gen_on], remarks)
    if "gencost" in fields and not fields["gencost"].is_empty:
        parts |= _costs(_Columns(fields, "gencost", file), gen, remarks)
    parts = keep_only(parts, _live_buses(bus, parts, gen_on, branch_on), gen_on, branch_on)
    base_mva = _base_mva(fields, file)
    return Network(
        name=file, base_mva=base_mva, rating_kind=rating_kind, remarks=tuple(remarks), **parts
    )


def _base_mva(fields: dict[str, Assignment], file: str) -> float:
    if "baseMVA" not in fields or (base := fields["baseMVA"].table().values).size != 1:
        raise InputError(f"{file}: mpc.baseMVA must be given, as one number")
    return base.item()


def _buses(bus: _Columns) -> dict[str, Any]:
    ids = bus["bus_i"]
    limits.require_at_most(len(ids), limits.BUSES, "buses", bus.file)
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


def _other_fields(fields: dict[str, Assignment], file: str) -> list[str]:
    unused = []
    for name, field in fields.items():
        root = name.split(".")[0]
        if field.is_empty or name in _DESCRIPTIVE or name == "baseMVA" or "name" in name:
            continue
        if root in _NOT_MODELLED:
            what = _NOT_MODELLED[root]
            raise InputError(f"{field.place}: mpc.{name} ({what}) is not modelled; remove it")
        if name == "dcline":
            lines = _Columns(fields, name, file)
            cause = "is not modelled; give it status 0, and put a load or generator at each end"
            lines.refuse(lines["status"] != 0, cause)
        elif name not in _HEADINGS:
            unused.append(f"mpc.{name}")
    return [f"not used: {listed(unused)}"] if unused else []


def _unenforced_limits(gen: _Columns) -> list[str]:
    sloped = np.any(gen["Pc1"] != gen["Pc2"])
    return ["sloped capability curves (Pc1, Pc2) are not enforced"] if sloped else []
