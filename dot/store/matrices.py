"""The matrices of a pairwise job, in a store or in memory. A block of pairs is one chunk of each."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.solvers.state import Status
from dot.store.failures import reading, writing
from dot.store.ledger import Place, stamp_of

if TYPE_CHECKING:
    from dot.store.fence import Fence


def dtypes(debias: bool) -> dict[str, np.dtype[Any]]:
    """In the order of writing. The status comes last, so a pair counts as solved only when all else is there."""
    names = ["cost", "lower", *(["divergence"] if debias else [])]
    return {**dict.fromkeys(names, np.dtype("float64")), "status": np.dtype("uint8")}


def unsolved(shape: tuple[int, ...], debias: bool) -> dict[str, HostArray]:
    return {name: np.full(shape, np.nan if dtype.kind == "f" else 0, dtype) for name, dtype in dtypes(debias).items()}


@dataclass
class Matrices:
    """Workers get this. With `mirrored`, only blocks on or above the diagonal are solved."""

    arrays: Mapping[str, Any]
    mirrored: bool
    location: str = ""
    fence: "Fence | None" = None

    @contextlib.contextmanager
    def owning(self, place: Place) -> Iterator["Matrices"]:
        """For a task that writes one block. Raises Superseded if a later task has taken that over."""
        assert self.fence is not None
        with self.fence.sole_writer("block-{}-{}".format(*place)) as fence:
            yield replace(self, fence=fence)

    def stamp(self, place: Place) -> int:
        return stamp_of(self.location, self.arrays, place, self.mirrored) if self.location else 0

    def read(self, rows: slice, columns: slice) -> dict[str, HostArray]:
        """A block, in which a pair counts as unsolved if any part of it is missing or damaged."""
        try:
            with reading(self.location, "a block"):
                block = {name: np.array(array[rows, columns]) for name, array in self.arrays.items()}
                for name in self.arrays if self.mirrored and rows != columns else ():
                    mirror = self.arrays[name][columns, rows].T
                    block["status"][(mirror != block[name]) & (block[name] == block[name])] = 0
        except ValueError:
            return unsolved((rows.stop - rows.start, columns.stop - columns.start), "divergence" in self.arrays)
        block["status"][np.isnan(block["cost"]) | np.isnan(block["lower"])] = 0
        if "divergence" in block:
            block["status"][np.isnan(block["divergence"]) & (block["status"] == Status.CONVERGED)] = 0
        return block

    def write(self, rows: slice, columns: slice, block: Mapping[str, HostArray]) -> None:
        if self.fence is not None:
            self.fence.check()
        with writing(self.location):
            for name, stored in self.arrays.items():
                array = stored if self.fence is None else self.fence.around(stored)
                if self.mirrored and rows != columns:
                    array[columns, rows] = block[name].T
                array[rows, columns] = block[name]


def by_status(statuses: HostArray) -> Counter[int]:
    """Leaves out the pairs that are not solved."""
    counts = np.bincount(statuses.ravel()).tolist()
    return Counter({status: count for status, count in enumerate(counts) if count and status != Status.UNSOLVED})
