"""What an input says of where its bins lie. Every reader gives one `Bins`, and two are compared only here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry import units
from dot.geometry.names import Names, are_default, are_unrelated, as_names, order_for
from dot.geometry.orientation import Orientation, same_spacing

UNNAMED = "position"  # the axis of a series whose numbers may be places, or just what is left of row numbers
SAME_DEGREES = 1e-4  # coordinates often come in single precision
_SAME_ORIGIN = 0.01  # of a step


def spacing_of(axes: Mapping[str, HostArray]) -> tuple[float, ...] | None:
    """Return the step along each axis, or None unless all are even, to the precision that they came in."""
    steps = []
    for values in axes.values():
        even = np.linspace(float(values[0]), float(values[-1]), len(values))
        step = abs(even[1] - even[0]) if len(values) > 1 else 1.0
        precision = np.finfo(values.dtype).eps * np.abs(values).max() if values.dtype.kind == "f" else 0
        steps.append(float(step) if np.abs(values - even).max() <= 1e-6 * step + 2 * precision else 0.0)
    return tuple(steps) if all(steps) else None


def as_dates(days: HostArray) -> HostArray:
    return np.rint(days * 86_400_000).astype(np.int64).astype("datetime64[ms]")


def _snapped(places: HostArray, wanted: HostArray, tolerance: float, is_circle: bool) -> HostArray:
    """Return the places as those of `wanted`, if they are the same to rounding in some order."""
    if places.shape != wanted.shape:
        return places
    own, other = ((each + tolerance) % 360 if is_circle else each for each in (places, wanted))
    if np.abs(own - other).max() <= tolerance:
        return wanted
    if np.abs(np.sort(own) - np.sort(other)).max() > tolerance:
        return places
    return wanted[np.argsort(other)][np.argsort(np.argsort(own))]


@dataclass(frozen=True)
class Bins:
    """The coordinates, names and frame of a measure's bins, as far as its input gives them."""

    spacing: tuple[float, ...] | None = None
    axes: dict[str, HostArray] = field(default_factory=dict)  # the coordinates along each axis, by its name
    counted: tuple[str, ...] = ()  # the axes that have none, and are numbered instead
    names: dict[int, Names] = field(default_factory=dict)  # of the bins along some axes
    units: dict[str, str] = field(default_factory=dict)
    dates: tuple[str, ...] = ()  # the axes whose coordinates are days since 1970
    bearings: dict[str, str] = field(default_factory=dict)  # the axes that are a "latitude" or a "longitude"
    scattered: HostArray | None = None  # the latitude and longitude of each bin, where no axis has them
    orientation: Orientation | None = None
    is_grid: bool = False  # the input says that it is an image or a volume, whatever its shape
    is_per_area: bool = False  # if they lie on the globe, the values are
    is_partial: bool = False  # bins may follow the last one, and have no mass
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each axis, and under "" of the values
    doubt: str | None = None  # why no space follows from all this. It is the error unless the user gives one.

    @property
    def is_in_degrees(self) -> bool:
        return sorted(self.bearings.values()) == ["latitude", "longitude"] or self.scattered is not None

    def places_along(self, name: str) -> HostArray:
        """Return the coordinates of an axis, as dates if they are."""
        return as_dates(self.axes[name]) if name in self.dates else self.axes[name]

    def at(self, axes: dict[str, Any]) -> "Bins":
        """Return these bins with coordinates along all axes."""
        for name, values in axes.items():
            if not np.isfinite(values).all():
                raise InputError(f"The coordinate {name!r} has values that are not finite.")
        return replace(self, spacing=spacing_of(axes), axes={name: own.astype(float) for name, own in axes.items()})

    def transposed(self, order: Sequence[int]) -> "Bins":
        axes = list(self.axes.items())
        return replace(
            self,
            spacing=self.spacing and tuple(self.spacing[axis] for axis in order),
            axes=dict(axes[axis] for axis in order) if axes else {},
            names={new: self.names[old] for new, old in enumerate(order) if old in self.names},
            bearings={
                name: self.bearings[name] for name, _ in (axes[axis] for axis in order if axes) if name in self.bearings
            },
        )

    def reordered(self, axis: int, order: HostArray) -> "Bins":
        axes = dict(self.axes)
        for name, values in list(axes.items())[axis : axis + 1]:
            if self.names.get(axis, as_names(values)) == as_names(values):  # not bins that lie one step apart
                axes[name] = values[order]
        names = {own: tuple(np.take(each, order).tolist()) if own == axis else each for own, each in self.names.items()}
        return replace(self, axes=axes, names=names, spacing=spacing_of(axes) if axes else self.spacing)

    def without(self, axis: int, count: int) -> "Bins":
        """Return the bins of one layer across an axis, of which there are `count`."""
        rest = self.transposed([other for other in range(count) if other != axis])
        return replace(rest, orientation=None, is_grid=True, spacing=rest.spacing or spacing_of(rest.axes) or None)

    def resized(self, old: Sequence[int], new: Sequence[int]) -> "Bins":
        """Return other bins that fill the same box."""
        if (self.axes and self.spacing is None) or self.scattered is not None:
            raise InputError("The option resize needs evenly spaced coordinates.")
        axes = {}
        for (name, places), before, after in zip(self.axes.items(), old, new, strict=False):
            step = (places[-1] - places[0]) / (before - 1) if before > 1 else 1.0
            axes[name] = places[0] + step * ((np.arange(after) + 0.5) * before / after - 0.5)
        return replace(
            self,
            spacing=self.spacing and tuple(step * n / k for step, n, k in zip(self.spacing, old, new, strict=True)),
            axes=axes,
            names={},
            orientation=self.orientation and self.orientation.resized(old, new),
            is_grid=True,
        )

    def in_units_of(self, other: "Bins") -> "Bins":
        """Return these bins in the other's units, where those can be converted, and with its meridian."""
        axes, known = dict(self.axes), dict(self.units)
        for name, (own, places) in zip(other.axes, self.axes.items(), strict=False):
            wanted = other.axes[name]
            if own in self.bearings and self.bearings[own] == other.bearings.get(name):
                axes[own] = _snapped(places, wanted, SAME_DEGREES, self.bearings[own] == "longitude")
            elif own in known and (factor := units.factor(known[own], other.units.get(name, ""))):
                known[own] = other.units[name]
                if factor != 1:
                    axes[own] = _snapped(factor * places, wanted, 1e-7 * np.abs(wanted).max(), False)
        if all(axes[name] is places for name, places in self.axes.items()):
            return replace(self, units=known)
        is_same = len(axes) == len(other.axes) and all(map(np.array_equal, axes.values(), other.axes.values()))
        return replace(self, axes=axes, units=known, spacing=other.spacing if is_same else spacing_of(axes))

    def orders_for(self, wanted: "Bins", what: str, by_places: bool) -> dict[int, HostArray]:
        """Return, for each axis that needs it, the order that puts these bins into that of `wanted`.

        Bins are matched by their names and, `by_places`, also by their coordinates.
        """
        orders = {}
        for axis, names in self.names.items():
            if (order := order_for(names, wanted.names.get(axis), f"the bins of {what}")) is not None:
                orders[axis] = order
        if by_places and len(self.axes) == len(wanted.axes):
            for axis, (own, other) in enumerate(zip(self.axes.values(), wanted.axes.values(), strict=True)):
                if not np.array_equal(own, other) and np.array_equal(np.sort(own), np.sort(other)):
                    orders.setdefault(axis, np.argsort(own)[np.argsort(np.argsort(other))])
        return orders

    def has_coordinates_of(self, other: "Bins") -> bool:
        if self.scattered is not None and other.scattered is not None:
            return self.scattered.shape == other.scattered.shape and np.allclose(self.scattered, other.scattered)
        return len(self.axes) == len(other.axes) and all(map(np.array_equal, self.axes.values(), other.axes.values()))

    def require_orientation_of(self, other: "Bins", name: str, other_name: str) -> None:
        if self.orientation and other.orientation and (difference := self.orientation.difference(other.orientation)):
            raise InputError(f"Compared with {other_name}, {name} {difference}. Resample it onto the same grid first.")

    def require_grid_of(self, other: "Bins", name: str, other_name: str) -> None:
        """Raise an error unless the two can be stacked, bin by bin. They must be in the same units."""
        self.require_orientation_of(other, name, other_name)
        if self.axes and other.axes and not self.has_coordinates_of(other):
            raise InputError(f"{name} has other coordinates than {other_name}. Bring them onto one grid.")
        if self.spacing and other.spacing and not same_spacing(self.spacing, other.spacing):
            raise InputError(f"{name} has spacing {self.spacing}, but {other_name} has {other.spacing}. Resample it.")

    def are_row_numbers_beside(self, other: "Bins") -> bool:
        """Whether the numbers of a series' bins may be row numbers: unnamed, and with none in common with the other."""
        own, others = self.names.get(0, ()), other.names.get(0, ())
        return {*self.axes, *other.axes} == {UNNAMED} and len(own) == len(others) and not set(own) & set(others)

    def doubt_beside(self, other: "Bins", name: str, other_name: str) -> str | None:
        """Return why no one space follows for both, if so. They must be in the same units, as far as can be."""
        settled = "give the space, such as a dot.Grid, or --spacing"
        if self.doubt or other.doubt:
            return self.doubt or other.doubt
        if self.are_row_numbers_beside(other):
            return (
                f"It is unclear whether the index of {name} and {other_name} holds places or row numbers. For places, "
                f"name it, as with series.rename_axis('x'). To go by position, pass series.to_numpy(), or {settled}."
            )
        for axis, names in self.names.items():
            if are_unrelated(names, other.names.get(axis)) and not (self.has_places(axis) and other.has_places(axis)):
                return (
                    f"The bins of {name} and {other_name} have no name in common, such as {names[0]!r} and "
                    f"{other.names[axis][0]!r}. Give both the same names. To go by position, {settled}."
                )
        for own, others in zip(self.axes, other.axes, strict=False):
            if (unit := self.units.get(own)) and unit != (wanted := other.units.get(others, unit)):
                return f"The axis {own!r} is in {unit} for {name}, but in {wanted} for {other_name}. Convert one."
        if self.is_in_degrees and other.is_in_degrees and self.is_per_area != other.is_per_area:
            return f"Of {name} and {other_name}, one is per area and one a sum over each cell. Convert one."
        shift = self.orientation.shift(other.orientation) if self.orientation and other.orientation else 0.0
        if shift > _SAME_ORIGIN * min(self.spacing or (1.0,)):
            return (
                f"The origins of {name} and {other_name} lie {shift:.4g} apart. Resample them onto one grid. To "
                f"compare them bin by bin, {settled}."
            )
        return None

    def has_places(self, axis: int = 0) -> bool:
        """Whether the bins along an axis are known by their places. Default names are such places."""
        names = self.names.get(axis)
        return names is not None and (are_default(names) or any(as_names(own) == names for own in self.axes.values()))

    def laid_out(self, values: HostArray, wanted: "Bins", what: str) -> HostArray:
        """Return values on these bins, such as a mask, on the bins that are `wanted`."""
        own = self
        keys, wanted_keys = ([each.bearings.get(name, name) for name in each.axes] for each in (self, wanted))
        if keys and sorted(keys) == sorted(wanted_keys):
            transposition = list(map(keys.index, wanted_keys))
            own, values = self.transposed(transposition), values.transpose(transposition)
        if own.counted or wanted.counted:
            own = replace(own, axes={}, spacing=None)
        own = own.in_units_of(wanted)
        for axis, order in own.orders_for(wanted, f"{what} and the measures", by_places=True).items():
            own, values = own.reordered(axis, order), np.take(values, order, axis)
        replace(own, spacing=None).require_grid_of(wanted, what, "the measures")
        return values
