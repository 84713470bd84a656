"""Unbalanced transport, free supports and neighbour searches."""

import warnings
from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, digits, grid_points, say, timed, unit_square
from benchmarks.inputs import photographs

_SIDE = 64
_CLOSE = 1e-3  # the L1 distance of the row sums from those of a converged plan, over their total


def _pot(a, b, rho, reg, method):
    import ot

    costs = ot.dist(grid_points(_SIDE))

    def row_sums(passes):
        options = {"method": method, "reg_type": "entropy", "numItermax": passes, "stopThr": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ot.unbalanced.sinkhorn_unbalanced(a.ravel(), b.ravel(), costs, reg, rho, **options).sum(axis=1)

    return row_sums


def _ott(a, b, rho, reg, lse_mode):
    import jax
    from ott.geometry import grid
    from ott.problems.linear import linear_problem
    from ott.solvers.linear import sinkhorn

    jax.config.update("jax_enable_x64", True)
    tau = rho / (rho + reg)

    @partial(jax.jit, static_argnums=2)
    def solve(a, b, passes):
        geometry = grid.Grid(grid_size=(_SIDE, _SIDE), epsilon=reg)
        problem = linear_problem.LinearProblem(geometry, a, b, tau_a=tau, tau_b=tau)
        solver = sinkhorn.Sinkhorn(
            lse_mode,
            threshold=-1,
            inner_iterations=passes,
            min_iterations=passes,
            max_iterations=passes,
            recenter_potentials=lse_mode,
        )
        return solver(problem).marginal(1)

    return lambda passes: np.asarray(solve(a.ravel(), b.ravel(), passes))


def _least_effort(row_sums, reference, cap):
    """Seconds for the fewest passes, to a factor of 1.3, that reach the reference; or why there are none."""
    passes = 8
    error = np.inf
    while True:
        seconds, found = timed(partial(row_sums, passes), 2)  # the first call compiles
        before, error = error, np.abs(found - reference).sum() / reference.sum()
        if error <= _CLOSE:
            return seconds, f"{seconds:.3g} s, {passes} passes"
        if seconds > cap or not np.isfinite(error) or error == before:
            return np.inf, f"error {error:.2g} after {seconds:.3g} s"
        passes = int(passes * (2 if error > 30 * _CLOSE else 1.3))


def _row_sums(result):
    return result.plan.sum(axis=1).compute()


def unbalanced():
    a, b = photographs(_SIDE)[:2]
    a, b = a / a.sum(), 1.5 * b / b.sum()
    for rho, reg in ((0.1, 1e-3), (1.0, 1e-3), (0.1, 2e-4)):
        solve = partial(dot.transport, a, b, unit_square(_SIDE), unbalanced=rho, reg=reg)
        reference = _row_sums(solve(tol=1e-9))
        for tol in (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5):
            ours, result = timed(partial(solve, tol=tol), 5)
            if np.abs(_row_sums(result) - reference).sum() <= _CLOSE * reference.sum():
                break
        else:
            raise AssertionError("no tolerance reaches the reference")
        say(f"rho {rho:g}, reg {reg:g}", f"{ours:.3g} s, {result.iterations} passes")
        filled = a + 1e-12, b + 1e-12  # with an empty pixel, no peer gets to the answer
        peers = {
            "OTT-JAX, kernel": _ott(*filled, rho, reg, False),
            "OTT-JAX, log domain, recentred": _ott(*filled, rho, reg, True),
            "POT, translation invariant": _pot(*filled, rho, reg, "sinkhorn_translation_invariant"),
        }
        for name, row_sums in peers.items():
            seconds, text = _least_effort(row_sums, reference, cap=3)
            say(f"  {name}", text + (f", {seconds / ours:.3g} times ours" if seconds < np.inf else ""))


def free_support():
    """POT gets as many rounds as it needs to reach our cost."""
    import ot

    rng = np.random.default_rng(SEED)
    clouds = [rng.normal(size=(1000, 2)) @ (np.eye(2) + 0.4 * rng.normal(size=(2, 2))) for _ in range(200)]
    clouds = [points + rng.normal(size=2) for points in clouds]
    masses = [np.full(1000, 1e-3)] * 200
    given = list(map(dot.Cloud, clouds))
    dot.barycenter(given[:3], support=500)
    ours, result = timed(partial(dot.barycenter, given, support=500), 1)

    def cost_at(support):
        return dot.pairwise([dot.Cloud(support)], others=given, rtol=1e-9).cost.mean()

    reached = cost_at(result.support)
    say("200 clouds of 1,000, 500 points", f"{ours:.3g} s, {result.iterations} rounds, cost {reached:.6f}")
    support = rng.normal(size=(500, 2))
    spent = 0.0
    rounds = 0
    cost = np.inf
    while cost > reached and spent < 5.5 * ours:
        rounds += 1
        seconds, support = timed(partial(ot.lp.free_support_barycenter, clouds, masses, support, numItermax=1), 1)
        spent += seconds
        cost = cost_at(support)
    say("  POT", f"{spent:.3g} s, {rounds} rounds, cost {cost:.6f}, {spent / ours:.3g} times ours")


def _search(name, measures, rows):
    """The whole matrix is timed on its first `rows` rows, and scaled to its number of pairs."""
    dot.nearest(measures[:20], k=5)
    dot.pairwise(measures[:20])
    ours, found = timed(partial(dot.nearest, measures, k=5), 1)
    seconds, matrix = timed(partial(dot.pairwise, measures[:rows], others=measures), 1)
    costs = matrix.cost.copy()
    np.fill_diagonal(costs, np.inf)
    assert np.allclose(np.sort(costs, axis=1)[:, :5], found.cost[:rows], rtol=0.01)
    whole = seconds * (len(measures) - 1) / 2 / rows
    say(name, f"{ours:.3g} s; the matrix: {whole:.3g} s from {rows} rows, {whole / ours:.3g} times ours")


def nearest():
    _search("k = 5 among 5,000 digits", digits(5000), 8)
    rng = np.random.default_rng(SEED)
    words = rng.normal(size=(20, 200, 300)) + rng.normal(size=(20, 1, 300))
    topics = [dot.Cloud(words[rng.integers(20), rng.choice(200, 40)]) for _ in range(1000)]
    _search("1,000 clouds of 40 in 300-D, in 20 topics", topics, 100)
    _search("the same with no structure", [dot.Cloud(points) for points in rng.normal(size=(400, 40, 300))], 100)
