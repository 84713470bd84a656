"""Users' arrays as numbers, and the checks that masses must pass."""

import functools
import operator
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import on_gpu, to_device_of, to_host
from dot.arrays.stored import guarded
from dot.errors import InputError

NETCDF_FILL = 9.969209968386869e36  # what a file holds where nothing was written, in either precision
_NETCDF_WHOLE_FILLS = (-32767, -2147483647)


def from_tensor(values: Any) -> Any:
    """A PyTorch tensor as a NumPy array, and anything else as it is."""
    if not hasattr(values, "requires_grad"):
        return values
    if values.device.type != "cpu":
        raise InputError(f"The tensor is on {values.device}. Pass tensor.cpu(), or cupy.from_dlpack(tensor).")
    return values.detach().to_dense().double().numpy()


def numbers(values: Any, what: str, masked: float = np.nan) -> HostArray:
    """`values` as a float64 array in memory, with `masked` for the entries that are."""
    try:
        if hasattr(values, "dask"):
            values = guarded(values).compute()
        values = from_tensor(values)
        is_masked = np.ma.isMaskedArray(values)
        array = np.ma.filled(values.astype(float), masked) if is_masked else to_host(guarded(values))
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        is_array = isinstance(values, list | tuple) or hasattr(values, "shape")
        cause = f": {error}." if is_array else f", but got {type(values).__name__}."
        raise InputError(
            f"Expected {what} to be an array of numbers{cause} Pass a NumPy array, or a list of rows of one length."
        ) from None
    raise InputError(f"Expected {what} to hold real numbers, but the type is {array.dtype}.")


def masses_in(values: Any, what: str) -> HostArray:
    """As `numbers`, but what is on a GPU stays there."""
    if hasattr(values, "dask") and on_gpu(getattr(values, "_meta", None)):
        values = values.compute()
    if on_gpu(values) and values.dtype.kind in "biuf":
        return values.astype(np.float64, copy=False)
    return numbers(values, what, masked=0.0)


def first_place(mask: HostArray) -> Any:
    """The index of the first true entry, as a user would write it."""
    place = tuple(int(index) for index in np.unravel_index(np.argmax(mask), mask.shape))
    return place[0] if len(place) == 1 else place


def is_missing(masses: Any) -> Any:
    fills = [NETCDF_FILL] if masses.dtype.itemsize > 2 else []
    return functools.reduce(operator.or_, (masses == fill for fill in (*fills, *_NETCDF_WHOLE_FILLS)), masses != masses)


def times_areas(values: Any, areas: Any) -> Any:
    """Return densities as masses. A value that is no mass stays as it is, so that the error can quote it."""
    areas = to_device_of(areas, values) if np.ndim(areas) else areas
    return values * (areas * (is_sound := (values > 0) & ~is_missing(values)) + ~is_sound)


def check_entries(masses: HostArray, what: str, origin: Any = 0) -> None:
    """`origin` is the index of the first entry, if these are only part of a measure."""
    if not masses.size or (masses.min() >= 0 and (top := masses.max()) < np.inf and top != NETCDF_FILL):
        return
    masses = to_host(masses)
    place = first_place(~((masses >= 0) & (masses < np.inf)) | is_missing(masses))
    value = masses[place]
    place = tuple(np.add(place, origin).tolist()) if masses.ndim > 1 else place
    fault = f"{'a negative' if value < 0 else 'an infinite'} mass ({value:g})"
    remedy = "set such entries to 0, or mend the data"
    if is_missing(value):
        fault = "NaN" if np.isnan(value) else f"NetCDF's mark for a missing value ({value:g})"
        remedy += ". For measures, --missing zero or dot.read(..., missing='zero') takes them as no mass"
    elif value < 0:
        remedy += ". For a field of both signs, give signed=True (--signed). If these are samples and not a histogram, "
        remedy += "pass dot.Cloud(samples), or --form cloud"
    raise InputError(f"Found {fault} in {what} at index {place}. Masses must be finite and not negative: {remedy}.")


def check_masses(masses: HostArray, what: str) -> None:
    check_entries(masses, what)
    if not masses.any():
        raise InputError(
            f"There is no mass in {what}: it is empty or all zero. Leave it out, or mend the data. "
            "A job along named dimensions (dim=) passes over such measures."
        )
