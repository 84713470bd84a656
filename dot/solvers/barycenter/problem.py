"""What the barycenter methods are given, and the bounds that they share."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.arrays.functions import finite_or, off_device, to_host, total
from dot.geometry.cost_range import CostRange
from dot.kernels import elementwise, history
from dot.parallel.chunks import Chunks
from dot.parallel.pending import when_ready
from dot.problems.request import Request
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter.chunk import BoundTerms, MeasureChunk, RowsOf
from dot.solvers.bounds import lower
from dot.solvers.entropic import recipes
from dot.solvers.entropic.annealed import Annealed, AnnealedState, Method
from dot.solvers.problem import Certificate
from dot.solvers.state import Status

_POLISH = 4  # times the passes that met the goal, at most
_SPARE_PASSES = 20  # in which to meet it again before max_iter


@dataclass(frozen=True)
class Barycenter:
    chunks: Chunks  # of MeasureChunk
    weights: HostArray
    log_open: HostArray  # 0 for each bin of the barycenter, or -inf where some measure can send no mass
    cost_range: CostRange
    request: Request
    start: BarycenterStart | None = None
    support: Any = None  # the cost, in this process, where all measures share a grid or a set of points
    device: Device = CPU  # of the method's own vectors: the chunks' device, if they are in this process
    grid: Any = None  # the space, if it is one
    filled_bins: float = math.inf  # those with mass, in all measures together
    pass_seconds: float = 0.0  # roughly, on one core

    @property
    def size(self) -> int:
        return len(self.log_open)

    def zeros(self) -> HostArray:
        """A vector over the barycenter's bins."""
        return np.zeros_like(self.log_open)

    def debiases_at(self, reg: float) -> bool:
        """At a blurry stage d collapses and is slow to recover, so it waits for the last stage, if that is known."""
        return self.request.debias and self.request.goal.reg in (None, reg)

    def debias_part(self, debias_error: float) -> float:
        """A gap can close without d having converged."""
        return 0.0 if self.request.goal.reg is None else debias_error

    def certify(
        self, reg: float, log_debias: HostArray, debias_error: float, barycenter: Any = None
    ) -> list[Certificate]:
        """Bounds from the potentials of the chunks' last pass. By default the barycenter is their mean column sum."""
        barycenter = self.chunks(MeasureChunk.columns, reg) if barycenter is None else barycenter
        barycenter /= total(barycenter)
        terms = self.chunks(MeasureChunk.certify, barycenter, finite_or(log_debias, 0.0), reg, self.cost_range)
        return [self.bounds(terms._replace(error=terms.error + debias_error), barycenter, reg)]

    def bounds(self, terms: BoundTerms, barycenter: HostArray, reg: float) -> Certificate:
        return bounds_from(terms, self.weights, barycenter, reg, self.cost_range)

    def warm_potentials(self, reg: float) -> tuple[HostArray, HostArray]:
        """Scale the start that the chunks have loaded. Returns the offset that it needs, and ln d.

        Under other weights the potentials' mean is no longer ln d, and the offset puts that right.
        """
        assert self.start is not None
        mean, earlier_mean = self.chunks(_scale_start, self.start.weights, self.start.reg, reg, self.log_open)
        log_debias = earlier_mean if self.debiases_at(reg) else self.zeros()
        return log_debias - mean, log_debias


def bounds_from(
    terms: BoundTerms, weights: HostArray, barycenter: HostArray, reg: float, cost_range: CostRange
) -> Certificate:
    """Return both bounds of a barycenter, from the sums over its measures."""
    cheapest = float(to_host(terms.columns.min()))
    bound = float(max(terms.rows + cheapest - lower.ROUNDING * terms.size, cost_range.low))
    costs = np.concatenate(terms.costs)
    bound = float(lower.beside_zero(weights @ costs, bound, cost_range))
    certified = bool(terms.uncertified == 0)
    return Certificate(
        cost=lower.not_below(weights @ costs, bound, certified, terms.size),
        lower=bound,
        repair=float(terms.repair),
        error=float(terms.error),
        reg=reg,
        certified=certified,
        noise=float(terms.noise),
        barycenter=off_device(barycenter),
        costs=costs,
    )


def _scale_start(
    chunk: MeasureChunk, weights: HostArray, earlier_reg: float, reg: float, log_open: HostArray
) -> tuple[HostArray, HostArray]:
    """Returns the mean of the potentials, and their mean under the earlier weights, which was ln d."""
    v = finite_or(chunk.v, 0.0)
    earlier_weights = chunk.on_device(weights[chunk.rows])
    scale = (earlier_reg or 1.0) / reg  # an exact result has its potentials in units of the cost
    chunk.v = v * scale + chunk.on_device(log_open)
    return chunk.mean(v) * scale, off_device(history.mean(earlier_weights, v)) * (earlier_reg > 0)


def debias_step(log_debias: Any, log_barycenter: Any, blurred: Any) -> tuple[Any, Any]:
    """How ln d should change (Janati, Cuturi and Gramfort, 2020), and the L1 distance of d * K d from q."""
    errors = history.totals(elementwise.debias_errors(log_barycenter, log_debias, blurred)[None])
    return elementwise.debias_step(log_barycenter, log_debias, blurred), when_ready(
        lambda found: float(found[0]), errors
    )


class ChunkedMethod(Method):
    """A method that keeps a row of its state for each measure, in the chunks."""

    problem: Barycenter

    @property
    def is_coarse(self) -> bool:
        """Whether it is on a coarser copy of the problem just now."""
        return False

    def potentials(self) -> RowsOf:
        """Those of the last pass, on the problem itself."""
        return MeasureChunk.potentials

    @abstractmethod
    def save(self, state: Any) -> tuple[Any, RowsOf]:
        """What a checkpoint holds: a state, and the rows that go with it."""

    @abstractmethod
    def load(self, state: Any) -> None:
        """Go on from a checkpoint, whose rows the chunks have loaded as their potentials."""


class BarycenterSolver(Annealed):
    method: ChunkedMethod
    saves_rows = True

    def __init__(self, method: ChunkedMethod, problem: Barycenter) -> None:
        schedule = recipes.schedule_for(problem.request, problem.cost_range, problem.size, len(problem.weights))
        if problem.request.method == "auto":
            schedule.hurry()
        super().__init__(method, schedule, problem.start)

    def step(self, state: AnnealedState) -> None:
        goal = self.schedule.goal
        if state.polish_until and state.iterations >= state.polish_until:
            state.stage.target = goal.tol
        super().step(state)
        if goal.aim is None or state.status != Status.CONVERGED or state.polish_until:
            return
        state.polish_until = min(_POLISH * state.iterations, self.schedule.last_iteration - _SPARE_PASSES)
        if state.report["marginal_error"] > goal.aim and state.iterations < state.polish_until:
            state.stage.target = goal.aim
            state.status = Status.UNSOLVED

    def _needs_bounds(self, state: AnnealedState) -> bool:
        return not self.method.is_coarse and super()._needs_bounds(state)

    def potentials(self) -> RowsOf:
        return self.method.potentials()

    def save(self, state: AnnealedState) -> tuple[AnnealedState, RowsOf]:
        inner, rows = self.method.save(state.inner)
        return replace(state, inner=inner), rows

    def load(self, state: AnnealedState) -> None:
        self.method.load(state.inner)
