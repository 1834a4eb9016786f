"""Branch ratings that a user gives in place of the network's."""

from collections.abc import Mapping

from ilmgym.physics.network import Network


def with_ratings(net: Network, ratings: Mapping[str, float] | None, parameter: str) -> Network:
    """The network with new ratings on the branches named. An error names the `parameter`."""
    rating_mva = net.rating_mva.copy()
    for name, rating in (ratings or {}).items():
        rating_mva[net.branch_index(name, parameter)] = rating
    return net.replace(rating_mva=rating_mva)
