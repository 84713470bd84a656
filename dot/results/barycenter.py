"""The result of `dot.barycenter`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.bins import as_dates
from dot.geometry.globe import Globe
from dot.geometry.spaces import Cloud
from dot.io import domain_plots, figures, plots
from dot.io.collection import Collection, bin_names, coordinate_names, has_clouds, shape_of
from dot.io.coordinates import plain_attributes
from dot.io.datasets import on_a_globe
from dot.io.export import (
    ARRAY_ENDINGS,
    GRID_ENDINGS,
    MAP_ENDINGS,
    check_file,
    ending_of,
    require_nifti,
    write_netcdf,
    write_nifti,
)
from dot.io.surface_maps import write_map
from dot.problems.batch import Reference
from dot.problems.measures import measure_from
from dot.problems.starts import BarycenterStart
from dot.results.base import Bounded, Floats, Path, Result, as_distance

if TYPE_CHECKING:
    import dask.array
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
    "group", "reference", "vectors", "feature", "errors", "pair",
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


def origins_of(measures: Collection, shape: tuple[int, ...]) -> dict[str, Any]:
    """What else the input says of its bins, for plots and exports: their names, which are dates, and their frame."""
    if has_clouds(measures):
        names = coordinate_names(measures)
        return {"coordinate_names": list(names)} if names else {}
    if shape_of(measures, 0) != shape:
        return {}
    bins = measures._bins
    found: dict[str, Any] = {"dates": [number for number, name in enumerate(bins.axes) if name in bins.dates]}
    found["bin_names"] = {str(axis): list(names) for axis, names in bin_names(measures).items()}
    found["of_axes"] = {name: own for name in bins.axes if (own := plain_attributes(bins.attributes.get(name, {})))}
    if (orientation := bins.orientation) and orientation.affine is not None:
        found |= {"affine": orientation.affine.tolist(), "unit": orientation.unit, "frame": orientation.frame}
    return {name: value for name, value in found.items() if value}


def _is_free(name: str) -> bool:
    return (
        name.isidentifier()
        and name not in _TAKEN
        and not name.startswith(("_", "space_", "history_", "preview", "marginal_"))
    )


def axes_of(result: Result, variable: str) -> list[figures.PlotAxis]:
    """Return the axes of a variable that is a measure, with the input's names or coordinates where it had any."""
    shape, layout = result._array(variable).shape, result._layout
    spacing = result._settings.get("spacing") or [1.0] * len(shape)
    axes = []
    for number, name in enumerate(layout["dimensions"][variable]):
        names = layout.get("bin_names", {}).get(str(number))
        is_placed = name in result._variables and names is None
        places = np.asarray(result._array(name)) if is_placed else np.arange(shape[number]) * spacing[number]
        if number in layout.get("dates", ()):
            places = as_dates(places)
        axes.append(
            figures.PlotAxis(
                name, places, names, is_placed, str(layout.get("of_axes", {}).get(name, {}).get("units", ""))
            )
        )
    return axes


def as_input(result: Result, variable: str) -> Collection:
    """Return a variable that is a measure as the input of another job, with the names and places of its bins."""
    values, axes = result._array(variable), axes_of(result, variable)
    coordinates = {axis.name: axis.names or axis.places for axis in axes if axis.names or axis.is_placed}
    if not coordinates:
        return Collection(values[None])
    import xarray

    array = xarray.DataArray(values, coordinates, [axis.name for axis in axes])
    if isinstance(globe := result._domain, Globe) and values.ndim == 2:
        array = on_a_globe(array, globe.latitude, globe.longitude, bool(result._settings.get("density")))
    return measure_from(array, variable)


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
    potentials : dask.array.Array of shape (m, ...), or None
        For each measure, the dual potential g on the barycenter's bins, in units of the cost. With `reg`, its plan
        before rounding is ``exp((f + g - C) / reg)``, with the f that fits its rows. None on free points, and while
        a job still runs on the store.
    labels : list of str
    """

    _kind = "barycenter"

    def __init__(self, variables: Mapping[str, Any], description: Mapping[str, Any], potentials: Any = None) -> None:
        """`potentials` is an array of any library, with a flat row for each measure, in units of `reg`."""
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
                "This result has no potentials for init to start from. A store keeps them once its job has ended or "
                "stopped. Solve it again."
            )
        weights = self._array("weights")
        if replaces is not None and f"{getattr(potentials, 'location', None)}/".startswith(f"{replaces}/"):
            potentials = potentials[:]
        log_barycenter = np.log(np.maximum(self.barycenter.ravel() * self._areas, 1e-300))
        return BarycenterStart(self.reg, self.marginal_error, self.cost, weights, log_barycenter, potentials)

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
    def potentials(self) -> "dask.array.Array | None":
        import dask.array as da

        if (rows := self._potentials) is None:
            return None
        if not isinstance(rows, da.Array):
            rows = da.from_array(rows, ("auto", -1), name=False, fancy=False, meta=np.empty((0, 0)))
        shape = self._variables["barycenter"].shape
        return rows.rechunk({1: -1}).reshape(len(rows), *shape) * (self.reg or 1.0)

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self._variables.get("label", ())]

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"barycenter": (), "costs": (self.labels,)} | ({} if self.support is None else {"support": ()})

    def _axes(self) -> list[figures.PlotAxis]:
        return axes_of(self, "barycenter")

    def _as_reference(self) -> Reference:
        """Return the barycenter as the start of an embedding."""
        masses = self._ready(self.barycenter)
        if self.support is None:
            return Reference(as_input(self, "barycenter"))
        return Reference(as_input(self, "barycenter"), cloud=Collection([Cloud(self.support, masses.ravel())]))

    def export(self, path: Path, array: str | None = None) -> None:
        """Write one array, by default the barycenter, as .npy, .csv, .png or .tif.

        The barycenter also goes to .nii or .nii.gz in the frame of the first input, and to .nc with its coordinates.
        A map on a surface goes to .gii, .mgz, .mgh, or FreeSurfer's own format as .curv, .thickness and the like.
        """
        if ending_of(path) not in GRID_ENDINGS or array not in (None, "barycenter"):
            super().export(path, array)
            return
        check_file(path, ARRAY_ENDINGS)
        values = self._ready(self.barycenter)
        if ending_of(path) == ".nc":
            write_netcdf(path, self._labelled(self._masked(values)))
            return
        if ending_of(path) in MAP_ENDINGS:
            if values.ndim != 1:
                raise InputError(f"{path} would hold a map on vertices, but this has shape {values.shape}. Use .nc.")
            write_map(path, values)
            return
        require_nifti(values.ndim, is_of_points=False)
        steps = [*(self._settings["spacing"] or ()), 1, 1, 1][:3]
        affine = self._layout.get("affine", np.diag([*steps, 1.0]))
        write_nifti(path, values, np.array(affine), self._layout.get("unit", "unknown"), self._layout.get("frame"))

    def _labelled(self, values: HostArray) -> Any:
        import xarray

        axes = self._axes()
        variables: dict[str, Any] = {"barycenter": ([axis.name for axis in axes], values)}
        said = self._layout.get("of_axes", {})
        coordinates = {
            axis.name: (axis.name, axis.places if axis.names is None else list(axis.names), said.get(axis.name))
            for axis in axes
        }
        variables["distance"] = (
            (["measure"], as_distance(self.costs, self._settings["cost"])) if self.costs is not None else ([], np.nan)
        )
        if self.support is not None and values.ndim == 1:
            variables["support"] = ([axes[0].name, "coordinate"], self.support)
        bounds = {"cost": self.cost, "lower": self.lower, "status": str(self.status)}
        dataset = xarray.Dataset(variables, coordinates, bounds)
        if isinstance(globe := self._domain, Globe) and values.ndim == 2:
            placed = on_a_globe(dataset.barycenter, globe.latitude, globe.longitude, "density" in self._settings)
            return dataset.assign_coords(placed.coords).assign(barycenter=placed)
        return dataset

    def _draw(self, canvas: Any, barycenter: HostArray) -> None:
        shown = self._variables.get("preview", ())
        if (domain := self._domain) is not None:
            inputs = [self._per_area(each.ravel()) for each in np.asarray(self._array("preview"))] if len(shown) else []
            domain_plots.with_inputs(canvas, domain, barycenter.ravel(), inputs, self.labels, self._label_of_values)
        elif self.support is not None and "preview_points" in self._variables:
            table = self._array("preview_points")
            clouds = [table[table[:, 0] == number] for number in np.unique(table[:, 0])]
            names = self._layout.get("coordinate_names")
            if self.support.shape[1] > 1:
                names = [axis.name for axis in self._axes()] if barycenter.ndim > 1 else names
                points = [(cloud[:, 2:], cloud[:, 1]) for cloud in clouds]
                plots.points(canvas.subplots(), self.support, barycenter.ravel(), points, self.labels, names)
                return
            axis = self._axes()[0]
            axis = (
                axis if axis.is_placed else figures.PlotAxis((names or ["position"])[0], self.support[:, 0], None, True)
            )
            lines = [(cloud[:, 2], cloud[:, 1]) for cloud in clouds]
            plots.curves(canvas.subplots(), axis, barycenter.ravel(), lines, self.labels)
        elif barycenter.ndim > 1:
            plots.images(canvas, barycenter, shown, self.labels, self._axes())
        else:
            (axis,) = self._axes()
            plots.curves(canvas.subplots(), axis, barycenter, [(None, row) for row in shown], self.labels)

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The barycenter beside its first inputs, and how the solver converged."""
        barycenter = self._ready(self.barycenter)
        with figures.figure((12.5 if barycenter.ndim > 2 else 10.5, 3.5), path, ax) as figure:
            left, right = figures.beside(figure, [3.2 if barycenter.ndim > 2 else 2.5, 1])
            plots.convergence(right, self.history)
            self._draw(left, barycenter)
        return figure.figure
