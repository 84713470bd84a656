"""Coordinates as plain arrays and attributes, by the CF conventions, and back. A store holds them in that form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray

_OF_THE_FILE = ("bounds", "coordinates", "cell_measures", "grid_mapping", "ancillary_variables", "climatology")


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as JSON and NetCDF can hold them, without those that name other variables of their file."""
    found = {}
    for name, value in attributes.items():
        values = np.asarray(value, dtype=object if isinstance(value, list | tuple | dict) else None)
        values = np.array(values.ravel().tolist()) if values.ndim and not any(map(np.ndim, values.ravel())) else values
        is_plain = values.dtype.kind in "iuU" or (values.dtype.kind == "f" and np.isfinite(values).all())
        if name not in _OF_THE_FILE and not str(name).startswith("_") and value is not None:
            found[str(name)] = values.tolist() if is_plain else str(value)
    return found


class Encoded(NamedTuple):
    variables: dict[str, HostArray]
    dimensions: dict[str, list[str]]
    attributes: dict[str, dict[str, Any]]
    types: dict[str, str]  # of the dates and durations: that of NumPy, or "cftime"


def encoded(coordinates: Any) -> Encoded:
    """Return the coordinates of a Dataset. An index of several levels becomes a coordinate for each."""
    import xarray
    from xarray import coders

    stacked = [name for name in coordinates.dims if getattr(coordinates.indexes.get(name), "nlevels", 1) > 1]
    found = Encoded({}, {}, {}, {})
    for key, own in coordinates.reset_index(stacked).coords.items():
        values = np.asarray(own.values)
        name, is_cftime = str(key), values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar")
        attributes = plain_attributes(own.attrs)
        if is_cftime or values.dtype.kind in "Mm":
            found.types[name] = "cftime" if is_cftime else str(values.dtype)
            coder = coders.CFTimedeltaCoder() if values.dtype.kind == "m" else coders.CFDatetimeCoder()
            numbered = coder.encode(xarray.Variable(own.dims, values))
            values, attributes = np.asarray(numbered.values), attributes | numbered.attrs
        elif values.dtype.kind not in "biuf":
            values = np.array([str(each) for each in values.ravel()], np.dtypes.StringDType()).reshape(values.shape)
        found.variables[name], found.dimensions[name], found.attributes[name] = values, list(own.dims), attributes
    return found


def decoded(dimensions: list[str], values: HostArray, attributes: Mapping[str, Any], kind: str | None) -> Any:
    """Return an xarray.Variable. `kind` is its entry among the `types`, if it has one."""
    import xarray
    from xarray import coders

    if (values := np.asarray(values)).dtype.kind in "TO":
        values = np.array(values.tolist(), str)
    variable = xarray.Variable(dimensions, values, dict(attributes))
    if kind is None:
        return variable
    if kind == "cftime":
        return coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()
    unit: Any = np.datetime_data(kind)[0]
    coder = coders.CFTimedeltaCoder if np.dtype(kind).kind == "m" else coders.CFDatetimeCoder
    return coder(time_unit=unit).decode(variable).load()
