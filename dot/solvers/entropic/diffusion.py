"""What makes the passes of a scaling method independent of the number of bins.

Under the squared cost, a pass is a step of diffusion. It removes rough errors of the potential at once,
and smooth ones hardly at all: those change the column sums c by about ``-div(c * reg / 2 * grad v)``.
So the inverse of that operator, applied to what the columns lack, is added to the step.
"""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import expectation, plus, to_device_of
from dot.geometry.geodesic import PathOperator
from dot.geometry.globe_multigrid import GlobeMultigrid
from dot.geometry.grid import GridOperator
from dot.geometry.multigrid import multigrid_for
from dot.geometry.neighbours import along_edges, among_points, inverse_diffusion
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.geometry.sphere import SphereOperator, has_rings
from dot.geometry.split_grid import SplitGrid
from dot.geometry.split_multigrid import SplitMultigrid
from dot.kernels.elementwise import exp

_FLOOR = 0.1
_ROUGH = 3.0  # times that floor, and
_STIFF = 1.0  # twice the variance, where the neighbours are uneven
_SHARPEST = 0.15  # in cells; with less regularisation the plan is nearly a tree, and nothing diffuses
_NEW_STAGE_ERROR = 0.3
_LARGEST_ERROR = 0.5  # beyond it, a linear model says nothing
_RENEW_AFTER = 50  # passes
_RENEW_BELOW = 0.1  # of the error for which the operator was built


@dataclass(frozen=True)
class Diffusion:
    """For columns that should have `mass` on those of `support`, and miss it by `error`.

    It is small enough to send, and does its setting up where it is first used.
    """

    support: Operator
    mass: HostArray
    reg: float
    error: float

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __sizeof__(self) -> int:
        """For Dask, with what setting it up adds."""
        return 4 * self.mass.nbytes

    def _floored(self, mass: Any, width: float) -> HostArray:
        """Where there is no mass, the linear model would move potentials without limit.

        The floor keeps them to about what moving the missing mass across the whole space would need.
        """
        return plus(mass, expectation(mass, mass) * float(_FLOOR * self.error * width / math.sqrt(self.reg)))

    def solve(self, sources: Any) -> Any:
        """The potentials that would make up for what these columns lack."""
        return self.inverse(sources).solve(sources)

    def inverse(self, like: Any) -> Any:
        """Return what solves for sources on the device of `like`."""
        # The lock of cached_property would be one for all objects.
        kept = vars(self)
        with kept.setdefault("_lock", threading.Lock()):
            if "_inverse" not in kept:
                kept["_inverse"] = self._inverted(to_device_of(self.mass, like))
        return kept["_inverse"]

    def _inverted(self, mass: Any) -> Any:
        support = self.support
        if isinstance(support, PathOperator | SphereOperator):
            space = support.paths if isinstance(support, PathOperator) else support.globe
            width = support.paths.diameter if isinstance(support, PathOperator) else np.ptp(support.y, axis=1).max()
            blur = self._floored(mass, _ROUGH * width), _STIFF * self.reg, width or 1.0
            if isinstance(support, SphereOperator) and has_rings(support.globe):
                return GlobeMultigrid.of(support.globe, *blur)
            return inverse_diffusion(along_edges(space.near, space.dimensions, space.step), *blur)
        if isinstance(support, PointsOperator):
            sides = np.ptp(support.y, axis=1)
            conductances = among_points(support.y, 2 * self.reg)
            # A higher floor and a quarter of the step: on irregular points and curved surfaces the model is rough.
            mass = self._floored(mass, 10 * sides.max())
            return inverse_diffusion(conductances, mass, 2 * self.reg, float(np.linalg.norm(sides)))
        assert isinstance(self.support, GridOperator)
        lengths, spacings, *_ = np.array(self.support.axes).T
        mass = self._floored(mass, np.max(lengths * spacings))
        variances = self.reg / 2 / spacings**2
        if isinstance(self.support, SplitGrid):
            return SplitMultigrid(self.support.slabs[1], mass[None], variances[self.support.orders[1]])
        return multigrid_for(self.support.lengths, mass, variances)


def diffuses(reg: float, cell: float) -> bool:
    return reg >= _SHARPEST * cell


class Correction:
    """For one stage: when to build the operator anew, and how far to trust it."""

    def __init__(self) -> None:
        self.damping: Any = 1.0
        self._built_for = math.inf  # that error
        self._age = 0
        self.least_merit = math.inf
        self.has_failed = False

    def serves_until(self, passes: int) -> float:
        """Return the error down to which the operator needs no renewal within so many passes."""
        return self._built_for * _RENEW_BELOW if self._age + passes < _RENEW_AFTER else math.inf

    def renewed(self, support: Operator, log_mass: HostArray, reg: float, error: float | None) -> Diffusion | None:
        """Before a pass: an operator to replace the last, if that is due. `error` is None at first."""
        error = _NEW_STAGE_ERROR if error is None else error
        self._age += 1
        is_due = error <= self._built_for * _RENEW_BELOW or self._age >= _RENEW_AFTER
        if not is_due or not 0 < error <= _LARGEST_ERROR:
            return None
        self.damping = min(1.0, 2 * self.damping)
        self._built_for = error
        self._age = 0
        return Diffusion(support, exp(log_mass), reg, error)

    def is_setback(self, merit: float, allowance: float, was_mixed: bool) -> bool:
        """After a pass: whether the merit rose, so that the move to it must be taken back."""
        self.has_failed = not self.has_failed and not merit <= self.least_merit + allowance
        if not self.has_failed:
            self.least_merit = merit
        else:  # after a mixed step, the correction has only part of the blame
            self.damping *= math.sqrt(0.5) if was_mixed else 0.5
        return self.has_failed
