"""`dot.read`."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from dot.api.shared import Measures, public
from dot.io.collection import Collection
from dot.io.options import Reading
from dot.io.read import read_object, read_sources


@public
def read(
    *sources: Measures,
    form: Literal["stack", "single", "cloud", "columns", "shape", "distances"] | None = None,
    variable: str | None = None,
    invert: bool = False,
    resize: int | Sequence[int] | None = None,
    count: int | None = None,
    digit: int | None = None,
    header: bool | None = None,
    label: str | None = None,
    columns: Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    components: int | None = None,
    weight: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    places: bool = False,
    missing: Literal["error", "zero"] | None = None,
    along: str | int | None = None,
    channel: int | None = None,
) -> Collection:
    """Measures from files, read lazily where the format allows.

    Parameters
    ----------
    *sources : str or path
        Files, folders, patterns, URLs, ``sample:rings``, ``sample:clouds`` or ``sample:mnist``.
        ``SOURCE#3`` is measure 3 alone. Or one data frame, array or AnnData, to be read with these options.
    form : {"stack", "single", "cloud", "columns", "shape", "distances"}, optional
        Whether a file holds a measure per row or page, is one measure, is a list of points, or has a measure
        in each column of a table. A "shape" is read like a cloud and becomes a `Shape`, as does each square matrix
        of "distances".
        By default one file is a stack, and each of several files is one measure.
    variable : str, optional
        The array, variable, sheet or CIFTI structure, where a file has several.
    invert : bool
        For images of dark ink on white.
    resize : int or sequence of int, optional
        The shape to bring each measure to.
    count, digit : int, optional
        Take the first `count` measures; of ``sample:mnist``, only this `digit`.
    header : bool, optional
        Whether a table's first row names its columns.
    label, group, weight : str, optional
        A table's columns of labels, of the clouds that points belong to, and of their weights. The cells of an
        AnnData may be grouped by several columns, which gives a cloud for each combination that occurs.
    components : int, optional
        Take only so many leading components of an AnnData's embedding.
    columns : sequence of str, optional
        Its columns of masses or coordinates. All columns go by name, or by number from 1.
    features : sequence of str, optional
        With the form "shape", the columns of a table that are features of the points, and not coordinates.
    decimal : {".", ","}, optional
    encoding : str, optional
    places : bool
        Take a table's header of numbers or dates as the places of its bins.
    missing : {"error", "zero"}, optional
        With "zero", an empty cell, a NaN or a fill value has no mass, as for land in a field of the ocean.
    along : str or int, optional
        The axis that counts the measures, by name or by number from 0, if it is not the first.
    channel : int, optional
        The band of a TIFF to take, from 0.

    Returns
    -------
    Collection
        Every job takes it. Its `notes` say how the input was read.

    Raises
    ------
    InputError
        If a file cannot be read, or could be read in two ways. The message names the option that settles it.

    Examples
    --------
    >>> read("sample:rings", count=3, resize=32)
    Collection(3 measures of shape (32, 32))
    """
    options: dict[str, Any] = {name: value for name, value in locals().items() if name != "sources"}
    paths = [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]
    if len(paths) == len(sources):
        return read_sources(paths, Reading(**options))
    return read_object(sources[0] if len(sources) == 1 else sources, Reading(**options))
