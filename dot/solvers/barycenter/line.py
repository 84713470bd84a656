"""The exact barycenter on a line, where mass keeps its order.

The mass at quantile t of the barycenter comes from quantile t of each measure, and goes to the bin that is
cheapest for those on average (Agueh and Carlier, 2011). So for each boundary between two bins there is a level
t at which the upper one becomes the cheaper. All levels are found together by bisection, for which
the chunks need to return only a sum.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.geometry.build import compiled_form
from dot.kernels.formulas import Formula
from dot.kernels.line import price_steps, staircase
from dot.solvers.barycenter.chunk import BoundTerms, MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, record, stored

_HALVINGS = 53  # one for each bit of a level
_TIE = 1e-13  # between the costs of two bins, relative to their difference for single measures
_BLURRED_UP_TO = 256  # bins, for which the default is a blur of one cell as on any other grid
_SECONDS = 1e-8  # per bin and halving


class _Sorted(NamedTuple):
    kernel: Formula
    x: HostArray
    rows: HostArray  # the bins in that order
    cumulative: HostArray  # of each measure
    y: HostArray  # each place once
    columns: HostArray  # a bin at each of those
    places: HostArray  # of each bin in y


def _sort(chunk: MeasureChunk) -> _Sorted:
    if not chunk.kept:
        form = compiled_form(chunk.operator.unsplit)
        assert form is not None
        rows = np.argsort(form.x[0])
        cumulative = np.cumsum(chunk.mass[:, rows], axis=1)
        y = np.unique(form.y[0], return_index=True, return_inverse=True)
        chunk.kept = _Sorted(form.kernel, form.x[0, rows], rows, cumulative / cumulative[:, -1:], *y)._asdict()
    return _Sorted(**chunk.kept)


def _columns(chunk: MeasureChunk) -> list[HostArray]:
    return [] if chunk.first else [_sort(chunk).columns]


def _steps(chunk: MeasureChunk, levels: HostArray) -> HostArray:
    """For each measure and boundary: how much more the upper bin costs the mass at that boundary's level."""
    line = _sort(chunk)
    steps = np.empty((len(line.cumulative), len(levels)))
    price_steps(line.kernel, line.x, line.cumulative, line.y, levels, steps)
    return steps


def _lean(chunk: MeasureChunk, levels: HostArray) -> HostArray:
    """The mean of the steps. A tie goes to the lower bin."""
    steps = _steps(chunk, levels)
    return chunk.weights @ (steps + _TIE * np.abs(steps))


def _certify(chunk: MeasureChunk, levels: HostArray, shares: HostArray, barycenter: HostArray) -> BoundTerms:
    """`levels` bracket each boundary's, and `shares` of the two make the mean step of the potentials vanish."""
    line = _sort(chunk)
    steps = shares * _steps(chunk, levels[0]) + (1 - shares) * _steps(chunk, levels[1])
    g = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)[:, line.places]
    chunk.v = g - g @ barycenter[:, None]
    target = barycenter[line.columns]
    moves = np.empty((3, len(line.x) + len(line.y) - 1))
    prices = np.empty(len(line.y))
    costs = [staircase(line.kernel, line.x, mass[line.rows], line.y, target, moves, prices)[0] for mass in chunk.mass]
    return chunk.bound_terms(chunk.v, barycenter, np.array(costs))


@record("quantiles")
class QuantileState(Progress):
    below: HostArray = stored("below")  # each boundary's level lies between this and the next halving


class Quantiles:
    saves_rows = False  # the chunks keep nothing that they cannot work out again

    def __init__(self, problem: Barycenter) -> None:
        self.problem = problem
        (self._columns,) = problem.chunks(_columns)
        self._bounds: tuple[int, Certificate] | None = None

    def start(self) -> QuantileState:
        return QuantileState(below=np.zeros(len(self._columns) - 1))

    def step(self, state: QuantileState) -> None:
        if state.iterations < _HALVINGS:
            middle = state.below + 0.5 ** (state.iterations + 1)
            state.below = np.where(self.problem.chunks(_lean, middle) >= 0, middle, state.below)
        state.iterations += 1
        state.report = {"reg": 0.0, "marginal_error": 0.0, "cost": math.nan, "lower": math.nan}
        if state.iterations >= _HALVINGS:
            goal = self.problem.request.goal
            state.status = self.finish(state).verdict(goal if goal.reg is None else replace(goal, reg=0.0))

    def finish(self, state: QuantileState) -> Certificate:
        if self._bounds is None or self._bounds[0] != state.iterations:
            self._bounds = state.iterations, self._certify(state)
        state.report = self._bounds[1].report()
        return self._bounds[1]

    def _certify(self, state: QuantileState) -> Certificate:
        problem = self.problem
        levels = state.below + np.array([[0.0], [0.5**state.iterations]])
        low, high = (problem.chunks(_lean, each) for each in levels)
        shares = np.clip(np.divide(high, high - low, out=np.ones(len(low)), where=high < low), 0, 1)
        cumulative = np.maximum.accumulate(np.where(high >= 0, levels[1], levels[0]))
        barycenter = np.zeros(problem.size)
        barycenter[self._columns] = np.diff(cumulative, prepend=0.0, append=1.0)
        return problem.bounds(problem.chunks(_certify, levels, shares, barycenter), barycenter, 0.0)

    def potentials(self) -> RowsOf:
        return MeasureChunk.potentials


def _seconds(outline: Outline) -> Any:
    request = outline.request
    bins = max(outline.geometry.sizes)
    reg = request.goal.reg
    is_exact = reg is None or (math.isnan(reg) and bins > _BLURRED_UP_TO)
    applies = outline.geometry.is_a_line and is_exact and not request.debias
    return _HALVINGS * _SECONDS * outline.measures * bins if applies else math.inf


LINE = Candidate(
    name="line", build=Quantiles, resumes=lambda state: isinstance(state, QuantileState), seconds=_seconds, copies=3
)
