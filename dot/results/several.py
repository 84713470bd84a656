"""What the results of jobs that are made of other jobs share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.globe import Globe
from dot.io import collection_plots, domain_plots, figures
from dot.results.base import Floats, Path, Result
from dot.solvers.state import Status

_MOST_DRAWN = 12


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

    def _plot_measures(self, measures: HostArray, names: Sequence[str], title: str, path: Path | None) -> Any:
        count = min(len(measures), _MOST_DRAWN)
        title += f" (the first {count} of {len(measures):,})" * (count < len(measures))
        shown = np.nan_to_num(measures[:count])
        columns = math.ceil(count / (rows := 1 + (count > 4)))
        width = 3.6 if isinstance(self._domain, Globe) else 2.3
        with figures.figure((max(width * columns, 5), 0.6 + 2.2 * rows), path) as figure:
            if self._domain is not None:
                domain_plots.several(figure, self._domain, list(shown.reshape(count, -1)), names, title, rows)
            else:
                collection_plots.side_by_side(figure, shown, self._support, names, title, rows)
        return figure
