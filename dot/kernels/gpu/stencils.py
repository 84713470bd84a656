"""The stencils of multigrid on the GPU. Each is one launch."""

import math
from typing import Any

from dot.arrays import HostArray
from dot.kernels.gpu.launch import blocks_for, constant, launch


def transfer(rows: Any, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Any:
    import cupy

    out = cupy.empty((len(rows), math.prod(wanted)))
    arguments = rows, out, constant(wanted + shape, rows), out.size, out.size < rows.size
    launch("stencils.cu", "transfer", blocks_for(out.size), *arguments, AXES=len(shape))
    return out


class Smoother:
    """The operator on one level. It works out the conductances as it goes."""

    def __init__(self, shape: tuple[int, ...], mass: Any, variances: HostArray, damping: float) -> None:
        self._shape = shape
        self._mass = mass
        self._numbers = constant([*shape, *variances], mass)
        self.jacobi = self._launch(mass, mass, damping)

    def _launch(self, x: Any, sources: Any, damping: float) -> Any:
        import cupy

        out = cupy.empty(x.shape)
        arguments = self._mass, x, sources, out, self._numbers, out.size, self._mass.size, damping
        launch("stencils.cu", "residual", blocks_for(out.size), *arguments, AXES=len(self._shape))
        return out

    def residual(self, x: Any, sources: Any) -> Any:
        return self._launch(x, sources, 0.0)
