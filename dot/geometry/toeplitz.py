"""The operator for an image under a cost that does not separate, such as the distance itself."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dot.arrays import Array, HostArray
from dot.arrays.functions import finite_or, on_host
from dot.geometry.costs import Cost
from dot.geometry.grid import coordinates
from dot.geometry.points import PointsOperator
from dot.parallel import limits
from dot.parallel.chunks import idle_threads, in_threads

_RANGE = 640.0  # of the logarithms of each factor, about 0, so that no product is denormal or infinite
_DIGITS = 40.0
WIDEST = 512
_BINS_PER_THREAD = 2**10


class ToeplitzOperator(PointsOperator):
    """The kernel between two lines of the image depends only on how far apart they are, so a pass is a few products.

    Where a sum is too small beside what had to be dropped, that row goes to the stable pass.
    """

    def __init__(self, cost: Cost, shape: tuple[int, ...], spacing: tuple[float, ...]) -> None:
        points = coordinates(shape, spacing, np.arange(math.prod(shape)))
        super().__init__(cost, points, points)
        self.lengths = shape

    def _kernels(self, reg: float) -> HostArray:
        """(offset, 2 * width - 1), as far as any entry counts."""
        levels = self.block(slice(1), slice(None)).reshape(self.lengths) / -reg
        levels = levels[levels[:, 0] > -_RANGE]
        half = np.where(levels > -_RANGE, np.exp(np.maximum(levels, -_RANGE) + _RANGE / 2), 0.0)
        half[0] /= 2  # the line itself is counted as both above and below
        return np.hstack([half[:, :0:-1], half])

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if not on_host(h):
            return super().logsumexp(h, reg, axis, dtype)
        height, width = self.lengths
        top = finite_or(h.max(axis=1, keepdims=True), 0.0)
        levels = (h - top).reshape(len(h), height, width).swapaxes(0, 1)
        lines = np.zeros((3 * height, len(h), width))
        lines[height:-height] = np.where(levels > -_RANGE, np.exp(np.maximum(levels, -_RANGE) + _RANGE / 2), 0.0)
        kernels = sliding_window_view(self._kernels(reg), width, axis=1)[:, ::-1]
        threads = max(1, min(idle_threads.get(), h.size // _BINS_PER_THREAD))

        def share(number: int) -> HostArray:
            sums = np.zeros((height * len(h), width))
            for offset in limits.heeded(range(number, len(kernels), threads)):
                both = lines[height - offset : 2 * height - offset] + lines[height + offset : 2 * height + offset]
                sums += both.reshape(-1, width) @ kernels[offset].copy()
            return sums

        sums = np.sum(in_threads(share, threads), axis=0).reshape(height, len(h), width).swapaxes(0, 1).reshape(h.shape)
        out = np.log(np.maximum(sums, 1.0)) + (top - _RANGE)
        if (is_rough := sums.min(axis=1) < math.exp(_DIGITS) * h.shape[1]).any():
            out[is_rough] = self._logsumexp(h[is_rough], reg, axis, dtype)
        return out
