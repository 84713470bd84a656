"""One barycenter problem, checked as far as can be without reading the measures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import normalised
from dot.errors import InputError, require_choice
from dot.geometry.bins import Bins
from dot.geometry.cost_range import CostRange
from dot.geometry.costs import power_of
from dot.geometry.names import names_along
from dot.geometry.spaces import Points, Space, in_order
from dot.geometry.values import check_masses
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.words import axis_of
from dot.problems import fingerprints
from dot.problems.alignment import weights_of
from dot.problems.options import Options
from dot.problems.plain import Plain
from dot.problems.request import Goal, Request
from dot.problems.spaces import check_shapes, check_space, placed
from dot.problems.starts import BarycenterStart

_TOL = 1e-5
_DEBIASED_TOL = 1e-4  # debiasing is a deconvolution, whose last digits come slowly
_DEBIASED_AIM = 1e-6  # and whose barycenter is some forty times as far from its limit as its error says
_AS_PUBLISHED = ("ibp", "aam", "aam-backtracking")

_OnSpaces = tuple[Collection, list[Space], bool]  # masses; one space for all, or one each; whether they were per area


def blurs_by_default(options: Options, cost: str | None) -> bool:
    """Whether a job that names no accuracy is regularised by the cost of one step, rather than solved to a gap.

    Entropy would change the mass of an unbalanced barycenter, by a factor that depends on its unit. Under a cost that
    is not squared, a blur of one step costs about as much as the optimum, and is slower than a gap of 1%.
    """
    accuracy = options.accuracy
    if options.debias:
        return True
    is_asked_for = accuracy.tol is not None or accuracy.method != "auto" or accuracy.anneal is False
    is_a_distance = cost not in (None, "matrix", "function", "cosine") and power_of(str(cost)) <= 1
    return options.unbalanced is None and (is_asked_for or not is_a_distance)


@dataclass(frozen=True)
class BarycenterProblem:
    measures: Collection
    spaces: list[Space]  # one for all measures, or one each
    weights: HostArray
    request: Request
    start: BarycenterStart | None = None

    @staticmethod
    def request_of(options: Options, cost: str | None = None) -> Request:
        """`cost` is the name of the space's, once that is known."""
        goal = Goal.of(options.accuracy, _DEBIASED_TOL if options.debias else _TOL, blurs_by_default(options, cost))
        if (
            options.debias
            and options.accuracy.tol is None
            and goal.reg is not None
            and options.accuracy.method == "auto"
        ):
            goal = replace(goal, aim=_DEBIASED_AIM)
        return Request.of(options, goal, anneals_by_default=options.accuracy.method not in _AS_PUBLISHED)

    @classmethod
    def of(
        cls,
        measures: Collection,
        space: Any,
        options: Options,
        weights: Any = None,
        support: Any = None,
        masses: Any = "equal",
    ) -> "BarycenterProblem":
        cls.request_of(options)
        if masses != "equal":
            require_choice("masses", masses, ("equal", "free"))
            raise InputError("The option masses is for a number of free points. On given bins they are always free.")
        if isinstance(space, list | tuple):
            collection, spaces, density = _on_own_spaces(measures, space, options)
        else:
            collection, spaces, density = _on_one_space(measures, space, support, options)
        if has_clouds(collection) != (support is not None):
            raise InputError(
                "The barycenter of clouds needs a support (--support): a number of free points, or the points that it "
                "may use. Other measures take none."
            )
        request = replace(cls.request_of(options, spaces[0].cost_name), density=density)
        problem = cls(collection, spaces, shares_of(weights, collection), request)
        if request.debias:
            problem.support_space()
        return problem

    @classmethod
    def between(cls, plain: Plain, options: Options) -> "BarycenterProblem":
        """Return the problem for measures on bins that are plain already, with equal weights."""
        assert plain.space is not None
        request = replace(cls.request_of(options, plain.space.cost_name), density=plain.density)
        return cls(plain.sides[0], [plain.space], shares_of(None, plain.sides[0]), request)

    def on(self, measures: Collection, weights: HostArray | None) -> "BarycenterProblem":
        """Return the same problem for some of its measures. Unless they are clouds, they share one space."""
        spaces = self.spaces
        if has_clouds(measures) and (supports := spaces[0].supports):
            spaces = [Points(cloud.points, supports[1], spaces[0].cost) for cloud in measures._data]
        return replace(self, measures=measures, spaces=spaces, weights=shares_of(weights, measures))

    @property
    def size(self) -> int:
        """The number of bins of the barycenter."""
        return self.spaces[0].sizes[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The barycenter's: that of an input, if they have as many bins."""
        first = shape_of(self.measures, 0)
        if math.prod(first) == self.size and not isinstance(self.measures._data, list):
            return first
        return self.spaces[0].sides[1] if self.spaces[0].is_grid else (self.size,)

    def support_space(self) -> Space:
        """The costs within the barycenter's support, which debiasing needs. Often that is the first space itself."""
        first, *others = self.spaces
        if all(_has_support_of(first, each) for each in others) and (within := first.within(1)):
            return within
        raise InputError(
            "debias=True needs the costs within the barycenter's support: use a Grid, Points, or one square Matrix."
        )

    def starting_from(self, start: BarycenterStart) -> "BarycenterProblem":
        shape = len(start.weights), len(start.log_barycenter)
        if shape != (len(self.measures), self.size):
            raise InputError(
                f"Expected init to be a barycenter of {len(self.measures):,} measures on {self.size:,} bins, like this "
                f"problem, but it is of {shape[0]:,} on {shape[1]:,}."
            )
        return replace(self, start=start)

    def settings(self) -> dict[str, Any]:
        return self.request.settings() | self.spaces[0].settings() | {"support": None}

    def fingerprint(self, measure_digests: bytes, cost_range: CostRange) -> dict[str, Any]:
        return {
            "measures": fingerprints.digest(measure_digests),
            "weights": fingerprints.digest(self.weights),
            "space": fingerprints.space_digest(self.spaces, cost_range),
            "labels": fingerprints.digest(*self.measures.labels or ()),
            "coordinates": fingerprints.digest(*self.measures._bins.axes, *self.measures._bins.axes.values()),
            **fingerprints.of_names(self.measures._bins),
            **fingerprints.of_functions([self.support_space()] if self.request.debias else []),
        }


def _has_support_of(first: Space, other: Space) -> bool:
    own, others = first.supports, other.supports
    return bool(own and others and other.cost == first.cost and np.array_equal(others[1], own[1]))


def _on_one_space(measures: Collection, space: Any, support: Any, options: Options) -> _OnSpaces:
    """Clouds each get a space of their own, from their points to the `support`."""
    plain = Plain.of([measures], space, options, ["measure {}"], options.unbalanced is not None)
    (measures,) = plain.sides
    if plain.space is not None:
        return measures, [plain.space], plain.density
    if support is None:
        return measures, [], False
    points = Points(support).x
    names = names_along(support, 1)
    if fingerprints.has_arcs(plain.cost) and names and list(map(axis_of, names)) == ["longitude", "latitude"]:
        points, names = points[:, ::-1], None
    if points.shape[1] == measures._data[0].points.shape[1]:
        points = in_order(points, names, measures._data[0]._axes, "the coordinates of the support")
    return measures, [Points(cloud.points, points, plain.cost) for cloud in measures._data], False


def with_own_bins(given: Any, spaces: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    """Return measures without names, and a space for each in its order. A measure's names concern only its space."""
    for space in spaces:
        check_space(space)
    if not isinstance(given, list | tuple) or len(spaces) != len(given):
        return given, spaces
    bins = getattr(spaces[0], "_names", (None, None))[1]
    spaces = [each.aligned(Bins(), names_along(own, 0), bins) for each, own in zip(spaces, given, strict=True)]
    return [own.to_numpy() if hasattr(own, "iloc") else own for own in given], spaces


def _on_own_spaces(measures: Collection, spaces: Sequence[Any], options: Options) -> _OnSpaces:
    if len(spaces) != len(measures):
        raise InputError(f"Expected one space per measure, {len(measures)} in all, but got {len(spaces)}.")
    if all(each is spaces[0] for each in spaces):
        return _on_one_space(measures, spaces[0], None, options)
    found = [placed([measures], each, options, "the measures") for each in spaces]
    own: list[Any] = [each.space for each in found]
    if found[0].density or any(each.domain for each in own):
        raise InputError("With density=True, and on a globe, mesh, graph or mask, all measures must share one space.")
    for number, each in enumerate(own):
        if each.sizes[1] != own[0].sizes[1]:
            raise InputError(
                f"Space {number} has {each.sizes[1]} columns, but space 0 has {own[0].sizes[1]}: all share "
                "the barycenter's bins."
            )
    check_shapes(found[0].sides[0], own, 0, "measure {}")
    return found[0].sides[0], own, False


def shares_of(weights: Any, measures: Collection) -> HostArray:
    count = len(measures)
    shares = np.ones(count) if weights is None else weights_of(weights, measures)
    if shares.shape != (count,):
        raise InputError(f"Expected {count} weights, one per measure, but their shape is {shares.shape}.")
    check_masses(shares, "the weights")
    return normalised(shares)
