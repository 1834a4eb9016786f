"""Networks by name or from a user's source."""

from pathlib import Path
from typing import Any

from ilmgym.data.networks.sources import read_network
from ilmgym.physics.network import Network
from ilmgym.plugins import registry


def load_network(source: Any) -> Network:
    """The network of a registered name, a MATPOWER .m file, a pandapower net or its .json file."""
    if isinstance(source, str) and (source in registry.names("networks") or not _is_path(source)):
        provided = registry.load("networks", source)
        source = provided() if callable(provided) and not isinstance(provided, dict) else provided
    return read_network(source)


def _is_path(text: str) -> bool:
    return Path(text).suffix != "" or Path(text).name != text
