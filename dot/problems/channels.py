"""Measures with an axis of channels, such as colours, between which no mass moves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.spaces import Grid
from dot.io.changes import layer, with_signs
from dot.io.collection import Collection, shape_of
from dot.io.objects import aligned_with, axis_named
from dot.problems.options import Options
from dot.problems.spaces import placed


@dataclass(frozen=True)
class Channels:
    sides: list[Collection]
    axis: int  # of one measure
    count: int
    are_signs: bool = False  # the axis was added, for the positive and the negative part

    @classmethod
    def of_signs(cls, sides: list[Collection]) -> "Channels":
        if any(isinstance(side._data, list) for side in sides):
            raise InputError("The option signed is for arrays of one shape, and not for clouds.")
        return cls(list(map(with_signs, sides)), len(shape_of(sides[0], 0)), 2, True)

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
        found = [layer(side, self.axis, number) for side in self.sides]
        return (
            [replace(own, _bins=side._bins) for own, side in zip(found, self.sides, strict=True)]
            if self.are_signs
            else found
        )

    def areas(self, given: Any, options: Options) -> list[HostArray | None]:
        """Return, for each side, what its values are multiplied by to give masses. None is for a constant."""
        if isinstance(given, list | tuple):
            return [None] * len(self.sides)
        layers = self.layers(0)
        found = placed(layers, self.space(given), options, "the channels")
        areas = found.space.areas if found.space and found.density else None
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


@dataclass(frozen=True)
class ChannelProblem:
    """The same problem in each channel. That of a channel is made only when it is needed."""

    kind: str  # of the job
    channels: Channels
    make: Callable[..., Any]  # a problem, from the measures of each side and the keywords
    space: Any  # as the user gave it
    options: Options
    keywords: Mapping[str, Any]
    k: int | None = None  # of a search
    starts: Sequence[Any] | None = None  # an earlier result for each channel

    @property
    def measures(self) -> Collection:
        return self.channels.sides[0]

    def on(self, measures: Collection, weights: HostArray | None) -> "ChannelProblem":
        """Return the same barycenter for some of its measures."""
        channels = replace(self.channels, sides=[measures])
        return replace(self, channels=channels, keywords={**self.keywords, "weights": weights})

    def of_channel(self, number: int) -> Any:
        start = {} if self.starts is None else {"init": self.starts[number]}
        space = self.channels.space(self.space)
        return self.make(self.channels.layers(number), space, self.options, **self.keywords, **start)
