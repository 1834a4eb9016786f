"""How kernels are compiled.

Numba optimises every function and turns it into machine code on its own, and then does both again
inside each of its callers. Here a kernel has two forms. The one that Python calls is numba's usual
one. The one that other kernels call is only linked into them, which shortens the wait.
"""

import gc
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast, overload

import numba
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from ilmgym.kernel_cache import CalleeCache, CalleeLibrary, KernelCache, SharedCode

F = TypeVar("F", bound=Callable[..., Any])


class _CalleeCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = CalleeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        linked: Any = {**options, "no_cpython_wrapper": True, "pipeline_class": _CalleeCompiler}
        self._callee: Any = numba.njit(**linked)(function)
        self._callee._cache = CalleeCache(function, options)
        own = {"nopython": True, **options, "no_cpython_wrapper": False}
        super().__init__(function, own.pop("locals", {}), own)
        self._cache = KernelCache(function, options)

    @property
    def _numba_type_(self) -> Any:
        """What numba sees where another kernel names this one."""
        return self._callee._numba_type_

    def compile(self, signature: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # it would take a tenth of the time, in walking numba's many small objects
        try:
            entry_point = super().compile(signature)
        finally:
            if collecting:
                gc.enable()
        overloads: Any = self.overloads
        for compiled in overloads.values():  # a callee that prints needs its environment
            for environment in compiled._find_referenced_environments():
                compiled.library.codegen.set_env(environment.env_name, environment)
        return entry_point


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a module-level function with numba: cached on disk, and free of the GIL.

    Division by zero gives inf or NaN, as in numpy, so that one scenario cannot abort its batch.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def compile_lazily(function: F) -> F:
        return cast(F, _Kernel(function, **options))

    return compile_lazily if function is None else compile_lazily(function)


# Numba's counting of references costs as much as a small power flow. These kinds go without it.
lean = kernel(_nrt=False)
"""For a kernel that makes no array."""

inlined = kernel(_nrt=False, forceinline=True)
"""The same for one that is small, or takes large tuples."""


def with_fixed_types(function: Any) -> Callable[..., Any]:
    """A large kernel that works out its argument types at the first call only.

    Python must pass arrays of the same dtype, dimensions and C order every time. Other kernels
    call the same machine code, so it is not compiled again inside them.
    """
    compiled = None
    function._callee._cache = SharedCode(function)

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = function.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    vars(call)["_numba_type_"] = function._numba_type_
    return wraps(function, updated=())(call)
