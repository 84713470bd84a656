"""The general methods against independent answers, and their iterates against their theorems."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.special import softmax

import dot
from dot import optimize

RANDOM = np.random.default_rng(0)
MATRIX, CENTRE, TARGET = RANDOM.normal(size=(6, 15)), RANDOM.normal(size=15), RANDOM.normal(size=6)
BLOCKS = [slice(0, 2), slice(2, 4), slice(4, 6)]
MULTIPLIERS = np.linalg.solve(MATRIX @ MATRIX.T, MATRIX @ CENTRE - TARGET)
BEST, L, R = CENTRE - MATRIX.T @ MULTIPLIERS, np.linalg.norm(MATRIX, 2) ** 2, np.linalg.norm(MULTIPLIERS)
cut_short = pytest.mark.filterwarnings("ignore::dot.errors.ConvergenceWarning")


class Distance:
    modulus, norm = 1.0, 2

    def value(self, x):
        return np.sum((x - CENTRE) ** 2) / 2

    def argmin(self, slope):
        return CENTRE - slope


def block_minimum(multipliers, number):
    rows = MATRIX[BLOCKS[number]]
    slack = rows @ (CENTRE - MATRIX.T @ multipliers) - TARGET[BLOCKS[number]]
    return multipliers[BLOCKS[number]] + np.linalg.solve(rows @ rows.T, slack)


def projection(matrix=MATRIX):
    return optimize.Constrained(Distance(), matrix, TARGET, blocks=BLOCKS, block_minimum=block_minimum)


def steps(solution):
    return solution.history["iteration"]


@cut_short
@pytest.mark.parametrize(
    ("method", "options", "factor"),
    [
        (optimize.fgm, {}, 8),  # Chernov et al., (18)
        (optimize.apdagd, {}, 16),  # Dvurechensky et al., supplement, Theorem 2
        (optimize.apdamd, {}, 16 * 6),  # the same with the smoothness in the max norm, at most 6 L
        (optimize.primal_dual_aam, {}, 8 * 3),  # Guminov et al., Theorem 3, with three blocks
        (optimize.primal_dual_aam, {"backtracking": True}, 16 * 3),
    ],
)
def test_primal_dual_rates(method, options, factor):
    solution = method(projection(), tol=0, max_iter=300, **options)
    history, bound = solution.history, factor * L * R / steps(solution) ** 2
    assert np.all(np.abs(history["value"] - history["lower"]) <= bound * R)
    assert np.all(history["equality_error"] <= bound)
    assert np.all(history["lower"] <= Distance().value(BEST) + 1e-12)
    np.testing.assert_allclose(solution.x, BEST, atol=2e-3)


def test_the_fast_gradient_method_stops_within_its_bound():
    solution = optimize.fgm(projection(), tol=(1e-2, 1e-3, 1.0))
    assert solution.iterations <= max(np.sqrt(8 * L * R**2 / 1e-2), np.sqrt(8 * L * R / 1e-3))
    assert np.linalg.norm(MATRIX @ solution.x - TARGET) <= 1e-3


@pytest.mark.parametrize("method", [optimize.fgm, optimize.apdagd, optimize.apdamd])
@pytest.mark.parametrize(
    "form",
    [np.asarray, sparse.csr_array, sparse.coo_matrix, aslinearoperator, lambda matrix: da.from_array(matrix, (3, 8))],
)
def test_equalities_and_inequalities_in_every_form(method, form):
    constraints = [
        {"type": "eq", "fun": lambda x: TARGET[:2] - MATRIX[:2] @ x},
        {"type": "ineq", "fun": lambda x: TARGET[2:] - MATRIX[2:] @ x},
    ]
    expected = minimize(Distance().value, CENTRE, constraints=constraints, method="SLSQP", options={"ftol": 1e-14}).x
    solution = method(
        optimize.Constrained(Distance(), form(MATRIX[:2]), TARGET[:2], MATRIX[2:], TARGET[2:]), restart=True, tol=1e-6
    )
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
    assert solution.multipliers[2:].min() == 0 < solution.multipliers[2:].max()


def test_the_mirror_map_can_be_replaced():
    with_euclid = optimize.apdamd(projection(), mirror=optimize.Euclidean(), tol=1e-3)
    np.testing.assert_array_equal(with_euclid.x, optimize.apdagd(projection(), tol=1e-3).x)
    assert with_euclid.iterations != optimize.apdamd(projection(), tol=1e-3).iterations


def least_squares(x):
    residuals = MATRIX.T @ x - CENTRE
    return residuals @ residuals / 2, MATRIX @ residuals


def least_squares_block(x, number):
    rows = MATRIX[BLOCKS[number]]
    return x[BLOCKS[number]] - np.linalg.solve(rows @ rows.T, least_squares(x)[1][BLOCKS[number]])


FIT = np.linalg.lstsq(MATRIX.T, CENTRE)[0]


@pytest.mark.parametrize(
    ("run", "factor"),
    [
        (lambda: optimize.accelerated_gradient(least_squares, np.zeros(6)), 4),
        (lambda: optimize.aam(optimize.Smooth(least_squares, BLOCKS, least_squares_block), np.zeros(6)), 2 * 3),
        (
            lambda: optimize.aam(
                optimize.Smooth(least_squares, BLOCKS, least_squares_block), np.zeros(6), backtracking=True
            ),
            4 * 3,
        ),
    ],
)
def test_convex_rates(run, factor):
    solution = run()
    assert np.all(solution.history["value"] - least_squares(FIT)[0] <= factor * L * (FIT @ FIT) / steps(solution) ** 2)
    np.testing.assert_allclose(solution.x, FIT, atol=1e-6)


def test_a_proximal_setup_keeps_the_simplex():
    solution = optimize.accelerated_gradient(least_squares, np.full(6, 1 / 6), setup=optimize.Simplex(), tol=1e-5)
    constraint = {"type": "eq", "fun": lambda x: x.sum() - 1}
    expected = minimize(
        least_squares, np.full(6, 1 / 6), jac=True, bounds=[(0, 1)] * 6, constraints=constraint, options={"ftol": 1e-14}
    )
    smoothness = np.abs(MATRIX @ MATRIX.T).max()  # in the L1 norm
    assert np.all(solution.history["value"] - expected.fun <= 8 * smoothness * np.log(6) / steps(solution) ** 2)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-3)


def test_aam_without_convexity_finds_a_stationary_point_at_its_rate():
    """The sum of (x_i - c_i)**2 / 2 + 3 cos(x_1 - x_2) has L = 7 and is at least -3."""
    from scipy.optimize import minimize_scalar

    def function(x):
        return np.sum((x - CENTRE[:2]) ** 2) / 2 + 3 * np.cos(x[0] - x[1]), x - CENTRE[:2] - 3 * np.sin(
            x[0] - x[1]
        ) * np.array([1, -1])

    def block(x, number):
        def along(t):
            return function(np.where(np.arange(2) == number, t, x))[0]

        rough = min(np.linspace(-10, 10, 401), key=along)
        return minimize_scalar(along, bounds=(rough - 0.05, rough + 0.05), options={"xatol": 1e-12}).x

    solution = optimize.aam(optimize.Smooth(function, [0, 1], block), np.zeros(2), tol=1e-5)
    bound = 2 * 2 * 7 * (function(np.zeros(2))[0] + 3) / steps(solution)
    assert np.all(np.minimum.accumulate(solution.history["gradient_norm"]) ** 2 <= bound)
    assert np.all(np.diff(solution.history["value"]) <= 1e-12)


WEIGHTS = np.arange(1, 101)
EXAMPLE_9 = optimize.LinearModel(
    lambda x: (WEIGHTS @ x**2, 2 * WEIGHTS * x), optimize.Euclidean(lambda x: x / max(1, np.linalg.norm(x)))
)


@cut_short
@pytest.mark.parametrize("count", [1, 10, 100])
def test_model_gradient_rates(count):
    start, options = np.full(100, 0.1), {"tol": 0, "max_iter": count}
    fixed = optimize.model_gradient(EXAMPLE_9, start, lipschitz=200, adaptive=False, modulus=2, **options)
    adaptive = optimize.model_gradient(EXAMPLE_9, start, **options)
    strong = optimize.model_gradient(EXAMPLE_9, start, lipschitz=4, modulus=2, **options)
    assert EXAMPLE_9.value(fixed.average) <= 200 * 0.5 / count  # Theorem 3
    assert (
        EXAMPLE_9.value(adaptive.average) <= 0.5 / np.sum(1 / adaptive.history["lipschitz"]) <= 2 * 200 * 0.5 / count
    )  # Theorem 7
    for solution in (fixed, strong):  # Theorems 8 and 4
        assert solution.x @ solution.x / 2 <= 0.5 * solution.history["contraction"][-1]


@cut_short
def test_the_fixed_column_of_table_1():
    solution = optimize.model_gradient(
        EXAMPLE_9, np.full(100, 0.1), lipschitz=200, adaptive=False, modulus=2, tol=0, max_iter=241
    )
    np.testing.assert_allclose(
        solution.history["contraction"][160::20], [0.19827, 0.16220, 0.13264, 0.10849, 0.08873], atol=4e-5
    )


@cut_short
def test_an_inexact_model_costs_only_its_error():
    """Gradients that are off by at most 0.01 on the simplex, whose L1 diameter is 2, make a model with delta = 0.04."""
    noise = np.random.default_rng(1)
    model = optimize.LinearModel(
        lambda x: (least_squares(x)[0] - 0.02, least_squares(x)[1] + noise.uniform(-0.01, 0.01, 6)), optimize.Simplex()
    )
    solution = optimize.model_gradient(model, np.full(6, 1 / 6), delta=0.04, max_iter=200)
    best = minimize(lambda z: least_squares(softmax(z))[0], np.zeros(6)).fun
    assert least_squares(solution.average)[0] - best <= np.log(6) / np.sum(1 / solution.history["lipschitz"]) + 0.04


def test_a_general_method_resumes_from_its_store_and_refuses_another_problem(tmp_path):
    whole, reports = optimize.apdagd(projection(), tol=1e-3), []
    with pytest.warns(dot.ConvergenceWarning) as caught:
        optimize.apdagd(projection(), tol=1e-3, store=tmp_path, max_iter=20)
    assert caught[0].filename == __file__
    resumed = optimize.apdagd(projection(), tol=1e-3, store=tmp_path, progress=reports.append)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert reports[0]["iteration"] == 21
    with pytest.raises(dot.InputError, match="differs in its problem"):
        optimize.apdagd(projection(2 * MATRIX), tol=1e-3, store=tmp_path)


def test_a_function_that_is_not_finite_ends_in_an_error():
    with pytest.raises(dot.JobError, match="not finite"):
        optimize.accelerated_gradient(lambda x: (np.nan, x), np.ones(2))
