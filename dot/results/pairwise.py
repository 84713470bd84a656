"""The result of `dot.pairwise`."""

import math
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dot.arrays.stored import as_dask
from dot.errors import nothing_stored, require_choice
from dot.io import figures, plots
from dot.results.base import Floats, Path, Transported, as_distance
from dot.solvers.state import Status
from dot.store import ledger
from dot.store.failures import reading
from dot.store.matrices import by_status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dot.store.root import Store

DIMENSIONS = {name: ["row", "column"] for name in ("cost", "lower", "status", "divergence")} | {
    "row": ["row"],
    "column": ["column"],
}
_IN_MEMORY = 4096**2


def named_counts(counts: Counter[int]) -> dict[str, int]:
    return {str(Status(status)): count for status, count in counts.items()}


def _count(location: str, matrices: dict[str, Any], layout: dict[str, Any]) -> Counter[int]:
    """From the ledger, and where that lags from the statuses alone. A job that resumes checks such a block whole."""
    stamps = ledger.stamps(location, matrices, layout["mirrored"])
    entries = ledger.load(location, stamps)
    counts = Counter[int]()
    for i, j in stamps:
        if (i, j) in entries:
            counts.update(entries[i, j].counts)
            continue
        status = matrices["status"].blocks[i, j]
        if i == j and layout["skips_diagonal"]:
            np.fill_diagonal(status, 0)
        counts.update(by_status(np.triu(status) if i == j and layout["mirrored"] else status))
    return counts


class PairwiseResult(Transported):
    """Matrices with a row for each measure and a column for each of `others`.

    They are NumPy arrays, read from a store on first use; beyond 4096 x 4096 entries, those of a store
    are Dask arrays. A pair that is not solved is NaN, and an infeasible one is inf.

    Attributes
    ----------
    cost, lower : matrices
    status : matrix of Status numbers
    distance : matrix
        The root of the cost, where that is a power of a distance, as "sqeuclidean" is; else the cost. With
        ``debias=True`` it is that of the divergence.
    divergence : matrix or None
    labels, other_labels : list of str
    converged : bool
        Whether every pair did.
    iterations, marginal_error, reg
        The most, the largest and the smallest over the pairs.
    """

    _kind = "pairwise"

    @classmethod
    def in_store(cls, store: "Store") -> "PairwiseResult":
        names = store.attributes["variables"]
        if not names:
            raise nothing_stored()
        variables = {
            name: store.whole(name) if len(DIMENSIONS.get(name, ())) == 2 else store.read(name) for name in names
        }
        layout = store.attributes["layout"]
        if not store.attributes["finished"]:  # the tally lags behind the workers
            with reading(store.location, "status"):
                matrices = {name: variables[name] for name in names if len(DIMENSIONS.get(name, ())) == 2}
                counts = named_counts(_count(store.location, matrices, layout))
            layout = layout | {"tally": layout["tally"] | {"counts": counts}}
        return cls(variables, store.attributes | {"layout": layout})

    def _matrix(self, name: str) -> Any:
        values = self._variables[name]
        if isinstance(values, np.ndarray):
            return values
        if values.size > _IN_MEMORY:
            return as_dask(values)
        with reading(str(values.store_path), name):
            return values[...]

    @cached_property
    def status(self) -> NDArray[np.uint8]:
        return self._matrix("status")

    def _solved(self, name: str) -> Any:
        # The status is written last and read first, so a job that still runs is seen consistently.
        status = self.status
        values = self._matrix(name)
        return values if self.converged else np.where(status == Status.UNSOLVED, np.nan, values)

    @cached_property
    def cost(self) -> Floats:
        return self._solved("cost")

    @cached_property
    def lower(self) -> Floats:
        return self._solved("lower")

    @cached_property
    def divergence(self) -> Floats | None:
        return self._solved("divergence") if self._settings["debias"] else None

    @property
    def distance(self) -> Floats:
        costs = self.cost if self.divergence is None else np.maximum(self.divergence, 0)
        return as_distance(costs, self._settings["cost"])

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables["row"]]

    @property
    def other_labels(self) -> list[str]:
        return [str(label) for label in self._variables["column"]]

    @property
    def _counts(self) -> Counter[str]:
        return Counter(self._layout["tally"]["counts"])

    @property
    def converged(self) -> bool:
        return bool(self._counts[str(Status.CONVERGED)] == self._layout["tally"]["total"])

    def _number(self, name: str) -> float:
        value = self._layout["tally"][name]
        return math.nan if value is None else float(value)

    @property
    def iterations(self) -> int:
        return int(self._number("iterations"))

    @property
    def certified(self) -> bool:
        """Whether every solved pair has both bounds."""
        return not self._layout["tally"]["uncertified"]

    def _summary(self) -> dict[str, Any]:
        total = self._layout["tally"]["total"]
        others = {name: count for name, count in self._counts.items() if name != str(Status.CONVERGED) and count}
        short = "unfinished" if self._counts.total() < total else "stopped short"
        return {
            "shape": list(self._variables["cost"].shape),
            "pairs": total,
            "solved": self._counts.total(),
            **others,
            "status": "converged" if self.converged else short,
            "converged": self.converged,
            "certified": self.certified,
            **self._choice(),
        }

    def _shortfall(self) -> str:
        total = self._layout["tally"]["total"]
        counts = self._counts + Counter({str(Status.UNSOLVED): total - self._counts.total()})
        parts = [
            f"{counts[str(status)]:,} {status} ({status.message})"
            for status in Status
            if status != Status.CONVERGED and counts[str(status)]
        ]
        return f"Not all of the {total:,} pairs converged: {'; '.join(parts)}. See `status`."

    def _array(self, name: str) -> Any:
        return getattr(self, name) if len(DIMENSIONS.get(name, ())) == 2 else super()._array(name)

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        names = [*(["divergence"] if self._settings["debias"] else []), "cost", "distance", "lower", "status"]
        return dict.fromkeys(names, (self.labels, self.other_labels))

    def plot(self, path: Path | None = None, array: str | None = None, *, ax: Any = None) -> "Figure":
        """A heat map of one matrix. By default it is the one that `export` writes: costs, or divergences."""
        require_choice("array", name := array or next(iter(self._exports())), self._exports())
        cost = self._settings["cost"]
        title = f"{name} ({cost})" if name != "status" and cost not in ("function", "matrix") else name
        with figures.figure((6.5, 5.5), path, ax) as figure:
            plots.matrix(figure, getattr(self, name), (self.labels, self.other_labels), title)
        return figure.figure
