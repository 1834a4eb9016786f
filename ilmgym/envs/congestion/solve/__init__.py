"""How the cheapest secure moves are found.

A plan has one row of moves for each decision: each customer's curtailment, then each generator's
change of output, in MW. Row 0 comes first in time, and any further row corrects one outage.
"""

from ilmgym.envs.congestion.solve.dispatch import Dispatch, curtailed_mw, optimal_dispatch, rents
from ilmgym.envs.congestion.solve.iteration import Point, Task, minimise, survivable

__all__ = [
    "Dispatch",
    "Point",
    "Task",
    "curtailed_mw",
    "minimise",
    "optimal_dispatch",
    "rents",
    "survivable",
]
