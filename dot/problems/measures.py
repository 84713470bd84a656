"""Measures as users give them, read and checked."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU, Device
from dot.arrays.functions import of_rows, to_host
from dot.errors import InputError
from dot.geometry.spaces import Cloud, Space
from dot.geometry.values import NETCDF_FILL, check_masses, masses_in
from dot.io.collection import Collection, has_shapes
from dot.io.given import many, one
from dot.io.options import Reading
from dot.io.read import read_sources

_DUST = 1e-3  # of the mass


def _unless_shapes(collection: Collection, takes_shapes: bool) -> Collection:
    if has_shapes(collection) and not takes_shapes:
        raise InputError("Only transport, pairwise and nearest take shapes, and without dim, core_dims or signed.")
    return collection


def measures_from(
    given: Any, keeps_colours: bool = False, groups: str | None = None, takes_shapes: bool = False
) -> Collection:
    paths = list(given) if isinstance(given, list | tuple) else [given]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return read_sources([os.fspath(path) for path in paths], Reading(keeps_colours=keeps_colours, groups=groups))
    return _unless_shapes(many(given, Reading(groups=groups)), takes_shapes)


def measure_from(given: Any, what: str, keeps_colours: bool = False, takes_shapes: bool = False) -> Collection:
    if isinstance(given, str | os.PathLike):
        given = read_sources([os.fspath(given)], Reading(keeps_colours=keeps_colours), as_one=True)
    return _unless_shapes(one(given, what), takes_shapes)


def masses_of(
    piece: Any, first: int, labels: Sequence[str] | None, what: str = "measure", device: Device | None = None
) -> HostArray:
    """Return a run of measures as checked rows of float64. They are checked on the `device`, or where they are."""
    items = [item.weights if isinstance(item, Cloud) else item for item in piece] if isinstance(piece, list) else piece
    masses = masses_in(items, "the measures")
    rows = masses.reshape(len(masses), -1)
    rows = GPU.put(rows) if device == GPU else rows
    tops = of_rows(rows, "max")
    is_sound = (of_rows(rows, "min") >= 0) & (tops > 0) & (tops < np.inf) & (tops != NETCDF_FILL)
    for row in np.flatnonzero(~to_host(is_sound)).tolist():
        check_masses(masses[row], f"{what} {first + row}" + (f" ({labels[row]!r})" if labels else ""))
    return rows


def exceeds(mass: float, masses: HostArray) -> bool:
    """Whether `mass` is more than their total, beyond the rounding of the precision that they seem to have come in."""
    with np.errstate(over="ignore"):
        rounding = 1e-6 if np.array_equal(masses, masses.astype(np.float32)) else 1e-9
    return bool(mass > masses.sum() * (1 + rounding))


def without_dust(barycenter: HostArray, space: Space | None) -> HostArray:
    """Without its lightest bins, which hold little mass but slow every exact solve. Parts must keep their masses."""
    if space is not None and space.domain is not None:
        return barycenter
    ordered = np.sort(barycenter, axis=None)
    kept = barycenter * (barycenter >= ordered[np.searchsorted(np.cumsum(ordered), _DUST * ordered.sum())])
    return kept * (barycenter.sum() / kept.sum())


def labels_of(collection: Collection) -> HostArray:
    return np.array(
        collection.labels or [str(number) for number in range(len(collection))], dtype=np.dtypes.StringDType()
    )
