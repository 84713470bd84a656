"""A general method on a user's own problem. It runs in the driver's process."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.execution.driver import drive
from dot.execution.loop import check_store
from dot.execution.solve import Solve, Variables
from dot.execution.workers.threads import Threads
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.results.solution import Solution
from dot.solvers.first_order.stopping import Descent


class GeneralJob(Solve):
    """A store tells problems apart by what `probe` finds at the start, and by their values at its solution."""

    kind = "optimize"
    solver: Descent

    def __init__(
        self, name: str, solver: Descent, probe: Callable[[HostArray], Sequence[Any]], **settings: Any
    ) -> None:
        self.solver = solver
        self.executor = Threads(1)
        self._probe = probe
        self._settings = {"method": name, **settings}

    def solve(self, options: Options) -> Solution:
        check_store(options.storage)
        variables, description, *_ = drive(self, options)
        return Solution(variables, description)

    def description(self) -> dict[str, Any]:
        axes = [f"axis_{number}" for number in range(self.solver.first.ndim)]
        return {
            "settings": self._settings,
            "layout": {"dimensions": {"x": axes, "average": axes, "multipliers": ["constraint"]}},
            "solver": self._settings["method"],
            "reason": "it was asked for by name",
        }

    def fingerprint(self) -> dict[str, Any]:
        found = [
            np.float32(values) for values in self._probe(self.solver.first)
        ]  # sums may differ in their last digits
        return {"problem": fingerprints.digest(self.solver.first, *found)}

    def confirms(self, variables: Variables) -> bool:
        history = {name.removeprefix("history_"): values for name, values in variables.items()}
        found = self.solver.report_at(variables)
        return all(np.isclose(value, history[name][-1], rtol=1e-9, atol=1e-12) for name, value in found.items())
