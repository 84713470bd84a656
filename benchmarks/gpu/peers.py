"""OTT-JAX, POT, FlashSinkhorn and GeomLoss on the same GPU, at equal accuracy. Their inputs are there already."""

from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, digits, grid_points, say, timed, unit_square
from benchmarks.gpu.clouds import REG, unit_samples
from dot.arrays.devices import GPU
from dot.geometry.build import operator_for


def _ott_pairs(images, pairs, tol):
    """In scaling mode on the grid. Single precision cannot hold its scalings, and the log mode is slower."""
    import jax
    from ott.geometry.grid import Grid
    from ott.solvers.linear import solve

    jax.config.update("jax_enable_x64", True)
    rows, axis = jax.numpy.asarray(images.reshape(len(images), -1)), jax.numpy.arange(28.0)

    def one(pair):
        found = solve(
            Grid(x=[axis, axis], epsilon=2.0), *rows[pair], lse_mode=False, threshold=tol, max_iterations=2000
        )
        return found.converged

    batched, pairs = jax.jit(jax.vmap(one)), jax.numpy.asarray(pairs)
    return lambda: float(batched(pairs).mean())


def _pot_pairs(images, pairs, tol):
    """On the bins that have mass. Its tolerance is in another norm, and this is the largest that meets ours."""
    import ot
    import torch

    rows = images.reshape(len(images), -1)
    bins = np.argsort(-rows, axis=1)[:, : np.count_nonzero(rows, axis=1).max()]
    masses, points = (
        torch.as_tensor(each, device="cuda") for each in (np.take_along_axis(rows, bins, 1), 27 * grid_points(28)[bins])
    )
    first, second = pairs[:4000].T

    def run(stop):
        a, b = masses[first], masses[second]
        costs = torch.cdist(points[first], points[second]) ** 2
        plan = ot.solve_batch(costs, 2.0, a, b, max_iter=2000, tol=stop, method="sinkhorn").plan
        return float(((plan.sum(2) - a).abs().sum(1) + (plan.sum(1) - b).abs().sum(1) <= tol).double().mean())

    return partial(run, next((stop for stop in tol / 2.0 ** np.arange(6) if run(stop) > 0.99), tol / 64)), len(first)


def pair_peers(tol=1e-3):
    """The peers are timed on some of the pairs, which is quicker for them than all at once."""
    import os

    os.environ.pop("POT_BACKEND_DISABLE_PYTORCH")
    images = digits(1000)
    pairs = np.random.default_rng(SEED).permutation(np.column_stack(np.triu_indices(1000, 1)))
    solve = partial(dot.pairwise, images, reg=2, tol=tol, device="gpu")
    solve()
    ours = len(pairs) / timed(solve, 2)[0]
    say("dask-ot", f"{ours:,.0f} pairs a second")
    peers = {f"OTT-JAX, vmap of {count:,}": (_ott_pairs(images, pairs[:count], tol), count) for count in (4000, 20_000)}
    for name, (run, count) in (peers | {"POT, solve_batch": _pot_pairs(images, pairs, tol)}).items():
        run()
        seconds, share = timed(run, 2)
        say(
            name,
            f"{count / seconds:,.0f} a second, {share:.1%} converged: we are {ours * seconds / count:.1f} times that",
        )


def barycenter_peers(reg=2e-3, goal=1e-3):
    """Each side gets the least effort that comes within `goal` of a converged barycenter, in L1."""
    from benchmarks.barycenters import ott_grid

    images = digits(5000)
    solve = partial(dot.barycenter, images, unit_square(28), reg=reg, device="gpu")
    reference = solve(tol=1e-7).barycenter.ravel()

    def is_near(found):
        return np.abs(np.ravel(found) / np.sum(found) - reference).sum() <= goal

    tol = next(tol for tol in 0.1 * 0.8 ** np.arange(60) if is_near(solve(tol=tol).barycenter))
    ours, result = timed(partial(solve, tol=tol), 5)
    say("dask-ot", f"{ours:.3g} s, {result.iterations} iterations")
    for dtype in ("float32", "float64"):
        for count in (100, 130, 160, 200, 250, 400):
            seconds, found = timed(ott_grid(False, dtype, images, reg, count), 4)
            if is_near(np.asarray(found)) or not np.isfinite(np.asarray(found)).all():
                break
        verdict = f"dask-ot is {seconds / ours:.2g} times as fast" if is_near(np.asarray(found)) else "wrong"
        say(f"OTT-JAX, {dtype}", f"{seconds:.3g} s, {count} iterations: {verdict}")


def cloud_peers(count=50_000, tol=1e-3):
    """Every side's potentials are judged by the marginal error of their plan, in float64 on the true costs."""
    import cupy
    import torch
    from flash_sinkhorn.kernels.sinkhorn_flashstyle_sqeuclid import flashsinkhorn_lse
    from flash_sinkhorn.sinkhorn_solvers import sinkhorn_flashstyle_alternating
    from geomloss import SamplesLoss

    points = unit_samples(count, 64)
    operator = operator_for(dot.Points(*points))
    x, y = (torch.as_tensor(each - points[0].mean(axis=0), dtype=torch.float32, device="cuda") for each in points)
    mass = torch.full((count,), 1 / count, device="cuda")

    def waited(call):
        return lambda: (call(), torch.cuda.synchronize())[0]

    def true_error(g):
        """Of the columns, after the rows have been fitted exactly. That is the kindest reading of a potential."""
        v = cupy.asarray(g).reshape(1, -1).astype(float) / REG
        sums = cupy.exp(v + operator.logsumexp(-np.log(count) - operator.logsumexp(v, REG), REG, 0))
        return float(abs(sums - 1 / count).sum())

    h = np.random.default_rng(SEED).random(count)
    exact = operator.logsumexp(GPU.put(h[None]), REG)[0]
    bias = torch.as_tensor(h, dtype=torch.float32, device="cuda") - (y * y).sum(axis=1) / REG
    for tf32 in (True, False):
        seconds, found = timed(waited(partial(flashsinkhorn_lse, x, y, bias, REG, allow_tf32=tf32)), 1)
        seconds, found = timed(waited(partial(flashsinkhorn_lse, x, y, bias, REG, allow_tf32=tf32)), 10)
        error = float(abs(cupy.asarray(-(found + (x * x).sum(axis=1)) / REG) - exact).max())
        say(f"FlashSinkhorn's pass, TF32 {tf32}", f"{count**2 / seconds:.3g} pairs a second, off by {error:.1e}")

    solve = partial(dot.transport, *map(dot.Cloud, points), reg=REG, tol=tol, device="gpu")
    solve()
    ours, result = timed(solve)
    say("dask-ot", f"{ours:.3g} s, true error {true_error(result.potentials[1]):.1e}")
    for tf32 in (True, False):
        for iterations in (1, 20, 40, 60, 80, 120, 160):
            call = partial(
                sinkhorn_flashstyle_alternating, x, y, mass, mass, eps=REG, n_iters=iterations, allow_tf32=tf32
            )
            seconds, (_, g) = timed(waited(call), 1)
            if (error := true_error(g)) <= tol:
                break
        say(f"FlashSinkhorn, TF32 {tf32}", f"{seconds:.3g} s, {iterations} iterations, true error {error:.1e}")
    for scaling in (0.5, 0.9):  # it holds all costs, since its other back ends need KeOps
        loss = SamplesLoss(blur=np.sqrt(REG / 2), scaling=scaling, debias=False, potentials=True, backend="tensorized")
        seconds, (_, g) = timed(waited(partial(loss, x, y)), 2)
        say(f"GeomLoss, scaling {scaling}", f"{seconds:.3g} s, true error {true_error(2 * g):.1e}")
