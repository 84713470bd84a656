"""From the answer of a barycenter's plain problem back to a result in the form of its input."""

from typing import Any

from dot.problems.barycenter import BarycenterProblem
from dot.problems.measures import labels_of
from dot.problems.plain import as_given
from dot.results import domains
from dot.results.barycenter import layout_of, origins_of
from dot.results.base import bound_variables
from dot.solvers.problem import Certificate


class Frame:
    """What the results of all barycenters on the bins of this problem have in common."""

    def __init__(self, problem: BarycenterProblem) -> None:
        space = problem.spaces[0]
        layout, coordinates = layout_of(problem.measures._bins.axes, problem.shape)
        layout |= origins_of(problem.measures, problem.shape)
        layout["dimensions"] |= domains.dimensions_of(space)
        self.description = {"settings": problem.settings(), "layout": layout}
        self._constants = coordinates | domains.variables_of(space)
        if space.supports and space.domain is None:
            self._constants["support"] = space.supports[1]
        self._shape = problem.shape
        self._areas = space.areas if problem.request.density else None
        self._domain = space.domain

    def shaped(self, masses: Any) -> Any:
        """Return flat masses as the measures were given."""
        return as_given(masses, self._areas, self._domain).reshape(self._shape)

    def variables(self, bounds: Certificate, problem: BarycenterProblem) -> dict[str, Any]:
        """Return the variables of a problem's result, but for its status, its history and its previews."""
        own = {"costs": bounds.costs, "weights": problem.weights, "label": labels_of(problem.measures)}
        return {"barycenter": self.shaped(bounds.barycenter)} | own | bound_variables(bounds) | self._constants
