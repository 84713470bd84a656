"""The vertices of PLY and OBJ files, and the points of XYZ files."""

from pathlib import PurePath

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.wavefront import read_obj
from dot.io.cells import is_number
from dot.io.locations import open_file
from dot.io.text import decoded


def _rows_of_numbers(path: str, lines: list[str]) -> HostArray:
    """A scanner's x y z, perhaps with colours after them; or a molecule's count, title and rows of element x y z."""
    head = [line.replace(",", " ").split() for line in lines[:3]]
    has_count = bool(head) and len(head[0]) == 1 and head[0][0].isdigit()
    is_molecule = has_count and len(head) == 3 and (len(head[1]) < 3 or not all(map(is_number, head[1])))
    has_title = bool(head) and not any(map(is_number, head[0]))
    rows = (line.replace(",", " ") for line in lines)
    first = int(is_molecule)
    skipped = 2 if is_molecule else int(has_count or has_title)
    if len(head) <= skipped and not any(head[skipped:]):
        return np.empty((0, 3))
    points = np.loadtxt(rows, skiprows=skipped, usecols=range(first, first + 3), ndmin=2, comments=("#", "//"))
    if has_count and len(points) != int(head[0][0]):
        raise InputError(f"{shown(path)} says that it has {head[0][0]} points, but it has {len(points)}.")
    return points


def points_in(path: str) -> HostArray:
    ending = PurePath(path).suffix.lower()
    with open_file(path) as file:
        if ending == ".ply":
            from trimesh.exchange import ply

            points = ply.load_ply(file, fix_texture=False, skip_materials=True).get("vertices", ())
        else:
            lines = decoded(file.read())[0].splitlines()
            points = read_obj(lines)[0] if ending == ".obj" else _rows_of_numbers(path, lines)
    if not len(points):
        raise InputError(f"{shown(path)} holds no points.")
    return np.asarray(points, dtype=float)
