"""Transport with a strongly convex regulariser other than entropy (Blondel, Seguy and Rolet, 2018)."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from dot.arrays import Array
from dot.errors import InputError
from dot.solvers import lower
from dot.solvers.duals import Dual
from dot.solvers.explicit import round_entries
from dot.solvers.problem import Certificate, Entries, Plan, Transport
from dot.state import State


@runtime_checkable
class Regularizer(Protocol):
    """A penalty R that is a sum over the columns of the plan. The problem is ``<C, X> + reg * R(X)``.

    Both methods get blocks of whole columns, with one row for each bin of `a`.
    R must be `modulus`-strongly convex in the Frobenius norm.
    """

    modulus: float

    def value(self, plan: Array) -> float:
        """R of these columns."""

    def argmax(self, scores: Array) -> Array:
        """The X >= 0 that maximises ``<scores, X> - R(X)``. A score is -inf where X must be 0."""


class SquaredNorm:
    """``|X|**2 / 2``."""

    modulus = 1.0

    def value(self, plan: Array) -> float:
        return float(np.vdot(plan, plan)) / 2

    def argmax(self, scores: Array) -> Array:
        return np.maximum(scores, 0)


class GroupLasso(SquaredNorm):
    """``|X|**2 / 2`` plus `strength` times the sum of the norms of each group's part of each column.

    A bin of `b` then tends to take its mass from one group alone.

    Parameters
    ----------
    groups : sequence
        A label for each bin of `a`.
    strength : float
    """

    def __init__(self, groups: Sequence[object] | Array, strength: float) -> None:
        if not strength >= 0:
            raise InputError(f"Expected the group lasso's strength to be at least 0, but got {strength!r}.")
        self._groups, self._strength = np.unique(np.asarray(groups), return_inverse=True)[1], float(strength)

    def _norms(self, plan: Array) -> Array:
        if len(plan) != len(self._groups):
            raise InputError(f"Expected {len(plan)} group labels, one per bin of a, but got {len(self._groups)}.")
        squares = np.zeros((self._groups.max() + 1, plan.shape[1]))
        np.add.at(squares, self._groups, plan**2)
        return np.sqrt(squares)

    def value(self, plan: Array) -> float:
        return super().value(plan) + self._strength * float(self._norms(plan).sum())

    def argmax(self, scores: Array) -> Array:
        plan = super().argmax(scores)
        norms = self._norms(plan)
        return plan * (np.maximum(norms - self._strength, 0) / np.where(norms > 0, norms, 1))[self._groups]


def _block_terms(
    costs: Array, rows: Array, columns: Array, dual: tuple[Array, Array, float], regularizer: Regularizer, listed: bool
) -> tuple[float, Array, Array, list[Entries]]:
    f, g, reg = dual
    scores = (f[rows, None] + g[columns] - costs) / reg
    plan = np.asarray(regularizer.argmax(scores))
    if plan.shape != scores.shape or not plan.min() >= 0:
        raise InputError(f"Expected the regulariser's argmax to return masses >= 0 of shape {scores.shape}.")
    i, j = np.nonzero(plan)
    masses = plan[i, j]
    conjugate = float(masses @ scores[i, j]) - float(regularizer.value(plan))
    entries = Entries(rows[i], columns[j], masses)
    sums = np.bincount(entries.rows, masses, len(f)), np.bincount(entries.columns, masses, len(g))
    return reg * conjugate, *sums, [entries] if listed else []


class RegularizedDual(Dual):
    """``reg * R*((f + g - C) / reg) - <f, a> - <g, b>``. The user's plan is `mass` times ours.

    Partial transport has one more variable, the multiplier of the total mass.
    """

    def __init__(self, problem: Transport, reg: float, regularizer: Regularizer, mass: float) -> None:
        super().__init__(problem, reg)
        self.regularizer, self.mass = regularizer, mass

    @property
    def lipschitz(self) -> float:
        n, k = map(len, self.bins)
        return (n + k + self.problem.partial * n * k) / (self.reg * self.regularizer.modulus * self.mass)

    def origin(self) -> Array:
        point = np.zeros(len(self.masses) + self.problem.partial)
        point[-1 if self.problem.partial else self.blocks[0]] = self.problem.survey.low
        return point

    def _terms(self, point: Array, listed: bool) -> tuple[float, Array, Array, list[Entries]]:
        (f,), (g,) = self.potentials(point)
        dual = f + point[len(self.masses) :].sum(), g, self.reg
        return self.problem.operator.fold(_block_terms, dual, self.regularizer, listed)  # type: ignore[no-any-return]

    def evaluate(self, point: Array) -> State:
        conjugate, rows, columns, _ = self._terms(point, False)
        sums, wanted = [rows[self.bins[0]], columns[self.bins[1]]], [self.masses]
        if self.problem.partial:
            sums, wanted = [*sums, rows.sum(keepdims=True)], [*wanted, np.ones(1)]
        target = np.concatenate(wanted)
        return State(
            value=conjugate / self.mass - float(point @ target), gradient=np.concatenate(sums) / self.mass - target
        )

    def certify(self, truth: Transport, point: Array, evaluation: State) -> Certificate:
        found = Entries.joined(self._terms(point, True)[3])
        entries, cost, certified, repair = round_entries(truth, found._replace(masses=found.masses / self.mass))
        f, g = self.potentials(point)
        (bound,), (feasible_f,), (feasible_g,) = lower.transport_bound(truth, g)
        cost = lower.not_below(cost, bound, certified, truth.survey)
        return Certificate(
            cost, float(bound), repair, self.error(point, evaluation.gradient), self.reg, certified,
            objective=-evaluation.value,
            plan=Plan(entries),
            potentials=(f[0] + point[len(self.masses) :].sum(), g[0]),
            feasible_potentials=(feasible_f, feasible_g),
        )  # fmt: skip
