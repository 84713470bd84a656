"""The result of `dot.nearest`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dot.arrays import HostArray
from dot.errors import nothing_stored
from dot.io import figures, plots
from dot.results.base import Floats, Path, Transported, as_distance
from dot.solvers.state import Status

if TYPE_CHECKING:
    import scipy.sparse
    from matplotlib.figure import Figure

    from dot.store.root import Store

_TABLES = ("indices", "cost", "lower", "status")  # in the order of writing
DIMENSIONS = {name: ["row", "neighbour"] for name in _TABLES} | {"row": ["row"], "column": ["column"]}


def unsolved(count: int, k: int) -> dict[str, HostArray]:
    fills = np.int64(-1), np.nan, np.nan, np.uint8(Status.UNSOLVED)
    return {name: np.full((count, k), fill) for name, fill in zip(_TABLES, fills, strict=True)}


def read_rows(store: "Store") -> dict[str, HostArray]:
    """The status is read first, so a job that still runs is seen consistently."""
    found = {name: store.read(name) for name in reversed(_TABLES)}
    is_solved = (found["status"] != Status.UNSOLVED) & ~np.isnan(found["cost"] + found["lower"])
    return {name: np.where(is_solved, found[name], fill) for name, fill in unsolved(1, 1).items()}


class NearestResult(Transported):
    """Tables with a row for each measure, and its neighbours from the nearest on. None is its own neighbour.

    Attributes
    ----------
    indices : array of shape (m, k)
        Into `others`, or into the measures themselves. -1 where the search is not done.
    cost, lower, distance, status : arrays of shape (m, k)
        As those of a pairwise result. No measure that is left out can cost less than the last `lower`.
    graph : scipy.sparse.csr_array
        The distances, for scikit-learn's ``metric="precomputed"``. Without `others`, each row starts with a
        stored zero for the measure itself, as scikit-learn expects.
    labels, other_labels : list of str
    solves : int
        The pairs that had to be solved.
    """

    _kind = "nearest"

    @classmethod
    def in_store(cls, store: "Store") -> "NearestResult":
        if not store.attributes["variables"]:
            raise nothing_stored()
        return cls(read_rows(store) | {name: store.read(name) for name in ("row", "column")}, store.attributes)

    @property
    def indices(self) -> NDArray[np.int64]:
        return self._array("indices")

    @property
    def cost(self) -> Floats:
        return self._array("cost")

    @property
    def lower(self) -> Floats:
        return self._array("lower")

    @property
    def distance(self) -> Floats:
        return as_distance(self.cost, self._settings["cost"])

    @property
    def status(self) -> NDArray[np.uint8]:
        return self._array("status")

    @property
    def graph(self) -> "scipy.sparse.csr_array":
        from scipy.sparse import csr_array

        indices = self.indices
        distances = self.distance
        if self._layout["is_among_themselves"]:
            indices = np.column_stack([np.arange(len(indices)), indices])
            distances = np.column_stack([np.zeros(len(indices)), distances])
        is_edge = np.isfinite(distances)
        firsts = np.cumsum([0, *is_edge.sum(axis=1)], dtype=np.int32)
        return csr_array(
            (distances[is_edge], indices[is_edge].astype(np.int32), firsts), (len(indices), len(self.other_labels))
        )

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables["row"]]

    @property
    def other_labels(self) -> list[str]:
        return [str(label) for label in self._variables["column"]]

    @property
    def solves(self) -> int:
        return int(self._number("solves"))

    def _number(self, name: str) -> float:
        value = self._layout["tally"][name]
        return math.nan if value is None else float(value)

    @property
    def iterations(self) -> int:
        return int(self._number("iterations"))

    @property
    def _status(self) -> Status:
        return Status(min(set(np.unique(self.status).tolist()) - {Status.CONVERGED}, default=Status.CONVERGED))

    @property
    def certified(self) -> bool:
        return not (np.isinf(self.cost) & np.isfinite(self.lower)).any()

    def _summary(self) -> dict[str, Any]:
        searched = int(np.count_nonzero(self.status[:, 0]))
        counts = {"shape": list(self.cost.shape), "searched": searched, "solves": self.solves}
        return (
            counts
            | {"status": str(self._status), "converged": self.converged, "certified": self.certified}
            | self._choice()
        )

    def _shortfall(self) -> str:
        short = np.count_nonzero((self.status != Status.CONVERGED).any(axis=1))
        return f"The search is not complete for {short:,} of {len(self.status):,} measures: {self._status.message}."

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        ranks = [f"neighbour {rank + 1}" for rank in range(self.cost.shape[1])]
        return dict.fromkeys(["indices", "distance", "cost", "lower", "status"], (self.labels, ranks))

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The first measures with their neighbours, and the distance to the nearest and the last for all."""
        with figures.figure((10, 4.2), path, ax) as figure:
            plots.neighbours(figure, self.indices, self.distance, (self.labels, self.other_labels))
        return figure.figure
