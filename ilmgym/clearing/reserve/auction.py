"""The former path of these names of `ilmgym.envs.reserve`."""

from ilmgym.envs.reserve.solve import SHORTAGE_PER_MWH, Clearing, clear_reserve

__all__ = ["SHORTAGE_PER_MWH", "Clearing", "clear_reserve"]
