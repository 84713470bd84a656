"""Measures with an axis of channels, such as colours, between which no mass moves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.errors import InputError
from dot.geometry.spaces import Grid
from dot.io.changes import layer
from dot.io.collection import Collection, shape_of, spacing_of
from dot.io.objects import aligned_with, axis_named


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
        axis = axis_named(channels, list(sides[0]._axes), len(shapes[0]), "one measure")
        if min(map(len, shapes)) < 2 or len(shapes[0]) != len(shapes[-1]) or shapes[0][axis] != shapes[-1][axis]:
            raise InputError(
                f"Expected measures with as many channels along axis {channels}, and bins along another, but their "
                f"shapes are {shapes[0]} and {shapes[-1]}."
            )
        return cls([aligned_with(side, sides[0], "the channels") for side in sides], axis, shapes[0][axis])

    def layers(self, number: int) -> list[Collection]:
        """The measures of each side, in one channel."""
        found = [layer(side, self.axis, number) for side in self.sides]
        return [replace(each, spacing=spacing_of(each._axes)) if each._axes else each for each in found]

    def space(self, given: Any) -> Any:
        """A grid may have been given with the channels as an axis."""
        shape = shape_of(self.sides[0], 0)
        if not isinstance(given, Grid) or given.shape != shape or given.mask is not None:
            return given
        spacing, periodic = (np.delete(each, self.axis).tolist() for each in (given.spacing, given.periodic))
        return Grid(np.delete(shape, self.axis).tolist(), spacing, given.cost, periodic)
