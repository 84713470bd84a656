"""The blurry stages of a barycenter, each on a copy of the space that is as coarse as its blur."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.blockwise import persisted
from dot.arrays.functions import log, log_total, namespace, on_gpu
from dot.geometry.geodesic import PathOperator
from dot.geometry.grid import GridOperator
from dot.geometry.operator import Operator
from dot.geometry.resampling import coarsened, interpolated, summed
from dot.parallel.chunks import Combine, add, deferred, read_only
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter import ibp, islands, rounds
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.barycenter.ibp import Ibp, IbpState
from dot.solvers.barycenter.problem import Barycenter, BarycenterSolver
from dot.solvers.barycenter.rounds import Rounds
from dot.solvers.candidate import Outline
from dot.solvers.entropic.annealed import AnnealedState
from dot.solvers.entropic.islands import Pace
from dot.solvers.problem import Certificate

_PASSES = 40  # each of which takes about twice as long as a plain one
_FIRST_WAIT = 10  # passes, over which the error should fall by more than half
_NEAR = 2.0  # times the gap that is allowed: from this regularisation on, the bounds may meet it
_BLUR_SHARE = 0.7  # of that gap; the rest is for the repair of the marginals
_POINTS_DEPTH = 16  # the correction is rougher there, and the history is small beside the kernels
_FEWEST_POINTS = 1000  # with fewer, setting up the correction takes longer than the passes that it saves


@deferred
def _move(chunk: MeasureChunk, coarse: Operator | None, whole: Operator) -> None:
    """To a `coarse` copy of the space, or else back to the `whole`. Potentials go only to a finer one."""
    if chunk.v is not None and chunk.coarse:
        chunk.v = interpolated(chunk.operator, chunk.v, coarse or whole)
    chunk.kept = {}
    chunk.coarse = {}
    if coarse is not None:
        chunk.coarse = {"log_mass": persisted(log(summed(whole, chunk.mass, coarse))), "operator": coarse}


@deferred
def _begin_on(chunk: MeasureChunk, coarse: Operator | None, whole: Operator) -> None:
    if chunk.coarse:
        chunk.v = None
    _move(chunk, coarse, whole)


@read_only
def _call_on_whole(chunk: MeasureChunk, whole: Operator, function: Callable[..., Any], *args: Any) -> Any:
    moved = copy.copy(chunk)
    _move(moved, None, whole)
    return function(moved, *args)


def _rows_on_whole(rows_of: RowsOf, whole: Operator, chunk: MeasureChunk) -> Array:
    return interpolated(chunk.operator, rows_of(chunk), whole)


class Pyramid(Ibp):
    """`problem` is that on the present copy of the space. Bounds and checkpoints are always of the whole."""

    def __init__(self, problem: Barycenter) -> None:
        depth = ibp.DEPTH if isinstance(problem.support, GridOperator) else _POINTS_DEPTH
        super().__init__(problem, depth, corrects=True)
        self.whole = problem
        self._rounds: Rounds | None = None
        self._pace = Pace(_FIRST_WAIT)
        self._passes = 0, 0  # of the last stage, and of this one

    @property
    def is_coarse(self) -> bool:
        return self.problem is not self.whole

    def _support_for(self, reg: float, cost: float) -> Operator:
        """`cost` is an estimate of the optimum, which tells when the bounds will be needed."""
        goal = self.whole.request.goal
        is_last = reg <= (goal.reg or _NEAR * goal.allowed_gap(cost))
        return self.whole.support if is_last else coarsened(self.whole.support, math.sqrt(reg))

    def _use(self, support: Operator, move: Callable[..., None]) -> None:
        whole = self.whole
        coarse = None if support is whole.support else support
        whole.chunks(move, coarse, whole.support)
        self.problem = replace(whole, support=coarse, log_open=coarse.zeros()) if coarse else whole

    def begin(self, regs: HostArray, start: BarycenterStart | None = None) -> IbpState:
        self._use(self.whole.support if start else self._support_for(float(regs[0]), 0.0), _begin_on)
        return super().begin(regs, start)

    def _anneal(self, state: IbpState, reg: float) -> None:
        coarse = self.problem.support
        support = self._support_for(reg, state.estimate) if self.is_coarse else coarse
        super()._anneal(state, reg)
        if support.shape[1] > coarse.shape[1]:
            self._use(support, _move)
            state.log_barycenter, state.log_debias = _refined(state, coarse, support)
            state.offset = None
            self._restart(state)

    def attend(self, state: IbpState, regs: HostArray) -> float:
        if self._rounds is None or self._rounds.is_over:
            self._settle_parts(state, float(regs[0]))
        return super().attend(state, regs)

    def run_unattended(self, state: IbpState, regs: HostArray, count: int) -> None:
        self._pace.skip(count)
        super().run_unattended(state, regs, count)

    def iterate(self, state: IbpState, regs: HostArray) -> HostArray:
        self._passes = (self._passes[0], self._passes[1] + 1) if regs[0] == state.reg else (self._passes[1], 1)
        if self._rounds is None and regs[0] == state.reg and self._is_corrected(state):
            self._begin_rounds(state)
        if regs[0] != state.reg:
            self._pace = Pace(_FIRST_WAIT)
        if self._rounds is None or self._rounds.is_over:
            return super().iterate(state, regs)
        assert state.offset is not None
        state.log_barycenter, state.offset = self._rounds.run(state.log_barycenter, state.offset)
        state.error = max(self._rounds.change, 2 * self.whole.request.goal.tol)  # only a pass may end the job
        if self._rounds.is_over:
            self._restart(state)
        return np.array([state.error])

    def _settle_parts(self, state: IbpState, reg: float) -> None:
        is_plain = type(self.problem.support) is GridOperator and not self.is_coarse and not self._debiases(state)
        if not (is_plain and reg == state.reg and state.error is not None and self._pace.is_slow(state.error)):
            return
        if (offset := islands.settle(self.problem, reg, state.error, self._pace)) is not None:
            state.offset = offset
            state.log_barycenter = offset - log_total(offset)
            self._restart(state)

    def _begin_rounds(self, state: IbpState) -> None:
        if state.error is not None and rounds.suits_rounds(self.whole, state.reg, state.error, max(self._passes)):
            self._rounds = Rounds(self.whole, state.reg, state.error)
            self.problem.chunks(ibp.last_move, self._next(state)[0])
            state.offset = self.whole.zeros()

    def potentials(self) -> RowsOf:
        rows_of = super().potentials()
        return partial(_rows_on_whole, rows_of, self.whole.support) if self.is_coarse else rows_of

    def _on_whole(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        return self.whole.chunks(_call_on_whole, self.whole.support, function, *args, combine=combine)

    def certify(self, state: IbpState, problems: HostArray) -> list[Certificate]:
        if self._rounds is not None and not self._rounds.is_over:
            return self.whole.certify(state.reg, state.log_debias, state.debias_error)
        if not self.is_coarse:
            return super().certify(state, problems)
        return replace(self.whole, chunks=self._on_whole).certify(state.reg, self.whole.zeros(), 0.0)

    def save(self, state: IbpState) -> tuple[IbpState, RowsOf]:
        if self._rounds is not None and not self._rounds.is_over:
            assert state.offset is not None
            return replace(state, offset=None), partial(rounds.saved, state.offset)
        saved, rows_of = super().save(state)
        if not self.is_coarse:
            return saved, rows_of
        saved.log_barycenter, saved.log_debias = _refined(saved, self.problem.support, self.whole.support)
        return saved, partial(_rows_on_whole, rows_of, self.whole.support)

    def load(self, state: IbpState) -> None:
        self._rounds = None
        self._use(self.whole.support, _begin_on)
        super().load(state)


def _refined(state: IbpState, coarse: Operator, fine: Operator) -> tuple[HostArray, HostArray]:
    """ln q and ln d on a finer support. A coarse stage does not debias."""
    log_barycenter = interpolated(coarse, state.log_barycenter[None], fine, False)[0]
    zeros = namespace(log_barycenter).zeros_like(log_barycenter) if on_gpu(log_barycenter) else fine.zeros()
    return log_barycenter - log_total(log_barycenter), zeros


class PyramidSolver(BarycenterSolver):
    """Bounds take as long as three passes, so for a gap it aims the first stage on the whole space to be the last."""

    method: Pyramid

    def step(self, state: AnnealedState) -> None:
        super().step(state)
        whole = self.method.whole
        stage = state.stage
        allowed = whole.request.goal.allowed_gap(max(state.inner.estimate, 0.0))
        is_next = self.method.is_coarse and stage.reg < state.inner.reg and stage.reg <= _NEAR * allowed
        if whole.request.goal.reg is None and is_next:
            support = whole.support
            is_graph = isinstance(support, PathOperator)
            axes = support.paths.dimensions if is_graph else len(getattr(support, "axes", None) or support.y)
            stage.reg = min(_BLUR_SHARE * allowed / (axes / 2), state.inner.reg / 2)
            mean_move = whole.cost_range.span / 12  # between bins that are drawn at random, as in the repair
            stage.target = min(stage.target, (1 - _BLUR_SHARE) * allowed / mean_move)


def _build(problem: Barycenter) -> BarycenterSolver:
    return PyramidSolver(Pyramid(problem), problem)


def _seconds(outline: Outline) -> float:
    geometry = outline.geometry
    suits_points = geometry.sizes[1] >= _FEWEST_POINTS
    if not geometry.diffuses or (geometry.separable_shape is None and not suits_points):
        return math.inf
    return 2 * _PASSES * (outline.pass_seconds + ibp.PYTHON_SECONDS)


MULTIGRID = replace(ibp.ANDERSON, name="ibp-multigrid", build=_build, seconds=_seconds)
