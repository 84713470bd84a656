"""The smoother of multigrid on a globe, on the GPU."""

from typing import Any

from dot.arrays import HostArray
from dot.kernels.gpu.launch import WARP, constant, launch


class RingSmoother:
    """The operator on one level. `variances` has, for each ring, the blur towards the next ring and along itself."""

    def __init__(self, shape: tuple[int, ...], mass: Any, variances: HostArray, wraps: bool, leak: float) -> None:
        self._shape = shape
        self._arguments = mass, constant(variances.ravel(), mass), *shape, int(wraps), float(leak)

    def _launch(self, sources: Any, x: Any, solves: bool) -> Any:
        import cupy

        out = cupy.empty(sources.shape)
        scratch = cupy.empty((out.size, 8)) if solves else None
        threads = WARP * min(8, -(-self._shape[1] // WARP))
        blocks = len(out) * self._shape[0]
        launch("rings.cu", "smooth_rings", blocks, *self._arguments, sources, x, scratch, out, threads=threads)
        return out

    def residual(self, sources: Any, x: Any) -> Any:
        return self._launch(sources, x, solves=False)

    def step(self, sources: Any, x: Any = None) -> Any:
        """Return a better answer than `x`, which is zero by default."""
        return self._launch(sources, x, solves=True)
