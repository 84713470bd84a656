"""The results of jobs along named dimensions."""

import math
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dot.errors import InputError, nothing_stored, require_choice
from dot.io import field_plots, figures, plots
from dot.io.coordinates import decoded
from dot.io.export import ARRAY_ENDINGS, GRID_ENDINGS, check_file, ending_of, export, write_netcdf, write_table
from dot.results.barycenter import BarycenterResult
from dot.results.base import Floats, Path
from dot.results.several import MOST_DRAWN, OfSeveral
from dot.solvers.state import Status

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from dot.store.root import Store

_IN_MEMORY = 4096**2


class LabelledResult(OfSeveral):
    """Its arrays have an axis for each of `dims`. One without any is a number.

    They are NumPy arrays, read from a store on first use. Beyond 4096 x 4096 entries, those of a store are Dask arrays.

    Attributes
    ----------
    dims : tuple of str
        The dimensions that were kept.
    cost, lower : arrays
        The bounds on each optimum. They are NaN where there is nothing to solve, or nothing is solved yet.
    status : array of Status numbers
    distance : array
        The root of the cost, where that is a power of a distance; else the cost.
    converged : bool
        Whether every problem did, apart from those that are empty.
    """

    _main: str

    @classmethod
    def in_store(cls, store: "Store") -> Any:
        from dot.store.checkpoint import stored_variables

        if not store.attributes["variables"]:
            raise nothing_stored()
        return cls(stored_variables(store), store.attributes)

    def _value(self, name: str) -> Any:
        found = self._variables[name]
        if getattr(found, "lazily", None) and math.prod(found.shape) > _IN_MEMORY:
            return found.lazily()
        return self._array(name)[()]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._layout["dimensions"]["status"])

    @property
    def cost(self) -> Floats:
        return self._value("cost")

    @property
    def lower(self) -> Floats:
        return self._value("lower")

    @property
    def distance(self) -> Floats:
        return self._value("distance")

    @property
    def status(self) -> NDArray[np.uint8]:
        return self._value("status")

    @cached_property
    def _counts(self) -> Counter[Status]:
        counts = np.asarray(np.bincount(self.status.ravel(), minlength=len(Status)))
        return Counter({status: int(counts[status]) for status in Status if counts[status]})

    @property
    def _status(self) -> Status:
        return min(self._counts.keys() - {Status.CONVERGED, Status.EMPTY}, default=Status.CONVERGED)

    def _summary(self) -> dict[str, Any]:
        sizes = ", ".join(f"{name}: {size}" for name, size in zip(self.dims, np.shape(self.status), strict=True))
        own: dict[str, Any] = {"dimensions": sizes} if sizes else {"cost": float(self.cost), "lower": float(self.lower)}
        own |= {"solved": self._counts.total() - self._counts[Status.UNSOLVED]}
        own |= {"empty": self._counts[Status.EMPTY]} if self._counts[Status.EMPTY] else {}
        return own | {"status": str(self._status), "converged": self.converged, **self._choice()}

    def _shortfall(self) -> str:
        short = self._counts.total() - self._counts[Status.CONVERGED] - self._counts[Status.EMPTY]
        return f"{short:,} of the {self._counts.total():,} problems did not converge: {self._status.message}."

    def to_xarray(self) -> "xarray.Dataset":
        """Return all variables as an ``xarray.Dataset``, with the input's coordinates and any known units."""
        import xarray

        layout, found = self._layout, {}
        for name, attributes in layout["attributes"].items():
            said = {key: value for key, value in attributes.items() if key != "coordinates"}
            if name in layout["coordinates"]:
                found[name] = decoded(layout["dimensions"][name], self._array(name), said, layout["types"].get(name))
            else:
                found[name] = xarray.Variable(layout["dimensions"][name], self._value(name), said)
        if "support" in self._variables:
            found["support"] = xarray.Variable(layout["dimensions"]["support"], self._value("support"))
        coordinates = {name: found.pop(name) for name in layout["coordinates"]}
        return xarray.Dataset(found, coordinates, self._global_attributes())

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        names = [name for name in self._layout["attributes"] if name not in self._layout["coordinates"]]
        return dict.fromkeys([self._main, *names], ())

    def export(self, path: Path, array: str | None = None) -> None:
        """Write all variables to .nc, or one of them, by default the main one, to .npy, .csv, .png or .tif.

        A CSV file has a row for each entry, with a column for each of its coordinates.
        """
        check_file(path, ARRAY_ENDINGS)
        require_choice("array", name := array or self._main, self._exports())
        dataset = self.to_xarray()
        if ending_of(path) == ".nc":
            write_netcdf(path, dataset if array is None else dataset[[array]])
        elif ending_of(path) == ".csv":
            write_table(path, dataset[name])
        else:
            export(path, dataset[name].data, name)


class LabelledBarycenterResult(LabelledResult):
    """What `dot.barycenter` returns with `dim`, `core_dims`, `rescale` or `signed`. It adds to `LabelledResult`:

    Attributes
    ----------
    barycenter : array
        The kept dimensions come first, and then those of the bins. Masked bins are NaN.
    support : array, or None
        Where the bins lie, if the measures are clouds.
    costs, distance, measure_status : arrays
        From each measure to its barycenter, along the kept and then the reduced dimensions. An empty measure has NaN,
        and the status EMPTY.
    certified : bool
        Whether every barycenter has both bounds.
    """

    _kind = "labelled barycenters"
    _main = "barycenter"

    @property
    def barycenter(self) -> Floats:
        return self._value("barycenter")

    @property
    def support(self) -> Floats | None:
        return self._value("support") if "support" in self._variables else None

    @property
    def costs(self) -> Floats:
        return self._value("costs")

    @property
    def measure_status(self) -> NDArray[np.uint8]:
        return self._value("measure_status")

    @property
    def certified(self) -> bool:
        return bool(self._array("certified").all())

    @property
    def iterations(self) -> int:
        return int(self._array("iterations").max())

    def export(self, path: Path, array: str | None = None) -> None:
        if ending_of(path) not in GRID_ENDINGS or ending_of(path) == ".nc" or array not in (None, "barycenter"):
            super().export(path, array)
        elif self.dims:
            raise InputError(f"{path} would hold one barycenter, but these lie along {', '.join(self.dims)}. Use .nc.")
        else:
            BarycenterResult({"barycenter": np.nan_to_num(self.barycenter)}, self._description).export(path)

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """Draw the first barycenters side by side, with one colour bar. `ax` may be one Axes, or several."""
        fields = self.to_xarray()["barycenter"]
        shape = fields.shape[: len(self.dims)]
        count = min(math.prod(shape), MOST_DRAWN if ax is None else np.size(ax))
        places = [np.unravel_index(number, shape) for number in range(count)]
        shown = np.array([np.asarray(fields[place]) for place in places])
        labels = [figures.labels_along(fields[name]) for name in self.dims]
        names = [", ".join(own[index] for own, index in zip(labels, place, strict=True)) for place in places]
        supports = self.support
        if supports is not None:
            supports = np.array([supports[place] if supports.ndim > 2 else supports for place in places])
        axes = [figures.PlotAxis.of(fields[name]) for name in fields.dims[len(self.dims) :]]
        title = (
            "Barycenter"
            + "s" * bool(self.dims)
            + f" (the first {count} of {math.prod(shape):,})" * (count < math.prod(shape))
        )
        panels = field_plots.Panels(shown, names, title, figures.label_of(fields.attrs), self._domain, axes, supports)
        return panels.plot(path, ax)


class LabelledDistanceResult(LabelledResult):
    """What `dot.paired` returns, and `dot.pairwise` with `dim`, `core_dims` or `signed`. It adds to `LabelledResult`:

    Attributes
    ----------
    divergence : array, or None
        With ``debias=True``, the Sinkhorn divergences, whose roots are then the `distance`.
    certified : bool
        Whether every solved pair has both bounds.
    """

    _kind = "labelled distances"
    _main = "distance"

    @property
    def divergence(self) -> Floats | None:
        return self._value("divergence") if self._settings["debias"] else None

    @property
    def certified(self) -> bool:
        return not bool((np.isinf(self.cost) & np.isfinite(self.lower)).any())

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """Draw the first matrix; or lines of the distances along the first dimension."""
        distances = self.to_xarray()["distance"]
        label, across = figures.label_of(distances.attrs), self._layout["across"]
        with figures.figure((6.5, 5.5) if across else (7, 3.8), path, ax) as canvas:
            if not across:
                distances = distances if distances.ndim else distances.expand_dims("pair")
                field_plots.lines(
                    canvas.subplots(), figures.PlotAxis.of(distances[distances.dims[0]]), distances, label
                )
                return canvas.figure
            kept = distances.dims[: -2 * across]
            first = distances.isel(dict.fromkeys(kept, 0))
            sides = first.dims[:across], first.dims[across:]
            rows, columns = (figures.joint_labels([first[name] for name in side]) for side in sides)
            at = "".join(f", {figures.labels_along(distances[name])[0]}" for name in kept)
            plots.matrix(canvas, first.data.reshape(len(rows), -1), (rows, columns), label, f"Pairwise distances{at}")
        return canvas.figure
