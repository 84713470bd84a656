"""The general AAM on the dual of the barycenter problem (Guminov et al., 2021).

A vector is a pair (u, v) for every measure, in units of the regularisation. Vectors stay in the
chunks' `kept` under a name, and the inner product is weighted by the measures' weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.blockwise import persisted
from dot.arrays.functions import expectation, finite_or, log_total, namespace, off_device, total
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter, BarycenterSolver, ChunkedMethod, debias_step
from dot.solvers.candidate import Candidate
from dot.solvers.dual.smooth import divergence_terms
from dot.solvers.entropic.annealed import anneals
from dot.solvers.first_order.alternating import Alternating
from dot.solvers.first_order.problem import Evaluation, Problem
from dot.solvers.problem import Certificate
from dot.solvers.state import record, stored

Call = tuple[Callable[..., Any], tuple[Any, ...]]


def _run(chunk: MeasureChunk, calls: list[Call]) -> Any:
    return [function(chunk, *args) for function, args in calls][-1]


def _start(chunk: MeasureChunk, zeros: HostArray | None) -> None:
    """From these zeros, or else from the potentials that are there."""
    if zeros is not None:
        chunk.v = chunk.repeated(zeros)
    chunk.kept = {"point": (chunk.mass * 0, finite_or(chunk.v, 0.0))}


def _fit_rows(chunk: MeasureChunk, ratio: float, shift: HostArray, reg: float) -> None:
    """Scale and shift v at the point, and give it the u that is best for that v."""
    v = chunk.kept["point"][1] * ratio + chunk.on_device(shift)
    u = finite_or(chunk.log_mass - finite_or(chunk.operator.logsumexp(v, reg), 0.0), 0.0)
    chunk.kept["point"] = persisted(u), persisted(v)


def _saved(chunk: MeasureChunk) -> Array:
    return chunk.kept["point"][1]


def _mix(chunk: MeasureChunk, name: str, a: float, x: str, b: float, y: str) -> None:
    vectors = chunk.kept
    vectors[name] = tuple(persisted(a * left + b * right) for left, right in zip(vectors[x], vectors[y], strict=True))


def _products(chunk: MeasureChunk, x: str, y: str) -> HostArray:
    xp = namespace(chunk.log_mass)
    vectors = chunk.kept
    return chunk.mean(xp.stack([total(p * q) for p, q in zip(vectors[x], vectors[y], strict=True)], axis=1))


def _marginals(
    chunk: MeasureChunk, name: str, log_open: HostArray, reg: float
) -> tuple[HostArray, HostArray, HostArray]:
    """Returns the dual's value, and the arithmetic and the geometric mean of the column sums."""
    kept = chunk.kept
    xp = namespace(chunk.log_mass)
    mass = chunk.mass
    u, v = kept[name]
    u = xp.where(mass > 0, u, -np.inf)
    chunk.v = v + chunk.on_device(log_open)
    log_rows = u + chunk.operator.logsumexp(chunk.v, reg)
    log_mass = log_total(log_rows)[:, None]
    kept["log_rows"] = log_rows - log_mass
    kept["log_columns"] = chunk.v + chunk.operator.logsumexp(u - log_mass, reg, axis=0)
    value = chunk.mean(log_mass - expectation(u, mass)[:, None])
    return value, chunk.mean(xp.exp(kept["log_columns"])), chunk.mean(kept["log_columns"])


def _gradient(chunk: MeasureChunk, columns: HostArray, mean_log_columns: HostArray) -> tuple[HostArray, HostArray]:
    """Returns the squared norms of the blocks; and the L1 error with what each block's step gains."""
    kept = chunk.kept
    mass = chunk.mass
    xp = namespace(mass)
    level = kept["log_columns"]
    log_columns = chunk.on_device(mean_log_columns)
    gradient = xp.exp(kept["log_rows"]) - mass, xp.exp(level) - chunk.on_device(columns)
    excess = (
        finite_or(kept["log_rows"] - finite_or(chunk.log_mass, 0.0), 0.0),
        finite_or(finite_or(level, xp.nan) - log_columns, 0.0),
    )
    kept |= {"gradient": gradient, "excess": excess}
    geometric = xp.exp(log_columns)
    gains = (
        divergence_terms(mass, excess[0], gradient[0]),
        divergence_terms(geometric, excess[1], xp.exp(level) - geometric),
    )
    error = sum(total(xp.abs(part)) for part in gradient)
    numbers = xp.stack([error, *map(total, gains)], axis=1)
    return _products(chunk, "gradient", "gradient"), chunk.mean(numbers)


def _block_step(chunk: MeasureChunk, name: str, block: int) -> None:
    vectors = chunk.kept
    vectors["moved"] = tuple(
        part - float(side == block) * vectors["excess"][side] for side, part in enumerate(vectors[name])
    )


@dataclass
class _AtPoint(Evaluation):
    norms: HostArray  # of the two blocks of the gradient, squared
    gains: tuple[float, float]  # of their steps
    error: float
    log_columns: HostArray


class _Dual(Problem):
    """Calls that return nothing wait, and travel with the next one that does."""

    def __init__(self, problem: Barycenter) -> None:
        self.problem = problem
        self.reg = 0.0
        self.waiting: list[Call] = []

    def later(self, function: Callable[..., None], *args: Any) -> None:
        self.waiting.append((function, args))

    def now(self, function: Callable[..., Any], *args: Any) -> Any:
        calls = [*self.waiting, (function, args)]
        self.waiting = []
        return self.problem.chunks(_run, calls)

    def flush(self) -> None:
        if self.waiting:
            function, args = self.waiting.pop()
            self.now(function, *args)

    def mix(self, name: str, a: float, x: str, b: float, y: str) -> str:
        self.later(_mix, name, float(a), x, float(b), y)
        return name

    def inner(self, x: str, y: str) -> float:
        return float(self.now(_products, x, y).sum())

    def evaluate(self, point: str) -> _AtPoint:
        value, columns, log_columns = self.now(_marginals, point, self.problem.log_open, self.reg)
        norms, (error, row_gain, lost) = self.now(_gradient, columns, log_columns)
        column_gain = -np.log1p(-lost) if lost < 0.5 else -log_total(log_columns)
        return _AtPoint(float(value[0]), "gradient", norms, (row_gain, column_gain), float(error), log_columns)

    def block_norms(self, evaluation: Any) -> Sequence[float]:
        return list(evaluation.norms)

    def block_step(self, point: str, evaluation: Any, block: int) -> tuple[str, float]:
        self.later(_block_step, point, block)
        return "moved", float(evaluation.gains[block])


@record("accelerated ibp")
class AcceleratedState:
    reg: float = stored("reg")
    log_debias: HostArray = stored("log_debias")
    change: HostArray | None = stored("change", default=None)  # of ln d, to be made before the next step
    debias_error: float = 0.0
    run: Any = None


class AcceleratedIbp(ChunkedMethod):
    """Debiasing is not part of the minimisation: d is held, and renewed when it is the larger error."""

    def __init__(self, problem: Barycenter, backtracking: bool) -> None:
        self.problem = problem
        self.dual = _Dual(problem)
        self.method = Alternating(self.dual, backtracking)

    def begin(self, regs: HostArray, start: BarycenterStart | None = None) -> AcceleratedState:
        state = AcceleratedState(reg=float(regs[0]), log_debias=self.problem.zeros())
        self.dual.waiting = [(_start, (self.problem.zeros() if start is None else None,))]
        if start is not None:
            offset, state.log_debias = self.problem.warm_potentials(state.reg)
            self.dual.later(_fit_rows, 1.0, offset, state.reg)
        state.run = self.method.start("point")
        return state

    def _restart(self, state: AcceleratedState, reg: float, change: HostArray | float) -> None:
        ratio = state.reg / reg
        self.dual.later(_fit_rows, ratio, change + (1 - ratio) * state.log_debias, reg)
        state.run = self.method.start("point")
        state.reg = reg
        state.log_debias = persisted(state.log_debias + change)

    def iterate(self, state: AcceleratedState, regs: HostArray) -> HostArray:
        if regs[0] != state.reg or state.change is not None:
            self._restart(state, float(regs[0]), 0.0 if state.change is None else state.change)
        self.dual.reg = state.reg
        state.change = None
        self.method.step(state.run)
        evaluation = state.run.evaluation
        if self.problem.debiases_at(state.reg):
            blurred = off_device(self.dual.now(MeasureChunk.blurred, state.log_debias, state.reg))
            # The dual is blind to the total mass, so take d at the scale where d * K d has mass one.
            blurred = blurred - log_total(state.log_debias + blurred)
            target = evaluation.log_columns - log_total(evaluation.log_columns)
            change, state.debias_error = debias_step(state.log_debias, target, blurred)
            state.change = change if evaluation.error < 2 * state.debias_error else None
        return np.array([evaluation.error + self.problem.debias_part(state.debias_error)])

    def certify(self, state: AcceleratedState, problems: HostArray) -> list[Certificate]:
        return self.problem.certify(state.reg, state.log_debias, state.debias_error)

    def save(self, state: AcceleratedState) -> tuple[AcceleratedState, RowsOf]:
        self.dual.flush()
        return state, _saved

    def load(self, state: AcceleratedState) -> None:
        """A checkpoint holds the point, but not the momentum."""
        self.dual.waiting = []
        self.dual.now(_start, None)
        self._restart(state, state.reg, 0.0)


def _build(backtracking: bool, problem: Barycenter) -> BarycenterSolver:
    return BarycenterSolver(AcceleratedIbp(problem, backtracking), problem)


CANDIDATES = tuple(
    Candidate(
        name=name,
        method=name,
        build=partial(_build, backtracking),
        resumes=anneals(AcceleratedState),
        seconds=lambda outline: 3 * outline.passes * outline.pass_seconds,
        copies=22,
        takes_parts=True,
        runs_on_gpu=True,
        launch_seconds=6e-3,
        has_recipe=True,
    )
    for name, backtracking in (("aam", False), ("aam-backtracking", True))
)
