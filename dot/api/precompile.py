"""Small jobs whose only use is to compile the kernels that large ones need."""

import os
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from dot.api.barycenter import barycenter
from dot.api.pairwise import pairwise
from dot.api.transport import transport
from dot.errors import ConvergenceWarning
from dot.geometry.spaces import Cloud, Matrix, Points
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


def _between_clouds(count: int, dimension: int, reg: float | None = None) -> object:
    x, y = _points(count, dimension)
    return transport(Cloud(x), Cloud(y), reg=reg)


def _on_a_matrix(reg: float | None) -> object:
    a, b = _points(50, 1)[..., 0]
    return transport(a, b, Matrix(_points(50, 50)[0]), reg=reg)


FIRST: Jobs = {
    "barycenters of pictures": lambda: [barycenter(_digits(), rtol=rtol) for rtol in (None, 0.05)],
    "distances between small pictures": lambda: (pairwise(_digits()[:3]), transport(*_digits()[:2])),
}
MORE: Jobs = {
    "barycenters of large pictures": lambda: barycenter(_pictures()),
    "barycenters in single precision": lambda: barycenter(_pictures(), dtype="float32"),
    "barycenters on points": lambda: [
        barycenter(_points(count, 1)[..., 0], Points(_points(count, 2)[0]), max_iter=100) for count in (400, 1200)
    ],
    "free supports": lambda: barycenter(list(map(Cloud, _points(50, 2))), support=20),
    "lines": lambda: [job(_points(50, 1)[..., 0], rtol=0.01) for job in (barycenter, pairwise)],
    "distances between large pictures": lambda: [transport(*_pictures(), rtol=rtol) for rtol in (0.01, 1e-8)],
    "the Euclidean cost": lambda: transport(*_pictures(), cost="euclidean"),
    "clouds": lambda: [_between_clouds(3000, dimension) for dimension in (1, 2, 50)],
    "regularised clouds": lambda: _between_clouds(500, 2, reg=0.01),
    "unbalanced problems": lambda: transport(*_digits()[:2], unbalanced=10.0, reg=1.0),
    "cost matrices": lambda: [_on_a_matrix(reg) for reg in (None, 0.1)],
}


def precompile(jobs: Jobs, folder: str | os.PathLike[str] | None, tell: Callable[[str], object] = print) -> None:
    """Into `folder`, or else wherever Numba keeps its cache."""
    with jit.kept_in(folder), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for name, job in jobs.items():
            tell(f"Compiling for {name}.")
            job()
