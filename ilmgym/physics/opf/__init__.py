"""Optimisation over an AC network, for markets to add their variables and costs to."""

from ilmgym.physics.opf.grid import Grid, add_grid, generation_cost
from ilmgym.physics.opf.model import Expression, Model, column, pick, scatter
from ilmgym.physics.opf.problem import Problem, Solution

__all__ = [
    "Expression",
    "Grid",
    "Model",
    "Problem",
    "Solution",
    "add_grid",
    "column",
    "generation_cost",
    "pick",
    "scatter",
]
