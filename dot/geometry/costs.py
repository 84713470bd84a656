"""The ground costs. A class here is all that a new named cost needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dot.arrays import Array, HostArray, namespace, on_host, to_host
from dot.devices import GPU, gpu_memory
from dot.errors import InputError, require_choice
from dot.kernels import points as point_kernels

CostFunction: TypeAlias = Callable[[Any, Any], Any]

NAMED: dict[str, "Cost"] = {}
_BLOCK_FORM = (
    "It gets blocks x of shape (p, d) and y of shape (q, d), and must return all (p, q) costs, as in "
    "lambda x, y: abs(x[:, None, :] - y[None, :, :]).sum(axis=2). For a function f of two points, "
    "pass lambda x, y: scipy.spatial.distance.cdist(x, y, f)."
)


class Cost(ABC):
    """The cost of moving unit mass between two points. Subclasses with a `name` can be asked for by it."""

    name: ClassVar[str] = "function"
    power: ClassVar[int] = 1  # the cost is a distance to this power
    kernel: ClassVar[int | None] = None  # its number in the compiled passes; without one, `between` serves
    separates: ClassVar[bool] = False  # it is a sum over the axes
    keeps_order: ClassVar[bool] = False  # on a line, the optimal plan moves mass in order
    is_metric: ClassVar[bool] = False  # it obeys the triangle inequality
    on_grids: ClassVar[bool] = False  # it depends only on the difference of the points

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NAMED[cls.name] = cls()

    @abstractmethod
    def between(self, x: Array, y: Array) -> Any:
        """The costs, (p, q), between embedded points x (p, d) and y (q, d), on their device."""

    def embedded(self, points: HostArray) -> HostArray:
        """Points (n, d) in the coordinates that `between` and the kernel take."""
        return points

    def check(self, points: HostArray) -> None:  # noqa: B027  # most costs take any point
        """Refuse points between which this cost is not defined."""

    def columns(self, points: HostArray) -> HostArray:
        """Points (n, d) as the kernel takes them, (d, n)."""
        return np.ascontiguousarray(self.embedded(points).T)


def _summed(term: Callable[[Any], Any], x: Array, y: Array) -> Any:
    """From differences, which stay exact far from the origin."""
    return sum(term(x[:, axis, None] - y[None, :, axis]) for axis in range(x.shape[1]))


class SquaredEuclidean(Cost):
    name = "sqeuclidean"
    power = 2
    kernel = point_kernels.SQEUCLIDEAN
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return _summed(namespace(x).square, x, y)


class Euclidean(Cost):
    name = "euclidean"
    kernel = point_kernels.EUCLIDEAN
    is_metric = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        return xp.sqrt(_summed(xp.square, x, y))


class Cityblock(Cost):
    name = "cityblock"
    kernel = point_kernels.CITYBLOCK
    is_metric = True
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return _summed(namespace(x).abs, x, y)


class Cosine(SquaredEuclidean):
    """One minus the cosine of the angle, which is a squared distance on a sphere."""

    name = "cosine"
    power = 1
    on_grids = False

    def embedded(self, points: HostArray) -> HostArray:
        points = points / np.abs(points).max(axis=1, keepdims=True)
        return np.asarray(points / (np.sqrt(2) * np.linalg.norm(points, axis=1, keepdims=True)))

    def check(self, points: HostArray) -> None:
        if not (is_away := points.any(axis=1)).all():
            raise InputError(f"Point {is_away.argmin()} is the zero vector, which has no cosine cost. Remove it.")


@dataclass(frozen=True)
class FunctionCost(Cost):
    """A user's function of two blocks of points. Nothing is known of it but its values."""

    function: CostFunction

    def between(self, x: Array, y: Array) -> Any:
        shape = x.shape[0], y.shape[0]
        try:
            costs = namespace(x).asarray(self.function(x, y), dtype=x.dtype, device=x.device)
        except (ValueError, TypeError, IndexError) as error:
            if not self._takes_single_points(x, y):
                raise
            raise InputError(f"The cost function takes two single points. {_BLOCK_FORM}") from error
        if costs.shape != shape:
            raise InputError(
                f"Expected the cost function to return shape {shape} for blocks of shapes {x.shape} and {y.shape}, "
                f"but it returned shape {costs.shape}. {_BLOCK_FORM}"
            )
        return costs

    def _takes_single_points(self, x: Array, y: Array) -> bool:
        try:
            return np.size(self.function(x[0, :], y[0, :])) == 1
        except Exception:  # whatever it is, the first error is the one to show
            return False


@dataclass(frozen=True)
class OnGpu:
    """A user's function that gets CuPy arrays, also where the host needs some of its values."""

    function: CostFunction

    def __call__(self, x: Array, y: Array) -> Any:
        if not on_host(x) or not gpu_memory()[0]:
            return self.function(x, y)
        return to_host(self.function(GPU.put(x), GPU.put(y)))


def cost_for(given: str | CostFunction | None) -> Cost:
    """From what a user passes as `cost`."""
    if callable(given):
        return FunctionCost(given)
    name = SquaredEuclidean.name if given is None else given
    require_choice("cost", name, NAMED)
    return NAMED[name]


def kernel_of(cost: Cost) -> int:
    assert cost.kernel is not None, f"the cost {cost.name} is not compiled"
    return cost.kernel
