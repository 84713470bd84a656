"""Keeping a pass's temporary arrays away from the operating system, which would map and zero each one anew."""

import contextlib
import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator
from functools import cache

import numpy as np

_LARGEST_REUSED = 2**25  # as high as glibc would go by itself
_DEFAULT = 2**17
# By their variables: their numbers in malloc.h, and the values for a job.
_THRESHOLDS = {"MALLOC_TRIM_THRESHOLD_": (-1, 2 * _LARGEST_REUSED), "MALLOC_MMAP_THRESHOLD_": (-3, _LARGEST_REUSED)}

_LINGER_SECONDS = 2.0

_lock = threading.Lock()
_is_lingering = threading.Lock()
_wanted_until = 0.0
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


def _linger(started: threading.Event) -> None:
    with reusing_freed_memory():
        started.set()
        while (left := _wanted_until - time.monotonic()) > 0:
            time.sleep(left)
        _is_lingering.release()
    if (glibc := _fixed_allocator()) is not None:
        glibc.malloc_trim(0)


def reuse_freed_memory_for_a_while() -> None:
    """For the tasks of a job. Dask frees their results, and receives their inputs, between them."""
    global _wanted_until
    _wanted_until = time.monotonic() + _LINGER_SECONDS
    if _is_lingering.acquire(blocking=False):
        threading.Thread(target=_linger, args=(started := threading.Event(),), daemon=True).start()
        started.wait()
