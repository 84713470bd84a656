"""Arrays in files: .npy, .npz, Zarr, NetCDF, HDF5 and .mat. Opening one reads only its header."""

import json
import math
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.bins import Bins
from dot.geometry.spaces import is_sparse
from dot.io.collection import MAX_MEASURES, check_stored, refuse_pickle
from dot.io.datasets import on_a_globe, open_variable
from dot.io.locations import filesystem, is_url, names_in, open_file, storage_options
from dot.io.options import choose, parsing

MAX_PACKED_BYTES = 2**32  # an .npz member cannot be read in parts
_MAX_NUMBERS = 2**44
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))
_BOUNDS = re.compile(r".+_(bnds|bounds)")


@dataclass
class Source:
    """One array. ``read(rows)`` reads a slice of its first axis, and can be sent to a worker."""

    shape: tuple[int, ...]
    read: Callable[[slice], HostArray]
    kind: str
    is_stack: bool | None = True  # whether, given alone, its first axis counts measures; None if that is unclear
    bins: Bins = field(default_factory=Bins)
    chunked: Callable[[], Any] | None = None  # the same as a Zarr or xarray array, with its own chunks
    labels: list[str] | None = None  # of the measures in a stack
    is_ordered: bool = False  # whether its reader has already put the axis that the user chose in front
    sparse: Any = None  # the same as a SciPy matrix


def in_memory(array: Any, kind: str) -> Source:
    """Of an array or a SciPy matrix that its format cannot give in parts."""
    if not is_sparse(array):
        return Source(array.shape, array.__getitem__, kind, chunked=lambda: array)
    rows = array.reshape(1, -1).tocsr() if array.ndim == 1 else array.tocsr()
    return Source(rows.shape, lambda some: rows[some].toarray(), f"sparse {kind}", sparse=rows)


def check_header(path: str, shape: tuple[int, ...], dtype: Any) -> None:
    if np.dtype(dtype).kind not in "biuf":
        note = " Objects are never unpickled." if np.dtype(dtype).kind == "O" else ""
        raise InputError(f"Expected {shown(path)} to hold real numbers, but the type is {dtype}.{note}")
    if not shape or 0 in shape:
        raise InputError(f"{shown(path)} holds no measure: its shape is {shape}.")
    if math.prod(shape) > _MAX_NUMBERS or max(shape) > 20 * MAX_MEASURES:
        raise InputError(f"Too large: {shown(path)} claims the shape {shape}.")


def _npy_header(file: IO[bytes], path: str, size: int) -> tuple[tuple[int, ...], bool, Any]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    header = (np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0)(file)
    shape, _, dtype = header
    check_header(path, shape, dtype)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(f"{shown(path)} claims the shape {shape}, but is too short for that. It may be cut off.")
    return header


def _read_npy(path: str, rows: slice) -> HostArray:
    with parsing(path):
        if not is_url(path):
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[rows])
        files, name = filesystem(path)
        with files.open(name) as file:
            shape, is_fortran, dtype = _npy_header(file, path, files.size(name))
            if is_fortran:
                return np.frombuffer(file.read(), dtype).reshape(shape, order="F")[rows]
            start, stop, _ = rows.indices(shape[0])
            step = math.prod(shape[1:]) * dtype.itemsize
            file.seek(start * step, 1)
            return np.frombuffer(file.read((stop - start) * step), dtype).reshape(-1, *shape[1:])


def npy(path: str, variable: str | None) -> Source:
    files, name = filesystem(path)
    with files.open(name) as file:
        return Source(_npy_header(file, path, files.size(name))[0], partial(_read_npy, path), "NumPy array")


def _read_npz(path: str, member: str, rows: slice) -> HostArray:
    with parsing(path), open_file(path) as file, np.load(file, allow_pickle=False) as archive:
        return archive[member][rows].copy()


def _sparse_npz(path: str, archive: zipfile.ZipFile, file: IO[bytes]) -> Source:
    from scipy import sparse

    if (size := sum(member.file_size for member in archive.infolist())) > MAX_PACKED_BYTES:
        raise InputError(f"Too large: {shown(path)} unpacks to {size:,} bytes. Beyond 4 GiB, use Zarr.")
    file.seek(0)
    return _checked_matrix(path, sparse.load_npz(file), "matrix")


def _checked_matrix(path: str, array: Any, kind: str) -> Source:
    check_header(path, array.shape, array.dtype)
    if hasattr(array, "check_format"):
        array.check_format()  # SciPy trusts the indices
    return in_memory(array, kind)


def npz(path: str, variable: str | None) -> Source:
    with open_file(path) as file, zipfile.ZipFile(file) as archive:
        if variable is None and {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            return _sparse_npz(path, archive, file)
        member = choose([each[:-4] for each in archive.namelist() if each.endswith(".npy")], variable, path, "array")
        if (size := archive.getinfo(f"{member}.npy").file_size) > MAX_PACKED_BYTES:
            raise InputError(f"Too large: {shown(path)} unpacks to {size:,} bytes. Beyond 4 GiB, use .npy or Zarr.")
        with archive.open(f"{member}.npy") as packed:
            shape = _npy_header(packed, path, size)[0]

    def chunked() -> Any:  # one task unpacks it for all
        import dask
        import dask.array as da

        return da.from_delayed(dask.delayed(_read_npz)(path, member, slice(None)), shape, dtype=float)

    return Source(shape, partial(_read_npz, path, member), f"array {member!r}", chunked=chunked)


def read_rows(opener: Callable[[], Any], path: str, rows: slice) -> HostArray:
    with parsing(path):
        return np.asarray(opener()[rows])


def _refuse_pickles(path: str) -> None:
    """xarray reads coordinates as it opens a group, so look at the metadata first."""
    files, root = filesystem(path)
    for name in filter(files.exists, [f"{root}/.zarray", *(f"{root}/{each}/.zarray" for each in names_in(path))]):
        metadata = json.loads(files.cat_file(name))
        codecs = [metadata.get("compressor"), *(metadata.get("filters") or ())]
        refuse_pickle([codec.get("id") for codec in codecs if codec], shown(path))


def _zarr_array(path: str) -> Any:
    import zarr

    array = zarr.open_array(path, mode="r", storage_options=storage_options(path))
    check_stored(array, shown(path))
    return array


def _variable(
    path: str, kind: str, found: dict[str, tuple[Any, Any]], variable: str | None, opener: Callable[..., Any]
) -> Source:
    """`found` has the shape and type of each array that is not a coordinate."""
    numeric = [name for name, (shape, dtype) in found.items() if shape and np.dtype(dtype).kind in "biuf"]
    # By the CF conventions, the edges of a coordinate's cells are variables too.
    numeric = [name for name in numeric if not _BOUNDS.fullmatch(name)] or numeric
    numeric = ["barycenter"] if {"barycenter", "distance"} <= set(numeric) else numeric  # as our own results have them
    name = choose(list(found) if variable in found else numeric, variable, path, "array of numbers")
    check_header(path, *found[name])
    array = partial(opener, name)
    return Source(found[name][0], partial(read_rows, array, path), f"{kind} variable {name!r}", chunked=array)


def _zarr_member(path: str, has_dimensions: bool, name: str) -> Any:
    return open_variable(path, name, "zarr", consolidated=False) if has_dimensions else _zarr_array(f"{path}/{name}")


def _barycenter_on_a_globe(path: str, is_density: bool) -> Any:
    latitude, longitude = (_zarr_array(f"{path}/space_{name}")[...] for name in ("latitude", "longitude"))
    return on_a_globe(_zarr_member(path, True, "barycenter"), latitude, longitude, is_density)


def zarr_store(path: str, variable: str | None) -> Source:
    import zarr

    _refuse_pickles(path)
    node = (
        zarr.open(path, mode="r", use_consolidated=False, storage_options=storage_options(path))
        if _is_group(path)
        else _zarr_array(path)
    )
    if isinstance(node, zarr.Array):
        if variable is not None:
            raise InputError(f"{shown(path)} is a single array, so --variable does not apply.")
        check_header(path, node.shape, node.dtype)
        array = partial(_zarr_array, path)
        return Source(node.shape, partial(read_rows, array, path), "Zarr array", chunked=array)
    if node.attrs.get("format") == "dask-ot" and node.attrs["kind"] == "barycenter" and variable is None:
        source = zarr_store(path, "barycenter")
        source.is_stack = False
        if (settings := node.attrs["settings"]).get("space") == "globe" and len(source.shape) == 2:
            source.chunked = partial(_barycenter_on_a_globe, path, bool(settings.get("density")))
        return source
    arrays = dict(node.arrays())
    for name, array in arrays.items():
        check_stored(array, f"{shown(path)}/{name}")
    dimensions = {
        name: getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        for name, array in arrays.items()
    }
    found = {
        name: (array.shape, array.dtype) for name, array in arrays.items() if list(dimensions[name] or ()) != [name]
    }
    has_dimensions = all(dimensions[name] or not array.shape for name, array in arrays.items())
    return _variable(path, "Zarr", found, variable, partial(_zarr_member, path, has_dimensions))


def _is_group(path: str) -> bool:
    files, root = filesystem(path)
    if files.exists(f"{root}/zarr.json"):
        return bool(json.loads(files.cat_file(f"{root}/zarr.json")).get("node_type") == "group")
    return bool(files.exists(f"{root}/.zgroup"))


def hierarchical(path: str, variable: str | None) -> Source:
    """NetCDF 3 and 4, and plain HDF5."""
    with open_file(path) as file:
        if file.read(3) == b"CDF":
            import xarray

            with xarray.open_dataset(path, engine="scipy", decode_times=False) as dataset:
                found = {str(key): (array.shape, array.dtype) for key, array in dataset.data_vars.items()}
            return _variable(path, "NetCDF", found, variable, partial(open_variable, path, engine="scipy"))
        import h5netcdf  # noqa: F401  # xarray would not name it
        import h5py

        found = {}

        def note(key: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and not node.is_scale:
                found[key] = node.shape, node.dtype

        with h5py.File(file, "r") as opened:
            opened.visititems(note)
    opener = partial(open_variable, path, engine="h5netcdf", phony_dims="sort")
    return _variable(path, "HDF5", found, variable and variable.lstrip("/"), opener)


def _read_transposed(path: str, name: str) -> Any:
    """MATLAB's HDF5 files list an array's axes from the last."""
    array = open_variable(path, name, "h5netcdf", phony_dims="sort").data.T
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def matlab(path: str, variable: str | None) -> Source:
    from scipy import io

    with open_file(path) as file:
        if io.matlab.matfile_version(file)[0] < 2:
            found = [each for each, shape, kind in io.whosmat(file) if kind in _MATLAB_NUMBERS and math.prod(shape) > 1]
            chosen = choose(found, variable, path, "array of numbers")
            array = io.loadmat(file, variable_names=[chosen])[chosen]
            is_vector = array.ndim == 2 and 1 in array.shape and not is_sparse(array)
            return _checked_matrix(path, array.ravel() if is_vector else array, f"MATLAB variable {chosen!r}")
        import h5py

        with h5py.File(file, "r") as opened:
            kinds = {key: node.attrs.get("MATLAB_class", b"").decode() for key, node in opened.items()}
            found = [
                key for key, kind in kinds.items() if kind in _MATLAB_NUMBERS and getattr(opened[key], "size", 0) > 1
            ]
            chosen = choose(found, variable, path, "full array of numbers")
            check_header(path, opened[chosen].shape, opened[chosen].dtype)
    opener = partial(_read_transposed, path, chosen)
    return Source(opener().shape, partial(read_rows, opener, path), f"MATLAB variable {chosen!r}", chunked=opener)
