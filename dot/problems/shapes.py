"""Problems between shapes, checked."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays.memory import require_room
from dot.errors import InputError
from dot.geometry.base import settings_of_cost
from dot.geometry.cost_range import CostRange
from dot.geometry.shapes import Shape
from dot.geometry.spaces import Points, Space, in_order
from dot.io.collection import Collection, has_shapes
from dot.problems.options import DEFAULTS, Options
from dot.problems.pairwise import PairwiseProblem
from dot.problems.request import Goal, Request

COST_NAME = "gromov"
_ALPHA = 0.5
_OF_ACCURACY = ("reg", "tol", "rtol", "atol", "method", "anneal", "recipe", "prox_weight")
_OF_THE_PROBLEM = ("cost", "channels", "signed", "debias", "density", "unbalanced")


def _refuse_other_options(space: Any, options: Options, own: dict[str, Any]) -> None:
    if space is not None:
        raise InputError("Shapes bring their own distances, so they take no space. For a mesh, use dot.Shape.of(mesh).")
    given = {name: getattr(options.accuracy, name) for name in _OF_ACCURACY}
    given |= {name: getattr(options, name) for name in _OF_THE_PROBLEM}
    names = [name for name, value in given.items() if value != DEFAULTS[name]]
    names += [name for name, value in own.items() if value is not None and value != "entropy"]
    for name in names + ["dtype"] * (options.accuracy.dtype == "float32"):
        raise InputError(
            f"The option {name} does not apply to shapes. They are solved to a local optimum under the square loss, "
            "with all of their mass and without regularisation."
        )


def _with_like_features(sides: list[Collection]) -> list[Collection]:
    """Return the sides with all features in the order of the first shape's. Raise an error if they do not match."""
    first = sides[0]._data[0]

    def aligned(shape: Shape) -> Shape:
        counts = [0 if each.features is None else each.features.shape[1] for each in (first, shape)]
        if counts[0] != counts[1]:
            raise InputError(f"All shapes need the same features, but one has {counts[0]} and another {counts[1]}.")
        if shape.features is not None and shape._feature_names != first._feature_names:
            features = in_order(shape.features, shape._feature_names, first._feature_names, "the shapes' features")
            shape = copy.copy(shape)
            shape.features = features
        return shape

    return [replace(side, _data=list(map(aligned, side._data))) for side in sides]


@dataclass(frozen=True)
class ShapesProblem(PairwiseProblem):
    """All pairs within one collection of shapes or between two; or the nearest of each."""

    @classmethod
    def of_shapes(
        cls,
        sides: list[Collection],
        space: Any,
        options: Options,
        k: int | None = None,
        extend: bool = False,
        **own: Any,
    ) -> "ShapesProblem":
        """`own` are the call's other keywords, none of which applies."""
        if not all(map(has_shapes, sides)):
            raise InputError(
                "Expected shapes on both sides or on neither. A Shape is known only by its inner distances, so it "
                "cannot be compared with a Cloud or a histogram. dot.Shape(points) makes one from points."
            )
        _refuse_other_options(space, options, own)
        sides = _with_like_features(sides)
        has_features = sides[0]._data[0].features is not None
        if not has_features and options.alpha not in (None, 1):
            raise InputError("The option alpha weighs distances against features, but these shapes have no features.")
        alpha = (_ALPHA if has_features else 1.0) if options.alpha is None else options.alpha
        problem = cls(sides, None, None, Request.of(options, Goal(), alpha=alpha), k, extend)
        require_room(problem.pair_bytes, "The largest pair of these shapes", "Use fewer points.")
        return problem

    def _most_points(self) -> list[int]:
        return [max(len(shape.weights) for shape in side._data) for side in (self.sides[0], self.sides[-1])]

    @property
    def pair_bytes(self) -> float:
        """Both shapes' distances, three arrays of the plan's size, and the two factors of a product."""
        n, k = self._most_points()
        return 8.0 * (n * n + k * k + 5 * n * k)

    def largest_space(self) -> Space:
        """Return a space of the largest pair's sizes, which is all that the planner needs of it."""
        n, k = self._most_points()
        return Points(np.zeros((n, 2)), np.zeros((k, 2)))

    def cloud_range(self) -> CostRange:
        return CostRange(0.0, np.inf, 1.0, symmetric=True, vanishes=True)

    def settings(self) -> dict[str, Any]:
        return self.request.settings() | settings_of_cost(COST_NAME) | {"rtol": None, "alpha": self.request.alpha}


class ShapeTransport(ShapesProblem):
    """The plan between two shapes."""
