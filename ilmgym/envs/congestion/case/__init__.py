"""From parameters and files to a market: Wu's settings, or defaults fitted to any network."""

from ilmgym.envs.congestion.case.calibration import real_hours
from ilmgym.envs.congestion.case.hours import Hours
from ilmgym.envs.congestion.case.params import ReliefParams, StudyParams
from ilmgym.envs.congestion.case.study import Study, build_study

__all__ = ["Hours", "ReliefParams", "Study", "StudyParams", "build_study", "real_hours"]
