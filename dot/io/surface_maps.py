"""Values at the vertices of a surface, as GIFTI, CIFTI, MGH and FreeSurfer's curvature files hold them."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.bins import Bins
from dot.io import volumes
from dot.io.arrays import Source, check_header, in_memory
from dot.io.collection import check_size
from dot.io.export import CURVATURE_ENDINGS, ending_of, replacing
from dot.io.options import choose

_CURVATURE = b"\xff\xff\xff"  # how such a file begins
_NO_MAPS = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")
_VERTICES = "NIFTI_INTENT_NODE_INDEX"
_NEEDS_A_MESH = (
    "These are maps on a surface, whose vertices lie on no line. Give it as the space: dot.Mesh.of, or --mesh."
)


def is_of_a_hemisphere(path: str) -> bool:
    """FreeSurfer's own files have no fixed endings."""
    return bool(re.search(r"(^|/)[lr]h\.[^/]+$", path))


def _on_vertices(maps: HostArray, kind: str, is_partial: bool = False, labels: list[str] | None = None) -> Source:
    """Return maps of shape (maps, vertices) as a source."""
    source = in_memory(np.array(maps[0] if len(maps) == 1 else maps, dtype=float), kind)
    return replace(source, bins=Bins(is_partial=is_partial, doubt=_NEEDS_A_MESH), labels=labels)


def _scattered(maps: HostArray, vertices: HostArray, count: int, what: str) -> HostArray:
    """Return maps on some of `count` vertices with no mass on the others."""
    if vertices.shape != maps.shape[1:] or vertices.min() < 0 or len(np.unique(vertices)) < len(vertices):
        raise InputError(f"Expected {what} to list a different vertex for each of its {maps.shape[1]:,} values.")
    check_size((len(maps), count), what)
    whole = np.zeros((len(maps), count))
    whole[:, vertices] = maps
    return whole


def gifti(image: Any, what: str) -> Source:
    from nibabel.nifti1 import intent_codes

    arrays = [(intent_codes.niistring[each.intent], each.data) for each in image.darrays]
    values = [data for intent, data in arrays if intent not in (*_NO_MAPS, _VERTICES)]
    if not values:
        raise InputError(f"Found no map in {what}. If it is the surface, give it to dot.Mesh.of, or as --mesh.")
    if len({len(each) for each in values}) > 1:
        raise InputError(f"The maps in {what} are on different numbers of vertices. Save them in separate files.")
    maps = np.concatenate([np.reshape(each, (len(each), -1)).T for each in values])
    if (listed := dict(arrays).get(_VERTICES)) is not None:
        maps = _scattered(maps, listed.ravel().astype(np.int64), int(listed.max()) + 1, what)
    return _on_vertices(maps, "GIFTI map", is_partial=listed is not None)


def cifti(image: Any, what: str, variable: str | None = None) -> Source:
    """Return all its columns as they are stored; or one structure, on all the vertices of its surface."""
    rows, columns = map(image.header.get_axis, range(2))
    maps = np.asarray(image.dataobj)
    parts: Any = getattr(columns, "iter_structures", tuple)()
    structures = {name.removeprefix("CIFTI_STRUCTURE_"): (name, own, model) for name, own, model in parts}
    if variable is not None or len(structures) == 1:
        name, own, model = structures[choose(list(structures), variable, what, "structure")]
        maps = maps[:, own]
        if name in model.nvertices:
            maps = _scattered(maps, model.vertex, model.nvertices[name], what)
    labels = list(map(str, getattr(rows, "name", ())))
    return _on_vertices(maps, "CIFTI map", labels=labels if len(set(labels) - {""}) == len(maps) > 1 else None)


def nifti_or_cifti(path: str, variable: str | None) -> Source:
    """The two share the ending .nii."""
    import nibabel

    if isinstance(image := nibabel.load(path), nibabel.Cifti2Image):
        return cifti(image, shown(path), variable)
    if variable is not None:
        raise InputError(f"The option variable (--variable) does not apply to {shown(path)}.")
    return volumes.nifti_source(image, path)


def surface_map(path: str, variable: str | None) -> Source:
    import nibabel

    if path.lower().endswith((".gii", ".gii.gz")):
        return gifti(nibabel.load(path), shown(path))
    if path.lower().endswith((".mgz", ".mgh")):
        image: Any = nibabel.load(path)
        if image.shape[1] > 1:
            return volumes.nifti_source(image, path)
        check_header(path, tuple(map(int, image.shape)), image.get_data_dtype())
        # A long map is folded into the third axis, since the first could hold no more than a short integer.
        values = np.asarray(image.dataobj).reshape(int(image.shape[0]) * int(image.shape[2]), -1, order="F")
        return _on_vertices(values.T, "MGH map")
    with open(path, "rb") as file:
        head = file.read(7)
    if head[:3] != _CURVATURE:
        raise InputError(f"{shown(path)} is not a map of FreeSurfer. If it is the surface, give it as --mesh.")
    if os.path.getsize(path) < 15 + 4 * (count := int.from_bytes(head[3:])):
        raise InputError(f"{shown(path)} says that it has {count:,} vertices, but it is cut short.")
    return _on_vertices(nibabel.freesurfer.read_morph_data(path)[None], "FreeSurfer map")


def write_map(path: str | os.PathLike[str], values: HostArray) -> None:
    """In single precision, which is all that these formats hold."""
    import nibabel

    values = values.astype(np.float32)
    with replacing(path) as partial:
        if ending_of(path) in CURVATURE_ENDINGS:
            nibabel.freesurfer.write_morph_data(partial, values)
        elif ending_of(path).startswith(".gii"):
            nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(values)]).to_filename(partial)
        else:
            nibabel.MGHImage(values[:, None, None], np.eye(4)).to_filename(partial)
