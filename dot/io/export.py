"""Writing one array of a result as .npy, CSV, an image, NIfTI or NetCDF."""

import contextlib
import csv
import importlib.util
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.io.locations import absolute, require_writable

CURVATURE_ENDINGS = (".curv", ".thickness", ".sulc", ".area", ".volume")
MAP_ENDINGS = (".gii", ".gii.gz", ".mgz", ".mgh", *CURVATURE_ENDINGS)
GRID_ENDINGS = (".nii", ".nii.gz", ".nc", *MAP_ENDINGS)
ARRAY_ENDINGS = (".npy", ".csv", ".png", ".tif", ".tiff", *GRID_ENDINGS)
PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_STRIP_NUMBERS = 2**23


def ending_of(path: str | os.PathLike[str]) -> str:
    name = os.fspath(path).lower()
    return name[-7:] if name.endswith((".nii.gz", ".gii.gz")) else Path(name).suffix


def check_file(path: str | os.PathLike[str], endings: Sequence[str]) -> None:
    if ending_of(path) not in endings:
        raise InputError(f"Cannot write {path}: expected a name that ends in {', '.join(endings)}.")
    require_writable(path, is_file=True)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a place to write. The file appears whole or not at all."""
    target = Path(absolute(path))
    partial = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def as_text(label: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless a quote comes first."""
    return (
        f"'{label}"
        if label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r", "\n"))
        else label
    )


def _strips(values: HostArray) -> Iterator[tuple[int, HostArray]]:
    rows = max(1, _STRIP_NUMBERS * len(values) // values.size)
    return ((start, np.asarray(values[start : start + rows])) for start in range(0, len(values), rows))


def _write_csv(path: Path, values: HostArray, name: str, labels: Sequence[Sequence[str]]) -> None:
    # Excel needs the mark to see UTF-8; other programs are better off without.
    encoding = "utf-8" if all(label.isascii() for side in labels for label in side) else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        if labels:
            writer.writerow([name, *map(as_text, labels[1])] if len(labels) == 2 else ["label", name])
        for start, strip in _strips(values):
            for number, row in enumerate(strip.reshape(len(strip), -1).tolist(), start):
                writer.writerow([as_text(labels[0][number]), *row] if labels else row)


def export(path: str | os.PathLike[str], values: HostArray, name: str, labels: Sequence[Sequence[str]] = ()) -> None:
    """`labels` has those of the rows, and for a matrix those of the columns. `values` may be a Dask array."""
    check_file(path, ARRAY_ENDINGS)
    if (ending := ending_of(path)) in GRID_ENDINGS:
        raise InputError(f"Cannot write {name} as {ending}, which is for a barycenter. Use .npy or .csv.")
    if ending != ".npy" and values.ndim not in ((1, 2) if ending == ".csv" else (2,)):
        raise InputError(f"Cannot write {name}, of shape {values.shape}, as {ending}. Use .npy.")
    with replacing(path) as partial:
        if ending == ".csv":
            _write_csv(partial, values, name, labels)
        elif ending == ".npy":
            with partial.open("wb") as file:
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for _, strip in _strips(values):
                    file.write(strip.tobytes())
        else:
            from PIL import Image

            pixels = np.nan_to_num(np.asarray(values, dtype=float), posinf=0, neginf=0)
            # A TIFF keeps the values; a PNG has 16 bits, with the largest value white.
            scaled = np.rint(np.maximum(pixels, 0) / (pixels.max() or 1) * 65535).astype(np.uint16)
            Image.fromarray(scaled if ending == ".png" else pixels.astype(np.float32)).save(partial)


def write_table(path: str | os.PathLike[str], array: Any) -> None:
    """Write a DataArray as CSV, with a row for each entry and a column for each coordinate."""
    table = (array if array.ndim else array.expand_dims("entry")).to_dataframe().reset_index()
    table = table.rename(columns=as_text).apply(
        lambda own: own if own.dtype.kind in "biufMm" else own.astype(str).map(as_text)
    )
    text = table.to_csv(index=False, lineterminator="\n")
    with replacing(path) as partial:
        partial.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def write_colours(path: str | os.PathLike[str], values: HostArray) -> None:
    """Red, green and blue along the last axis, with the largest value as the brightest."""
    from PIL import Image

    check_file(path, (".png",))
    with replacing(path) as partial:
        Image.fromarray(np.rint(values / values.max() * 255).astype(np.uint8)).save(partial)


def require_nifti(axes: int, is_of_points: bool) -> None:
    if is_of_points or axes not in (2, 3):
        raise InputError("NIfTI holds a barycenter on a grid of two or three axes, and this is none. Use .nc or .npy.")
    if importlib.util.find_spec("nibabel") is None:
        raise InputError("Writing NIfTI needs nibabel: install dask-ot with the extra [formats].")


def write_nifti(
    path: str | os.PathLike[str], values: HostArray, affine: HostArray, unit: str, frame: int | None
) -> None:
    """`frame` is the code of the world that the affine leads to."""
    import nibabel

    image = nibabel.Nifti1Image(np.asarray(values), affine)
    if frame:
        image.set_sform(affine, frame)
    image.header.set_xyzt_units(unit)
    with replacing(path) as partial:
        image.to_filename(partial)


def write_netcdf(path: str | os.PathLike[str], dataset: Any) -> None:
    # SciPy's classic format needs no extra, but holds no variable beyond 2 GiB.
    engine = "h5netcdf" if importlib.util.find_spec("h5netcdf") else "scipy"
    with replacing(path) as partial:
        dataset.to_netcdf(partial, engine=engine)
