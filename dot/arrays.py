"""What the layers share about arrays: NumPy's, CuPy's, or any that follows the array API."""

from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace

Array: TypeAlias = Any

_HOST = (np.ndarray, np.generic)


def on_host(array: Array) -> bool:
    return isinstance(array, _HOST)


def namespace(array: Array) -> Any:
    """The module that computes with `array`."""
    return np if on_host(array) else array_namespace(array)


def to_host(array: Array) -> Array:
    """`array` as NumPy's. From a GPU this waits for the work before it."""
    if on_host(array) or not hasattr(array, "__dlpack__"):
        return np.asarray(array)
    if hasattr(array, "__cuda_array_interface__"):
        return array.get()
    return np.from_dlpack(array, device="cpu")


def beside(values: Array, other: Array) -> Array:
    """`values`, moved to the device that holds `other`."""
    if on_host(other):
        return to_host(values)
    return namespace(other).asarray(values, device=other.device)


def log(mass: Array) -> Array:
    """The logarithm, with -inf for an empty bin and no warning."""
    with np.errstate(divide="ignore"):
        return namespace(mass).log(mass)


def logsumexp(values: Array, axis: int = -1) -> Array:
    xp = namespace(values)
    top = xp.max(values, axis=axis, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return log(xp.sum(xp.exp(values - top), axis=axis)) + xp.squeeze(top, axis=axis)


def finite_or(values: Array, fill: float) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, fill)


def expectation(values: Array, mass: Array) -> Array:
    """The sum of values * mass along the last axis, where an empty bin counts 0 whatever its value."""
    xp = namespace(values)
    return xp.vecdot(xp.where(mass > 0, values, 0.0), mass)
