"""The result of `dot.embed`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dot.geometry.spaces import Cloud
from dot.io import collection_plots, figures
from dot.io.collection import Collection
from dot.problems.batch import Reference
from dot.results.barycenter import as_input
from dot.results.base import Floats, Path
from dot.results.several import OfSeveral
from dot.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EmbeddingResult(OfSeveral):
    """What `dot.embed` returns.

    Attributes
    ----------
    vectors : array of shape (m, d)
        NaN for a measure that is not solved.
    reference : array or Cloud
    errors : array
        For a sample of pairs, the distance of their vectors over their true distance, less one.
    error, error_95 : float
        The median and the 95th percentile of the size of those. NaN without a pair that differs.
    status : array of shape (m,)
    labels : list of str
    """

    _kind = "embedding"

    @property
    def vectors(self) -> Floats:
        return self._ready(self._array("vectors"))

    @property
    def reference(self) -> Floats | Cloud:
        masses = self._ready(self._array("reference"))
        return masses if self._support is None else Cloud(self._support, masses)

    def _as_reference(self) -> Reference:
        """Return the reference, with what new measures must have in common with this result's."""
        reference = self.reference
        measure = Collection([reference]) if isinstance(reference, Cloud) else as_input(self, "reference")
        return Reference(measure, self._layout.get("space"))

    @property
    def status(self) -> NDArray[np.uint8]:
        return self._array("status")

    @property
    def errors(self) -> Floats:
        return self._variables.get("errors", np.zeros(0))

    def _percentile(self, rank: float) -> float:
        return float(np.percentile(np.abs(self.errors), rank)) if len(self.errors) else math.nan

    @property
    def error(self) -> float:
        return self._percentile(50)

    @property
    def error_95(self) -> float:
        return self._percentile(95)

    def _summary(self) -> dict[str, Any]:
        shape = list(np.shape(self._variables.get("vectors", ())))
        errors = {"error": self.error, "error_95": self.error_95, "pairs_checked": len(self.errors)}
        return {"shape": shape} | errors | {"status": str(self._status), "converged": self.converged}

    def _shown(self) -> dict[str, str]:
        return super()._shown() | {"error": f"{self.error:.1%}", "error_95": f"{self.error_95:.1%}"}

    def _shortfall(self) -> str:
        short = np.count_nonzero(self.status != Status.CONVERGED)
        return (
            f"{short:,} of the {len(self.status):,} measures are not embedded to the accuracy: {self._status.message}."
        )

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"vectors": (self.labels, list(map(str, range(self.vectors.shape[1])))), "errors": ()}

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The collection along its two principal components, and the errors of the distances."""
        is_solved = self.status != Status.UNSOLVED
        with figures.figure((9, 4.2), path, ax) as figure:
            collection_plots.as_a_map(figure, self.vectors[is_solved], np.array(self.labels)[is_solved], self.errors)
        return figure.figure
