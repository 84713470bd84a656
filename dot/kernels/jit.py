"""How every CPU kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No "nnan" or "ninf": infinities mark empty bins and forbidden moves.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}


def _compile(function: Function, **options: Any) -> Function:
    # Serial and without the GIL: Dask supplies the threads, and Numba's own pool is not re-entrant.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the installation nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code between runs."""
    return _compile(function)


def reduction(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that the compiler can vectorise them."""
    return _compile(function, fastmath=_REORDER_SUMS)


def inlined(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it. It cannot allocate."""
    # Without Numba's runtime, passing an array costs no atomic reference count.
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
