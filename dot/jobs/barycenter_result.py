"""The result of `dot.barycenter`."""

from typing import Any

import numpy as np

from dot.arrays import Array
from dot.io import plots
from dot.jobs.results import Bounded, Path


class BarycenterResult(Bounded):
    """Adds to the bounds:

    Attributes
    ----------
    barycenter : array
        Shaped like one input, with mass one.
    costs : array
        For each measure, the cost of a plan from it to the barycenter. `cost` is their weighted mean.
    labels : list of str
    """

    _kind = "barycenter"

    @property
    def barycenter(self) -> Array:
        return self._array("barycenter")

    @property
    def costs(self) -> Array:
        return self._array("costs")

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables.get("label", ())]

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"barycenter": (), "costs": (self.labels,)}

    def plot(self, path: Path | None = None) -> Any:
        """The barycenter beside its first inputs, and how the solver converged."""
        barycenter, support, shown = (
            self._ready(self.barycenter),
            self._array("support"),
            self._variables.get("preview", ()),
        )
        is_image = barycenter.ndim > 1 and support is None
        with plots.figure((12.5 if barycenter.ndim > 2 else 10.5, 3.5), path) as figure:
            left, right = figure.subfigures(1, 2, width_ratios=[3.2 if barycenter.ndim > 2 else 2.5, 1])
            plots.convergence(right, self.history)
            if is_image:
                spacing = self._settings["spacing"] or [1.0] * barycenter.ndim
                plots.images(left, barycenter, shown, self.labels, spacing, len(self.labels))
            elif support is None:
                name = self._layout["dimensions"]["barycenter"][0]
                places = self._variables.get(name, np.arange(len(barycenter)) * (self._settings["spacing"] or [1])[0])
                title = name if name in self._variables else "position"
                plots.curves(left.subplots(), places, barycenter, [(places, row) for row in shown], self.labels, title)
            else:
                table = self._array("preview_points")
                clouds = [table[table[:, 0] == number] for number in np.unique(table[:, 0])]
                if support.shape[1] == 1:
                    lines = [(cloud[:, 2], cloud[:, 1]) for cloud in clouds]
                    plots.curves(left.subplots(), support[:, 0], barycenter.ravel(), lines, self.labels, "position")
                else:
                    inputs = [(cloud[:, 2:], cloud[:, 1]) for cloud in clouds]
                    plots.points(left.subplots(), support, barycenter.ravel(), inputs, self.labels)
        return figure
