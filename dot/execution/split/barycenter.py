"""A barycenter on a split grid. All measures are one chunk to the solver, and its arrays are Dask's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from dot.arrays import blockwise
from dot.arrays.blockwise import persisted
from dot.arrays.functions import log
from dot.execution import measures
from dot.execution.barycenter import BarycenterJob
from dot.execution.chunks.whole import LoadedSolver
from dot.execution.machines import Machines
from dot.execution.plan import ExecutionPlan
from dot.execution.split import vectors
from dot.execution.split.job import SplitJob
from dot.execution.split.planner import for_split_grid
from dot.geometry.cost_range import range_of, step_within_support
from dot.geometry.spaces import Grid
from dot.geometry.split_grid import SplitGrid, WithinColumns
from dot.io.collection import Lazy, part
from dot.parallel.chunks import Combine, add
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.state import Progress

if TYPE_CHECKING:
    from dot.store.checkpoint import Slot

_PASSING_COPIES = 6  # of each measure, beyond what the method keeps, while its bounds are evaluated
_SHARED_COPIES = 16  # of the barycenter


@dataclass
class _InSlabs:
    """As `LocalChunks`."""

    chunk: MeasureChunk
    grid: SplitGrid

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        return function(self.chunk, *args)

    def load(self, source: Any) -> None:
        self.chunk.coarse = {}
        self.chunk.v = persisted(vectors.in_slabs(self.grid, source, 1, self.chunk.log_mass.chunksize[0]))

    def rows(self, rows_of: RowsOf, shape: tuple[int, int]) -> Any:
        return vectors.in_usual_order(self.grid, rows_of(self.chunk), 1)

    def store(self, rows_of: RowsOf, target: Any) -> None:
        blockwise.compute(da.store(self.rows(rows_of, target.shape), target, lock=False, compute=False))


class SplitBarycenterJob(SplitJob, BarycenterJob):
    result_vectors = 1

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        assert isinstance(self.spaces[0], Grid)
        return self.spaces[0]

    def _split_plan(self, machines: Machines) -> ExecutionPlan:
        return for_split_grid(
            self.kind,
            self.grid,
            machines,
            measures=self.shape[0],
            copies=self.shape[0] * (self.selection.solver.copies + _PASSING_COPIES) + _SHARED_COPIES,
            parts=self.options.resources.parts,
            rows=self.chunk_sizes()[0],
            reads_files=isinstance(self.problem.measures._data, Lazy),
        )

    def _digests(self) -> bytes:
        given = self.problem.measures
        each = [vectors.digest_of(self.operator, part(given, row, row + 1)) for row in range(len(given))]
        found = self.executor.compute(*each) if blockwise.is_chunked(each[0]) else each
        return b"".join(bytes.fromhex(digest)[:8] for digest in found)

    def _build(self) -> LoadedSolver:
        grid = self.operator
        given = self.problem.measures
        names = [f"measure {row}" + (f" ({given.labels[row]!r})" if given.labels else "") for row in range(len(given))]
        log_mass = persisted(log(vectors.masses_on(grid, given, names, 0, self.plan.measures_per_chunk)))
        self._inputs = {log_mass.name}
        support_cost = self._operator_of(WithinColumns) if self.request.debias else None
        chunks = _InSlabs(MeasureChunk(0, log_mass, grid, self.problem.weights, support_cost), grid)

        costs = range_of(grid)
        digests = b"" if self.options.storage.store is None else self._digests()
        facts = measures.BarycenterFacts(costs, step_within_support(self.grid, costs), digests, [])
        spec = self._spec(is_with_chunks=False)
        if (start := spec.start) is not None:
            log_barycenter = persisted(vectors.in_slabs(grid, start.log_barycenter[None], 1))[0]
            spec = replace(spec, start=replace(start, log_barycenter=log_barycenter))
        return measures.solver_on(chunks, spec, facts, grid.zeros(), grid if spec.diffuses else None)

    def _in_usual_order(self, barycenter: Any) -> Any:
        return vectors.in_usual_order(self.operator, barycenter[None], 1, self.problem.shape)[0]

    @property
    def _row_chunks(self) -> tuple[int, int]:
        return self.plan.measures_per_chunk, int(np.prod(vectors.box_of(self.operator)))

    def save(self, state: Any, slot: "Slot") -> Progress:
        return self._written(super().save(state, slot), slot)

    def _resume(self, saved: Progress, slot: "Slot") -> Progress:
        return super()._resume(self._read(saved, slot), slot)
