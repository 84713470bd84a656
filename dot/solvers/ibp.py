"""Iterative Bregman projections (Benamou et al., 2015): plain, or with Anderson mixing as ``auto``.

The debiased barycenter (Janati, Cuturi and Gramfort, 2020) adds a scaling d with ``d * K d = q``.
A pass is one call to the chunks: the residuals are taken from the barycenter of the pass before,
and the driver corrects their products for the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dot.arrays import Array, finite_or, logsumexp
from dot.chunks import Chunks
from dot.geometry.survey import Survey
from dot.solvers import lower, scaling
from dot.solvers.measures import Measures
from dot.solvers.problem import Certificate
from dot.state import State

_DEPTH = 5  # passes that Anderson mixing remembers; each takes the memory of one copy of the measures
_DEBIAS_REACH = 0.3  # how far mixing may take ln d from the plain step


@dataclass(frozen=True)
class Barycenter:
    chunks: Chunks  # of Measures
    weights: Array
    size: int
    survey: Survey
    debias: bool
    last_reg: float | None

    def debiases_at(self, reg: float) -> bool:
        """At a blurry stage d collapses and is slow to recover, so it waits for the last stage, if that is known."""
        return self.debias and self.last_reg in (None, reg)

    def debias_part(self, debias_error: float) -> float:
        """A gap can close without d having converged."""
        return 0.0 if self.last_reg is None else debias_error

    def certify(self, reg: float, log_debias: Array, debias_error: float, exact_sums: bool) -> list[Certificate]:
        """Bounds from the potentials of the chunks' last pass. The barycenter is their mean column sum."""
        barycenter = self.chunks(Measures.columns)
        barycenter /= barycenter.sum()
        log_debias = finite_or(log_debias + np.zeros(self.size), 0.0)
        numbers, columns, costs = self.chunks(Measures.certify, barycenter, log_debias, reg, self.survey, exact_sums)
        error, repair, rows, size, uncertified, noise = map(float, numbers)
        bound = max(rows + float(columns.min()) - lower.ROUNDING * size, self.survey.low)
        costs = np.concatenate(costs)
        cost = lower.not_below(self.weights @ costs, bound, uncertified == 0, self.survey)
        error += debias_error
        return [
            Certificate(
                cost, bound, repair, error, reg, uncertified == 0, noise=noise, barycenter=barycenter, costs=costs
            )
        ]


def debias_step(log_debias: Array, log_barycenter: Array, blurred: Array) -> tuple[Array, float]:
    """How ln d should change, and the L1 distance of ``d * K d`` from the barycenter."""
    own = log_debias + blurred
    error = np.abs(np.exp(np.minimum(own, 50.0)) - np.exp(np.minimum(log_barycenter, 50.0))).sum()
    return finite_or((log_barycenter - own) / 2, 0.0), float(error)


class Ibp:
    """`state.shared` has the weighted mean of the chunks' log column sums and, when debiasing, ln d below it."""

    def __init__(self, problem: Barycenter, accelerated: bool, dtype: str = "float64") -> None:
        self.problem, self.depth, self.dtype = problem, _DEPTH if accelerated else 0, dtype

    def begin(self, regs: Array) -> State:
        self.problem.chunks(Measures.reset, self.depth)
        size = self.problem.size
        state = State(
            reg=float(regs[0]), shared=np.zeros((1 + self.problem.debias, size)), target=np.full(size, -np.log(size))
        )
        self._forget(state)
        return state

    def _forget(self, state: State) -> None:
        state.mixer, state.error, state.earlier_reg, state.earlier = scaling.new_mixer(1, self.depth), 1.0, 0.0, None
        state.steps, state.residuals = np.zeros((2, self.depth, *state.shared.shape))

    def _mixed(self, state: State) -> Array:
        return state.shared - np.tensordot(state.mixer.weights[0], state.steps, 1)

    def _move(self, state: State, reg: float) -> None:
        regs, barycenter = np.array([[state.earlier_reg], [state.reg], [reg]]), np.exp(state.target)
        predict = self.depth > 0
        self.problem.chunks(Measures.move, barycenter, regs, predict)
        mean = state.shared[:1]
        moved, potential = scaling.moved(finite_or(mean, 0.0), state.earlier, barycenter, regs)
        state.shared[:1] = np.where(np.isfinite(mean), moved, mean)
        state.earlier, state.earlier_reg, state.reg, state.error = potential if predict else None, state.reg, reg, 1.0
        scaling.forget(state.mixer, slice(None))

    def iterate(self, state: State, regs: Array) -> Array:
        if regs[0] != state.reg:
            self._move(state, float(regs[0]))
        problem, mixer = self.problem, state.mixer
        state.dtype = scaling.precision(self.dtype, problem.survey, regs, np.array([state.error]))
        mixed = self._mixed(state)
        log_debias = None
        if problem.debiases_at(state.reg):
            # Mixing is blind to bins without mass, where it could blow d up or wipe it out.
            log_debias = mixed[1] = np.clip(mixed[1], state.shared[1] - _DEBIAS_REACH, state.shared[1] + _DEBIAS_REACH)
        report, mean, blurred = problem.chunks(
            Measures.sweep,
            mixed.sum(axis=0),
            state.target,
            log_debias,
            state.reg,
            (mixer.weights, mixer.slot),
            state.dtype,
        )
        log_barycenter, shared, changes = mean, [mean, *state.shared[1:]], list(state.shared[1:] * 0)
        state.log_debias, state.debias_error = 0.0 if log_debias is None else log_debias, 0.0
        if log_debias is not None:
            log_barycenter = mean + log_debias
            change, state.debias_error = debias_step(log_debias, log_barycenter, blurred)
            shared, changes = [mean, log_debias + change], [change]
        report[scaling.ERROR] += problem.debias_part(state.debias_error)
        if self.depth:
            with np.errstate(invalid="ignore"):  # a column that is closed to some measure stays at -inf
                state.steps[mixer.slot] = finite_or(shared - state.shared, 0.0)
                drift = finite_or(state.target - log_barycenter, 0.0)
            newest = state.residuals[mixer.slot] = np.exp(state.target / 2) * np.array([drift, *changes])
            for row, sign in zip(range(len(newest)), (-1, 1), strict=False):
                report[scaling.PRODUCTS] += sign * (state.residuals[:, row] @ newest[row])
            scaling.mix(mixer, report[None], state.dtype, is_objective=log_debias is None)
        state.shared, state.target = np.array(shared), log_barycenter - logsumexp(log_barycenter)
        state.error = float(report[scaling.ERROR])
        return np.array([state.error])

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        return self.problem.certify(state.reg, state.log_debias, state.debias_error, state.dtype == "float64")

    def save(self, state: State, write: Callable[[int, Array], None]) -> None:
        self.problem.chunks(Measures.save, write, state.mixer.weights)

    def load(self, state: State, read: Callable[[int, int], Array]) -> None:
        """Go on from a checkpoint, which holds the next start but not the mixing history."""
        self.problem.chunks(Measures.load, read, self.depth)
        state.shared = self._mixed(state)
        self._forget(state)
