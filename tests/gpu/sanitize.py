"""python -m tests.gpu.sanitize: small jobs that launch every kernel, for compute-sanitizer to watch."""

import warnings

import numpy as np

import dot
from dot.arrays.devices import GPU
from dot.geometry import device_points
from dot.geometry.build import operator_for
from dot.io.samples import rings


def main():
    warnings.simplefilter("ignore", dot.ConvergenceWarning)
    device_points._SORT_FROM = 0
    random = np.random.default_rng(0)
    short = {"device": "gpu", "max_iter": 9}
    for dimensions in (2, 20):
        clouds = [dot.Cloud(random.random((size, dimensions)), random.random(size)) for size in (1, 37, 45)]
        for options in ({}, {"reg": 0.3}, {"reg": 0.3, "unbalanced": 2.0}):
            dot.pairwise(clouds, **short, **options)
        dot.transport(*clouds[1:], reg=0.01, anneal=False, **short)
        operator_for(dot.Points(clouds[1].points, clouds[2].points)).cheapest(GPU.put(np.zeros(45)), 3)
    for shape in ((13, 41), (45, 95)):
        dot.barycenter(rings(2, shape) + 1e-3, anneal=False, **short)
    dot.barycenter(rings(80, (5, 7)), groups=np.arange(80) % 40, tol=1e-2, device="gpu")
    dot.barycenter(rings(2, (9, 9)), cost="cityblock", anneal=False, **short)
    globe = dot.Globe(np.linspace(-90, 90, 25), np.arange(40) * 9)
    dot.barycenter(1 + random.random((2, 25, 40)), globe, anneal=False, device="gpu", max_iter=2)
    mask = np.arange(72).reshape(8, 9) != 30
    dot.barycenter((1 + random.random((2, 8, 9))) * mask, dot.Grid(mask.shape, mask=mask), device="gpu", max_iter=2)


if __name__ == "__main__":
    import cupy

    cupy.cuda.set_allocator(None)  # within a pool, a read beyond one array would land in the next
    main()
