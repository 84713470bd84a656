"""Sinkhorn's method on a batch of problems: plain, or with Anderson mixing as ``auto``."""

import numpy as np

from dot.arrays import Array, beside, finite_or, log, namespace, on_host, to_host
from dot.solvers import rounding, scaling
from dot.solvers.problem import Certificate, Transport, take
from dot.state import State

_DEPTH = 8  # passes that Anderson mixing remembers


def _floor(sums: Array, limits: Array) -> Array:
    """Raise log sums so that fitting to `limits` gives the projection onto r <= limits, sum r = 1.

    That projection is min(limits, c * exp(sums)). Its mass is concave in c, so c is the largest
    of the values found by assuming that the fullest p bins are at their limit.
    """
    present = np.flatnonzero((limits > 0) & (sums > -np.inf))
    order = present[np.argsort(log(limits[present]) - sums[present])]
    left = 1 - (np.cumsum(limits[order]) - limits[order])
    rest = np.logaddexp.accumulate(sums[order][::-1])[::-1]
    scale = np.max(log(np.maximum(left, 0)) - rest)
    return np.maximum(sums, log(limits) - scale)


class Sinkhorn:
    """Iterates on `problem`; bounds are for `truth`, which differs only under a paper's recipe."""

    def __init__(self, problem: Transport, truth: Transport, accelerated: bool, dtype: str = "float64") -> None:
        self.depth, self.dtype = _DEPTH if accelerated else 0, dtype
        self._use(problem, truth)

    def _use(self, problem: Transport, truth: Transport) -> None:
        self.problem, self.truth = problem, truth
        self.masses, self.target = (problem.a, log(problem.a)), scaling.target_for(problem.b)

    def begin(self, regs: Array, sums: Array | None = None) -> State:
        """`sums` are log column sums to start from, on the host."""
        rows = scaling.new_rows(self.problem.a, self.problem.b.shape[1], self.depth)
        rows.earlier, count = rows.sums * 0, len(regs)
        if sums is not None:
            rows.sums = beside(sums, rows.sums)
        mixer = scaling.new_mixer(count, self.depth)
        return State(rows=rows, mixer=mixer, regs=regs.copy(), earlier=np.zeros(count), errors=np.ones(count), dtype="")

    def _clip(self, sums: Array, side: int) -> Array:
        limits = to_host((self.problem.a, self.problem.b)[side])
        return beside(_floor(to_host(sums)[0], limits[0])[None], sums)

    def _move(self, state: State, regs: Array) -> None:
        rows, changed, xp = state.rows, regs != state.regs, namespace(self.problem.b)
        earlier = rows.earlier if self.depth else None
        shares = self.problem.b / xp.sum(self.problem.b, axis=1, keepdims=True)
        # The logarithm of the mass is part of v at every regularisation, so it must not be scaled.
        half = finite_or(self.target.log, 0.0) / 2
        sums, potential = scaling.moved(rows.sums - half, earlier, shares, np.stack([state.earlier, state.regs, regs]))
        mask = beside(changed[:, None], sums)
        rows.sums, rows.earlier = xp.where(mask, sums + half, rows.sums), xp.where(mask, potential, rows.earlier)
        state.earlier[changed], state.regs[changed], state.errors[changed] = state.regs[changed], regs[changed], 1.0
        scaling.forget(state.mixer, changed)

    def _settle(self, state: State) -> None:
        """A checkpoint comes back on the host."""
        if on_host(state.rows.sums) and not on_host(self.problem.a):
            vars(state.rows).update({name: beside(part, self.problem.a) for name, part in vars(state.rows).items()})

    def iterate(self, state: State, regs: Array) -> Array:
        self._settle(state)
        if (regs != state.regs).any():
            self._move(state, regs)
        problem, mixer = self.problem, state.mixer
        state.dtype = scaling.precision(self.dtype, problem.survey, regs, state.errors)
        report, _ = scaling.sweep(
            problem.operator, state.rows, self.masses, self.target, self.target.log, regs,
            (mixer.weights, mixer.slot), state.dtype, self._clip if problem.partial else None,
        )  # fmt: skip
        report = to_host(report)
        scaling.mix(mixer, report, state.dtype, is_objective=not problem.partial)
        state.errors = report[:, scaling.ERROR].copy()
        return state.errors

    def _limit(self, state: State, some: Array, sums: Array) -> Array | None:
        """Where the last two stages point for no regularisation at all. That bounds more tightly than either."""
        earlier, now = state.earlier[some], state.regs[some]
        if not self.depth or self.problem.partial or not (earlier > now).all():
            return None
        b = take(self.problem.b, some)
        potential = (sums - finite_or(log(b), 0.0) / 2) * float(now[0])
        slope = beside((now / (earlier - now))[:, None], sums)
        return -(potential + slope * (potential - take(state.rows.earlier, some)))

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        self._settle(state)
        found: dict[int, Certificate] = {}
        # The sums of the last pass are still exact, unless they were rounded, clipped or smoothed.
        reuse = state.dtype == "float64" and self.problem is self.truth and not self.problem.partial
        for reg in np.unique(state.regs[problems]):
            some = problems[state.regs[problems] == reg]
            truth = self.truth.select(some)
            u, v, sums = (take(part, some) for part in (state.rows.u, state.rows.v, state.rows.sums))
            known = finite_or(log(truth.a), 0.0) - finite_or(u, 0.0), sums
            bounds = rounding.certify(
                truth,
                u,
                v,
                float(reg),
                known if reuse and not truth.survey.forbidden else None,
                self._limit(state, some, sums),
            )
            found |= dict(zip(some, bounds, strict=True))
        return [found[number] for number in problems]

    def keep(self, state: State, problems: Array) -> None:
        problem = self.problem.select(problems)
        self._use(problem, problem if self.truth is self.problem else self.truth.select(problems))
        rows, mixer, xp = state.rows, state.mixer, namespace(problem.a)
        rows.sums, rows.earlier = take(rows.sums, problems), take(rows.earlier, problems)
        chosen = beside(problems, rows.sums)
        rows.steps, rows.residuals = xp.take(rows.steps, chosen, axis=1), xp.take(rows.residuals, chosen, axis=1)
        mixer.gram, mixer.memory, mixer.weights = mixer.gram[problems], mixer.memory[problems], mixer.weights[problems]
        state.regs, state.earlier, state.errors = state.regs[problems], state.earlier[problems], state.errors[problems]
