"""The result of `dot.transport` between two shapes."""

from typing import Any, NoReturn

import numpy as np

from dot.errors import InputError
from dot.io import plots
from dot.results import transport
from dot.results.transport import TransportResult

DIMENSIONS = transport.DIMENSIONS | {f"shape_{side}": [f"bin_{side}", f"coordinate_{side}"] for side in "ab"}


class ShapeResult(TransportResult):
    """It has the plan and the bounds. Nothing that needs a cost between the points of the two shapes applies."""

    _title = "TransportResult"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "Two shapes have no ground cost between their points, so their result has no potentials, gradient, map or "
            "interpolation, and is no start for another solve. Use plan, push or pull."
        )

    gradient = interpolate = map = _warm_start = _refuse

    @property
    def potentials(self) -> NoReturn:
        self._refuse()

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return {"plan": ()}

    def _about_gap(self) -> str:
        if not self.cost - self.lower > 0.01 * self.cost > 0 or not self.converged:
            return ""
        return (
            f"{1 - self.lower / self.cost:.0%}. The plan is a local optimum, and the best plan lies between the bounds."
        )

    def _draw_plan(self, axes: Any) -> None:
        x, y = self._array("shape_a"), self._array("shape_b")
        if x is None or y is None or min(x.shape[1], y.shape[1]) < 2:
            super()._draw_plan(axes)
            return
        spread = np.ptp(x[:, :2], axis=0)
        places = (x[:, :2] - x[:, :2].min(axis=0)) / np.where(spread > 0, spread, 1)
        plots.matches(axes, (x[:, :2], y[:, :2]), (places, self.push(places)))
