"""The parameters of a run that its JSON record cannot hold: files, and networks in memory."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ilmgym.physics.network import Network
from ilmgym.plugins.networks import load_network


def input_files(params: Mapping[str, Any]) -> dict[str, Path]:
    """The parameters that name a file, with its path less any `?option=value`."""
    files = {}
    for name, value in params.items():
        texts = (str(value).rpartition("?")[0], value) if isinstance(value, str | Path) else ()
        for text in texts:
            with suppress(OSError, RuntimeError):  # too long for a path, or an unknown ~user
                if (path := Path(text).expanduser()).is_file():
                    files[name] = path
    return files


def file_digests(params: Mapping[str, Any]) -> dict[str, str]:
    files = input_files(params)
    return {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}


def found_again(path: str, digest: str, directories: Iterable[str | Path]) -> str | None:
    """`path` as it is, or else from one of `directories`, if it names a file with that digest."""
    candidates = [path, *(str(Path(directory, path)) for directory in directories)]
    return next((p for p in candidates if file_digests({"": p}).get("") == digest), None)


def with_networks_read(params: Mapping[str, Any]) -> dict[str, Any]:
    """Each pandapower net as a `Network`, which is small and cannot change under the run."""
    return {
        name: load_network(value) if type(value).__name__ == "pandapowerNet" else value
        for name, value in params.items()
    }


def networks_in(params: Mapping[str, Any]) -> dict[str, Network]:
    return {name: value for name, value in params.items() if isinstance(value, Network)}


def with_networks_described(params: Mapping[str, Any]) -> dict[str, Any]:
    """Each `Network` as a text that tells it from any other."""
    texts = {name: f"{net!r} {net.fingerprint}" for name, net in networks_in(params).items()}
    return {**params, **texts}
