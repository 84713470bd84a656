"""What a barycenter and a transport on a split grid have in common."""

import itertools
import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from dot.arrays import blockwise
from dot.arrays.blockwise import is_chunked
from dot.arrays.stored import is_persisted
from dot.execution.chunks.packing import put_together, taken_apart
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.split import vectors
from dot.execution.workers.connect import as_cluster
from dot.geometry.costs import cost_for
from dot.geometry.spaces import Grid
from dot.geometry.split_grid import SplitGrid
from dot.kernels.history import Slots
from dot.results.base import dimensions_of
from dot.solvers.candidate import Placement
from dot.solvers.state import Progress, from_format, map_arrays, to_format

if TYPE_CHECKING:
    from dot.store.checkpoint import Slot
    from dot.store.root import Store

_STEP_WEIGHT = 2  # see `Lineage.is_due`


class SplitJob(PlacedJob):
    is_split = True
    workers_write = True
    wants_vectors = True
    result_vectors: int
    grid: Grid
    _inputs: set[str]  # the names of the arrays whose history does not grow

    @abstractmethod
    def _split_plan(self, machines: Machines) -> ExecutionPlan: ...

    @property
    def operator(self) -> SplitGrid:
        return self._operator_of(SplitGrid)

    def _operator_of(self, kind: type[SplitGrid]) -> SplitGrid:
        grid = self.grid
        return kind(cost_for(grid.cost), grid.shape, grid.spacing, math.prod(grid.shape) / self.plan.parts)

    def solve(self) -> Any:
        with blockwise.scheduled_on(self.executor):
            return super().solve()

    def _placement(self, machines: Machines) -> Placement:
        return Placement(machines.memory, in_blocks=False, in_parts=True)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        plan = self._split_plan(machines)
        gathered = self.result_vectors * self.wants_vectors * (self.options.storage.store is None)
        plan.require_of_driver(8.0 * math.prod(self.grid.shape) * (gathered + bool(gathered)), "Give a store.")
        return plan

    def stepped(self, state: Progress) -> Progress:
        self.solver.step(state)
        if (cluster := as_cluster(self.executor)) is None or state.status:
            return state
        is_due = cluster.lineage.has_new_workers() | cluster.lineage.is_due(_STEP_WEIGHT)
        return self._without_history(state) if is_due else state

    def _without_history(self, state: Progress) -> Progress:
        """Go on with a copy of the solver and its state, in which each array is read back from where it was written."""
        if (cluster := as_cluster(self.executor)) is None:
            return state
        rest, arrays = taken_apart((self.built, state), is_chunked)
        grown = [number for number, each in enumerate(arrays) if each.name not in self._inputs and is_persisted(each)]
        for number, array in zip(grown, cluster.lineage.cut(*(arrays[each] for each in grown)), strict=True):
            arrays[number] = array
        self.built, state = put_together(rest, arrays)
        self.solver = self.built.solver
        return state

    def delivered(self, variables: Variables, store: "Store | None") -> Variables:
        large = {name: values for name, values in variables.items() if is_chunked(values)}
        if not self.wants_vectors:
            return variables
        if store is None:
            return variables | {name: blockwise.compute(values) for name, values in large.items()}
        store.commit(variables=[])
        for name, values in large.items():
            layout = {"shape": values.shape, "chunks": values.chunksize}
            store.add({name: (dimensions_of(self.description()["layout"], name), np.dtype(float))}, **layout)
        targets = [store.fence.target(store.array(name)) for name in large]
        self.executor.compute(da.store(list(large.values()), targets, lock=False, compute=False))
        return variables

    def _written(self, state: Progress, slot: "Slot") -> Progress:
        """The stored fields of a state, whose vectors the workers have written. They all lie on the columns."""
        from dot.store.checkpoint import InParts

        names = (f"vector_{number}" for number in itertools.count())
        writes = []

        def write(array: Any) -> Any:
            if not is_chunked(array):
                return array
            rows = vectors.in_usual_order(self.operator, array.reshape(-1, array.shape[-1]).astype(float), 1)
            target = slot.new_rows(rows.shape, rows.chunksize, name := next(names))
            writes.append(da.store(rows, target, lock=False, compute=False))
            return InParts(name, array.shape, array.dtype.name)

        saved: Progress = map_arrays(write, from_format(_stacked(to_format(state))))
        self.executor.compute(*writes)
        return saved

    def _read(self, saved: Progress, slot: "Slot") -> Progress:
        """From a checkpoint that was made with any number of parts, or with none."""
        from dot.store.checkpoint import InParts

        size = math.prod(self.grid.shape)

        def read(array: Any) -> Any:
            if not isinstance(array, InParts) and (array.shape[-1] != size or array.dtype.kind != "f"):
                return array
            source = slot.rows(array.name) if isinstance(array, InParts) else array.reshape(-1, size)
            rows = blockwise.persisted(vectors.in_slabs(self.operator, source, 1).astype(array.dtype))
            if array.ndim == 3:
                return Slots(rows[number : number + 1] for number in range(len(rows)))
            return rows[0] if array.ndim == 1 else rows

        return map_arrays(read, saved)

    def load(self, saved: Progress, slot: "Slot") -> Progress:
        """A later checkpoint will remove the one that this state is read from. Damage in that shows here."""
        return self._without_history(super().load(saved, slot))


def _stacked(value: Any) -> Any:
    """Of a state's format: a checkpoint holds a history as one array."""
    if isinstance(value, list) and value and is_chunked(value[0]):
        return da.stack(value)
    return {name: _stacked(part) for name, part in value.items()} if isinstance(value, dict) else value
