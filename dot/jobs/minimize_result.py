"""The result of a general method."""

from typing import Any

import numpy as np

from dot.arrays import Array
from dot.io import plots
from dot.jobs.results import Path, Result


class Solution(Result):
    """What a general method returns.

    Attributes
    ----------
    x : array
        The last iterate; for a primal-dual method, the primal average.
    value : float
        The objective at `x`.
    multipliers : array or None
        Of a primal-dual method.
    average : array or None
        Of `model_gradient`: the weighted mean of the iterates, which its theorems are about.
    """

    _kind = "optimize"

    @property
    def x(self) -> Array:
        return self._array("x")

    @property
    def multipliers(self) -> Array | None:
        return self._array("multipliers")

    @property
    def average(self) -> Array | None:
        return self._array("average")

    @property
    def value(self) -> float:
        return float(self.history.get("value", [np.nan])[-1])

    def _summary(self) -> dict[str, Any]:
        return {"value": self.value} | super()._summary()

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"x": ()}

    def plot(self, path: Path | None = None) -> Any:
        with plots.figure((5, 3.5), path) as figure:
            plots.series(figure.subplots(), self.history)
        return figure
