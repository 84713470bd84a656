"""Solving with the factors of a sparse matrix, for several right sides at once."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import kernel

SIDES = simd.VECTOR_BYTES // 8


@kernel
def solve_ldl(firsts: HostArray, rows: HostArray, values: HostArray, diagonal: HostArray, x: HostArray) -> None:
    """In place, for L D L' and x of shape (n, SIDES). L has a unit diagonal; what lies below it is given as CSC."""
    for column in range(len(diagonal)):
        known = simd.load(x, column * SIDES)
        for entry in range(firsts[column], firsts[column + 1]):
            at = rows[np.uintp(entry)] * SIDES
            simd.store(x, at, simd.fma(known, -values[np.uintp(entry)], simd.load(x, at)))
    for column in range(len(diagonal) - 1, -1, -1):
        found = simd.load(x, column * SIDES) / diagonal[column]
        for entry in range(firsts[column], firsts[column + 1]):
            found = simd.fma(simd.load(x, rows[np.uintp(entry)] * SIDES), -values[np.uintp(entry)], found)
        simd.store(x, column * SIDES, found)
