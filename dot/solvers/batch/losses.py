"""The values and gradients of many small transports between clouds, on the device that holds them.

The compiled loops solve the pairs. A gradient then follows from the solution alone (Peyré and Cuturi, 2019, section
9.1), by array operations on the whole batch.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.arrays.functions import log, logsumexp, namespace, to_device_of, to_host
from dot.geometry.cost_range import of_points
from dot.geometry.costs import Cost, SquaredEuclidean, kernel_of
from dot.kernels.gpu.small_pairs import PADDING
from dot.kernels.pair_loop import COLUMN, FLOW, PRICE, ROW, Ragged
from dot.problems.request import MAX_ITER, Request
from dot.solvers.batch.compiled import PackedPairs
from dot.solvers.batch.data import UNSOLVED
from dot.solvers.batch.scaling_loop import ScalingLoop
from dot.solvers.state import Status

_MOST_SHARP = 1e9  # the largest cost over reg. Beyond it, the rounding of a potential would show in the plan.


class Clouds(NamedTuple):
    """One side of a batch. A point of weight zero is padding."""

    points: Any  # (count, n, d)
    weights: Any  # (count, n)

    def taken(self, rows: Any) -> "Clouds":
        return Clouds(self.points[rows], self.weights[rows])


class Term(NamedTuple):
    """What is known of the transports of a batch. Each list has an entry for each side, or None if it is not wanted."""

    values: HostArray
    statuses: HostArray  # UNSOLVED for a pair that is left to the general solver
    in_points: list[Any]
    in_weights: list[Any]  # with `debias` and `reg`, without the logarithm of the weights, which cancels


def annealing_share(max_iter: int) -> int:
    """Return the iterations that a capped solve may spend above the `reg` that was asked for."""
    return 2 * max_iter // 3


def _packed(points: Any, masses: Any, is_on_gpu: bool) -> Ragged:
    xp = namespace(masses)
    has_mass = masses > 0
    starts = xp.zeros(len(masses) + 1, dtype=np.int64)
    starts[1:] = has_mass.sum(axis=1).cumsum()
    kept = points[has_mass]
    columns = xp.zeros((points.shape[2], len(kept) + PADDING * is_on_gpu))
    columns[:, : len(kept)] = kept.T
    return Ragged(starts, columns, masses[has_mass])


def _exponentiated(logits: Any) -> tuple[Any, Any, Any]:
    """Return exponentials, in place and scaled by the largest of each row; their sums; and the unscaled sums' logs."""
    tops = logits.max(axis=-1)
    logits -= tops[..., None]
    values = namespace(logits).exp(logits, out=logits)
    sums = values.sum(axis=-1)
    return values, sums, tops + log(sums)


class SmallLosses:
    """`wanted` says which gradients are needed: in the points of each side, and then in their weights."""

    def __init__(self, sides: tuple[Clouds, Clouds], cost: Cost, request: Request, wanted: tuple[bool, ...]) -> None:
        self.sides = sides
        self.cost = cost
        self.wanted = wanted
        self.xp = xp = namespace(sides[0].points)
        self.totals = [side.weights.sum(axis=1, keepdims=True) for side in sides]
        self.masses = [side.weights / total for side, total in zip(sides, self.totals, strict=True)]
        self.numbers = xp.arange(len(sides[0].points))[:, None]
        embedded = [cost.embedded(side.points) for side in sides]
        origins = self.masses[0][:, None, :] @ embedded[0]
        self.embedded = [points - origins for points in embedded]
        left, right = (_packed(*side, request.device == GPU) for side in zip(self.embedded, self.masses, strict=True))
        self.loop = PackedPairs(kernel_of(cost), request.device, (left, right))
        self.sizes = np.column_stack([np.diff(to_host(side.starts)) for side in (left, right)])
        self.pairs = np.repeat(np.arange(len(self.sizes))[:, None], 2, axis=1)
        every = xp.concat([left.points, right.points], axis=1)
        corners = to_host(xp.stack([every.min(axis=1), every.max(axis=1)], axis=1))
        self.cost_range = of_points(cost, corners, corners, False)
        if isinstance(cost, SquaredEuclidean):  # in many dimensions, a ball holds the points more tightly than a box
            high = 4 * float((every * every).sum(axis=0).max()) * (1 + 1e-12)
            self.cost_range = replace(self.cost_range, high=min(high, self.cost_range.high))
        self.request = request.scaled(self.cost_range)

    def solve(self) -> Term:
        with np.errstate(all="ignore"):  # for padding, and for pairs that go on to the general solver
            return self._exactly() if self.request.goal.reg is None else self._regularised(self.request.goal.reg)

    def _logits(self, potential: Any, side: int, reg: float) -> tuple[Any, Any]:
        """Return ``potential - costs / reg`` for the points of `side`, as a matrix and a shift of each row."""
        own, others = self.embedded[side], self.embedded[1 - side]
        if not isinstance(self.cost, SquaredEuclidean):
            return potential[:, None, :] - self.cost.between(own, others) / reg, 0.0
        xp = self.xp
        levels = xp.maximum(potential - (others * others).sum(axis=2) / reg, -1e300)  # BLAS may make NaN of -inf
        left = xp.concat([own, xp.ones_like(own[..., :1])], axis=2)
        right = xp.concat([others * (2 / reg), levels[..., None]], axis=2)
        return left @ right.transpose(0, 2, 1), -(own * own).sum(axis=2) / reg

    def _unpacked(self, values: Any, side: int, firsts: Any = 0) -> Any:
        """Spread values over a side's points. They are listed from column `firsts` on, for those that have mass."""
        ranks = (self.masses[side] > 0).cumsum(axis=1) - 1
        return values[self.numbers, firsts + self.xp.maximum(ranks, 0)]

    def _through_scaling(self, potential: Any, side: int) -> Any:
        """Return the gradient in weights that are scaled to a total of one, from the gradient in their shares."""
        masses = self.masses[side]
        mean = (self.xp.where(masses > 0, potential, 0.0) * masses).sum(axis=1, keepdims=True)
        return (potential - mean) / self.totals[side]

    # Without regularisation

    def _exactly(self) -> Term:
        xp, loop = self.xp, self.loop
        out = np.full(len(self.sizes), UNSOLVED)
        vertices = xp.zeros((len(out), int(self.sizes.sum(axis=1).max()), 4))
        held = np.flatnonzero(loop.holds(self.sizes, is_exact=True))
        for rows in (held[run] for run in loop.runs(self.sizes[held])):
            own = xp.zeros((len(rows), *vertices.shape[1:]))
            limit = self.request.max_iter or MAX_ITER
            out[rows] = loop.solve_exactly(
                self.pairs[rows], self.sizes[rows], self.request.goal, self.cost_range, limit, own
            )
            vertices[to_device_of(rows, own)] = own
        in_points = [self._along_arcs(vertices, side) if self.wanted[side] else None for side in range(2)]
        in_weights = [None, None]
        if any(self.wanted[2:]):
            costs = self.cost.between(*self.embedded)
            g = -self._unpacked(vertices[..., PRICE], 1, to_device_of(self.sizes[:, :1], vertices))
            f = xp.where(self.masses[1][:, None, :] > 0, costs - g[:, None, :], np.inf).min(axis=2)
            g = xp.where(self.masses[0][:, :, None] > 0, costs - f[:, :, None], np.inf).min(axis=1)
            in_weights = [self._through_scaling(f, 0), self._through_scaling(g, 1)]
        statuses = np.where(out["status"] == Status.STALLED, Status.UNSOLVED, out["status"])
        return Term(out["cost"], statuses, in_points, in_weights)

    def _along_arcs(self, vertices: Any, side: int) -> Any:
        """Return the gradient in a side's points, as a sum over the arcs of each plan."""
        xp = self.xp
        count, size, dimensions = self.sides[side].points.shape
        ends, places = [], []
        for own, packed, column in zip(self.sides, self.loop.sides, (ROW, COLUMN), strict=True):
            among_all = xp.nonzero(own.weights.ravel())[0]
            places.append(among_all[packed.starts[:-1, None] + vertices[..., column].astype(np.int64)].ravel())
            ends.append(own.points.reshape(-1, dimensions)[places[-1]])
        terms = vertices[..., FLOW].reshape(-1, 1) * self.cost.slopes(ends[side], ends[1 - side])
        cells = places[side][:, None] * dimensions + xp.arange(dimensions)
        return xp.bincount(cells.ravel(), terms.ravel(), count * size * dimensions).reshape(count, size, dimensions)

    # With entropic regularisation

    def _iterate(self, reg: float) -> tuple[HostArray, Any]:
        """Return the outcomes, and the potentials of the columns. A capped solve also ends at `reg`."""
        out = np.full(len(self.sizes), UNSOLVED)
        potentials = self.xp.zeros((len(out), int(self.sizes[:, 1].max())))
        totals: Any = self.request.unbalanced and tuple(to_host(total)[:, 0] for total in self.totals)
        limit = self.request.max_iter or MAX_ITER
        early = annealing_share(limit)
        rows = np.flatnonzero(self.loop.holds(self.sizes, False) & (self.cost_range.high < _MOST_SHARP * reg))
        for iterations, anneal in ((early, self.request.anneal), (limit - early, False)):
            if rows.size and iterations:
                request = replace(self.request, max_iter=iterations, anneal=anneal)
                scaling = ScalingLoop(self.loop, request, self.cost_range, totals, False)
                own = potentials[places := to_device_of(rows, potentials)]
                out[rows] = scaling.solve(self.pairs[rows], self.sizes[rows], lambda: False, own)
                potentials[places] = own
                rows = rows[out["status"][rows] == Status.MAX_ITER]
        return out, potentials

    def _regularised(self, reg: float) -> Term:
        out, potentials = self._iterate(reg)
        is_met = (out["reg"] == reg) & (out["error"] <= self.request.goal.tol) & np.isfinite(out["objective"])
        statuses = np.select([is_met, out["status"] == Status.MAX_ITER], [Status.CONVERGED, Status.MAX_ITER])
        term = Term(out["objective"], statuses, [None, None], [None, None])
        if not any(self.wanted):
            return term
        v = self._unpacked(potentials, 1) / reg + log(self.masses[1]) / 2
        logits, shifts = self._logits(v, 0, reg)
        kernel, sums, row_sums = _exponentiated(logits)
        row_sums += shifts
        log_rows, log_mass = self._fitted_sums(row_sums, 0, reg), self._log_mass(out["objective"], reg)
        factors = (self.xp.exp(log_rows + log_mass) / sums)[:, :, None]
        if self.wanted[0]:
            term.in_points[0] = factors * self._over_plan(kernel, 0)
        if self.wanted[1]:
            kernel *= factors
            term.in_points[1] = self._over_plan(kernel.transpose(0, 2, 1), 1)
        if any(self.wanted[2:]):
            logits, shifts = self._logits(log_rows - row_sums, 1, reg)
            term.in_weights[:] = self._in_weights((row_sums, _exponentiated(logits)[2] + shifts), v, log_mass, reg)
        return term

    @property
    def _rho(self) -> tuple[float, float]:
        return self.request.unbalanced or (math.inf, math.inf)

    def _fitted_sums(self, log_sums: Any, side: int, reg: float) -> Any:
        """Return the logarithms of a side's best marginal, of total one, given the sums without its potential."""
        kept = 1 / (1 + reg / self._rho[side])
        logs = kept * log(self.masses[side]) + (1 - kept) * log_sums
        return logs - logsumexp(logs)[:, None]

    def _log_mass(self, objective: HostArray, reg: float) -> Any:
        """Return that of each plan. At the optimum, the objective is linear in it."""
        rho = self._rho
        if self.request.unbalanced is None:
            return 0.0
        if math.inf in rho:
            return log(self.totals[rho.index(math.inf)])
        unmoved = rho[0] * self.totals[0] + rho[1] * self.totals[1]
        return log(self.xp.maximum(unmoved - to_device_of(objective[:, None], unmoved), 1e-300) / (sum(rho) + reg))

    def _over_plan(self, plan: Any, side: int) -> Any:
        """Return the gradient in the points of the side that is on the plan's rows."""
        if type(self.cost) is SquaredEuclidean:
            own, others = self.embedded[side], self.embedded[1 - side]
            sums = plan @ self.xp.concat([self.xp.ones_like(others[..., :1]), others], axis=2)
            return 2 * (sums[..., :1] * own - sums[..., 1:])
        slopes = self.cost.slopes(self.sides[side].points[:, :, None], self.sides[1 - side].points[:, None])
        return (plan[..., None] * slopes).sum(axis=2)

    def _in_weights(self, log_sums: tuple[Any, Any], v: Any, log_mass: Any, reg: float) -> list[Any]:
        """`log_sums` are those of the plan on each side, without that side's potential."""
        xp, rho = self.xp, self._rho
        marginals = [self._fitted_sums(log_sums[side], side, reg) for side in range(2)]
        if self.request.unbalanced is None:
            own = [0.0 if self.request.debias else marginal for marginal in marginals]
            return [self._through_scaling(reg * (own[side] - log_sums[side]), side) for side in range(2)]
        ratios = [marginals[side] + log_mass - log(self.sides[side].weights) for side in range(2)]
        found = [-rho[side] * xp.expm1(ratios[side]) for side in range(2)]
        if math.inf in rho:  # the gradient is that side's potential, whose level follows from the other side's
            side = rho.index(math.inf)
            potentials = marginals[0] - log_sums[0], v
            levels = reg * potentials[1 - side] + rho[1 - side] * ratios[1 - side]
            level = xp.where(self.masses[1 - side] > 0, levels * xp.exp(marginals[1 - side]), 0.0).sum(axis=1)
            found[side] = reg * (potentials[side] + log_mass) + level[:, None]
        return found
