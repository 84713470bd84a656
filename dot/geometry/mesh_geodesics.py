"""Exact geodesics between near vertices of a mesh (Mitchell, Mount and Papadimitriou, 1987), by pygeodesic."""

import contextlib
import os
import zipfile
from pathlib import Path

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.paths import arcs_of, digest_of, without_detours
from dot.kernels.paths import Arcs
from dot.parallel import limits

_RINGS = 4
_FEWEST_KEPT = 1000  # vertices; a smaller mesh is not worth a file


def _computed(vertices: HostArray, faces: HostArray) -> Arcs:
    """From each vertex, on the patch of faces around it."""
    from scipy import sparse

    try:
        from pygeodesic.geodesic import PyGeodesicAlgorithmExact
    except ImportError:
        raise InputError("A mesh needs pygeodesic: install dask-ot with the extra [formats].") from None

    corners = np.arange(len(faces)).repeat(3), faces.ravel()
    has_corner = sparse.csr_array((np.ones(faces.size, bool), corners), shape=(len(faces), len(vertices)))
    patches = has_corner.T.tocsr()
    for _ in range(_RINGS - 1):
        patches = patches @ has_corner @ has_corner.T
    targets, lengths = [], []
    for source in limits.heeded(range(len(vertices))):
        own, patch = np.unique(faces[patches.indices[slice(*patches.indptr[source : source + 2])]], return_inverse=True)
        first = int(np.searchsorted(own, source))
        targets.append(own[first + 1 :])  # the earlier ones have found this one
        if len(targets[-1]):
            points = vertices[own] - vertices[source]
            unit = np.abs(points).max()  # the library has absolute tolerances
            solver = PyGeodesicAlgorithmExact(points / unit, patch.reshape(-1, 3).astype(np.int32))
            lengths.append(solver.geodesicDistances(np.array([first]), np.arange(first + 1, len(own)))[0] * unit)
    edges = np.arange(len(vertices)).repeat(list(map(len, targets))), np.concatenate(targets), np.concatenate(lengths)
    return without_detours(arcs_of(len(vertices), *(part[edges[2] < 1e50] for part in edges)))


def across_faces(vertices: HostArray, faces: HostArray) -> Arcs:
    """From the user's cache folder, if they have been found before."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dask-ot")
    path = folder / f"geodesics-{digest_of(vertices, faces, _RINGS)}.npz"
    with contextlib.suppress(OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile), np.load(path) as kept:
        return Arcs(**kept)
    arcs = _computed(vertices, faces)
    if len(vertices) >= _FEWEST_KEPT:
        with contextlib.suppress(OSError):  # it only saves time
            folder.mkdir(parents=True, exist_ok=True)
            np.savez(unfinished := folder / f"{os.getpid()}-{path.name}", **arcs._asdict())
            unfinished.replace(path)
    return arcs
