"""Telling the user of the wait while kernels compile, and keeping its time."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event

NOTICE = "Compiling kernels for this machine. That happens once, and may take half a minute; see `dask-ot compile`."

_spans: list[list[float]] = []  # on the clock of time.time
_gpu_spans: list[list[float]] = []


class _Watch(event.Listener):
    """Numba compiles under one lock, so these calls nest."""

    depth = 0

    def on_start(self, happening: Any) -> None:
        if self.depth or happening.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.depth += 1
        if self.depth == 1:
            if not _spans:
                logging.getLogger("dot").warning(NOTICE)
            _spans.append([time.time(), math.inf])

    def on_end(self, happening: Any) -> None:
        if self.depth == 1:
            _spans[-1][1] = time.time()
        self.depth = max(self.depth - 1, 0)


def watch() -> None:
    event.register("numba:compile", _Watch())


@contextlib.contextmanager
def counted() -> Iterator[None]:
    """Count what happens meanwhile as compiling. This is for the GPU's compiler, which Numba does not hear of."""
    _gpu_spans.append(span := [time.time(), math.inf])
    try:
        yield
    finally:
        span[1] = time.time()


def seconds_since(moment: float) -> float:
    """How long this process has spent compiling."""
    now = time.time()
    return sum(max(min(end, now) - max(start, moment), 0.0) for start, end in _spans + _gpu_spans)
