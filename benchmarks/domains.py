"""Transport on the globe, on surfaces, on graphs and around obstacles."""

import resource
from functools import partial

import numpy as np

import dot
from benchmarks import inputs
from benchmarks.common import SEED, say, timed


def _report(name, job):
    seconds, result = timed(job, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    bounds = f"[{result.lower:.6g}, {result.cost:.6g}]"
    say(name, f"{seconds:.1f} s, {result.iterations} iterations, {result.status}, {bounds}, peak {peak:.1f} GB")
    return seconds, result


def _bumps(points, count):
    """Fields on the unit sphere: six bumps on a floor, each of which is moved by about ten degrees in each field."""
    random = np.random.default_rng(SEED)
    centres = random.normal(size=(6, 3))
    centres = centres / np.linalg.norm(centres, axis=1, keepdims=True) + random.normal(0, 0.12, (count, 6, 3))
    centres /= np.linalg.norm(centres, axis=2, keepdims=True)
    return np.array([0.05 + np.exp(20 * (points @ own.T - 1)).sum(axis=-1) for own in centres])


def fields(rows, count):
    globe = dot.Globe(np.linspace(90, -90, rows), np.linspace(0, 360, 2 * rows - 2, endpoint=False))
    north, east = np.meshgrid(np.radians(globe.latitude), np.radians(globe.longitude), indexing="ij")
    return _bumps(
        np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1), count
    ), globe


def globe(rows=241):
    warm, small = fields(49, 2)
    dot.barycenter(warm, small, density=True), dot.transport(*warm, small, density=True)
    values, space = fields(rows, 3)
    _report(f"transport to 1%, {space}", partial(dot.transport, *values[:2], space, density=True))
    _report("barycenter of three", partial(dot.barycenter, values, space, density=True))


def fine_globe():
    """Turning both fields about the axis, and north to south, must leave the bounds overlapping."""
    values, space = fields(721, 2)
    _, found = _report(f"transport to 1%, {space}", partial(dot.transport, *values, space, density=True))
    turned = np.roll(values, 517, axis=2)[:, ::-1, ::-1]
    _, again = _report("the same, rotated", partial(dot.transport, *turned, space, density=True))
    assert max(found.lower, again.lower) <= min(found.cost, again.cost)


def fine_globe_barycenter():
    _report("barycenter of two, 721 x 1440", partial(dot.barycenter, *fields(721, 2), density=True))


def cortex():
    import ot
    from nilearn import datasets

    surfaces = datasets.fetch_surf_fsaverage("fsaverage5")
    maps = _bumps(dot.Mesh.of(surfaces.sphere_left).vertices / 100, 20)
    dot.barycenter(inputs.shapes(40), _walled(40, 0.05))
    for name in ("first job", "second job"):
        _report(f"barycenter of 20, {name}", lambda: dot.barycenter(maps, dot.Mesh.of(surfaces.pial_left)))
    mesh = dot.Mesh.of(surfaces.pial_left)
    ours, result = _report("transport to 1%", partial(dot.transport, *maps[:2], mesh))
    costs = np.array([mesh.paths.distances(vertex) for vertex in range(mesh.shape[0])]) ** 2
    theirs, exact = timed(partial(ot.emd2, *(each / each.sum() for each in maps[:2]), costs, numItermax=10**9), 1)
    assert result.lower <= exact * (1 + 1e-9) and exact <= result.cost * (1 + 1e-9)
    say("POT emd2, given the matrix", f"{theirs:.1f} s: dask-ot is {theirs / ours:.1f} times as fast")


def _fine_mesh():
    import trimesh

    sphere = trimesh.creation.icosphere(7)
    mesh, maps = dot.Mesh.of(sphere), _bumps(np.asarray(sphere.vertices), 2)
    say(f"set-up, {mesh}", f"{timed(lambda: mesh.paths, 1)[0]:.0f} s")
    return maps, mesh


def fine_mesh():
    small = _walled(130)
    dot.transport(*inputs.photographs(130)[:2] * small.mask, small)
    maps, mesh = _fine_mesh()
    _report("transport to 1%", partial(dot.transport, *maps, mesh))


def fine_mesh_barycenter():
    _report("barycenter of two, tol 0.01", partial(dot.barycenter, *_fine_mesh(), tol=0.01))


def _heat_kernel(a, b, mask, t):
    """OTT-JAX's Chebyshev polynomials on the lattice. Returns the solve, which gives a cost, an error and passes."""
    import jax
    from jax.experimental.sparse import BCOO
    from ott.geometry.geodesic import Geodesic
    from ott.solvers.linear import solve
    from sklearn.feature_extraction.image import grid_to_graph

    jax.config.update("jax_enable_x64", True)
    edges = grid_to_graph(*mask.shape, mask=mask).astype(float)
    edges.setdiag(0)
    edges.eliminate_zeros()
    # It scales the Laplacian, whose eigenvalues reach 8, by a quarter.
    geometry = Geodesic.from_graph(BCOO.from_scipy_sparse(edges), t=4.0 * t, eigval=8.0, order=int(20 + 12 * t**0.5))

    @jax.jit
    def run(a, b):
        found = solve(geometry, a, b, lse_mode=False, threshold=1e-3, max_iterations=2000)
        u, v = jax.numpy.exp(found.f), jax.numpy.exp(found.g)
        error = abs(u * geometry.apply_kernel(v) - a).sum() + abs(v * geometry.apply_kernel(u) - b).sum()
        return 4 * t * ((found.f - jax.numpy.log(a)) @ a + (found.g - jax.numpy.log(b)) @ b), error, found.n_iters

    compiled = run.lower(a, b).compile()
    return lambda: tuple(map(float, compiled(a, b)))


def graph(side=64):
    """A heat kernel has no bounds, so its value is set against ours. It is blurred the more, the longer t is."""
    grid = _walled(side)
    a, b = inputs.photographs(side)[:2] * grid.mask + 1e-6 * grid.mask
    small = _walled(side - 1)
    dot.transport(*inputs.photographs(side - 1)[:2] * small.mask, small)
    _, ours = _report(f"two photographs, {side}², a wall", partial(dot.transport, a, b, grid))
    a, b = (each[grid.mask] / each.sum() for each in (a, b))
    for t in (0.5, 2, 8, 32):
        seconds, (value, error, passes) = timed(_heat_kernel(a, b, grid.mask, t), 1)
        say(
            f"OTT-JAX, t = {t}",
            f"{seconds:.2f} s, {passes:.0f} passes, error {error:.1e}, value {value / ours.cost - 1:+.0%}",
        )


def _walled(side, length=0.6):
    mask = np.ones((side, side), bool)
    mask[: int(length * side), side // 2 - side // 50 : side // 2 + side // 50 + 1] = False
    return dot.Grid(mask.shape, mask=mask)


def obstacle(side=512):
    small = _walled(130)
    dot.transport(*inputs.photographs(130)[:2] * small.mask, small)
    grid = _walled(side)
    _report(
        f"two photographs, {side}², a wall", partial(dot.transport, *inputs.photographs(side)[:2] * grid.mask, grid)
    )
