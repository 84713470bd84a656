"""What each block of a pairwise store holds, so that nobody has to read the matrices to find out.

It is only a cache. An entry counts while the block's files have the sizes and times that it has on record.
"""

import contextlib
import hashlib
import io
import os
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dot.io.locations import filesystem, is_url
from dot.solvers.state import Status
from dot.store.failures import reading, writing

NAME = "checkpoint/ledger"

Place: TypeAlias = tuple[int, int]  # of a block, in blocks


class Entry(NamedTuple):
    counts: Counter[int]  # by status, of the pairs that are solved
    uncertified: bool
    stamp: int = 0


def _stamp(files: Iterable[tuple[str, Mapping[str, Any]]]) -> int:
    facts = sorted((key, about["size"], about.get("ETag") or about.get("mtime")) for key, about in files)
    return int.from_bytes(hashlib.sha256(repr(facts).encode()).digest()[:7])


def stamp_of(location: str, names: Iterable[str], place: Place, mirrored: bool) -> int:
    files, root = filesystem(location)
    found = []
    for key in {f"{name}/c/{i}/{j}" for name in names for i, j in (place, place[::-1] if mirrored else place)}:
        with reading(location, "a block"), contextlib.suppress(FileNotFoundError):
            found.append((key, files.info(f"{root}/{key}")))
    return _stamp(found)


def stamps(location: str, names: Iterable[str], mirrored: bool) -> dict[Place, int]:
    """Of all blocks that have files, from one listing."""
    files, root = filesystem(location)
    found = defaultdict(list)
    for name in names:
        with reading(location, name):
            listing = files.find(f"{root}/{name}/c", detail=True)
        for path, about in listing.items():
            *_, row, column = path.split("/")
            if row.isdigit() and column.isdigit():
                i, j = sorted((int(row), int(column))) if mirrored else (int(row), int(column))
                found[i, j].append((f"{name}/c/{row}/{column}", about))
    return {place: _stamp(own) for place, own in found.items()}


def _path(location: str) -> tuple[Any, str]:
    files, root = filesystem(location)
    return files, f"{root}/{NAME}"


def save(location: str, entries: Mapping[Place, Entry]) -> None:
    table = [
        (*place, stamp, uncertified, *(counts[status] for status in Status))
        for place, (counts, uncertified, stamp) in entries.items()
    ]
    np.savez_compressed(buffer := io.BytesIO(), blocks=np.array(table, np.int64))
    files, path = _path(location)
    with writing(location):
        files.pipe_file(path if is_url(location) else f"{path}.new", buffer.getvalue())
        if not is_url(location):  # an object appears whole, and a file only if it is renamed
            os.replace(f"{path}.new", path)


def load(location: str, present: Mapping[Place, int]) -> dict[Place, Entry]:
    """The entries that are still true of the blocks with these stamps."""
    files, path = _path(location)
    try:
        with np.load(io.BytesIO(files.cat_file(path)), allow_pickle=False) as saved:
            table = saved["blocks"].tolist()
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error):
        return {}
    return {
        (i, j): Entry(+Counter(dict(enumerate(counts))), bool(uncertified), stamp)
        for i, j, stamp, uncertified, *counts in table
        if present.get((i, j)) == stamp
    }
