"""`dot.Mesh`."""

import os
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dot.arrays import HostArray
from dot.errors import InputError, require_choice, warn
from dot.geometry import mesh_files, mesh_geodesics
from dot.geometry.domain import Domain
from dot.geometry.paths import arcs_of, sources_of, without_detours
from dot.geometry.values import first_place, numbers
from dot.kernels.paths import Arcs

_FLAT = 1e-4  # a triangle's height, in its longest sides, below which it counts as a line


def _checked(vertices: Any, faces: Any) -> tuple[HostArray, HostArray]:
    points = numbers(vertices, "the vertices")
    corners = numbers(faces, "the faces")
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"Expected the vertices to have shape (n, 3) or (n, 2), but the shape is {points.shape}.")
    if not (is_sound := np.abs(points) < 1e30).all():
        raise InputError(f"Vertex {first_place(~is_sound)[0]} has a coordinate that is not finite. Mend or remove it.")
    if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners):
        raise InputError(f"Expected the faces to be triangles, of shape (f, 3), but the shape is {corners.shape}.")
    if not (is_sound := (corners >= 0) & (corners < len(points)) & (corners == np.floor(corners))).all():
        place = first_place(~is_sound)
        raise InputError(
            f"Face {place[0]} names the vertex {corners[place]:g}, but they are numbered from 0 to {len(points) - 1}."
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) + 0.0, corners.astype(np.int64)


def _sides(faces: HostArray) -> HostArray:
    return np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)


class Mesh(Domain):
    """Bins at the vertices of a surface of triangles. Mass moves along the surface.

    The distance, to which the bounds refer, is that of the shortest chain of exact geodesics between vertices that
    are at most four edges apart. It is never below the true distance on the triangles, and on an even mesh less than
    1% above it. The geodesics come from pygeodesic, of the extra `formats`, and are kept in the user's cache folder.

    Vertices at one place are joined, faces that repeat or have no area are passed over, and a vertex in no face can
    hold no mass; a warning says so. An edge that three faces share is refused.

    Parameters
    ----------
    vertices : array of shape (n, 3) or (n, 2)
    faces : array of shape (f, 3)
        The numbers of each triangle's vertices, from 0.
    cost : {"sqgeodesic", "geodesic"}
        The squared distance, or the distance.

    Examples
    --------
    >>> import dot
    >>> square = Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 3], [1, 2, 3]])
    >>> round(dot.transport([1, 0, 0, 0], [0, 0, 1, 0], square).cost, 6)
    2.0
    """

    kind = "mesh"

    def __init__(self, vertices: ArrayLike, faces: ArrayLike, cost: str = "sqgeodesic") -> None:
        require_choice("cost on a mesh", cost, ("sqgeodesic", "geodesic"))
        self.cost = cost
        self.vertices, self.faces = _checked(vertices, faces)
        self.shape = (size := len(self.vertices),)
        _, firsts, twins, counts = np.unique(self.vertices, True, True, True, axis=0)
        self._twins = firsts[twins.ravel()]  # the first vertex at each one's place
        welded = self._twins[self.faces]
        welded = welded[np.sort(np.unique(np.sort(welded, axis=1), return_index=True, axis=0)[1])]
        sides = self.vertices[welded] - self.vertices[np.roll(welded, 1, axis=1)]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        has_area = 2 * areas > _FLAT * np.sum(sides**2, axis=2).max(axis=1)
        self._triangles = welded[has_area]
        self._links = np.concatenate([_sides(welded), np.column_stack([np.arange(size), self._twins])])
        shares = np.bincount(self._triangles.ravel(), areas[has_area].repeat(3) / 3, size)
        self.areas = shares[self._twins] / counts[twins.ravel()]
        self._is_used = np.isin(self._twins, welded)
        if not has_area.any():
            raise InputError("No face of the mesh has an area. For bins on a curve, give a dot.Graph.")
        keys, shared = np.unique(_sides(self._triangles) @ [size, 1], return_counts=True)
        if shared.max() > 2:
            low, high = divmod(int(keys[shared.argmax()]), size)
            raise InputError(
                f"The edge between vertices {low} and {high} is shared by {shared.max()} faces, so this is no surface. "
                "Remove the extra face, or give the edges as a dot.Graph."
            )
        repairs = {
            "repeated vertices were joined": size - len(firsts),
            "repeated faces were passed over": len(self.faces) - len(welded),
            "faces of zero area count only as edges": np.count_nonzero(~has_area),
            "unused vertices can hold no mass": np.count_nonzero(~self._is_used),
        }
        if done := [f"{count:,} {what}" for what, count in repairs.items() if count]:
            warn(f"The mesh was repaired: {'; '.join(done)}.")

    @classmethod
    def of(cls, surface: str | os.PathLike[str] | Any, cost: str = "sqgeodesic") -> "Mesh":
        """From a GIFTI, FreeSurfer, PLY, OBJ, STL or OFF file; or a surface of nibabel, nilearn or trimesh."""
        return cls(*mesh_files.surface_in(surface), cost)

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices)} vertices, {len(self.faces)} faces, cost={self.cost!r})"

    @property
    def arrays(self) -> dict[str, HostArray]:
        return {"vertices": self.vertices, "faces": self.faces}

    @property
    def is_open(self) -> HostArray:
        return self._is_used

    @cached_property
    def near(self) -> Arcs:
        one, other = self._links[self._is_used[self._links[:, 0]]].T
        return arcs_of(self.shape[0], one, other, np.linalg.norm(self.vertices[one] - self.vertices[other], axis=1))

    def _arcs(self) -> Arcs:
        across = mesh_geodesics.across_faces(self.vertices, self._triangles)
        edges = [(sources_of(each), *each[1:]) for each in (self.near, across)]
        return without_detours(arcs_of(self.shape[0], *map(np.concatenate, zip(*edges, strict=True))))

    def place(self, number: int) -> str:
        return f"vertex {number}"
