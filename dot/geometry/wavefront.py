"""OBJ files. Mesh libraries repeat a vertex for each of its materials, and drop one without a face; both move mass."""

from collections.abc import Iterable

import numpy as np

from dot.arrays import HostArray


def read_obj(lines: Iterable[str]) -> tuple[HostArray, HostArray]:
    """Return the vertices in the file's order, and the faces as triangles, numbered from 0."""
    vertices: list[list[str]] = []
    faces = []
    for line in lines:
        kind, *parts = line.partition("#")[0].split() or [""]
        if kind == "v":
            vertices.append(parts[:3])
        elif kind == "f":
            numbers = (int(part.partition("/")[0]) for part in parts)
            corners = [number - 1 if number >= 0 else len(vertices) + number for number in numbers]
            faces += [(corners[0], *corners[last - 1 : last + 1]) for last in range(2, len(corners))]
    return np.array(vertices, dtype=float).reshape(-1, 3), np.array(faces, dtype=np.int64).reshape(-1, 3)
