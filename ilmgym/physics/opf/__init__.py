"""Optimisation over an AC network, for markets to add their variables and costs to."""

from ilmgym.physics.opf.grid import Grid, add_grid, generation_cost
from ilmgym.physics.opf.model import Expression, Model, column, pick, scatter
from ilmgym.physics.opf.problem import Problem, Solution
from ilmgym.physics.opf.standard import OptimalPowerFlow, optimal_power_flow

__all__ = [
    "Expression",
    "Grid",
    "Model",
    "OptimalPowerFlow",
    "Problem",
    "Solution",
    "add_grid",
    "column",
    "generation_cost",
    "optimal_power_flow",
    "pick",
    "scatter",
]
