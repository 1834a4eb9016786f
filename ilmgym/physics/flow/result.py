"""A former path, until its users have moved."""

# ruff: noqa: F401
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.inputs import Solution
