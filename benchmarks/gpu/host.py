"""Jobs of every kind with ``device="gpu"``, against the same on all of the host's cores."""

from functools import partial

import numpy as np

import dot
from benchmarks import domains, inputs
from benchmarks.common import SEED, digits, say, timed, unit_square
from benchmarks.gpu.clouds import unit_samples


def _between(count, dimensions, **options):
    return partial(dot.transport, *map(dot.Cloud, unit_samples(count, dimensions)), **options)


def _jobs():
    small, large = inputs.photographs(64), inputs.photographs(128)
    random = np.random.default_rng(SEED)
    yield "barycenter of 16²", partial(dot.barycenter, inputs.photographs(16))
    yield "20 digits", partial(dot.barycenter, digits(20))
    yield "20 digits, reg=0.07", partial(dot.barycenter, digits(20), reg=0.07, tol=1e-5)
    yield "100 digits to 1%", partial(dot.barycenter, digits(100), rtol=0.01)
    yield "10 digits, exact", partial(dot.barycenter, digits(10), rtol=1e-8)
    yield "20 digits by aam", partial(dot.barycenter, digits(20), method="aam", reg=1, tol=1e-3)
    yield "20 digits, unbalanced", partial(dot.barycenter, digits(20), unbalanced=50.0)
    yield "ten groups of 50 digits", partial(dot.barycenter, digits(500), groups=np.arange(500) % 10)
    yield "4 photographs of 128²", partial(dot.barycenter, large)
    yield "the same, debiased", partial(dot.barycenter, large, debias=True)
    yield "4 shapes of 256²", partial(dot.barycenter, inputs.shapes(256))
    yield "median of 64², regularised", partial(dot.barycenter, small[:3], cost="euclidean", tol=1e-5)
    yield "the same to 1%", partial(dot.barycenter, small[:3], cost="euclidean", rtol=0.01)
    yield "20 spectra", partial(dot.barycenter, inputs.spectra((20, 200)))
    yield "10 densities on 10,000 points", partial(dot.barycenter, *inputs.on_a_sphere(10_000))
    fields, globe = domains.fields(91, 3)
    yield "3 fields of 91 × 180", partial(dot.barycenter, fields, globe, density=True)
    mask = np.ones((100, 100), bool)
    mask[45:55, :70] = False
    yield "a mask of 100²", partial(dot.barycenter, inputs.photographs(100) * mask, dot.Grid(mask.shape, mask=mask))
    yield "a matrix of 10 × 10", partial(dot.transport, *random.random((2, 10)), dot.Matrix(random.random((10, 10))))
    yield "two digits, reg=2", partial(dot.transport, *digits(2), reg=2)
    yield "transport of 128²", partial(dot.transport, *large[:2])
    yield "the same, exact", partial(dot.transport, *large[:2], rtol=1e-8)
    yield "the same, Euclidean", partial(dot.transport, *large[:2], cost="euclidean")
    yield "unbalanced, 64²", partial(dot.transport, *small[:2], unit_square(64), unbalanced=1.0, reg=1e-3)
    yield "5,000 points in 2-D", _between(5000, 2)
    yield "50,000 points in 3-D", _between(50_000, 3)
    yield "5,000 points in 50-D", _between(5000, 50)
    yield "3,000 points in 768-D", _between(3000, 768)
    yield "10,000 points, reg=1e-3", _between(10_000, 3, reg=1e-3, tol=1e-3)
    yield "30 digits in pairs", partial(dot.pairwise, digits(30))
    yield "pairs of photographs of 64²", partial(dot.pairwise, small)
    yield "the same, reg=4", partial(dot.pairwise, small, reg=4)
    yield "2,000 histograms on a line", partial(dot.pairwise, random.random((2000, 300)), cost="euclidean")


def against_the_host():
    for name, job in _jobs():
        times = {}
        for device in ("cpu", "gpu"):
            job(device=device, max_time=0.5)  # compiles
            times[device], result = timed(partial(job, device=device), 1)
            if times[device] < 1:
                times[device], result = timed(partial(job, device=device), 2)
        verdict = ", SLOWER" * (times["gpu"] > 1.1 * times["cpu"] + 0.05)
        say(name, f"host {times['cpu']:.3g} s, GPU {times['gpu']:.3g} s by {getattr(result, 'solver', '')}{verdict}")
