"""Many pairs, checked as far as can be without reading the measures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.memory import require_room
from dot.errors import InputError
from dot.geometry.build import between_points
from dot.geometry.cost_range import CostRange, of_points, range_of
from dot.geometry.costs import Cost, cost_for
from dot.geometry.spaces import Points, Space
from dot.io.collection import Collection
from dot.problems import fingerprints
from dot.problems.measures import labels_of
from dot.problems.options import Options, check_number
from dot.problems.plain import Plain
from dot.problems.request import Goal, Request
from dot.problems.spaces import check_shapes
from dot.problems.transport import TOL

_NEIGHBOUR_BYTES = 50  # of its entries in the tables, and in their copies


@dataclass(frozen=True)
class PairwiseProblem:
    sides: list[Collection]  # one collection against itself, or two
    space: Space | None  # None for clouds
    cost: Any  # between clouds, as the user gave it
    request: Request
    k: int | None = None  # the neighbours that are wanted in place of the whole matrix
    extends: bool = False  # it takes over a store that holds its first measures

    @staticmethod
    def request_of(options: Options, mass: Any = None) -> Request:
        if mass is not None and options.debias:
            raise InputError("debias=True needs balanced transport, so it does not go with mass.")
        return Request.of(options, Goal.of(options.accuracy, TOL), mass=check_number("mass", mass))

    @classmethod
    def of(cls, given: list[Collection], space: Any, options: Options, mass: Any = None) -> "PairwiseProblem":
        request = cls.request_of(options, mass)
        names = ["measure {}", "other measure {}"][: len(given)]
        return cls.between(Plain.of(given, space, options, names, request.keeps_masses), request)

    @classmethod
    def between(cls, plain: Plain, request: Request) -> "PairwiseProblem":
        """Return the problem of all pairs within the one side of `plain`, or between its two."""
        space = plain.space
        problem = cls(plain.sides, space, plain.cost, replace(request, density=plain.density))
        if space is None:
            for side in plain.sides:
                for cloud in side._data:
                    problem.cloud_cost.check(cloud.points)
            return problem
        if len(plain.sides) == 1:
            check_shapes(plain.sides[0], [space], 1, "measure {}")
        if request.debias and (not space.within(0) or (space.supports and not space.shares_bins)):
            raise InputError("debias=True needs one support for both sides, or clouds.")
        return problem

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sides[0]), len(self.sides[-1])

    @property
    def cloud_cost(self) -> Cost:
        return cost_for(self.cost)

    def labels(self) -> dict[str, HostArray]:
        return {"row": labels_of(self.sides[0]), "column": labels_of(self.sides[-1])}

    @property
    def pair_bytes(self) -> float:
        """The memory that a pair needs whichever solver takes it."""
        return 0.0

    def largest_space(self) -> Space:
        """The space; for clouds, that of the largest pair."""
        if self.space is not None:
            return self.space
        x, y = (max((cloud.points for cloud in side._data), key=len) for side in (self.sides[0], self.sides[-1]))
        return Points(x, y, self.cost)

    def cloud_range(self) -> CostRange:
        """One for all pairs of clouds, so that no result depends on the block that it falls in."""
        cost = self.cloud_cost
        clouds = [cloud for side in self.sides for cloud in side._data]
        if cost.kernel is None:  # nothing is known of a function: each pair is read when it is solved
            sample = between_points(cost, clouds[0].points[:64], clouds[-1].points[:64])
            return replace(range_of(sample), symmetric=False, vanishes=False, least=0.0)
        embedded = (cost.embedded(cloud.points) for cloud in clouds)
        corners = np.array([end for points in embedded for end in (points.min(axis=0), points.max(axis=0))]).T
        typical = of_points(cost, cost.columns(clouds[0].points), cost.columns(clouds[-1].points), same=True)
        return replace(of_points(cost, corners, corners, same=True), cell=typical.cell)

    def settings(self) -> dict[str, Any]:
        return self.request.settings() | fingerprints.describe(self.space, self.cost)

    def fingerprint(self, measure_digests: list[str], cost_range: CostRange) -> dict[str, Any]:
        labels = self.labels()
        return {
            "measures": measure_digests[0],
            "others": measure_digests[1] if len(self.sides) == 2 else None,
            "space": fingerprints.space_digest([] if self.space is None else [self.space], cost_range),
            "labels": fingerprints.digest(*labels["row"], *labels["column"]),
        }


def neighbours_wanted(k: Any, sides: list[Collection]) -> int:
    """Return the number of neighbours, or raise an error if there are not so many or their tables would not fit."""
    count: int = check_number("k", k or 0, whole=True)
    if count > (most := len(sides[-1]) - (len(sides) == 1)):
        raise InputError(f"Expected k to be at most {most:,}, the number of other measures, but got {count:,}.")
    what = f"The {count:,} nearest of {len(sides[0]):,} measures"
    require_room(_NEIGHBOUR_BYTES * count * len(sides[0]), what, "Lower k, or search for fewer at a time with others=.")
    return count
