"""What the spaces with a shape of their own have in common: bins with neighbours, some of which may be closed."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError
from dot.geometry.base import Space
from dot.geometry.paths import Paths, digest_of, parts_of
from dot.kernels.paths import Arcs


def checked_mask(mask: Any, shape: tuple[int, ...]) -> HostArray | None:
    """None if all bins are open."""
    if mask is None:
        return None
    flags = to_host(np.ma.filled(mask, False) if np.ma.isMaskedArray(mask) else mask)
    if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise InputError("Expected the mask to be True where mass may be, and False elsewhere. Try np.isfinite(field).")
    if flags.shape != shape:
        raise InputError(f"Expected the mask to have shape {shape}, like a measure, but its shape is {flags.shape}.")
    if not flags.any():
        raise InputError("The mask is False everywhere. It should be True where mass may be and pass.")
    return None if flags.all() else flags.astype(bool)


class Domain(Space):
    """A space whose cost is the length of a shortest path, or its square."""

    kind: ClassVar[str]
    shape: tuple[int, ...]
    cost: str
    dimensions = 2
    has_paths = True
    is_on_the_globe = False  # its distances are in kilometres

    @property
    def sides(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.shape, self.shape

    @property
    def domain(self) -> "Domain":
        return self

    @property
    def power(self) -> int:
        return 2 if self.cost.startswith("sq") else 1

    @property
    @abstractmethod
    def arrays(self) -> dict[str, HostArray]:
        """With the cost, the arguments that make it again."""

    @property
    @abstractmethod
    def is_open(self) -> HostArray:
        """For each bin, whether mass may be there and pass."""

    @property
    @abstractmethod
    def near(self) -> Arcs:
        """The edges between neighbours."""

    @abstractmethod
    def _arcs(self) -> Arcs:
        """All edges that a path may take."""

    @abstractmethod
    def place(self, number: int) -> str:
        """A bin, for a message."""

    def folded(self, masses: HostArray) -> HostArray:
        """Flat rows, with the mass of bins that only repeat others moved to those."""
        return masses

    def unfolded(self, values: HostArray) -> HostArray:
        """A flat measure, with those repeats filled in."""
        return values

    @cached_property
    def digest(self) -> str:
        return digest_of(np.array([self.kind, self.cost.removeprefix("sq")]), *self.arrays.values())

    @cached_property
    def parts(self) -> HostArray:
        """For each bin, the number of its connected part; -1 if it is closed."""
        parts = np.full(len(self.is_open), -1)
        parts[self.is_open] = np.unique(parts_of(self.near)[self.is_open], return_inverse=True)[1]
        return parts

    @cached_property
    def step(self) -> float:
        lengths = self.near.lengths[self.near.lengths > 0]
        return float(np.median(lengths)) if lengths.size else 1.0

    @cached_property
    def paths(self) -> Paths:
        known = Paths.known(self.digest)
        return known or Paths.named(self.digest, self._arcs(), self.near, self.is_open, self.dimensions, self.step)
