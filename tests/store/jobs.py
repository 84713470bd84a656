"""The calls behind the stores that are kept as fixtures. A fixture resumes only under the call that made it."""

from functools import partial

import numpy as np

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
