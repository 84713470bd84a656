"""Each kernel of a pass on the GPU, against the dense matrix of costs."""

import numpy as np
import pytest
from scipy.sparse import csgraph, random_array
from scipy.special import logsumexp

import dot
from dot.arrays.devices import GPU
from dot.geometry import device_points
from dot.geometry.build import operator_for
from dot.geometry.globe_multigrid import GlobeMultigrid
from dot.geometry.multigrid import Multigrid, multigrid_for
from dot.kernels import cheapest
from dot.kernels.gpu import launch, near
from tests.oracles import assert_matches_the_dense_matrix, dense, spaces

RANDOM = np.random.default_rng(0)
SPACES = spaces() | {
    "circle": dot.Grid((6, 7), (1, 0.2), periodic=True),
    "long circle": dot.Grid(50, 0.1, periodic=True),
    "minkowski": dot.Points(RANDOM.random((20, 3)), RANDOM.random((31, 3)), dot.Minkowski(3, 1.5)),
    "long line": dot.Grid(300, 0.01),
    "many points": dot.Points(RANDOM.random((150, 2)), RANDOM.random((333, 2))),
    "40 axes": dot.Points(RANDOM.random((20, 40)) / 9, RANDOM.random((31, 40)) / 9, "cityblock"),
    "products": dot.Points(RANDOM.random((20, 20)) / 3, RANDOM.random((31, 20)) / 3, "euclidean"),
    "squared products": dot.Points(RANDOM.random((20, 9)) / 3, RANDOM.random((41, 9)) / 3),
    "long products": dot.Points(RANDOM.random((9, 70)) / 9, RANDOM.random((11, 70)) / 9),
}


@pytest.fixture
def sorted_points(monkeypatch):
    """Even small sets of points go along a tree."""
    monkeypatch.setattr(device_points, "_SORT_FROM", 0)


def with_card(monkeypatch, **changes):
    card = launch.card()._replace(**changes)
    monkeypatch.setattr(launch, "_card", lambda _: card)


def assert_passes_match(operator, costs, g, reg, atol=1e-11):
    levels = g[:, None] - costs
    found = operator.logsumexp(GPU.put(g / reg), reg).get()
    np.testing.assert_allclose(found, logsumexp(levels / reg, axis=2), rtol=1e-14, atol=atol)
    np.testing.assert_allclose(operator.c_transform(GPU.put(g)).get(), -levels.max(axis=2), rtol=1e-14, atol=atol * reg)


@pytest.mark.parametrize("name", SPACES)
def test_every_question_matches_the_dense_matrix(name, either_order):
    assert_matches_the_dense_matrix(SPACES[name], 3, 0, GPU)


@pytest.mark.parametrize("name", ["many points", "minkowski", "cityblock", "euclidean grid"])
def test_so_does_every_question_along_a_tree(name, sorted_points, either_order):
    assert_matches_the_dense_matrix(SPACES[name], 2, 0, GPU)


def test_a_card_without_tensor_cores_has_a_plain_kernel(monkeypatch):
    with_card(monkeypatch, has_tensor_cores=False)
    assert_matches_the_dense_matrix(SPACES["squared products"], 2, 0, GPU)


def steep_and_broken(size, step):
    spikes = np.where(RANDOM.random(size) < 0.98, -np.inf, 0)
    return np.stack([60.0 * (np.arange(size) // step), spikes, 500 * RANDOM.random(size), np.full(size, -np.inf)])


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("shape", [(70, 9), (5, 131), (3, 40, 5)])
def test_the_band_follows_steep_and_broken_potentials(shape, cost, either_order):
    space = dot.Grid(shape, cost=cost)
    assert_passes_match(operator_for(space), dense(space), steep_and_broken(np.prod(shape), 9), 1.0)


@pytest.mark.parametrize(("reg", "offset"), [(1e-9, 0), (1e-14, 0), (1.0, 1e12), (1e9, 0)])
def test_a_grid_takes_any_regularisation_and_any_constant(reg, offset):
    space = dot.Grid((45, 6))
    assert_passes_match(
        operator_for(space), dense(space), steep_and_broken(270, 6) + offset, reg, atol=1e-13 / min(reg, 1e-2)
    )


def test_a_line_that_is_too_long_for_shared_memory(monkeypatch):
    space = dot.Grid((200, 3))
    operator_for(space).logsumexp(GPU.put(np.zeros((1, 600))), 1.0)
    with_card(monkeypatch, shared_bytes=1000)
    assert_passes_match(operator_for(space), dense(space), steep_and_broken(600, 3), 1.0)


def test_single_precision_on_a_grid_loses_nothing_to_large_potentials():
    space = dot.Grid((90, 8))
    g = 1e6 + steep_and_broken(720, 8)[[0, 2]]
    found = operator_for(space).logsumexp(GPU.put(g), 1.0, dtype="float32").get()
    np.testing.assert_allclose(found, logsumexp(g[:, None] - dense(space), axis=2), rtol=0, atol=2e-6)


def hard_points(kind, count, dimensions):
    points = RANDOM.random((2, count, dimensions)) / np.sqrt(dimensions)
    if kind == "far origin":
        points += 1e6
    if kind == "outlier":
        points[:, 0] += 1e4
    if kind == "distant groups":
        points[:, ::2] += 1e3
    return points


@pytest.mark.parametrize("kind", ["plain", "far origin", "outlier", "distant groups"])
@pytest.mark.parametrize(("count", "dimensions"), [(1200, 3), (90, 64)])
def test_no_precision_errs_by_more_than_it_says(count, dimensions, kind, sorted_points):
    space = dot.Points(*hard_points(kind, count, dimensions))
    operator, costs, reg = operator_for(space), dense(space), 1e-3
    g = np.stack([np.zeros(count), np.where(RANDOM.random(count) < 0.3, -np.inf, 0.3 * RANDOM.random(count))])
    g[:, 0] = 0
    assert_passes_match(operator, costs, g, reg)
    expected = logsumexp((g[:, None] - costs) / reg, axis=2)
    for dtype, rounding in operator.roundings(reg, 2 * costs.max()).items():
        found = operator.logsumexp(GPU.put(g / reg), reg, dtype=dtype).get()
        assert np.abs(found - expected).mean() <= rounding


def test_each_run_of_the_order_is_a_compact_box():
    points = RANDOM.random((2, 1500))
    order = near.spatial_order(GPU.put(points), 16).get()
    assert sorted(order) == list(range(1500))
    assert np.ptp(points[:, order[:1024]].reshape(2, -1, 16), axis=2).prod(axis=0).sum() < 1024 / 1500


@pytest.mark.parametrize("dimensions", [2, 20])
def test_the_cheapest_moves(dimensions, sorted_points, either_order):
    space = dot.Points(RANDOM.random((70, dimensions)), RANDOM.random((1100, dimensions)))
    g = np.where(RANDOM.random(1100) < 0.2, -np.inf, RANDOM.random(1100))
    table = operator_for(space).cheapest(GPU.put(g), 3, slack=np.inf)
    inputs = np.argsort(dense(space) - g, axis=1)[:, :3]
    np.testing.assert_array_equal(table[cheapest.INPUT], inputs)
    np.testing.assert_allclose(table[cheapest.COST], np.take_along_axis(dense(space), inputs, 1), rtol=1e-14)
    np.testing.assert_allclose(table[cheapest.REDUCED], table[cheapest.COST] - g[inputs], atol=1e-14)


@pytest.mark.parametrize("cost", ["sqgreatcircle", "greatcircle"])
def test_a_globe_with_its_poles(cost, sorted_points):
    globe = dot.Globe(np.linspace(-90, 90, 19), np.arange(64) * 360 / 64, cost)
    costs = dense(dot.Points(globe.points, cost=cost))
    reg = globe.step**globe.power
    g = np.stack([np.zeros(len(costs)), 30 * reg * np.sin(np.radians(globe.points)).prod(axis=1)])
    assert_passes_match(operator_for(globe.resolved()), costs, g, reg, atol=1e-7)  # the haversine's own error


def test_shortest_paths(either_order):
    edges = random_array((70, 70), density=0.02, rng=1).tocsr()
    edges = edges.maximum(edges.T)
    operator, lengths = operator_for(dot.Graph(edges)), csgraph.dijkstra(edges)
    assert np.isinf(lengths).any()
    assert_passes_match(operator, lengths**operator.power, RANDOM.random((2, 70)), 0.1)


@pytest.mark.parametrize("shape", [(37,), (13, 22), (6, 9, 5), (70, 90), (9, 40, 17)])
def test_multigrid(shape, either_order):
    mass, *sources = RANDOM.random((3, np.prod(shape)))
    variances = 0.5 / np.arange(1, len(shape) + 1) ** 2
    expected = Multigrid(shape, mass, variances).solve(np.array(sources))
    found = multigrid_for(shape, GPU.put(mass), variances).solve(GPU.put(np.array(sources)))
    np.testing.assert_allclose(found.get(), expected)


@pytest.mark.parametrize("longitudes", [np.arange(48) * 7.5, np.arange(40) * 2.0], ids=["whole", "region"])
def test_the_cycle_on_a_globe_converges_at_the_poles_too(longitudes, either_order):
    globe = dot.Globe(np.linspace(-90, 90, 25), longitudes)
    mass = GPU.put(globe.areas / globe.areas.sum() + 1e-5)
    cycle = GlobeMultigrid.of(globe, mass, globe.step**2, 12_000)
    sources = RANDOM.normal(size=(1, mass.size))
    sources = GPU.put(sources - sources.mean())
    x = sources * 0
    for _ in range(8):
        x += cycle.solve(cycle.smoother.residual(sources, x))
    assert abs(cycle.smoother.residual(sources, x).get()).sum() < 1e-2 * abs(sources.get()).sum()
