"""Sinkhorn on a grid in a few dozen passes: from a start on coarser grids, with the correction of `diffusion`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import log, plus, to_device_of, to_host
from dot.geometry.grid import GridOperator
from dot.geometry.resampling import coarsened, interpolated, summed
from dot.kernels import elementwise
from dot.parallel.pending import Pending
from dot.problems.marginals import Equal
from dot.solvers.candidate import Instance, Outline
from dot.solvers.entropic import coarse, islands, recipes
from dot.solvers.entropic.annealed import MOST_UNATTENDED, Annealed, AnnealedState
from dot.solvers.entropic.diffusion import Correction, Diffusion
from dot.solvers.entropic.islands import Pace
from dot.solvers.entropic.precision import Precision
from dot.solvers.entropic.schedule import Stage
from dot.solvers.entropic.sinkhorn import MixedSinkhorn, SinkhornState
from dot.solvers.problem import Transport

_DEPTH = 5
_PASS_SHARE = 0.06  # of those without the correction
_FILLED = 0.02  # of the bins must have mass; between scattered spikes nothing diffuses
_PASS_OVERHEAD = 1e-3  # seconds in Python, on all levels of the multigrid
_FEWEST_BINS = 4096  # of a grid that starts from a coarser one
_SHARPEST = 0.2  # coarse cells. Off a grid a blurry pass is dear, so the coarse copy serves for longer.
_SPLIT = 0.4  # cells: however sharp the plan, a bin's mass is split between neighbours, and that diffuses too


class CorrectedSinkhorn(MixedSinkhorn):
    """For one balanced problem."""

    _guard: Correction

    def __init__(self, problem: Transport, precision: Precision) -> None:
        super().__init__(problem, problem, _DEPTH, precision)
        self._reg = math.nan
        self._guard = Correction()
        self._diffusion: Diffusion | None = None
        self._pace = Pace()

    @cached_property
    def _parts(self) -> list[HostArray | None]:
        problem = self.problem
        if type(problem.operator) is not GridOperator:
            return [None, None]
        return [islands.parts_of(problem.operator, to_host(mass)[0]) for mass in (problem.a, problem.b)]

    def attend(self, state: SinkhornState, regs: HostArray) -> float:
        if regs[0] != self._reg:
            self._pace = Pace()
        elif self._pace.is_slow(float(state.errors[0])) and any(parts is not None for parts in self._parts):
            self._settle_parts(state)
        return max(super().attend(state, regs), self._guard.serves_until(MOST_UNATTENDED))

    def run_unattended(self, state: SinkhornState, regs: HostArray, count: int) -> None:
        self._pace.skip(count)
        super().run_unattended(state, regs, count)

    def _settle_parts(self, state: SinkhornState) -> None:
        problem = self.problem
        grid: Any = problem.operator
        reg = self._reg
        masses = to_host(problem.a)[0], to_host(problem.b)[0]
        potential = to_host(state.fitted.u)[0]
        shifts = []
        for parts, (own, other) in zip(self._parts, (masses, masses[::-1]), strict=True):
            if parts is not None:
                levels = islands.levels_of(grid, potential, parts, reg)
                shifts.append(islands.for_transport(levels, np.bincount(parts, own), other, 0.01 * state.errors[0]))
                potential = potential + shifts[-1][parts]
            v = potential
            potential = elementwise.quotient(log(other), grid.logsumexp(potential[None], reg)[0])
        if self._pace.has_gained(shifts):
            assert state.anderson is not None
            state.v = to_device_of(v[None], state.v)
            state.anderson.forget(slice(None))
            state.anderson.weights[:] = 0
            self._guard = Correction()

    def _corrected(self, state: SinkhornState, step: Array, errors: Any) -> Array:
        problem = self.problem
        assert state.anderson is not None
        # A GPU or a cluster has not yet found this pass's error, so there the last one serves.
        error = float(state.errors[0] if isinstance(errors, Pending) else errors[0])
        if (reg := float(state.regs[0])) != self._reg:
            self._reg = reg
            self._guard = Correction()
            self._diffusion = None
        blur = max(reg, _SPLIT * problem.cost_range.cell)
        log_mass: Any = problem.columns.log_mass
        if renewed := self._guard.renewed(problem.operator, log_mass[0], blur, error):
            self._diffusion = renewed
            state.anderson.forget_steps()
        if self._diffusion is None:
            return step
        return plus(step, self._diffusion.solve(elementwise.lack(step, problem.b, log_mass, self._guard.damping)))


class CoarseGridFirst(Annealed):
    method: CorrectedSinkhorn

    def start(self) -> AnnealedState:
        problem = self.method.problem
        grid: Any = problem.operator
        is_grid = isinstance(grid, GridOperator)
        width = 2 * (min(axis.spacing for axis in grid.axes) if is_grid else math.sqrt(problem.cost_range.cell))
        is_worth_it = grid.shape[0] >= _FEWEST_BINS and width**2 < self.schedule.first().reg
        if not is_worth_it or (small := coarsened(grid, width)) is grid:
            return super().start()
        a, b = (Equal(summed(grid, mass, small, side)) for side, mass in enumerate((problem.a, problem.b)))
        costs = problem.cost_range if is_grid else replace(problem.cost_range, cell=width**2)
        method = CorrectedSinkhorn(Transport(small, a, b, costs), self.method.precision)
        sharpest = width**2 * (1.0 if is_grid else _SHARPEST)
        stage, u = coarse.descend(CoarseGridFirst(method, self.schedule), sharpest)
        log_sums = interpolated(small, small.logsumexp(u, stage.reg, axis=0), grid)
        inner = self.method.begin_at(np.array([stage.reg]), log_sums)
        return AnnealedState(stage=Stage(reg=stage.reg, target=stage.target), inner=inner)


def _build(instance: Instance) -> Annealed:
    method = CorrectedSinkhorn(instance.problem.on(instance.request.device), Precision.of(instance.request))
    schedule = recipes.schedule_of(replace(instance, patience=instance.patience and instance.patience / 2))
    schedule.hurry()
    if instance.start is None and instance.request.anneal:
        return CoarseGridFirst(method, schedule)
    return Annealed(method, schedule, instance.start)


def _seconds(outline: Outline) -> Any:
    geometry = outline.geometry
    suits_graph = geometry.has_neighbours and outline.request.goal.reg is not None
    if not geometry.diffuses or (geometry.separable_shape is None and not suits_graph):
        return math.inf
    seconds = _PASS_SHARE * outline.passes * (2 * outline.pass_seconds + _PASS_OVERHEAD)
    return np.where(np.minimum(outline.rows, outline.columns) >= _FILLED * geometry.sizes[0], seconds, np.inf)


MULTIGRID = replace(
    coarse.ANDERSON,
    name="sinkhorn-multigrid",
    build=_build,
    seconds=_seconds,
    takes_partial=False,
    takes_unbalanced=False,
    takes_blocks=False,
)
