"""A run folder: the model, everything that it depends on, and its results.

`run.json` is written first, with the status `running`, and again last, with `complete`. Each file
is replaced atomically, so a kill at any moment leaves a folder that can be resumed.
"""

import hashlib
import io
import json
import math
import pickle
import platform
import warnings
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ilmgym.core.make import market_class
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.files import read_json, to_json, write_atomically
from ilmgym.physics.network import Network
from ilmgym.plugins.networks import load_network
from ilmgym.plugins.registry import market_name, stored_name

FORMAT_VERSION = 2
"""Of run folders and sweeps. Format 1 had other defaults, which `Params.upgraded` restores."""

CONTRIB_CLASSES = {"recurrent_ppo": "RecurrentPPO", "maskable_ppo": "MaskablePPO"}
_PACKAGES = ("ilmgym", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "numba")


@dataclass(frozen=True)
class RunSpec:
    """What to train. None stands for the value in the market's recipe."""

    env: str
    params: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    algorithm: str | None = None
    steps: int | None = None
    n_envs: int | None = None
    episodes: int | None = None
    pretrain: int = 0
    self_play: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)
    evaluation_params: Mapping[str, Any] = field(default_factory=dict)
    """Those that differ in the market on which the agent is judged."""
    task: str | None = None
    """Its name, if the run is a task of a suite."""
    recipe: str = "plain"
    shield: bool | None = None
    """Whether the agent acts behind the shield. None leaves that to the recipe, until it is run."""
    params_format: int = FORMAT_VERSION
    """The format in which `params` were first given. It stays when an old run is resumed."""

    @classmethod
    def stored(cls, fields: Mapping[str, Any]) -> "RunSpec":
        """The spec of a run.json or sweep.json of any format."""
        spec = cls(**{"params_format": 1, "shield": False, **fields})
        return replace(spec, env=stored_name(spec.env, spec.params_format))

    def in_force(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """What gives today the task that `params`, which are this spec's, gave at the time."""
        declared = market_class(self.env).Params
        if self.params_format < FORMAT_VERSION:
            params = declared.upgraded(params, self.params_format)
        return declared.renamed(params, self.env)

    def plain(self) -> dict[str, Any]:
        """As it reads back from JSON."""
        described = replace(self, params=with_networks_described(self.params))
        return json.loads(to_json(asdict(described)))


def version_meant(asked: str, stored: Iterable[str]) -> str:
    """The name of `asked`. Without a version, it means the one that a stored run was trained on."""
    name = market_name(asked)
    family = name.partition("-v")[0]
    same = {each for each in stored if each.partition("-v")[0] == family}
    return name if "-v" in asked or name in same or not same else min(same)


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{purpose} needs {module}: install ilmgym with the extra `{extra}`")


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def read_versioned(path: Path, newest: int, keys: set[str]) -> dict[str, Any]:
    """A JSON record of ours that holds at least `keys`."""
    record = read_json(path)
    found = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(found, int) and found > newest:
        raise InputError(f"{path}: format version {found} needs a newer ilmgym than this one")
    if not isinstance(found, int) or not keys <= record.keys():
        raise InputError(f"{path}: not written by ilmgym, or damaged")
    return record


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create a folder and keep other ilmgym processes out of it."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another process is writing to this folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.record_file = self.path / "run.json"
        self.model_file = self.path / "model.zip"
        self.report_file = self.path / "report.html"
        self.networks_file = self.path / "networks.pickle"
        self.checkpoint_file = self.path / "checkpoint.pickle"
        self.tensorboard = self.path / "tensorboard"

    def exists(self) -> bool:
        return self.record_file.is_file()

    def files(self) -> list[Path]:
        """Those that a run writes, in the order that is safe for removing them."""
        later = [self.networks_file, self.model_file, self.report_file]
        later += self.tensorboard.glob("events.out.tfevents.*")
        return [self.checkpoint_file, self.record_file, *later]

    def record(self) -> dict[str, Any]:
        if not self.exists():
            raise InputError(f"{self.path}: not a run folder, as it has no run.json")
        return read_versioned(self.record_file, FORMAT_VERSION, {"status", "spec", "recipe"})

    def write_record(self, record: Mapping[str, Any]) -> None:
        write_atomically(self.record_file, to_json({"format_version": FORMAT_VERSION, **record}))

    def keep_networks(self, params: Mapping[str, Any]) -> None:
        """Save the networks that were given as objects, since no path leads back to them."""
        if networks := networks_in(params):
            write_atomically(self.networks_file, pickle.dumps(networks))

    def spec(self) -> RunSpec:
        record = self.record()
        spec = RunSpec.stored(record["spec"])
        if not record.get("networks"):
            return spec
        try:
            networks = pickle.loads(self.networks_file.read_bytes())
        except Exception as error:
            raise InputError(f"{self.networks_file}: missing or damaged") from error
        # A copy gains the fields that `Network` did not have when it was stored.
        copies = {name: network.replace() for name, network in networks.items()}
        return replace(spec, params={**spec.params, **copies})

    def local_params(self, without: Container[str] = ()) -> dict[str, Any]:
        """The parameters, with paths that lead from here to the very files that were trained on."""
        record = self.record()
        params = {name: value for name, value in self.spec().params.items() if name not in without}
        directories = [record.get("directory", ""), *self.path.absolute().parents]
        for name in params.keys() & record.get("files_sha256", {}).keys():
            found = found_again(params[name], record["files_sha256"][name], directories)
            if found is None:
                raise InputError(
                    f"{params[name]}: gone or changed since {self.path} was started; put it back, "
                    f"or, to evaluate on another file, set {name}"
                )
            params[name] = found
        return params

    def params_with(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters of the market that was trained on, with those `given` in their place."""
        spec = self.spec()
        declared = market_class(spec.env).Params
        # An input file or a network that is named again is read as it was then.
        files = given.keys() & {"network", *self.record().get("files_sha256", {})}
        params = spec.in_force(self.local_params(files) | {name: given[name] for name in files})
        changes = {name: value for name, value in given.items() if name not in files}
        return declared.changed(params, changes, spec.env)

    def warn_if_refitted(self, market: Market[Any]) -> None:
        """A run's market is calibrated anew, which may end elsewhere on another machine."""
        record = self.record()
        if not record.get("params", {}).get("calibrate"):
            return
        then = record.get("values_in_force", {})
        now = json.loads(to_json(with_networks_described(market.values_in_force())))
        fitted = (then.keys() & now.keys()) - {"network", "days", *self.spec().params}
        if differing := sorted(name for name in fitted if _differ(then[name], now[name])):
            warnings.warn(
                f"{self.path}: the task was fitted to the network anew, and differs from that of "
                f"training in {', '.join(differing)}. To evaluate on the old task, set them to "
                "their `values_in_force` in run.json",
                stacklevel=2,
            )

    def packed_model(self) -> tuple[str, bytes]:
        """The algorithm's name and the model's file."""
        record = self.record()
        if record["status"] != "complete":
            raise InputError(f"{self.path}: this run is unfinished; continue it with --resume")
        if not self.model_file.is_file():
            raise InputError(f"{self.model_file}: missing or damaged")
        return record["recipe"]["algorithm"], self.model_file.read_bytes()

    def load_model(self) -> Any:
        try:
            return model_from_bytes(*self.packed_model())
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"{self.model_file}: missing or damaged") from error


def _differ(then: Any, now: Any) -> bool:
    """By more than rounding."""
    if isinstance(then, dict) and isinstance(now, dict):
        return then.keys() != now.keys() or any(_differ(then[key], now[key]) for key in then)
    if isinstance(then, list) and isinstance(now, list):
        return len(then) != len(now) or any(map(_differ, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return not math.isclose(then, now, rel_tol=1e-6)
    return bool(then != now)


def algorithm_class(name: str) -> Any:
    if name in CONTRIB_CLASSES:
        require_extra("sb3_contrib", "contrib", name)
        import sb3_contrib

        return getattr(sb3_contrib, CONTRIB_CLASSES[name])
    import stable_baselines3

    return getattr(stable_baselines3, name.upper())


def model_bytes(model: Any) -> bytes:
    buffer = io.BytesIO()
    # The schedule is a closure, whose bytecode another version of Python could not load.
    model.save(buffer, exclude=["lr_schedule"])
    return buffer.getvalue()


def model_from_bytes(algorithm: str, content: bytes, envs: Any = None) -> Any:
    return algorithm_class(algorithm).load(io.BytesIO(content), env=envs, device="cpu")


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
    """Each pandapower net or PYPOWER dict as a `Network`, which cannot change under the run."""

    def is_grid(value: Any) -> bool:
        is_case = isinstance(value, Mapping) and "baseMVA" in value
        return is_case or type(value).__name__ == "pandapowerNet"

    return {name: load_network(each) if is_grid(each) else each for name, each in params.items()}


def networks_in(params: Mapping[str, Any]) -> dict[str, Network]:
    return {name: value for name, value in params.items() if isinstance(value, Network)}


def with_networks_described(params: Mapping[str, Any]) -> dict[str, Any]:
    """Each `Network` as a text that tells it from any other."""
    texts = {name: f"{net!r} {net.fingerprint}" for name, net in networks_in(params).items()}
    return {**params, **texts}
