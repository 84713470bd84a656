"""What tells one problem from another in a store. The hashes are part of the store format."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Cloud, Grid, Matrix, Points, Space


def _as_bytes(part: Any) -> bytes:
    if isinstance(part, str):
        return part.encode("utf-8", "replace")
    return part if isinstance(part, bytes) else bytes((np.asarray(part, "<f8") + 0.0).tobytes())  # -0.0 becomes 0.0


def digest(*parts: Any) -> str:
    """Of arrays, bytes and text."""
    state = hashlib.sha256()
    for data in map(_as_bytes, parts):
        state.update(len(data).to_bytes(8, "little") + data)
    return state.hexdigest()[:32]


def row_digests(rows: Any) -> bytes:
    """One per measure, so that the whole does not depend on the chunks."""
    return b"".join(
        bytes.fromhex(digest(row.points, row.weights) if isinstance(row, Cloud) else digest(row))[:8] for row in rows
    )


def describe(space: Space | None, cost: Any) -> dict[str, Any]:
    """The settings that a space adds to a job."""
    if space is not None:
        cost = "matrix" if isinstance(space, Matrix) else space.cost
    grid = {name: list(getattr(space, name)) if isinstance(space, Grid) else None for name in ("shape", "spacing")}
    return {"cost": "function" if callable(cost) else cost or "sqeuclidean"} | grid


def space_digest(spaces: Sequence[Space], cost_range: CostRange) -> str:
    parts = [(space.x, space.y) if isinstance(space, Points) else (repr(space),) for space in spaces]
    costs = [str(describe(space, None)["cost"]) for space in spaces]
    return digest(str(cost_range.digest), *costs, *(part for each in parts for part in each))
