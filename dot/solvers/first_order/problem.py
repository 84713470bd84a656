"""The small protocol that the gradient methods are written against."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError


@dataclass
class Evaluation:
    """A function at one point. A problem may extend it with what its steps need."""

    value: float
    gradient: Any


class Problem(ABC):
    """A smooth function to minimise.

    Only `evaluate` is needed by every method. Vectors are NumPy arrays, unless a problem that keeps
    them elsewhere overrides `mix` and `inner`; AAM then only passes their handles around.
    """

    blocks: Sequence[Any] = ()  # AAM: the indices of each block of variables

    @abstractmethod
    def evaluate(self, point: Any) -> Evaluation:
        """The value and the gradient."""

    def project(self, point: HostArray) -> HostArray:
        """The nearest point of the feasible set."""
        return point

    def primal(self, point: Any, evaluation: Evaluation) -> HostArray | None:
        """For a dual problem, what a primal-dual method should average."""
        return None

    def mix(self, name: str, a: float, x: Any, b: float, y: Any) -> Any:
        """a x + b y. The vector that last had this `name` is no longer needed."""
        return a * x + b * y

    def inner(self, x: Any, y: Any) -> float:
        return float(np.vdot(x, y))

    def block_norms(self, evaluation: Evaluation) -> Sequence[float]:
        """The squared norm of the gradient in each block."""
        return [self.inner(evaluation.gradient[block], evaluation.gradient[block]) for block in self.blocks]

    def block_minimum(self, point: HostArray, block: int) -> HostArray:
        """The values of one block that minimise the function, with the other blocks held."""
        raise InputError("AAM needs exact block steps: give the problem `blocks` and `block_minimum`.")

    def block_step(self, point: Any, evaluation: Evaluation, block: int) -> tuple[Any, float]:
        """The point after minimising over one block, and how much lower the function is there."""
        moved = point.copy()
        moved[self.blocks[block]] = self.block_minimum(point, block)
        after = self.evaluate(moved)
        decrease = evaluation.value - after.value
        if abs(decrease) <= rounding(evaluation.value):
            decrease = self.inner(evaluation.gradient + after.gradient, point - moved) / 2
        return moved, decrease


def rounding(value: float) -> float:
    """Two values that differ by less than this say nothing about each other; their gradients still do."""
    return 1e-12 * abs(value)


def averaged(average: HostArray | None, new: HostArray | None, share: float) -> HostArray | None:
    return new if average is None or new is None else average + share * (new - average)


class Smooth(Problem):
    """A function given by its value and gradient.

    Parameters
    ----------
    function : callable
        ``function(x)`` returns the value and the gradient. Either may be a Dask array.
    blocks : sequence of slices or index arrays, optional
        For AAM, the variables of each block.
    block_minimum : callable, optional
        For AAM, ``block_minimum(x, number)`` returns the best values for that block.
    """

    def __init__(
        self,
        function: Callable[[HostArray], tuple[float, HostArray]],
        blocks: Sequence[Any] = (),
        block_minimum: Callable[[HostArray, int], HostArray] | None = None,
    ) -> None:
        self._function = function
        self.blocks = blocks
        self._block_minimum = block_minimum

    def evaluate(self, point: HostArray) -> Evaluation:
        value, gradient = self._function(point)
        gradient = np.asarray(gradient, dtype=np.float64)
        if gradient.shape != point.shape:
            raise InputError(f"Expected a gradient of shape {point.shape}, but its shape is {gradient.shape}.")
        return Evaluation(value=float(value), gradient=gradient)

    def block_minimum(self, point: HostArray, block: int) -> HostArray:
        return np.asarray((self._block_minimum or super().block_minimum)(point, block))
