"""Reading measures from files, for Python and the command line alike."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.names import is_xarray
from dot.geometry.spaces import Cloud
from dot.io import arrays, images, shapes, tiff, volumes
from dot.io.annotated import read_h5ad
from dot.io.arrays import Source
from dot.io.changes import with_missing_as_zero
from dot.io.collection import Collection, check_size, has_clouds, has_shapes, part, shape_of
from dot.io.given import TABLE_OPTIONS, many
from dot.io.listing import listed
from dot.io.locations import is_url
from dot.io.meshes import points_in
from dot.io.objects import stacked
from dot.io.options import Reading, parsing
from dot.io.resize import resized_collection, target_shape
from dot.io.samples import read_sample
from dot.io.stacks import from_arrays, require_alike, stems
from dot.io.surface_maps import nifti_or_cifti, surface_map
from dot.io.table import open_table
from dot.io.table_measures import measures_in
from dot.io.table_numbers import table_of_numbers

_OPENERS = {
    "npy": arrays.npy,
    "npz": arrays.npz,
    "zarr": arrays.zarr_store,
    "hierarchical": arrays.hierarchical,
    "matlab": arrays.matlab,
    "nifti": nifti_or_cifti,
    "mrc": volumes.mrc,
    "surface": surface_map,
}
_OPTIONS = {
    "table": (*TABLE_OPTIONS, "variable", "header", "decimal", "encoding"),
    "anndata": ("form", "variable", "group", "weight", "components"),
    "image": ("form", "invert"),
    "tiff": ("form", "invert", "channel", "along"),
    "npy": ("form", "along"),
    "nifti": ("form", "variable"),
    "mrc": ("form",),
    "surface": ("form",),
    "points": ("form",),
}
_IN_MEMORY = ("table", "anndata", "points")


def read_object(given: Any, reading: Reading) -> Collection:
    if reading.form == "shape":
        return shapes.from_clouds(read_object(given, replace(reading, form="cloud", is_for_shapes=True)), reading)
    return _first(_adjusted(many(given, reading), reading), reading.count)


def _adjusted(collection: Collection, reading: Reading) -> Collection:
    if reading.missing == "zero":
        collection = with_missing_as_zero(collection)
    return collection if reading.resize is None else resized_collection(collection, reading.resize)


def _first(collection: Collection, count: int | None) -> Collection:
    if count is not None and count > len(collection):
        raise InputError(f"The input has {len(collection)} measures, but count is {count}.")
    return collection if count is None else part(collection, 0, count)


def read_sources(sources: Sequence[str], reading: Reading, as_one: bool = False) -> Collection:
    """With `as_one`, a file is by default one measure and not a stack."""
    if not sources:
        raise InputError("Expected at least one file to read.")
    if reading.form == "shape":
        clouds = read_sources(sources, replace(reading, form="cloud", is_for_shapes=True), as_one)
        return replace(shapes.from_clouds(clouds, reading), _labelled=None)
    picks = [_pick(source) for source in sources]
    if len(sources) == 1 and (picks[0][1] is not None or sources[0].startswith("sample:")):
        collection = _picked(*picks[0], reading)
    elif any(number is not None or source.startswith("sample:") for source, number in picks):
        collection = _joined(
            [read_sources([source], replace(reading, count=None), True) for source in sources], sources
        )
    else:
        collection = _from_files(sources, reading, as_one)
    if picks[0][1] is not None:
        return collection
    return replace(_first(collection, reading.count), _labelled=partial(read_labelled, sources, reading))


def read_labelled(sources: Sequence[str], reading: Reading) -> Any:
    """Return a variable of NetCDF or Zarr datasets as one lazy DataArray, or None if the sources are anything else."""
    if any(source.startswith("sample:") or _pick(source)[1] is not None for source in sources):
        return None
    if replace(reading, variable=None, missing=None, along=None, groups=None, keeps_colours=False) != Reading():
        return None
    arrays = []
    for source in sources:
        with parsing(source, "s3" if is_url(source) else "formats"):
            for path, kind in listed(source)[0]:
                opener = open_array(path, kind, reading).chunked if kind in ("hierarchical", "zarr") else None
                if opener is None or not is_xarray(array := opener()) or str(array.dims[0]).startswith("phony_dim"):
                    return None
                arrays.append(array)
    if len(arrays) > 1:
        import xarray

        try:
            options: Any = {"join": "exact", "coords": "minimal", "compat": "override", "combine_attrs": "override"}
            arrays = [xarray.combine_by_coords([each.rename("values") for each in arrays], **options)["values"]]
        except ValueError:
            return None  # each file is then one measure
    return arrays[0].fillna(0) if reading.missing == "zero" else arrays[0]


def _pick(source: str) -> tuple[str, int | None]:
    found = re.fullmatch(r"(.+)#([0-9]+)", source)
    return (found[1], int(found[2])) if found and not os.path.exists(source) else (source, None)


def _picked(source: str, number: int | None, reading: Reading) -> Collection:
    if source.startswith("sample:"):
        whole = read_sample(source.removeprefix("sample:"), reading, (number or 0) + 1)
    else:
        whole = _from_files([source], reading, False)
    if number is not None and number >= len(whole):
        raise InputError(f"{shown(source)} has {len(whole)} measures, numbered from 0, so there is no number {number}.")
    return (
        whole
        if number is None
        else replace(part(whole, number, number + 1), notes=[*whole.notes, f"Took number {number}."])
    )


def open_array(path: str, kind: str, reading: Reading) -> Source:
    with parsing(path):
        if kind == "image":
            return tiff.tiff(path, reading) if tiff.is_tiff(path) else images.image(path, reading)
        return _OPENERS[kind](path, reading.variable)


def _from_files(sources: Sequence[str], reading: Reading, as_one: bool) -> Collection:
    files = list[tuple[str, str]]()
    notes = list[str]()
    for source in sources:
        with parsing(source, "s3" if is_url(source) else "formats"):
            found, skipped, is_named = listed(source)
        files = files + found
        notes = notes + skipped
    paths = [path for path, _ in files]
    is_alone = len(sources) == 1 and is_named and not as_one
    if reading.form == "distances":
        return _joined([_from_distances(path, kind, reading) for path, kind in files], paths)
    for kind, path in {"tiff" if tiff.is_tiff(path) else kind: path for path, kind in files}.items():
        reading.allow_only(path, *_OPTIONS.get(kind, ("form", "variable", "along")))
        if reading.form == "columns" and kind != "table":
            raise InputError(f"The form columns is for tables, which {shown(path)} is not. For an array, give --along.")
    if reading.form == "cloud" or any(kind in _IN_MEMORY for _, kind in files):
        collection = _joined([_in_memory(path, kind, reading, is_alone) for path, kind in files], paths)
    else:
        opened = [open_array(path, kind, reading) for path, kind in files]
        if reading.keeps_colours and reading.resize is not None and opened[0].kind.endswith("image"):
            reading = replace(reading, resize=(*target_shape(reading.resize, opened[0].shape[-3:-1]), 3))
        collection = from_arrays(opened, paths, reading, is_alone)
        if files[0][1] == "image" and not reading.invert:
            notes += images.ink_hint(opened[0])
    return _adjusted(replace(collection, notes=collection.notes + notes), reading)


def _in_memory(path: str, kind: str, reading: Reading, is_alone: bool) -> Collection:
    with parsing(path):
        if kind == "table":
            return measures_in(open_table(path, reading), is_alone)
        if kind == "anndata":
            return read_h5ad(path, reading)
        if kind == "points":
            if reading.form not in (None, "cloud"):
                raise InputError(f"{shown(path)} holds a cloud, so the form {reading.form!r} does not apply.")
            return _as_clouds(points_in(path), path)
    source = open_array(path, kind, reading)
    if reading.form != "cloud":
        return from_arrays([source], [path], reading, is_alone)
    if kind in ("image", "nifti", "mrc") or len(source.shape) > 3:
        raise InputError(f"Cannot read {shown(path)} as clouds: expected an array of shape (n, d) or (m, n, d).")
    check_size((1, *source.shape), shown(path))
    return _as_clouds(source.read(slice(None)), path)


def _from_distances(path: str, kind: str, reading: Reading) -> Collection:
    reading.allow_only("a matrix of distances", "form", *["variable"] * (kind not in ("table", "npy")))
    if kind not in ("table", "npy", "npz", "zarr", "hierarchical", "matlab") or reading.resize or reading.missing:
        raise InputError(f"Expected {shown(path)} to be a table or an array of distances, which is taken as it is.")
    with parsing(path):
        if kind == "table":
            matrices = table_of_numbers(path, is_costs=True)
        else:
            check_size((1, *(source := open_array(path, kind, reading)).shape), shown(path))
            matrices = source.read(slice(None))
    found = shapes.from_matrices(matrices, path)
    return Collection(found, None if matrices.ndim == 3 else stems([path]))


def _as_clouds(points: HostArray, path: str) -> Collection:
    try:
        clouds = [Cloud(each) for each in (points if points.ndim == 3 else [points])]
    except InputError as error:
        raise InputError(f"{shown(path)}: {error}") from None
    return Collection(
        clouds, None if points.ndim == 3 else stems([path]), notes=[f"{PurePath(path).name}: points by row."]
    )


def _joined(parts: list[Collection], paths: Sequence[str]) -> Collection:
    if len(parts) == 1:
        return parts[0]
    require_alike(
        ["clouds" if has_clouds(each) else "histograms" for each in parts], paths, "measures that are", "Give one kind."
    )
    loaded = [each.load() for each in parts]
    if has_clouds(parts[0]) and not has_shapes(parts[0]):
        require_alike([clouds[0].points.shape[1] for clouds in loaded], paths, "dimension", "Give one kind.")
    elif not has_clouds(parts[0]):
        require_alike([shape_of(each, 0) for each in parts], paths, "shape", "Leave it out.")
    labels = [
        label
        for each, stem in zip(parts, stems(paths), strict=True)
        for label in (
            [stem]
            if len(each) == 1 and "#" not in stem
            else each.labels or [f"{stem}#{number}" for number in range(len(each))]
        )
    ]
    # Files that were read alike need one note.
    notes = list({note.partition(": ")[2] or note: note for each in reversed(parts) for note in each.notes}.values())
    joined = stacked(
        [replace(each, _data=data) for each, data in zip(parts, loaded, strict=True)], list(map(shown, paths))
    )
    return replace(joined, labels=labels, notes=notes)
