"""The result of `dot.barycenter` with `groups`, or with rows of `weights`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dot.errors import nothing_stored
from dot.geometry.names import as_names
from dot.io.figures import PlotAxis
from dot.results.barycenter import BarycenterResult
from dot.results.base import Floats, Path, dimensions_of
from dot.results.several import OfSeveral
from dot.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OF_EACH = {"barycenter", "support", "cost", "lower", "certified", "marginal_error", "reg", "iterations", "status"}
_OF_THE_SOLVE = {"measure", "record", "shown", "preview_point"}  # dimensions of what a batch does not keep


class Average(NamedTuple):
    """What a batch keeps of one barycenter."""

    number: int
    rows: dict[str, Any]  # its entry in each of the variables `OF_EACH`
    costs: Floats
    frame: tuple[dict[str, Any], Mapping[str, Any]] | None  # the variables and the description that all share

    @classmethod
    def of(cls, number: int, result: BarycenterResult, with_frame: bool) -> "Average":
        names = result._variables.keys()
        rows = {name: result._array(name) for name in names if name in OF_EACH}
        if not with_frame:
            return cls(number, rows, result.costs, None)
        shared = [name for name in names - rows if _OF_THE_SOLVE.isdisjoint(dimensions_of(result._layout, name))]
        constants = {name: np.asarray(result._array(name)) for name in sorted(shared)}
        return cls(number, rows, result.costs, (constants, result._description))


class GroupsResult(OfSeveral):
    """Many barycenters. ``result[name]`` is the BarycenterResult of one group, without potentials or history.

    Attributes
    ----------
    groups : array of shape (k,)
        The labels in sorted order, or the numbers of the rows of weights. They name the leading axis.
    barycenter : array of shape (k, ...)
        NaN for a group that is not solved.
    support : array of shape (k, n, d), or None
    cost, lower, status : arrays of shape (k,)
    costs : array of shape (m,), or (k, m) for rows of weights
        From each measure to its group's barycenter.
    labels : list of str
        Of the measures.
    """

    _kind = "groups"

    @classmethod
    def of(cls, variables: Mapping[str, Any], description: Mapping[str, Any]) -> "GroupsResult":
        if not variables:
            raise nothing_stored()
        return cls(variables, {**description, "settings": description["layout"]["each"]})

    @property
    def groups(self) -> NDArray[Any]:
        names = self._array("group")
        return np.array(names.tolist()) if names.dtype.kind == "T" else names

    @property
    def barycenter(self) -> Floats:
        return self._array("barycenter")

    @property
    def support(self) -> Floats | None:
        return self._support

    @property
    def cost(self) -> Floats:
        return self._array("cost")

    @property
    def lower(self) -> Floats:
        return self._array("lower")

    @property
    def costs(self) -> Floats:
        return self._array("costs")

    @property
    def status(self) -> NDArray[np.uint8]:
        return self._array("status")

    @property
    def certified(self) -> bool:
        """Whether every group has both bounds."""
        return bool(self._array("certified").all())

    @property
    def iterations(self) -> int:
        return int(self._array("iterations").max())

    def __getitem__(self, name: Any) -> BarycenterResult:
        number = {own: number for number, own in enumerate(self.groups.tolist())}[name]
        variables = {key: values[number] if key in OF_EACH else values for key, values in self._variables.items()}
        dimensions = {key: own[key in OF_EACH :] for key, own in self._layout["dimensions"].items()}
        variables["history_iteration"] = np.array([variables["iterations"]])
        variables |= {
            f"history_{key}": np.array([variables[key]]) for key in ("reg", "marginal_error", "cost", "lower")
        }
        description = {**self._description, "layout": self._layout | {"dimensions": dimensions}}
        return BarycenterResult(
            {key: variables[key] for key in variables.keys() - {"costs", "label", "group"}}, description
        )

    def _summary(self) -> dict[str, Any]:
        counts = {"groups": len(self.status), "solved": int(np.count_nonzero(self.status))}
        return counts | {"certified": self.certified} | super()._summary()

    def _shortfall(self) -> str:
        short = np.count_nonzero(self.status != Status.CONVERGED)
        return f"{short:,} of the {len(self.status):,} barycenters did not converge: {self._status.message}."

    def _sides(self, shape: tuple[int, ...]) -> list[PlotAxis]:
        return self[self.groups.tolist()[0]]._axes()

    def _bin_labels(self) -> list[str]:
        """Return the names, the places or the numbers of the bins along a barycenter's first axis."""
        axis = self._sides(self.barycenter.shape[1:])[0]
        places = axis.places if axis.is_placed else range(len(axis.places))
        return list(axis.names or as_names(places))

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        names = list(map(str, self.groups))
        costs = (names, self.labels)[2 - self.costs.ndim :]
        return {"barycenter": (names, self._bin_labels()), "cost": (names,), "lower": (names,), "costs": costs}

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The first barycenters, side by side."""
        return self._plot_measures(self.barycenter, list(map(str, self.groups)), "Barycenters", path, ax)
