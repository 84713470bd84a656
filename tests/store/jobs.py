"""The calls behind the stores that are kept as fixtures. A fixture resumes only under the call that made it."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import dot

MEASURES = np.array(
    [[1, 2, 4, 0, 0, 1], [0, 1, 0, 3, 3, 1], [2, 0, 0, 1, 0, 5], [1, 1, 1, 1, 1, 1], [0, 0, 7, 1, 0, 2]]
)
CLOUDS = [dot.Cloud(np.arange(size) / 2 + shift) for size, shift in ((3, 0), (4, 5), (2, 1))]
SPREAD = np.array([1.0, 2, 5])


def capped(x, y):
    return np.minimum(np.abs(x - y.T), 3)


def bowl(x):
    return SPREAD @ (x - 1) ** 2 / 2, SPREAD * (x - 1)


barycenter = partial(dot.barycenter, MEASURES, reg=0.5)
transport = partial(dot.transport, MEASURES[0], MEASURES[1], reg=0.5)

FORMAT_1 = {
    "barycenter": barycenter,
    "barycenter-aam": partial(barycenter, method="aam"),
    "barycenter-aam-debiased": partial(barycenter, method="aam-backtracking", debias=True),
    "barycenter-debiased": partial(barycenter, debias=True),
    "barycenter-gap": partial(dot.barycenter, MEASURES, rtol=1e-4),
    "barycenter-ibp": partial(barycenter, method="ibp"),
    "barycenter-prox": partial(barycenter, method="prox-ibp"),
    "transport": transport,
    "transport-simplex": partial(dot.transport, dot.Cloud(np.arange(30)), dot.Cloud(np.arange(30) * 7 % 31)),
    **{
        f"transport-{method}": partial(transport, method=method)
        for method in ("sinkhorn", "greenkhorn", "prox-sinkhorn", "fgm", "apdagd", "apdamd", "aam", "aam-backtracking")
    },
    "transport-lbfgs": partial(transport, regularizer="l2"),
    "transport-lasso": partial(transport, regularizer=dot.GroupLasso([0, 0, 0, 1, 1, 1], 0.1)),
    "transport-partial": partial(transport, mass=6),
    "transport-partial-simplex": partial(
        dot.transport, dot.Cloud(np.arange(30)), dot.Cloud(np.arange(30) * 7 % 31 + 4.5), mass=0.9
    ),
    "transport-debiased": partial(transport, debias=True),
    "transport-recipe": partial(dot.transport, MEASURES[0], MEASURES[1], method="apdagd", recipe=True, atol=0.5),
    "pairwise": partial(dot.pairwise, MEASURES, reg=0.5, debias=True, chunks=2),
    "pairwise-function": partial(dot.pairwise, CLOUDS, cost=capped, reg=0.1, chunks=1),
    "optimize": partial(dot.optimize.entropy_linear, [1, 2, 3], [[1, 0, 0]], [0.5]),
    "optimize-gradient": partial(dot.optimize.accelerated_gradient, bowl, np.zeros(3)),
    "optimize-aam": lambda **more: dot.optimize.block_least_squares([[1.0, 1], [0, 1]], [3.0, 1], 1, **more).solution,
    "optimize-model": partial(dot.optimize.model_gradient, dot.optimize.LinearModel(bowl), np.zeros(3)),
}

PICTURES = np.add.outer(np.arange(3), np.add.outer(np.arange(24) ** 2, np.arange(20))) % 7 + 0.5
PLANES = [dot.Cloud(np.c_[np.arange(size) * 7 % 31, np.arange(size) * 11 % 17] + size / 100) for size in (60, 50, 40)]
SPARSE = dot.Matrix(sparse.csr_array(np.triu(np.tril(np.add.outer(np.arange(6.0), np.arange(1, 7)), 4), -4)))
# The planes to the powers 1, 1.25 and 1.5. They are in a file, since the last bit of a power depends on the processor.
with np.load(Path(__file__).with_name("shapes.npz")) as saved:
    SHAPES = [dot.Shape(own, features=cloud.points[:, 0]) for own, cloud in zip(saved.values(), PLANES, strict=True)]
FIELDS = xr.DataArray(
    (PICTURES[:, :3, :6] - 3) * [[[1]], [[2]], [[3]]], {"time": xr.date_range("2001-01-01", periods=3), "x": range(6)},
    ("time", "member", "x"), attrs={"units": "K"},
)  # fmt: skip
NAMED = pd.DataFrame(MEASURES, list("abcde"), list("uvwxyz"))

FORMAT_2 = FORMAT_1 | {
    "barycenter-gap": partial(dot.barycenter, PICTURES[:, :5, :4], rtol=1e-3),
    "barycenter-free": partial(dot.barycenter, PLANES, support=8),
    "barycenter-line": partial(dot.barycenter, NAMED, rtol=1e-6),
    "barycenter-multigrid": partial(dot.barycenter, PICTURES),
    "barycenter-periodic": partial(dot.barycenter, MEASURES, dot.Grid(6, periodic=True), reg=0.5),
    "barycenter-unbalanced": partial(barycenter, unbalanced=2.0),
    "transport-simplex": partial(dot.transport, *PLANES[:2]),
    "transport-partial-simplex": partial(dot.transport, *PLANES[:2], mass=0.9),
    "transport-multigrid": partial(dot.transport, *np.tile(PICTURES[:2], (1, 2, 2)), reg=1.0),
    "transport-sparse-cost": partial(transport, SPARSE),
    "transport-sparse-simplex": partial(dot.transport, *np.tile(PICTURES[:2], (1, 2, 2)), rtol=1e-8),
    "transport-unbalanced": partial(transport, unbalanced=(2.0, np.inf), reg=0.2),
    "pairwise-unbalanced": partial(dot.pairwise, MEASURES, unbalanced=2.0, chunks=2),
    "nearest": partial(dot.nearest, MEASURES, k=2, chunks=1),
    "transport-shapes": partial(dot.transport, *SHAPES[:2]),
    "pairwise-shapes": partial(dot.pairwise, SHAPES, chunks=1),
    "pairwise-labelled": partial(dot.pairwise, FIELDS, dim="member", signed=True, chunks=1),
    "barycenter-labelled": partial(dot.barycenter, FIELDS, dim="member", signed=True, rescale=True, tol=1e-8),
}
# Written by workers that each held a slab of the grid.
SPLIT = {
    "barycenter-split": partial(dot.barycenter, PICTURES, reg=2),
    "transport-split": partial(dot.transport, *PICTURES[:2], reg=2),
}
IN_PIECES = ("pairwise", "nearest", "barycenter-labelled")  # how the names begin of jobs that count pieces
