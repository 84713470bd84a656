"""A transport on a split grid."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dot.arrays import blockwise
from dot.arrays.blockwise import persisted
from dot.execution.chunks.whole import LoadedSolver
from dot.execution.machines import Machines
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.split import vectors
from dot.execution.split.job import SplitJob
from dot.execution.split.planner import for_split_grid
from dot.execution.transport import TransportFacts, TransportJob, labelled, variables_of
from dot.geometry.cost_range import range_of
from dot.geometry.spaces import Grid
from dot.io.collection import Lazy
from dot.problems.marginals import Equal
from dot.results.transport import DIMENSIONS
from dot.solvers.candidate import Instance, Outline, SpaceTraits
from dot.solvers.problem import Transport
from dot.solvers.state import Progress

if TYPE_CHECKING:
    from dot.store.checkpoint import Slot

_COPIES = 32  # of a measure: the masses, the history, and the vectors of the bounds
_SIDES = {name: "ab".index(own[0][-1]) for name, own in DIMENSIONS.items() if own in (["bin_a"], ["bin_b"])}


class SplitTransportJob(SplitJob, TransportJob):
    result_vectors = 6

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        assert isinstance(self.space, Grid)
        return self.space

    def fingerprint(self) -> dict[str, Any]:
        digest = vectors.digest_of(self.operator, *self.problem.sides)
        digest = self.executor.compute(digest)[0] if blockwise.is_chunked(digest) else digest
        return self.problem.fingerprint(digest, self.cost_range)

    @cached_property
    def _first_outline(self) -> Outline:
        """The measures are not read yet, so all bins count as having mass."""
        size = math.prod(self.grid.shape)
        has_start = self.problem.start is not None
        return Outline(self.request, SpaceTraits.of(self.grid), has_start=has_start, rows=size, columns=size)

    def _split_plan(self, machines: Machines) -> ExecutionPlan:
        files = any(isinstance(side._data, Lazy) for side in self.problem.sides)
        parts = self.options.resources.parts
        return for_split_grid(
            self.kind, self.grid, machines, measures=1, copies=_COPIES, parts=parts, reads_files=files
        )

    def _build(self) -> LoadedSolver:
        grid = self.operator
        given = self.problem
        a, b = (
            Equal(persisted(vectors.masses_on(grid, measure, [given.name_of(side)], side)))
            for side, measure in enumerate(given.sides)
        )
        inputs: list[Any] = [a.mass, a.log_mass, b.mass, b.log_mass]
        self._inputs = {array.name for array in inputs}
        if (start := given.start) is not None:
            f, g = (vectors.in_slabs(grid, each[None], side)[0] for side, each in enumerate((start.f, start.g)))
            start = replace(start, f=f, g=g)
        costs = range_of(grid)
        instance = Instance(Transport(grid, a, b, costs), self.request.scaled(costs), start, patience=None)
        return LoadedSolver(self.selection.solver.build(instance), TransportFacts(costs))

    def result(self, state: Progress) -> Variables:
        variables = variables_of(self.solver.finish(state), self.request)
        for name in variables.keys() & _SIDES:
            variables[name] = vectors.in_usual_order(self.operator, variables[name][None], _SIDES[name])[0]
        return labelled(self.problem, variables)

    def save(self, state: Progress, slot: "Slot") -> Progress:
        return self._written(state, slot)

    def _resume(self, saved: Progress, slot: "Slot") -> Progress:
        return self._read(saved, slot)
