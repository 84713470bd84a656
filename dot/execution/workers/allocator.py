"""Keeping a pass's temporary arrays away from the operating system, which would map and zero each one anew."""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from functools import cache

import numpy as np

_LARGEST_REUSED = 2**25  # as high as glibc would go by itself
_DEFAULT = 2**17
# By their variables: their numbers in malloc.h, and the values for a job.
_THRESHOLDS = {"MALLOC_TRIM_THRESHOLD_": (-1, 2 * _LARGEST_REUSED), "MALLOC_MMAP_THRESHOLD_": (-3, _LARGEST_REUSED)}

_lock = threading.Lock()
_users = 0


@cache
def _fixed_allocator() -> ctypes.CDLL | None:
    """glibc, where its thresholds are fixed, as Dask fixes them on its workers."""
    if platform.libc_ver()[0] != "glibc":
        return None
    if any(os.environ.get(name, "").isdigit() for name in _THRESHOLDS):
        return ctypes.CDLL(None)
    np.empty(_LARGEST_REUSED - 2**16, np.uint8)  # elsewhere they follow the largest block that was freed
    return None


@contextlib.contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Raise fixed thresholds, until the last job in this process ends."""
    global _users
    if (glibc := _fixed_allocator()) is None:
        yield
        return
    with _lock:
        _users += 1
        for number, value in _THRESHOLDS.values():
            glibc.mallopt(number, value)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for name, (number, _) in _THRESHOLDS.items():
                    given = os.environ.get(name, "")
                    glibc.mallopt(number, int(given) if given.isdigit() else _DEFAULT)
