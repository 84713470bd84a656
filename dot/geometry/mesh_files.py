"""The vertices and faces of a surface, through nibabel and trimesh."""

import os
from pathlib import Path
from typing import Any

from dot.errors import InputError
from dot.geometry.wavefront import read_obj

_FREESURFER = b"\xff\xff\xfe"  # how a file of triangles begins
_OF_TRIMESH = (".ply", ".stl", ".off")


def _loaded(path: Path) -> Any:
    if path.suffix.lower() == ".obj":
        return read_obj(path.read_text("utf-8-sig", errors="replace").splitlines())
    if path.suffix.lower() in _OF_TRIMESH:
        import trimesh

        # Left to itself it would merge, repeat and drop vertices, which are the bins.
        untouched = {"process": False, "fix_texture": False}
        return trimesh.load(path, force="mesh", skip_materials=True, **untouched)
    import nibabel

    with path.open("rb") as file:
        is_freesurfer = file.read(3) == _FREESURFER
    return nibabel.freesurfer.read_geometry(path) if is_freesurfer else nibabel.load(path)


def surface_in(given: Any) -> tuple[Any, Any]:
    what = str(given) if isinstance(given, str | os.PathLike) else f"a {type(given).__name__}"
    if isinstance(given, str | os.PathLike):
        if not (path := Path(given).expanduser()).is_file():
            raise InputError(f"There is no file {given}.")
        try:
            given = _loaded(path)
        except ImportError as error:
            raise InputError(f"Reading {what} needs {error.name}: install dask-ot with the extra [formats].") from None
        except Exception as error:  # each parser fails in its own ways
            raise InputError(f"Cannot read {what} as a surface: {error}") from None
    if hasattr(given, "darrays"):
        given = given.agg_data(("pointset", "triangle"))
    elif hasattr(given, "faces"):
        given = given.coordinates if hasattr(given, "coordinates") else given.vertices, given.faces
    if not isinstance(given, tuple) or len(given) != 2 or not all(map(len, given)):
        raise InputError(f"Found no vertices with faces in {what}. If it holds a map, give it as a measure.")
    return given
