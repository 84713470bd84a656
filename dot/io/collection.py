"""Measures with what is known about them, in one form for Python's arrays and for files."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import on_gpu, to_host
from dot.errors import InputError
from dot.geometry.bins import Bins
from dot.geometry.names import Names, are_default, as_names
from dot.geometry.shapes import Shape
from dot.geometry.spaces import MAX_BINS, Cloud
from dot.geometry.values import is_missing

MAX_MEASURES = 10**7
_MOST_NAMES = 10_000
_MAX_CHUNKS = 10**6
_MOST_AT_HAND = 2**25  # numbers


def check_size(shape: Sequence[int], what: str) -> None:
    """`shape` is that of many measures. Headers can claim anything, so this comes before any read."""
    if shape[0] > MAX_MEASURES or math.prod(shape[1:]) > MAX_BINS:
        raise InputError(
            f"Too large: {what} claims {shape[0]:,} measure(s) of shape {tuple(shape[1:])}. "
            f"The limits are {MAX_MEASURES:,} measures and {MAX_BINS:,} bins each."
        )


def refuse_pickle(codecs: Sequence[str | None], what: str) -> None:
    if "pickle" in codecs:
        raise InputError(f"Refusing {what}: it holds pickled data, which can run code. Save it as plain numbers.")


def check_stored(array: Any, what: str) -> None:
    """Refuse a Zarr array that would run a pickle when it is read, or that has too many chunks to plan for."""
    metadata = getattr(array, "metadata", None)
    if metadata is None:
        return
    codecs = [*(getattr(metadata, "filters", None) or ()), getattr(metadata, "compressor", None)]
    refuse_pickle([getattr(codec, "codec_id", None) for codec in codecs], what)
    if math.prod(array.cdata_shape) > _MAX_CHUNKS:
        raise InputError(f"Too large: {what} claims shape {array.shape} in more than {_MAX_CHUNKS:,} chunks.")


def read_each(reads: list[Callable[[], HostArray]]) -> HostArray:
    return np.concatenate([read() for read in reads])


def read_changed(read: Callable[[], HostArray], change: Callable[[HostArray], HostArray]) -> HostArray:
    return change(read())


@dataclass(frozen=True)
class Lazy:
    """Measures in files. ``reader(start, stop)`` gives a small, picklable function that reads those."""

    shape: tuple[int, ...]
    reader: Callable[[int, int], Callable[[], HostArray]]
    sparse: Any = None  # the same as a CSR matrix, if that is where they come from

    def map(self, change: Callable[[HostArray], HostArray], shape: Sequence[int] | None = None) -> "Lazy":
        """With `change` applied to the measures as they are read, after which each has this `shape`."""
        whole = self.shape if shape is None else (self.shape[0], *shape)
        return Lazy(whole, lambda start, stop: partial(read_changed, self.reader(start, stop), change))


@dataclass(frozen=True)
class SparseRun:
    """Measures that wait as a CSR matrix, and are dense only while a task uses them."""

    rows: Any

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    def __getitem__(self, number: int) -> HostArray:
        return self.rows[[number]].toarray()[0]

    def __array__(self, *_: Any, **__: Any) -> HostArray:
        return self.rows.toarray()


@dataclass(frozen=True)
class Collection:
    """What `dot.read` returns, and every job accepts.

    Attributes
    ----------
    labels : list of str, or None
    spacing : tuple of float, or None
        The grid's spacing, where the file gives one.
    notes : list of str
        How the input was read.
    """

    _data: Any  # an array (m, *shape), a Lazy, or a list of Clouds or of arrays of several shapes
    labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    _bins: Bins = field(default_factory=Bins)
    _columns: dict[str, Any] = field(default_factory=dict)  # what else the input says of each measure
    _labelled: Callable[[], Any] | None = None  # opens the same as a DataArray, for a job along named dimensions

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self._bins.spacing

    def __len__(self) -> int:
        return len(self._data) if isinstance(self._data, list) else int(self._data.shape[0])

    def __repr__(self) -> str:
        kind = "shapes" if has_shapes(self) else "clouds" if has_clouds(self) else None
        return f"Collection({len(self)} {kind or f'measures of shape {shape_of(self, 0)}'})"

    def load(self) -> Any:
        """All measures in memory: an array of shape (m, ...), or a list of Clouds."""
        (piece,) = pieces(self, len(self))
        return piece.compute(scheduler="threads") if hasattr(piece, "compute") else piece

    def _ever_present(self) -> HostArray:
        """Return where some measure has a value."""
        is_present = np.zeros(shape_of(self, 0), bool)
        step = max(1, _MOST_AT_HAND // (8 * is_present.size))
        for start, stop in itertools.pairwise([0, *range(1, len(self), step), len(self)]):
            if not is_present.all():
                is_present |= ~to_host(is_missing(np.asarray(part(self, start, stop).load())).all(axis=0))
        return is_present


def _dense(rows: Any) -> HostArray:
    return rows.toarray()


def sparse_rows(matrix: Any) -> Lazy:
    """A SciPy matrix with a measure in each row. Only the rows of one chunk are ever dense."""
    rows = matrix.tocsr()
    check_size(rows.shape, "the input")
    return Lazy(rows.shape, lambda start, stop: partial(_dense, rows[start:stop]), rows)


def with_bins(collection: Collection, **changes: Any) -> Collection:
    return replace(collection, _bins=replace(collection._bins, **changes))


def has_clouds(collection: Collection) -> bool:
    return isinstance(collection._data, list) and isinstance(collection._data[0], Cloud)


def has_shapes(collection: Collection) -> bool:
    return has_clouds(collection) and isinstance(collection._data[0], Shape)


def shape_of(collection: Collection, number: int) -> tuple[int, ...]:
    data = collection._data
    if isinstance(data, list):
        return tuple(data[number].weights.shape if has_clouds(collection) else data[number].shape)
    return tuple(data.shape[1:])


def bin_names(collection: Collection) -> dict[int, Names]:
    """Those worth showing: along the axes whose bins have names that are not just their numbers or places."""
    placed = [as_names(values) for values in collection._bins.axes.values()]
    names = collection._bins.names.items()
    return {axis: own for axis, own in names if len(own) <= _MOST_NAMES and own not in placed and not are_default(own)}


def coordinate_names(collection: Collection) -> Names | None:
    return collection._data[0]._axes if has_clouds(collection) else tuple(collection._bins.axes) or None


def stored_rows(collection: Collection) -> int:
    """How many measures the user's own chunks hold."""
    return int(getattr(collection._data, "chunksize", (len(collection),))[0])


def pieces(collection: Collection, rows: int) -> list[Any]:
    """Runs of `rows` measures: in memory if the collection is, and else Dask objects that read them."""
    data = collection._data
    starts = range(0, len(collection), rows)
    if isinstance(data, list | np.ndarray) or on_gpu(data):
        return [data[start : start + rows] for start in starts]
    if isinstance(data, Lazy):
        import dask

        return [dask.delayed(data.reader(start, min(start + rows, len(collection))), pure=False)() for start in starts]
    return list(data.rechunk((rows, *data.shape[1:])).to_delayed().ravel())


def pieces_to_hold(collection: Collection, rows: int) -> tuple[list[Any], float]:
    """As `pieces`, in the form that takes the least memory, and the bytes of all."""
    if isinstance(data := collection._data, Lazy) and data.sparse is not None:
        runs = [SparseRun(data.sparse[start : start + rows]) for start in range(0, len(collection), rows)]
        return runs, 12.0 * data.sparse.nnz
    return pieces(collection, rows), 8.0 * len(collection) * math.prod(shape_of(collection, 0))


def part(collection: Collection, start: int, stop: int) -> Collection:
    data = collection._data
    if isinstance(data, Lazy):
        shape = (stop - start, *data.shape[1:])
        sparse = None if data.sparse is None else data.sparse[start:stop]
        data = Lazy(shape, lambda low, high: collection._data.reader(start + low, start + high), sparse)
    else:
        data = data[start:stop]
    columns = {name: values[start:stop] for name, values in collection._columns.items()}
    return replace(collection, _data=data, labels=collection.labels and collection.labels[start:stop], _columns=columns)


def _reader_of(reader: Callable[..., Any], numbers: HostArray, start: int, stop: int) -> Callable[[], HostArray]:
    """Neighbours are read together."""
    runs = np.split(numbers[start:stop], np.flatnonzero(np.diff(numbers[start:stop]) != 1) + 1)
    return partial(read_each, [reader(int(run[0]), int(run[-1]) + 1) for run in runs])


def taken(collection: Collection, numbers: HostArray, labelled: bool = False) -> Collection:
    """Return some of the measures. If they have no labels, `labelled` gives them their numbers among all as such."""
    data = collection._data
    if isinstance(data, Lazy) and data.sparse is not None:
        data = sparse_rows(data.sparse[numbers])
    elif isinstance(data, Lazy):
        data = Lazy((len(numbers), *data.shape[1:]), partial(_reader_of, data.reader, numbers))
    else:
        data = [data[number] for number in numbers] if isinstance(data, list) else data[numbers]
    labels = collection.labels and [collection.labels[number] for number in numbers]
    labels = list(map(str, numbers)) if labelled and not labels else labels
    return replace(collection, _data=data, labels=labels, _columns={}, _labelled=None)


def runs_of(collection: Collection, runs: Iterable[HostArray]) -> Iterator[tuple[Any, Collection]]:
    """Yield, for each run of numbers, the values of those measures as `pieces` gives them, and all else of them."""
    for numbers in runs:
        some = taken(collection, numbers, labelled=True)
        (data,) = pieces(some, len(some))
        yield data, replace(some, _data=None)


def at_hand(collection: Collection) -> Collection:
    """For many jobs on the same files: in memory, if they are small."""
    is_small = isinstance(collection._data, Lazy) and math.prod(collection._data.shape) <= _MOST_AT_HAND
    return replace(collection, _data=collection.load()) if is_small else collection
