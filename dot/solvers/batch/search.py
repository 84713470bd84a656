"""The k nearest of many measures, solving only those that lower bounds cannot rule out.

Candidates are solved in the order of their bounds. On a shared support, the potential of each solved pair,
extended by a c-transform, then bounds every other candidate at the price of a dot product.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU
from dot.arrays.functions import finite_or
from dot.kernels.pair_loop import PRICE
from dot.problems.marginals import Penalised
from dot.solvers.batch.compiled import PairLoop
from dot.solvers.batch.data import OUTCOME, IsOver, Side
from dot.solvers.batch.sketches import Sketches
from dot.solvers.batch.solver import IN_LOOP, PairSolver
from dot.solvers.bounds.unbalanced import Masses
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.select import TRANSPORT, select_each
from dot.solvers.shapes.pairs import ShapeSketches
from dot.solvers.state import Status

_FEW = 4  # times k: so many candidates are solved one by one, before runs of them are
_HOPELESS = 0.8  # of the least cost so far: a cloud whose bound is below that will hardly be ruled out
_RUN_SHARE = 0.1  # of those that are solved already: the length of a run


class SearchIndex:
    """The candidates, as every search needs them. It is made once, and shared by a worker's threads."""

    def __init__(self, solver: PairSolver, candidates: Side) -> None:
        self.solver = solver
        self.candidates = candidates
        alpha = solver.request.alpha
        self.shapes = None if alpha is None else ShapeSketches(candidates.clouds or [], alpha)
        is_plain = solver.request.unbalanced is None and alpha is None
        self.sketches = Sketches.of(solver.operator, solver.cost, candidates.on_host) if is_plain else None
        has_loop = is_plain and solver.request.device == CPU
        self.loop = PairLoop.of(solver.operator, solver.cost, CPU, candidates) if has_loop else None

    def with_totals(self, totals: HostArray, alive: Any, values: Any) -> HostArray:
        """Return the unbalanced bounds for queries of these `totals`, from `values` that bound plans of mass one."""
        assert self.solver.request.unbalanced is not None
        both = np.broadcast_arrays(totals, self.candidates.totals[alive])
        bounds = Masses.best(self.solver.request.unbalanced, (both[0], both[1]), values).cost(values)
        return bounds - 1e-12 * np.abs(bounds)

    def first_bounds(self, queries: Side, rows: HostArray) -> HostArray:
        """Return what is known, before any solve, of the costs from these queries to all candidates."""
        solver = self.solver
        if self.shapes is not None:
            return self.shapes.bounds(queries.taken(rows).clouds or [])
        if self.sketches is not None:
            return self.sketches.bounds(self.sketches.of_rows(queries.on_host.taken(rows)))
        if solver.request.unbalanced is not None and (solver.operator is not None or solver.cost.kernel is not None):
            return self.with_totals(queries.totals[rows, None], slice(None), solver.cost_range.low)
        return np.full((len(rows), len(self.candidates.masses)), -np.inf)


class Search:
    """For a run of queries."""

    def __init__(self, index: SearchIndex, queries: Side, k: int, is_over: IsOver) -> None:
        self.index = index
        self.queries = queries
        self.k = k
        self.is_over = is_over
        self._loop = index.loop and index.loop.with_left(queries)
        self._request = index.solver.request

    def _raised(self, row: int, f: HostArray, alive: HostArray) -> HostArray:
        """The bounds that a row potential gives these candidates."""
        operator = self.index.solver.operator
        assert operator is not None
        masses = self.queries.masses[row]
        f = np.where(masses > 0, finite_or(f, 0.0), -np.inf)
        (g,) = np.minimum(
            operator.c_transform(f[None], axis=0), np.max(np.abs(f[masses > 0])) + self.index.solver.cost_range.size
        )
        others = self.index.candidates.masses
        if (rho := self._request.unbalanced) is not None:
            rows = Penalised.of(masses[None], rho[0])
            value = rows.dual(finite_or(f, 0.0)[None]) + Penalised.of(others[alive], rho[1]).dual(
                np.tile(g, (len(alive), 1))
            )
            value -= 1e-13 * (np.abs(f[masses > 0]).max() + np.abs(g).max())
            return self.index.with_totals(self.queries.totals[row], alive, value)
        own = f[masses > 0] @ masses[masses > 0]
        sums = others[alive] @ g if 4 * len(alive) < len(others) else (others @ g)[alive]
        return own + sums - 1e-13 * (np.abs(f[masses > 0]).max() + np.abs(g).max())

    def _solve(self, row: int, run: HostArray, candidate: Any) -> tuple[HostArray, HostArray | None]:
        """The outcomes, and the potential of the last."""
        solver = self.index.solver
        pairs = np.column_stack([np.full(len(run), row), run])
        if candidate not in IN_LOOP or self._loop is None:
            found, f = solver.with_potential(candidate, self.queries, self.index.candidates, pairs[0], self.is_over)
            return np.array([found], OUTCOME), f
        count = self.queries.supports[row]
        sizes = np.column_stack([np.full(len(run), count), self.index.candidates.supports[run]])
        has_potential = not self._loop.on_a_line and solver.operator is not None
        vertices = np.zeros((len(run) * has_potential, count + sizes[:, 1].max(), 4))
        found = self._loop.solve_exactly(pairs, sizes, self._request.goal, solver.cost_range, solver.max_iter, vertices)
        for place in np.flatnonzero(found["status"] == Status.STALLED):
            found[place] = solver.with_potential(
                SPARSE_SIMPLEX, self.queries, self.index.candidates, pairs[place], self.is_over
            )[0]
        if not has_potential:
            return found, None
        f = np.zeros(len(self.queries.masses[row]))
        f[self.queries.masses[row] > 0] = vertices[-1, :count, PRICE]
        return found, f

    def solved(self, row: int, skipped: int | None, known: Mapping[int, Any]) -> dict[int, Any] | None:
        """The outcomes of all candidates that had to be looked at, `known` ones too. None if time ran out."""
        index = self.index
        solver = index.solver
        supports = index.candidates.supports
        outline = replace(solver.outline, rows=np.full(len(supports), self.queries.supports[row]), columns=supports)
        if self._request.unbalanced is not None and solver.operator is not None and solver.cost_range.vanishes:
            outline = replace(outline, stays_put=(index.candidates.masses == self.queries.masses[row]).all(axis=1))
        solvers, chosen = select_each(TRANSPORT, outline, solver.placement)
        alive = np.setdiff1d(
            np.arange(len(supports)), [*known, *([] if skipped is None else [skipped])], assume_unique=True
        )
        bounds = index.first_bounds(self.queries, np.array([row]))[0, alive]
        found = dict(known)
        best = np.sort([each["cost"] for each in known.values()])[: self.k]
        f = np.zeros(len(self.queries.masses[row])) if index.sketches is None else None
        while True:
            if f is not None and solver.operator is not None and len(alive):
                bounds = np.maximum(bounds, self._raised(row, f, alive))
            if len(best) == self.k:
                is_alive = bounds < best[-1]
                alive = alive[is_alive]
                bounds = bounds[is_alive]
            if not len(alive):
                return found
            is_looped = self._loop is not None and solvers[chosen[alive[bounds.argmin()]]] in IN_LOOP
            length = max(1, int(_RUN_SHARE * (len(found) - _FEW * self.k))) if is_looped else 1
            if is_looped and solver.operator is None and len(found) >= _FEW * self.k:
                length = max(length, int(np.count_nonzero(bounds < _HOPELESS * best[0])))
            order = np.argsort(bounds)[:length] if length > 1 else bounds.argmin(axis=0, keepdims=True)
            order = order[chosen[alive[order]] == chosen[alive[order[0]]]]
            outcomes, f = self._solve(row, alive[order], solvers[chosen[alive[order[0]]]])
            if self.is_over() or (outcomes["status"] == Status.UNSOLVED).any():
                return None
            found |= dict(zip(alive[order].tolist(), outcomes, strict=True))
            best = np.sort(np.concatenate([best, outcomes["cost"]]))[: self.k]
            alive = np.delete(alive, order)
            bounds = np.delete(bounds, order)
