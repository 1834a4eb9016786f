"""A former path, until its users have moved."""

# ruff: noqa: F401
from ilmgym.physics.flow.solver import in_parts, useful_threads
