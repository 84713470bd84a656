"""A strongly convex function under linear constraints, seen through its smooth dual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dot.arrays import HostArray
from dot.arrays.stored import guarded
from dot.errors import InputError
from dot.solvers.first_order.problem import Evaluation, Smooth


class StronglyConvex(Protocol):
    """An objective on a simple set, `modulus`-strongly convex in the L1 or the L2 norm (`norm` is 1 or 2)."""

    modulus: float
    norm: int

    def value(self, x: HostArray) -> float: ...

    def argmin(self, slope: HostArray) -> HostArray:
        """The x of the set that minimises ``value(x) + <slope, x>``."""


def finite_vector(values: Any, what: str) -> HostArray:
    vector = np.asarray(guarded(values), dtype=np.float64)
    if not np.isfinite(vector).all():
        place = np.flatnonzero(~np.isfinite(vector))[0]
        raise InputError(f"Found {vector.flat[place]} in {what} at index {place}. Expected finite numbers.")
    return vector


class Linear:
    """A dense, sparse or Dask matrix, or a SciPy linear operator, applied to NumPy vectors."""

    def __init__(self, matrix: Any, target: Any, name: str) -> None:
        self.matrix = guarded(matrix) if hasattr(matrix, "shape") else np.asarray(matrix, dtype=np.float64)
        self.target = finite_vector(target, f"the right-hand side of {name}")
        if len(self.matrix.shape) != 2 or self.target.shape != self.matrix.shape[:1]:
            raise InputError(
                f"Expected {name} to have one row per number of its right-hand side, "
                f"but the shapes are {self.matrix.shape} and {self.target.shape}."
            )
        finite_vector(self.times(np.ones(self.matrix.shape[1])), f"the row sums of {name}")

    def times(self, x: HostArray) -> HostArray:
        return np.asarray(self.matrix @ x).reshape(-1)

    def transposed(self, y: HostArray) -> HostArray:
        return np.asarray(self.matrix.T @ y).reshape(-1)

    def squared_norm(self, norm: int) -> float:
        """Of the map from the L1 or L2 norm to the L2 norm."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        rows, columns = self.matrix.shape
        if norm == 1:
            squares = np.zeros(columns)
            for start in range(0, rows, 64):
                some = np.eye(rows, min(64, rows - start), -start)
                squares += np.sum(np.asarray(self.matrix.T @ some) ** 2, axis=1)
            return float(squares.max())
        if rows == 1:
            return float(np.sum(self.transposed(np.ones(1)) ** 2))
        gram = LinearOperator((rows, rows), lambda y: self.times(self.transposed(y.ravel())), dtype=float)
        start = np.random.default_rng(0).random(rows)
        return float(eigsh(gram, 1, v0=start, tol=1e-8, return_eigenvectors=False)[0]) * (1 + 1e-6)


@dataclass
class _AtMultipliers(Evaluation):
    primal: HostArray


class Constrained(Smooth):
    """Minimise `objective` subject to ``A_eq @ x == b_eq`` and ``A_ub @ x <= b_ub``.

    The methods work on the multipliers, those of the equalities first.

    Parameters
    ----------
    objective : StronglyConvex
    A_eq, A_ub : NumPy, SciPy sparse or Dask array, or ``scipy.sparse.linalg.LinearOperator``
    b_eq, b_ub : vectors
    blocks, block_minimum : optional
        For primal-dual AAM, as in `Smooth`, on the multipliers.
    """

    def __init__(
        self,
        objective: StronglyConvex,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        *,
        blocks: Sequence[Any] = (),
        block_minimum: Callable[[HostArray, int], HostArray] | None = None,
    ) -> None:
        self.objective = objective
        self.blocks = blocks
        self._block_minimum = block_minimum
        given = {"A_eq": (A_eq, b_eq), "A_ub": (A_ub, b_ub)}
        if any((matrix is None) != (target is None) for matrix, target in given.values()):
            raise InputError("Give each constraint matrix together with its right-hand side.")
        self._maps = [Linear(*pair, name) for name, pair in given.items() if pair[0] is not None]
        if len({each.matrix.shape[1] for each in self._maps}) != 1:
            raise InputError("Expected A_eq or A_ub, or both with the same number of columns.")
        self._target = np.concatenate([each.target for each in self._maps])
        self.equalities = 0 if A_eq is None else len(self._maps[0].target)
        self.size = len(self._target)

    def _slack(self, x: HostArray) -> HostArray:
        return self._target - np.concatenate([each.times(x) for each in self._maps])

    def lipschitz(self) -> float:
        """The Lipschitz constant of the dual's gradient."""
        return sum(each.squared_norm(self.objective.norm) for each in self._maps) / self.objective.modulus

    def violations(self, x: HostArray) -> tuple[float, float]:
        """How far x is from meeting the equalities, and the inequalities, in the L2 norm."""
        equal, below = np.split(self._slack(x), [self.equalities])
        return float(np.linalg.norm(equal)), float(np.linalg.norm(np.minimum(below, 0)))

    def evaluate(self, point: HostArray) -> Evaluation:
        parts = np.split(point, [len(self._maps[0].target)])
        slope: Any = sum(each.transposed(part) for each, part in zip(self._maps, parts, strict=False))
        x = np.asarray(self.objective.argmin(slope))
        slack = self._slack(x)
        return _AtMultipliers(float(point @ slack) - float(self.objective.value(x)), slack, x)

    def project(self, point: HostArray) -> HostArray:
        return np.concatenate([point[: self.equalities], np.maximum(point[self.equalities :], 0)])

    def primal(self, point: HostArray, evaluation: Any) -> HostArray:
        return evaluation.primal
