"""Everyday jobs that are hard for a scaling solver: exact barycenters, medians, lines and cells."""

import resource
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

import dot
from benchmarks import inputs
from benchmarks.common import SEED, digits, say, timed
from dot.execution.workers.launch import local_client


def _report(name, job, repeats=2):
    seconds, result = timed(job, repeats)
    gap = (result.cost - result.lower) / result.cost
    say(name, f"{seconds:.2f} s, {result.iterations} iterations, gap {gap:.1e}, {result.solver}")
    return result


def tight_barycenters():
    _report("4 photographs of 128², rtol 1e-3", partial(dot.barycenter, inputs.photographs(128), rtol=1e-3))
    _report("10 digits, rtol 1e-3", partial(dot.barycenter, digits(10, 7), rtol=1e-3))
    for name, images in (
        ("10 digits", digits(10, 7)),
        ("10 ellipses", inputs.ellipses()),
        ("50 digits", digits(50, 7)),
    ):
        _report(f"{name}, rtol 1e-8", partial(dot.barycenter, images, rtol=1e-8), 1)


def medians():
    for cost, side in (("euclidean", 64), ("cityblock", 128)):
        images = inputs.photographs(side)[:3]
        for name, options in {"a blur of one step": {"tol": 1e-5}, "to 1%": {}}.items():
            _report(f"{cost}, {side}², {name}", partial(dot.barycenter, images, cost=cost, **options))


def line_matrix(count=2000, bins=300):
    random = np.random.default_rng(SEED)
    histograms = random.dirichlet(np.ones(bins), count)
    theirs, exact = timed(lambda: pdist(histograms.cumsum(axis=1), "cityblock"))
    samples = list(map(dot.Cloud, random.normal(size=(count, bins))))
    for name, measures, cost in (
        ("Euclidean", histograms, "euclidean"),
        ("squared", histograms, "sqeuclidean"),
        ("samples", samples, "sqeuclidean"),
    ):
        ours, result = timed(partial(dot.pairwise, measures, cost=cost))
        if cost == "euclidean":
            np.testing.assert_allclose(result.cost[np.triu_indices(count, 1)], exact, rtol=1e-9)
        say(name, f"{ours:.2f} s: {ours / theirs:.1f} times SciPy's {theirs:.2f} s for the Euclidean cost")


def cells():
    """The peak is that of the process so far, so the leanest jobs come first."""
    a, b = inputs.cells()
    dot.transport(*inputs.cells(2000, 1500), reg=1.0)

    def peak():
        say("", f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")

    result = _report("reg 1", partial(dot.transport, a, b, reg=1.0), 1)
    say("apply, 200 columns", f"{timed(partial(result.apply, np.ones((len(b.points), 200))), 1)[0]:.1f} s")
    peak()
    _report("unbalanced", partial(dot.transport, a, b, reg=1.0, unbalanced=50.0), 1)
    peak()
    _report("1%", partial(dot.transport, a, b), 1)
    peak()


def tight_memory(count=100_000):
    a, b = map(dot.Cloud, inputs.samples(count, 3))
    for memory in ("2GB", "300MB"):
        with local_client(2, 1, memory) as client:
            dot.transport(*map(dot.Cloud, inputs.samples(3000, 3)), client=client)
            _report(f"workers of {memory}", partial(dot.transport, a, b, client=client), 1)
