"""What interruptions do to the flows (10), and the requirements (11), (12) that follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.envs.il_auction.load_flow import LoadFlow, room_to_fall_mw
from ilmgym.errors import InputError
from ilmgym.physics.dc_flow import dc_flow

_NEVER_BINDS_MW = -1e9
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Relief:
    """The effect of interrupting load at some buses, which generators balance by backing off."""

    balancing_share: Floats
    """Each generator's share of the balancing."""
    flow_change: Floats
    """(branch, offer): the MW that each MW interrupted adds to a branch's flow."""
    keeps_minimum: bool
    """Whether the balancing generators must stay above their least output."""

    def requirements(self, flow: LoadFlow, reserve_mw: float = 0.0) -> tuple[Floats, Floats]:
        """`effect` and `need_mw` of an `Auction`.

        The rows are each rated branch forwards, then each backwards (11), the reserve (12), and
        the room that the balancing generators have.
        """
        net, offers = flow.network, self.flow_change.shape[1]
        rated = np.isfinite(net.rating_mva)
        change, flow_mw, limit_mw = (
            self.flow_change[rated],
            flow.flow_mw[rated],
            net.rating_mva[rated],
        )
        # Weighted above all other rows together, so that no relief is bought by breaking it.
        weight = 2.0 + np.abs(change).sum(axis=0).max(initial=0.0)
        room_mw = (
            room_to_fall_mw(flow.gen_mw, net.gen_min_mw).sum() if self.keeps_minimum else np.inf
        )
        effect = np.vstack([-change, change, np.ones(offers), np.full(offers, -weight)])
        need_mw = np.r_[
            flow_mw - limit_mw, -flow_mw - limit_mw, reserve_mw - flow.reserve_mw, -weight * room_mw
        ]
        return effect, np.maximum(need_mw, _NEVER_BINDS_MW)


def relief(flow: LoadFlow, buses: Ints, balancing: Sequence[int] | None = None) -> Relief:
    """The relief from the bus positions `buses`, one for each offer.

    By default every generator backs off in proportion to its output above its minimum, and none
    goes below it. With `balancing`, those at the given bus numbers do it all, without a floor.
    """
    net = flow.network
    share = _balancing_share(flow, balancing)
    cells = max(net.n_branch, net.n_bus) * len(buses)
    limits.require_at_most(cells, limits.BATCH_TIMES_BUSES, "branches times offers", net.name)
    distinct, of_offer = np.unique(buses, return_inverse=True)
    # Row 0 interrupts nothing: it holds the flows that shunts and phase shifters alone drive.
    load_mw = np.zeros((1 + len(distinct), net.n_bus))
    load_mw[1 + np.arange(len(distinct)), distinct] = -net.base_mva
    gen_mw = np.outer(load_mw.sum(axis=1), share)
    flows = dc_flow(net, load_mw, gen_mw, flow.branch_out).from_mw / net.base_mva
    change = (flows[1:] - flows[0]).T[:, of_offer]
    return Relief(share, np.where(np.abs(change) > _ROUNDING, change, 0.0), not balancing)


def _balancing_share(flow: LoadFlow, balancing: Sequence[int] | None) -> Floats:
    net, balances = flow.network, flow.running
    if balancing:
        named = np.concatenate([net.gens_at(bus, "balancing") for bus in balancing])
        balances = balances & np.isin(np.arange(net.n_gen), named)
        if not balances.any():
            raise InputError("balancing: those generators are out of service; name a running one")
    room_mw = balances * room_to_fall_mw(flow.gen_mw, net.gen_min_mw)
    share = room_mw if room_mw.any() else balances.astype(float)
    return share / share.sum()
