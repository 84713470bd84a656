"""The costs that kernels compute from coordinates: a norm of the step, or the arc over it, to some power."""

import math
from typing import Any, NamedTuple

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import inlined, kernel
from dot.kernels.powers import exp2, log2, small_arcsine
from dot.kernels.simd import fma, maximum


class Formula(NamedTuple):
    """All three are floats, so that one compiled kernel serves every cost."""

    p: float  # of the norm
    power: float
    radius: float = 0.0  # if not 0, the step is a chord of a sphere this large, and its arc counts


SQEUCLIDEAN = Formula(2.0, 2.0)
EUCLIDEAN = Formula(2.0, 1.0)
CITYBLOCK = Formula(1.0, 1.0)
CHEBYSHEV = Formula(math.inf, 1.0)
PLAIN = SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, CHEBYSHEV
# No formulas: the costs are read from a matrix, whose rows or columns are the outputs.
MATRIX_ROWS = Formula(0.0, 0.0)
MATRIX_COLUMNS = Formula(0.0, 1.0)


def is_a_square(kind: Formula | None) -> bool:
    """Of the distance in a flat space, or on a sphere."""
    return kind is not None and kind.p == kind.power == 2


@inlined
def is_matrix(kind: Formula) -> bool:
    return kind.p == 0


@inlined
def is_plain(kind: Formula) -> bool:
    """Whether `add_term`, and a root at most, give the cost."""
    return kind in (SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, CHEBYSHEV)


@inlined
def add_term(kind: Formula, total: Any, step: Any) -> Any:
    """Of squares, of sizes, or else the largest size."""
    if kind.p == 2:
        return fma(step, step, total)
    return total + simd.absolute(step) if kind.p == 1 else maximum(total, simd.absolute(step))


@inlined
def _raised(x: Any, power: float, tiny: float) -> Any:
    if power == 1:
        return x
    if power == 2:
        return x * x
    return simd.if_above(x, tiny, exp2(log2(maximum(x, tiny)) * power), 0)


@inlined
def _arc(chord: Any, radius: float) -> Any:
    sine = chord * (0.5 / radius)
    rest = 1 - sine
    half = simd.sqrt(simd.if_above(rest, 5e-16, rest, 0) * 0.5)  # less is the rounding of opposite points
    angle = small_arcsine(simd.if_above(sine, 0.5, half, sine))
    return simd.if_above(sine, 0.5, fma(angle, -2, math.pi / 2), angle) * (2 * radius)


@inlined
def _tiny(like: HostArray) -> float:
    return 1e-300 if like.itemsize == 8 else 1e-37


@inlined
def _norms(kind: Formula, point: HostArray, y: HostArray, start: int, count: int) -> Any:
    """Of the steps from `point` to one vector of the points y."""
    total = simd.filled(simd.load_first(y, 0, 0, 0), 0)
    for axis in range(len(y)):
        total = add_term(kind, total, simd.load_first(y, axis * y.shape[1] + start, count, 0) - point[axis])
    if kind.p == 2:
        return simd.sqrt(total)
    if kind.p == 1 or kind.p == math.inf:
        return total
    scale = 1 / maximum(total, _tiny(y))  # in units of the longest step, no power overflows
    terms = simd.filled(total, 0)
    for axis in range(len(y)):
        step = simd.load_first(y, axis * y.shape[1] + start, count, 0) - point[axis]
        terms = terms + _raised(simd.absolute(step) * scale, kind.p, _tiny(y))
    return total * _raised(terms, 1 / kind.p, _tiny(y))


@kernel
def costs_beyond(
    kind: Formula, point: HostArray, y: HostArray, start: int, count: int, more: float, out: HostArray, at: int
) -> None:
    """As `costs_from`, for any formula, and for steps that are each so much `more` long."""
    for j in range(0, count, simd.lanes(y)):
        norm = maximum(_norms(kind, point, y, start + j, count - j) + more, 0)
        length = _arc(norm, kind.radius) if kind.radius else norm
        simd.store_first(out, at + j, count - j, _raised(length, kind.power, _tiny(y)))


@inlined
def costs_from(kind: Formula, point: HostArray, y: HostArray, start: int, count: int, out: HostArray, at: int) -> None:
    """The costs from `point` to `count` points of y (d, n), from number `start`, into ``out[at:]``."""
    if not is_plain(kind):
        costs_beyond(kind, point, y, start, count, 0.0, out, at)
        return
    for j in range(0, count, simd.lanes(y)):
        cost = simd.filled(simd.load_first(y, 0, 0, 0), 0)
        for axis in range(len(y)):
            there = simd.load_first(y, axis * y.shape[1] + start + j, count - j, 0)
            cost = add_term(kind, cost, there - point[axis])
        simd.store_first(out, at + j, count - j, simd.sqrt(cost) if kind == EUCLIDEAN else cost)


@kernel
def fill_costs(kind: Formula, x: HostArray, y: HostArray, out: HostArray) -> None:
    for i in range(x.shape[1]):
        costs_from(kind, x[:, i], y, 0, y.shape[1], out, i * y.shape[1])


@inlined
def along_a_line(kind: Formula, step: float) -> float:
    if kind.power == 2:
        return step * step
    return abs(step) if kind.power == 1 else abs(step) ** kind.power
