"""The driver's side: what a barycenter and a transport in parts have in common."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.chunks import Chunks, first
from dot.execution.job import Variables
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.split.part import Part
from dot.execution.split.planner import Demand, quickest_plan, slab_shape
from dot.execution.workers.cluster import Cluster
from dot.execution.workers.executor import Task
from dot.execution.workers.remote import Remote
from dot.geometry.build import operator_for
from dot.geometry.cost_range import range_of
from dot.geometry.costs import cost_for
from dot.geometry.slabs import Slab
from dot.geometry.spaces import Grid
from dot.geometry.split_grid import SlabOperator
from dot.io.collection import Collection, Lazy, pieces_in_parts, shape_of
from dot.parts import InParts
from dot.results.base import dimensions_of
from dot.solvers.candidate import Resources
from dot.state import Progress, map_arrays
from dot.store.failures import writing

if TYPE_CHECKING:
    from dot.store.checkpoint import Rows, Slot
    from dot.store.root import Store

_FILE_COPIES = 3  # while a file is read, converted and cut


def loading_copies(*sides: Collection) -> float:
    return _FILE_COPIES * any(isinstance(side._data, Lazy) for side in sides)


def _vectors_of(state: Progress) -> list[InParts]:
    found: list[Any] = []
    map_arrays(found.append, state)
    return [array for array in found if isinstance(array, InParts)]


class SplitJob(PlacedJob):
    is_split = True
    workers_write = True
    wants_vectors = True
    executor: Cluster
    grid: Grid
    result_vectors: int
    _team: Chunks
    _digests: Any = None

    @abstractmethod
    def _demand(self) -> Demand: ...

    @abstractmethod
    def _members(self, operators: list[SlabOperator], teams: list[list[str]]) -> list[Task]:
        """For each slab, the task that makes its `Part`."""

    def _rows(self, slot: "Slot", is_new: bool) -> "Rows | None":
        """Of a checkpoint, if the solver keeps any beside its state."""
        return None

    @property
    def _whole(self) -> Slab:
        return Slab(slab_shape(self.grid))

    @property
    def _slabs(self) -> list[Slab]:
        return replace(self._whole, count=self.plan.parts).team()

    def _resources(self, machines: Machines) -> Resources:
        return Resources(machines.memory, in_blocks=False, in_parts=True)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        plan = quickest_plan(self._demand(), machines)
        gathered = self.result_vectors * self.wants_vectors * (self.options.store is None)
        plan.require_of_driver(8.0 * self._whole.size * (gathered + 3 * bool(gathered) / plan.parts), "Give a store.")
        return plan

    def _pieces(self, measures: Collection) -> list[list[Any]]:
        """For each slab, those of the chunks."""
        indices = [slab.index_in(shape_of(measures, 0)) for slab in self._slabs]
        return pieces_in_parts(measures, self.plan.measures_per_chunk, indices)

    def _load(self) -> None:
        plan = self.plan
        self._cost_range = range_of(operator_for(self.grid))
        spacing = tuple(step for step, length in zip(self.grid.spacing, self.grid.shape, strict=True) if length > 1)
        operators = [SlabOperator(cost_for(self.grid.cost), slab, spacing, self._lone_threads) for slab in self._slabs]
        teams = [plan.addresses[start : start + plan.parts] for start in range(0, len(plan.addresses), plan.parts)]
        self._team = self.executor.place_team(self._members(operators, teams), teams[0])
        digests = self._team(_prepare, self._digests is None and self.options.store is not None, combine=first)
        self._digests = self._digests or digests
        self.solver = Remote(self._team, self.options.limits.max_iter)

    def _numbers(self, state: Progress) -> Variables:
        variables, state.report = self._team(Part.result, combine=first)
        return dict(variables)

    def delivered(self, variables: Variables, store: "Store | None") -> Variables:
        large = {name: values for name, values in variables.items() if isinstance(values, InParts)}
        if not self.wants_vectors:
            return variables
        if store is None:
            return variables | {name: self._gather(name, np.empty(values.shape)) for name, values in large.items()}
        store.commit(variables=[])
        plane = replace(self._whole, count=self._whole.shape[0])  # a file for each, so any slabs can write them
        for name, values in large.items():
            layout = {"shape": values.shape, "chunks": plane.shape_in(values.shape)}
            store.add({name: (dimensions_of(self.description()["layout"], name), np.dtype(float))}, **layout)
        arrays = {name: store.array(name) for name in large}
        if store.fence.is_tight:
            self._team(Part.write_result, arrays, store.fence)
            return variables
        with writing(store.location):
            for name, array in arrays.items():
                self._gather(name, array)
        return variables

    def _gather(self, name: str, target: Any) -> Any:
        for slab in self._slabs:
            (values,) = self._team(Part.fetch, name, slab.number)
            target[slab.index_in(target.shape)] = values.reshape(slab.shape_in(target.shape))
        return target

    def save(self, state: Any, slot: "Slot") -> Progress:
        saved: Progress = self._team(Part.save, self._rows(slot, is_new=True), combine=first)
        targets = {}
        for vector in _vectors_of(saved):
            count = math.prod(vector.shape[:-1])
            targets[vector.name] = slot.new_rows((count, self._whole.size), (count, self._whole.plane), vector.name)
        self._team(Part.write_vectors, targets)
        return saved

    def load(self, saved: Any, slot: "Slot") -> Progress:
        if not self._can_resume(saved):
            return self.solver.start()
        sources = {vector.name: slot.rows(vector.name) for vector in _vectors_of(saved)}
        burst: Progress = self._team(Part.load, saved, sources, self._rows(slot, is_new=False), combine=first)
        return burst


def _prepare(part: Part, wants_digest: bool) -> Any:
    return part.prepare(wants_digest)
