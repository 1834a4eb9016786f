"""Where networks come from: the papers, pandapower's standard cases, and the user's files."""

from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

from ilmgym.data.networks.matpower import read_matpower
from ilmgym.errors import InputError
from ilmgym.physics.network import Network, RatingKind

_CASES = Path(__file__).parents[1] / "cases"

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
    """The network in a MATPOWER .m file, a pandapower .json file or a pandapower net."""
    if isinstance(source, Network):
        return source
    if not isinstance(source, str | PathLike):
        from ilmgym.data.networks.pandapower_net import from_pandapower

        return from_pandapower(source)
    path = Path(source).expanduser()
    if path.suffix.lower() == ".m":
        return _with_papers_ratings(read_matpower(path))
    if path.suffix.lower() == ".json":
        from ilmgym.data.networks.pandapower_net import read_pandapower_json

        return read_pandapower_json(path)
    raise InputError(
        f"{path}: a network must be a MATPOWER .m file (see savecase) "
        "or a pandapower .json file (see pandapower.to_json)"
    )
