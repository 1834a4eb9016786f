"""Expensive results kept on disk, keyed by all their inputs and safe under parallel use.

The folder is `$ILMGYM_CACHE`, or the user's cache folder. It may be deleted at any time.
"""

import dataclasses
import hashlib
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path
from pydantic import BaseModel

from ilmgym.files import write_atomically
from ilmgym.progress import track

Result = TypeVar("Result")


def cached(kind: str, inputs: Any, compute: Callable[[], Result]) -> Result:
    """The result of `compute()`, which must depend on nothing but `inputs`.

    `inputs` are numbers, text and arrays, in any nest of sequences, dicts, dataclasses and
    parameters. Of several processes that want one result, one computes it and the others wait.
    """
    path = _path(kind, inputs)
    with suppress(LookupError):
        return _read(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.with_suffix(".lock"))
        lock.acquire()
    except OSError:  # a cache that cannot be written only costs time
        return compute()
    try:
        with suppress(LookupError):
            return _read(path)
        result = compute()
        with suppress(OSError):
            write_atomically(path, pickle.dumps(result))
        return result
    finally:
        lock.release()


def cached_each(
    kind: str, inputs: Any, items: Sequence[Any], compute: Callable[[Any], Result], label: str
) -> list[Result]:
    """`compute(item)` for each item, cached apart, with a progress bar if the work lasts."""
    shared = digest(inputs)
    return [
        cached(kind, (shared, item), lambda item=item: compute(item))  # type: ignore[misc]
        for item in track(items, label)
    ]


def digest(inputs: Any) -> str:
    hashed = hashlib.sha256()
    for part in _encoded(inputs):
        hashed.update(len(part).to_bytes(8) + part)
    return hashed.hexdigest()


def _path(kind: str, inputs: Any) -> Path:
    folder = Path(os.environ.get("ILMGYM_CACHE") or user_cache_path("ilmgym"))
    return folder / kind / f"{digest((_source_digest(), inputs))}.pickle"


@cache
def _source_digest() -> str:
    """A corrected solver must never be answered with the results of the old one."""
    return digest([file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))])


def _read(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except Exception as error:  # absent or damaged alike: compute it again
        raise LookupError(path) from error


def _encoded(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, BaseModel):
        value = dict(value)
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}

    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield from _encoded(value.tolist()) if value.dtype == object else [value.tobytes()]
    elif isinstance(value, Mapping):
        yield b"mapping"
        yield from _encoded(sorted(value.items(), key=lambda item: repr(item[0])))
    elif isinstance(value, list | tuple):
        yield f"sequence{len(value)}".encode()
        for item in value:
            yield from _encoded(item)
    elif value is None or isinstance(value, str | bytes | int | float | complex):
        yield repr(value).encode()
    else:  # a path, say, which would hide a change in its file
        raise TypeError(f"a {type(value).__name__} cannot key the cache")
