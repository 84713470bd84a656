"""Values at the vertices of a surface, as GIFTI, MGH and FreeSurfer's curvature files hold them."""

import os
import re
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io import volumes
from dot.io.arrays import Source, check_header, in_memory
from dot.io.export import CURVATURE_ENDINGS, ending_of, replacing

_CURVATURE = b"\xff\xff\xff"  # how such a file begins
_NO_MAPS = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")


def is_of_a_hemisphere(path: str) -> bool:
    """FreeSurfer's own files have no fixed endings."""
    return bool(re.search(r"(^|/)[lr]h\.[^/]+$", path))


def maps_in(image: Any, what: str) -> HostArray:
    """Of a GIFTI image: (maps, vertices)."""
    from nibabel.nifti1 import intent_codes

    arrays = [each.data for each in image.darrays if intent_codes.niistring[each.intent] not in _NO_MAPS]
    if not arrays:
        raise InputError(f"Found no map in {what}. If it is the surface, give it to dot.Mesh.of, or as --mesh.")
    if len({len(each) for each in arrays}) > 1:
        raise InputError(f"The maps in {what} are on different numbers of vertices. Save them in separate files.")
    return np.concatenate([np.reshape(each, (len(each), -1)).T for each in arrays])


def _source(maps: HostArray, kind: str) -> Source:
    return in_memory(np.array(maps[0] if len(maps) == 1 else maps, dtype=float), kind)


def surface_map(path: str, variable: str | None) -> Source:
    import nibabel

    if path.lower().endswith((".gii", ".gii.gz")):
        return _source(maps_in(nibabel.load(path), shown(path)), "GIFTI map")
    if path.lower().endswith((".mgz", ".mgh")):
        image: Any = nibabel.load(path)
        if image.shape[1] > 1:
            return volumes.nifti(path, variable)
        check_header(path, tuple(map(int, image.shape)), image.get_data_dtype())
        # A long map is folded into the third axis, since the first could hold no more than a short integer.
        values = np.asarray(image.dataobj).reshape(int(image.shape[0]) * int(image.shape[2]), -1, order="F")
        return _source(values.T, "MGH map")
    with open(path, "rb") as file:
        head = file.read(7)
    if head[:3] != _CURVATURE:
        raise InputError(f"{shown(path)} is not a map of FreeSurfer. If it is the surface, give it as --mesh.")
    if os.path.getsize(path) < 15 + 4 * (count := int.from_bytes(head[3:])):
        raise InputError(f"{shown(path)} says that it has {count:,} vertices, but it is cut short.")
    return _source(nibabel.freesurfer.read_morph_data(path)[None], "FreeSurfer map")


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
