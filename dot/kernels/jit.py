"""How every CPU kernel is compiled."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from dot.kernels import compiling

compiling.watch()

Function = TypeVar("Function", bound=Callable[..., Any])

# No "nnan" or "ninf": infinities mark empty bins and forbidden moves.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}
# An option that is left out is inherited from whichever caller compiles first, and then cached.
# Reordering would cancel the rounding that our `exp` is built on.
EXACT = {"fastmath": False, "error_model": "numpy"}


INSTALLED = Path(__file__).with_name("compiled")  # by the build, or by `dask-ot compile`
_only: list[str] = []


def _folders(usual: str) -> list[str]:
    return _only or [str(INSTALLED), usual]


@contextlib.contextmanager
def kept_in(folder: str | os.PathLike[str] | None) -> Iterator[None]:
    """Meanwhile, machine code is read from and written to this folder alone."""
    _only[:] = [] if folder is None else [os.fspath(folder)]
    try:
        yield
    finally:
        _only.clear()


def _compile(function: Function, **options: Any) -> Function:
    # Serial and without the GIL: Dask supplies the threads, and Numba's own pool is not re-entrant.
    compiled = numba.njit(nogil=True, forceinline=False, _nrt=True, no_cfunc_wrapper=True, **EXACT | options)(function)
    # With no folder to write to, or a Numba whose private classes have changed, each process compiles for itself.
    with contextlib.suppress(Exception):
        from dot.kernels.cache import KernelCache

        compiled._cache = KernelCache(function, _folders)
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
    return cast(Function, numba.njit(forceinline=True, _nrt=False, no_cfunc_wrapper=True, **EXACT)(function))
