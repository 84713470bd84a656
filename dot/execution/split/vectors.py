"""Between the vectors of a split grid and the arrays of users and stores, which have the bins in the usual order."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from dot.arrays import HostArray, blockwise
from dot.arrays.blockwise import persisted, unique
from dot.arrays.functions import total
from dot.arrays.stored import is_persisted
from dot.geometry.slabs import reshaped
from dot.geometry.split_grid import SplitGrid
from dot.geometry.values import check_entries, check_masses, numbers
from dot.io.collection import Collection, Lazy, pieces
from dot.problems import fingerprints


def box_of(grid: SplitGrid) -> tuple[int, ...]:
    """About a slab's worth of bins that follow each other in the usual order. Such runs all have one length."""
    lengths = grid.lengths
    axis = next(axis for axis in range(len(lengths)) if math.prod(lengths[axis + 1 :]) <= grid.slab_bins)
    count = min(math.ceil(grid.slab_bins / math.prod(lengths[axis + 1 :])), lengths[axis])
    count = next(each for each in range(count, 0, -1) if axis == 0 or lengths[axis] % each == 0)
    return *[1] * axis, count, *lengths[axis + 1 :]


def _in_boxes(grid: SplitGrid, array: Any) -> Any:
    return array.rechunk((array.chunks[0], *box_of(grid)), method="tasks")


def in_usual_order(grid: SplitGrid, vectors: Any, side: int, shape: tuple[int, ...] | None = None) -> Any:
    """Rows of this `shape`, by default flat, in chunks that a Zarr array can have."""
    boxes = _in_boxes(grid, grid.to_grid(vectors, side))
    if shape is not None and tuple(length for length in shape if length > 1) == grid.lengths:
        return boxes.reshape(len(boxes), *shape)
    flat = reshaped(boxes, da.core.normalize_chunks((boxes.chunks[0], math.prod(box_of(grid))), vectors.shape))
    return flat if shape is None else flat.reshape(len(flat), *shape)


def _on_grid(grid: SplitGrid, array: Any, rows: int) -> Any:
    """A Dask array (m, *lengths), from one of any library that has a measure in each row."""
    is_flat = tuple(length for length in array.shape[1:] if length > 1) != grid.lengths
    boxes = da.core.normalize_chunks((rows, *box_of(grid)), (array.shape[0], *grid.lengths))
    chunks = (rows, math.prod(box_of(grid))) if is_flat else boxes
    if isinstance(array, np.ndarray | da.Array):
        array = array.reshape(array.shape[0], *((-1,) if is_flat else grid.lengths))
    if not isinstance(array, da.Array):
        array = da.from_array(array, chunks, name=unique("read"), fancy=False, meta=np.empty((0,) * array.ndim))
    return reshaped(array.rechunk(chunks, method="tasks"), boxes) if is_flat else array.rechunk({0: rows})


def in_slabs(grid: SplitGrid, array: Any, side: int, rows: int = 1) -> Any:
    """The inverse of `in_usual_order`."""
    return grid.from_grid(_on_grid(grid, array, rows), side)


def _as_array(measures: Collection) -> Any:
    if not isinstance(measures._data, Lazy):
        return measures._data
    shape = 1, *measures._data.shape[1:]
    return da.concatenate([da.from_delayed(piece, shape, float) for piece in pieces(measures, 1)])


def _checked(names: Sequence[str], block: Any, block_info: Any = None) -> HostArray:
    masses = numbers(block, "the measures", masked=0.0)
    first, *origin = (start for start, _ in block_info[0]["array-location"])
    for number, row in enumerate(masses, first):
        check_entries(row, names[number], origin)
    return masses


def _tops(block: HostArray) -> HostArray:
    return block.max(axis=1)


def masses_on(grid: SplitGrid, measures: Collection, names: Sequence[str], side: int, rows: int = 1) -> Any:
    """Checked, and with mass one."""
    given = _on_grid(grid, _as_array(measures), rows)
    checked = given.map_blocks(partial(_checked, names), name=unique("measures"), meta=np.empty((0,) * given.ndim))
    masses = persisted(grid.from_grid(checked, side))
    tops = blockwise.reduce_blocks(_tops, masses, join=np.maximum).get()
    for top, name in zip(tops, names, strict=True):
        check_masses(top, name)
    scaled = blockwise.map_blocks(np.divide, masses, tops[:, None])  # the sum itself could overflow
    return blockwise.map_blocks(np.divide, scaled, total(scaled)[:, None])


class _Digest:
    """A hash cannot be handed from task to task, so one task reads a measure from end to end, a piece at a time."""

    def __init__(self, size: int, vectors: list[list[Any]]) -> None:
        self.size = size
        self.vectors = vectors

    def __call__(self, *given: list[Any]) -> str:
        def read(piece: Any) -> HostArray:
            values = piece.compute(scheduler="synchronous") if blockwise.is_chunked(piece) else piece
            return numbers(values, "the measures", masked=0.0)

        return fingerprints.digest_in_pieces(*((self.size, map(read, own)) for own in self.vectors or given))


def digest_of(grid: SplitGrid, *measures: Collection) -> Any:
    """As `fingerprints.digest` gives for these single measures; for those not in memory, a task that will."""
    arrays = [_as_array(each) for each in measures]
    if not any(map(blockwise.is_chunked, arrays)):
        return _Digest(grid.shape[0], [[array] for array in arrays])()
    vectors = []
    for array in arrays:
        whole = _on_grid(grid, array, 1)
        # No piece may cut a stored chunk, which would then be read again for the next.
        height = whole.chunks[1] if isinstance(array, da.Array) else box_of(grid)[0]
        vectors.append(list(whole.rechunk((1, height, *grid.lengths[1:]), method="tasks").to_delayed().ravel()))
    if any(map(is_persisted, arrays)):
        return dask.delayed(_Digest(grid.shape[0], []), name=unique("digest"))(*vectors)
    return dask.delayed(_Digest(grid.shape[0], vectors), name=unique("digest"))()
