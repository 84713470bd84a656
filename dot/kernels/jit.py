"""How every CPU kernel is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from dot.kernels import compiling
from dot.kernels.cache import KernelCache

compiling.watch()

Function = TypeVar("Function", bound=Callable[..., Any])

# No "nnan" or "ninf": infinities mark empty bins and forbidden moves.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}
# An option that is left out is inherited from whichever caller compiles first, and then cached.
# Reordering would cancel the rounding that our `exp` is built on.
EXACT = {"fastmath": False, "error_model": "numpy"}


def _compile(function: Function, **options: Any) -> Function:
    # Serial and without the GIL: Dask supplies the threads, and Numba's own pool is not re-entrant.
    compiled = numba.njit(nogil=True, forceinline=False, _nrt=True, **EXACT | options)(function)
    with contextlib.suppress(RuntimeError):  # neither the installation nor the user's cache folder is writable
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code between runs."""
    return _compile(function)


def reduction(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that the compiler can vectorise them."""
    return _compile(function, fastmath=_REORDER_SUMS)


def inlined(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it. It cannot allocate."""
    # Without Numba's runtime, passing an array costs no atomic reference count.
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **EXACT)(function))
