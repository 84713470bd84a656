"""The smooth duals of regularised transport, as problems for the general methods.

A point holds the potentials f and g, in units of the cost, of the bins that have mass. For partial
transport they are at most zero.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or, log, logsumexp, namespace
from dot.geometry.operator import ALL
from dot.problems.starts import TransportStart
from dot.solvers.bounds import rounding
from dot.solvers.first_order.problem import Evaluation, Problem
from dot.solvers.problem import Certificate, Transport


class Dual(Problem):
    def __init__(self, problem: Transport, reg: float) -> None:
        self.problem = problem
        self.reg = reg
        self.bins = np.flatnonzero(problem.a), np.flatnonzero(problem.b)
        self.masses = np.concatenate([problem.a[0, self.bins[0]], problem.b[0, self.bins[1]]])
        self.blocks = slice(0, len(self.bins[0])), slice(len(self.bins[0]), len(self.masses))
        self.ceiling = np.repeat([problem.rows.ceiling, problem.columns.ceiling], list(map(len, self.bins)))

    @property
    @abstractmethod
    def lipschitz(self) -> float: ...

    @abstractmethod
    def certify(self, original: Transport, point: HostArray, evaluation: Any) -> Certificate: ...

    def origin(self) -> HostArray:
        return np.zeros(len(self.masses))

    def carried(self, point: HostArray, reg: float) -> HostArray:
        """A start at this regularisation, from a good point at `reg`."""
        return point

    def potentials(self, point: HostArray) -> tuple[HostArray, HostArray]:
        """On all bins, as batches of one."""
        f, g = (np.full((1, size), -np.inf) for size in self.problem.operator.shape)
        f[0, self.bins[0]], g[0, self.bins[1]] = (point[block] for block in self.blocks)
        return f, g

    def near(self, start: TransportStart) -> HostArray:
        """A point from earlier potentials. Bins that had no mass get the c-transform of the other side."""
        operator = self.problem.operator
        f = np.where(np.isfinite(start.f), start.f, finite_or(operator.c_transform(start.g[None])[0], 0.0))
        g = np.where(np.isfinite(start.g), start.g, finite_or(operator.c_transform(start.f[None], axis=0)[0], 0.0))
        point = self.origin()
        potentials = f[self.bins[0]], g[self.bins[1]]
        for block, potential in zip(self.blocks, potentials, strict=True):
            shift = 0.0 if self.problem.is_balanced else potential.max()
            point[block] = potential - shift
        if len(point) > len(self.masses):
            point[-1] = sum(potential.max() for potential in potentials)
        return point

    def project(self, point: HostArray) -> HostArray:
        size = len(self.masses)
        return np.concatenate([np.minimum(point[:size], self.ceiling), point[size:]])

    def error(self, point: HostArray, gradient: HostArray) -> float:
        """The L1 error of the marginals. A bin may stay below its mass only while its potential is at the ceiling."""
        size = len(self.masses)
        violation = np.maximum(gradient[:size], (point[:size] - self.ceiling) / self.reg * self.masses)
        return float(np.abs(violation).sum() + np.abs(gradient[size:]).sum())


@dataclass
class _Sums(Evaluation):
    levels: HostArray  # the logarithms of the marginals
    total: float  # and that of the mass, before it is scaled to one


class EntropicDual(Dual):
    """``reg * ln(sum of exp((f + g - C) / reg)) - <f, a> - <g, b>``.

    The logarithm gives it a Lipschitz gradient, which the plain sum lacks (Guminov et al., 2021).
    """

    @property
    def lipschitz(self) -> float:
        return 2 / self.reg

    def carried(self, point: HostArray, reg: float) -> HostArray:
        return point + (self.reg - reg) * log(self.masses) / 2 if self.problem.is_balanced else point

    def evaluate(self, point: HostArray) -> Evaluation:
        operator = self.problem.operator
        u, v = self.potentials(point / self.reg)
        rows = u + operator.logsumexp(v, self.reg)
        columns = v + operator.logsumexp(u, self.reg, axis=0)
        total = float(logsumexp(rows)[0])
        # Each side by its own total, or their rounding would show as an error of the marginals.
        levels = np.concatenate([rows[0, self.bins[0]] - total, columns[0, self.bins[1]] - logsumexp(columns)])
        value = self.reg * total - float(point @ self.masses)
        return _Sums(value, np.exp(levels) - self.masses, levels, total)

    def block_step(self, point: HostArray, evaluation: Any, block: int) -> tuple[HostArray, float]:
        part = self.blocks[block]
        moved = point.copy()
        excess = evaluation.levels[part] - log(self.masses[part])
        moved[part] -= self.reg * excess
        return moved, self.reg * float(divergence_terms(self.masses[part], excess, evaluation.gradient[part]).sum())

    def dense_plan(self, point: HostArray, evaluation: Any) -> HostArray:
        f, g = self.potentials(point)
        return np.exp((f.T + g - self.problem.operator.block(ALL, ALL)) / self.reg - evaluation.total)

    def certify(self, original: Transport, point: HostArray, evaluation: Any) -> Certificate:
        u, v = self.potentials(point / self.reg)
        return rounding.certify(original, u - evaluation.total, v, self.reg)[0]


def divergence_terms(mass: HostArray, excess: HostArray, surplus: HostArray) -> HostArray:
    """The terms of KL(mass | sums), for excess = ln(sums / mass) and surplus = sums - mass."""
    xp = namespace(mass)
    near = xp.clip(excess, -1e-3, 1e-3)  # where the direct form is all rounding
    return xp.where(near == excess, mass * near**2 * (0.5 + near / 6 + near**2 / 24), surplus - mass * excess)
