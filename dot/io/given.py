"""What Python users pass in place of files. A frame or an image is read as the file that it came from would be."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

from dot.errors import InputError
from dot.geometry.names import as_series, is_xarray
from dot.geometry.spaces import Cloud, is_sparse
from dot.geometry.values import from_tensor
from dot.io import annotated, volumes
from dot.io.collection import Collection, sparse_rows
from dot.io.objects import collect, collect_one, measures_first, stacked
from dot.io.options import Reading
from dot.io.stacks import from_arrays
from dot.io.surface_maps import cifti, gifti
from dot.io.table import from_frame
from dot.io.table_measures import has_a_layout, measures_in

TABLE_OPTIONS = ("form", "label", "columns", "features", "group", "weight", "places")
_TAKEN = "an array of shape (m, *shape), a data frame, a list or dict of arrays or of dot.Cloud, or a path"


def _is_frame(given: Any) -> bool:
    return hasattr(given, "iloc") and given.ndim == 2


def _plain(given: Any) -> Any:
    """A tensor as an array, maps on a surface as a collection, and a table of Arrow or Polars as a data frame."""
    if hasattr(given, "darrays") or hasattr(given, "nifti_header"):
        source = (gifti if hasattr(given, "darrays") else cifti)(given, "the image")
        return replace(from_arrays([source], ["image"], Reading(), is_alone=True), labels=source.labels, notes=[])
    is_table = hasattr(given, "to_pandas") and hasattr(given, "schema")
    return given.to_pandas() if is_table else from_tensor(given)


def _is_special(given: Any) -> bool:
    is_read = volumes.is_image(given) or annotated.is_annotated(given) or isinstance(given, Collection)
    return is_read or _is_frame(given) or is_sparse(given)


def one(given: Any, what: str) -> Collection:
    given = as_series(_plain(given))
    if is_sparse(given):
        given = given.toarray().ravel() if 1 in given.shape else given.toarray()
    elif volumes.is_image(given):
        given = volumes.from_image(given)
    elif annotated.is_annotated(given):
        raise InputError(
            f"It is unclear which array of the AnnData places the cells of {what}. Say which, as with "
            "dot.read(data, form='cloud', variable='X_pca')."
        )
    elif _is_frame(given):
        table = from_frame(given, Reading(), what)
        if has_a_layout(table) or any(kind.kind not in "biuf" for kind in given.dtypes):
            given = measures_in(table, is_alone=False)
    return collect_one(given, what)


def _each(items: list[Any]) -> Collection:
    items = list(map(_plain, items))
    if not any(_is_special(item) or isinstance(item, Mapping) for item in items):
        return collect(items)
    if all(is_sparse(item) and item.shape == items[0].shape and (1 in item.shape or item.ndim == 1) for item in items):
        from scipy import sparse

        return Collection(sparse_rows(sparse.vstack([item.reshape(1, -1) for item in items])))
    names = [f"measure {number}" for number in range(len(items))]
    parts = list(map(one, items, names))
    if len({isinstance(part._data, list) and isinstance(part._data[0], Cloud) for part in parts}) > 1:
        raise InputError("Some of the measures are clouds, and others are not. Give one kind.")
    return stacked([replace(part, _data=part.load()) for part in parts], names)


def many(given: Any, reading: Reading) -> Collection:
    given = _plain(given)
    if _is_frame(given):
        reading.allow_only("a data frame", *TABLE_OPTIONS)
        return measures_in(from_frame(given, reading), is_alone=True)
    if annotated.is_annotated(given):
        return annotated.measures_in(given, reading, "the AnnData")
    if reading.form not in (None, "stack"):
        raise InputError(f"The form {reading.form!r} is for files and frames. Reshape the array, or use dot.Cloud.")
    is_array = hasattr(given, "shape") and not (is_sparse(given) or volumes.is_image(given))
    reading.allow_only(f"an object of type {type(given).__name__}", "form", *["along"] * is_array)
    if isinstance(given, Mapping) and not is_xarray(given):
        return replace(_each(list(given.values())), labels=list(map(str, given)))
    if isinstance(given, list | tuple):
        return _each(list(given))
    if is_sparse(given) and given.ndim == 2:
        return Collection(sparse_rows(given))
    if volumes.is_image(given):
        return volumes.from_image(given)
    if hasattr(given, "npartitions") and hasattr(given, "columns"):
        raise InputError("Expected measures, but got a Dask data frame. Pass frame.to_dask_array(lengths=True).")
    if not (is_array or isinstance(given, Collection | Cloud) or is_xarray(given) or hasattr(given, "__array__")):
        hint = " Make a list of it." if isinstance(given, Iterator | Set) or hasattr(given, "__iter__") else ""
        raise InputError(f"Expected the measures to be {_TAKEN}, but got {type(given).__name__}.{hint}")
    return collect(measures_first(given, reading.along, "the input") if is_array else given)
