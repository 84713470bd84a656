"""Small jobs whose only use is to compile the kernels that large ones need."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dot.api.barycenter import barycenter
from dot.api.nearest import nearest
from dot.api.pairwise import pairwise
from dot.api.transport import transport
from dot.errors import ConvergenceWarning
from dot.geometry.globe import Globe
from dot.geometry.shapes import Shape
from dot.geometry.spaces import Cloud, Grid, Matrix, Points
from dot.io.samples import rings
from dot.kernels import jit

Jobs = Mapping[str, Callable[[], object]]


def _digits() -> np.ndarray:
    """Small pictures that are mostly empty."""
    images = rings(20, (28, 28))
    return np.where(images > 0.6 * images.max(axis=(1, 2), keepdims=True), images, 0.0)


def _pictures() -> np.ndarray:
    return rings(2, (96, 96)) + 1e-5


def _points(count: int, dimension: int) -> np.ndarray:
    return np.random.default_rng(0).random((2, count, dimension))


def _between_clouds(count: int, dimension: int, **options: Any) -> object:
    x, y = _points(count, dimension)
    return transport(Cloud(x), Cloud(y), **options)


def _histograms() -> np.ndarray:
    return _points(50, 1)[..., 0]


def _matrices() -> list[Matrix]:
    """As NumPy, pandas and SciPy hold them."""
    from scipy import sparse

    costs, read_only = _points(50, 50)
    read_only.flags.writeable = False
    return [Matrix(costs), Matrix(read_only), Matrix(sparse.csr_array(costs))]


def _on_matrices() -> None:
    a, b = _histograms()
    for matrix in _matrices():
        transport(a, b, matrix)
        transport(a, b, matrix, reg=0.1)


def _on_domains() -> None:
    for side in (20, 60):  # with all costs held, and by search
        mask = np.ones((side, side), bool)
        mask[0, 0] = False
        a, b = measures = rings(2, mask.shape) * mask
        barycenter(measures, Grid(mask.shape, mask=mask), max_iter=20)
        transport(a, b, Grid(mask.shape, mask=mask)).interpolate(0.5)
    mask = np.pad(np.ones((119, 120), bool), ((1, 0), (0, 0)))
    a, b = rings(2, mask.shape) * mask
    transport(a, b, Grid(mask.shape, mask=mask), rtol=0.2)  # certified from its clusters
    barycenter(rings(2, (33, 36)), Globe(np.linspace(-80, 80, 33), np.arange(36) * 10), max_iter=20)


def _on_lines() -> None:
    barycenter(_histograms(), rtol=0.01)
    for cost in ("sqeuclidean", "euclidean"):
        pairwise(_histograms(), cost=cost)
    pairwise(list(map(Cloud, _points(50, 1))))


FIRST: Jobs = {
    "barycenters of pictures": lambda: [barycenter(_digits(), rtol=rtol) for rtol in (None, 0.05)],
    "barycenters of a few small pictures": lambda: barycenter(_digits()[:2]),
    "distances between small pictures": lambda: (pairwise(_digits()[:3]), transport(*_digits()[:2])),
}
MORE: Jobs = {
    "barycenters of large pictures": lambda: barycenter(_pictures()),
    "barycenters in single precision": lambda: barycenter(_pictures(), dtype="float32"),
    "barycenters on points": lambda: [
        barycenter(_points(count, 1)[..., 0], Points(_points(count, 2)[0]), max_iter=100) for count in (400, 1200)
    ],
    "free supports": lambda: barycenter(list(map(Cloud, _points(50, 2))), support=20),
    "debiased barycenters": lambda: barycenter(_pictures(), debias=True, max_iter=20),
    "medians": lambda: [barycenter(_digits()[:3], cost=cost, rtol=0.01) for cost in ("euclidean", "cityblock")],
    "exact barycenters": lambda: barycenter(_digits()[:2], rtol=1e-8),
    "globes, meshes, graphs and masks": _on_domains,
    "lines": _on_lines,
    "nearest neighbours": lambda: [nearest(each, k=1) for each in (_digits()[:4], _points(50, 4)[0].T)],
    "the papers' methods": lambda: [
        transport(_histograms()[0], _histograms()[1], reg=50.0, method=method) for method in ("sinkhorn", "greenkhorn")
    ],
    "distances between large pictures": lambda: [transport(*_pictures(), rtol=rtol) for rtol in (0.01, 1e-8)],
    "the Euclidean cost": lambda: transport(*_pictures(), cost="euclidean"),
    "clouds": lambda: [_between_clouds(3000, dimension) for dimension in (1, 2, 50)],
    "regularised clouds": lambda: [
        _between_clouds(500, dimension, reg=0.1, dtype=dtype)
        for dimension in (2, 20)
        for dtype in ("float32", "float64")
    ],
    "regularised pairs": lambda: pairwise(_digits()[:2], reg=2.0),
    "shapes": lambda: nearest([Shape(each, each[:, 0]) for each in _points(20, 2)], k=1),
    "tiny problems": lambda: _between_clouds(10, 2),
    "unbalanced problems": lambda: transport(*_digits()[:2], unbalanced=10.0, reg=1.0),
    "cost matrices": _on_matrices,
}


def precompile(jobs: Jobs, folder: str | os.PathLike[str] | None, tell: Callable[[str], object] = print) -> None:
    """Into `folder`, or else wherever Numba keeps its cache."""
    with jit.kept_in(folder), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for name, job in jobs.items():
            tell(f"Compiling for {name}.")
            job()
