"""The ground costs. A class here is all that a new named cost needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dot.arrays import Array, HostArray, namespace, on_host, to_host
from dot.devices import GPU, gpu_memory
from dot.errors import InputError, require_choice
from dot.kernels import points as point_kernels

CostFunction: TypeAlias = Callable[[Any, Any], Any]

_EARTH = 6371.0088  # its mean radius in km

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

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        """The gradient in x of the cost between the user's points x and y, which broadcast. 0 at a kink."""
        raise InputError("A gradient in the points needs a named cost: nothing is known of a function but its values.")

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


def _directions(steps: HostArray) -> HostArray:
    return steps / np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True), 1e-300)


class SquaredEuclidean(Cost):
    name = "sqeuclidean"
    power = 2
    kernel = point_kernels.SQEUCLIDEAN
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return _summed(namespace(x).square, x, y)

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return 2 * (x - y)


class Euclidean(Cost):
    name = "euclidean"
    kernel = point_kernels.EUCLIDEAN
    is_metric = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        return xp.sqrt(_summed(xp.square, x, y))

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return _directions(x - y)


class Cityblock(Cost):
    name = "cityblock"
    kernel = point_kernels.CITYBLOCK
    is_metric = True
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return _summed(namespace(x).abs, x, y)

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return np.sign(x - y)


class Chebyshev(Cost):
    name = "chebyshev"
    kernel = point_kernels.CHEBYSHEV
    is_metric = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        return reduce(xp.maximum, (xp.abs(x[:, axis, None] - y[None, :, axis]) for axis in range(x.shape[1])))

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        steps = x - y
        return np.sign(steps) * (np.arange(steps.shape[-1]) == np.abs(steps).argmax(axis=-1, keepdims=True))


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

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        own = _directions(x)
        other = _directions(y)
        return (own * np.sum(own * other, axis=-1, keepdims=True) - other) / np.linalg.norm(x, axis=-1, keepdims=True)


class GreatCircle(Cost):
    """Kilometres on the Earth, between points that are (latitude, longitude) in degrees."""

    name = "greatcircle"
    is_metric = True

    def embedded(self, points: HostArray) -> HostArray:
        north, east = np.moveaxis(np.radians(points), -1, 0)
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        angles = 2 * xp.atan2(xp.sqrt(_summed(xp.square, x, y)), xp.sqrt(_summed(xp.square, x, -y)))
        return (_EARTH * angles) ** self.power

    def check(self, points: HostArray) -> None:
        if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90:
            found = (
                f"{points.shape[1]} coordinates"
                if points.shape[1] != 2
                else f"a latitude of {np.abs(points[:, 0]).max():g}"
            )
            raise InputError(f"Great circles need points as (latitude, longitude) in degrees, but these have {found}.")

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        north, east = np.moveaxis(np.radians(x), -1, 0)
        own = self.embedded(x)
        other = self.embedded(y)
        angles = 2 * np.arctan2(np.linalg.norm(own - other, axis=-1), np.linalg.norm(own + other, axis=-1))
        northwards = np.stack([-np.sin(north) * np.cos(east), -np.sin(north) * np.sin(east), np.cos(north)], axis=-1)
        eastwards = np.stack([-np.sin(east), np.cos(east), 0 * east], axis=-1)
        away = _directions(np.stack([np.sum((own - other) * way, axis=-1) for way in (northwards, eastwards)], axis=-1))
        away[..., 1] *= np.cos(north)
        return away * (self.power * (_EARTH * angles) ** (self.power - 1) * np.radians(_EARTH))[..., None]


class SquaredGreatCircle(GreatCircle):
    name = "sqgreatcircle"
    power = 2
    is_metric = False


@dataclass(frozen=True)
class Wrapped(Cost):
    """A cost on a grid whose axes are circles of these lengths. 0 is an axis that has ends."""

    base: Cost
    periods: tuple[float, ...]

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        steps = []
        for axis, period in enumerate(self.periods):
            step = xp.abs(x[:, axis, None] - y[None, :, axis])
            steps.append(xp.minimum(step, period - step) if period else step)
        moves = xp.reshape(xp.stack(steps), (len(steps), -1)).T
        return xp.reshape(self.base.between(moves, xp.zeros_like(x[:1])), steps[0].shape)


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
