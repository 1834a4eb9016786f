"""The papers' figures, recomputed. Each module here has `figures()`."""

from importlib import import_module

from ilmgym.envs.common.figures import Figure
from ilmgym.errors import unknown

PAPERS = {
    "wu": ("wu_bidding", "wu_reserve", "wu_security", "wu_congestion"),
    "liao": ("liao",),
    "tuan": ("tuan",),
    "el-samahy": ("el_samahy_procurement", "el_samahy_dispatch"),
    "yousefi": ("yousefi",),
}


def reproduce(paper: str) -> list[Figure]:
    if paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    modules = [import_module(f"{__name__}.{name}") for name in PAPERS[paper]]
    return [figure for module in modules for figure in module.figures()]
