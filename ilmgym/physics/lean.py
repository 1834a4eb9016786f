"""Kernels and calls without numba's bookkeeping, which costs as much as a small power flow."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

from ilmgym.jit import kernel

lean = kernel(_nrt=False, no_cfunc_wrapper=True)
"""For a kernel that makes no array, and so need not count references to those that it is given."""

inlined = kernel(_nrt=False, forceinline=True, no_cfunc_wrapper=True)
"""The same for one that is small, or takes large tuples."""

inner = kernel(_nrt=False, forceinline=True, no_cfunc_wrapper=True, no_cpython_wrapper=True)
"""The same for one that only kernels call. It has no entry from Python, so it compiles sooner."""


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
