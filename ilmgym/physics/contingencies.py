"""The former path of these names of `ilmgym.physics.outages`."""

from ilmgym.physics.outages import Screening, after_outages, islanding_branches, screen

__all__ = ["Screening", "after_outages", "islanding_branches", "screen"]
