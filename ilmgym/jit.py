"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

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
        try:
            return cast(F, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # no folder for the cache is writable
            return cast(F, numba.njit(**options)(function))

    return compile_lazily if function is None else compile_lazily(function)


inner_kernel = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""For one that only kernels call and that allocates nothing. With no entry from Python and no
counting of references to its arrays, it compiles and runs faster."""
