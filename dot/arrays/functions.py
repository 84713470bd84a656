"""Functions that take an array of NumPy, CuPy or Dask alike."""

import math
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
from array_api_compat import array_namespace

from dot.arrays import Array, HostArray, blockwise
from dot.arrays.binwise import over_bins, per_bin
from dot.arrays.blockwise import is_chunked

_HOST = (np.ndarray, np.generic)
_PINNED_BYTES = 2**20, 2**30  # CuPy never hands pinned memory back, so larger arrays do without
_FEW_ROWS = 32
_LONG_ROW = 2**17


def on_host(array: object) -> TypeGuard[HostArray]:
    return isinstance(array, _HOST)


def on_gpu(array: object) -> bool:
    return type(array).__module__.partition(".")[0] == "cupy"


def namespace(array: Array) -> Any:
    """The module that computes with `array`. NumPy passes a Dask array on to Dask."""
    return np if on_host(array) or is_chunked(array) else array_namespace(array)


def empty_on_host(shape: tuple[int, ...], source: object, dtype: Any = float) -> HostArray:
    """Return room for what is computed where `source` is. From a GPU, pinned memory is filled several times as fast."""
    if not (on_gpu(source) and _PINNED_BYTES[0] <= math.prod(shape) * np.dtype(dtype).itemsize <= _PINNED_BYTES[1]):
        return np.empty(shape, dtype)
    import cupyx

    pinned: HostArray = cupyx.empty_pinned(shape, dtype)
    return pinned


def to_host(array: Any) -> HostArray:
    """`array` as NumPy's. From a GPU this waits for the work before it."""
    if on_host(array):
        return np.asarray(array)
    if not hasattr(array, "__dlpack__"):
        return np.asarray(blockwise.compute(array) if is_chunked(array) else array)
    if on_gpu(array):
        return (
            array.get(out=empty_on_host(array.shape, array, array.dtype)) if array.flags.c_contiguous else array.get()
        )
    return np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)  # PyTorch's, or JAX's


def off_device(vectors: Any) -> Any:
    """As `to_host`, but a Dask array stays where it is."""
    return vectors if is_chunked(vectors) else to_host(vectors)


def to_device_of(values: Any, other: Array) -> Any:
    """`values`, moved to the device that holds `other`."""
    if on_host(other):
        return to_host(values)
    if is_chunked(other):
        return values
    return namespace(other).asarray(values, device=other.device)


def through_host(function: Callable[[HostArray], HostArray], values: Array) -> Any:
    """Return ``function(values)`` on the device of `values`, for a function that only the host can compute."""
    return to_device_of(function(to_host(values)), values)


@per_bin
def log(mass: Array) -> Any:
    """The logarithm, with -inf for an empty bin and no warning."""
    with np.errstate(divide="ignore"):
        return namespace(mass).log(mass)


@per_bin
def copied(values: Array) -> Any:
    return np.array(values, dtype=float, order="C")


@per_bin
def plus(left: Array, right: Array) -> Any:
    return left + right


@per_bin
def difference(left: Array, right: Array | float) -> Any:
    """Of two logarithms, with NaN for a bin that is empty in both, and no warning."""
    with np.errstate(invalid="ignore"):
        return left - right


def logsumexp(values: Array, axis: int = -1) -> Any:
    xp = namespace(values)
    top = xp.max(values, axis=axis, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return log(xp.sum(xp.exp(values - top), axis=axis)) + xp.squeeze(top, axis=axis)


@per_bin
def finite_or(values: Array, fill: float) -> Any:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, fill)


def of_rows(values: Any, reduction: str) -> Any:
    """Return the "sum", "min" or "max" along the last axis. CuPy would give each of a few long rows one block alone."""
    if on_gpu(values) and values.ndim == 2 and len(values) <= _FEW_ROWS and values.shape[1] >= _LONG_ROW:
        return namespace(values).stack([getattr(row, reduction)() for row in values])
    return getattr(values, reduction)(axis=-1)


@over_bins()
def expectation(values: Array, mass: Array) -> Any:
    """The sum of values * mass along the last axis, where an empty bin counts 0 whatever its value."""
    xp = namespace(values)
    counted = xp.where(mass > 0, values, 0.0)
    return of_rows(counted * mass, "sum") if on_gpu(counted) else xp.vecdot(counted, mass)


@over_bins()
def size_of(values: Array, mass: Array) -> Any:
    """The `expectation` of the absolute values, where those are finite."""
    return expectation(namespace(values).abs(finite_or(values, 0.0)), mass)


@over_bins()
def total(values: Array) -> Any:
    """The sum over all bins, which lie along the last axis. That of a Dask array is NumPy's."""
    return of_rows(values, "sum")


@over_bins(np.logaddexp)
def log_total(log_values: Array) -> Any:
    """As `total`, in the log domain."""
    return logsumexp(log_values)


def normalised(rows: HostArray) -> HostArray:
    """Masses that total one along the last axis, in float64."""
    tops = of_rows(rows, "max")[..., None]  # the sum itself could overflow
    rows = (rows / tops).astype(np.float64, order="C", copy=False)
    rows /= of_rows(rows, "sum")[..., None]
    return rows


def take(batch: Array, rows: HostArray, axis: int = 0) -> Any:
    """Some rows of a batch on any device."""
    if is_chunked(batch):
        return batch if np.array_equal(rows, range(batch.shape[axis])) else np.take(batch, rows, axis)
    return namespace(batch).take(batch, to_device_of(rows, batch), axis=axis)
