"""NIfTI and MRC volumes, with their spacing and their orientation."""

import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.bins import Bins
from dot.geometry.orientation import Orientation, same_spacing
from dot.io.arrays import Source, check_header
from dot.io.collection import Collection
from dot.io.options import parsing

SHEARED = "The axes of {} are not at right angles. Resample it, or give a dot.Grid (--spacing) to take them so."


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


def nifti_source(image: Any, path: str) -> Source:
    import nibabel

    check_header(path, image.shape, image.get_data_dtype())
    if math.prod(image.shape[4:]) > 1:
        raise InputError(f"Expected {path} to have at most four axes, but its shape is {image.shape}.")
    is_series = math.prod(image.shape[3:]) > 1
    shape = tuple(map(int, (image.shape[3], *image.shape[:3]) if is_series else image.shape[:3]))
    header = image.header
    affine = header.get_best_affine() if image.affine is None else image.affine
    axes = affine[:3, :3]
    lengths = np.linalg.norm(axes, axis=0)
    zooms = tuple(float(str(zoom)) for zoom in header.get_zooms()[:3])
    steps = tuple(map(_short, lengths[: len(zooms)]))  # the affine counts, but the zooms are not rounded by its turn
    codes = "".join(map(str, nibabel.aff2axcodes(affine)))
    is_nifti = hasattr(header, "get_sform")
    unit = header.get_xyzt_units()[0] if is_nifti else "mm"
    frame = int(header["sform_code"] or header["qform_code"]) if is_nifti else 0
    corner = affine[:3] @ [-0.5, -0.5, -0.5, 1]
    orientation = Orientation(axes / np.maximum(lengths, 1e-300), codes, unit, corner, affine, frame)
    doubt = SHEARED.format(shown(path)) if orientation.is_sheared else None
    bins = Bins(zooms if same_spacing(zooms, steps) else steps, orientation=orientation, is_grid=True, doubt=doubt)
    return Source(
        shape, partial(_read_nifti, path, shape, is_series), f"NIfTI volume ({codes}, {unit})", is_series, bins
    )


def from_image(image: Any) -> Collection:
    source = nifti_source(image, "the image")
    data = _volumes_of(np.asarray(image.dataobj), source.shape, bool(source.is_stack), slice(None))
    return Collection(data if source.is_stack else data[None], _bins=source.bins)


def _read_mrc(path: str, rows: slice) -> HostArray:
    import mrcfile

    with parsing(path), mrcfile.mmap(path) as file:
        return np.array(file.data[rows])


def _is_stack(file: Any, path: str) -> bool | None:
    """The space group 0 should mean a stack of images, but RELION and others give it to volumes too."""
    shape = file.data.shape
    if len(shape) != 3 or path.lower().endswith(".mrcs"):
        return len(shape) > 2
    if not file.is_image_stack() or file.header.mz == 1:
        return bool(file.is_image_stack())
    return False if len(set(shape)) == 1 or path.lower().endswith((".map", ".rec")) else None


def mrc(path: str, variable: str | None) -> Source:
    """Its axes are sections, rows and columns, and the header says which of x, y and z each one is."""
    import mrcfile

    with mrcfile.mmap(path) as file:
        shape = file.data.shape
        check_header(path, shape, file.data.dtype)
        is_stack = _is_stack(file, path)
        numbers = [int(file.header[name]) for name in ("maps", "mapr", "mapc")]
        if sorted(numbers) != [1, 2, 3] or any(abs(angle - 90) > 1e-3 for angle in file.header.cellb.tolist() if angle):
            raise InputError(f"The axes of {shown(path)} are not three at right angles. Resample it onto a cubic grid.")
        letters = ["xyz"[number - 1] for number in numbers[-len(shape) :]]
        with np.errstate(all="ignore"):
            steps = {letter: _short(file.voxel_size[letter]) for letter in letters}
        starts = dict(zip(numbers, (int(file.header[f"n{axis}start"]) for axis in "zyx"), strict=True))
        origin = np.array(file.header.origin.tolist())
    if is_stack and len(shape) == 3 and not 0 < steps[letters[0]] < math.inf:
        del steps[letters[0]]
    spacing = tuple(steps.values()) if all(0 < step < math.inf for step in steps.values()) else None
    sizes = np.array([steps.get(letter, 0.0) if spacing else 1.0 for letter in "xyz"])
    # A map says where it begins by its origin, or else by the numbers of its first voxels.
    corner = (origin if origin.any() else sizes * [starts[number] for number in (1, 2, 3)]) - sizes / 2
    is_images = bool(is_stack) and len(shape) == 3
    orientation = Orientation(np.eye(3), "".join(letters[is_images:]), "Å", None if is_images else corner)
    bins = Bins(spacing, orientation=orientation, is_grid=True)
    return Source(shape, partial(_read_mrc, path), f"MRC data ({orientation.codes}, Å)", is_stack, bins)
