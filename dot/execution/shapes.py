"""The job for the plan between two shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dot.errors import InputError
from dot.execution import planner
from dot.execution.chunks.whole import InOneTask, LoadedSolver, finished
from dot.execution.driver import Output
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.workers.executor import Executor
from dot.geometry.shapes import Shape
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.problems.shapes import ShapeTransport
from dot.results.base import bound_variables, described
from dot.results.shapes import DIMENSIONS, ShapeResult
from dot.results.transport import plan_variables
from dot.solvers.candidate import Outline, Placement, SpaceTraits
from dot.solvers.problem import Certificate
from dot.solvers.shapes.descent import GROMOV, GromovDescent
from dot.solvers.shapes.profiles import Inner
from dot.solvers.state import Progress


def _built(first: Shape, second: Shape, alpha: float) -> LoadedSolver:
    sides = Inner.of(first), Inner.of(second)
    return LoadedSolver(GromovDescent(*sides, alpha), None, constants=[side.distances for side in sides])


class ShapeJob(PlacedJob):
    kind = "transport"

    def __init__(self, problem: ShapeTransport, options: Options, executor: Executor) -> None:
        if options.resources.chunks is not None or options.resources.parts is not None:
            raise InputError("A pair of shapes is solved in one place, so the option chunks does not apply.")
        super().__init__([GROMOV], problem.request, options, executor)
        self.problem = problem
        self.shapes: list[Shape] = [side._data[0] for side in problem.sides]

    def result_of(self, output: Output) -> ShapeResult:
        return ShapeResult(output.variables, output.description)

    def description(self) -> dict[str, Any]:
        layout = {"dimensions": DIMENSIONS, "shapes": [[len(shape.weights)] for shape in self.shapes]}
        choice = described(GROMOV.name, self.selection.reason, False)
        return {"settings": self.problem.settings(), "layout": layout} | choice

    def fingerprint(self) -> Mapping[str, Any]:
        return {"measures": fingerprints.digest(fingerprints.row_digests(self.shapes))}

    def _outline(self) -> Outline:
        rows, columns = (np.count_nonzero(shape.weights) for shape in self.shapes)
        return Outline(self.request, SpaceTraits.of(self.problem.largest_space()), rows=rows, columns=columns)

    def _placement(self, machines: Machines) -> Placement:
        return Placement()

    def _plan(self, machines: Machines) -> ExecutionPlan:
        plan = planner.new_plan("transport", machines, float(self._outline().entries) ** 1.5)
        plan.require(self.problem.pair_bytes, "Add memory, or use fewer points.")
        plan.addresses = machines.addresses(1)
        plan.is_one_task = machines.is_remote
        return plan

    def _build(self) -> LoadedSolver | InOneTask:
        return self._whole(finished, _built, *self.shapes, self.request.alpha)

    def _variables(self, bounds: Certificate) -> Variables:
        variables = bound_variables(bounds) | {"objective": bounds.cost}
        variables |= plan_variables(bounds.plan) if bounds.plan else {}
        labels = [(side.labels or [name])[0] for side, name in zip(self.problem.sides, "ab", strict=True)]
        for name, shape in zip("ab", self.shapes, strict=True):
            variables[f"mass_{name}"] = shape.weights
            variables |= {} if shape.points is None else {f"shape_{name}": shape.points}
        return variables | {"label": np.array(labels, dtype=np.dtypes.StringDType())}

    def result(self, state: Progress) -> Variables:
        bounds, state.report = self.built.ask(finished, state)
        return self._variables(bounds)

    def so_far(self, state: Progress | None) -> Variables:
        return self._variables(self._bounds_so_far())
