"""A barycenter's measures on their workers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array, to_host
from dot.chunks import Chunks
from dot.devices import Device
from dot.errors import InputError
from dot.geometry.blocks import BlockOperator
from dot.geometry.build import operator_for
from dot.geometry.operator import ALL, Operator
from dot.geometry.spaces import Grid, Matrix, Points, Space, sizes
from dot.geometry.survey import Survey, smallest_step, survey
from dot.io import collection as collections
from dot.io.collection import Collection
from dot.io.plots import heaviest_slice
from dot.jobs import inputs
from dot.jobs.options import Options, scaled
from dot.jobs.results import bound_variables
from dot.jobs.work import Spread
from dot.runtime import costs, planner
from dot.runtime.executor import Executor, Task
from dot.runtime.layout import Layout, Machines
from dot.solvers import catalog
from dot.solvers.annealed import Annealed
from dot.solvers.catalog import Choice
from dot.solvers.ibp import Barycenter
from dot.solvers.measures import Measures
from dot.state import State

_PREVIEWS, _PREVIEW_POINTS = 6, 1500
# Arrays of a measure's size that a method keeps, with the copy that loading needs.
_ARRAYS = {"auto": 15, "ibp": 8, "prox-ibp": 8, "aam": 25, "aam-backtracking": 25}


@dataclass(frozen=True)
class _Spec:
    first: int
    weights: Array
    labels: list[str] | None
    device: Device
    digests: bool
    own: Space | bool  # the cost within the support: a space, True for the chunk's operator, or False


class _Loaded(Measures):
    digests: bytes

    def fingerprint(self) -> bytes:
        return self.digests

    def survey(self, is_shared: bool) -> list[Survey]:
        return [] if is_shared and self.first else [survey(self.operator)]

    def preview(self, shape: tuple[int, ...]) -> list[Array]:
        rows = (to_host(self.mass[row, :]) for row in range(min(len(self.counts), _PREVIEWS - self.first)))
        return [heaviest_slice(row.reshape(shape))[0] if len(shape) > 2 else row.reshape(shape) for row in rows]


def _load(shared: Operator, piece: Any, operator: Operator | None, spec: _Spec) -> _Loaded:
    rows = inputs.masses_of(piece, spec.first, spec.labels)
    operator = operator or shared
    own = operator if spec.own is True else operator_for(spec.own) if spec.own else None
    chunk = _Loaded(spec.first, spec.device.put(inputs.normalised(rows)), spec.weights, operator, own)
    chunk.digests = inputs.row_digests(rows) if spec.digests else b""
    return chunk


def support_space(spaces: list[Space]) -> Space | bool:
    """The cost within the barycenter's support, which debiasing needs; True if it is the job's own."""
    first = spaces[0]
    if len(spaces) == 1 and not isinstance(first, Points):
        if len(set(sizes(first))) == 1:
            return True
    elif isinstance(first, Points) and all(
        isinstance(each, Points) and each.cost == first.cost and np.array_equal(each.y, first.y) for each in spaces
    ):
        return True if len(spaces) == 1 and first.x is first.y else Points(first.y, cost=first.cost)
    raise InputError(
        "debias=True needs the costs within the barycenter's support: use a Grid, Points, or one square Matrix."
    )


class BarycenterWork(Spread):
    def __init__(
        self,
        measures: Collection,
        spaces: list[Space],
        weights: Array,
        debias: bool,
        options: Options,
        choice: Choice,
        executor: Executor,
    ) -> None:
        super().__init__(options, choice, executor)
        self.measures, self.spaces, self.weights, self.debias = measures, spaces, weights, debias
        self.own = support_space(spaces) if debias else False
        self.size, self.constants = sizes(spaces[0])[1], dict[str, Any]()
        self.survey: Survey | None = None

    def _plan(self, machines: Machines) -> Layout:
        rows, edge = self.options.chunk_sizes("measures per chunk, or that and the side of a block of the cost", 2)
        if len(self.spaces) > 1 and (edge or (rows or 1) > 1):
            raise InputError(
                "With one space per measure, each measure is a chunk of its own, so chunks does not apply."
            )
        stored = collections.stored_rows(self.measures)
        return planner.for_barycenter(
            self.spaces, len(self.measures), machines, (rows, edge), stored, _ARRAYS[self.choice.method]
        )

    def _tasks(self, layout: Layout) -> list[Task]:
        rows, labels, tasks = layout.measures_per_chunk, self.measures.labels, []
        wants_digests = self.options.store is not None and self.survey is None
        for number, piece in enumerate(collections.pieces(self.measures, rows)):
            part = slice(number * rows, (number + 1) * rows)
            spec = _Spec(
                part.start,
                self.weights[part],
                labels and labels[part],
                self.choice.device,
                wants_digests,
                not number and self.own,
            )
            operator = costs.whole(self.spaces[number], layout.cache_bytes) if len(self.spaces) > 1 else None
            tasks.append(Task(_load, (piece, operator, spec)))
        return tasks

    def _load(self, layout: Layout) -> None:
        shared: Any = None
        if layout.cost_block is not None:
            shared = self.split_cost(self.spaces[0], layout)
        elif len(self.spaces) == 1:
            shared = costs.whole(
                self.spaces[0], layout.cache_bytes, self.lone_threads if layout.measure_chunks == 1 else 1
            )
        self.chunks: Chunks = self._seated(self.executor.seat(self._tasks(layout), shared, layout.seats))
        if self.survey is None:
            self._inspect(shared)
        assert self.survey is not None
        choice = scaled(self.choice, self.survey, self._cell)
        self.method = catalog.barycenter_method(
            Barycenter(self.chunks, self.weights, self.size, self.survey, self.debias, choice.goal.reg), choice
        )
        self.solver = Annealed(self.method, catalog.schedule_for(choice, self.survey, self.size, len(self.weights)))

    def _seated(self, chunks: Chunks) -> Chunks:
        """A scaling study puts its meter here."""
        return chunks

    def _inspect(self, shared: Any) -> None:
        space = self.spaces[0]
        if isinstance(shared, BlockOperator):
            found = self.survey_of(space, shared)
        else:
            found, *others = self.chunks(_Loaded.survey, len(self.spaces) == 1)
            for other in others:
                found = found.joined(other)
        self._cell = found.cell
        if not isinstance(space, Matrix | Grid) and space.x.shape[1] == space.y.shape[1]:
            sample = np.unique(np.linspace(0, self.size - 1, 32).astype(int))
            within = operator_for(Points(space.y[sample], space.y, space.cost))
            self._cell = smallest_step(within.block(ALL, ALL)) or found.span
        elif isinstance(space, Grid) and space.cost == "euclidean":
            self._cell = float(np.median(space.spacing))
        if self.own is True and not found.symmetric:
            raise InputError("debias=True needs a symmetric cost.")
        if found.forbidden and (stuck := self.chunks(Measures.stuck, self.chunks(Measures.closed_columns))):
            raise InputError(
                f"The problem is infeasible: measure {stuck[0]} has mass that can reach no bin open to all measures."
            )
        self.digests = self.chunks(_Loaded.fingerprint)
        self.constants |= self._preview()
        self.survey = found

    @property
    def shape(self) -> tuple[int, ...]:
        """The barycenter's: that of an input, if they have as many bins."""
        first = collections.shape_of(self.measures, 0)
        is_alike = math.prod(first) == self.size and not isinstance(self.measures._data, list)
        return first if is_alike else self.spaces[0].shape if isinstance(self.spaces[0], Grid) else (self.size,)

    def _preview(self) -> dict[str, Array]:
        spaces = [self.spaces[number % len(self.spaces)] for number in range(min(len(self.measures), _PREVIEWS))]
        located = [space for space in spaces if isinstance(space, Points) and space.x.shape[1] == space.y.shape[1]]
        if len(located) == len(spaces) and len({space.x.shape[1] for space in located}) == 1:
            tables = []
            for number, (space, mass) in enumerate(zip(located, self.chunks(_Loaded.preview, (-1,)), strict=True)):
                some = np.flatnonzero(mass)[:: math.ceil(np.count_nonzero(mass) / _PREVIEW_POINTS)]
                tables.append(np.column_stack([np.full(len(some), number), mass[some], space.x[some, :2]]))
            return {"support": located[0].y, "preview_points": np.concatenate(tables)}
        if all(sizes(space)[0] == self.size for space in spaces):
            return {"preview": np.array(self.chunks(_Loaded.preview, self.shape), dtype=np.float32)}
        return {}

    def result(self, state: State) -> dict[str, Any]:
        bounds = self.solver.finish(state)
        return (
            {"barycenter": bounds.barycenter.reshape(self.shape), "costs": bounds.costs}
            | bound_variables(bounds)
            | self.constants
        )

    def save(self, state: State, slot: Any) -> State:
        self.method.save(
            state.inner, slot.new_rows((len(self.weights), self.size), self.layout.measures_per_chunk).write
        )
        return state

    def load(self, saved: State, slot: Any) -> State:
        self.method.load(saved.inner, slot.rows().read)
        return saved
