"""The general AAM on the dual of the barycenter problem (Guminov et al., 2021).

A vector is a pair (u, v) for every measure, in units of the regularisation. Vectors stay in the
chunks under a name, and the inner product is weighted by the measures' weights.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dot.arrays import Array, beside, expectation, finite_or, logsumexp, namespace, to_host
from dot.optimize.alternating import Alternating
from dot.optimize.problem import Problem
from dot.solvers.duals import divergence_terms
from dot.solvers.ibp import Barycenter, debias_step
from dot.solvers.measures import Measures
from dot.solvers.problem import Certificate
from dot.state import State

Call = tuple[Callable[..., Any], tuple[Any, ...]]


def _run(chunk: Measures, calls: list[Call]) -> Any:
    return [function(chunk, *args) for function, args in calls][-1]


def _start(chunk: Measures, read: Callable[[int, int], Array] | None) -> None:
    if read is None:
        chunk.reset(0)
    else:
        chunk.load(read, 0)
    chunk.rows.vectors = {"point": (chunk.mass * 0, chunk.rows.sums)}


def _fit_rows(chunk: Measures, ratio: float, shift: Array, reg: float) -> None:
    """Scale and shift v at the point, and give it the u that is best for that v."""
    v = chunk.rows.vectors["point"][1] * ratio + beside(shift, chunk.mass)
    u = finite_or(chunk.log_mass - finite_or(chunk.operator.soft(v, reg), 0.0), 0.0)
    chunk.rows.vectors["point"] = u, v


def _save(chunk: Measures, write: Callable[[int, Array], None]) -> None:
    write(chunk.first, to_host(chunk.rows.vectors["point"][1]))


def _mix(chunk: Measures, name: str, a: float, x: str, b: float, y: str) -> None:
    vectors = chunk.rows.vectors
    vectors[name] = tuple(a * left + b * right for left, right in zip(vectors[x], vectors[y], strict=True))


def _products(chunk: Measures, x: str, y: str) -> Array:
    xp, vectors = namespace(chunk.mass), chunk.rows.vectors
    return chunk.mean(xp.stack([xp.sum(p * q, axis=1) for p, q in zip(vectors[x], vectors[y], strict=True)], axis=1))


def _marginals(chunk: Measures, name: str, closed: Array, reg: float) -> tuple[Array, Array, Array]:
    rows, xp = chunk.rows, namespace(chunk.mass)
    u, v = rows.vectors[name]
    u, rows.v = xp.where(chunk.mass > 0, u, -np.inf), v + beside(closed, v)
    level = u + chunk.operator.soft(rows.v, reg)
    total = logsumexp(level)[:, None]
    rows.u, rows.row_level = u - total, level - total
    rows.levels = chunk.operator.soft(rows.u, reg, axis=0)
    return chunk.mean(total - expectation(u, chunk.mass)[:, None]), chunk.columns(), chunk.mean(rows.levels + rows.v)


def _gradient(chunk: Measures, columns: Array, log_columns: Array) -> tuple[Array, Array]:
    """Returns the squared norms of the blocks; and the L1 error with what each block's step gains."""
    rows, xp, mass = chunk.rows, namespace(chunk.mass), chunk.mass
    level, log_columns = rows.levels + rows.v, beside(log_columns, mass)
    gradient = xp.exp(rows.row_level) - mass, xp.exp(level) - beside(columns, mass)
    excess = (
        finite_or(rows.row_level - finite_or(chunk.log_mass, 0.0), 0.0),
        finite_or(finite_or(level, xp.nan) - log_columns, 0.0),
    )
    rows.vectors |= {"gradient": gradient, "excess": excess}
    geometric = xp.exp(log_columns)
    gains = (
        divergence_terms(mass, excess[0], gradient[0]),
        divergence_terms(geometric, excess[1], xp.exp(level) - geometric),
    )
    error = sum(xp.sum(xp.abs(part), axis=1) for part in gradient)
    numbers = xp.stack([error, *(xp.sum(gain, axis=1) for gain in gains)], axis=1)
    return _products(chunk, "gradient", "gradient"), chunk.mean(numbers)


def _block_step(chunk: Measures, name: str, block: int) -> None:
    vectors = chunk.rows.vectors
    vectors["moved"] = tuple(
        part - float(side == block) * vectors["excess"][side] for side, part in enumerate(vectors[name])
    )


class _Dual(Problem):
    """Calls that return nothing wait, and travel with the next one that does."""

    def __init__(self, problem: Barycenter) -> None:
        self.problem, self.reg, self.closed = problem, 0.0, np.zeros(problem.size)
        self.waiting: list[Call] = []

    def later(self, function: Callable[..., None], *args: Any) -> None:
        self.waiting.append((function, args))

    def now(self, function: Callable[..., Any], *args: Any) -> Any:
        calls, self.waiting = [*self.waiting, (function, args)], []
        return self.problem.chunks(_run, calls)

    def mix(self, name: str, a: float, x: str, b: float, y: str) -> str:
        self.later(_mix, name, float(a), x, float(b), y)
        return name

    def inner(self, x: str, y: str) -> float:
        return float(self.now(_products, x, y).sum())

    def evaluate(self, point: str) -> State:
        value, columns, log_columns = self.now(_marginals, point, self.closed, self.reg)
        if (np.isfinite(log_columns) != np.isfinite(self.closed)).any() and np.isfinite(log_columns).any():
            self.closed = np.where(np.isfinite(log_columns), 0.0, -np.inf)  # forbidden to some measure
            return self.evaluate(point)
        norms, (error, row_gain, lost) = self.now(_gradient, columns, log_columns)
        column_gain = -np.log1p(-lost) if lost < 0.5 else -logsumexp(log_columns)
        return State(
            value=float(value[0]), gradient="gradient", norms=norms, gains=np.array([row_gain, column_gain]),
            error=float(error), log_columns=log_columns,
        )  # fmt: skip

    def block_norms(self, evaluation: State) -> Sequence[float]:
        return list(evaluation.norms)

    def block_step(self, point: str, evaluation: State, block: int) -> tuple[str, float]:
        self.later(_block_step, point, block)
        return "moved", float(evaluation.gains[block])


class AcceleratedIbp:
    """Debiasing is not part of the minimisation: d is held, and renewed when it is the larger error."""

    def __init__(self, problem: Barycenter, backtracking: bool) -> None:
        self.problem, self.dual = problem, _Dual(problem)
        self.method = Alternating(self.dual, backtracking)

    def begin(self, regs: Array) -> State:
        self.dual.waiting = [(_start, (None,))]
        zero = np.zeros(self.problem.size)
        return State(reg=float(regs[0]), run=self.method.start("point"), log_debias=zero, change=None, debias_error=0.0)

    def _restart(self, state: State, reg: float, change: Array) -> None:
        ratio = state.reg / reg
        self.dual.later(_fit_rows, ratio, change + (1 - ratio) * state.log_debias, reg)
        state.run, state.reg, state.log_debias = self.method.start("point"), reg, state.log_debias + change

    def iterate(self, state: State, regs: Array) -> Array:
        if regs[0] != state.reg or state.change is not None:
            self._restart(state, float(regs[0]), 0.0 if state.change is None else state.change)
        self.dual.reg, state.change = state.reg, None
        self.method.step(state.run)
        evaluation = state.run.evaluation
        if self.problem.debiases_at(state.reg):
            blurred = self.dual.now(Measures.blurred, state.log_debias, state.reg)
            # The dual is blind to the total mass, so take d at the scale where d * K d has mass one.
            blurred = blurred - logsumexp(state.log_debias + blurred)
            target = evaluation.log_columns - logsumexp(evaluation.log_columns)
            change, state.debias_error = debias_step(state.log_debias, target, blurred)
            state.change = change if evaluation.error < 2 * state.debias_error else None
        return np.array([evaluation.error + self.problem.debias_part(state.debias_error)])

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        return self.problem.certify(state.reg, state.log_debias, state.debias_error, False)

    def save(self, state: State, write: Callable[[int, Array], None]) -> None:
        self.dual.now(_save, write)

    def load(self, state: State, read: Callable[[int, int], Array]) -> None:
        """Go on from a checkpoint, which holds the point but not the momentum."""
        self.dual.waiting = []
        self.dual.now(_start, read)
        self._restart(state, state.reg, 0.0)
