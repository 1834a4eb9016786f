"""A former path, until its users have moved."""

# ruff: noqa: F401
from ilmgym.physics.flow.block_lu import Pattern, pattern_of
