"""Reading all measures once, on the workers, to check them and to learn their masses."""

from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError
from dot.execution.scan import scanned
from dot.execution.workers.executor import Executor
from dot.geometry.spaces import Cloud
from dot.geometry.values import NETCDF_FILL, check_entries, masses_in
from dot.io.collection import Collection, has_clouds, part, taken
from dot.io.dimensions import Stack
from dot.problems import fingerprints
from dot.problems.layers import is_blank


class Survey(NamedTuple):
    totals: HostArray  # (layers, measures)
    supports: HostArray  # the bins with mass, likewise
    digest: str


def _rows(piece: Any) -> Any:
    if isinstance(piece, list):
        return [each.weights if isinstance(each, Cloud) else np.ravel(each) for each in piece]
    return to_host(masses_in(piece, "the measures")).reshape(len(piece), -1)


def _look(piece: Any, first: int, labels: Any, wants_digests: bool) -> tuple[HostArray, bytes]:
    """Return, for each measure, its total or NaN if it is not sound, and its number of bins with mass."""
    rows = _rows(piece)
    with np.errstate(invalid="ignore", over="ignore"):
        found = [
            (row.sum() if row.min() >= 0 and row.max() != NETCDF_FILL else np.nan, np.count_nonzero(row))
            for row in rows
        ]
    hashed = piece if isinstance(piece[0], Cloud) else rows
    return np.array(found), fingerprints.row_digests(hashed) if wants_digests else b""


def surveyed(executor: Executor, masses: Collection, stack: Stack, wants_digest: bool) -> Survey:
    """`masses` has all layers of the stack's measures."""
    found, digests = zip(*scanned(executor, masses, _look, wants_digest), strict=True)
    totals, supports = np.concatenate(found).T
    count = len(stack.measures)
    for number in np.flatnonzero(~np.isfinite(totals)).tolist()[:1]:
        what = f"the measure at {stack.name_of(number % count)}"
        check_entries(masses_in(part(masses, number, number + 1).load(), what)[0], what)
        raise InputError(f"The total of {what} is too large for float64. Scale the values down.")
    if not totals.any():
        raise InputError("There is no mass in any of the measures: all are zero or missing. Mend the data.")
    return Survey(totals.reshape(-1, count), supports.reshape(-1, count), fingerprints.digest(b"".join(digests)))


def _blanks(piece: Any, *_: Any) -> HostArray:
    return np.array([is_blank(row[None])[0] for row in _rows(piece)])


def missing_among(executor: Executor, stack: Stack, survey: Survey) -> HostArray:
    """Return which measures have no values at all. The other empty ones have zeros."""
    is_missing: Any = ~survey.totals.any(axis=0)
    if is_missing.any() and not has_clouds(stack.measures):
        empty = taken(stack.measures, np.flatnonzero(is_missing))
        is_missing[np.flatnonzero(is_missing)] = np.concatenate(scanned(executor, empty, _blanks))
    return is_missing
