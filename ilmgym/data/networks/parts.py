"""The steps that the MATPOWER and pandapower readers share."""

import codecs
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Bools, Floats
from ilmgym.errors import InputError
from ilmgym.physics.network import COLUMNS, Network

_MOST_LISTED = 5
_COST_SAMPLES = 65


def read_text(path: Path) -> str:
    try:
        limits.require_at_most(path.stat().st_size, limits.FILE_BYTES, "bytes", str(path))
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data:
        raise InputError(f"{path}: this is not a text file")
    # Only comments and names hold other than ASCII, so the code page does not matter.
    return data.decode("utf-8-sig", errors="replace")


def listed(items: Any) -> str:
    """A few items for a message, such as "3, 4, 5, 6, 7 and 12 more"."""
    names = [str(each) for each in items]
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def quadratic_fit(mw: Floats, cost: Floats) -> Floats:
    """c2, c1, c0 of the convex quadratic nearest to the piecewise linear cost through points."""
    grid = np.linspace(mw[0], mw[-1], _COST_SAMPLES)
    sampled = np.interp(grid, mw, cost)
    for degree in (2, 1):
        powers = np.polynomial.Polynomial.fit(grid, sampled, degree).convert().coef
        fit = np.pad(powers, (0, 3 - len(powers)))[::-1].astype(float)
        if fit[0] >= 0 and len(mw) > 2:
            break
    return fit


def keep_only(fields: dict[str, Any], buses: Bools, gens: Bools, branches: Bools) -> dict[str, Any]:
    """The fields of a network without some elements, nor anything attached to a dropped bus."""
    kept = {
        "bus": buses,
        "generator": gens & buses[fields["gen_bus"]],
        "branch": branches & buses[fields["branch_from"]] & buses[fields["branch_to"]],
    }
    result = {
        name: value[kept[COLUMNS[name].element]] if name in COLUMNS else value
        for name, value in fields.items()
    }
    result["slack_buses"] = fields["slack_buses"][buses[fields["slack_buses"]]]
    position = np.cumsum(buses) - 1
    for name in ("gen_bus", "branch_from", "branch_to", "slack_buses"):
        result[name] = position[result[name]]
    return result


def announced(net: Network) -> Network:
    """The network, after one warning with whatever its reader left out or approximated."""
    if net.remarks:
        warnings.warn(f"{net.name}: {'; '.join(net.remarks)}", stacklevel=3)
    return net
