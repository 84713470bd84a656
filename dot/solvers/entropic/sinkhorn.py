"""Sinkhorn's method on a batch of problems. Potentials are in units of the regularisation."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import per_bin
from dot.arrays.blockwise import persisted
from dot.arrays.devices import CPU
from dot.arrays.functions import difference, finite_or, namespace, on_gpu, on_host, take, to_device_of, total
from dot.geometry.build import is_on_a_grid
from dot.geometry.on_device import OnDevice
from dot.geometry.operator import LocalOperator
from dot.kernels import history
from dot.parallel.pending import result_of
from dot.problems.marginals import Equal, Marginal, Penalised
from dot.problems.request import Request
from dot.problems.starts import TransportStart
from dot.solvers.bounds import rounding, unbalanced
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.entropic import recipes
from dot.solvers.entropic.anderson import Anderson, new_history
from dot.solvers.entropic.annealed import Annealed, Method, anneals
from dot.solvers.entropic.diffusion import Correction
from dot.solvers.entropic.loan import Loan
from dot.solvers.entropic.precision import Chosen, InPrecision, Precision
from dot.solvers.entropic.prediction import centred, predicted
from dot.solvers.problem import Certificate, Transport
from dot.solvers.state import record, stored

DEPTH = 8  # passes that Anderson mixing remembers
_PASS_OVERHEAD = 2e-5  # seconds in Python
_EXACT = Chosen()
_MOST_UNATTENDED = 2**16  # bins. With more, a pass is so long that waiting for it costs nothing;
_MOST_ON_A_GRID = 2**22  # and so on a grid.


@per_bin
def _log_sums(fitted: Array, log_mass: Array) -> Any:
    return finite_or(log_mass, 0.0) - finite_or(fitted, 0.0)


class Potentials(NamedTuple):
    u: Array
    v: Array


@dataclass(frozen=True)
class Sinkhorn:
    cost: InPrecision
    rows: Marginal
    columns: Marginal

    def step(self, v: Array, reg: HostArray) -> Potentials:
        """One pass: fit the rows to `a`, then the columns to `b`."""
        u = self.rows.fit(self.cost.logsumexp(v, reg, axis=1), reg)
        v = self.columns.fit(self.cost.logsumexp(u, reg, axis=0), reg)
        return Potentials(u, v)


@record("sinkhorn")
class SinkhornState:
    v: Any = stored("v")  # where the last pass began
    regs: HostArray = stored("regs")
    errors: HostArray = stored("errors")
    earlier_regs: HostArray = stored("earlier_regs")  # of the stage before, or 0
    earlier: Any = stored("earlier", default=None)  # its potential
    anderson: Anderson | None = stored("anderson", default=None)
    history: Any = stored("history", default=None)
    fitted: Any = None  # the Potentials of the last pass
    chosen: Chosen = _EXACT  # for that pass
    least_error: float = 1.0  # of the passes at this regularisation


class MixedSinkhorn(Method):
    """`Sinkhorn.step` with mixing, precision and stages around it. With a depth of one it is the plain method.

    It iterates on `problem`. The bounds are for `original`, which differs only under a paper's recipe, or by
    bins of an unbalanced problem that have no move.
    """

    def __init__(self, problem: Transport, original: Transport, depth: int, precision: Precision) -> None:
        self.problem = problem
        self.original = original
        self.depth = depth
        self.precision = precision
        self._guard: Correction | None = None  # takes back a move that made the merit rise
        self._loan: Loan | None = None
        self.is_regularised = False  # the regularisation is the user's, and not only a means

    def begin(self, regs: HostArray, start: TransportStart | None = None) -> SinkhornState:
        if start is None:
            return self.begin_at(regs, self.problem.b * 0)
        u = to_device_of(start.f[None] / regs[0], self.problem.a)
        return self.begin_at(regs, self.problem.operator.logsumexp(u, float(regs[0]), axis=0))

    def begin_at(self, regs: HostArray, log_sums: Array) -> SinkhornState:
        """From the log column sums of some plan."""
        v = self.problem.columns.log_mass - finite_or(to_device_of(log_sums, self.problem.b), 0.0)
        return SinkhornState(v=v, regs=regs.copy(), errors=np.ones(len(regs)), earlier_regs=np.zeros(len(regs)))

    def attend(self, state: SinkhornState, regs: HostArray) -> float:
        problem = self.problem
        is_short = math.prod(problem.b.shape) <= (
            _MOST_ON_A_GRID if is_on_a_grid(problem.operator) else _MOST_UNATTENDED
        )
        is_steady = state.fitted is not None and regs[0] == state.regs[0] and isinstance(problem.columns, Equal)
        return state.chosen.serves_until if on_gpu(problem.b) and is_short and is_steady else math.inf

    def run_unattended(self, state: SinkhornState, regs: HostArray, count: int) -> None:
        anderson = self._ready(state)
        self._loan = Loan(anderson, self._guard) if self.depth > 1 else None
        for _ in range(count):
            _, merit, products = self._pass(state, regs)
            if self._loan is not None:
                self._loan.choose(merit, products, range(anderson.slot, anderson.slot + 1), state.chosen)

    def iterate(self, state: SinkhornState, regs: HostArray) -> HostArray:
        errors, merit, products = self._pass(state, regs)
        if self._loan is not None:
            self._loan.end()
            self._loan = None
        if self.depth > 1:
            self._choose(state, result_of(merit), result_of(products))
        state.errors = result_of(errors)
        state.least_error = min(state.least_error, float(state.errors.min()))
        return state.errors

    def _pass(self, state: SinkhornState, regs: HostArray) -> tuple[Any, Any, Any]:
        """Return the errors, the merits, and the products of the newest step with all. They may be `Pending`."""
        problem = self.problem
        anderson = self._ready(state)
        if (changed := regs != state.regs).any():
            anderson.forget(changed)
        state.v = history.advance(state.v, state.history, *anderson.mix())
        if changed.any():
            self._anneal(state, regs, changed)

        state.chosen = self.precision.choose(problem.operator, problem.cost_range, float(regs[0]), state.least_error)
        sinkhorn = Sinkhorn(InPrecision(problem.operator, state.chosen.dtype), problem.rows, problem.columns)
        state.fitted = sinkhorn.step(state.v, regs)

        step = difference(state.fitted.v, state.v)
        sums, log_sums = problem.columns.sums_at(state.fitted.v, regs)
        errors = history.errors(step, sums, log_sums)
        history.keep(self._corrected(state, step, errors), state.history, anderson.slot)
        if self.depth == 1:
            return errors, None, None
        dual = problem.rows.pending_dual(state.fitted.u, regs) + problem.columns.pending_dual(state.v, regs)
        return (
            errors,
            -dual,
            history.products(state.history[: self.depth], sums, range(anderson.slot, anderson.slot + 1)),
        )

    def _corrected(self, state: SinkhornState, step: Array, errors: Any) -> Array:
        return step

    def _choose(self, state: SinkhornState, merit: HostArray, products: HostArray) -> None:
        """The move to the next pass."""
        anderson = self._ready(state)
        allowance = state.chosen.allowance(merit)
        if self._guard is not None and self._guard.is_setback(merit[0], allowance[0], anderson.mixed):
            anderson.retreat()
        else:
            anderson.choose(products, range(anderson.slot, anderson.slot + 1), merit, allowance)

    def _ready(self, state: SinkhornState) -> Anderson:
        """A new state has no history yet, and one from a checkpoint is on the host."""
        like = self.problem.b
        if state.anderson is None or state.anderson.depth != self.depth:
            state.anderson = Anderson.new(len(state.regs), self.depth)
            state.history = new_history(state.v, self.depth)
        if state.earlier is None:
            state.earlier = namespace(state.v).zeros_like(state.v)
        if on_host(state.v) and not on_host(like):
            state.v = to_device_of(state.v, like)
            state.earlier = to_device_of(state.earlier, like)
            state.history = to_device_of(state.history, like)
        return state.anderson

    def _shape(self, v: Array, columns: Marginal) -> Any:
        """The part of v that scales with 1 / reg. Half the logarithm of the mass is in it at every regularisation."""
        shares = columns.mass / total(columns.mass)[:, None]
        return centred(v - finite_or(columns.log_mass, 0.0) / 2, shares)

    def _anneal(self, state: SinkhornState, regs: HostArray, changed: HostArray) -> None:
        columns = self.problem.columns
        shape = self._shape(state.v, columns)
        ahead = predicted(shape, state.earlier if self.depth > 1 else None, (state.earlier_regs, state.regs, regs))
        xp = namespace(shape)
        mask = to_device_of(changed[:, None], shape)
        state.v = persisted(xp.where(mask, ahead + finite_or(columns.log_mass, 0.0) / 2, state.v))
        state.earlier = persisted(xp.where(mask, shape, state.earlier))
        state.earlier_regs[changed] = state.regs[changed]
        state.regs[changed] = regs[changed]
        state.errors[changed] = state.least_error = 1.0

    def _limit(self, state: SinkhornState, problems: HostArray, original: Transport) -> Any:
        """Where the last two stages point for no regularisation at all. That bounds more tightly than either."""
        before = state.earlier_regs[problems, None]
        reg = state.regs[problems, None]
        if self.depth == 1 or not original.is_balanced or not (before > reg).all():
            return None
        shape = self._shape(take(state.fitted.v, problems), original.columns)
        earlier = take(state.earlier, problems) * to_device_of(before, shape)
        trend = finite_or(difference(shape * float(reg[0, 0]), earlier), 0.0)
        return shape * float(reg[0, 0]) + to_device_of(reg / (before - reg), shape) * trend

    def certify(self, state: SinkhornState, problems: HostArray) -> list[Certificate]:
        found: dict[int, Certificate] = {}
        # The sums of the last pass follow from its potentials, unless they were rounded, clipped or smoothed.
        has_sums = state.chosen.dtype == "float64" and self.problem is self.original and self.problem.is_balanced
        for reg in np.unique(state.regs[problems]):
            some = problems[state.regs[problems] == reg]
            original = self.original.select(some)
            u = take(state.fitted.u, some)
            if isinstance(original.rows, Penalised):
                within = original if self.problem is self.original else self.problem.select(some)
                bounds = unbalanced.certify(original, within, u, take(state.v, some), float(reg), self.is_regularised)
                found |= dict(zip(some, bounds, strict=True))
                continue
            sums = None
            if has_sums and not original.cost_range.forbidden:
                sums = _log_sums(take(state.fitted.v, some), original.columns.log_mass)
            limit = self._limit(state, some, original)
            bounds = rounding.certify(original, u, take(state.v, some), float(reg), sums, limit)
            found |= dict(zip(some, bounds, strict=True))
        return [found[number] for number in problems]

    def keep(self, state: SinkhornState, problems: HostArray) -> None:
        assert state.anderson is not None
        is_smoothed = self.problem is not self.original
        self.problem = self.problem.select(problems)
        self.original = self.original.select(problems) if is_smoothed else self.problem
        state.v = take(state.v, problems)
        state.earlier = take(state.earlier, problems)
        state.history = take(state.history, problems, axis=1)
        state.anderson = state.anderson.take(problems)
        state.regs = state.regs[problems]
        state.earlier_regs = state.earlier_regs[problems]
        state.errors = state.errors[problems]


def sinkhorn_for(original: Transport, request: Request, depth: int = DEPTH) -> MixedSinkhorn:
    """`depth` is for `auto`. A named method does not mix."""
    is_local = isinstance(original.operator, LocalOperator)  # blocks see to their own device
    if is_local and request.unbalanced is not None and request.device != CPU:
        original = replace(original, operator=OnDevice(original.operator, request.device))
    elif is_local:
        original = original.on(request.device)
    elif not on_host(original.a):
        original = original.on(CPU)
    within = recipes.smoothed(original, request) if request.unbalanced is None else unbalanced.reachable(original)
    method = MixedSinkhorn(within, original, depth if request.method == "auto" else 1, Precision.of(request))
    method.is_regularised = request.goal.reg is not None
    return method


def _build(instance: Instance) -> Annealed:
    return Annealed(sinkhorn_for(instance.problem, instance.request), recipes.schedule_of(instance), instance.start)


def seconds(outline: Outline) -> float:
    return outline.passes * (outline.pass_seconds + _PASS_OVERHEAD)


SINKHORN = Candidate(
    name="sinkhorn",
    method="sinkhorn",
    build=_build,
    resumes=anneals(SinkhornState),
    seconds=seconds,
    takes_float32=True,
    takes_unbalanced=True,
    takes_parts=True,
    runs_on_gpu=True,
    keeps_device=True,
    has_recipe=True,
)
PROXIMAL = replace(SINKHORN, name="prox-sinkhorn", method="prox-sinkhorn", is_proximal=True, takes_unbalanced=False)
