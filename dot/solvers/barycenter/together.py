"""Many small barycenters on one grid, which advance together. Their schedule is an array with a row for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import expectation, finite_or, namespace, on_gpu, size_of, to_device_of, to_host, total
from dot.geometry.cost_range import CostRange
from dot.geometry.grid import GridOperator
from dot.kernels import small_barycenters
from dot.kernels.elementwise import exp
from dot.kernels.gpu import small_barycenters as gpu
from dot.kernels.grid_tables import gibbs_tables
from dot.kernels.pair_scaling import STAGE_RATIO, STAGE_TARGET
from dot.kernels.small_barycenters import BUDGET, ERROR, RELAXATION, TARGET
from dot.problems.marginals import Equal
from dot.problems.request import MAX_ITER, Request
from dot.solvers.barycenter.chunk import BoundTerms
from dot.solvers.barycenter.problem import bounds_from
from dot.solvers.bounds import lower
from dot.solvers.bounds.rounding import marginal, round_plans
from dot.solvers.candidate import Outline
from dot.solvers.entropic.schedule import BLUR
from dot.solvers.problem import Certificate, Transport

_MOST_BINS = 4096
_BIN_SECONDS = 8e-9  # of an iteration on one core, for each bin and axis
_FIRST_RELAXATION = 0.65
_SINGLE_ERROR = 2e-4  # down to which iterations in single precision make progress
_PATIENCE = 3  # times the iterations that are expected, after which a barycenter goes on to the general solver
_TRIES = 3  # to meet the tolerance, since the loop measures its error only to first order


def _expected_iterations(shape: tuple[int, ...], cell: float, reg: float) -> float:
    """Over-relaxed, they grow as the side of the grid in units of the blur. `cell` is the cost of one step."""
    return 10 + 3.5 * max(shape) * math.sqrt(cell / reg)


def seconds(outline: Outline) -> float:
    """Return about how long the loop takes for one barycenter on one core, or inf if it does not apply."""
    request, geometry = outline.request, outline.geometry
    is_plain = request.anneal and not (request.debias or request.unbalanced or outline.has_start)
    is_small_grid = geometry.diffuses and len(geometry.steps) > 1 and geometry.sizes[0] <= _MOST_BINS
    if not (is_plain and is_small_grid and geometry.separable_shape) or request.goal.reg is None:
        return math.inf
    cells = sorted(step**2 for step in geometry.steps)
    reg = cells[(len(cells) - 1) // 2] if math.isnan(request.goal.reg) else request.goal.reg
    work = outline.measures * geometry.sizes[0] * len(cells)
    return _expected_iterations(geometry.separable_shape, cells[-1], reg) * work * _BIN_SECONDS


class Outcome(NamedTuple):
    """Of a barycenter that has met its tolerance."""

    bounds: Certificate
    stages: list[tuple[int, dict[str, float]]]  # the iterations up to the end of each, and its row of the history
    potentials: Any  # of its measures, in units of the regularisation


@dataclass
class BarycenterLoop:
    """`log_mass` has a row for each measure, on either device. Barycenter i has those from ``starts[i]`` to the next
    start, whose `weights` sum to one."""

    operator: GridOperator
    costs: CostRange
    request: Request
    log_mass: Any
    weights: HostArray
    starts: HostArray

    @cached_property
    def mass(self) -> Any:
        return exp(self.log_mass)

    @cached_property
    def _owners(self) -> HostArray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def _means(self) -> Any:
        """The matrix that takes the weighted mean of each barycenter's rows."""
        means = np.zeros((len(self.starts) - 1, len(self.weights)))
        means[self._owners, np.arange(len(self.weights))] = self.weights
        return to_device_of(means, self.mass)

    def _advance(self, v: Any, states: HostArray, reg: float, dtype: str) -> Any:
        axes = self.operator.axes
        if on_gpu(v):
            weights = to_device_of(self.weights, v)
            gpu.advance(v, self.log_mass, self.mass, weights, self.starts, states, axes, reg, dtype)
            return v
        v, log_mass, mass = (each.astype(dtype, copy=False) for each in (v, self.log_mass, self.mass))
        tables = gibbs_tables(axes, reg, dtype)
        small_barycenters.advance(v, log_mass, mass, self.weights, self.starts, *tables, states)
        return v

    def _stages(self, last: float) -> list[tuple[float, float, str]]:
        """Return the regularisation, the target for the error and the precision of each stage."""
        tol = self.request.goal.tol
        rough = "float64" if self.request.dtype == "float64" else "float32"
        count = max(0, round(math.log(self.costs.span / BLUR / last, STAGE_RATIO)))
        stages = [(last * STAGE_RATIO**power, max(tol, STAGE_TARGET), rough) for power in range(count, 0, -1)]
        stages += [(last, _SINGLE_ERROR, rough)] * (tol < _SINGLE_ERROR and rough == "float32")
        return [*stages, (last, tol, rough if tol >= _SINGLE_ERROR else "float64")]

    def _bounds(self, v: Any, reg: float) -> list[Certificate]:
        """As `MeasureChunk.certify`, with each measure's own barycenter as its target."""
        operator, mass, weights = self.operator, self.mass, self.weights
        u = self.log_mass - operator.logsumexp(v, reg)
        log_sums = operator.logsumexp(u, reg, 0)
        barycenters = self._means @ marginal(v, log_sums)
        barycenters /= total(barycenters)[:, None]
        targets = barycenters[to_device_of(self._owners, v)]
        rounded = round_plans(Transport(operator, Equal(mass), Equal(targets), self.costs), u, v, reg, log_sums)
        f, g = lower.transforms(operator, reg * v, mass)
        f = finite_or(f, 0.0)
        terms = to_host(expectation(f, mass)), to_host(size_of(f, mass) + size_of(g, targets))
        each = np.array([*terms, rounded.error, rounded.repair, rounded.noise])
        sums = np.add.reduceat(each * weights, self.starts[:-1], axis=1).T.tolist()
        columns, barycenters = to_host(self._means @ g), to_host(barycenters)
        found = []
        for number, (rows, size, *rest) in enumerate(sums):
            own = slice(*self.starts[number : number + 2])
            own_terms = BoundTerms(rows, columns[number], size, [rounded.cost[own]], *rest)
            found.append(bounds_from(own_terms, weights[own], barycenters[number], reg, self.costs))
        return found

    def solve(self, is_over: Callable[[], bool]) -> list[Outcome | None]:
        """Return the outcome of each barycenter, or None for one that is left to the general solver."""
        goal, count = self.request.goal, len(self.starts) - 1
        assert goal.reg is not None
        widest = max(axis.cost(1) for axis in self.operator.axes)
        expected = _expected_iterations(self.operator.lengths, widest, goal.reg)
        most = min(int(_PATIENCE * expected), self.request.max_iter or MAX_ITER)
        found: list[Outcome | None] = [None] * count
        states, made = np.zeros((count, ERROR + 1)), np.zeros(count)
        states[:, RELAXATION] = _FIRST_RELAXATION
        stages = self._stages(goal.reg)
        stages += [(goal.reg, goal.tol / 2**power, "float64") for power in range(1, _TRIES)]
        v, earlier = namespace(self.mass).zeros_like(self.mass), stages[0][0]
        is_open, passed = np.ones(count, bool), []
        for reg, target, dtype in stages:
            if is_over() or not is_open.any():
                break
            states[:, TARGET], states[:, BUDGET] = target, (most - made) * is_open
            v, earlier = self._advance(v * (earlier / reg), states, reg, dtype), reg
            made += states[:, BUDGET]
            passed.append((reg, made.astype(int).tolist(), states[:, ERROR].tolist()))
            if reg != goal.reg or target > goal.tol:
                continue
            if not namespace(v).isfinite(v := v.astype(float)).all():
                break
            for number, bounds in enumerate(self._bounds(v, reg)):
                if is_open[number] and bounds.error <= goal.tol:
                    unknown = {"cost": math.nan, "lower": math.nan}
                    rows = [(n[number], {"reg": own, "marginal_error": e[number]} | unknown) for own, n, e in passed]
                    rows[-1] = rows[-1][0], bounds.report()
                    found[number] = Outcome(bounds, rows, v[slice(*self.starts[number : number + 2])])
                    is_open[number] = False
            is_open &= made < most
        return found
