"""A quick guess at the thermal margins after every outage, from the intact network's flow alone."""

import numpy as np

from ilmgym.arrays import Array
from ilmgym.envs.congestion.model import INTACT, Schedule, Security
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.dc import outage_factors


class OutageScreen:
    """An outage shifts MW by the DC outage factors, and Mvar as it does in the `usual` hours.

    What that still misses in those hours, such as a fall in voltage, is added as a constant.
    """

    def __init__(self, security: Security, check: Thermal, usual: Schedule) -> None:
        net, self._rated = security.network, check.branches
        self._opened = np.append(0, security.outages)
        self._strictness = 100 / check.params.max_loading_percent
        factors = np.nan_to_num(outage_factors(net, security.outages)[self._rated].T)
        self._factors = np.pad(factors, ((1, 0), (0, 0))).astype(np.float32, order="C")
        self._per_mva = (self._strictness / net.rating_mva[self._rated]).astype(np.float32)

        no_moves = np.zeros((len(usual.gen_mw), security.n_moves))
        flows = security.flow(usual, no_moves, np.arange(security.n_contingencies)[None])
        mvar = flows.from_mvar[:, self._rated].reshape(len(no_moves), *self._factors.shape)
        self._shift_mvar = _mean(mvar - mvar[:, [INTACT]])
        self._missed = np.zeros_like(self._factors)
        guessed = self.margins(security.flow(usual, no_moves, np.array([[INTACT]])))
        self._missed = _mean(check.margins(flows).reshape(mvar.shape) - guessed)

    def margins(self, intact: PowerFlow) -> Array:
        """(row, contingency, rated branch)"""
        mw, mvar = intact.from_mw.astype(np.float32), intact.from_mvar.astype(np.float32)
        mva = np.square(mw[:, None, self._rated] + mw[:, self._opened, None] * self._factors)
        mva += np.square(mvar[:, None, self._rated] + self._shift_mvar)
        shares = np.sqrt(mva, out=mva) * self._per_mva
        before = (1 - self._strictness * intact.loading[:, None, self._rated]).astype(np.float32)
        return before + shares[:, [INTACT]] + self._missed - shares


def _mean(values: Array) -> Array:
    """Over the hours in which the flow has a solution."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(0.0).astype(np.float32)
