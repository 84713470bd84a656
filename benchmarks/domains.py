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
    values, space = fields(721, 2)
    _report(f"transport to 1%, {space}", partial(dot.transport, *values, space, density=True))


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


def fine_mesh():
    import trimesh

    sphere = trimesh.creation.icosphere(7)
    mesh, maps = dot.Mesh.of(sphere), _bumps(np.asarray(sphere.vertices), 2)
    say(f"set-up, {mesh}", f"{timed(lambda: mesh.paths, 1)[0]:.0f} s")
    _report("transport to 1%", partial(dot.transport, *maps, mesh))


def _walled(side, length=0.6):
    mask = np.ones((side, side), bool)
    mask[: int(length * side), side // 2 - side // 50 : side // 2 + side // 50 + 1] = False
    return dot.Grid(mask.shape, mask=mask)


def obstacle(side=512):
    small = _walled(80)
    dot.transport(*inputs.photographs(80)[:2] * small.mask, small)
    grid = _walled(side)
    _report(
        f"two photographs, {side}², a wall", partial(dot.transport, *inputs.photographs(side)[:2] * grid.mask, grid)
    )
