"""Barycenters against POT and OTT-JAX. Everyone stops at the same L1 distance from a converged reference.

Every peer mode is plain IBP, so they differ only in the time of an iteration, and in whether they
survive the regularisation. They are tried from the fastest down, until one gives the right answer.
"""

import warnings
from functools import partial

import jax
import numpy as np
import ot
from matplotlib.figure import Figure
from ott.geometry.grid import Grid
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter

import dot
from benchmarks.common import OUT, SEED, digits, grid_points, say, timed, unit_square
from dot.io.samples import rings

jax.config.update("jax_enable_x64", True)


def _pot(method, dtype, images, reg, iterations):
    solve = ot.bregman.convolutional_barycenter2d
    return partial(solve, images.astype(dtype), reg, method=method, numItermax=iterations, stopThr=0, warn=False)


def _pot_dense(dtype, images, reg, iterations):
    cost, columns = ot.dist(grid_points(images.shape[1])), images.reshape(len(images), -1).T.copy()
    return partial(
        ot.bregman.barycenter,
        columns.astype(dtype),
        cost.astype(dtype),
        reg,
        numItermax=iterations,
        stopThr=0,
        warn=False,
    )


def ott_grid(log, dtype, images, reg, iterations):
    def solve(rows):
        axis = jax.numpy.linspace(0, 1, images.shape[1], dtype=dtype)
        solver = FixedBarycenter(threshold=-1, inner_iterations=iterations, max_iterations=iterations, lse_mode=log)
        return solver(FixedBarycenterProblem(Grid(x=[axis, axis], epsilon=reg), rows)).histogram

    # Its log-domain mode diverges on empty pixels.
    rows = images.reshape(len(images), -1) + 1e-12 * log
    with jax.enable_x64(dtype == "float64"):
        rows = jax.numpy.asarray(rows / rows.sum(axis=1, keepdims=True), dtype)
        compiled = jax.jit(solve).lower(rows).compile()
    return lambda: compiled(rows).block_until_ready()


def _peers(images):
    peers = {}
    for dtype in ("float32", "float64"):
        peers[f"POT convolutional, {dtype}"] = partial(_pot, "sinkhorn", dtype)
        if images[0].size < 1000:
            peers[f"POT dense, {dtype}"] = partial(_pot_dense, dtype)
        peers[f"OTT-JAX grid, {dtype}"] = partial(ott_grid, False, dtype)
        peers[f"OTT-JAX grid, log, {dtype}"] = partial(ott_grid, True, dtype)
    peers["POT convolutional, log, float64"] = partial(_pot, "sinkhorn_log", "float64")
    return peers


def _distance(found, reference):
    found = np.asarray(found, dtype=float).ravel()
    return float(np.abs(found / found.sum() - reference.ravel()).sum())


def race(make, step_seconds, reference, goal, cap, plain):
    """Find the fewest iterations that reach the goal, to 10%. Returns a verdict, and (seconds, L1) points."""
    points, low, high = [], 0, None
    most, count = max(2, int(cap / step_seconds)), 0
    while high is None or high > 1.1 * low + 1:
        # A long run goes straight to the cap: stopping on the way would double its time.
        count = (low + high) // 2 if high else min(most, max(16, 4 * count)) if count * 40 < most else most
        seconds, found = timed(make(count), 3 if count * step_seconds < 2 else 1)
        points.append((seconds, distance := _distance(found, reference)))
        if distance <= goal:
            high = count
        elif high is None and count <= 1024 and not distance < 1.5 * plain(max(count - 2, 1)):
            return f"wrong: L1 {distance:.2g} after {count} iterations", points
        elif high is None and (count == most or not np.isfinite(distance)):
            stuck = not np.isfinite(distance) or (len(points) > 1 and distance > 0.99 * points[-2][1])
            return f"wrong: L1 {distance:.2g} after {count} iterations" if stuck else "capped", points
        else:
            low = count
    return "reached", points


def _compare(name, images, reg, goal, cap_ratio):
    solve = partial(dot.barycenter, images, unit_square(images.shape[1]), reg=reg)
    reference, ours = solve(tol=1e-7).barycenter, []
    for tol in 0.1 * 0.8 ** np.arange(60):
        seconds, result = timed(partial(solve, tol=tol), 1)
        ours.append((seconds, _distance(result.barycenter, reference)))
        if ours[-1][1] <= goal:
            break
    seconds, result = timed(partial(solve, tol=tol), 5)
    say("dask-ot", f"{seconds:.3f} s, {result.iterations} passes, tol {tol:.1e}, L1 {ours[-1][1]:.1e}")

    def plain(iterations):
        return _distance(solve(method="ibp", tol=1e-300, max_iter=iterations).barycenter, reference)

    speeds, peers, curves = {}, _peers(images), {"dask-ot": ours}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for peer, make in peers.items():
            count = 2 if "log" in peer else 20
            speeds[peer] = timed(make(images, reg, count), 2)[0] / count
        for peer in sorted(peers, key=speeds.get):
            if len(curves) > 1:
                say(peer, f"{speeds[peer] * 1e3:.1f} ms an iteration: slower, not run")
                continue
            verdict, points = race(
                partial(peers[peer], images, reg), speeds[peer], reference, goal, cap_ratio * seconds, plain
            )
            if verdict == "reached":
                best = min(time for time, distance in points if distance <= goal)
                say(peer, f"{best:.2f} s: dask-ot is {best / seconds:.1f} times as fast")
            elif verdict == "capped":
                say(
                    peer,
                    f"L1 {points[-1][1]:.1e} after {points[-1][0]:.0f} s: dask-ot is at least "
                    f"{points[-1][0] / seconds:.0f} times as fast",
                )
            else:
                say(peer, verdict)
                continue
            curves[peer] = points
    _plot(name, curves, goal)


def _plot(name, curves, goal):
    axes = Figure(figsize=(4.2, 3.2), layout="constrained").subplots()
    for label, points in curves.items():
        axes.loglog(*np.array(sorted(points, key=lambda point: -point[1])).T, marker="o", markersize=3, label=label)
    axes.axhline(goal, color="0.6", linestyle=":")
    axes.set(title=f"Barycenter, {name}", xlabel="seconds", ylabel="L1 distance from the reference")
    axes.legend(frameon=False, fontsize=8)
    OUT.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(OUT / f"{name}.png", dpi=110)


def smooth():
    _compare("smooth", digits(500, 7), 2e-3, 1e-3, cap_ratio=60)


def sharp():
    _compare("sharp", digits(20, 7), 1e-4, 1e-2, cap_ratio=120)


def large():
    images = rings(4, (256, 256), SEED)
    _compare("large", images / images.sum(axis=(1, 2), keepdims=True), 1e-4, 1e-2, cap_ratio=220)
