"""How a volume lies in the world, and whether two can be compared voxel by voxel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray

_CLOSE = 1e-5  # headers hold single precision, and tools round it in their own ways


class Orientation(NamedTuple):
    directions: HostArray  # of its axes, as unit columns
    codes: str  # such as RAS
    unit: str
    corner: HostArray | None = None  # where its first voxel begins
    affine: HostArray | None = None  # from a voxel's indices to the world, for an export as NIfTI
    frame: int = 0  # NIfTI's code for that world, such as 4 for MNI

    @property
    def is_sheared(self) -> bool:
        products = self.directions.T @ self.directions
        return bool(np.abs(products - np.diag(np.diag(products))).max() > 100 * _CLOSE)

    def resized(self, old: Sequence[int], new: Sequence[int]) -> "Orientation":
        """For other voxels that fill the same box."""
        if self.affine is None:
            return self
        ratios = np.ones(4)
        ratios[: len(old)] = np.divide(old, new)
        change = np.diag(ratios)
        change[:3, 3] = (ratios[:3] - 1) / 2
        return self._replace(affine=self.affine @ change)

    def difference(self, other: "Orientation") -> str | None:
        if self.codes != other.codes:
            return f"is oriented {self.codes}, not {other.codes}"
        if not np.allclose(self.directions, other.directions, rtol=0, atol=100 * _CLOSE):
            cosine = np.clip(np.sum(self.directions * other.directions, axis=0).min(), -1, 1)
            return f"is turned by {np.degrees(np.arccos(cosine)):.2g}°"
        units = [unit.replace("unknown", "mm") for unit in (self.unit, other.unit)]
        return None if units[0] == units[1] else f"is measured in {units[0]}, not {units[1]}"

    def shift(self, other: "Orientation") -> float:
        """Return how far apart the two begin, or 0 if either does not say."""
        return 0.0 if self.corner is None or other.corner is None else float(np.linalg.norm(self.corner - other.corner))


def same_spacing(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    if first is None or second is None:
        return first is second
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=_CLOSE, atol=0))
