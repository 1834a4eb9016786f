"""The papers' figures, recomputed."""

from importlib import import_module

from ilmgym.envs.common.figures import Figure
from ilmgym.errors import unknown
from ilmgym.plugins.builtin import PAPERS


def reproduce(paper: str) -> list[Figure]:
    if paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    modules = [import_module(f"ilmgym.envs.{name}") for name in PAPERS[paper]]
    return [figure for module in modules for figure in module.figures()]
