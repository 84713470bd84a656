"""One small barycenter by the compiled loop of `together.py`, as the solver of a job."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.parallel import limits
from dot.parallel.chunks import read_only
from dot.solvers.barycenter import pyramid, together
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.barycenter.together import BarycenterLoop, Outcome
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, Status

_LONGEST = 0.02  # seconds. The loop has one thread, so a longer job is left to a solver that can use them all.


class _Solved:
    """The loop has run already. Each step reports one of its stages."""

    saves_rows = False

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.last_bounds = outcome.bounds

    def start(self) -> Progress:
        return Progress()

    def step(self, state: Progress) -> None:
        stages = self.outcome.stages
        state.iterations, state.report = next((own for own in stages if own[0] > state.iterations), stages[-1])
        state.status = Status.CONVERGED if state.iterations == stages[-1][0] else Status.UNSOLVED

    def finish(self, state: Progress) -> Certificate:
        return self.outcome.bounds

    def potentials(self) -> RowsOf:
        return MeasureChunk.potentials


class _TakingOver(pyramid.PyramidSolver):
    def finish(self, state: Any) -> Certificate:
        return replace(super().finish(state), was_finished=True)


@read_only
def _log_masses(chunk: MeasureChunk) -> list[HostArray]:
    return [to_host(chunk.log_mass)]


def _build(problem: Barycenter) -> _Solved | _TakingOver:
    log_mass = problem.device.put(np.concatenate(problem.chunks(_log_masses)))
    starts = np.array([0, len(problem.weights)])
    loop = BarycenterLoop(problem.support, problem.cost_range, problem.request, log_mass, problem.weights, starts)
    (outcome,) = loop.solve(limits.current().must_stop)
    if outcome is None:
        return _TakingOver(pyramid.Pyramid(problem), problem)
    chunks: Any = problem.chunks
    chunks.load(to_host(outcome.potentials))
    return _Solved(outcome)


def _seconds(outline: Outline) -> float:
    seconds = together.seconds(outline)
    return seconds if seconds < _LONGEST and outline.request.max_iter is None else math.inf


RELAXED = Candidate(
    name="ibp-relaxed",
    sequel=pyramid.MULTIGRID.name,
    build=_build,
    resumes=lambda state: type(state) is Progress,
    seconds=_seconds,
    copies=pyramid.MULTIGRID.copies,
    takes_float32=True,
    takes_start=False,
    takes_blocks=False,
    runs_on_gpu=True,
)
