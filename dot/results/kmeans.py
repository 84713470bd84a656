"""The result of `dot.kmeans`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dot.errors import nothing_stored
from dot.geometry.spaces import Cloud
from dot.results.base import Floats, Path
from dot.results.several import OfSeveral
from dot.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KMeansResult(OfSeveral):
    """What `dot.kmeans` returns.

    Attributes
    ----------
    assignment : array of shape (m,)
        The cluster of each measure.
    barycenter : array of shape (k, ...)
        The centres. For clouds, their masses, filled up with zeros.
    support : array of shape (k, n, d), or None
        For clouds, the points of the centres.
    centres : list
        The same as arrays or Clouds, to pass to another job.
    costs : array of shape (m,)
        From each measure to its centre.
    cost, lower : float
        They bracket the mean of the least such costs, for these centres. Other centres may cost less.
    solves : int
        The pairs that had to be solved.
    status : Status
    labels : list of str
    """

    _kind = "kmeans"

    @classmethod
    def of(cls, variables: Mapping[str, Any], description: Mapping[str, Any]) -> "KMeansResult":
        """A record has the last two rounds."""
        if not variables or not (layout := description["layout"])["costs"]:
            raise nothing_stored()
        copied = {name: own[1:] for name, own in layout["dimensions"].items() if own[:1] == ["copy"]}
        last = (len(layout["costs"]) - 1) % 2
        kept = {name: values[last] if name in copied else values for name, values in variables.items()}
        kept |= {"history_cost": np.array(layout["costs"]), "history_seconds": np.array(layout["seconds"])}
        return cls(kept, {**description, "layout": layout | {"dimensions": layout["dimensions"] | copied}})

    @property
    def assignment(self) -> NDArray[np.int64]:
        return self._array("assignment")

    @property
    def barycenter(self) -> Floats:
        return self._array("barycenter")

    @property
    def support(self) -> Floats | None:
        return self._support

    @property
    def centres(self) -> list[Any]:
        if self.support is None:
            return list(self.barycenter.copy())
        return [Cloud(points[own > 0], own[own > 0]) for points, own in zip(self.support, self.barycenter, strict=True)]

    @property
    def costs(self) -> Floats:
        return self._array("costs")

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def lower(self) -> float:
        return float(self._array("lowers").mean())

    @property
    def status(self) -> Status:
        return self._status

    @property
    def iterations(self) -> int:
        return len(self._layout["costs"]) - 1

    @property
    def solves(self) -> int:
        return int(self._layout["solves"])

    def _summary(self) -> dict[str, Any]:
        sizes = np.bincount(self.assignment).tolist()
        return {"cost": self.cost, "lower": self.lower, "sizes": sizes, "solves": self.solves} | super()._summary()

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"assignment": (self.labels,), "costs": (self.labels,), "barycenter": ()}

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The first centres, with the sizes of their clusters."""
        names = [f"{number} ({size:,})" for number, size in enumerate(np.bincount(self.assignment))]
        return self._plot_measures(self.barycenter, names, "Centres, with the sizes of their clusters", path, ax)
