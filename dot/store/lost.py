"""Finding the chunks that a store has lost. Zarr would read them as the fill value, without a word."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dot.errors import InputError, shown
from dot.io.locations import filesystem
from dot.problems.fingerprints import digest
from dot.store.failures import reading

ALL_CHUNKS = "has_all_chunks"  # an attribute of the arrays whose chunks are written even if they are all fill

# Older stores left out a chunk that was all NaN, 0 or empty. In a finished job, no chunk of these variables can be.
_NEVER_ALL_FILL = re.compile(
    r"barycenter|support|costs?|weights|status|reference|vectors|x|shares_[01]|history_seconds"
    r"|space_(latitude|longitude|vertices|faces|lengths|spacing)|position_b"
    r"|(self_[ab]_)?((potential|mass|points|plan_patch)_[ab]|plan_(u|v|masses))"
)


def _is_never_all_fill(name: str, array: Any, attributes: Mapping[str, Any]) -> bool:
    """Whether a chunk that is missing from an array of an older store must have been lost."""
    if name == "lower":
        return attributes["kind"] != "optimize"
    if name in ("label", "row", "column"):  # they may all be empty, which their hash tells
        known = attributes["fingerprint"]
        blank = digest(*[""] * (array.size if name == "label" else 2 * array.size))
        return bool(known.get("labels", blank) != blank and not known.get("others"))
    if name == "indices":  # the neighbours of one measure differ
        return bool(array.shape[1] > 1)
    if name in ("plan_rows", "plan_columns"):  # from one bin to all the others would take more entries
        sizes = [int(np.prod(shape)) for shape in attributes["layout"]["shapes"]]
        return bool(array.chunks[0] > sizes[name == "plan_rows"])
    return bool(_NEVER_ALL_FILL.fullmatch(name))


def require_chunks(location: str, name: str, array: Any, attributes: Mapping[str, Any]) -> None:
    """Raise an error if a chunk of the variable `name` is lost. `attributes` are those of the store's root."""
    is_in_blocks = (attributes["kind"] == "pairwise" and array.ndim == 2) or name in attributes.get("in_boxes", ())
    if is_in_blocks and not attributes["finished"]:
        return  # its blocks are still being written
    if not (array.attrs.get(ALL_CHUNKS) or (attributes["finished"] and _is_never_all_fill(name, array, attributes))):
        return
    for place in missing_chunks(location, name, array):
        raise InputError(
            f"The store {shown(location)} is damaged: its file {name}/{_key(place)} is missing. Restore it from a "
            "copy, or solve the job again with overwrite=True (--overwrite)."
        )


def _key(place: tuple[int, ...]) -> str:
    return "/".join(["c", *map(str, place)])


def missing_chunks(location: str, name: str, array: Any) -> Iterator[tuple[int, ...]]:
    """Yield the places of a variable's chunks that have no file."""
    files, root = filesystem(location)
    with reading(location, name):
        present = {"/".join(path.split("/")[-1 - array.ndim :]) for path in files.find(f"{root}/{name}")}
    counts = [-(-length // max(chunk, 1)) for length, chunk in zip(array.shape, array.chunks, strict=True)]
    return (place for place in np.ndindex(*counts) if _key(place) not in present)
