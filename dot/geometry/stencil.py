"""A grid as a network, whose shortest paths are as long as a norm says, or nearly."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dot.arrays import HostArray


def _fan(spacing: HostArray, stretch: float, longest: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Directions in a quarter of the plane. Between two, a path is at most `stretch` longer than the line."""
    fan = [(1, 0), (0, 1)]
    place = 0
    while place + 1 < len(fan):
        first, second = (math.atan2(*(spacing * step)) for step in fan[place : place + 2])
        middle = fan[place][0] + fan[place + 1][0], fan[place][1] + fan[place + 1][1]
        if math.cos((first - second) / 2) * (1 + stretch) < 1 and np.less(middle, longest).all():
            fan.insert(place + 1, middle)
        else:
            place += 1
    return list(fan)


@dataclass(frozen=True)
class Stencil:
    """`stretch` is None for the cityblock cost, which needs only the axes; else the grid has two."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    stretch: float | None

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("shape", "spacing", "stretch")}

    @cached_property
    def directions(self) -> HostArray:
        """The axes come first."""
        axes = np.eye(len(self.shape), dtype=int)
        if self.stretch is None:
            return axes
        slanted = _fan(np.array(self.spacing), self.stretch, self.shape)[1:-1]
        return np.array(
            [*axes, *((down, side * across) for (down, across), side in itertools.product(slanted, (1, -1)))]
        )

    @cached_property
    def lengths(self) -> HostArray:
        return np.linalg.norm(self.directions * self.spacing, axis=1)

    @cached_property
    def offsets(self) -> HostArray:
        return self.directions @ [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @cached_property
    def _weights(self) -> HostArray:
        return len(self.shape) / len(self.lengths) / self.lengths**2

    @cached_property
    def conductances(self) -> HostArray:
        """(directions, bins), with 0 for the arcs that would leave the grid."""
        found = np.zeros((len(self.lengths), *self.shape))
        for own, direction, weight in zip(found, self.directions, self._weights, strict=True):
            own[
                *(
                    slice(max(-step, 0), length - max(step, 0))
                    for step, length in zip(direction, self.shape, strict=True)
                )
            ] = weight
        return found.reshape(len(found), -1)

    def _spectrum(self, directions: HostArray, weights: HostArray) -> HostArray:
        """Of the Laplacian of these arcs, if they were mirrored at the walls."""
        angles = np.ix_(*(np.pi * np.arange(length) / length for length in self.shape))
        waves = (
            math.prod(np.cos(step * own) for step, own in zip(direction, angles, strict=True))
            for direction in directions
        )
        return np.asarray(sum(2 * weight * (1 - wave) for weight, wave in zip(weights, waves, strict=True)))

    @cached_property
    def spectrum(self) -> HostArray:
        return self._spectrum(self.directions, self._weights)

    def solve(self, sources: HostArray, spectrum: HostArray) -> HostArray:
        """For flat rows, the inverse of an operator with this spectrum in the cosine basis, where that is not 0."""
        from scipy.fft import dctn, idctn

        axes = range(1, len(self.shape) + 1)
        waves = dctn(sources.reshape(-1, *self.shape), axes=axes)
        waves /= np.where(spectrum > 0, spectrum, np.inf)
        return np.asarray(idctn(waves, axes=axes, overwrite_x=True)).reshape(sources.shape)

    def cost_with(self, flows: HostArray, surplus: HostArray) -> float:
        """Of one measure's flows, with the least further ones along the axes that carry its `surplus` away."""
        count = len(self.shape)
        potential = self.solve(surplus, self._spectrum(self.directions[:count], np.ones(count))).reshape(self.shape)
        along = [
            own.reshape(self.shape) - np.diff(potential, axis=axis, append=potential.take([-1], axis))
            for axis, own in enumerate(flows[:count])
        ]
        return float(self.lengths @ [np.abs(own).sum() for own in (*along, *flows[count:])])
