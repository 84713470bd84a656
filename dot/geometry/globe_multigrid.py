"""One multigrid cycle for diffusion on a globe whose longitudes are evenly spaced."""

import math
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import on_host
from dot.geometry.costs import EARTH
from dot.geometry.globe import Globe
from dot.geometry.multigrid import next_level, resampled
from dot.kernels import ring_smoother
from dot.kernels.gpu import rings

_NARROWEST = 0.01  # of a cell's height: the width that counts for the cells at a pole
_LEAK = 0.1  # of the diffusion across the whole globe. It keeps the equations of a lone ring regular.


class GlobeMultigrid:
    """As `Multigrid`. `latitudes` and `step`, the angle between two longitudes, are in radians."""

    def __init__(self, latitudes: HostArray, step: float, wraps: bool, mass: Any, variance: float, leak: float) -> None:
        self.shape = len(latitudes), mass.size // len(latitudes)
        heights = np.abs(np.diff(latitudes, append=np.inf))
        height = float(np.median(heights[:-1])) if len(latitudes) > 1 else step
        widths = np.maximum(np.cos(latitudes) * step, _NARROWEST * height)
        variances = variance / np.column_stack([heights, widths]) ** 2
        kind = ring_smoother.RingSmoother if on_host(mass) else rings.RingSmoother
        self.smoother = kind(self.shape, mass, variances, wraps, leak)
        # The smoother solves along the rings, so those may be halved wherever the meridians are.
        self.coarse, _ = next_level(self.shape, np.array([height, max(widths.max(), height)]) ** -2)
        self.below = None
        if math.prod(self.coarse) > 1:
            if self.coarse[0] < self.shape[0]:
                latitudes = np.append(latitudes, latitudes[-1])[: 2 * self.coarse[0]].reshape(-1, 2).mean(axis=1)
            step *= self.shape[1] / self.coarse[1]
            mass = resampled(mass.reshape(1, -1), self.shape, self.coarse)
            self.below = GlobeMultigrid(latitudes, step, wraps, mass, variance, leak)

    @classmethod
    def of(cls, globe: Globe, mass: Any, variance: float, width: float) -> "GlobeMultigrid":
        """For a blur of this `variance`, in square kilometres, on a globe that is `width` across."""
        step = math.radians(abs(globe._east[1] - globe._east[0]))
        return cls(
            np.radians(globe.latitude), step, globe._wraps, mass, variance / EARTH**2, _LEAK * variance / width**2
        )

    def solve(self, sources: Any) -> Any:
        x = self.smoother.step(sources)
        if self.below is not None:
            coarse = resampled(self.smoother.residual(sources, x), self.shape, self.coarse)
            x += resampled(self.below.solve(coarse), self.coarse, self.shape)
        return self.smoother.step(sources, x)
