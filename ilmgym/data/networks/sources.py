"""Where networks come from: the papers, pandapower's standard cases, and the user's files."""

import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

from ilmgym import limits
from ilmgym.data.networks.matpower import from_pypower, read_matpower
from ilmgym.data.networks.parts import mapped, too_many_buses
from ilmgym.errors import InputError
from ilmgym.physics.network import Network, RatingKind

_CASES = Path(__file__).parents[1] / "cases"
_JSON_BUS_INDEX = re.compile(rb'"bus": ?\{[^\]]{1,4000}\],\\"index\\":\[([^\]]*)')

_STANDARD_CASES = """
    case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw
    case39 case57 case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte
    case2848rte case2869pegase case3120sp case6470rte case6495rte case6515rte case9241pegase
    GBreducednetwork GBnetwork iceland
"""


@cache
def _bundled(file: str, rating_kind: RatingKind) -> Network:
    return read_matpower(_CASES / file, rating_kind)


BUNDLED: dict[str, Callable[[], Network]] = {
    "ieee14_liao": partial(_bundled, "liao_yousefi/ieee14_liao.m", "mva"),
    "ieee30_wu": partial(_bundled, "wu/ieee30_wu.m", "series_current"),
    "ieee30_yousefi": partial(_bundled, "liao_yousefi/ieee30_yousefi.m", "mva"),
    "ne39_wu": partial(_bundled, "wu/ne39_wu.m", "series_current"),
    "cigre32": partial(_bundled, "cigre32/cigre32.m", "mw"),
}


def paper_name(net: Network) -> str | None:
    """The name of the paper's network that has the same content, whatever `net` is called."""
    return next((name for name, load in BUNDLED.items() if load() == net), None)


def has_layout_of(net: Network, name: str) -> bool:
    """Whether `net` has the branches and generator buses of a paper's network, at any load."""

    def layout(net: Network) -> tuple[int, set[frozenset[int]], set[int]]:
        ends = zip(net.branch_from.tolist(), net.branch_to.tolist(), strict=True)
        return net.n_bus, set(map(frozenset, ends)), set(net.gen_bus.tolist())

    paper = BUNDLED[name]()
    return net.n_branch == paper.n_branch and layout(net) == layout(paper)


def _with_papers_ratings(net: Network) -> Network:
    """A MATPOWER file cannot say what its ratings limit, so a paper's network takes the paper's."""
    for load in BUNDLED.values():
        paper = load()
        if paper.n_branch == net.n_branch and net.replace(rating_kind=paper.rating_kind) == paper:
            return net.replace(rating_kind=paper.rating_kind)
    return net


@cache
def _standard_case(name: str) -> Network:
    import pandapower.networks

    from ilmgym.data.networks.pandapower_net import from_pandapower

    return from_pandapower(getattr(pandapower.networks, name)(), name)


def standard_cases() -> dict[str, Callable[[], Network]]:
    """pandapower's test cases by name. pandapower is imported only when one is loaded."""
    return {name: partial(_standard_case, name) for name in _STANDARD_CASES.split()}


def read_network(source: Any) -> Network:
    """The network in a MATPOWER .m or .mat file, a PYPOWER dict, or a pandapower net or file."""
    if isinstance(source, Network):
        return source
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        from ilmgym.data.networks.pandapower_net import from_pandapower

        return from_pandapower(source)
    if isinstance(source, Mapping) and "baseMVA" in source:
        return _with_papers_ratings(from_pypower(source))
    if not isinstance(source, str | PathLike):
        raise InputError(
            "a network must be a name, a .m, .mat or .json file, a pandapower net or a PYPOWER "
            f"dict with `baseMVA`, not {type(source).__name__}"
        )
    path = Path(source).expanduser()
    if path.suffix.lower() in (".m", ".mat"):
        return _with_papers_ratings(read_matpower(path))
    if path.suffix.lower() == ".json":
        _refuse_too_many_buses(path)  # before pandapower takes seconds to import
        from ilmgym.data.networks.pandapower_net import read_pandapower_json

        return read_pandapower_json(path)
    raise InputError(
        f"{path}: a network must be a MATPOWER .m or .mat file (see savecase) "
        "or a pandapower .json file (see pandapower.to_json)"
    )


def _refuse_too_many_buses(path: Path) -> None:
    if (index := _JSON_BUS_INDEX.search(mapped(path))) and index[1].count(b",") >= limits.BUSES:
        raise too_many_buses(path)
