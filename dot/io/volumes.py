"""NIfTI and MRC volumes, with their spacing and their orientation."""

import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io.arrays import Source, check_header
from dot.io.collection import Collection
from dot.io.options import parsing
from dot.io.orientation import Orientation


def _short(step: Any) -> float:
    """0.7, not its float32 neighbour."""
    return float(str(np.float32(step)))


def is_image(given: Any) -> bool:
    """Whether it is one of nibabel."""
    return hasattr(given, "dataobj") and hasattr(given, "affine")


def _volumes_of(data: Any, shape: tuple[int, ...], is_series: bool, rows: slice) -> HostArray:
    if is_series:
        return np.moveaxis(data[:, :, :, rows], 3, 0).reshape(-1, *shape[1:])
    return np.reshape(data, shape)[rows]


def _read_nifti(path: str, shape: tuple[int, ...], is_series: bool, rows: slice) -> HostArray:
    import nibabel

    with parsing(path):
        return _volumes_of(nibabel.load(path).dataobj, shape, is_series, rows)


def _opened(image: Any, path: str) -> Source:
    import nibabel

    check_header(path, image.shape, image.get_data_dtype())
    if math.prod(image.shape[4:]) > 1:
        raise InputError(f"Expected {path} to have at most four axes, but its shape is {image.shape}.")
    is_series = math.prod(image.shape[3:]) > 1
    shape = tuple(map(int, (image.shape[3], *image.shape[:3]) if is_series else image.shape[:3]))
    spacing = tuple(float(str(zoom)) for zoom in image.header.get_zooms()[:3])
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    axes = affine[:3, :3]
    codes = "".join(map(str, nibabel.aff2axcodes(affine)))
    unit = image.header.get_xyzt_units()[0] if hasattr(image.header, "get_xyzt_units") else "mm"
    orientation = Orientation(axes / np.maximum(np.linalg.norm(axes, axis=0), 1e-300), codes, unit, affine)
    read = partial(_read_nifti, path, shape, is_series)
    return Source(shape, read, f"NIfTI volume ({codes}, {unit})", is_series, spacing, orientation=orientation)


def nifti(path: str, variable: str | None) -> Source:
    import nibabel

    return _opened(nibabel.load(path), path)


def from_image(image: Any) -> Collection:
    source = _opened(image, "the image")
    data = _volumes_of(np.asarray(image.dataobj), source.shape, source.is_stack, slice(None))
    return Collection(data if source.is_stack else data[None], spacing=source.spacing, _orientation=source.orientation)


def _read_mrc(path: str, rows: slice) -> HostArray:
    import mrcfile

    with parsing(path), mrcfile.mmap(path) as file:
        return np.array(file.data[rows])


def mrc(path: str, variable: str | None) -> Source:
    """Its axes are sections, rows and columns, and the header says which of x, y and z each one is."""
    import mrcfile

    with mrcfile.mmap(path) as file:
        shape = file.data.shape
        check_header(path, shape, file.data.dtype)
        is_stack = file.is_image_stack() or file.is_volume_stack() or (path.endswith(".mrcs") and len(shape) == 3)
        numbers = [int(file.header[name]) for name in ("maps", "mapr", "mapc")]
        if sorted(numbers) != [1, 2, 3] or any(abs(angle - 90) > 1e-3 for angle in file.header.cellb.tolist() if angle):
            raise InputError(f"The axes of {shown(path)} are not three at right angles. Resample it onto a cubic grid.")
        letters = ["xyz"[number - 1] for number in numbers[is_stack - len(shape) :]]
        with np.errstate(all="ignore"):
            steps = tuple(_short(file.voxel_size[letter]) for letter in letters)
    spacing = steps if all(0 < step < math.inf for step in steps) else None
    orientation = Orientation(np.eye(3), "".join(letters), "Å")
    kind = f"MRC data ({orientation.codes}, Å)"
    return Source(shape, partial(_read_mrc, path), kind, is_stack, spacing, orientation=orientation)
