"""The result of `dot.barycenter`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.io import plots
from dot.problems.starts import BarycenterStart
from dot.results.base import Bounded, Floats, Path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dot.store.root import Store

_DIMENSIONS = {
    "costs": ["measure"],
    "weights": ["measure"],
    "label": ["measure"],
    "support": ["point", "coordinate"],
    "preview_points": ["preview_point", "preview_column"],
}
_TAKEN = {
    *_DIMENSIONS, "measure", "point", "coordinate", "record", "shown", "checkpoint",
    "barycenter", "cost", "lower", "certified", "reg", "status", "iterations",
}  # fmt: skip


def layout_of(axes: Mapping[str, HostArray], shape: tuple[int, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dimensions of the variables, and the coordinates among those. An xarray input lends its `axes`."""
    names = [f"axis_{number}" for number in range(len(shape))]
    coordinates = {}
    if axes and tuple(map(len, axes.values())) == shape:
        if all(map(_is_free, axes)):
            names = list(axes)
        coordinates = dict(zip(names, axes.values(), strict=True))
    dimensions = _DIMENSIONS | {"barycenter": names, "preview": ["shown", *(names if len(names) < 3 else names[1:3])]}
    return {"dimensions": dimensions | {name: [name] for name in names}}, coordinates


def _is_free(name: str) -> bool:
    return name.isidentifier() and name not in _TAKEN and not name.startswith(("_", "history_", "preview", "marginal_"))


class Potentials(Protocol):
    """A row for each measure."""

    def read(self, start: int, stop: int, bins: slice) -> HostArray: ...


@dataclass(frozen=True)
class HeldRows:
    """Potentials in memory, in the chunks that they were computed in."""

    parts: list[HostArray]

    def read(self, start: int, stop: int, bins: slice) -> HostArray:
        firsts = np.cumsum([0, *map(len, self.parts)])
        wanted = range(np.searchsorted(firsts, start, "right") - 1, np.searchsorted(firsts, stop))
        return np.concatenate(
            [self.parts[each][max(start - firsts[each], 0) : stop - firsts[each], bins] for each in wanted]
        )


class BarycenterResult(Bounded):
    """What `dot.barycenter` returns. It adds to the bounds of `Bounded`:

    Attributes
    ----------
    barycenter : array
        Shaped like one input, with mass one unless it is unbalanced.
    support : array of shape (k, d), or None
        Where its bins lie, if the measures are clouds or lie on points.
    costs : array
        For each measure, the cost of a plan from it to the barycenter. `cost` is their weighted mean.
    labels : list of str
    """

    _kind = "barycenter"

    def __init__(
        self, variables: Mapping[str, Any], description: Mapping[str, Any], potentials: Potentials | None = None
    ) -> None:
        super().__init__(variables, description)
        self._potentials = potentials

    @classmethod
    def in_store(cls, variables: Mapping[str, Any], store: "Store") -> "BarycenterResult":
        from dot.store.checkpoint import stored_potentials

        return cls(variables, store.attributes, stored_potentials(store))

    def _warm_start(self, replaces: str | None) -> BarycenterStart:
        """`replaces` is the store that the new job writes to."""
        if (potentials := self._potentials) is None:
            raise InputError(
                "This result has no potentials for init to start from. They are kept in a store once a job has ended "
                "or stopped, and without one unless they are large and on a cluster. Solve it again with a store."
            )
        weights = self._array("weights")
        if replaces is not None and getattr(potentials, "location", None) == replaces:
            potentials = HeldRows([potentials.read(0, len(weights), slice(None))])
        log_barycenter = np.log(np.maximum(self.barycenter.ravel(), 1e-300))
        return BarycenterStart(self.reg, self.marginal_error, self.cost, weights, log_barycenter, potentials.read)

    @property
    def barycenter(self) -> Floats:
        return self._array("barycenter")

    @property
    def support(self) -> Floats | None:
        return self._array("support")

    @property
    def costs(self) -> Floats:
        return self._array("costs")

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables.get("label", ())]

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"barycenter": (), "costs": (self.labels,)} | ({} if self.support is None else {"support": ()})

    def plot(self, path: Path | None = None) -> "Figure":
        """The barycenter beside its first inputs, and how the solver converged."""
        barycenter = self._ready(self.barycenter)
        support = self.support if "preview_points" in self._variables else None
        shown = self._variables.get("preview", ())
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
