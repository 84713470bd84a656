"""On a GPU, every question and every job gives what it gives on the CPU."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
import pytest

import dot
from dot.arrays.devices import GPU
from dot.arrays.functions import on_gpu, to_host
from dot.io.samples import rings
from dot.kernels.gpu import launch, small_measures
from tests.oracles import assert_brackets, cubic_cost, dense, histograms, lp_barycenter, lp_transport, spaces

RANDOM = np.random.default_rng(0)
SPACES = spaces()
NAMES = ["grid", "cityblock volume", "euclidean grid", "sqeuclidean", "function", "matrix", "forbidden"]


def inputs(name):
    random, space = np.random.default_rng(0), SPACES[name]
    return space, *(histograms(random, 2, size, 0.2 * (name != "forbidden")) for size in dense(space).shape)


def assert_same(job, *arguments, **options):
    options = {"reg": 0.3, "tol": 1e-6} | options
    expected, found = job(*arguments, **options), job(*arguments, device="gpu", **options)
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-4, atol=1e-5)
    return found


@pytest.mark.parametrize("name", NAMES)
def test_all_jobs(name):
    space, left, right = inputs(name)
    assert_same(dot.barycenter, left, space)
    assert_same(dot.transport, left[0], right[0], space)
    assert_same(dot.pairwise, left, space, others=right)


@pytest.mark.parametrize("options", [{}, {"debias": True}, {"method": "ibp"}, {"weights": [1, 0, 2]}], ids=str)
@pytest.mark.parametrize("shape", [(14, 40), (5, 6, 7)])
def test_a_pass_in_one_launch_is_the_pass_in_many(shape, options, either_order, monkeypatch):
    measures = histograms(RANDOM, 3, np.prod(shape)).reshape(3, *shape)
    options = {"device": "gpu", "dtype": "float64", "max_iter": 14, "tol": 1e-12} | options
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        fused = dot.barycenter(measures, **options)
        monkeypatch.setattr(small_measures, "_MOST_BINS", 0)
        np.testing.assert_allclose(fused.barycenter, dot.barycenter(measures, **options).barycenter, rtol=1e-5)


def hard_jobs():
    """Each takes many passes in one stage, and some of its mixes fail."""
    random = np.random.default_rng(2)
    clouds = [dot.Cloud(random.normal(size=(40, 2)) + 4 * random.integers(3, size=(40, 1))) for _ in range(2)]
    images = rings(3, (12, 12)) ** 8 + 1e-7
    points = dot.Points(random.random((30, 2)))
    return {
        "clouds": partial(dot.transport, *clouds, reg=0.2),
        "plain": partial(dot.transport, *clouds, reg=2, method="sinkhorn"),
        "multigrid": partial(dot.transport, *images[:2], reg=0.2),
        "barycenter": partial(dot.barycenter, images, reg=0.2),
        "plain barycenter": partial(dot.barycenter, images, reg=1, method="ibp"),
        "on points": partial(dot.barycenter, histograms(random, 3, 30), points, weights=[2, 0, 1], reg=0.005),
    }


@pytest.mark.parametrize("name", hard_jobs())
def test_the_device_mixes_as_the_host_does(name, either_order, monkeypatch):
    job = partial(hard_jobs()[name], device="gpu", dtype="float64", anneal=False, tol=1e-12, max_iter=30)
    monkeypatch.setattr("dot.solvers.entropic.diffusion._RENEW_BELOW", 1e-20)  # both depend on when the host looks
    monkeypatch.setattr("dot.solvers.entropic.islands.Pace.is_slow", lambda *_: False)
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        found = job().history
        monkeypatch.setattr("dot.solvers.entropic.annealed.MOST_UNATTENDED", 1)
        expected = job().history
    assert len(found["iteration"]) < 20 and found["iteration"][-1] == len(expected["iteration"]) == 30
    looked_at = np.asarray(expected["marginal_error"])[np.asarray(found["iteration"]) - 1]
    is_new = np.diff(found["marginal_error"], prepend=0) != 0  # after a setback, the last error that was seen stands
    np.testing.assert_allclose(np.asarray(found["marginal_error"])[is_new], looked_at[is_new], rtol=1e-3)


def test_a_globe_keeps_its_multigrid():
    globe = dot.Globe(np.linspace(-90, 90, 25), np.arange(48) * 7.5)
    north, east = np.radians(globe.points).T
    fields = [np.exp(3 * np.cos(north - 0.4 * shift) * np.cos(east - shift)).reshape(25, 48) for shift in (0, 1)]
    found = assert_same(dot.barycenter, fields, globe, reg=globe.step**2, tol=1e-5, density=True)
    assert found.solver == "ibp-multigrid" and found.iterations < 80


def test_a_mask():
    mask = np.ones((9, 10), bool)
    mask[4, :7] = False
    space, measures = dot.Grid(mask.shape, mask=mask), (rings(2, mask.shape) + 1e-3) * mask
    assert dot.barycenter(measures, space, device="gpu", dry_run=True).device == "gpu"
    assert_same(dot.barycenter, measures, space, reg=2)
    expected, found = (dot.transport(*measures, space, reg=2, tol=1e-6, device=device) for device in ("cpu", "gpu"))
    assert (found.cost, found.objective) == pytest.approx((expected.cost, expected.objective), rel=1e-4)


@pytest.mark.parametrize("kind", ["plain", "far origin", "outlier", "distant groups"])
@pytest.mark.parametrize("dimensions", [2, 16])
def test_the_precision_never_changes_what_the_bounds_promise(dimensions, kind):
    x, y = np.random.default_rng(1).random((2, 40, dimensions))
    for points in (x, y):
        points[: {"plain": 0, "far origin": 40, "outlier": 1, "distant groups": 20}[kind]] += 1e3
    exact = lp_transport(np.ones(40), np.ones(40), dense(dot.Points(x, y)))
    results = [
        dot.transport(dot.Cloud(x), dot.Cloud(y), reg=0.02, tol=1e-4, device="gpu", dtype=dtype)
        for dtype in (None, "float32", "float64")
    ]
    for result in results:
        assert result.converged and result.marginal_error <= 1e-4 and result.lower <= exact <= result.cost
        assert result.objective == pytest.approx(results[-1].objective, abs=1e-6)


def test_float64_means_float64_throughout(monkeypatch):
    seen, compiled = [], launch._compiled
    monkeypatch.setattr(launch, "_compiled", lambda *given, **macros: seen.append(macros) or compiled(*given, **macros))
    clouds = list(map(dot.Cloud, RANDOM.random((2, 30, 16))))
    for dtype, kinds in ((None, {"float", "double"}), ("float64", {"double"})):
        for job, arguments in ((dot.transport, clouds), (dot.barycenter, [rings(2, (12, 12))])):
            seen.clear()
            job(*arguments, reg=1, device="gpu", dtype=dtype)
            assert {macros["REAL"] for macros in seen if "REAL" in macros} == kinds


def test_large_clouds_start_from_clusters_on_the_device(monkeypatch):
    monkeypatch.setattr("dot.solvers.entropic.coarse._FEWEST_ON_GPU", 500)
    monkeypatch.setattr("dot.geometry.device_points._SORT_FROM", 0)
    monkeypatch.setattr("dot.solvers.entropic.coarse.PointTree", None)
    clouds = [dot.Cloud(RANDOM.random((size, 2)), histograms(RANDOM, 1, size)[0]) for size in (700, 650)]
    found = dot.transport(*clouds, reg=4e-3, tol=1e-4, device="gpu")
    assert found.history["reg"][0] < 0.01
    assert found.objective == pytest.approx(dot.transport(*clouds, reg=4e-3, tol=1e-6).objective, abs=1e-7)
    values = RANDOM.normal(size=(650, 9))
    np.testing.assert_allclose(found.apply(values), found.plan.compute() @ values, atol=1e-15)


@pytest.mark.parametrize("dimensions", [2, 20])
def test_the_gpu_prices_the_arcs_of_the_hosts_simplex(dimensions, monkeypatch):
    for module in ("network.levels", "exact.sparse"):
        monkeypatch.setattr(f"dot.solvers.{module}.FEWEST_ON_GPU", 0)
    monkeypatch.setattr("dot.solvers.exact.simplex.MOST_ENTRIES", 0)
    clouds = [dot.Cloud(RANDOM.random((size, dimensions))) for size in (200, 170)]
    expected = dot.transport(*clouds, method="exact").cost
    for kind in ("points.PointsOperator", "products.ProductOperator"):
        monkeypatch.setattr(f"dot.geometry.{kind}._cheapest_on_host", None)
    found = dot.transport(*clouds, rtol=1e-9, device="gpu")
    assert found.solver == "sparse-simplex" and (found.lower, found.cost) == pytest.approx(
        (expected, expected), rel=1e-9
    )


def test_a_tight_barycenter_ends_in_the_linear_program():
    space, left, _ = inputs("grid")
    found = dot.barycenter(left, space, rtol=1e-8, device="gpu")
    assert found.converged
    assert_brackets(found, lp_barycenter(left, [dense(space)] * 2, [0.5, 0.5]))


def test_the_multigrid_solvers():
    images = rings(2, (66, 64)) + 1e-5
    assert assert_same(dot.barycenter, images, reg=4).solver == "ibp-multigrid"
    assert assert_same(dot.transport, *images[:2], reg=4).solver == "sinkhorn-multigrid"
    exact = dot.transport(*images[:2, ::4, ::4], rtol=1e-9).cost
    result = dot.transport(*images[:2, ::4, ::4], device="gpu")
    assert result.converged and result.lower <= exact * (1 + 1e-9) and exact <= result.cost * (1 + 1e-9)


@pytest.mark.parametrize("name", ["grid", "sqeuclidean"])
def test_unbalanced_problems(name):
    space, left, right = inputs(name)
    assert_same(dot.transport, 2 * left[0], right[0], space, unbalanced=3.0)
    assert_same(dot.barycenter, left * [[1], [2]], space, unbalanced=3.0)
    assert_same(dot.pairwise, 2 * left, space, others=right, unbalanced=3.0)


def test_the_other_paths(however_small):
    space, left, right = inputs("grid")
    assert_same(dot.barycenter, left, space, method="aam", reg=1, tol=1e-5)
    assert_same(dot.barycenter, left, space, debias=True, reg=0.02, tol=1e-5, weights=[1, 0])
    assert_same(
        dot.barycenter, np.tile(left, (300, 1)), space, dtype="float32", chunks=550, tol=1e-2, anneal=False, reg=3
    )
    for options in ({"method": "apdagd"}, {"mass": 0.5}, {"chunks": 8}, {"dtype": "float32"}):
        assert_same(dot.transport, left[0], right[0], space, **options)
    assert_same(dot.pairwise, [dot.Cloud(np.arange(size) / 3) for size in (2, 5, 3)])


@pytest.mark.parametrize("job", ["barycenter", "transport"])
def test_a_checkpoint_moves_between_devices(job, tmp_path):
    space, left, right = inputs("grid")
    arguments = (left, space) if job == "barycenter" else (left[0], right[0], space)
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        for max_iter in (2, 4):
            getattr(dot, job)(*arguments, reg=0.1, store=tmp_path, device="gpu", max_iter=max_iter)
    expected = getattr(dot, job)(*arguments, reg=0.1).cost
    assert getattr(dot, job)(*arguments, reg=0.1, store=tmp_path).cost == pytest.approx(expected, rel=1e-3)


def test_a_cost_function_gets_one_kind_of_array():
    kinds = set()

    def cost(x, y):
        kinds.add((on_gpu(x), on_gpu(y)))
        return cubic_cost(x, y)

    clouds = [dot.Cloud(RANDOM.random((9, 2))) for _ in range(2)]
    for device, expected in (("gpu", True), ("auto", False)):
        kinds.clear()
        dot.transport(*clouds, cost=cost, device=device).plan.compute()
        dot.pairwise(clouds, cost=cost, device=device, reg=1)
        dot.barycenter(np.eye(9), dot.Points(clouds[0].points, cost=cost), device=device)
        assert kinds == {(expected, expected)}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("wrap", [GPU.put, lambda values: da.from_array(GPU.put(values), 2, asarray=False, name=False)])
def test_cupy_arrays_go_into_every_job(wrap, device, tmp_path):
    space, left, right = inputs("grid")
    options = {"reg": 0.3, "device": device}
    for job, arguments in ((dot.barycenter, [left]), (dot.pairwise, [left]), (dot.transport, [left[0], right[0]])):
        found = job(*map(wrap, arguments), space, store=tmp_path / job.__name__, **options)
        np.testing.assert_allclose(found.cost, job(*arguments, space, reg=0.3).cost, rtol=1e-3)
        assert to_host(job(*arguments, space, store=tmp_path / job.__name__, reg=0.3).cost) == pytest.approx(found.cost)
    with pytest.raises(dot.InputError, match=r"negative mass.*measure 1"):
        dot.barycenter(wrap(left * [[1], [-1]]), space, **options)
