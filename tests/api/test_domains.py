"""The globe, meshes, graphs and masks, against the dense linear program and the symmetries of the sphere."""

import dask.array as da
import numpy as np
import pytest
import trimesh
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import logsumexp

import dot
from dot.geometry import geodesic
from dot.geometry.build import operator_for
from dot.geometry.path_bounds import transform_below
from tests.oracles import assert_brackets, lp_barycenter, lp_transport

EARTH = 6371.0088


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def walled(side):
    mask = np.ones((side, side), bool)
    mask[: 2 * side // 3, side // 2] = False
    return mask


def unit_vectors(globe):
    north, east = np.radians(globe.points.T)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def arcs(x, y):
    return np.arctan2(np.linalg.norm(np.cross(x[:, None], y), axis=2), x @ y.T)


def random_graph(size, seed=0):
    random = np.random.default_rng(seed)
    ends = np.r_[np.arange(1, size), random.integers(size, size=size)]
    starts = np.r_[random.integers(np.arange(1, size)), random.integers(size, size=size)]
    return sparse.triu(
        sparse.coo_array((random.random(2 * size - 1) ** 3, np.sort([starts, ends], axis=0)), (size, size)), 1
    ).tocsr()


def costs_of(space):
    """By SciPy, on the edges that the space has."""
    if isinstance(space, dot.Globe) and space.mask is None:
        return (EARTH * arcs(*[unit_vectors(space)] * 2)) ** space.power
    domain = space.resolved()
    firsts, targets, lengths = domain.paths.arcs
    return dijkstra(sparse.csr_array((lengths, targets, firsts), shape=(len(firsts) - 1,) * 2)) ** domain.power


def measures_on(space, count, seed=0):
    is_open = space.resolved().is_open if getattr(space, "mask", None) is not None else np.ones(space.shape, bool)
    return np.random.default_rng(seed).random((count, *space.shape)) ** 4 * is_open.reshape(space.shape)


def flat(measures):
    rows = measures.reshape(len(measures), -1)
    return rows / rows.sum(axis=1, keepdims=True)


LATITUDE, LONGITUDE = np.array([90, 50, 20, -5, -40, -90.0]), np.arange(-180, 180, 45.0)
SPACES = {
    "globe": lambda: dot.Globe(LATITUDE, LONGITUDE),
    "ocean": lambda: dot.Globe(LATITUDE, LONGITUDE, "greatcircle", walled(8)[2:]),
    "mesh": lambda: dot.Mesh.of(trimesh.creation.icosphere(1)),
    "graph": lambda: dot.Graph(random_graph(40)),
    "roads": lambda: dot.Graph(random_graph(40, 1), "geodesic"),
    "mask": lambda: dot.Grid((7, 7), (1, 2), mask=walled(7)),
    "masked torus": lambda: dot.Grid((7, 7), cost="cityblock", periodic=True, mask=walled(7)),
}


@pytest.mark.parametrize("name", SPACES)
def test_every_job_brackets_the_linear_program(name, tmp_path):
    space = SPACES[name]()
    measures = measures_on(space, 3)
    rows = flat(measures)
    kept = rows[0] > 0
    costs = costs_of(space)[kept][:, kept]
    exact = lp_transport(rows[0, kept], rows[1, kept], costs)
    for options in ({}, {"reg": exact / 3}, {"method": "sinkhorn", "rtol": 0.1}):
        assert_brackets(result := dot.transport(*measures[:2], space, **options), exact)
        plan = result.plan.compute()
        np.testing.assert_allclose([plan.sum(axis=1), plan.sum(axis=0)], rows[:2], atol=1e-9)
    matrix = dot.pairwise(measures, space)
    assert matrix.cost[0, 1] == pytest.approx(exact) == matrix.distance[0, 1] ** (2 if "sq" in space.cost else 1)
    assert dot.nearest(measures, space, k=1).indices[0, 0] == 1 + matrix.cost[0, 1:].argmin()

    optimum = lp_barycenter(rows[:, kept], [costs] * 3, np.full(3, 1 / 3))
    for options in ({"rtol": 1e-7}, {"debias": True, "tol": 1e-3}, {"store": tmp_path / "q"}):
        assert_brackets(result := dot.barycenter(measures, space, **options), optimum)
        assert result.barycenter.shape == space.shape and not result.barycenter.ravel()[~kept].any()
    dot.open(tmp_path / "q").plot(tmp_path / "q.png")
    first = dot.transport(*measures[:2], space, reg=exact, store=tmp_path / "t")
    np.testing.assert_allclose((again := dot.open(tmp_path / "t")).plan.compute(), first.plan.compute())
    again.plot(tmp_path / "t.png")
    assert again.to_xarray().attrs["space"]


@pytest.mark.parametrize("name", ["globe", "mesh", "mask"])
def test_on_a_cluster_and_with_masses_that_differ(name, client):
    space = SPACES[name]()
    measures = measures_on(space, 4)
    here = dot.barycenter(measures, space, density=True)
    there = dot.barycenter(da.from_array(measures, 3), space, density=True, client=client, chunks=2)
    np.testing.assert_allclose(there.barycenter, here.barycenter, rtol=1e-2, atol=1e-3 * here.barycenter.max())
    np.testing.assert_allclose(dot.pairwise(measures, space, client=client).cost, dot.pairwise(measures, space).cost)
    kept = measures[0].ravel() > 0
    matrix = dot.Matrix(costs_of(space)[kept][:, kept])
    options = {"unbalanced": here.cost, "reg": here.cost / 3, "tol": 1e-8}
    rows = measures.reshape(4, -1)[:, kept]
    assert dot.transport(*measures[:2], space, **options).objective == pytest.approx(
        dot.transport(*rows[:2], matrix, **options).objective
    )
    np.testing.assert_allclose(
        dot.barycenter(measures, space, **options).barycenter.ravel()[kept],
        dot.barycenter(rows, matrix, **options).barycenter,
        rtol=1e-4,
        atol=1e-8,
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_search_finds_what_the_whole_matrix_holds(seed, monkeypatch):
    monkeypatch.setattr(geodesic, "ALWAYS_HELD", 0)
    random = np.random.default_rng(seed)
    mask = random.random((24, 27)) > 0.2
    space = [
        dot.Grid(mask.shape, mask=mask),
        dot.Grid(mask.shape, cost="euclidean", periodic=True, mask=mask),
        dot.Graph(random_graph(500, seed)),
        dot.Globe(np.linspace(-90, 90, 24), np.linspace(0, 360, 27), mask=mask),
    ][seed]
    domain = space.resolved()
    costs, operator = costs_of(space), operator_for(domain)
    costs[~domain.is_open] = np.inf
    size, cell = len(costs), domain.step**domain.power
    h = np.stack([random.random(size), np.arange(size) * 0.7, np.where(random.random(size) < 0.02, 0, -np.inf)])
    for reg in (cell / 2, 30 * cell):
        np.testing.assert_allclose(operator.logsumexp(h, reg), logsumexp(h[:, None] - costs / reg, axis=2), atol=1e-9)
    np.testing.assert_allclose(
        operator.c_transform(h * cell), (costs - h[:, None] * cell).min(axis=2), atol=1e-9 * cell
    )
    rows, columns = random.integers(size, size=(2, 200))
    np.testing.assert_allclose(operator.at(rows, columns), costs[rows, columns], atol=1e-9 * cell)


@pytest.mark.parametrize("seed", range(6))
def test_the_transform_in_layers_is_a_close_lower_bound(seed):
    random = np.random.default_rng(seed)
    mask = random.random((24, 27)) > 0.15
    space = [
        dot.Grid(mask.shape, (1, 1 + seed), mask=mask),
        dot.Graph(random_graph(500, seed)),
        dot.Globe(np.linspace(-90, 90, 24), np.linspace(0, 360, 27), mask=mask),
    ][seed % 3]
    graph, costs = space.resolved().paths, costs_of(space)
    far = costs[np.isfinite(costs)].max()
    g = np.where(graph.is_open & (random.random(graph.size) < 0.02), far * random.random(graph.size) / 4, -np.inf)
    exact = (costs - g).min(axis=1)
    for longest in (np.sqrt(far) / 100, np.sqrt(far) / 5, np.sqrt(far)):  # a wrong guess only loosens it
        found = transform_below(graph, g, longest / 4, longest)
        assert (found <= exact).all() and (np.isfinite(found) == np.isfinite(exact)).all()
    assert np.mean(exact[np.isfinite(exact)] - found[np.isfinite(exact)]) < 0.002 * far


@pytest.mark.parametrize("options", [{}, {"mass": 0.7}])
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("is_cut", [False, True])
def test_a_large_graph_is_certified_from_its_clusters(cost, is_cut, options, monkeypatch):
    import ot

    monkeypatch.setattr(geodesic, "ALWAYS_HELD", 0)
    monkeypatch.setattr(geodesic, "MOST_HELD", 0)
    monkeypatch.setattr("dot.solvers.exact.sparse._ALWAYS_EXACT", 0)
    mask = walled(30)
    mask[25] = not is_cut
    space = dot.Grid(mask.shape, 3.0, cost, mask=mask)
    y, x = np.indices(mask.shape)
    a = (np.exp(-((y - 9) ** 2 + (x - 7) ** 2) / 30) + 0.002) * (mask & mask[:, ::-1])
    rows, costs = flat(np.array([a, a[:, ::-1]])), np.minimum(costs_of(space), 1e6)
    exact = ot.partial.partial_wasserstein2(*rows, costs, 0.7) if options else ot.emd2(*rows, costs)
    result = dot.transport(*rows.reshape(2, 30, 30), space, rtol=0.2, **options)
    assert result.converged and result.lower <= exact <= result.cost
    assert result.cost > exact * (1 + 1e-6), "it stopped on clusters"
    assert (result.plan.compute() * costs).sum() <= result.cost


@pytest.mark.parametrize("held", [0, 3000])
def test_coarse_levels_lead_to_the_optimum(held, monkeypatch):
    import ot

    monkeypatch.setattr(geodesic, "ALWAYS_HELD", held)
    space = dot.Grid((36, 36), 1.0 + (held > 0), mask=walled(36))
    y, x = np.indices(space.shape)
    measures = np.array([np.exp(-((y - 9) ** 2 + (x - at) ** 2) / 40) + 0.01 for at in (8, 27)]) * space.mask
    rows, kept = flat(measures), space.mask.ravel()
    exact = ot.emd2(*rows[:, kept].copy(), costs_of(space)[kept][:, kept].copy(), numItermax=10**8)
    assert dot.transport(*measures, space).cost == pytest.approx(exact)
    result = dot.barycenter(measures, space)
    assert result.lower < exact / 4 + result.reg and exact / 4 < result.cost and result.iterations < 200


@pytest.mark.parametrize("kind", ["globe", "mask", "mesh"])
def test_a_multigrid_cycle_serves_as_the_factors_do(kind, monkeypatch):
    sphere = trimesh.creation.icosphere(4)
    globe = dot.Globe(np.linspace(-90, 90, 31), np.arange(48) * 7.5)
    space, places = {
        "globe": (globe, unit_vectors(globe)),
        "mask": (dot.Grid((36, 36), mask=walled(36)), np.argwhere(np.ones((36, 36))) / 18),
        "mesh": (dot.Mesh.of(sphere), sphere.vertices),
    }[kind]
    measures = np.exp(2 * places.T[:2]).reshape(2, *space.shape) * (walled(36) if kind == "mask" else 1)
    expected = dot.barycenter(measures, space)
    monkeypatch.setattr("dot.geometry.neighbours.MOST_FACTORED", 0)
    found = dot.barycenter(measures, space)
    assert np.abs(found.barycenter - expected.barycenter).sum() < 2e-4 and found.iterations < 2 * expected.iterations


@pytest.mark.parametrize("longitude", [np.arange(36) * 10.0, np.linspace(100, -5, 43), np.linspace(-180, 180, 33)])
@pytest.mark.parametrize("cost", ["sqgreatcircle", "greatcircle"])
def test_a_pass_by_rings(longitude, cost):
    globe = dot.Globe([90, 70, 65, 20, 0, -1, -50, -88], longitude, cost)
    costs, operator = costs_of(globe), operator_for(globe.resolved())
    random, size = np.random.default_rng(0), len(costs)
    h = np.stack([random.random(size), np.arange(size) * 0.7, np.where(random.random(size) < 0.02, 0, -np.inf)])
    for reg in costs.max() * np.array([1e-3, 0.3]):
        sums = logsumexp(h[:, None] - costs / reg, axis=2)
        np.testing.assert_allclose(operator.logsumexp(h, reg), sums, atol=1e-8)
        plans = np.exp(h[:, None] - costs / reg - sums[..., None])
        np.testing.assert_allclose(operator.plan_cost(-sums, h, reg), (plans * costs).sum(axis=(1, 2)))
        np.testing.assert_allclose(
            operator.c_transform(reg * h) / reg, (costs / reg - h[:, None]).min(axis=2), atol=1e-8
        )


def test_a_graph_is_its_shortest_paths():
    lengths = random_graph(30)
    found = dot.pairwise(np.eye(30), dot.Graph(lengths, "geodesic")).cost
    np.testing.assert_allclose(found, dijkstra(lengths, directed=False), atol=1e-12)


def test_mass_goes_around_a_wall_as_a_taut_string_does():
    mask = walled(61)
    a, b = np.where(mask, 0, np.nan), np.where(mask, 0, np.nan)
    a[5, 5] = b[10, 50] = 1
    string = np.hypot(34.5, 24.5) + 1 + np.hypot(29.5, 19.5)
    assert string <= dot.transport(a, b, dot.Grid(mask.shape, mask=mask)).distance < 1.02 * string
    diagonal = dot.Grid((4, 4), mask=~np.eye(4, dtype=bool))
    with pytest.raises(dot.InputError, match="not connected"):
        dot.transport(np.triu(np.ones((4, 4)), 1), np.tril(np.ones((4, 4)), -1), diagonal)


def test_paths_on_a_sphere_are_within_a_percent_of_great_circles():
    sphere = trimesh.creation.icosphere(4)
    mesh, points = dot.Mesh.of(sphere), np.asarray(sphere.vertices)
    found = np.array([mesh.paths.distances(vertex) for vertex in range(0, 2562, 100)])
    np.testing.assert_allclose(found, arcs(points[::100], points), rtol=0.01, atol=1e-12)
    mask = np.ones((73, 144), bool)
    mask[36, 0] = False
    globe = dot.Globe(np.linspace(-90, 90, 73), np.arange(144) * 2.5, mask=mask)
    points = unit_vectors(globe)
    for start in (1000, 4000, 9000):
        ratios = (
            globe.paths.distances(start)[mask.ravel()] / (EARTH * arcs(points[[start]], points)[0] + 1e-9)[mask.ravel()]
        )
        assert np.median(ratios) < 1.005 and ratios.max() < 1.04


def test_a_second_job_does_not_find_the_geodesics_again(monkeypatch):
    sphere = trimesh.creation.icosphere(4, radius=3)
    first = dot.Mesh.of(sphere)._arcs()
    monkeypatch.setattr("dot.geometry.mesh_geodesics._computed", None)
    np.testing.assert_array_equal(dot.Mesh.of(sphere)._arcs().lengths, first.lengths)


def bumps(globe, *centres):
    return np.array([np.exp(12 * (unit_vectors(globe) @ at - 1)).reshape(globe.shape) + 0.01 for at in centres])


def test_turning_the_sphere_changes_nothing():
    globe = dot.Globe(np.linspace(90, -90, 37), np.arange(72) * 5.0)
    centres = np.array([[0.8, 0.6, 0], [0.8, -0.6, 0]])
    fields, turned = bumps(globe, *centres), bumps(globe, *centres[:, [1, 2, 0]])
    cost = dot.transport(*fields, globe, density=True).cost
    assert dot.transport(*np.roll(fields, 31, axis=2), globe, density=True).cost == pytest.approx(cost)
    assert dot.transport(*turned, globe, density=True).cost == pytest.approx(cost, rel=0.01)
    polar = dot.barycenter(turned, globe, density=True)
    level = dot.barycenter(fields, globe, density=True)
    assert polar.barycenter[0].mean() == pytest.approx(level.barycenter[18, 0], rel=0.05)
    assert polar.barycenter.ravel() @ globe.areas == pytest.approx(1) and polar.iterations < 150


@pytest.mark.parametrize(
    ("latitude", "longitude", "share"),
    [
        (np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0])), np.arange(0, 360, 20), 1),
        (np.linspace(90, -90, 7), np.linspace(-180, 180, 13), 1),
        (np.arange(7.5, 90, 15), [165, 175, -175, -165], 1 / 18),
    ],
)
def test_areas(latitude, longitude, share):
    globe = dot.Globe(latitude, longitude)
    assert globe.areas @ globe.is_open == pytest.approx(share * 4 * np.pi * EARTH**2)


def test_a_repeated_column_counts_once():
    globe, longer = SPACES["globe"](), dot.Globe(LATITUDE, np.r_[LONGITUDE, 180])
    fields = measures_on(globe, 2)
    wider = fields[:, :, [*range(8), 0]]
    assert dot.transport(*wider, longer).cost == pytest.approx(dot.transport(*fields, globe).cost)
    expected = dot.barycenter(fields, globe).barycenter
    np.testing.assert_allclose(dot.barycenter(wider, longer).barycenter, expected[:, [*range(8), 0]], atol=1e-5)


def dataset():
    north = xr.Variable("y", LATITUDE, {"units": "degrees_north"})
    east = xr.Variable("x", LONGITUDE, {"units": "degrees_east"})
    return xr.DataArray(measures_on(SPACES["globe"](), 2), {"y": north, "x": east}, ("time", "y", "x"), "rain")


def test_a_dataset_in_degrees(cli):
    fields = dataset()
    exact = dot.transport(*fields.values, SPACES["globe"](), density=True).cost
    assert dot.pairwise(fields).cost[0, 1] == pytest.approx(exact)
    globe = dot.Globe.of(fields.to_dataset())
    assert dot.pairwise(fields.transpose("time", "x", "y"), globe).cost[0, 1] == pytest.approx(exact)
    assert dot.kmeans(fields.transpose("time", "x", "y"), globe, k=1).barycenter.shape == (1, 6, 8)
    with pytest.raises(dot.InputError, match="latitude -90 where the globe has 90"):
        dot.pairwise(fields[:, ::-1], globe)
    fields.where(walled(8)[2:]).to_netcdf("sea.nc")
    assert cli("barycenter", "sea.nc", "--globe", "--mask", "sea.nc#0", "--density", "-o", "q.zarr")[0] == 0
    sea = dot.Globe.of(fields, mask=walled(8)[2:])
    assert dot.open("q.zarr").cost == pytest.approx(dot.barycenter(fields * sea.mask, sea, density=True).cost)


def test_density_on_a_grid():
    measures = np.random.default_rng(0).random((2, 6, 5))
    grid = dot.Grid((6, 5), (2, 3))
    found = dot.barycenter(measures, grid, density=True).barycenter
    np.testing.assert_allclose(6 * found, dot.barycenter(measures, grid).barycenter, rtol=1e-6)


def test_parts_work_if_their_masses_agree():
    graph = dot.Graph(sparse.block_diag([random_graph(6), random_graph(4)]))
    measures = np.random.default_rng(0).random((2, 10))
    with pytest.raises(dot.InputError, match="around node 6, of 4 bin"):
        dot.barycenter(measures, graph)
    measures = np.hstack([flat(measures[:, :6]), flat(measures[:, 6:])]).astype("float32")
    costs = costs_of(graph)
    exact = sum(
        lp_transport(*flat(measures[:, own].astype(float)), costs[own, own]) for own in (slice(6), slice(6, 10))
    )
    assert dot.transport(*measures, graph).cost == pytest.approx(exact / 2, rel=1e-6)
    result = dot.barycenter(measures, graph)
    assert result.certified and result.barycenter[6:].sum() == pytest.approx(0.5)


SQUARE, FACES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]]), [[0, 1, 3], [1, 2, 3]]


@pytest.mark.parametrize(
    ("more", "faces", "said"),
    [
        (SQUARE[[1, 3]], [[0, 1, 3], [4, 2, 5]], "2 repeated vertices"),
        ([[0.5, 0, 0]], [*FACES, [0, 4, 1]], "1 faces of zero area"),
        ([[5, 5, 5]], FACES, "1 unused vertices"),
        (SQUARE[:0], [*FACES, [3, 1, 0]], "1 repeated faces"),
    ],
)
def test_a_mesh_is_repaired(more, faces, said):
    with pytest.warns(UserWarning, match=said):
        mesh = dot.Mesh(np.vstack([SQUARE, more]), faces)
    assert dot.transport(*np.eye(*mesh.shape)[[0, 2]], mesh).cost == pytest.approx(2)
    assert dot.barycenter(np.eye(*mesh.shape)[[0, 2]], mesh, density=True).barycenter @ mesh.areas == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: dot.Mesh(SQUARE, [[0, 1, 4]]), "Face 0 names the vertex 4"),
        (lambda: dot.Mesh([*SQUARE, [1, 1, 1]], [*FACES, [1, 3, 4]]), "vertices 1 and 3 is shared by 3"),
        (lambda: dot.Mesh(SQUARE * np.nan, FACES), "Vertex 0"),
        (lambda: dot.Graph([[0, 1], [2, 0]]), "two lengths, 1 and 2"),
        (lambda: dot.Graph([[0, -1], [0, 0]]), "node 0 to node 1"),
        (lambda: dot.Globe([0, 100], [0, 1]), "Latitude comes first"),
        (lambda: dot.Globe([0, 2, 1], [0, 1]), "1 follows 2"),
        (lambda: dot.Grid((2, 2), mask=[[1, 0.5], [1, 1]]), "True where"),
        (
            lambda: dot.transport([1, 1], [1, 0], dot.Grid(2, mask=[True, False])),
            r"in a at index \(1,\), which is masked",
        ),
        (lambda: dot.transport([1, 1], [1, 0], dot.Graph([[0, 1], [0, 0]]), density=True), "have an area"),
        (lambda: dot.pairwise(np.ones((2, 8, 6)), SPACES["globe"]()), r"shape \(6, 8\)"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(dot.InputError, match=said):
        call()


@pytest.mark.parametrize(
    ("ending", "surface"), [("func.gii", "s.gii"), ("mgz", "lh.pial"), ("curv", "s.obj"), ("mgh", "s.ply")]
)
def test_maps_go_back_into_the_format_that_came_in(ending, surface, cli):
    import nibabel
    from nibabel.gifti import GiftiDataArray

    sphere = trimesh.creation.icosphere(1)
    vertices, faces = np.float32(sphere.vertices), np.int32(sphere.faces)
    nibabel.GiftiImage(darrays=[GiftiDataArray(vertices, "pointset"), GiftiDataArray(faces, "triangle")]).to_filename(
        "s.gii"
    )
    nibabel.freesurfer.write_geometry("lh.pial", vertices, faces)
    sphere.export("s.obj"), sphere.export("s.ply")
    maps = np.random.default_rng(0).random((2, 42), np.float32)
    for name, values in zip("ab", maps, strict=True):
        nibabel.GiftiImage(darrays=[GiftiDataArray(values)]).to_filename(f"{name}.func.gii")
        nibabel.freesurfer.write_morph_data(f"{name}.curv", values)
        for own in ("mgz", "mgh"):
            nibabel.MGHImage(values[:, None, None], np.eye(4)).to_filename(f"{name}.{own}")
    assert cli("barycenter", f"a.{ending}", f"b.{ending}", "--mesh", surface, "-o", f"q.{ending}")[0] == 0
    expected = dot.barycenter(maps, dot.Mesh(vertices, faces)).barycenter
    np.testing.assert_allclose(dot.read(f"q.{ending}").load()[0], expected, rtol=1e-3)
    code, _, error = cli("pairwise", "lh.pial", "s.gii")
    assert code == 2 and "--mesh" in error


@pytest.mark.parametrize("text", ["from,to,km\n0,1,2\n1,2,3\n", "km,Source,Target\n2,0,1\n3,1,2\n"])
def test_a_graph_from_a_table(text, cli):
    with open("roads.csv", "w") as file:
        file.write(text)
    np.save("towns.npy", np.eye(3))
    assert cli("pairwise", "towns.npy", "--graph", "roads.csv", "--cost", "geodesic", "-o", "d.zarr")[0] == 0
    assert dot.open("d.zarr").cost[0, 2] == pytest.approx(5)
