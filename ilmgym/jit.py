"""How kernels are compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast, overload

import numba

from ilmgym.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a module-level function with numba: cached on disk, and free of the GIL.

    Division by zero gives inf or NaN, as in numpy, so that one scenario cannot abort its batch.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: F) -> F:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = KernelCache(function, options)
        return cast(F, dispatcher)

    return compile_lazily if function is None else compile_lazily(function)


# Numba's counting of references costs as much as a small power flow. These kinds go without it.
lean = kernel(_nrt=False, no_cfunc_wrapper=True)
"""For a kernel that makes no array."""

inlined = kernel(_nrt=False, no_cfunc_wrapper=True, forceinline=True)
"""The same for one that is small, or takes large tuples."""

inner = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
"""A lean one that only kernels call. It has no entry from Python, so it compiles sooner."""

inner_inlined = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)
"""Both of those."""


def with_fixed_types(function: Any) -> Callable[..., Any]:
    """A kernel that works out its argument types at the first call only.

    The caller must pass arrays of the same dtype, dimensions and C order every time.
    """
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = function.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return wraps(function, updated=())(call)  # other kernels call its `__wrapped__`
