"""Gromov-Wasserstein costs between shapes, against POT on the same cores."""

import itertools
import multiprocessing
import resource
from functools import partial

import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import dot
from benchmarks.common import SEED, digits, say, timed


def _points(image, count, random):
    inked = np.argwhere(image > 0.4 * image.max())
    return inked[random.choice(len(inked), count)] + random.random((count, 2))


def _pot(left, right):
    import ot

    return ot.gromov.gromov_wasserstein2(left, right, symmetric=True)


def _one_thread():
    _pot(*[1 - np.eye(3)] * 2)
    threadpool_limits(1)


def _compare(name, given):
    dot.pairwise(given[:3])
    ours, result = timed(partial(dot.pairwise, given), 1)
    pairs = list(itertools.combinations([shape.distances for shape in given], 2))
    with multiprocessing.get_context("spawn").Pool(CPU_COUNT, _one_thread) as pool:
        pool.starmap(_pot, pairs[:100], chunksize=1)
        theirs, costs = timed(partial(pool.starmap, _pot, pairs, chunksize=50), 1)
    upper = np.triu_indices(len(given), 1)
    assert result.converged and np.all(result.lower[upper] <= costs)
    say(name, f"{ours:.3g} s; POT {theirs:.3g} s: {theirs / ours:.1f} times as fast")
    say(
        "  mean cost",
        f"{result.cost[upper].mean():.4g}; POT {np.mean(costs):.4g}; lower {result.lower[upper].mean():.4g}",
    )


def shapes():
    random = np.random.default_rng(SEED)
    given = [dot.Shape(_points(image, 100, random)) for image in digits(200)]
    _compare("200 digits of 100 points", given)
    seconds, found = timed(partial(dot.nearest, given, k=5), 1)
    say("  their five nearest", f"{seconds:.3g} s, {found.solves:,} pairs solved")
    walks = random.normal(size=(40, 300, 3)).cumsum(axis=1)
    _compare(
        "40 random walks of 150 to 300 points in 3-D", [dot.Shape(walk[: random.integers(150, 301)]) for walk in walks]
    )


def large_shapes(count=5000):
    random = np.random.default_rng(SEED)
    a, b = (dot.Shape(_points(image, count, random)) for image in digits(2))
    seconds, result = timed(partial(dot.transport, a, b), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    say(
        f"two digits of {count:,} points", f"{seconds:.3g} s, {result.iterations} iterations, {peak:.2f} GB at the peak"
    )
