"""A check needs only its margins. Sensitivities come from finite differences."""

import numpy as np

import ilmgym
from ilmgym.physics import PowerFlow


class LossParams(ilmgym.Params):
    max_loss_percent: float = ilmgym.param(3.0, "Greatest losses, as a share of load", "%", gt=0)


class Losses(ilmgym.Check):
    """Losses must stay under a share of the load."""

    Params = LossParams
    labels = ("losses",)

    def margins(self, flow: PowerFlow) -> np.ndarray:
        loss_percent = 100 * flow.loss_mw / flow.load_mw.sum(axis=1)
        return 1 - loss_percent / self.params.max_loss_percent
