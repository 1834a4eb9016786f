"""Compiled kernels on disk, keyed by all the source that each can call.

Numba's own cache looks at a kernel's file alone. It compiles callees into their callers, so after
an upgrade a kernel whose file did not change would go on running the old code of another file.
"""

import hashlib
import logging
import os
import pickle
import re
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import add_symbol, parse_bitcode
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, compile_result
from numba.core.itanium_mangler import mangle_identifier
from numba.core.serialize import dumps
from platformdirs import user_cache_path

from ilmgym.files import write_atomically

_PACKAGE = Path(__file__).parent
_FIRST_DEFINITION = re.compile(r"^(?:def|class) \w+[(:]", re.MULTILINE)
_IMPORT = re.compile(r"^\s*from (ilmgym[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_SILENT_SECONDS = 2.0
_SHARED_KERNELS: dict[str, "SharedCode"] = {}
_SHARED_CALLS: dict[str, tuple[str, Any]] = {}  # for each symbol, its kernel and argument types


class KernelCache(NullCache):
    """What numba asks of a cache, with one file for each signature of one kernel.

    There is no index, so processes that compile at the same time cannot mix their entries up.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._kernel = f"{function.__qualname__} {sorted(options.items())}"
        # Taken at import: an upgrade under a running process must not relabel its old code.
        self._folder_name = _folder_name(function.__module__)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        entry = self._entry(signature, target_context.codegen())
        for root in _roots():
            try:
                stored_signature, needs, payload = pickle.loads((root / entry).read_bytes())
            except Exception:  # absent or damaged alike: compile it again
                continue
            if stored_signature == signature:
                for name, arguments in needs:
                    _SHARED_KERNELS[name].load_overload(arguments, target_context)
                return self._rebuilt(target_context, *payload)
        _note_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _note_compiling()
        if (payload := self._payload(compiled)) is None:
            return
        declared = {each.name for each in compiled.library._final_module.functions}
        needs = [call for symbol, call in _SHARED_CALLS.items() if symbol in declared]
        content = dumps((signature, needs, payload))
        for root in _roots():
            path = root / self._entry(signature, compiled.codegen)
            with suppress(OSError):  # a cache that cannot be written only costs time
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, content)
                _remove_stale_entries(root)
                return

    def _payload(self, compiled: Any) -> Any:
        if compiled.lifted or compiled.library.has_dynamic_globals:  # addresses of this process
            return None
        return compiled._reduce()

    def _rebuilt(self, target_context: Any, *payload: Any) -> Any:
        return CompileResult._rebuild(target_context, *payload)

    def _entry(self, signature: Any, codegen: Any) -> Path:
        key = f"{type(self).__name__} {self._kernel} {signature} {codegen.magic_tuple()}"
        return Path(self._folder_name, f"{self._kernel.split()[0]}-{_short_digest(key)}.pickle")


class CalleeLibrary(JITCodeLibrary):
    """The code of a kernel for other kernels to link in: not optimised, and never run itself."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def as_compiled(self, context: Any, description: Any, environment: Any, signature: Any) -> Any:
        """What numba would have returned from compiling the function in this library."""
        return compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(self, description, environment),
            library=self,
            fndesc=description,
            environment=environment,
            signature=signature,
            objectmode=False,
        )

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class CalleeCache(KernelCache):
    """The same for a `CalleeLibrary`, which is stored as LLVM's bitcode."""

    def _payload(self, compiled: Any) -> Any:
        description, library = compiled.fndesc, compiled.library
        description.typemap = description.calltypes = None  # not needed, and may not pickle
        bitcode = library._final_module.as_bitcode()
        return library.name, bitcode, description, compiled.environment, compiled.signature

    def _rebuilt(self, target_context: Any, *payload: Any) -> Any:
        name, bitcode, *described = payload
        library = CalleeLibrary(target_context.codegen(), name)
        library._final_module, library._finalized = parse_bitcode(bitcode), True
        return library.as_compiled(target_context, *described)


class SharedCode(NullCache):
    """In place of a `CalleeCache`: callers jump to the machine code that Python calls.

    They name it by a symbol that is the same in every process. The cached entry of a caller lists
    the symbols that it needs, which are defined before it is loaded.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._name = kernel, f"{kernel.__module__}.{kernel.__qualname__}"
        _SHARED_KERNELS[self._name] = self

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        self._kernel.compile(signature)
        compiled = self._kernel.overloads[signature]
        symbol = "_Z" + mangle_identifier(f"{self._name}.{_short_digest(str(signature))}")
        description = copy(compiled.fndesc)
        add_symbol(symbol, compiled.library.get_pointer_to_function(description.mangled_name))
        _SHARED_CALLS[symbol], description.mangled_name = (self._name, signature), symbol
        library = CalleeLibrary(target_context.codegen(), symbol)
        library._shared_module = library._final_module  # empty, which numba takes for a fault
        return library.as_compiled(
            target_context, description, compiled.environment, compiled.signature
        )


@cache
def _roots() -> list[Path]:
    """The folders of this installation's kernels. The first that can be written takes them."""
    own = f"{sys.implementation.cache_tag}-{_short_digest(str(_PACKAGE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "ilmgym", own)]
    in_package = _PACKAGE / "__pycache__" / f"kernels-{sys.implementation.cache_tag}"
    return [in_package, user_cache_path("ilmgym") / "kernels" / own]


@cache
def _folder_name(module: str) -> str:
    """The module's name, and a digest of it and of all that it imports from ilmgym."""
    reached, waiting = set(), [module, "ilmgym.jit"]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(name)
    sources = [numba.__version__, *(_source(name) for name in sorted(reached))]
    return f"{module}-{_short_digest(repr(sources))}"


@cache
def _source(module: str) -> str:
    path = _PACKAGE.parent.joinpath(*module.split("."))
    files = [path.with_suffix(".py"), path / "__init__.py"]
    if not module.startswith("ilmgym."):
        files = [Path(getattr(sys.modules.get(module), "__file__", None) or "")]
    return next((file.read_text("utf-8") for file in files if file.is_file()), "")


@cache
def _imports(module: str) -> list[str]:
    """Those at the head of a module. A kernel cannot see what a function imports."""
    head = _FIRST_DEFINITION.split(_source(module), maxsplit=1)[0]
    found = []
    for package, names in _IMPORT.findall(head):
        for name in re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names)):
            found.append(f"{package}.{name}" if _source(f"{package}.{name}") else package)
    return [name for name in found if name != "ilmgym"]


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _remove_stale_entries(root: Path) -> None:
    """Those of source that has changed or gone, and those of numba's own cache."""
    for folder in root.iterdir():
        if folder.name != _folder_name(folder.name.rpartition("-")[0]):
            shutil.rmtree(folder, ignore_errors=True)
    for file in _PACKAGE.glob("**/__pycache__/*.nb[ci]"):
        with suppress(OSError):
            file.unlink()


def _note_compiling() -> None:
    if time.monotonic() - _first_compiled_at() > _SILENT_SECONDS:
        _say_compiling()


@cache
def _first_compiled_at() -> float:
    return time.monotonic()


@cache
def _say_compiling() -> None:
    logging.getLogger("ilmgym").warning(
        "ilmgym is compiling its kernels, which takes up to a minute after an install or upgrade."
    )
