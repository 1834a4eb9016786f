"""Running whole tasks on local processes or on a Dask cluster that shares no disk with us."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

from ilmgym.errors import InputError
from ilmgym.experiments.runs import input_files, require_extra

Key = TypeVar("Key")

_TRIES = 3
_CONNECT_SECONDS = 10
# Torch's random state belongs to the process, so a worker's threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


class Parcel(NamedTuple):
    """Parameters together with the files that they name."""

    params: Mapping[str, Any]
    files: Mapping[str, tuple[str, str, bytes]]
    """For a parameter: the file's name, the options that follow it, and its content."""

    @classmethod
    def pack(cls, params: Mapping[str, Any]) -> "Parcel":
        files = {
            name: (path.name, str(params[name]).rpartition(path.name)[2], path.read_bytes())
            for name, path in input_files(params).items()
        }
        return cls(params, files)

    @contextmanager
    def unpacked(self) -> Iterator[dict[str, Any]]:
        """The parameters, naming temporary copies of the files."""
        with TemporaryDirectory() as scratch:
            params = dict(self.params)
            for name, (file_name, options, content) in self.files.items():
                copy = Path(scratch, name, file_name)
                copy.parent.mkdir()
                copy.write_bytes(content)
                params[name] = f"{copy}{options}"
            yield params


def run_tasks(
    function: Callable[..., Any],
    tasks: Mapping[Key, tuple[Any, ...]],
    workers: int,
    scheduler: str | None,
) -> Iterator[tuple[Key, Any]]:
    """Yield each key with its result, or with the exception that it raised, as they finish.

    The task of a worker that dies is run again.
    """
    if scheduler is None:
        return _on_processes(function, tasks, workers)
    return _on_cluster(function, tasks, scheduler)


def _on_processes(
    function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]], workers: int
) -> Iterator[tuple[Key, Any]]:
    """Each worker is a pool of one, since a death breaks a whole pool and all its tasks."""
    waiting = deque((key, 1) for key in tasks)
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[Any], tuple[Key, int, ProcessPoolExecutor]] = {}
    context = multiprocessing.get_context("spawn")
    stop, stopper = context.Pipe(duplex=False)
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _follow, (stop,))
                with suppress(BrokenProcessPool):  # it died while idle
                    running[pool.submit(function, *tasks[waiting[0][0]])] = (*waiting[0], pool)
                    waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, tries, pool = running.pop(future)
                error = future.exception()
                idle.append(pool)
                if isinstance(error, BrokenProcessPool) and tries < _TRIES:
                    waiting.append((key, tries + 1))
                else:
                    yield key, error or future.result()
        for pool in idle:
            pool.shutdown()
    finally:
        stopper.close()


def _follow(stop: Any) -> None:
    """End this worker as soon as its parent closes the pipe or dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            stop.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(
    function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]], address: str
) -> Iterator[tuple[Key, Any]]:
    require_extra("distributed", "cluster", "--scheduler")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error})") from None
    with client:
        identify = _identifier()
        ours = identify()
        for worker, theirs in client.run(identify).items():
            _require_same(f"the worker {worker}", theirs, ours)
        keys = {
            client.submit(_alone, _Call(function, arguments, ours), pure=False): key
            for key, arguments in tasks.items()
        }
        for future in as_completed(list(keys), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = error
            future.release()  # or the cluster would compute it again when its worker dies
            yield keys[future], result


def _identifier() -> Callable[[], str]:
    """A function that tells one ilmgym from another, also where both state one version.

    It is nested so that it travels whole, to workers whose ilmgym lacks it.
    """

    def identify() -> str:
        import hashlib
        from importlib import import_module
        from pathlib import Path

        try:
            ilmgym: Any = import_module("ilmgym")
        except ImportError:
            return "no ilmgym"
        root, hashed = Path(ilmgym.__file__).parent, hashlib.sha256()
        files = [file for kind in ("py", "m", "csv") for file in root.rglob(f"*.{kind}")]
        for file in sorted(files, key=Path.as_posix):
            hashed.update(file.read_bytes().replace(b"\r\n", b"\n"))
        return f"ilmgym {ilmgym.__version__} (source {hashed.hexdigest()[:10]})"

    return identify


def _require_same(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{worker} has {theirs}, but the command was given to {ours}; install the same on "
            "every machine, and restart the workers"
        )


class _Call:
    """Hides the arguments from Dask, which would search them for tasks of its own."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], by: str) -> None:
        self.function, self.arguments, self.by = function, arguments, by


def _alone(call: _Call) -> Any:
    _require_same("a worker", _identifier()(), call.by)  # it may have joined since the first check
    with _ONE_AT_A_TIME:
        return call.function(*call.arguments)
