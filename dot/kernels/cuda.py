"""Launches the CUDA version of the pass over point sets. CuPy is imported on first use."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.kernels.points import MEAN_COST

THREADS = 128


def source(kind: int, mode: int, dimensions: int, dtype: str) -> str:
    real = {"float32": "float", "float64": "double"}[dtype]
    macros = {"REAL": real, "DIMENSIONS": dimensions, "KIND": kind, "MODE": mode}
    header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return header + resources.files(__package__).joinpath("points.cu").read_text()


def launch_plan(x: Array, y: Array, values: Array, out: Array, reg: float) -> tuple[int, tuple[Any, ...]]:
    """The number of thread blocks, and the kernel's arguments."""
    (rows, count), size, real = values.shape, x.shape[2], values.dtype.type
    sizes = map(np.int64, (rows, len(x), len(y), size, count))
    return -(-rows * size // THREADS), (x, y, values, out, *sizes, real(1 / reg), real(-np.inf))


@cache
def _compiled(kind: int, mode: int, dimensions: int, dtype: str) -> Any:
    import cupy

    return cupy.RawKernel(source(kind, mode, dimensions, dtype), "sweep")


def sweep(kind: int, mode: int, x: Array, y: Array, values: Array, reg: float) -> Array:
    """As `point_kernels.sweep`, on CuPy arrays."""
    import cupy

    x, y, values = map(cupy.ascontiguousarray, (x, y, values))
    out = cupy.empty((len(values), 2 if mode == MEAN_COST else 1, x.shape[2]), values.dtype)
    blocks, arguments = launch_plan(x, y, values, out, reg)
    _compiled(kind, mode, x.shape[1], values.dtype.name)((blocks,), (THREADS,), arguments)
    return out
