"""The dual of transport with a strongly convex regulariser other than entropy (Blondel, Seguy and Rolet, 2018)."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.problems.regularizers import Regularizer
from dot.solvers.bounds import lower
from dot.solvers.bounds.sparse_rounding import round_entries
from dot.solvers.dual.smooth import Dual
from dot.solvers.first_order.problem import Evaluation
from dot.solvers.problem import Certificate, Entries, Transport, TransportPlan


def _block_terms(
    costs: HostArray,
    rows: HostArray,
    columns: HostArray,
    dual: tuple[HostArray, HostArray, float],
    regularizer: Regularizer,
    listed: bool,
) -> tuple[float, HostArray, HostArray, list[Entries]]:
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
        self.regularizer = regularizer
        self.mass = mass
        self.has_total = not problem.is_balanced

    @property
    def lipschitz(self) -> float:
        n, k = map(len, self.bins)
        return (n + k + self.has_total * n * k) / (self.reg * self.regularizer.modulus * self.mass)

    def origin(self) -> HostArray:
        point = np.zeros(len(self.masses) + self.has_total)
        point[-1 if self.has_total else self.blocks[0]] = self.problem.cost_range.low
        return point

    def _terms(self, point: HostArray, listed: bool) -> tuple[float, HostArray, HostArray, list[Entries]]:
        (f,), (g,) = self.potentials(point)
        dual = f + point[len(self.masses) :].sum(), g, self.reg
        return self.problem.operator.fold(_block_terms, dual, self.regularizer, listed)

    def evaluate(self, point: HostArray) -> Evaluation:
        conjugate, rows, columns, _ = self._terms(point, False)
        sums = [rows[self.bins[0]], columns[self.bins[1]]]
        wanted = [self.masses]
        if self.has_total:
            sums = [*sums, rows.sum(keepdims=True)]
            wanted = [*wanted, np.ones(1)]
        target = np.concatenate(wanted)
        return Evaluation(
            value=conjugate / self.mass - float(point @ target), gradient=np.concatenate(sums) / self.mass - target
        )

    def value_at(self, f: HostArray, g: HostArray) -> float:
        """The dual objective at potentials as a result holds them."""
        conjugate = self.problem.operator.fold(_block_terms, (f, g, self.reg), self.regularizer, False)[0]
        return float(self.problem.rows.dual(f[None])[0] + self.problem.columns.dual(g[None])[0] - conjugate / self.mass)

    def certify(self, original: Transport, point: HostArray, evaluation: Any) -> Certificate:
        found = Entries.joined(self._terms(point, True)[3])
        entries, cost, certified, repair = round_entries(original, found._replace(masses=found.masses / self.mass))
        f, g = self.potentials(point)
        (bound,), (size,), (feasible_f,), (feasible_g,) = lower.transport_bound(original, g)
        cost = lower.not_below(cost, bound, certified, size)
        potentials = f[0] + point[len(self.masses) :].sum(), g[0]
        return Certificate(
            cost, float(bound), repair, self.error(point, evaluation.gradient), self.reg, certified,
            objective=-evaluation.value if original.is_balanced else self.value_at(*potentials),
            plan=TransportPlan(entries),
            potentials=potentials,
            feasible_potentials=(feasible_f, feasible_g),
        )  # fmt: skip
