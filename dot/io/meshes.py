"""The vertices of PLY and OBJ files, and the points of XYZ files."""

import io
import itertools
from pathlib import PurePath

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io.cells import is_number
from dot.io.locations import open_file


def _rows_of_numbers(path: str, lines: io.TextIOWrapper) -> HostArray:
    """A scanner's x y z, perhaps with colours after them; or a molecule's count, title and rows of element x y z."""
    head = [line.replace(",", " ").split() for line in itertools.islice(lines, 3)]
    has_count = bool(head) and len(head[0]) == 1 and head[0][0].isdigit()
    is_molecule = has_count and len(head) == 3 and (len(head[1]) < 3 or not all(map(is_number, head[1])))
    has_title = bool(head) and not any(map(is_number, head[0]))
    lines.seek(0)
    rows = (line.replace(",", " ") for line in lines)
    first = int(is_molecule)
    skipped = 2 if is_molecule else int(has_count or has_title)
    if len(head) <= skipped and not any(head[skipped:]):
        return np.empty((0, 3))
    points = np.loadtxt(rows, skiprows=skipped, usecols=range(first, first + 3), ndmin=2, comments=("#", "//"))
    if has_count and len(points) != int(head[0][0]):
        raise InputError(f"{shown(path)} says that it has {head[0][0]} points, but it has {len(points)}.")
    return points


def _object_vertices(lines: io.TextIOWrapper) -> HostArray:
    """Mesh libraries repeat a vertex for each of its textures, and drop one without a face. Both would move mass."""
    vertices = [line for line in lines if line.split(maxsplit=1)[:1] == ["v"]]
    return np.loadtxt(vertices, usecols=(1, 2, 3), ndmin=2) if vertices else np.empty((0, 3))


def points_in(path: str) -> HostArray:
    ending = PurePath(path).suffix.lower()
    with open_file(path) as file:
        if ending == ".ply":
            from trimesh.exchange import ply

            points = ply.load_ply(file, fix_texture=False, skip_materials=True).get("vertices", ())
        else:
            marked = file.read(2) in (b"\xff\xfe", b"\xfe\xff")
            file.seek(0)
            lines = io.TextIOWrapper(file, "utf-16" if marked else "utf-8-sig", errors="replace")
            points = _object_vertices(lines) if ending == ".obj" else _rows_of_numbers(path, lines)
    if not len(points):
        raise InputError(f"{shown(path)} holds no points.")
    return np.asarray(points, dtype=float)
