"""`dot.Globe`."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dot.arrays import HostArray
from dot.arrays.memory import require_room
from dot.errors import InputError, require_choice
from dot.geometry import masks
from dot.geometry.base import Space
from dot.geometry.bins import SAME_DEGREES, Bins
from dot.geometry.cells import Cells
from dot.geometry.costs import EARTH
from dot.geometry.domain import Domain, checked_mask
from dot.geometry.fields import areas_in, ever_present, fields_in, places_in
from dot.geometry.labelled import bins_of
from dot.geometry.names import bearings_of, is_xarray
from dot.geometry.paths import arcs_of, sources_of
from dot.geometry.spaces import Points
from dot.geometry.values import numbers
from dot.kernels.paths import Arcs

_BIN_BYTES = 48  # of a bin's area and coordinates, while they are made


def _degrees(given: Any, what: str) -> HostArray:
    values = numbers(given, f"the {what}s")
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError(
            f"Expected the {what}s to be one finite number for each of two or more bins along that axis, but their "
            f"shape is {values.shape}{'' if np.isfinite(values).all() else ', and some are not finite'}. "
            "For scattered places, give dot.Points with the cost 'sqgreatcircle'."
        )
    return values


def _require_order(values: HostArray, given: HostArray, what: str) -> None:
    steps = np.diff(values) * np.sign(values[1] - values[0])
    if (bad := np.flatnonzero(steps <= 0)).size:
        raise InputError(f"Expected the {what}s to rise or fall, but {given[bad[0] + 1]:g} follows {given[bad[0]]:g}.")


def _cut_in(longitudes: HostArray) -> int:
    """Return the column at which a region begins, as 2 in (0, 5, 350, 355), where the first meridian has cut it."""
    for way in (1, -1):
        steps = (way * np.diff(longitudes)) % 360
        closing = 360 - steps.sum()
        if len(steps) > 1 and closing > SAME_DEGREES and steps.max() > 2 * max(np.sort(steps)[-2], closing):
            return int(steps.argmax()) + 1
    return 0


def _edges(centres: HostArray) -> HostArray:
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def _laid_out(mask: Any, bins: Bins) -> Any:
    own = bins_of(mask)
    return own.laid_out(np.asarray(mask), bins, "the mask") if len(own.bearings) == 2 == len(own.axes) else mask


def _no_degrees(bearings: dict[str, str]) -> InputError:
    return InputError(
        "Expected one coordinate of latitudes and one of longitudes, known by the units degrees_north and degrees_east "
        f"or by their names, but found {', '.join(bearings) or 'neither'}. Drop the others, or give them to "
        "dot.Globe(latitude, longitude) yourself."
    )


class Globe(Domain):
    """Bins on a grid of latitudes and longitudes. Measures have the shape (latitudes, longitudes).

    Parameters
    ----------
    latitude : array
        In degrees north, rising or falling, at any spacing.
    longitude : array
        In degrees east, from any meridian. If they go all the way round, the last is next to the first. A last
        column that repeats the first is the same place: the two are averaged, and a barycenter repeats it too.
    cost : {"sqgreatcircle", "greatcircle"}
        In km, on a sphere of the Earth's mean radius.
    mask : array of bool, optional
        True where mass may be and pass. Paths then go around the rest, and stay within the grid. One that has
        latitudes and longitudes of its own is matched by those.

    Examples
    --------
    >>> import dot
    >>> globe = Globe([0, 10], [0, 90, 180, 270], cost="greatcircle")
    >>> round(dot.transport([[1, 0, 0, 0], [0] * 4], [[0, 0, 0, 1], [0] * 4], globe).cost)
    10008
    """

    kind = "globe"
    is_on_the_globe = True

    def __init__(
        self, latitude: ArrayLike, longitude: ArrayLike, cost: str = "sqgreatcircle", mask: ArrayLike | None = None
    ) -> None:
        require_choice("cost on a globe", cost, ("sqgreatcircle", "greatcircle"))
        self.cost = cost
        self.latitude = _degrees(latitude, "latitude")
        self.longitude = _degrees(longitude, "longitude")
        if (farthest := np.abs(self.latitude).max()) > 90 + SAME_DEGREES:
            raise InputError(f"Expected latitudes from -90 to 90 degrees, but got {farthest:g}. Latitude comes first.")
        self.latitude = np.clip(self.latitude, -90, 90)
        self._cut = _cut_in(self.longitude)
        self._east = np.unwrap(np.roll(self.longitude, -self._cut), period=360)  # from the column `_cut` on
        _require_order(self.latitude, self.latitude, "latitude")
        _require_order(self._east, self.longitude, "longitude")
        if (gap := 360 - abs(self._east[-1] - self._east[0])) < -SAME_DEGREES:
            raise InputError(f"The longitudes span {360 - gap:g} degrees, so some overlap. Leave those out.")
        self._repeats = bool(gap <= SAME_DEGREES)
        self._wraps = bool(gap < 1.5 * np.abs(np.diff(self._east)).max())
        self.shape = len(self.latitude), len(self.longitude)
        what = "A globe of {:,} × {:,} bins".format(*self.shape)
        require_room(_BIN_BYTES * float(np.prod(self.shape)), what, "Use a coarser grid, or a region of it.")
        axes = {"latitude": self.latitude, "longitude": self.longitude}
        self.mask = checked_mask(_laid_out(mask, Bins(axes=axes, bearings={name: name for name in axes})), self.shape)

        widths = np.abs(np.diff(_edges(self._east)))
        if self._wraps:
            steps = np.append(np.abs(np.diff(self._east)), gap)[: self._width]
            widths = np.resize((steps + np.roll(steps, 1)) / 2, len(widths))
        widths = np.roll(widths, self._cut)
        edges = _edges(self.latitude)
        is_polar = 90 - np.abs(edges) < 0.5 * np.abs(np.diff(self.latitude)).max()  # as Gaussian latitudes are
        edges[[0, -1]] = np.where(is_polar, 90 * np.sign(edges), edges)[[0, -1]]
        self.areas = np.outer(np.abs(np.diff(np.sin(np.radians(edges)))), np.radians(widths)).ravel() * EARTH**2

    @classmethod
    def of(cls, dataset: Any, cost: str = "sqgreatcircle", mask: Any = None) -> "Globe | Cells":
        """Return the globe of an xarray, or of what `dot.read` returned.

        The coordinates are known by their units, degrees north and east, or else by names such as lat and lon. They
        may be the axes, or lie on a curvilinear or an unstructured grid. Such a grid has the areas that the fields'
        `cell_measures` name, if the dataset holds them.

        By default the bins that are missing in all fields are masked. With ``mask=False``, none are.
        """
        if hasattr(dataset, "_labelled") and dataset._labelled and dataset._bins.scattered is not None:
            dataset = labelled if (labelled := dataset._labelled()) is not None else dataset
        if hasattr(dataset, "_bins"):
            return cls._of_collection(dataset, cost, mask)
        if (places := places_in(dataset) if is_xarray(dataset) else None) is None:
            raise _no_degrees(bearings_of(dataset, dataset.coords) if is_xarray(dataset) else {})
        latitude, longitude = places
        dimensions = list(dict.fromkeys((*latitude.dims, *longitude.dims)))
        if mask is None and (fields := fields_in(dataset, dimensions)):
            mask = np.any([ever_present(each, dimensions) for each in fields], axis=0)
        mask = None if mask is False else mask
        if latitude.dims != longitude.dims and latitude.ndim == longitude.ndim == 1:
            return cls(latitude, longitude, cost, mask)
        mask = mask.transpose(*dimensions) if is_xarray(mask) and set(mask.dims) == set(dimensions) else mask
        sizes = {name: dataset.sizes[name] for name in dimensions}
        north, east = (each.variable.set_dims(sizes).values for each in places)
        return Cells(north, east, cost, mask, areas_in(dataset, dimensions))

    @classmethod
    def _of_collection(cls, measures: Any, cost: str, mask: Any) -> "Globe | Cells":
        bins = measures._bins
        if not bins.is_in_degrees:
            raise _no_degrees(bins.bearings)
        if mask is None and bins.scattered is None:
            order = [list(bins.axes).index(name) for name in sorted(bins.bearings, key=bins.bearings.get)]
            is_present = np.moveaxis(measures._ever_present(), order, (0, 1))
            mask = is_present.reshape(*is_present.shape[:2], -1).any(axis=2)
        mask = measures._ever_present() if mask is None else None if mask is False else mask
        if bins.scattered is not None:
            north, east = bins.scattered.T.reshape(2, *map(len, bins.axes.values()))
            return Cells(north, east, cost, mask)
        return cls(**{bearing: bins.axes[name] for name, bearing in bins.bearings.items()}, cost=cost, mask=mask)

    def __repr__(self) -> str:
        masked = "" if self.mask is None else f", {np.count_nonzero(~self.mask)} bins masked"
        return f"Globe({self.shape[0]} latitudes x {self.shape[1]} longitudes, cost={self.cost!r}{masked})"

    def resolved(self) -> Space:
        return Sphere(self) if self.mask is None else self

    @property
    def _width(self) -> int:
        return self.shape[1] - self._repeats

    @property
    def arrays(self) -> dict[str, HostArray]:
        masked = {} if self.mask is None else {"mask": self.mask}
        return {"latitude": self.latitude, "longitude": self.longitude} | masked

    @property
    def points(self) -> HostArray:
        return np.stack(np.meshgrid(self.latitude, self.longitude, indexing="ij"), axis=-1).reshape(-1, 2)

    @cached_property
    def is_open(self) -> HostArray:
        is_open = np.ones(self.shape, bool) if self.mask is None else self.mask.copy()
        is_open[:, self._width :] = False
        return is_open.ravel()

    @cached_property
    def step(self) -> float:
        """Cells are narrower towards the poles, so their height counts."""
        return float(np.radians(np.median(np.abs(np.diff(self.latitude))))) * EARTH

    def _length(self, offset: masks.Offset) -> HostArray:
        north = np.radians(self.latitude)[:, None]
        east = np.radians(self._east[: self._width])
        other = np.roll(north, -offset[0], axis=0)
        across = np.cos(north) * np.cos(other) * np.sin((np.roll(east, -offset[1]) - east) / 2) ** 2
        return 2 * EARTH * np.arcsin(np.sqrt(np.minimum(np.sin((other - north) / 2) ** 2 + across, 1.0)))

    def _moves(self, offsets: list[tuple[masks.Offset, Any]]) -> Arcs:
        is_open = np.roll(self.is_open.reshape(self.shape), -self._cut, axis=1)[:, : self._width]
        firsts, targets, lengths = masks.open_moves(is_open, (False, self._wraps), offsets, self._length)
        if self._repeats:
            targets = targets + targets // self._width
            firsts = np.insert(firsts, ends := self._width * np.arange(1, self.shape[0] + 1), firsts[ends])
        arcs = Arcs(firsts, targets, lengths)
        if not self._cut:
            return arcs
        bins = np.roll(np.arange(is_open.size).reshape(self.shape), -self._cut, axis=1).ravel()
        return arcs_of(bins.size, bins[sources_of(arcs)], bins[targets], lengths)

    @cached_property
    def near(self) -> Arcs:
        return self._moves([(offset, True) for offset in masks.along_axes(2)])

    def _arcs(self) -> Arcs:
        """Each latitude has the directions that suit the shape of its cells."""
        aspects = np.cos(np.radians(self.latitude)) * np.median(np.abs(np.diff(self._east)))
        rows: dict[masks.Offset, HostArray] = {}
        for row, aspect in enumerate(aspects / np.abs(np.gradient(self.latitude))):
            for offset in masks.in_a_plane(max(aspect, 1e-3)):
                rows.setdefault(offset, np.zeros((self.shape[0], 1), bool))[row] = True
        both_ways = [(offset, own | np.roll(own, -offset[0], axis=0)) for offset, own in rows.items()]
        return self._moves([(offset, own) for offset, own in both_ways if abs(offset[1]) < self._width])

    def place(self, number: int) -> str:
        row, column = divmod(number, self.shape[1])
        return f"latitude {self.latitude[row]:g}, longitude {self.longitude[column]:g}"

    def folded(self, masses: HostArray) -> HostArray:
        if not self._repeats:
            return masses
        fields = masses.reshape(-1, *self.shape).copy()
        fields[..., 0] = (fields[..., 0] + fields[..., -1]) / 2
        fields[..., -1] = 0
        return fields.reshape(masses.shape)

    def unfolded(self, values: HostArray) -> HostArray:
        return values.reshape(self.shape)[:, np.arange(self.shape[1]) % self._width].ravel()


class Sphere(Points):
    """A globe without a mask, as the solvers take it."""

    def __init__(self, globe: Globe) -> None:
        super().__init__(globe.points, cost=globe.cost)
        self.globe = globe
        self.areas = globe.areas

    @property
    def domain(self) -> Domain:
        return self.globe
