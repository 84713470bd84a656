"""The functions of `kernels.history` on the GPU. Their sums share one buffer, which one copy brings to the host."""

import math
import threading
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels.gpu.launch import C_TYPES, blocks_for, constant, launch, splits_for
from dot.parallel.pending import Pending

ERROR, EXPECTATION, DOT, LOG_TOTAL, PRODUCT, TOTAL = range(6)
_SHORTEST_RUN = 2048
_FEWEST_ROWS = 256
_PAGE = 2**20  # numbers; and room for at least so many times the first request:
_REQUESTS = 64


class _Page:
    def __init__(self, size: int) -> None:
        import cupy

        self.numbers = cupy.empty(size)
        self.used = 0
        self.copy: HostArray | None = None

    def read(self, place: slice) -> HostArray:
        if self.copy is None:
            self.copy = self.numbers[: self.used].get()
        return self.copy[place]


_open = threading.local()


def _room(size: int) -> tuple[_Page, slice]:
    page = getattr(_open, "page", None)
    if page is None or page.copy is not None or page.used + size > page.numbers.size:
        page = _open.page = _Page(max(_PAGE, _REQUESTS * size))
    page.used += size
    return page, slice(page.used - size, page.used)


def _launch(name: str, items: int, kept: Any, *arguments: Any) -> None:
    launch("history.cu", name, blocks_for(items), *arguments, KEPT=C_TYPES[kept.dtype.name], TERM=ERROR)


def advance(v: Any, history: Any, weights: HostArray, slot: int, offset: Any) -> None:
    import cupy

    arrays = v, history, cupy.asarray(np.ascontiguousarray(weights)), v if offset is None else cupy.asarray(offset)
    _launch("advance", v.size, history, *arrays, *v.shape, len(history), slot, offset is not None)


def keep(step: Any, kept: Any) -> None:
    _launch("keep", step.size, kept, step, kept, step.size)


def mean(weights: Any, values: Any) -> Any:
    import cupy

    rows, size = values.shape
    splits = splits_for(blocks_for(size), rows, _FEWEST_ROWS)
    out = cupy.empty((splits, size))
    _launch("mean", out.size, values, cupy.ascontiguousarray(values), cupy.asarray(weights), out, rows, size, splits)
    return out[0] if splits == 1 else _sum_of_runs(out)


def _sum_of_runs(runs: Any) -> Any:
    import cupy

    out = cupy.empty(runs.shape[1])
    _launch("mean", out.size, runs, runs, constant([1] * len(runs), runs), out, *runs.shape, 1)
    return out


def sums(term: int, values: Any, mass: Any, log_mass: Any, slots: range = range(1)) -> Pending:
    """Of one kind of term in each row. Products have the shape (rows, slots, steps)."""
    import cupy

    values, mass, log_mass = map(cupy.ascontiguousarray, (values, mass, log_mass))
    rows, size = values.shape[-2:]
    depth = len(values) if term == PRODUCT else 1
    shape = (rows, len(slots), depth) if term == PRODUCT else (rows,)
    splits = splits_for(math.prod(shape), size, _SHORTEST_RUN)
    page, place = _room(math.prod(shape) * splits)
    launch(
        "history.cu", "sums", place.stop - place.start,
        values, mass, log_mass, page.numbers[place], rows, size, splits, len(mass), slots.start, len(slots), depth,
        KEPT=C_TYPES[values.dtype.name], TERM=term,
    )  # fmt: skip
    join = np.logaddexp if term == LOG_TOTAL else np.add
    return Pending(lambda: join.reduce(page.read(place).reshape(*shape, splits), axis=-1))
