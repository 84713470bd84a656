"""What every space answers, so that code outside this package need not ask which kind it has."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from dot.arrays import HostArray
from dot.geometry.bins import Bins
from dot.geometry.names import Names

if TYPE_CHECKING:
    from dot.geometry.domain import Domain


def settings_of_cost(cost: Any) -> dict[str, Any]:
    """Return the settings that a store keeps of a ground cost. Those of a grid are None."""
    name = "function" if callable(cost) else cost or "sqeuclidean"
    return {"cost": name, "shape": None, "spacing": None, "periodic": None}


class Space(ABC):
    """Where the bins of two measures lie, and what it costs to move mass between them.

    The first measure is on the rows of the cost, which are side 0, and the second is on its columns, which are side 1.
    """

    cost: Any
    is_grid = False  # its bins are evenly spaced along each axis, and all are open
    is_matrix = False  # its costs are given one by one
    has_paths = False  # its costs are lengths of shortest paths, which must be searched for
    areas: Any = None  # of the bins: a flat array, one number for all, or None if they have no area

    @property
    @abstractmethod
    def sides(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shape of a measure on each side."""

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of bins on each side."""
        rows, columns = self.sides
        return math.prod(rows), math.prod(columns)

    @property
    def domain(self) -> "Domain | None":
        """The neighbours and the closed bins of a globe, mesh, graph or mask."""
        return None

    @property
    def supports(self) -> tuple[HostArray, HostArray] | None:
        """The points of each side, if the space is given by those."""
        return None

    @property
    def coordinate_count(self) -> int:
        """How many coordinates a cost is computed from. It is 0 where costs are read or searched for."""
        return 0

    @property
    def cost_name(self) -> str:
        """The name of the ground cost, or else "function" or "matrix"."""
        return "function" if callable(self.cost) else str(self.cost)

    @property
    def shares_bins(self) -> bool | None:
        """Whether both sides have the same bins. None means that they may have, but that nothing says so."""
        return True

    def settings(self) -> dict[str, Any]:
        """Return what a store keeps of the space among a job's settings."""
        return settings_of_cost(self.cost_name) | ({} if self.domain is None else {"space": self.domain.kind})

    def resolved(self) -> "Space":
        """Return the space in the form whose class says how its costs are found."""
        return self

    def within(self, side: int) -> "Space | None":
        """Return the space from the bins of one side to themselves, or None if those costs are not known."""
        return self

    def aligned(self, bins: Bins, rows: Names | None, columns: Names | None) -> "Space":
        """Return the space in the order of measures that lie on `bins`, and have these names on each side."""
        return self

    def for_gpu(self) -> "Space":
        """Return the space with a cost function that gets CuPy arrays alone."""
        return self

    def takes(self, shape: tuple[int, ...], side: int) -> bool:
        """Return whether a measure of this shape fits a side."""
        return math.prod(shape) == self.sizes[side]
