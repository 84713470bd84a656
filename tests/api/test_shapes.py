"""Gromov-Wasserstein problems, against their definitions and the linear program."""

import itertools

import numpy as np
import pandas
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

import dot
from dot import Shape, Status
from dot.solvers.shapes import descent, profiles
from tests.oracles import lp_transport


def random_shape(random, size, kind="points", weighted=False, features=False):
    weights = random.random(size) * (np.arange(size) != 1) if weighted else None
    colours = random.random((size, 2)) if features else None
    if kind == "points":
        return Shape(random.random((size, random.integers(1, 4))), weights, colours)
    distances = np.triu(random.random((size, size)), 1)  # no metric, so the objective is not concave
    return Shape(None, weights, colours, distances=distances + distances.T)


def terms(a, b, alpha):
    """The objective's tensor, and its linear term."""
    linear = 0 if a.features is None else (1 - alpha) * cdist(a.features, b.features, "sqeuclidean")
    return alpha * (a.distances[:, None, :, None] - b.distances[None, :, None, :]) ** 2, linear


def assert_sound(result, a, b, alpha=1.0):
    """The plan is feasible, costs what is said, and no direction improves it."""
    tensor, linear = terms(a, b, alpha)
    plan = result.sparse_plan.toarray()
    shares = [shape.weights / shape.weights.sum() for shape in (a, b)]
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[shares[0], shares[1]], atol=1e-14)
    product = np.tensordot(tensor, plan)
    assert plan.min() >= 0 and result.converged
    assert result.cost == pytest.approx(np.sum((product + linear) * plan), rel=1e-12)
    assert np.sum((2 * product + linear) * plan) - lp_transport(*shares, 2 * product + linear) < 2e-4 * result.cost


def third_lower_bound(a, b, alpha):
    tensor, linear = terms(a, b, alpha)
    costs = [[lp_transport(a.weights, b.weights, each) for each in row] for row in tensor]
    return lp_transport(a.weights, b.weights, np.array(costs) + linear)


@pytest.mark.parametrize("kind", ["points", "distances"])
@pytest.mark.parametrize(("weighted", "features"), [((0, 0), 0), ((1, 0), 1), ((0, 1), 0), ((1, 1), 1)])
def test_the_cost_is_a_local_optimum_and_lower_is_the_third_lower_bound(kind, weighted, features):
    random = np.random.default_rng(1)
    a, b = (random_shape(random, size, kind, own, features) for size, own in zip((7, 5), weighted, strict=True))
    alpha = 0.7 if features else 1.0
    result = dot.transport(a, b, alpha=alpha)
    assert_sound(result, a, b, alpha)
    assert result.lower == pytest.approx(third_lower_bound(a, b, alpha), rel=1e-8)
    assert dot.transport(b, a, alpha=alpha).cost == result.cost and result.distance == result.cost**0.5


def test_the_bounds_hold_the_best_permutation():
    for seed in range(10):  # between points, the objective is concave, so a permutation is optimal
        a, b = (random_shape(np.random.default_rng([seed, side]), 6) for side in range(2))
        orders = np.array(list(itertools.permutations(range(6))))
        best = ((a.distances - b.distances[orders[:, :, None], orders[:, None, :]]) ** 2).mean(axis=(1, 2)).min()
        result = dot.transport(a, b)
        assert result.lower <= best <= result.cost


def test_the_way_for_large_shapes_gives_the_same(monkeypatch):
    random = np.random.default_rng(2)
    a, b = (random_shape(random, size, weighted=True, features=True) for size in (30, 23))
    small = dot.transport(a, b)
    monkeypatch.setattr(descent, "MOST_IN_CACHE", 0)
    monkeypatch.setattr(profiles, "MOST_IN_CACHE", 0)
    monkeypatch.setattr(profiles, "_STRIP", 8)
    assert dot.transport(a, b).cost == pytest.approx(small.cost)
    monkeypatch.setattr(profiles, "_MOST_STEPS", 0)
    assert_sound(banded := dot.transport(a, b), a, b, 0.5)
    assert 0.95 * small.lower < banded.lower <= small.lower


ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
COPIED = {
    "scattered": np.random.default_rng(0).random((60, 3)),
    "circle": np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]),
    "lattice": np.argwhere(np.ones((4, 4, 4))),
    "hypercube": np.argwhere(np.ones((2,) * 5)),
    "repeated points": np.argwhere(np.ones((2, 3))).repeat(3, axis=0),
    "one point": np.ones((1, 2)),
}


@pytest.mark.parametrize("name", COPIED)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_rotated_and_shuffled_copy_costs_nothing(name, scale):
    points = scale * COPIED[name]
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(len(points))
        copy = (points @ ortho_group.rvs(points.shape[1], random_state=seed) + 5 * scale)[order]
        result = dot.transport(Shape(points), Shape(copy))
        assert result.converged and result.lower == 0 and result.cost < 1e-24 * scale**2


def test_graphs_and_meshes_have_the_lengths_of_their_paths():
    tree = sparse.csr_array((np.ones(30), (np.arange(1, 31), np.arange(30) // 2)), (31, 31))
    order = np.random.default_rng(0).permutation(31)
    a, b = (Shape.of(dot.Graph(edges + edges.T)) for edges in (tree, tree[order][:, order]))
    np.testing.assert_allclose(a.distances, sparse.csgraph.shortest_path(tree, directed=False))
    assert dot.transport(a, b).cost < 1e-24
    flat = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [9, 9, 9]]
    with pytest.warns(UserWarning, match="unused vertices"):
        square = Shape.of(dot.Mesh(flat, [[0, 1, 2], [0, 2, 3]]))
    np.testing.assert_allclose(square.weights * 6, [2, 1, 2, 1, 0])
    assert dot.transport(square, Shape(flat[:4], [2, 1, 2, 1])).cost < 1e-12
    with pytest.raises(dot.InputError, match="must be connected"):
        Shape.of(dot.Graph(sparse.block_diag([tree + tree.T] * 2)))


@pytest.mark.parametrize("seed", range(4))
def test_a_shuffled_copy_of_a_regular_graph_costs_nothing(seed):
    random = np.random.default_rng(seed)
    chords, order = random.permutation(40).reshape(2, 20), random.permutation(40)
    edges = np.roll(np.eye(40), 1, axis=0)
    edges[chords[0], chords[1]] = 1
    distances = sparse.csgraph.shortest_path(edges, directed=False)
    assert dot.transport(Shape(distances=distances), Shape(distances=distances[order][:, order])).cost < 1e-24


def test_alpha_zero_is_the_transport_between_the_features():
    random = np.random.default_rng(3)
    a, b = (random_shape(random, size, features=True) for size in (8, 6))
    result = dot.transport(a, b, alpha=0)
    exact = lp_transport(a.weights, b.weights, cdist(a.features, b.features, "sqeuclidean"))
    assert (result.lower, result.cost) == pytest.approx((exact, exact))


def test_names_put_distances_weights_and_features_in_one_order():
    a = random_shape(np.random.default_rng(4), 5, weighted=True, features=True)
    names = list("vwxyz")
    frames = pandas.Series(a.weights, names)[::-1], pandas.DataFrame(a.features, names, ["r", "g"]).iloc[::-1]
    first = Shape(None, *frames, distances=pandas.DataFrame(a.distances, names, names).iloc[:, ::-1])
    second = Shape(a.points, a.weights, pandas.DataFrame(a.features[:, ::-1], columns=["g", "r"]))
    assert dot.transport(first, second).cost < 1e-24


@pytest.fixture(scope="module")
def shapes():
    random = np.random.default_rng(5)
    made = [random_shape(random, 8 + number, weighted=number % 3 == 0, features=True) for number in range(12)]
    return [Shape(each.points * 1.5**number, each.weights, each.features) for number, each in enumerate(made)]


def test_a_matrix_and_a_search_give_what_the_pairs_give(shapes, tmp_path):
    matrix = dot.pairwise(shapes, alpha=0.3, chunks=5, store=tmp_path / "all")
    for i, j in ((0, 1), (7, 2), (11, 9)):
        alone = dot.transport(shapes[i], shapes[j], alpha=0.3)
        assert (matrix.cost[i, j], matrix.lower[i, j]) == pytest.approx((alone.cost, alone.lower), rel=1e-12)
    assert matrix.converged and not matrix.cost.diagonal().any()
    np.testing.assert_array_equal(dot.open(tmp_path / "all").distance, matrix.cost**0.5)
    np.testing.assert_allclose(dot.pairwise(shapes[:2], others=shapes[2:], alpha=0.3).cost, matrix.cost[:2, 2:])
    found = dot.nearest(shapes, k=1, alpha=0.3, store=tmp_path / "near")
    np.testing.assert_array_equal(found.indices, np.argsort(matrix.cost)[:, 1:2])
    assert found._layout["tally"]["solves"] < 66
    for other, options in (
        (shapes, {}),
        ([Shape(each.points, each.weights, -each.features) for each in shapes], {"alpha": 0.3}),
    ):
        with pytest.raises(dot.InputError, match="another job"):
            dot.pairwise(other, store=tmp_path / "all", **options)


def test_stores_resume_and_grow(shapes, tmp_path):
    random = np.random.default_rng(6)
    a, b = random_shape(random, 40), random_shape(random, 50)
    with pytest.warns(dot.ConvergenceWarning):
        early = dot.transport(a, b, max_iter=1, store=tmp_path / "one")
    resumed, whole = dot.transport(a, b, store=tmp_path / "one"), dot.transport(a, b)
    assert early.status == Status.MAX_ITER and early.cost > resumed.cost == pytest.approx(whole.cost)
    stored = dot.open(tmp_path / "one")
    assert (stored.sparse_plan != resumed.sparse_plan).nnz == 0 and "shape_a" in stored.to_xarray()
    with pytest.warns(dot.ConvergenceWarning):
        dot.pairwise(shapes[:5], max_iter=1, store=tmp_path / "all")
    grown = dot.pairwise(shapes, store=tmp_path / "all", extend=True)
    np.testing.assert_allclose(grown.cost, dot.pairwise(shapes).cost)
    with pytest.warns(dot.ConvergenceWarning):
        late = dot.transport(a, b, max_time=0)
    assert late.lower <= whole.cost <= late.cost


def test_workers(shapes, client, tmp_path):
    here = dot.pairwise(shapes, client=None).cost
    np.testing.assert_allclose(dot.pairwise(shapes, client=client, chunks=4, store=tmp_path / "all").cost, here)
    np.testing.assert_allclose(dot.nearest(shapes, k=2, client=client).cost, np.sort(here)[:, 1:3])
    assert dot.transport(*shapes[3:5], client=client, store=tmp_path / "one").cost == pytest.approx(here[3, 4])


def test_the_command(cli):
    random = np.random.default_rng(7)
    tables = [pandas.DataFrame(random.random((9, 3)), columns=["x", "y", "tint"]) for _ in range(3)]
    for name, table in zip("abc", tables, strict=True):
        table.to_csv(f"{name}.csv", index=False)
        np.savetxt(f"{name}.txt", cdist(table[["x", "y"]], table[["x", "y"]]))
    fused = [Shape(table[["x", "y"]], features=table.tint) for table in tables]
    flags = "--form", "shape", "--features", "tint", "--alpha", "0.8"
    assert cli("pairwise", "a.csv", "b.csv", "c.csv", *flags, "-o", "fused")[0] == 0
    np.testing.assert_allclose(dot.open("fused").cost, dot.pairwise(fused, alpha=0.8).cost)
    assert cli("transport", "a.csv", "b.csv", *flags, "--plot", "plan.png")[0] == 0
    assert cli("nearest", "a.txt", "b.txt", "c.txt", "--form", "distances", "-k", "1", "-o", "near")[0] == 0
    plain = dot.pairwise([Shape(each.points) for each in fused]).cost
    np.testing.assert_allclose(dot.open("near").cost, np.sort(plain)[:, 1:2])
    np.save("all.npy", [each.distances for each in fused])
    np.testing.assert_allclose(dot.pairwise(dot.read("all.npy", form="distances")).cost, plain)


ONE = Shape([[0, 0], [1, 0], [0, 2]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Shape(distances=[[0, 1], [2, 0]]), "must be symmetric, but that from 0 to 1 is 1"),
        (lambda: Shape(distances=[1, 2, 3]), "squareform"),
        (lambda: Shape(distances=[[0, np.inf], [np.inf, 0]]), "inf .* row 0, column 1"),
        (lambda: Shape(), "either its points or its distances"),
        (lambda: Shape([0, 1], features=[1, 2, 3]), "2 rows of features"),
        (lambda: dot.transport(ONE, dot.Cloud(ONE.points)), "shapes on both sides"),
        (lambda: dot.pairwise([ONE, dot.Cloud(ONE.points)]), "Measure 1 is not a Shape"),
        (lambda: dot.nearest([dot.Cloud([1])], others=[ONE], k=1), "shapes on both sides"),
        (lambda: dot.transport(ONE, Shape([0], features=[1])), "same features"),
        (lambda: dot.transport(ONE, ONE, alpha=0.5), "no features"),
        (lambda: dot.transport(ONE, ONE, alpha=2), "between 0 and 1"),
        (lambda: dot.transport([1], [1], alpha=0.5), "for shapes"),
        (lambda: dot.transport(ONE, ONE, reg=1), "reg does not apply"),
        (lambda: dot.pairwise([ONE] * 2, mass=0.5), "mass does not apply"),
        (lambda: dot.barycenter([ONE] * 2), "Only transport, pairwise and nearest"),
        (lambda: dot.kmeans([ONE] * 2, k=1), "Only transport, pairwise and nearest"),
        (lambda: dot.paired([ONE] * 2, [ONE] * 2), "Only transport, pairwise and nearest"),
        (lambda: dot.sliced(ONE, ONE), "flat space"),
        (lambda: dot.transport(ONE, ONE).gradient("x"), "no ground cost"),
        (lambda: dot.transport(*[Shape(np.arange(10**6))] * 2), "cannot fit"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dot.InputError, match=words):
        call()
