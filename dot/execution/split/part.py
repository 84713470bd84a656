"""The worker's side: one member of the team that runs the solver, each on its own slab."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.execution.job import Variables
from dot.execution.workers.remote import Burst, Resident
from dot.geometry.slabs import Slab
from dot.geometry.values import check_entries, numbers
from dot.parts import InParts
from dot.state import Progress, from_format, map_arrays, to_format
from dot.store.failures import writing

if TYPE_CHECKING:
    from dot.store.checkpoint import Rows
    from dot.store.fence import Fence


def checked_slabs(piece: Any, slab: Slab, names: list[str]) -> HostArray:
    """One slab of each of the measures with these names, as flat rows. Only the team can tell if one is empty."""
    masses = numbers(piece, "the measures", masked=0.0)
    for row, name in zip(masses, names, strict=True):
        check_entries(row, f"planes {slab.planes.start} to {slab.planes.stop - 1} of {name}")
    return masses.reshape(len(masses), -1)


class Part(Resident, ABC):
    """What is too long for the driver is set aside here under a name, until it is told where to put it."""

    def __init__(self, slab: Slab) -> None:
        self.slab = slab
        self.state = Progress()
        self._aside: dict[str, HostArray] = {}

    @abstractmethod
    def prepare(self, wants_digest: bool) -> Any:
        """Check the measures and make the solver, together with the team. Returns the measures' digest."""

    @abstractmethod
    def _variables(self, bounds: Any) -> Variables: ...

    def _state_to_save(self, rows: "Rows | None") -> Progress:
        return self.state

    def _resume(self, rows: "Rows | None") -> None:
        """Bring what lies outside the state in line with it."""

    def _set_aside(self, name: str, array: HostArray) -> InParts:
        self._aside[name] = array
        return InParts(name, (*array.shape[:-1], Slab(self.slab.shape).size), array.dtype.name)

    def save(self, rows: "Rows | None") -> Progress:
        names = (f"vector_{number}" for number in itertools.count())

        def outline(array: HostArray) -> Any:
            return self._set_aside(next(names), array) if array.shape[-1] == self.slab.size else array

        state: Progress = from_format(to_format(self._state_to_save(rows)))  # the stored fields alone
        return map_arrays(outline, state)

    def write_vectors(self, targets: Mapping[str, "Rows"]) -> None:
        for name, rows in targets.items():
            rows.write(0, self._aside.pop(name).reshape(-1, self.slab.size), self.slab.bins)

    def load(self, saved: Progress, sources: Mapping[str, "Rows"], rows: "Rows | None") -> Burst:
        """From a checkpoint that was made with any number of parts, or with none."""

        def own(array: Any) -> Any:
            if isinstance(array, InParts):
                return sources[array.name].read_part(array, self.slab.bins)
            return array[..., self.slab.bins] if array.shape[-1] == Slab(self.slab.shape).size else array

        burst = self.start(map_arrays(own, saved))
        self._resume(rows)
        return burst

    def result(self) -> tuple[Variables, dict[str, float]]:
        bounds, report = self.finish()
        return self._variables(bounds), report

    def write_result(self, arrays: Mapping[str, Any], fence: "Fence") -> None:
        fence.check()
        with writing(fence.location):
            for name, array in arrays.items():
                index = self.slab.index_in(array.shape)
                fence.around(array)[index] = self._aside[name].reshape(self.slab.shape_in(array.shape))

    def fetch(self, name: str, number: int) -> list[HostArray]:
        return [np.asarray(self._aside[name])] if number == self.slab.number else []
