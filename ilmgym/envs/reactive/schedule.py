"""The energy market's schedule, which reactive power markets take as given."""

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.envs.reactive.capability import Capability
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network


def balanced(net: Network) -> Network:
    """The network with its slack's output filled in, so that the schedule covers the losses."""
    flow = power_flow(net)
    if not flow.solved[0]:
        raise InputError(f"{net.name}: its power flow has no solution; check loads and generation")
    return net.replace(gen_mw=flow.gen_mw[0])


def scheduled_mw(
    net: Network,
    capability: Capability,
    load_scale: Floats,
    gen_out: Bools | bool = False,
    loss_cover: float = 1.0,
) -> Floats:
    """A schedule for each of a batch of load levels, made from the network's own.

    Losses go with the square of the load. A fall is shared in proportion to output, and a rise in
    proportion to the room below rated output. The slack takes what is left, less the share of the
    losses that is beyond `loss_cover`.
    """
    load_mw = net.load_mw.sum()
    losses_mw = (net.gen_mw.sum() - load_mw) * load_scale**2
    needed = load_mw * load_scale + losses_mw
    running = np.logical_not(gen_out)
    mw = net.gen_mw * running
    change = (needed - mw.sum(axis=-1))[:, None]
    above, below = np.maximum(capability.rated_mw - mw, 0), np.minimum(capability.min_mw - mw, 0)
    room = np.where(change > 0, above, below) * (running & net.gen_regulates)
    total = room.sum(axis=1, keepdims=True)
    mw = mw + room * np.minimum(change / np.where(total == 0, np.inf, total), 1.0)
    mw[:, net.slack_gen] += needed - mw.sum(axis=1) - (1 - loss_cover) * losses_mw
    return mw


def at_load(
    net: Network, capability: Capability, load_scale: float, gen_out: Bools | bool = False
) -> Network:
    """The network with all loads scaled and with the schedule of `scheduled_mw`."""
    return net.replace(
        load_mw=net.load_mw * load_scale,
        load_mvar=net.load_mvar * load_scale,
        gen_mw=scheduled_mw(net, capability, np.array([load_scale]), gen_out)[0],
    )
