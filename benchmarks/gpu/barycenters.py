"""Barycenters on grids, on the globe and on graphs."""

from functools import partial

import numpy as np

import dot
from benchmarks import domains as spaces
from benchmarks import inputs
from benchmarks.common import SEED, digits, say, timed
from benchmarks.gpu.common import device_seconds, on_gpu
from dot.arrays.devices import GPU
from dot.geometry.build import operator_for


def moved_digits(count):
    """There are 5,000, so each further copy of them is moved by up to two pixels."""
    shifts = np.random.default_rng(SEED).integers(-2, 3, (count // 5000, 2))
    return np.concatenate([np.roll(digits(5000), shift, axis=(1, 2)) for shift in shifts])


def many_digits():
    on_gpu("5,000 digits", partial(dot.barycenter, digits(5000)))
    on_gpu("60,000 digits", partial(dot.barycenter, moved_digits(60_000)))


def many_groups():
    call = partial(dot.barycenter, digits(5000), groups=np.arange(5000) % 1000, device="gpu")
    call()
    say("1,000 groups of five digits", f"{timed(call)[0]:.3g} s")


def photographs():
    for side in (1024, 4096):
        images = inputs.photographs(side)
        on_gpu(f"4 photographs of {side}²", partial(dot.barycenter, images))
        on_gpu("  in float64", partial(dot.barycenter, images, dtype="float64"), 1)
    on_gpu("transport of 1024² to 1%", partial(dot.transport, *inputs.photographs(1024)[:2]))


def solids():
    coarse = inputs.shapes(256, 3)
    on_gpu("4 solids of 256³", partial(dot.barycenter, coarse), 2)
    on_gpu("4 solids of 512³", partial(dot.barycenter, coarse.repeat(2, 1).repeat(2, 2).repeat(2, 3)), 1)


def domains():
    for count, rings in ((3, 241), (2, 721)):
        fields, globe = spaces.fields(rings, count)
        on_gpu(f"{count} fields of {rings} × {2 * rings - 2}", partial(dot.barycenter, fields, globe, density=True), 1)


def grid_axis():
    """One axis of a pass, beside reading and writing its array once."""
    for rows, shape in ((60_000, (28, 28)), (4, (4096, 4096)), (4, (256, 256, 256))):
        places = np.indices(shape)[0].ravel()
        h = GPU.put(np.random.default_rng(SEED).random((1, len(places))) + 0.05 * places**2).repeat(rows, axis=0)
        operator, copy = operator_for(dot.Grid(shape)), device_seconds(h.copy)
        for dtype in ("float32", "float64"):
            seconds = device_seconds(partial(operator.logsumexp, h, 1.0, dtype=dtype)) / len(shape)
            say(f"{rows} × {shape}, {dtype}", f"{1e3 * seconds:.3g} ms; a copy takes {1e3 * copy:.3g} ms")
