"""Pairwise matrices against POT's network simplex, and at a fixed regularisation against batched Sinkhorn."""

import itertools
import multiprocessing
from functools import cache, partial

import numpy as np
import ot
from dask.system import CPU_COUNT

import dot
from benchmarks.common import SEED, digits, grid_points, say, timed, unit_square

_PHOTOGRAPHS = (
    ("camera", "astronaut", "coins", "moon", "coffee", "chelsea"),
    ("rocket", "brick", "text", "clock", "grass", "page"),
)


@cache
def _grid_costs(side):
    return ot.dist(grid_points(side))


def _emd2(pair):
    (a, b), costs = (image.ravel() for image in pair), _grid_costs(len(pair[0]))
    if not (a.all() and b.all()):
        rows, columns = np.flatnonzero(a), np.flatnonzero(b)
        a, b, costs = a[rows], b[columns], costs[rows].take(columns, axis=1)
    return ot.emd2(a, b, costs, numItermax=10**9, check_marginals=False, center_dual=False)


def _against_emd2(images):
    side, pairs = images.shape[1], list(itertools.combinations(images, 2))
    solve = partial(dot.pairwise, space=unit_square(side), rtol=0.01)
    solve(images[:3])
    ours, result = timed(partial(solve, images))
    corner = np.eye(1, side * side).reshape(side, side)
    with multiprocessing.get_context("spawn").Pool(CPU_COUNT, _emd2, [(corner, corner)]) as pool:
        pool.map(_emd2, [(corner, corner)] * 1000, chunksize=1)
        theirs, exact = timed(partial(pool.map, _emd2, pairs, chunksize=max(1, len(pairs) // 200)))
    upper = np.triu_indices(len(images), 1)
    assert result.converged
    assert np.all((result.lower[upper] <= np.multiply(exact, 1 + 1e-9)) & (exact <= result.cost[upper] * (1 + 1e-9)))
    say(
        "dask-ot",
        f"{ours:.2f} s for {len(pairs):,} pairs; all bracket emd2, largest gap "
        f"{np.max(1 - result.lower[upper] / result.cost[upper]):.1e}",
    )
    say(f"POT emd2 on {CPU_COUNT} processes", f"{theirs:.1f} s: dask-ot is {theirs / ours:.1f} times as fast")


def mnist_pairs():
    _against_emd2(digits(200))
    for digit in (0, 1, 7):
        say(f"100 of the digit {(digit + SEED) % 10}", "")
        _against_emd2(digits(100, digit))


def reg_against_exact():
    images = digits(200)
    dot.pairwise(images[:3]), dot.pairwise(images[:3], reg=2)
    exact, _ = timed(partial(dot.pairwise, images), 2)
    say("19,900 pairs of digits, exact", f"{exact:.2f} s")
    for tol in (1e-3, None):
        ours, result = timed(partial(dot.pairwise, images, reg=2, tol=tol), 2)
        assert result.converged
        say(f"reg=2, tol={tol}", f"{ours:.2f} s, {ours / exact:.2f} times as long; error {result.marginal_error:.1e}")


def photo_pairs():
    from skimage import color, data, transform

    photographs = [getattr(data, name)() for name in _PHOTOGRAPHS[SEED % 2]]
    images = np.array(
        [transform.resize(color.rgb2gray(each) if each.ndim == 3 else each, (64, 64)) for each in photographs]
    )
    _against_emd2(images / images.sum(axis=(1, 2), keepdims=True))


def line_pairs(count=100, bins=256):
    histograms, places = np.random.default_rng(SEED).dirichlet(np.ones(bins), count), np.arange(float(bins))
    ours, result = timed(partial(dot.pairwise, histograms), 5)
    pairs = list(itertools.combinations(histograms, 2))
    with multiprocessing.get_context("spawn").Pool(CPU_COUNT) as pool:
        theirs, exact = timed(partial(pool.starmap, partial(ot.emd2_1d, places, places), pairs), 5)
    np.testing.assert_allclose(result.cost[np.triu_indices(count, 1)], exact, rtol=1e-9)
    say("dask-ot", f"{ours:.3f} s for {len(pairs):,} pairs")
    say(f"POT emd2_1d on {CPU_COUNT} processes", f"{theirs:.2f} s: dask-ot is {theirs / ours:.1f} times as fast")


def _compact(images):
    """Masses and points on the bins that have mass, padded to one size."""
    rows = images.reshape(len(images), -1)
    bins = np.argsort(-rows, axis=1)[:, : np.count_nonzero(rows, axis=1).max()]
    return np.take_along_axis(rows, bins, axis=1), grid_points(28)[bins]


def _pot_batch(left, right, reg, tol, method):
    (a, x), (b, y) = _compact(left), _compact(right)

    def solve(stop):
        errors = []
        for start in range(0, len(a), 16):  # small batches stay in cache, and stop sooner
            part = slice(start, start + 16)
            plan = ot.solve_batch(
                ot.dist_batch(x[part], y[part]), reg, a[part], b[part], max_iter=10**5, tol=stop, method=method
            ).plan
            errors.append((np.abs(plan.sum(2) - a[part]).sum(1) + np.abs(plan.sum(1) - b[part]).sum(1)).max())
        return np.max(errors)

    stop = tol
    while (error := solve(stop)) > tol:  # its own tolerance is in another norm
        stop *= 0.9 * tol / error
    return partial(solve, stop)


def _ott_batch(left, right, reg, tol):
    """In scaling mode, which survives this regularisation and is far faster than the log mode."""
    import jax
    from ott.geometry.grid import Grid
    from ott.solvers.linear import solve

    jax.config.update("jax_enable_x64", True)

    def one(a, b):
        found = solve(Grid(grid_size=(28, 28), epsilon=reg), a, b, lse_mode=False, threshold=tol, max_iterations=1000)
        return found.errors[jax.numpy.argmin(found.errors > -1) - 1]  # its last L1 error; the other marginal is exact

    batched, (a, b) = jax.jit(jax.vmap(one)), (side.reshape(len(side), -1) for side in (left, right))

    def run():
        return np.max([batched(a[start : start + 16], b[start : start + 16]) for start in range(0, len(a), 16)])

    batched(a[:16], b[:16])
    return run


def fixed_reg_pairs(reg=2e-3, tol=1e-3):
    rows, columns = np.split(digits(24), 2)
    ours, result = timed(partial(dot.pairwise, rows, unit_square(28), others=columns, reg=reg, tol=tol), 4)
    say("dask-ot", f"{ours:.2f} s for 144 pairs, marginal error {result.marginal_error:.1e}")
    left, right = np.repeat(rows, 12, axis=0), np.tile(columns, (12, 1, 1))
    peers = {
        "POT solve_batch": partial(_pot_batch, method="sinkhorn"),
        "OTT-JAX vmap, grid": _ott_batch,
    }
    for name, make in peers.items():
        with np.errstate(all="ignore"):
            theirs, error = timed(make(left, right, reg, tol), 2)
        say(
            name,
            f"{theirs:.2f} s, marginal error {error:.1e}: "
            + (f"dask-ot is {theirs / ours:.1f} times as fast" if error <= tol else "wrong"),
        )
