"""Answers that owe nothing to the code under test, and the inputs that many tests share."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.spatial.distance import cdist
from scipy.special import kl_div, logsumexp

import dot
from dot.arrays.functions import to_host
from dot.geometry.build import operator_for

LINE = np.linspace(0, 1, 41)
UNIT_LINE = dot.Grid(41, 1 / 40)


def bump(mean, deviation):
    values = np.exp(-((LINE - mean) ** 2) / (2 * deviation**2))
    return values / values.sum()


def moments(masses, places=LINE):
    mean = masses @ places
    return mean, np.sqrt(masses @ (places - mean) ** 2)


def histograms(random, count, size, empty=0.3):
    masses = random.random((count, size)) * (random.random((count, size)) > empty)
    masses[np.arange(count), random.integers(size, size=count)] += 0.1
    return masses / masses.sum(axis=1, keepdims=True)


def between(x, y, cost):
    if not cost.startswith("minkowski"):
        return cdist(x, y, cost)
    p, power = map(float, cost[10:-1].split(","))
    return cdist(x, y, "minkowski", p=p) ** power


def dense(space):
    if isinstance(space, dot.Matrix):
        return np.asarray(space.cost, dtype=float)
    if isinstance(space, dot.Grid):
        points = np.argwhere(np.ones(space.shape)) * space.spacing
        turns = [(-1, 0, 1) if flag else (0,) for flag in space.periodic]
        shifts = np.array(list(itertools.product(*turns))) * space.shape * space.spacing
        return np.min([between(points, points + shift, space.cost) for shift in shifts], axis=0)
    if space.cost in ("greatcircle", "sqgreatcircle"):
        from sklearn.metrics.pairwise import haversine_distances

        return (6371.0088 * haversine_distances(np.radians(space.x), np.radians(space.y))) ** (
            1 + (space.cost[0] == "s")
        )
    return space.cost(space.x, space.y) if callable(space.cost) else between(space.x, space.y, space.cost)


def cubic_cost(x, y):
    """Asymmetric, and written for any array library."""
    step = x[:, None, 0] - y[None, :, 0]
    return step**2 + 0.3 * step**3


def spaces(seed=0):
    random = np.random.default_rng(seed)
    x, y = random.random((13, 3)), random.random((9, 3))
    forbidden = np.where(np.abs(np.arange(10)[:, None] - np.arange(10)) > 7, np.inf, random.random((10, 10)))
    return {
        "line": dot.Grid(12, 0.3),
        "grid": dot.Grid((3, 5), (0.5, 0.2)),
        "cityblock volume": dot.Grid((2, 3, 1, 2), (1, 2, 5, 0.5), "cityblock"),
        "euclidean grid": dot.Grid((3, 4), cost="euclidean"),
        **{cost: dot.Points(x, y, cost) for cost in ("sqeuclidean", "euclidean", "cityblock", "cosine")},
        "minkowski": dot.Points(x, y, dot.Minkowski(1.5, 3)),
        "concave grid": dot.Grid((3, 4), cost=dot.Minkowski(2, 0.5)),
        "function": dot.Points(x, y, cubic_cost),
        "matrix": dot.Matrix(random.normal(size=(11, 14))),
        "forbidden": dot.Matrix(forbidden),
    }


def _sums(n, k):
    return sparse.kron(sparse.eye(n), np.ones((1, k))), sparse.kron(np.ones((1, n)), sparse.eye(k))


def _solve(costs, free=0, **constraints):
    allowed = np.isfinite(costs)
    bounds = [(0, None if each else 0) for each in allowed] + [(0, None)] * free
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(np.r_[np.where(allowed, costs, 0), np.zeros(free)], bounds=bounds, options=options, **constraints)
    return found.fun if found.status == 0 else np.inf


def lp_transport(a, b, costs, mass=None):
    rows = sparse.vstack(_sums(*costs.shape))
    if mass is None:
        return _solve(costs.ravel(), A_eq=rows, b_eq=np.r_[a / a.sum(), b / b.sum()])
    return _solve(costs.ravel(), A_ub=rows, b_ub=np.r_[a, b], A_eq=np.ones((1, costs.size)), b_eq=[mass])


def lp_barycenter(measures, costs, weights):
    k = costs[0].shape[1]
    rows, columns = (sparse.block_diag(parts) for parts in zip(*(_sums(*cost.shape) for cost in costs), strict=True))
    matrix = sparse.bmat([[rows, None], [columns, -sparse.vstack([sparse.eye(k)] * len(costs))]])
    objective = np.concatenate([weight * cost.ravel() for weight, cost in zip(weights, costs, strict=True)])
    return _solve(objective, k, A_eq=matrix, b_eq=np.concatenate([*measures, np.zeros(k * len(costs))]))


def convex_optimum(measures, costs, rho, weights=(1.0,), target=None):
    """By L-BFGS on the plans' roots, which suit KL. The best barycenter for given plans is their mean column sum."""
    shape = (len(measures), *costs.shape)
    allowed = np.isfinite(costs) & (measures[:, :, None] > 0) & (True if target is None else target > 0)
    finite = np.where(np.isfinite(costs), costs, 0)

    def value(flat):
        plans = flat.reshape(shape) ** 2 * allowed
        rows, columns = plans.sum(2), plans.sum(1)
        q = weights @ columns if target is None else target
        with np.errstate(all="ignore"):
            slopes = [
                np.nan_to_num(np.log(own / other), posinf=0, neginf=0)
                for own, other in ((rows, measures), (columns, q))
            ]
        terms = (
            (plans * finite).sum((1, 2)) + rho[0] * kl_div(rows, measures).sum(1) + rho[1] * kl_div(columns, q).sum(1)
        )
        gradient = (finite + rho[0] * slopes[0][:, :, None] + rho[1] * slopes[1][:, None]) * allowed
        return weights @ terms, 2 * flat * (np.reshape(weights, (-1, 1, 1)) * gradient).ravel()

    size = int(np.prod(shape))
    options = {"ftol": 1e-15, "gtol": 1e-11, "maxiter": 20000, "maxfun": 50000}
    return minimize(value, np.full(size, 0.1), jac=True, method="L-BFGS-B", options=options).fun


def assert_brackets(result, optimum):
    """Up to the accuracy of the LP solver."""
    slack = 1e-9 * max(abs(optimum), 1e-3)
    assert result.certified
    assert result.lower - slack <= optimum <= result.cost + slack


def assert_matches_the_dense_matrix(space, rows, cache, device):
    """Every question that an operator answers."""
    random = np.random.default_rng(1)
    costs, operator = dense(space), operator_for(space, cache)
    np.testing.assert_allclose(operator.block(slice(None), np.array([2, 0])), costs[:, [2, 0]], atol=1e-15)
    for reg in (1.0, 1e-2, 1e-2, 1e-5):  # twice, so that a kept kernel meets other potentials
        f, g = (random.normal(size=(rows, size)) for size in costs.shape)
        f[:, 1] = g[0, 2] = -np.inf
        for axis, h, matrix in ((1, g, costs), (0, f, costs.T)):
            expected = logsumexp((h[:, None] - matrix) / reg, axis=2)
            for dtype, eps in (("float64", 1e-14), ("float32", 2e-6)):
                found = to_host(operator.logsumexp(device.put(h / reg), reg, axis, dtype))
                np.testing.assert_allclose(found, expected, rtol=0, atol=eps * (100 + np.abs(expected).max()))
            np.testing.assert_allclose(
                to_host(operator.c_transform(device.put(h), axis)), (matrix - h[:, None]).min(axis=2), atol=1e-14
            )
        u = f - logsumexp((g[:, None] - costs) / reg, axis=2)
        plan, finite = np.exp(u[:, :, None] + (g[:, None] - costs) / reg), np.where(np.isfinite(costs), costs, 0)
        found = to_host(operator.plan_cost(device.put(u), device.put(g / reg), reg))
        np.testing.assert_allclose(found, (plan * finite).sum(axis=(1, 2)), rtol=1e-13 / reg, atol=1e-15)
    found = to_host(operator.product_cost(device.put(np.exp(f)), device.put(np.exp(g))))
    np.testing.assert_allclose(found, np.einsum("ri,ij,rj->r", np.exp(f), finite, np.exp(g)), rtol=1e-12)


_SMOOTH = {"reg": 0.1, "tol": 1e-11}
BATCH_OPTIONS = [
    {},
    {"cost": "chebyshev", "debias": True},
    {"cost": "greatcircle"},
    _SMOOTH,
    _SMOOTH | {"debias": True},
    _SMOOTH | {"cost": "minkowski(3,1.5)"},
    _SMOOTH | {"unbalanced": (0.3, 2)},
    _SMOOTH | {"unbalanced": 1, "debias": True},
    _SMOOTH | {"unbalanced": (np.inf, 1), "cost": "euclidean"},
    _SMOOTH | {"unbalanced": (1, np.inf), "cost": "cosine"},
]


def padded_batch(padding=np.nan):
    """x, y, a and b of a batch of shape (2, 3), in which about a quarter of the points are padding."""
    random = np.random.default_rng(0)
    x, y = (random.random((2, 3, size, 2)) for size in (7, 9))
    a, b = (random.random(each.shape[:-1]) * (random.random(each.shape[:-1]) > 0.25) for each in (x, y))
    x[a == 0] = y[b == 0] = padding
    return [x, y, a, b]


def assert_losses(arrays, found, options):
    """Against single transports without the padding, whose gradients are checked by finite differences."""
    values, *gradients = map(np.asarray, found)
    assert all(np.isfinite(each).all() for each in gradients)
    for place in np.ndindex(values.shape):
        x, y, a, b = (each[place] for each in arrays)
        result = dot.transport(dot.Cloud(x[a > 0], a[a > 0]), dot.Cloud(y[b > 0], b[b > 0]), **options)
        value = result.divergence if "debias" in options else result.objective if "reg" in options else result.cost
        np.testing.assert_allclose(values[place], value, rtol=1e-8)
        for name, gradient, weights in zip("xyab", gradients, (a, b, a, b), strict=True):
            np.testing.assert_allclose(gradient[place][weights > 0], result.gradient(name), rtol=1e-6, atol=1e-8)
            assert name in "ab" or not gradient[place][weights == 0].any()
