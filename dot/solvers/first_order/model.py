"""The gradient method for an inexact model of the objective (Stonyakin et al., 2019)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dot.arrays import HostArray
from dot.solvers.first_order.gradient import Run, doubled, halved
from dot.solvers.first_order.problem import Evaluation, Smooth, averaged
from dot.solvers.first_order.setups import Euclidean, Setup
from dot.solvers.state import record, stored


class Model(Protocol):
    """A (delta, L)-model: ``0 <= value(x) - value(y) - change(x, y) <= L * divergence(x, y) + delta``."""

    def value(self, point: HostArray) -> float: ...

    def change(self, point: HostArray, centre: HostArray) -> float:
        """The model of ``value(point) - value(centre)``, convex in `point`."""

    def divergence(self, point: HostArray, centre: HostArray) -> float: ...

    def step(self, centre: HostArray, lipschitz: float) -> HostArray:
        """The feasible x that minimises ``change(x, centre) + lipschitz * divergence(x, centre)``."""


class LinearModel:
    """The tangent of a smooth function. `function(x)` returns the value and the gradient."""

    def __init__(self, function: Callable[[HostArray], tuple[float, HostArray]], setup: Setup | None = None) -> None:
        self._problem = Smooth(function)
        self._setup = setup or Euclidean()
        self._recent: list[tuple[HostArray, Evaluation]] = []

    def _at(self, point: HostArray) -> Evaluation:
        found = next((known for known in self._recent if known[0] is point), None)
        found = found or (point, self._problem.evaluate(point))
        self._recent = [found, *(known for known in self._recent if known is not found)][:3]
        return found[1]

    def value(self, point: HostArray) -> float:
        return float(self._at(point).value)

    def change(self, point: HostArray, centre: HostArray) -> float:
        return float(np.vdot(self._at(centre).gradient, point - centre))

    def divergence(self, point: HostArray, centre: HostArray) -> float:
        return self._setup.divergence(point, centre)

    def step(self, centre: HostArray, lipschitz: float) -> HostArray:
        return self._setup.step(centre, self._at(centre).gradient / lipschitz)


@record("model gradient")
class ModelRun(Run):
    lipschitz: float = stored("lipschitz")
    # The product of 1 - modulus / L over the steps, the factor in Theorems 4 and 8.
    contraction: float = stored("contraction", default=1.0)


class ModelGradient:
    """Algorithm 1 of the paper; with `adaptive` its Algorithm 5, and with `modulus` too its Algorithm 2."""

    def __init__(self, model: Model, lipschitz: float, adaptive: bool, modulus: float, delta: float) -> None:
        self.model = model
        self.lipschitz = lipschitz
        self.adaptive = adaptive
        self.modulus = modulus
        self.delta = delta

    def start(self, point: HostArray) -> ModelRun:
        return ModelRun(point=point, lipschitz=self.lipschitz)

    def _bounds_value(self, point: HostArray, centre: HostArray, lipschitz: float, ceiling: float) -> bool:
        """Whether the model's upper inequality holds at `point`. `ceiling` is the value at `centre`, plus delta."""
        model = self.model
        return model.value(point) <= ceiling + model.change(point, centre) + lipschitz * model.divergence(point, centre)

    def step(self, state: ModelRun) -> None:
        model = self.model
        centre = state.point
        lipschitz = state.lipschitz
        if self.adaptive and lipschitz >= 2 * self.modulus:
            lipschitz = halved(lipschitz)
        point = model.step(centre, lipschitz)
        if self.adaptive:
            before = model.value(centre)
            ceiling = before + self.delta + 4e-16 * abs(before)
            while not self._bounds_value(point, centre, lipschitz, ceiling):
                lipschitz = doubled(lipschitz)
                point = model.step(centre, lipschitz)
        state.weight += 1 / lipschitz
        state.average = averaged(state.average, point, 1 / (lipschitz * state.weight))
        state.contraction *= 1 - self.modulus / lipschitz
        state.point = point
        state.lipschitz = lipschitz
