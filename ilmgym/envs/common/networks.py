"""The network that a market runs on: its operating point, and whether it is a paper's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ilmgym.data.networks.sources import BUNDLED, paper_name
from ilmgym.errors import unknown
from ilmgym.params import Params, param
from ilmgym.physics.network import Network
from ilmgym.plugins import registry
from ilmgym.plugins.networks import load_network


def network_param(default: str) -> Any:
    return param(default, "A name, a MATPOWER file, or a pandapower net or file")


class NetworkParams(Params):
    """A family gives `network` its own default, by `network_param`."""

    network: Any = network_param("case30")
    dispatch: Literal["auto", "file", "optimal"] = param(
        "auto",
        "The generators' outputs: the file's, the optimal ones, or the file's if they are sound",
    )
    preset: str = param(
        "auto",
        "Whose data fill in what is unset: `auto` takes a paper's if the network has the content "
        "of that paper's. Otherwise `none`, or the name of the paper's network",
    )
    calibrate: bool = param(
        True, "Without a preset, fit what is unset to the network so that the task is real"
    )

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        if format_version > 1 or "network" not in values:
            return dict(values)
        source = values["network"]
        net = load_network(source)
        # Format 1 read every MATPOWER file's ratings as MVA, a paper's too.
        if isinstance(source, str | Path) and source not in registry.names("networks"):
            source = net.replace(rating_kind="mva") if paper_name(net) else source
        preset = cls.preset_in_format_1(values["network"], net) or "none"
        then = {"dispatch": "file", "preset": preset, "calibrate": False}
        return then | dict(values) | {"network": source}

    @classmethod
    def preset_in_format_1(cls, source: Any, net: Network) -> str | None:
        """The paper whose data this family took for `network=source` in runs of format 1."""
        return paper_name(net)


class Opened(NamedTuple):
    net: Network
    preset: str | None
    """The name of the paper's network whose data are the defaults, if any."""


def open_network(params: NetworkParams) -> Opened:
    """The network at the operating point that `dispatch` chooses. `net.remarks` say which."""
    net = load_network(params.network)
    if params.preset not in (choices := ("auto", "none", *BUNDLED)):
        raise unknown("preset", params.preset, choices)
    preset = {"auto": paper_name(net), "none": None}.get(params.preset, params.preset)
    return Opened(net, preset)
