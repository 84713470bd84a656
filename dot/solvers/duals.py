"""The smooth duals of regularised transport, as problems for the general methods.

A point holds the potentials f and g, in units of the cost, of the bins that have mass. For partial
transport they are at most zero.
"""

from abc import abstractmethod

import numpy as np

from dot.arrays import Array, log, logsumexp, namespace
from dot.geometry.operator import ALL
from dot.optimize.problem import Problem
from dot.solvers import rounding
from dot.solvers.problem import Certificate, Transport
from dot.state import State


class Dual(Problem):
    def __init__(self, problem: Transport, reg: float) -> None:
        self.problem, self.reg = problem, reg
        self.bins = np.flatnonzero(problem.a), np.flatnonzero(problem.b)
        self.masses = np.concatenate([problem.a[0, self.bins[0]], problem.b[0, self.bins[1]]])
        self.blocks = slice(0, len(self.bins[0])), slice(len(self.bins[0]), len(self.masses))

    @property
    @abstractmethod
    def lipschitz(self) -> float: ...

    @abstractmethod
    def certify(self, truth: Transport, point: Array, evaluation: State) -> Certificate: ...

    def origin(self) -> Array:
        return np.zeros(len(self.masses))

    def carried(self, point: Array, reg: float) -> Array:
        """A start at this regularisation, from a good point at `reg`."""
        return point

    def potentials(self, point: Array) -> tuple[Array, Array]:
        """On all bins, as batches of one."""
        f, g = (np.full((1, size), -np.inf) for size in self.problem.operator.shape)
        f[0, self.bins[0]], g[0, self.bins[1]] = (point[block] for block in self.blocks)
        return f, g

    def project(self, point: Array) -> Array:
        if not self.problem.partial:
            return point
        return np.concatenate([np.minimum(point[: len(self.masses)], 0), point[len(self.masses) :]])

    def error(self, point: Array, gradient: Array) -> float:
        """The L1 error of the marginals. A bin may stay below its limit only while its potential is zero."""
        if not self.problem.partial:
            return float(np.abs(gradient).sum())
        size = len(self.masses)
        violation = np.maximum(gradient[:size], point[:size] / self.reg * self.masses)
        return float(np.abs(violation).sum() + np.abs(gradient[size:]).sum())


class EntropicDual(Dual):
    """``reg * ln(sum of exp((f + g - C) / reg)) - <f, a> - <g, b>``.

    The logarithm gives it a Lipschitz gradient, which the plain sum lacks (Guminov et al., 2021).
    """

    @property
    def lipschitz(self) -> float:
        return 2 / self.reg

    def carried(self, point: Array, reg: float) -> Array:
        return self.project(point + (0 if self.problem.partial else (self.reg - reg) * log(self.masses) / 2))

    def evaluate(self, point: Array) -> State:
        operator = self.problem.operator
        u, v = self.potentials(point / self.reg)
        rows, columns = u + operator.soft(v, self.reg), v + operator.soft(u, self.reg, axis=0)
        total = float(logsumexp(rows)[0])
        # Each side by its own total, or their rounding would show as an error of the marginals.
        levels = np.concatenate([rows[0, self.bins[0]] - total, columns[0, self.bins[1]] - logsumexp(columns)])
        value = self.reg * total - float(point @ self.masses)
        return State(value=value, gradient=np.exp(levels) - self.masses, levels=levels, total=total)

    def block_step(self, point: Array, evaluation: State, block: int) -> tuple[Array, float]:
        part, moved = self.blocks[block], point.copy()
        excess = evaluation.levels[part] - log(self.masses[part])
        moved[part] -= self.reg * excess
        return moved, self.reg * float(divergence_terms(self.masses[part], excess, evaluation.gradient[part]).sum())

    def dense_plan(self, point: Array, evaluation: State) -> Array:
        f, g = self.potentials(point)
        return np.exp((f.T + g - self.problem.operator.block(ALL, ALL)) / self.reg - evaluation.total)

    def certify(self, truth: Transport, point: Array, evaluation: State) -> Certificate:
        u, v = self.potentials(point / self.reg)
        return rounding.certify(truth, u - evaluation.total, v, self.reg)[0]


def divergence_terms(mass: Array, excess: Array, surplus: Array) -> Array:
    """The terms of KL(mass | sums), for excess = ln(sums / mass) and surplus = sums - mass."""
    xp = namespace(mass)
    near = xp.clip(excess, -1e-3, 1e-3)  # where the direct form is all rounding
    return xp.where(near == excess, mass * near**2 * (0.5 + near / 6 + near**2 / 24), surplus - mass * excess)
