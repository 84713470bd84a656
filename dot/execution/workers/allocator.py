"""Keeping a pass's temporary arrays away from the operating system."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # their numbers in malloc.h
_LARGEST_REUSED = 2**25


@cache
def reuse_freed_memory() -> None:
    """Set glibc's thresholds to the highest that it would reach by itself.

    Dask fixes them low on its workers. Each temporary array is then mapped and zeroed anew, which
    can take as long as the arithmetic.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
