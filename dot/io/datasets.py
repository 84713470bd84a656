"""A variable of a NetCDF, HDF5 or Zarr dataset, decoded by the CF conventions."""

import re
from typing import Any

import numpy as np

from dot.geometry.fields import name_of_areas
from dot.io.locations import storage_options

_LARGEST_CHUNK = 2**24  # bytes


def without_invalid(array: Any) -> Any:
    """Return a DataArray with NaN outside its valid range, which xarray does not apply.

    Arithmetic keeps the attributes but drops the encoding, so a range counts only for values as they were read.
    """
    said, encoding = array.attrs, array.encoding
    limits = said.get("valid_range", (said.get("valid_min", -np.inf), said.get("valid_max", np.inf)))
    limits = [np.asarray(each).ravel() for each in np.ravel(np.array(limits, dtype=object))]
    is_stated = len(limits) == 2 and all(each.size == 1 and each.dtype.kind in "iuf" for each in limits)
    if "dtype" not in encoding or not is_stated or not any(map(np.isfinite, limits)):
        return array
    stored = np.dtype(encoding["dtype"])
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    is_valid = array.notnull()
    for (limit,), side in zip(limits, (-1, 1), strict=True):
        if limit.dtype.kind == "f":  # in the units of the values, and in their precision
            is_valid &= side * array <= side * (limit.astype(array.dtype) if array.dtype.kind == "f" else limit)
            continue
        limit = int(limit) % 2 ** (8 * stored.itemsize) if encoding.get("_Unsigned") == "true" else int(limit)
        is_valid &= side * ((array.astype(float) - offset) / scale - limit) <= 0.5 * (stored.kind != "f")
    return array.where(is_valid)


def on_a_globe(array: Any, latitude: Any, longitude: Any, is_density: bool) -> Any:
    """Return a DataArray of two axes with what the CF conventions need to place it on that globe again."""
    places = zip(array.dims, (latitude, longitude), ("degrees_north", "degrees_east"), strict=True)
    array = array.assign_coords({name: (name, values, {"units": unit}) for name, values, unit in places})
    return array.assign_attrs(cell_methods="area: mean" if is_density else "area: sum")


def open_variable(path: str, name: str, engine: str, **options: Any) -> Any:
    """Return a lazy DataArray. `name` may lead through groups."""
    import xarray

    group, _, leaf = name.rpartition("/")
    options |= {"storage_options": storage_options(path)} if engine == "zarr" else {}
    dataset = xarray.open_dataset(path, engine=engine, group=group or None, chunks={}, decode_cf=False, **options)
    if (whole := dataset[leaf]).nbytes > _LARGEST_CHUNK and whole.data.npartitions == 1:  # it is not stored in chunks
        chunks, room = {}, _LARGEST_CHUNK / whole.nbytes
        for dimension, length in whole.sizes.items():
            chunks[dimension], room = max(1, min(length, int(room * length))), room * length
        dataset = xarray.open_dataset(
            path, engine=engine, group=group or None, chunks=chunks, decode_cf=False, **options
        )
    undated = {}
    for key, variable in dataset.variables.items():
        if engine == "zarr" and np.all(variable.attrs.get("_FillValue") == 0):  # Zarr 2's default, and no mark
            del variable.attrs["_FillValue"]
        if re.match(r"\s*(month|year)s? since", str(variable.attrs.get("units")), re.IGNORECASE):
            undated[key] = variable.attrs.pop("units")  # they have no fixed length, so they stay numbers
    dataset = xarray.decode_cf(dataset, decode_timedelta=False)
    for key, unit in undated.items():
        dataset.variables[key].attrs["units"] = unit
    areas = name_of_areas(dataset[leaf])
    return without_invalid((dataset.set_coords(areas) if areas in dataset.data_vars else dataset)[leaf])
