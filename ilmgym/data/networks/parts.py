"""The steps that the MATPOWER and pandapower readers share."""

import codecs
import mmap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ilmgym import limits
from ilmgym.arrays import Bools, Floats
from ilmgym.errors import InputError
from ilmgym.physics.network import COLUMNS, Network

_MOST_LISTED = 5


def mapped(path: Path) -> mmap.mmap | bytes:
    """The bytes of a file within the limit on size, read from disk only as they are looked at."""
    try:
        size = path.stat().st_size
        limits.require_at_most(size, limits.FILE_BYTES, "bytes", str(path))
        with path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if size else b""
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def too_many_buses(path: Path) -> InputError:
    return InputError(f"{path}: its buses are over the limit of {limits.BUSES:,}")


def read_text(path: Path) -> str:
    data = mapped(path)[:]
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


def cost_points(curves: Sequence[ArrayLike]) -> Floats:
    """`gen_cost_points` from each generator's (MW, $/h) pairs. A straight line needs none."""
    pairs = [np.reshape(curve, (-1, 2)) for curve in curves]
    kinked = {gen: each for gen, each in enumerate(pairs) if len(each) > 2}
    points = np.full((len(pairs), max(map(len, kinked.values()), default=0), 2), np.nan)
    for gen, each in kinked.items():
        points[gen, : len(each)] = each
    return points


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
