"""Each hot kernel on one core, beside what that core can do."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dot
from benchmarks.common import SEED, say, timed, unit_square
from dot.geometry.build import operator_for
from dot.kernels import simd
from dot.kernels.jit import kernel
from dot.kernels.powers import exp2


@kernel
def powers(values, repeats):
    total = simd.filled(simd.load_wide(values, 0), 0)
    for repeat in range(repeats):
        for start in range(0, values.size, simd.wide_lanes(values)):
            total = total + exp2(simd.load_wide(values, start) - 1e-9 * repeat)
    return simd.total(total)


def _rate(count, action):
    return count / timed(action, 15)[0]


def kernels():
    random = np.random.default_rng(SEED)
    square, small, large = random.random((768, 768)), -random.random(2048), random.random(2**25)
    with threadpool_limits(1):
        products = _rate(768**3, lambda: square @ square)
        exp_rate = _rate(2048 * 5000, partial(powers, small, 5000))
        bandwidth = _rate(large.nbytes, lambda: large @ large)
        say("matrix product (BLAS)", f"{products / 1e9:.1f} billion multiply-adds a second")
        say("vector exp (ours, in cache)", f"{exp_rate / 1e9:.2f} billion a second")
        say(
            "vector exp (NumPy, in cache)",
            f"{_rate(2048 * 500, lambda: [np.exp(small) for _ in range(500)]) / 1e9:.2f} billion a second",
        )
        say("memory", f"{bandwidth / 1e9:.1f} GB a second")
        for side, rows, reg in ((28, 100, 2e-3), (256, 1, 1e-1), (256, 1, 1e-4)):
            grid, h = operator_for(unit_square(side)), random.random((rows, side**2))
            rate = _rate(2 * rows * side**3, partial(grid.logsumexp, h, reg))
            say(
                f"grid {side} x {side}, reg {reg:g}",
                f"{rate / products:.0%} of the matrix product, counting skipped tiles as done",
            )
        points, h = operator_for(dot.Points(random.random((4000, 3)))), random.random((1, 4000))
        say("points, 3-D", f"{_rate(4000**2, partial(points.logsumexp, h, 1.0)) / exp_rate:.0%} of our vector exp")
        matrix = dot.Matrix(random.random((4000, 4000)))
        rate = _rate(8 * 4000**2, partial(operator_for(matrix, 1e9).logsumexp, h, 1.0))
        say("matrix, kernel kept", f"{rate / bandwidth:.0%} of the memory")
        say(
            "matrix, kernel not kept",
            f"{_rate(4000**2, partial(operator_for(matrix).logsumexp, h, 1.0)) / exp_rate:.0%} of our vector exp",
        )
