"""The median on a grid, as flows between neighbours (Beckmann, 1952), to a gap.

Under a norm, a plan costs no more than any flow that carries the measure to the barycenter. The flows are found by
the primal-dual hybrid gradient method, whose dual step solves a Poisson problem, so that a finer grid takes no more
steps (Jacobs, Léger, Li and Osher, 2019). Halpern's anchor, with restarts, speeds that up (Lu and Yang, 2024).
"""

import math

import numpy as np

from dot.arrays import HostArray
from dot.geometry.stencil import Stencil
from dot.kernels.shrinkage import shrink
from dot.parallel.chunks import deferred, in_place
from dot.problems.request import Request
from dot.solvers.barycenter.chunk import BoundTerms, MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, Status, record, stored

_FIRST_ROUND = 60  # steps before the first restart
_LONGER = 1.3  # each round than the last
_STRETCH = 0.6  # of the gap that is allowed: by so much a path may be longer than the line
_LEAST_STRETCH = 6e-4
_SHRINKINGS = 0.0, 0.3  # times the last gap: slopes a little above one ruin a c-transform, so the potentials shrink
_PATIENCE = 2000  # steps, after which a round that gains next to nothing is the last

# In the chunks, which keep the `stencil`; and the `point`, its `anchor` and its `image` under a plain step, each as
# flows, potentials, and the mass that the flows leave.


def _restart(chunk: MeasureChunk) -> None:
    chunk.kept["anchor"] = chunk.kept["image"]
    chunk.kept["point"] = [part.copy() for part in chunk.kept["image"]]


def _begin(chunk: MeasureChunk, stencil: Stencil, is_warm: bool) -> tuple[HostArray, HostArray]:
    """Returns the means of the measures and of their potentials."""
    mass = chunk.mass
    potentials = -np.where(np.isfinite(chunk.v), chunk.v, 0.0) if is_warm else np.zeros(mass.shape)
    chunk.kept = {"stencil": stencil, "image": [np.zeros((len(mass), *stencil.conductances.shape)), potentials, mass]}
    chunk.v = -potentials
    _restart(chunk)
    return chunk.mean(mass), chunk.mean(potentials)


def _flow_step(chunk: MeasureChunk, size: float) -> HostArray:
    """Returns the mean of the mass that is left, reflected."""
    stencil = chunk.kept["stencil"]
    flows, potentials, left = chunk.kept["point"]
    image = chunk.kept["image"] = [np.zeros_like(flows), None, chunk.mass]
    steps = size * stencil.conductances
    for row in range(len(flows)):
        shrink(stencil.offsets, stencil.lengths, steps, potentials[row], flows[row], image[0][row], image[2][row])
    return chunk.mean(2 * image[2] - left)


@in_place
@deferred
def _price_step(chunk: MeasureChunk, size: float, mean: HostArray, shared: HostArray, share: float | None) -> None:
    """Then move the point, with this `share` of the anchor; or without one, restart."""
    kept = chunk.kept
    stencil = kept["stencil"]
    _, potentials, left = kept["point"]
    kept["image"][1] = potentials + stencil.solve(2 * kept["image"][2] - left - mean, size * stencil.spectrum) + shared
    if share is None:
        _restart(chunk)
        return
    for parts in zip(kept["point"], kept["image"], kept["anchor"], strict=True):
        _anchored(*parts, share)


def _anchored(point: HostArray, image: HostArray, anchor: HostArray, share: float) -> None:
    point[...] = (1 - share) * (2 * image - point) + share * anchor


def _bounds(chunk: MeasureChunk, barycenter: HostArray, excess: HostArray, scale: float) -> BoundTerms:
    stencil = chunk.kept["stencil"]
    flows, potentials, left = chunk.kept["image"]
    costs = [stencil.cost_with(own, rest - barycenter) * (1 + 1e-12) for own, rest in zip(flows, left, strict=True)]
    chunk.v = scale * (excess - potentials)
    return chunk.bound_terms(chunk.v, barycenter, np.array(costs))


# On the driver


@record("median")
class MedianState(Progress):
    barycenter: HostArray = stored("barycenter")


def _stretch(request: Request) -> float:
    return max(_STRETCH * request.goal.rtol, _LEAST_STRETCH)


class Median:
    """Its own vectors are the barycenter, and the mean of the potentials."""

    saves_rows = True

    def __init__(self, problem: Barycenter) -> None:
        self.problem = problem
        grid = problem.grid
        shape, spacing = zip(*(each for each in zip(grid.shape, grid.spacing, strict=True) if each[0] > 1), strict=True)
        self.stencil = Stencil(shape, spacing, None if grid.cost == "cityblock" else _stretch(problem.request))
        self.last_bounds: Certificate | None = None
        self._certified_at = -1

    def start(self) -> MedianState:
        state = MedianState(barycenter=self.problem.zeros())
        if (start := self.problem.start) is not None:
            self.problem.warm_potentials(1.0)
            state.barycenter = np.exp(start.log_barycenter)
        self._begin(state, start is not None)
        return state

    def _begin(self, state: MedianState, is_warm: bool) -> None:
        mean, potential = self.problem.chunks(_begin, self.stencil, is_warm)
        state.barycenter = state.barycenter if is_warm else mean
        self._image = [state.barycenter, potential]
        self._restart()
        self._length: float = _FIRST_ROUND
        self._distance = self.problem.cost_range.high / 20  # that mass typically travels
        self._balance = 4.0  # of the flows' steps against those of the potentials

    def _restart(self) -> None:
        self._anchor = self._image
        self._point = [each.copy() for each in self._image]
        self._age = 0

    def step(self, state: MedianState) -> None:
        chunks = self.problem.chunks
        barycenter, potential = self._point
        density = float(state.barycenter @ state.barycenter)
        size = self._balance * density * self._distance
        stride = density / self._distance
        left = chunks(_flow_step, size)
        moved = np.maximum(barycenter + stride * potential, 0)
        shared = self.stencil.solve(left - 2 * moved + barycenter, size * self.stencil.spectrum + stride)
        self._image = [moved, potential + shared]
        self._age += 1
        share = None if self._age >= self._length else 1 / (self._age + 1)
        chunks(_price_step, size, left, shared, share)
        state.iterations += 1
        state.report = {"reg": 0.0, "marginal_error": 0.0, "cost": math.nan, "lower": math.nan}
        if share is not None:
            for point, image, anchor in zip(self._point, self._image, self._anchor, strict=True):
                _anchored(point, image, anchor, share)
        if share is None or state.iterations == 1:  # equal measures are done at once
            self._review(state, is_round_over=share is None)

    def _review(self, state: MedianState, is_round_over: bool) -> None:
        before = self.last_bounds
        bounds = self.finish(state)
        if bounds.meets(self.problem.request.goal):
            state.status = Status.CONVERGED
        if not is_round_over:
            return
        if before is not None and self._length > _FIRST_ROUND:
            fall = max(before.cost - bounds.cost, 0.0)
            rise = max(bounds.lower - before.lower, 0.0)
            self._balance *= 0.6 if fall > 3 * rise else 1.5 if rise > 10 * fall > 0 else 1.0
            if self._length > _PATIENCE / 4 and fall + rise < 0.02 * (bounds.cost - bounds.lower):
                state.status = state.status or Status.STALLED
        self._restart()
        self._length *= _LONGER
        self._distance = bounds.cost or self._distance
        state.barycenter = bounds.barycenter

    def finish(self, state: MedianState) -> Certificate:
        if self.last_bounds is None or self._certified_at != state.iterations:
            problem = self.problem
            last = self.last_bounds
            gap = 0.1 if last is None or not last.cost else min(1 - last.lower / last.cost, 0.1)
            barycenter = self._image[0] if self._image[0].any() else state.barycenter
            barycenter = barycenter / barycenter.sum()
            excess = np.maximum(self._image[1], 0)
            scales = [1 - (self.stencil.stretch or 0.0) / 2 - share * gap for share in _SHRINKINGS]
            found = (
                problem.bounds(problem.chunks(_bounds, barycenter, excess, each), barycenter, 0.0) for each in scales
            )
            self.last_bounds = max(found, key=lambda bounds: bounds.lower)
            self._certified_at = state.iterations
        state.report = self.last_bounds.report()
        return self.last_bounds

    def potentials(self) -> RowsOf:
        return MeasureChunk.potentials

    def save(self, state: MedianState) -> tuple[MedianState, RowsOf]:
        """Without the flows, which soon follow from the potentials."""
        return state, MeasureChunk.potentials

    def load(self, state: MedianState) -> None:
        self._begin(state, True)


def _seconds(outline: Outline) -> float:
    request = outline.request
    applies = outline.geometry.is_a_network and request.goal.reg is None and not request.debias
    return 0.3 * outline.passes * outline.pass_seconds if applies else math.inf


def _flow_copies(outline: Outline) -> float:
    geometry = outline.geometry
    directions = geometry.dimensions if geometry.separable_shape else 2.2 / math.sqrt(_stretch(outline.request))
    return 5 * directions


MEDIAN = Candidate(
    name="flows",
    build=Median,
    resumes=lambda state: isinstance(state, MedianState),
    seconds=_seconds,
    copies=8,
    more_copies=_flow_copies,
)
