"""One barycenter problem, checked as far as can be without reading the measures."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import normalised
from dot.errors import InputError, require_choice
from dot.geometry.cost_range import CostRange
from dot.geometry.costs import power_of
from dot.geometry.names import names_along
from dot.geometry.spaces import Grid, Points, Space, domain_of, in_order, sizes
from dot.geometry.values import check_masses
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.words import axis_of
from dot.problems import fingerprints
from dot.problems.alignment import labelled_space, weights_of
from dot.problems.domains import as_masses
from dot.problems.measures import measures_from
from dot.problems.options import Options
from dot.problems.request import Request
from dot.problems.spaces import check_shapes, for_device, placed
from dot.problems.starts import BarycenterStart

_TOL = 1e-5
_DEBIASED_TOL = 1e-4  # debiasing is a deconvolution, whose last digits come slowly
_DEBIASED_AIM = 1e-6  # and whose barycenter is some forty times as far from its limit as its error says
_AS_PUBLISHED = ("ibp", "aam", "aam-backtracking")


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
        goal = options.accuracy.goal(_DEBIASED_TOL if options.debias else _TOL, blurs_by_default(options, cost))
        if (
            options.debias
            and options.accuracy.tol is None
            and goal.reg is not None
            and options.accuracy.method == "auto"
        ):
            goal = replace(goal, aim=_DEBIASED_AIM)
        return options.request(goal, anneals_by_default=options.accuracy.method not in _AS_PUBLISHED)

    @classmethod
    def of(
        cls,
        measures: Any,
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
        space = for_device(space, options.resources.device)
        if isinstance(space, list | tuple) and isinstance(measures, list | tuple) and len(space) == len(measures):
            # Each measure has bins of its own, so their names concern only its space.
            bins = getattr(space[0], "_names", (None, None))[1]
            space = [
                labelled_space(each, names_along(measure, 0), bins)
                for each, measure in zip(space, measures, strict=True)
            ]
            measures = [measure.to_numpy() if hasattr(measure, "iloc") else measure for measure in measures]
        collection, spaces, density = _placed(measures_from(measures), space, support, options)
        request = replace(cls.request_of(options, fingerprints.describe(spaces[0], None)["cost"]), density=density)
        if len(spaces) > 1 and (request.density or any(map(domain_of, spaces))):
            raise InputError(
                "With density=True, and on a globe, mesh, graph or mask, all measures must share one space."
            )
        (collection,) = as_masses([collection], ["measure {}"], spaces[0], request)
        problem = cls(collection, spaces, shares_of(weights, collection), request)
        if request.debias:
            problem.support_space()
        return problem

    @property
    def size(self) -> int:
        """The number of bins of the barycenter."""
        return sizes(self.spaces[0])[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The barycenter's: that of an input, if they have as many bins."""
        first = shape_of(self.measures, 0)
        if math.prod(first) == self.size and not isinstance(self.measures._data, list):
            return first
        return self.spaces[0].shape if isinstance(self.spaces[0], Grid) else (self.size,)

    def support_space(self) -> Space:
        """The costs within the barycenter's support, which debiasing needs. Often that is the first space itself."""
        first = self.spaces[0]
        if not isinstance(first, Points):
            if len(self.spaces) == 1 and len(set(sizes(first))) == 1:
                return first
        elif all(_has_support_of(first, each) for each in self.spaces):
            return first if len(self.spaces) == 1 and first.x is first.y else Points(first.y, cost=first.cost)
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
        return self.request.settings() | fingerprints.describe(self.spaces[0], None) | {"support": None}

    def fingerprint(self, measure_digests: bytes, cost_range: CostRange) -> dict[str, Any]:
        return {
            "measures": fingerprints.digest(measure_digests),
            "weights": fingerprints.digest(self.weights),
            "space": fingerprints.space_digest(self.spaces, cost_range),
            "labels": fingerprints.digest(*self.measures.labels or ()),
            "coordinates": fingerprints.digest(*self.measures._bins.axes, *self.measures._bins.axes.values()),
            **fingerprints.of_functions([self.support_space()] if self.request.debias else []),
        }


def _has_support_of(first: Points, other: Space) -> bool:
    return isinstance(other, Points) and other.cost == first.cost and np.array_equal(other.y, first.y)


def _placed(measures: Collection, space: Any, support: Any, options: Options) -> tuple[Collection, list[Space], bool]:
    """Return the measures, one space for all of them or one each, and whether they are densities."""
    if has_clouds(measures) != (support is not None):
        raise InputError(
            "The barycenter of clouds needs a support (--support): a number of free points, or the points that it "
            "may use. Other measures take none."
        )
    listed = isinstance(space, list | tuple)
    if listed and len(space) != len(measures):
        raise InputError(f"Expected one space per measure, {len(measures)} in all, but got {len(space)}.")
    found = [placed([measures], each, options, "the measures") for each in (space if listed else [space])]
    (measures,), _, cost, density, _ = found[0]
    spaces: list[Any] = [each.space for each in found]
    if support is not None:
        points = Points(support).x
        names = names_along(support, 1)
        if fingerprints.has_arcs(cost) and names and list(map(axis_of, names)) == ["longitude", "latitude"]:
            points, names = points[:, ::-1], None
        if points.shape[1] == measures._data[0].points.shape[1]:
            points = in_order(points, names, measures._data[0]._axes, "the coordinates of the support")
        return measures, [Points(cloud.points, points, cost) for cloud in measures._data], density
    if all(each is spaces[0] for each in spaces):
        spaces = spaces[:1]
    for number, each in enumerate(spaces):
        if sizes(each)[1] != sizes(spaces[0])[1]:
            raise InputError(
                f"Space {number} has {sizes(each)[1]} columns, but space 0 has {sizes(spaces[0])[1]}: all share "
                "the barycenter's bins."
            )
    if not any(map(domain_of, spaces)):
        check_shapes(measures, spaces, 0)
    return measures, spaces, density


def shares_of(weights: Any, measures: Collection) -> HostArray:
    count = len(measures)
    shares = np.ones(count) if weights is None else weights_of(weights, measures)
    if shares.shape != (count,):
        raise InputError(f"Expected {count} weights, one per measure, but their shape is {shares.shape}.")
    check_masses(shares, "the weights")
    return normalised(shares)
