"""Passes and solves between large clouds."""

from functools import partial

import numpy as np

import dot
from benchmarks import inputs
from benchmarks.common import SEED, say, timed
from benchmarks.gpu.common import device_seconds, on_gpu
from dot.arrays.devices import GPU
from dot.geometry.build import operator_for

REG = 1e-3


def unit_samples(count, dimensions):
    """In a cube whose diagonal is one."""
    return [points / np.sqrt(dimensions) for points in inputs.samples(count, dimensions)]


def cloud_pass(count=50_000):
    for dimensions in (64, 3):
        operator = operator_for(dot.Points(*unit_samples(count, dimensions)))
        h = GPU.put(np.random.default_rng(SEED).random((1, count)))
        exact = operator.logsumexp(h, REG)
        for dtype in (*operator.roundings(REG, 2.0), "float64"):
            seconds = device_seconds(call := partial(operator.logsumexp, h, REG, dtype=dtype))
            error = float(abs(call() - exact).max())
            say(f"a pass in {dimensions}-D, {dtype}", f"{count**2 / seconds:.3g} pairs a second, off by {error:.1e}")


def cloud_solves():
    for count, dimensions in ((50_000, 64), (50_000, 3)):
        clouds = map(dot.Cloud, unit_samples(count, dimensions))
        on_gpu(f"{count:,} points in {dimensions}-D, reg=1e-3", partial(dot.transport, *clouds, reg=REG, tol=1e-3))
    for count, dimensions in ((20_000, 64), (50_000, 3)):
        clouds = map(dot.Cloud, unit_samples(count, dimensions))
        on_gpu(f"{count:,} points in {dimensions}-D, to 1%", partial(dot.transport, *clouds, max_time=20), 1)
    cells = inputs.cells()
    _, found = on_gpu("cells, reg=1", partial(dot.transport, *cells, reg=1))
    seconds, _ = timed(partial(found.apply, np.random.default_rng(SEED).normal(size=(len(cells[1].points), 200))), 2)
    say("  `apply` to 200 columns", f"{seconds:.3g} s")
    on_gpu("  unbalanced", partial(dot.transport, *cells, reg=1, unbalanced=100.0))
    on_gpu("  to 1%", partial(dot.transport, *cells, max_time=20), 1)


def million(max_time=60):
    x, y = inputs.samples(10**6, 3)
    ball = np.random.default_rng(SEED).normal(0.5, 0.15, y.shape)
    for name, other in (("a cube and a Gaussian", ball), ("two samples of a cube", y)):
        on_gpu(
            f"a million points, {name}", partial(dot.transport, dot.Cloud(x), dot.Cloud(other), max_time=max_time), 1
        )
