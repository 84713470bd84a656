"""Writing one array of a result as .npy, CSV or an image."""

import contextlib
import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.locations import absolute, require_writable

ARRAY_ENDINGS = (".npy", ".csv", ".png", ".tif", ".tiff")
PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_STRIP_NUMBERS = 2**23


def check_file(path: str | os.PathLike[str], endings: Sequence[str]) -> None:
    if Path(path).suffix.lower() not in endings:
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
    ending = Path(path).suffix.lower()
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
