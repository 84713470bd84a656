"""Measures with an axis of channels, such as colours, between which no mass moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.spaces import Grid, areas_of
from dot.io.changes import layer
from dot.io.collection import Collection, shape_of
from dot.io.objects import aligned_with, axis_named
from dot.problems.options import Options
from dot.problems.spaces import placed


@dataclass(frozen=True)
class Channels:
    sides: list[Collection]
    axis: int  # of one measure
    count: int

    @classmethod
    def of(cls, sides: list[Collection], channels: Any) -> "Channels":
        if any(isinstance(side._data, list) for side in sides):
            raise InputError("The option channels is for arrays of one shape, and not for clouds.")
        shapes = [shape_of(side, 0) for side in sides]
        axis = axis_named(channels, list(sides[0]._bins.axes), len(shapes[0]), "one measure")
        if min(map(len, shapes)) < 2 or len(shapes[0]) != len(shapes[-1]) or shapes[0][axis] != shapes[-1][axis]:
            raise InputError(
                f"Expected measures with as many channels along axis {channels}, and bins along another, but their "
                f"shapes are {shapes[0]} and {shapes[-1]}."
            )
        return cls([aligned_with(side, sides[0], "the channels") for side in sides], axis, shapes[0][axis])

    def layers(self, number: int) -> list[Collection]:
        """The measures of each side, in one channel."""
        return [layer(side, self.axis, number) for side in self.sides]

    def areas(self, given: Any, options: Options) -> list[HostArray | None]:
        """Return, for each side, what its values are multiplied by to give masses. None is for a constant."""
        if isinstance(given, list | tuple):
            return [None] * len(self.sides)
        layers = self.layers(0)
        found = placed(layers, self.space(given), options, "the channels")
        areas = areas_of(found.space) if found.density else None
        if not isinstance(areas, np.ndarray):
            return [None] * len(self.sides)
        on_bins = found.sides[0]._bins
        values = areas.reshape(shape_of(found.sides[0], 0))
        return [np.expand_dims(on_bins.laid_out(values, each._bins, "the areas"), self.axis) for each in layers]

    def space(self, given: Any) -> Any:
        """A grid may have been given with the channels as an axis."""
        shape = shape_of(self.sides[0], 0)
        if not isinstance(given, Grid) or given.shape != shape or given.mask is not None:
            return given
        spacing, periodic = (np.delete(each, self.axis).tolist() for each in (given.spacing, given.periodic))
        return Grid(np.delete(shape, self.axis).tolist(), spacing, given.cost, periodic)
