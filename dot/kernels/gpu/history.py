"""The functions of `kernels.history` on the GPU. Their sums share one buffer, which one copy brings to the host."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels.gpu.launch import C_TYPES, blocks_for, launch, splits_for
from dot.parallel.pending import Pending

ERROR, EXPECTATION, DOT, LOG_TOTAL, PRODUCT, TOTAL = range(6)
_SHORTEST_RUN = 2048
_FEWEST_ROWS = 32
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


class Sums(Pending):
    """A sum of terms, which a kernel can read as well as the host.

    A term is runs of the shape (rows, ..., splits), the rows' weights or None, and a factor.
    """

    def __init__(self, get: Callable[[], Any], terms: list[tuple[Any, Any, float]]) -> None:
        super().__init__(get)
        self.terms = terms

    def __add__(self, other: Any) -> Any:
        total = super().__add__(other)
        return Sums(total.get, self.terms + other.terms) if isinstance(other, Sums) else total

    def __neg__(self) -> "Sums":
        return Sums(super().__neg__().get, [(runs, weights, -factor) for runs, weights, factor in self.terms])

    def weighted(self, on_host: HostArray, on_device: Any) -> "Sums":
        """Return the sum over the rows, by weights that are given on both sides."""
        terms = [(runs, on_device, factor) for runs, _, factor in self.terms]
        return Sums(lambda: np.tensordot(on_host, self.get(), axes=1), terms)

    def part(self, place: slice, shape: tuple[int, ...] = ()) -> "Sums":
        """Return some of the numbers that `pending` was given, in this shape."""
        ((runs, _, _),) = self.terms
        return Sums(lambda: self.get()[place].reshape(shape), [(runs[:, place], None, 1.0)])


_open = threading.local()


def _room(size: int) -> tuple[_Page, slice]:
    page = getattr(_open, "page", None)
    if page is None or page.copy is not None or page.used + size > page.numbers.size:
        page = _open.page = _Page(max(_PAGE, _REQUESTS * size))
    page.used += size
    return page, slice(page.used - size, page.used)


def pending(numbers: Any) -> Sums:
    """Return a few numbers of the device's, which come to the host with the next sums."""
    page, place = _room(numbers.size)
    page.numbers[place] = numbers
    return Sums(lambda: page.read(place), [(numbers[None, :, None], None, 1.0)])


def _launch(
    name: str, blocks: int, kept: Any, *arguments: Any, term: int = ERROR, slots: int = 1, depth: int = 1
) -> None:
    launch("history.cu", name, blocks, *arguments, KEPT=C_TYPES[kept.dtype.name], TERM=term, SLOTS=slots, DEPTH=depth)


def advance(v: Any, history: Any, weights: HostArray, slot: int, offset: Any) -> None:
    import cupy

    arrays = v, history, cupy.asarray(weights, order="C"), None if offset is None else cupy.asarray(offset)
    _launch("advance", len(v) * blocks_for(v.shape[1]), history, *arrays, *v.shape, len(history), slot)


def keep(step: Any, kept: Any) -> None:
    _launch("keep", blocks_for(step.size), kept, step, kept, step.size)


def mean(weights: Any, values: Any) -> Any:
    """Without `weights`, the plain sum of the rows."""
    import cupy

    rows, size = values.shape
    splits = splits_for(blocks_for(size), rows, max(_FEWEST_ROWS, math.isqrt(rows)))
    out = cupy.empty((splits, size))
    arrays = cupy.ascontiguousarray(values), None if weights is None else cupy.asarray(weights), out
    _launch("mean", splits * blocks_for(size), values, *arrays, rows, size, splits)
    if splits == 1:
        return out[0]
    _launch("mean", blocks_for(size), out, out, None, total := cupy.empty(size), splits, size, 1)
    return total


def sums(term: int, values: Any, mass: Any, log_mass: Any, slots: range = range(1)) -> Sums:
    """Of one kind of term in each row. Products have the shape (rows, slots, steps)."""
    import cupy

    values, mass, log_mass = map(cupy.ascontiguousarray, (values, mass, log_mass))
    rows, size = values.shape[-2:]
    depth = len(values) if term == PRODUCT else 1
    shape = (rows, len(slots), depth) if term == PRODUCT else (rows,)
    splits = splits_for(rows, size, _SHORTEST_RUN)
    page, place = _room(math.prod(shape) * splits)
    runs = page.numbers[place].reshape(*shape, splits)
    arguments = values, mass, log_mass, runs, rows, size, splits, len(mass), slots.start
    _launch("sums", rows * splits, values, *arguments, term=term, slots=len(slots), depth=depth)
    join = np.logaddexp if term == LOG_TOTAL else np.add
    return Sums(lambda: join.reduce(page.read(place).reshape(*shape, splits), axis=-1), [(runs, None, 1.0)])
