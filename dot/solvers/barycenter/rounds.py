"""Rounds: a first phase for many measures, with one reduction for several passes.

In a pass all measures share one mix, which suits none of them well. In a round each is solved by itself against
the same barycenter, which then moves along the mean of their maps: the entropic form of the fixed point of
Álvarez-Esteban, del Barrio, Cuesta-Albertos and Matrán (2016). That can stall, so rounds go on only while
each halves the change. Passes finish, and decide convergence.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.devices import CPU
from dot.arrays.functions import log_total
from dot.kernels import whole_pass
from dot.kernels.whole_pass import Target
from dot.solvers.barycenter import compiled_pass
from dot.solvers.barycenter.chunk import MeasureChunk
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.entropic.diffusion import Diffusion

_FEWEST_MEASURES = 200  # with fewer, the shared mix does as well
_DEPTH = 5
_SLOW_STAGE = 8  # passes; where a stage takes fewer, there is nothing to gain
_MOST_PASSES = 16  # of one measure in one round
_MOST_UNSETTLED = 0.05  # of the measures, after those
_FIRST_CHANGE = 0.05
_SHARE = 0.045  # of the barycenter's last change: the error that each measure may keep
_LAST_SHARE = 0.5  # of the goal's tolerance, likewise
_LEAST_LOG = -600.0  # of a bin of the barycenter
_MEMORY = 4  # rounds that are mixed


def suits_rounds(problem: Barycenter, reg: float, error: float, passes: int) -> bool:
    """After a pass with this `error`, if this stage or the last has taken so many `passes`.

    Debiasing would be slow, and a gap needs bounds sooner.
    """
    request = problem.request
    is_plain = request.anneal and not request.debias and request.device == CPU and request.dtype != "float32"
    is_far = reg == request.goal.reg and error > 100 * request.goal.tol and passes >= _SLOW_STAGE
    return (
        is_plain and is_far and compiled_pass.is_compiled(problem.support) and len(problem.weights) >= _FEWEST_MEASURES
    )


# In the chunks


def settle(chunk: MeasureChunk, offset: HostArray, log_barycenter: HostArray, tol: float, diffusion: Diffusion) -> Any:
    """Sinkhorn's method from each measure to the barycenter, until its own error is `tol`.

    Returns the mean of the potentials, and how many measures did not get there.
    """
    target = Target(compiled_pass.writable(log_barycenter), np.exp(log_barycenter))
    grid = compiled_pass.grid_of(chunk.operator, diffusion.reg, "float64", diffusion.inverse(chunk.v))
    v = chunk.v + offset
    unsettled = whole_pass.settle(grid, v, compiled_pass.writable(chunk.log_mass), target, tol, _MOST_PASSES, _DEPTH)
    v -= v @ target.barycenter[:, None]
    chunk.v, chunk.kept = v, {}
    return chunk.mean(v), unsettled


def saved(offset: HostArray, chunk: MeasureChunk) -> Array:
    """As for a pass: minus the potentials that the next would start from."""
    return -(chunk.v + offset)


# On the driver


@dataclass
class Rounds:
    problem: Barycenter
    reg: float
    change: float  # of the barycenter in the last round, in L1; at first, the error of the last pass
    is_over: bool = False
    _points: list[HostArray] = field(default_factory=list)
    _steps: list[HostArray] = field(default_factory=list)

    def run(self, log_barycenter: HostArray, offset: HostArray) -> tuple[HostArray, HostArray]:
        """One round. Returns the next barycenter, and what must be added to all potentials for their mean to vanish."""
        goal = self.problem.request.goal.tol
        tol = max(_SHARE * min(self.change, _FIRST_CHANGE), _LAST_SHARE * goal)
        diffusion = Diffusion(self.problem.support, np.exp(log_barycenter), self.reg, 5 * tol)
        mean, unsettled = self.problem.chunks(settle, offset, log_barycenter, tol, diffusion)

        pushed = self._pushed(log_barycenter, mean)
        change = float(np.abs(np.exp(pushed) - diffusion.mass).sum())
        is_stuck = not change <= (self.change / 2 if self._points else np.inf)
        is_hard = unsettled > _MOST_UNSETTLED * len(self.problem.weights)
        self.is_over = is_stuck or is_hard or (tol <= _LAST_SHARE * goal and change <= 2 * goal)
        if is_stuck:
            return log_barycenter, -mean
        self.change = change
        return self._mixed(log_barycenter, pushed), -mean

    def _blurred(self, values: HostArray) -> HostArray:
        return np.asarray(self.problem.support.logsumexp(values[None], self.reg)[0])

    def _pushed(self, log_barycenter: HostArray, mean: HostArray) -> HostArray:
        """Along the map that the mean potential stands for, beside that of the barycenter to itself."""
        own = log_barycenter / 2
        for _ in range(6):
            own = (own + log_barycenter - self._blurred(own)) / 2
        potential = own - mean
        pushed = potential + self._blurred(log_barycenter - self._blurred(potential))
        return pushed - log_total(pushed)

    def _mixed(self, log_barycenter: HostArray, pushed: HostArray) -> HostArray:
        """Anderson's mix of the last rounds."""
        self._points = [*self._points, pushed][-_MEMORY:]
        self._steps = [*self._steps, (pushed - log_barycenter) * np.exp(log_barycenter / 2)][-_MEMORY:]
        if len(self._points) > 1:
            mix = np.linalg.lstsq(np.diff(self._steps, axis=0).T, self._steps[-1], rcond=1e-8)[0]
            pushed = pushed - np.clip(mix @ np.diff(self._points, axis=0), -1, 1)
        return np.maximum(pushed - log_total(pushed), _LEAST_LOG)
