"""A former path, until its users have moved."""

# ruff: noqa: F401
from ilmgym.physics.flow.inputs import Grid, grid_of, label_islands, records, row, schedule_of
