"""What the results of jobs that are made of other jobs share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.io.field_plots import Panels
from dot.io.figures import PlotAxis
from dot.results.base import Floats, Path, Result
from dot.solvers.state import Status

MOST_DRAWN = 12


class OfSeveral(Result):
    """Its `status` has an entry for each piece of work."""

    @property
    def _status(self) -> Status:
        found = set(np.ravel(self._variables.get("status", 0)).tolist())
        return Status(min(found - {Status.CONVERGED}, default=Status.CONVERGED))

    @property
    def reason(self) -> str:
        return str(self._description.get("reason", "each solve takes the solver that should be fastest"))

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables.get("label", ())]

    @property
    def _support(self) -> Floats | None:
        return self._array("support")

    def _plot_measures(self, measures: HostArray, names: Sequence[str], title: str, path: Path | None, ax: Any) -> Any:
        count = min(len(measures), MOST_DRAWN if ax is None else np.size(ax))
        title += f" (the first {count} of {len(measures):,})" * (count < len(measures))
        supports = None if self._support is None else self._support[:count]
        sides = self._sides(measures.shape[1:])
        return Panels(measures[:count], names, title, self._label_of_values, self._domain, sides, supports).plot(
            path, ax
        )

    def _sides(self, shape: tuple[int, ...]) -> list[PlotAxis]:
        """Return the axes of one of the measures."""
        return [PlotAxis(f"axis_{number}", np.arange(length)) for number, length in enumerate(shape)]
