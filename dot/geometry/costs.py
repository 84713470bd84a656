"""The ground costs. A class here is all that a new named cost needs."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.devices import GPU, gpu_memory
from dot.arrays.functions import namespace, on_host, to_host
from dot.errors import InputError, require_choice
from dot.kernels import formulas

CostFunction: TypeAlias = Callable[[Any, Any], Any]

EARTH = 6371.0088  # its mean radius in km

NAMED: dict[str, "Cost"] = {}
_MINKOWSKI = re.compile(r"minkowski\((?:p=)?({0}),(?:power=)?({0})\)".format(r"inf|-?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?"))
_BLOCK_FORM = (
    "It gets blocks x of shape (p, d) and y of shape (q, d), and must return all (p, q) costs, as in "
    "lambda x, y: abs(x[:, None, :] - y[None, :, :]).sum(axis=2). For a function f of two points, "
    "pass lambda x, y: scipy.spatial.distance.cdist(x, y, f)."
)


class Cost(ABC):
    """The cost of moving unit mass between two points. Subclasses with a `name` can be asked for by it."""

    name: ClassVar[str] = "function"
    power: float = 1  # the cost is a distance to this power
    kernel: formulas.Formula | None = None  # for the compiled passes; without one, `between` serves
    separates: ClassVar[bool] = False  # it is a sum over the axes
    keeps_order: bool = False  # on a line, the optimal plan moves mass in order
    is_metric: bool = False  # it obeys the triangle inequality
    on_grids: ClassVar[bool] = False  # it depends only on the difference of the user's points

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


def _steps(x: Array, y: Array) -> Iterator[Any]:
    """Yield the differences between all points along each axis in turn. Leading dimensions are a batch."""
    return (x[..., axis, None] - y[..., None, :, axis] for axis in range(x.shape[-1]))


def summed(term: Callable[[Any], Any], x: Array, y: Array) -> Any:
    """From differences, which stay exact far from the origin."""
    return sum(map(term, _steps(x, y)))


def _directions(steps: HostArray) -> HostArray:
    return steps / np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True), 1e-300)


class SquaredEuclidean(Cost):
    name = "sqeuclidean"
    power = 2
    kernel = formulas.SQEUCLIDEAN
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return summed(namespace(x).square, x, y)

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return 2 * (x - y)


class Euclidean(Cost):
    name = "euclidean"
    kernel = formulas.EUCLIDEAN
    is_metric = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        return xp.sqrt(summed(xp.square, x, y))

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return _directions(x - y)


class Cityblock(Cost):
    name = "cityblock"
    kernel = formulas.CITYBLOCK
    is_metric = True
    separates = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        return summed(namespace(x).abs, x, y)

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        return np.sign(x - y)


class Chebyshev(Cost):
    name = "chebyshev"
    kernel = formulas.CHEBYSHEV
    is_metric = True
    keeps_order = True
    on_grids = True

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        return reduce(xp.maximum, map(xp.abs, _steps(x, y)))

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        steps = x - y
        axes = namespace(steps).arange(steps.shape[-1])
        return np.sign(steps) * (axes == np.abs(steps).argmax(axis=-1, keepdims=True))


class Cosine(SquaredEuclidean):
    """One minus the cosine of the angle, which is a squared distance on a sphere."""

    name = "cosine"
    power = 1
    on_grids = False

    def embedded(self, points: HostArray) -> HostArray:
        points = points / np.abs(points).max(axis=-1, keepdims=True)
        return points / (math.sqrt(2) * np.linalg.norm(points, axis=-1, keepdims=True))

    def check(self, points: HostArray) -> None:
        if not (is_away := points.any(axis=1)).all():
            raise InputError(f"Point {is_away.argmin()} is the zero vector, which has no cosine cost. Remove it.")

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        own = _directions(x)
        other = _directions(y)
        return (own * np.sum(own * other, axis=-1, keepdims=True) - other) / np.linalg.norm(x, axis=-1, keepdims=True)


class Minkowski(Cost):
    """The p-norm of a move, to some power. Give it as `cost`; a result's `distance` takes that root.

    Parameters
    ----------
    p : float
        At least 1. ``math.inf`` takes the longest step along any axis.
    power : float
        Above 0. It is the order of the Wasserstein distance.

    Examples
    --------
    >>> import dot
    >>> result = dot.transport(dot.Cloud([[0, 0]]), dot.Cloud([[3, 4]]), cost=Minkowski(2, 3))
    >>> round(result.cost, 6), round(result.distance, 6)
    (125.0, 5.0)
    """

    on_grids = True

    def __init__(self, p: float = 2, power: float = 2) -> None:
        if not (isinstance(p, Real) and p >= 1):
            raise InputError(f"Expected the p of a Minkowski cost to be at least 1, or it is no norm, but got {p!r}.")
        if not (isinstance(power, Real) and 0 < power < math.inf):
            raise InputError(f"Expected the power of a Minkowski cost to be finite and above 0, but got {power!r}.")
        self.p: float = float(p)
        self.power = float(power)
        self.kernel = formulas.Formula(self.p, self.power)
        self.keeps_order = power >= 1
        self.is_metric = power <= 1

    def __repr__(self) -> str:
        return f"Minkowski(p={self.p:g}, power={self.power:g})"

    def __str__(self) -> str:
        """Its name, in stores and on the command line."""
        same = (name for name, each in NAMED.items() if each.on_grids and each.kernel == self.kernel)
        return next(same, f"minkowski({self.p!r},{self.power!r})".replace(".0,", ",").replace(".0)", ")"))

    def _norms(self, steps: list[Any]) -> Any:
        xp = namespace(steps[0])
        longest = reduce(xp.maximum, map(xp.abs, steps))
        unit = xp.where(longest > 0, longest, 1.0)  # so that no power overflows
        return longest * sum((xp.abs(step) / unit) ** self.p for step in steps) ** (1 / self.p)

    def between(self, x: Array, y: Array) -> Any:
        with np.errstate(over="ignore"):
            return self._norms(list(_steps(x, y))) ** self.power

    def slopes(self, x: HostArray, y: HostArray) -> HostArray:
        steps = x - y
        norms = self._norms(list(np.moveaxis(steps, -1, 0)))[..., None]
        norms = np.where(norms > 0, norms, 1.0)
        ways = (
            Chebyshev().slopes(x, y) if self.p == math.inf else np.sign(steps) * np.abs(steps / norms) ** (self.p - 1)
        )
        return self.power * norms ** (self.power - 1) * ways


def on_the_unit_sphere(points: HostArray) -> HostArray:
    north, east = np.moveaxis(np.radians(points), -1, 0)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


class GreatCircle(Cost):
    """Kilometres on the Earth, between points that are (latitude, longitude) in degrees."""

    name = "greatcircle"
    kernel = formulas.Formula(2.0, 1.0, EARTH)
    is_metric = True

    def embedded(self, points: HostArray) -> HostArray:
        return EARTH * on_the_unit_sphere(points)

    def between(self, x: Array, y: Array) -> Any:
        xp = namespace(x)
        sines = xp.sqrt(summed(xp.square, x, y)) / (2 * EARTH)
        return (2 * EARTH * xp.asin(xp.where(sines < 1 - 5e-16, sines, 1.0))) ** self.power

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
        return away * (self.power * (EARTH * angles) ** (self.power - 1) * math.radians(EARTH))[..., None]


class SquaredGreatCircle(GreatCircle):
    name = "sqgreatcircle"
    kernel = formulas.Formula(2.0, 2.0, EARTH)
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


def cost_for(given: "str | Minkowski | CostFunction | None") -> Cost:
    """From what a user passes as `cost`."""
    if callable(given):
        return FunctionCost(given)
    name = SquaredEuclidean.name if given is None else plainly(given)
    if isinstance(name, str) and (found := _MINKOWSKI.fullmatch(name)):
        return Minkowski(*map(float, found.groups()))
    require_choice("cost", name, NAMED)
    return NAMED[name]


def plainly(given: Any) -> Any:
    """A cost as its name, unless it is a function."""
    if isinstance(given, str) and (found := _MINKOWSKI.fullmatch(given.lower().replace(" ", ""))):
        given = Minkowski(*map(float, found.groups()))
    return str(given) if isinstance(given, Minkowski) else given


def power_of(name: str) -> float:
    """Of the cost that a store names: it is a distance to this power."""
    unnamed = {"function": 1, "matrix": 1, "geodesic": 1, "sqgeodesic": 2, "gromov": 2}
    return unnamed.get(name) or cost_for(name).power


def kernel_of(cost: Cost) -> formulas.Formula:
    assert cost.kernel is not None, f"the cost {cost.name} is not compiled"
    return cost.kernel
