"""The result of a general method."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dot.io import figures, plots
from dot.results.base import Floats, Path, Result
from dot.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Result):
    """What a general method returns.

    Attributes
    ----------
    status : Status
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
    def status(self) -> Status:
        return self._status

    @property
    def x(self) -> Floats:
        return self._array("x")

    @property
    def multipliers(self) -> Floats | None:
        return self._array("multipliers")

    @property
    def average(self) -> Floats | None:
        return self._array("average")

    @property
    def value(self) -> float:
        return float(self.history.get("value", [np.nan])[-1])

    def _summary(self) -> dict[str, Any]:
        return {"value": self.value} | super()._summary()

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"x": ()}

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        with figures.figure((5, 3.5), path, ax) as figure:
            plots.series(figure.subplots(), self.history)
        return figure.figure
