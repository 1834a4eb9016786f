"""A built-in auction under another rule of payment."""

import numpy as np

from ilmgym import ClearedOffers
from ilmgym.envs.il_auction import ILAuction


class FirstRejectedPrice(ILAuction):
    """ILAuction, but the winners are paid the lowest rejected price that is not below theirs."""

    def payments(self, offers: ClearedOffers) -> np.ndarray:  # every array is (batch, offer)
        rejected = (offers.offered_mw > 0) & (offers.awarded_mw == 0)
        above = rejected & (offers.offer_per_mwh >= offers.clearing_per_mwh)
        lowest = np.where(above, offers.offer_per_mwh, np.inf).min(axis=1, keepdims=True)
        price = np.where(np.isfinite(lowest), lowest, offers.clearing_per_mwh)
        return price * offers.awarded_mw
