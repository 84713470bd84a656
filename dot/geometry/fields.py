"""What a dataset of fields on the globe says of its cells: which are missing in all fields, and their areas."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry import units
from dot.geometry.names import bearings_of
from dot.geometry.values import is_missing

_NUMBERS_AT_ONCE = 2**22


def places_in(dataset: Any) -> tuple[Any, Any] | None:
    """Return the latitudes and the longitudes of an xarray, or None if it is unclear which they are."""
    if not hasattr(dataset, "dtype"):  # a Dataset, whose file may not have marked them as coordinates
        dataset = dataset.set_coords(list(dataset.data_vars))
    for among in (dataset.dims, [name for name, own in dataset.coords.items() if 0 < own.ndim <= 2]):
        bearings = {name: own for name, own in bearings_of(dataset, among).items() if not _is_bounds(dataset, name)}
        if sorted(bearings.values()) == ["latitude", "longitude"]:
            latitude, longitude = (dataset[name] for name in sorted(bearings, key=bearings.__getitem__))
            return latitude, longitude
    return None


def _is_bounds(dataset: Any, name: str) -> bool:
    return any((own.attrs | own.encoding).get("bounds") == name for own in dataset.coords.values())


def name_of_areas(array: Any) -> str | None:
    """Return the variable that holds the areas of a field's cells, by its `cell_measures`."""
    found = re.search(r"\barea:\s*(\S+)", str((array.encoding | array.attrs).get("cell_measures", "")))
    return found and found[1]


def fields_in(dataset: Any, dimensions: Sequence[Any]) -> list[Any]:
    """Return a DataArray itself, or the variables of a Dataset that have the most fields on these dimensions."""
    if hasattr(dataset, "dtype"):
        return [dataset]
    found = [own for own in dataset.data_vars.values() if set(dimensions) <= set(own.dims) and own.dtype.kind == "f"]
    described = {*map(name_of_areas, found), *(own.name for own in places_in(dataset) or ())}
    found = [own for own in found if own.name not in described and not str(own.name).endswith(("bnds", "bounds"))]
    return [own for own in found if own.ndim == max(each.ndim for each in found)]


def areas_in(dataset: Any, dimensions: Sequence[Any]) -> HostArray | None:
    """Return the areas of the cells in square kilometres, if the dataset names them and has them."""
    known = dataset.coords if hasattr(dataset, "dtype") else dataset.variables
    names = [*map(name_of_areas, fields_in(dataset, dimensions))]
    names += [name for name in known if dataset[name].attrs.get("standard_name") == "cell_area"]
    if (name := next((name for name in names if name in known), None)) is None:
        return None
    areas = dataset[name].isel(dict.fromkeys(set(dataset[name].dims) - set(dimensions), 0)).transpose(*dimensions)
    unit = str(areas.attrs.get("units", "m2"))
    if (side := units.factor(re.sub(r"(\^|\*\*)?[2²]$", "", unit.strip()), "km")) is None:
        raise InputError(f"The areas in {name!r} are in {unit!r}. Convert them to m2 or km2.")
    return np.asarray(areas, float) * side**2


def ever_present(array: Any, dimensions: Sequence[Any]) -> HostArray:
    """Return where some field of a DataArray has a value. It is read in parts, and only as far as is needed."""
    others = [name for name in array.dims if name not in dimensions]
    first = array.isel(dict.fromkeys(others, 0)).transpose(*dimensions)
    is_present = ~is_missing(np.asarray(first))
    if not others or is_present.all():
        return is_present
    length = array.sizes[others[0]]
    step = max(1, _NUMBERS_AT_ONCE * length // array.size)
    for start in range(0, length, step):
        some = array.variable.isel({others[0]: slice(start, start + step)}).compute().transpose(..., *dimensions)
        is_present |= ~is_missing(np.asarray(some)).reshape(-1, *is_present.shape).all(axis=0)
    return is_present
