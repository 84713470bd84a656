"""Single distances of every ordinary kind, alone and against SciPy and POT."""

import time
import tracemalloc
from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, say, time_alone, timed
from benchmarks.inputs import frames, photographs, samples


def _photographs(side, cost="sqeuclidean", **options):
    return lambda: partial(dot.transport, *photographs(side)[:2], cost=cost, **options)


CALLS = {
    "Euclidean, 128²": _photographs(128, "euclidean"),
    "Euclidean, 512²": _photographs(512, "euclidean"),
    "two frames, 128²": lambda: partial(dot.transport, *frames(128)),
    "squared, 128²": _photographs(128),
    "squared, 512²": _photographs(512),
    "exact, 128²": _photographs(128, rtol=1e-8),
    "100,000 points in 2-D": lambda: partial(dot.transport, *map(dot.Cloud, samples(100_000, 2))),
}


def distances():
    for name, make in CALLS.items():
        time_alone(name, make())


def _emd2(x, y):
    import ot

    return ot.emd2([], [], ot.dist(x, y), numItermax=10**9)


def _assignment(x, y):
    import ot
    from scipy.optimize import linear_sum_assignment

    costs = ot.dist(x, y)
    return costs[linear_sum_assignment(costs)].mean()


def _against(name, solve, peers, repeats=3):
    solve()
    ours, result = timed(solve, repeats)
    text = f"{ours:.3g} s"
    for peer, call in peers.items():
        seconds, exact = timed(call, repeats)
        assert result.converged and result.lower <= exact * (1 + 1e-9) and exact <= result.cost * (1 + 1e-9)
        text += f"; {peer}: {seconds:.3g} s, {seconds / ours:.3g} times ours"
    say(name, text)


def two_samples():
    """The peers' times include their matrix of costs, which they make by a product on all cores."""
    import ot

    for count, dimensions, rtol in ((5000, 2, 0.01), (10_000, 2, 1e-8), (5000, 50, 0.01), (3000, 768, 0.01)):
        x, y = samples(count, dimensions, "random" if dimensions == 2 else "normal")
        peers = {"emd2": partial(_emd2, x, y)} | ({"SciPy": partial(_assignment, x, y)} if dimensions > 2 else {})
        solve = partial(dot.transport, dot.Cloud(x), dot.Cloud(y), rtol=rtol)
        _against(f"{count:,} points in {dimensions}-D, rtol {rtol:g}", solve, peers)
    x, y = samples(5000, 1)
    solve = partial(dot.transport, dot.Cloud(x), dot.Cloud(y))
    _against("5,000 points on a line", solve, {"emd2_1d": partial(ot.emd2_1d, x[:, 0], y[:, 0])}, 200)
    random = np.random.default_rng(SEED)
    a, b = random.dirichlet(np.ones(10), 2)
    costs = random.random((10, 10))
    solve = partial(dot.transport, a, b, dot.Matrix(costs))
    _against("a 10 by 10 matrix", solve, {"emd2": partial(ot.emd2, a, b, costs)}, 500)


def sizes():
    """Time should rise smoothly, whichever solver is chosen."""
    for count in (250, 500, 1000, 2000, 4000, 8000, 16_000, 32_000):
        seconds, result = timed(partial(dot.transport, *map(dot.Cloud, samples(count, 2))))
        say(f"{count:,} points in 2-D", f"{seconds:.3g} s, {result.solver}")


def product_pass(count=30_000):
    """A pass goes both ways, so it is set against two products, in strips of a size that suits BLAS."""
    x, y = samples(count, 64, "normal")
    out = np.empty((1000, count))
    product, _ = timed(lambda: [np.matmul(x[start : start + 1000], y.T, out=out) for start in range(0, count, 1000)])
    solve = partial(dot.transport, reg=5.0, tol=1e-300, anneal=False, memory_limit="1GB", max_iter=3)
    solve(dot.Cloud(x[:2000]), dot.Cloud(y[:2000]))
    times = []
    tracemalloc.start()
    solve(dot.Cloud(x), dot.Cloud(y), progress=lambda _: times.append(time.perf_counter()))
    seconds = min(np.diff(times))
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    say(f"{count:,} points in 64-D", f"{seconds:.3g} s a pass, {2 * product / seconds:.0%} of the rate; {peak:.0f} MB")
