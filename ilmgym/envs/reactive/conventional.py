"""The two dispatches that ignore reactive prices: El-Samahy 2008, section 5.3, cases I and III."""

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.reactive.contracts import Contracts, Penalties, Scenario
from ilmgym.envs.reactive.dispatch_model import price_violations
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Solution, add_grid, column, pick

_PER_PU2_OF_TUNING = 1e5  # small beside the penalties, so that security comes first


class Conventional:
    """Both keep generators within fixed limits, Q_min to Q_GR, and never use Region III.

    Solutions hold `vm`, `gen_mw`, `gen_mvar` and `loss_mw`. The network's limits are soft.
    """

    def __init__(self, net: Network, contracts: Contracts) -> None:
        self.net, self.contracts = net, contracts
        model = Model()
        grid = add_grid(model, net, voltage_limits="soft", branch_limits="soft")
        price_violations(model, net, grid, Penalties())
        units = contracts.contracted
        tuning = pick(grid.vm, net.gen_bus[units]) - column(net.gen_vm[units])
        model.cost("tuning", model.parameter("per_pu2", 0.0) * tuning**2)
        model.cost("energy", model.parameter("per_mwh", 0.0) * grid.gen_mw)
        self._problem = model.build()

    def power_flow(self, scenario: Scenario) -> Solution:
        """Case I: a power flow at the usual set points, tuned as little as security allows."""
        return self._solve(scenario, self._slack_only(scenario), per_pu2=_PER_PU2_OF_TUNING)

    def opf(self, scenario: Scenario, redispatch: bool = False) -> Solution:
        """Case III: the least cost of energy, all of it at one price.

        With `redispatch` every generator may move, up to its rated output; otherwise the slack.
        """
        capability, running = self.contracts.capability, ~scenario.gen_out
        free = capability.min_mw * running, capability.rated_mw * running
        mw_range = free if redispatch else self._slack_only(scenario)
        return self._solve(scenario, mw_range, per_mwh=self.contracts.terms.energy_per_mwh)

    def _slack_only(self, scenario: Scenario) -> tuple[Floats, Floats]:
        reach = np.where(np.arange(self.net.n_gen) == self.net.slack_gen, np.inf, 0.0)
        return scenario.scheduled_mw - reach, scenario.scheduled_mw + reach

    def _solve(
        self, scenario: Scenario, mw_range: tuple[Floats, Floats], **prices: float
    ) -> Solution:
        edges = self.contracts.edges(scenario.scheduled_mw, scenario.gen_out)
        most_mvar = np.clip(self.contracts.capability.rated_mvar, edges.lag, edges.heating)
        names = ("load_mw", "load_mvar", "branch_out", "gen_out")
        return self._problem.solve(
            {name: getattr(scenario, name) for name in names} | prices,
            bounds={"gen_mw": mw_range, "gen_mvar": (edges.lowest, most_mvar)},
            start={"gen_mw": scenario.scheduled_mw},
        )
