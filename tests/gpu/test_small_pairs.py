"""The kernels that solve many small pairs, against the linear program and against single solves on the CPU."""

import numpy as np
import pytest

import dot
from dot import Cloud, Status
from dot.kernels.gpu import small_pairs
from dot.solvers.batch.solver import PairSolver
from tests.gpu.conftest import IS_MOCK
from tests.oracles import dense, histograms, lp_transport, spaces

SPACES = {name: space for name, space in spaces().items() if name not in ("line", "function")} | {
    "circle": dot.Grid((4, 5), (1, 0.2), periodic=True),
    "chebyshev volume": dot.Grid((3, 2, 4), (0.3, 1, 0.7), "chebyshev"),
}


@pytest.fixture
def only_kernels(monkeypatch):
    """No pair may go on to a general solver."""
    monkeypatch.delattr(PairSolver, "_alone")


def assert_exact(result, exact, rtol=1e-9):
    assert np.all(result.status == Status.CONVERGED)
    np.testing.assert_allclose([result.cost, result.lower], [exact, exact], rtol=rtol, atol=1e-12)


def costs_between(clouds, cost="sqeuclidean"):
    return [[dense(dot.Points(a.points, b.points, cost)) for b in clouds] for a in clouds]


def optima(clouds, cost="sqeuclidean"):
    costs = costs_between(clouds, cost)
    return np.array(
        [[lp_transport(a.weights, b.weights, costs[i][j]) for j, b in enumerate(clouds)] for i, a in enumerate(clouds)]
    )


def ragged_clouds(random, dimensions, sizes=(1, 2, 13, 35, 70)):
    return [Cloud(random.normal(size=(size, dimensions)), histograms(random, 1, size, 0.1)[0]) for size in sizes]


@pytest.mark.parametrize("name", SPACES)
def test_exact_pairs_in_every_space(name, either_order, only_kernels):
    space, random = SPACES[name], np.random.default_rng(0)
    costs = dense(space)
    left, right = (histograms(random, 3, size, 0.3 * (name != "forbidden")) for size in costs.shape)
    exact = [[lp_transport(a, b, costs) for b in right] for a in left]
    assert_exact(dot.pairwise(left, space, others=right, device="gpu", rtol=1e-9), exact)


@pytest.mark.parametrize(
    ("dimensions", "cost"), [(2, "sqeuclidean"), (3, "euclidean"), (300, "cosine"), (2, "greatcircle")]
)
def test_exact_pairs_of_ragged_clouds(dimensions, cost, either_order, only_kernels):
    clouds = ragged_clouds(np.random.default_rng(dimensions), dimensions)
    exact = optima(clouds, cost) * (1 - np.eye(len(clouds)))
    assert_exact(dot.pairwise(clouds, cost=cost, device="gpu", rtol=1e-9), exact)


@pytest.mark.parametrize("seed", range(3))
def test_ties_and_duplicate_points_do_not_cycle(seed, only_kernels):
    """Equal masses on a small lattice make nearly every pivot degenerate."""
    random = np.random.default_rng(seed)
    clouds = [Cloud(random.integers(0, 4, (size, 2)) * 0.1) for size in (32, 32, 64, 48)]
    for cost in ("sqeuclidean", "cityblock"):
        assert_exact(dot.pairwise(clouds, cost=cost, device="gpu", rtol=1e-9), optima(clouds, cost))


def hard_clouds(kind):
    random = np.random.default_rng(3)
    points = random.random((3, 30, 2))
    weights = 10 ** random.uniform(-12 * (kind == "twelve decades") - 1, 0, (3, 30))
    if kind == "far origin":
        points += 1e7
    if kind == "outlier":
        points[:, 0] *= 1e5
    if kind == "distant groups":
        points[:, :15] += 1e4
        weights[:] = 1
    return [Cloud(*each) for each in zip(points * {"tiny": 1e-30, "huge": 1e30}.get(kind, 1), weights, strict=True)]


@pytest.mark.parametrize("kind", ["twelve decades", "far origin", "outlier", "distant groups", "tiny", "huge"])
def test_hard_numbers_break_no_bound(kind):
    """The linear program's own tolerances are too coarse for these, so the reference is POT."""
    clouds = hard_clouds(kind)
    costs = costs_between(clouds)
    exact = np.zeros((3, 3))
    for i, j in zip(*np.triu_indices(3, 1), strict=True):
        exact[i, j] = exact[j, i] = dot.transport(clouds[i], clouds[j], method="exact").cost
    found = dot.pairwise(clouds, device="gpu", rtol=1e-6)
    assert found.converged
    blurred = dot.pairwise(clouds, device="gpu", reg=0.03 * np.median(costs[0][1][15:, 15:]), tol=1e-3)
    for result in (found, blurred):
        assert np.all(result.lower <= exact * (1 + 1e-6)) and np.all(exact * (1 - 1e-6) <= result.cost)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"debias": True},
        {"unbalanced": 0.5, "debias": True},
        {"unbalanced": (np.inf, 2)},
        {"method": "sinkhorn", "reg": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize(("dimensions", "cost"), [(2, "sqeuclidean"), (20, "euclidean")])
def test_regularised_pairs_match_single_solves(dimensions, cost, options, either_order, only_kernels):
    clouds = ragged_clouds(np.random.default_rng(1), dimensions, (1, 9, 40))
    clouds = [Cloud(cloud.points, cloud.weights * (1 + number)) for number, cloud in enumerate(clouds)]
    options = {"reg": 0.3, "tol": 1e-9, "cost": cost} | options
    result = dot.pairwise(clouds, device="gpu", **options)
    for i, j in np.ndindex(3, 3):
        if i <= j or "unbalanced" in options:
            single = dot.transport(clouds[i], clouds[j], **options)
            assert result.cost[i, j] == pytest.approx(single.cost, abs=1e-7)
            assert i > j or result.lower[i, j] == pytest.approx(single.lower, abs=1e-6)
            assert "debias" not in options or result.divergence[i, j] == pytest.approx(single.divergence, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in SPACES if name != "forbidden"])
def test_scaling_closes_a_gap_in_every_space(name, only_kernels):
    space, random = SPACES[name], np.random.default_rng(0)
    costs = dense(space)
    left, right = (histograms(random, 2, size) for size in costs.shape)
    exact = np.array([[lp_transport(a, b, costs) for b in right] for a in left])
    result = dot.pairwise(left, space, others=right, device="gpu", dtype="float32")
    assert result.converged and np.all((result.lower - 1e-9 <= exact) & (exact <= result.cost + 1e-9))


def test_an_unbalanced_gap(only_kernels):
    clouds = ragged_clouds(np.random.default_rng(2), 2, (5, 20, 30))
    result = dot.pairwise(clouds[:1], others=clouds[1:], unbalanced=2.0, device="gpu")
    for j in range(2):
        tight = dot.transport(clouds[0], clouds[1 + j], unbalanced=2.0, rtol=1e-4)
        assert result.converged and result.lower[0, j] <= tight.cost and tight.lower <= result.cost[0, j]


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"reg": 0.5, "tol": 1e-8}])
def test_pairs_that_do_not_fit_or_finish_go_on_to_the_general_solver(options, monkeypatch):
    clouds = ragged_clouds(np.random.default_rng(4), 2, (5, 20, 70))
    expected = dot.pairwise(clouds, **options).cost
    monkeypatch.setattr(small_pairs, "MOST_BINS", 64)
    monkeypatch.setattr("dot.solvers.batch.scaling_loop._FIRST_BUDGET", 2)
    monkeypatch.setattr("dot.solvers.batch.scaling_loop._PATIENCE", 2)
    result = dot.pairwise(clouds, device="gpu", **options)
    assert result.converged
    np.testing.assert_allclose(result.cost, expected, rtol=1e-6)


def test_limits_and_infeasible_pairs():
    clouds = ragged_clouds(np.random.default_rng(5), 2, (60, 70))
    with pytest.warns(dot.ConvergenceWarning, match="max_iter"):
        result = dot.pairwise(clouds, device="gpu", max_iter=1, rtol=1e-9)
    assert result.lower[0, 1] < optima(clouds)[0, 1] < result.cost[0, 1]
    with pytest.warns(dot.ConvergenceWarning, match="infeasible"):
        result = dot.pairwise(np.eye(3), dot.Matrix([[0, 2, np.inf], [2, 0, 3], [np.inf, 3, 0]]), device="gpu")
    np.testing.assert_allclose(result.cost, [[0, 2, np.inf], [2, 0, 3], [np.inf, 3, 0]], atol=1e-12)


def test_a_full_device_makes_smaller_batches_or_says_so(monkeypatch, tmp_path):
    from cupy.cuda.memory import OutOfMemoryError

    clouds = ragged_clouds(np.random.default_rng(6), 2, (5, 6, 7, 8, 9))
    start = small_pairs.Launch._start

    def crowded(launch, *arguments, **options):
        if launch._count > room:
            raise OutOfMemoryError(1, 1)
        start(launch, *arguments, **options)

    monkeypatch.setattr(small_pairs.Launch, "_start", crowded)
    room = 0
    with pytest.raises(dot.JobError, match="memory is full"):
        dot.pairwise(clouds, device="gpu", store=tmp_path)
    room = 2
    assert_exact(dot.pairwise(clouds, device="gpu", store=tmp_path), optima(clouds))


@pytest.mark.parametrize(
    "options", [{}, {"chunks": 5}, {"cost": "euclidean"}, {"unbalanced": 3.0, "rtol": 1e-3}], ids=str
)
def test_nearest_finds_the_neighbours_of_the_whole_matrix(options):
    images = histograms(np.random.default_rng(7), 14, 20, 0.7).reshape(14, 4, 5)
    whole = dot.pairwise(images, **options).cost + np.diag(np.full(14, np.inf))
    found = dot.nearest(images, k=2, device="gpu", **options)
    assert found.converged and dot.nearest(images, k=2, device="gpu", dry_run=True, **options).device == "gpu"
    np.testing.assert_allclose(found.cost, np.sort(whole)[:, :2], rtol=options.get("rtol", 1e-9))
    np.testing.assert_allclose(np.take_along_axis(whole, found.indices, 1), found.cost, rtol=options.get("rtol", 1e-9))


def test_kmeans_assigns_on_the_gpu(monkeypatch):
    random = np.random.default_rng(8)
    clouds = [Cloud(random.normal(size=(8, 2)) + 20 * (number % 2)) for number in range(10)]
    solve, calls = small_pairs.Launch.solve_exactly, []
    monkeypatch.setattr(small_pairs.Launch, "solve_exactly", lambda *given: calls.append(1) or solve(*given))
    found = dot.kmeans(clouds, k=2, device="gpu")
    assert len(calls) > 2 and np.ptp((found.assignment + np.arange(10)) % 2) == 0
    assert found.cost == pytest.approx(dot.kmeans(clouds, k=2).cost, rel=1e-6)


@pytest.mark.parametrize("dtype", [None, "float64"])
@pytest.mark.parametrize("shape", [(7, 9), (3, 4, 5)], ids=str)
def test_a_batch_of_barycenters_advances_in_one_kernel(shape, dtype, either_order, monkeypatch):
    measures = histograms(np.random.default_rng(0), 80, int(np.prod(shape))).reshape(80, *shape)
    options = {"groups": np.arange(80) % (33 if not IS_MOCK else 3), "weights": np.arange(80) % 7, "dtype": dtype}
    if IS_MOCK:
        measures, options = measures[:8], options | {name: options[name][:8] for name in ("groups", "weights")}
    expected = dot.barycenter(measures, tol=1e-8, **options)
    monkeypatch.delattr("dot.execution.batch.Setting.result_of")
    monkeypatch.delattr("dot.kernels.small_barycenters.advance")
    found = dot.barycenter(measures, tol=1e-8, device="gpu", **options)
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-7)
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-5)
