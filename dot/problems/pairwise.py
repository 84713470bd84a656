"""Many pairs, checked as far as can be without reading the measures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.build import between_points
from dot.geometry.cost_range import CostRange, of_points, range_of
from dot.geometry.costs import Cost, cost_for
from dot.geometry.spaces import Points, Space, sizes
from dot.io.collection import Collection
from dot.problems import fingerprints
from dot.problems.domains import as_masses
from dot.problems.measures import labels_of, measures_from
from dot.problems.options import Options, check_number
from dot.problems.request import Request
from dot.problems.spaces import check_shapes, for_device, placed
from dot.problems.transport import TOL


@dataclass(frozen=True)
class PairwiseProblem:
    sides: list[Collection]  # one collection against itself, or two
    space: Space | None  # None for clouds
    cost: Any  # between clouds, as the user gave it
    request: Request

    @staticmethod
    def request_of(options: Options, mass: Any = None) -> Request:
        if mass is not None and options.debias:
            raise InputError("debias=True needs balanced transport, so it does not go with mass.")
        return options.request(options.accuracy.goal(TOL), mass=check_number("mass", mass))

    @classmethod
    def of(
        cls, measures: Any, space: Space | None, options: Options, others: Any = None, mass: Any = None
    ) -> "PairwiseProblem":
        request = cls.request_of(options, mass)
        space = for_device(space, options.resources.device)
        if options.storage.checkpoint_every is not None:
            raise InputError(
                "A pairwise job stores each block as it ends, so checkpoint_every does not apply. "
                "Set its size with chunks."
            )
        sides = [measures_from(each) for each in ((measures,) if others is None else (measures, others))]
        sides, space, cost, density, _ = placed(sides, space, options, "the measures and the others")
        request = replace(request, density=density)
        sides = as_masses(sides, ["measure {}", "other measure {}"][: len(sides)], space, request)
        problem = cls(sides, space, cost or "sqeuclidean", request)
        if space is None:
            for side in sides:
                for cloud in side._data:
                    problem.cloud_cost.check(cloud.points)
            return problem
        check_shapes(sides[0], [space], 0)
        check_shapes(sides[-1], [space], 1, "measure" if len(sides) == 1 else "other measure")
        is_moved = isinstance(space, Points) and not np.array_equal(space.x, space.y)
        if request.debias and (is_moved or len(set(sizes(space))) > 1):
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
