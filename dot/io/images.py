"""Images as masses: brightness from 0 to 1, times opacity."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.bins import Bins
from dot.io.arrays import Source
from dot.io.locations import open_file
from dot.io.options import Reading, parsing

MAX_PIXELS = 2**27  # of one picture, which is decoded whole
_LUMA = np.array([299, 587, 114])  # ITU-R BT.601, in thousandths so that grey stays exact
_ORIENTATION = 0x0112
_TURNED = (5, 6, 7, 8)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    with parsing(path), open_file(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our own limit applies
        try:
            image = Image.open(file)
        except Image.DecompressionBombError:
            raise InputError(f"Too large: {shown(path)} claims more than the limit of {MAX_PIXELS:,} pixels.") from None
        except UnidentifiedImageError:
            raise InputError(f"Cannot read {shown(path)}: it is not an image, or it is damaged.") from None
        yield image


def can_open(path: str) -> bool:
    try:
        with _opened(path):
            return True
    except InputError:
        return False


def _pixels(image: Any, page: int) -> HostArray:
    """(height, width) or (height, width, channels), the right way up."""
    from PIL import ImageOps

    image.seek(page)
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")) or (image.mode == "L" and "transparency" not in image.info):
        return np.asarray(image)
    return np.asarray(image.convert("RGBA"))


def masses_of(pixels: HostArray, invert: bool, has_colours: bool) -> HostArray:
    # Unsigned pixels of up to 16 bits have a white; for the others, the brightest one stands in.
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" and pixels.itemsize <= 2 else None
    values = pixels.astype(np.float64)
    opacity: Any = 1.0
    if has_colours:
        opacity = values[..., -1] / (white or 1) if values.shape[-1] in (2, 4) else 1.0
        values = values[..., :3] @ _LUMA / 1000 if values.shape[-1] >= 3 else values[..., 0]
    return opacity * ((white or np.nanmax(values)) - values if invert else values) / (white or 1)


def _page(image: Any, page: int, reading: Reading) -> HostArray:
    pixels = _pixels(image, page)
    if not reading.keeps_colours:
        return masses_of(pixels, reading.invert, pixels.ndim == 3)
    planes = [pixels[..., [colour, 3]] for colour in range(3)] if pixels.ndim == 3 else [pixels] * 3
    return np.stack([masses_of(plane, reading.invert, pixels.ndim == 3) for plane in planes], axis=-1)


def _read(path: str, pages: int, reading: Reading, rows: slice) -> HostArray:
    with _opened(path) as image:
        if pages == 1:
            return _page(image, 0, reading)[rows]
        frames = [_page(image, page, reading) for page in range(pages)[rows]]
        if len({frame.shape for frame in frames}) > 1:
            raise InputError(f"The pages of {shown(path)} differ in size.")
        return np.stack(frames)


def image(path: str, reading: Reading) -> Source:
    with _opened(path) as opened:
        # A camera's JPEG may carry a preview as a second frame.
        pages = 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1)
        shape = opened.size[::-1]
        require_small(path, shape)
        # Pillow has already turned the size of a TIFF.
        if opened.format != "TIFF" and opened.getexif().get(_ORIENTATION) in _TURNED:
            shape = shape[::-1]
    kind = "inverted image" if reading.invert else "image"
    shape = (*shape, 3) if reading.keeps_colours else shape
    read = partial(_read, path, pages, reading)
    return Source((pages, *shape) if pages > 1 else shape, read, kind, pages > 1, Bins(is_grid=True))


def require_small(path: str, shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] > MAX_PIXELS:
        raise InputError(
            f"Too large: {shown(path)} claims {shape[0]:,} x {shape[1]:,} pixels. The limit is {MAX_PIXELS:,}."
        )


def ink_hint(source: Source) -> list[str]:
    """A hint, if the first page is dark marks on a light or transparent ground."""
    if len(source.shape) - bool(source.is_stack) != 2:
        return []
    page = source.read(slice(0, 1))[0] if source.is_stack else source.read(slice(None))
    border = np.concatenate([page[0], page[-1], page[:, 0], page[:, -1]])
    is_paper = np.quantile(border, 0.1) > 0.7 * page.max() and page.min() < 0.5 * page.max()
    if is_paper or not page.any():
        return ["This looks like dark ink on white, where the paper would count as mass. If so, add --invert."]
    return []
