"""The gradient method for an inexact model of the objective (Stonyakin et al., 2019)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dot.arrays import Array
from dot.optimize.gradient import doubled, fresh, halved
from dot.optimize.problem import Smooth, averaged
from dot.optimize.setups import Euclidean, Setup
from dot.state import State


class Model(Protocol):
    """A (delta, L)-model: ``0 <= value(x) - value(y) - change(x, y) <= L * divergence(x, y) + delta``."""

    def value(self, point: Array) -> float: ...

    def change(self, point: Array, centre: Array) -> float:
        """The model of ``value(point) - value(centre)``, convex in `point`."""

    def divergence(self, point: Array, centre: Array) -> float: ...

    def step(self, centre: Array, lipschitz: float) -> Array:
        """The feasible x that minimises ``change(x, centre) + lipschitz * divergence(x, centre)``."""


class LinearModel:
    """The tangent of a smooth function. `function(x)` returns the value and the gradient."""

    def __init__(self, function: Callable[[Array], tuple[float, Array]], setup: Setup | None = None) -> None:
        self._problem, self._setup = Smooth(function), setup or Euclidean()
        self._recent: list[tuple[Array, State]] = []

    def _at(self, point: Array) -> State:
        found = next((known for known in self._recent if known[0] is point), None)
        found = found or (point, self._problem.evaluate(point))
        self._recent = [found, *(known for known in self._recent if known is not found)][:3]
        return found[1]

    def value(self, point: Array) -> float:
        return float(self._at(point).value)

    def change(self, point: Array, centre: Array) -> float:
        return float(np.vdot(self._at(centre).gradient, point - centre))

    def divergence(self, point: Array, centre: Array) -> float:
        return self._setup.divergence(point, centre)

    def step(self, centre: Array, lipschitz: float) -> Array:
        return self._setup.step(centre, self._at(centre).gradient / lipschitz)


class ModelGradient:
    """Algorithm 1 of the paper; with `adaptive` its Algorithm 5, and with `modulus` too its Algorithm 2.

    `state.contraction` is the product of ``1 - modulus / L`` over the steps, the factor in Theorems 4 and 8.
    """

    def __init__(self, model: Model, lipschitz: float, adaptive: bool, modulus: float, delta: float) -> None:
        self.model, self.lipschitz, self.adaptive, self.modulus, self.delta = model, lipschitz, adaptive, modulus, delta

    def start(self, point: Array) -> State:
        return fresh(point, lipschitz=self.lipschitz, contraction=1.0)

    def step(self, state: State) -> None:
        model, centre, lipschitz = self.model, state.point, state.lipschitz
        if self.adaptive and lipschitz >= 2 * self.modulus:
            lipschitz = halved(lipschitz)
        point = model.step(centre, lipschitz)
        if self.adaptive:
            before = model.value(centre)
            ceiling = before + self.delta + 4e-16 * abs(before)
            while not model.value(point) <= ceiling + model.change(point, centre) + lipschitz * model.divergence(
                point, centre
            ):
                lipschitz = doubled(lipschitz)
                point = model.step(centre, lipschitz)
        state.weight += 1 / lipschitz
        state.average = averaged(state.average, point, 1 / (lipschitz * state.weight))
        state.contraction *= 1 - self.modulus / lipschitz
        state.point, state.lipschitz = point, lipschitz
