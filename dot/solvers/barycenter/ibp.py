"""Iterative Bregman projections (Benamou et al., 2015), with mixing, precision and stages around them.

The method alternates two projections, in the log domain:

    u[l] = ln p[l] - logsumexp(v[l] - C / reg)     each plan's rows become its measure
    ln q = the weighted mean of ln c[l]            c[l] being the plan's column sums
    v[l] = v[l] + ln q - ln c[l]                   each plan's columns become q

The mean joins all chunks, and a pass should be one call to them. So a chunk steps towards the last
q that it was told, and the difference, which all measures share, reaches it with the next pass.

The debiased barycenter adds a scaling d with ``d * K d = q``. The mean of the v[l] is then ln d.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.blockwise import persisted
from dot.arrays.devices import GPU
from dot.arrays.functions import difference, finite_or, log_total, namespace, on_gpu, on_host, plus, to_device_of
from dot.geometry.grid import GridOperator
from dot.geometry.operator import Operator
from dot.geometry.sphere import SphereOperator
from dot.kernels import elementwise, history
from dot.kernels.elementwise import exp
from dot.kernels.gpu.small_measures import WholePass
from dot.kernels.whole_pass import Move, Target
from dot.parallel.chunks import deferred, in_place
from dot.parallel.pending import result_of
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter import compiled_pass
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter, BarycenterSolver, ChunkedMethod, debias_step
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.entropic.anderson import Anderson, Mix, new_history
from dot.solvers.entropic.annealed import MOST_UNATTENDED, anneals
from dot.solvers.entropic.diffusion import Correction, Diffusion, diffuses
from dot.solvers.entropic.loan import Loan
from dot.solvers.entropic.precision import Chosen, Precision
from dot.solvers.entropic.prediction import centred
from dot.solvers.problem import Certificate
from dot.solvers.state import record, stored

PYTHON_SECONDS = 3e-4  # of a pass, however small it is
DEPTH = 4  # passes that Anderson mixing remembers; each takes the memory of one copy of the measures
_NEAR = 0.02  # the marginal error below which the geometric mean of the column sums is as good as their mean
_MOST_UNATTENDED = 2**23  # bins of all measures. With more, a pass is so long that waiting for it costs nothing.


# In the chunks. They keep the `history` of the mixing and the `diffusion`.


class _Move(NamedTuple):
    """From the last pass to the next."""

    mix: Mix
    plain_weights: HostArray
    offset: HostArray | None


class _Pass(NamedTuple):
    reg: float
    precision: Callable[[Operator], Chosen]
    log_barycenter: HostArray
    log_debias: HostArray | None
    slot: int
    diffusion: Diffusion | None  # in place of the one that the chunks have
    damping: Any


class _Report(NamedTuple):
    """Weighted sums over the measures. The numbers may be `Pending`."""

    error: Any
    merit: Any  # minus the dual objective
    precisions: dict[Chosen, int]  # how many chunks took each
    products: Any  # of the remembered steps
    log_columns: HostArray
    step: HostArray
    potential: HostArray
    blurred: Any  # ln(K d)


@deferred
def _from_zero(chunk: MeasureChunk, log_open: HostArray) -> None:
    chunk.v = chunk.repeated(log_open)


@deferred
def _from_checkpoint(chunk: MeasureChunk, log_open: HostArray) -> None:
    chunk.v = chunk.on_device(log_open) - chunk.v


@deferred
def _forget(chunk: MeasureChunk, depth: int) -> None:
    chunk.kept = {"history": new_history(chunk.v, depth), "diffusion": None}


def _weights(chunk: MeasureChunk, move: _Move) -> Any:
    # The mix is tuned to the measures that count; for the others it could diverge.
    if chunk.has_weight.all():
        return namespace(move.mix.weights).repeat(move.mix.weights, len(chunk.has_weight), axis=0)
    has_weight, plain = (
        to_device_of(each, move.mix.weights) for each in (chunk.has_weight[:, None], move.plain_weights)
    )
    return namespace(plain).where(has_weight, move.mix.weights, plain)


def _advance(chunk: MeasureChunk, move: _Move) -> None:
    chunk.v = history.advance(chunk.v, chunk.kept["history"], _weights(chunk, move), move.mix.slot, move.offset)


@in_place
@deferred
def last_move(chunk: MeasureChunk, move: _Move) -> None:
    """For a method that takes over, and has no use for the history."""
    _advance(chunk, move)
    chunk.kept = {}


def _in_one_launch(
    chunk: MeasureChunk, move: _Move | None, current: _Pass, chosen: Chosen, barycenters: tuple[Array, Array]
) -> _Report | None:
    """As `_step`, for small measures on a grid and a GPU. None for any others."""
    if not on_gpu(chunk.v) or type(operator := chunk.operator) is not GridOperator:
        return None
    past, diffusion = chunk.kept["history"], chunk.kept["diffusion"]
    whole = WholePass(operator.axes, current.reg, chosen.dtype, diffusion and diffusion.inverse(chunk.v), chunk.v.shape)
    if not whole.fits:
        return None
    own: tuple[Any, Any, int, Any] = np.zeros(len(past)), np.zeros(len(past)), -1, None
    if move is not None:
        offset = None if move.offset is None else chunk.on_device(move.offset)
        own = move.mix.weights[0], move.plain_weights, move.mix.slot, offset
    sums = whole.run(chunk.v, past, own, chunk.log_mass, chunk.weights, barycenters, current.slot, current.damping)
    depth = (len(past) + 1) // 2
    return _Report(
        error=sums.numbers.part(slice(1)),
        merit=-sums.numbers.part(slice(1, 2)),
        precisions={chosen: 1},
        products=sums.numbers.part(slice(2, None), (depth, depth)),
        log_columns=sums.log_columns,
        step=sums.step,
        potential=sums.potential,
        blurred=chunk.blurred(current.log_debias, current.reg),
    )


def _in_one_call(
    chunk: MeasureChunk, move: _Move | None, current: _Pass, chosen: Chosen, barycenters: tuple[Array, Array]
) -> _Report | None:
    """As `_step`, for measures on a grid in the host's memory. None for any others."""
    if not on_host(chunk.v) or not compiled_pass.is_compiled(chunk.operator):
        return None
    diffusion = chunk.kept["diffusion"]
    grid = compiled_pass.grid_of(chunk.operator, current.reg, chosen.dtype, diffusion and diffusion.inverse(chunk.v))
    own = Move(np.zeros((2, len(chunk.kept["history"]))), -1, np.zeros(0))
    if move is not None:
        offset = own.offset if move.offset is None else compiled_pass.writable(move.offset)
        own = Move(np.array([move.mix.weights[0], move.plain_weights]), move.mix.slot, offset)
    target = Target(*(compiled_pass.writable(each)[0] for each in barycenters))
    sums = compiled_pass.run(chunk, grid, own, target, current.slot, float(current.damping))
    error, dual = sums.numbers.sum(axis=0)
    blurred = chunk.blurred(current.log_debias, current.reg)
    return _Report(error, -dual, {chosen: 1}, sums.products.sum(axis=0), *sums[:3], blurred)


@in_place
def _step(chunk: MeasureChunk, move: _Move | None, current: _Pass) -> _Report:
    log_barycenter = chunk.on_device(current.log_barycenter[None])
    barycenter = persisted(exp(log_barycenter))
    chosen = current.precision(chunk.operator)
    diffusion = chunk.kept["diffusion"] = current.diffusion or chunk.kept["diffusion"]
    for fused in (_in_one_launch, _in_one_call):
        if (report := fused(chunk, move, current, chosen, (log_barycenter, barycenter))) is not None:
            return report
    if move is not None:
        _advance(chunk, move)
    weighted = partial(history.weighted, chunk.host_weights, chunk.weights)

    # A long vector is let go as soon as it has served.
    u, log_columns = chunk.project(current.reg, chosen.dtype)
    dual = history.expectations(u, chunk.log_mass) + history.expectations(chunk.v, log_barycenter)
    del u
    log_columns = plus(chunk.v, log_columns)
    mean_log_columns = history.mean(chunk.weights, log_columns)
    step = persisted(difference(log_barycenter, log_columns))
    del log_columns
    errors = history.errors(step, barycenter, log_barycenter)
    if diffusion is not None:
        step = plus(step, diffusion.solve(elementwise.lack(step, barycenter, log_barycenter, current.damping)))
    history.keep(step, chunk.kept["history"], current.slot)
    del step

    steps = chunk.kept["history"][: (len(chunk.kept["history"]) + 1) // 2]
    return _Report(
        error=weighted(errors),
        merit=-weighted(dual),
        precisions={chosen: 1},
        products=weighted(history.products(steps, barycenter, range(len(steps)))),
        log_columns=mean_log_columns,
        step=history.mean(chunk.weights, steps[current.slot]),
        potential=history.mean(chunk.weights, chunk.v),
        blurred=chunk.blurred(current.log_debias, current.reg),
    )


@deferred
@in_place
def _anneal(chunk: MeasureChunk, move: _Move, log_barycenter: HostArray, log_debias: HostArray, scale: float) -> None:
    _advance(chunk, move)
    shape = centred(chunk.v - chunk.on_device(log_debias), exp(chunk.on_device(log_barycenter)))
    chunk.v = persisted(shape * scale + chunk.on_device(log_debias))
    chunk.kept["diffusion"] = None


def _saved(move: _Move, chunk: MeasureChunk) -> Array:
    """Minus the potentials that the next pass would start from."""
    v = history.advance(chunk.v.copy(), chunk.kept["history"], _weights(chunk, move), -1, move.offset)
    return -finite_or(v, 0.0)


# On the driver


@dataclass
class _Means:
    """Of each remembered pass, (depth, bins)."""

    steps: HostArray
    potentials: HostArray  # after the step
    debias_steps: HostArray
    log_debias: HostArray  # after the step

    @classmethod
    def new(cls, depth: int, like: Any, debias: bool) -> "_Means":
        # The potentials' mean is ln d. Without that it is only the last step's, and needs no more digits.
        rough = "float32" if depth > 1 and not on_gpu(like) and not debias else "float64"
        own = (history.zeros(depth * debias, like) for _ in range(2))
        return cls(history.zeros(depth, like, rough), history.zeros(depth, like, rough), *own)


@record("ibp")
class IbpState:
    reg: float = stored("reg")
    log_barycenter: HostArray = stored("log_barycenter")
    log_debias: HostArray = stored("log_debias")
    offset: HostArray | None = stored("offset", default=None)  # still to be added to all potentials
    error: float | None = None  # of the last pass of this stage
    least_error: float = 1.0  # of all its passes
    debias_error: float = 0.0
    estimate: float = 0.0  # of the optimum, to within a few times `reg`
    anderson: Any = None
    correction: Any = None
    means: Any = None


class Ibp(ChunkedMethod):
    """With a depth of one it is the method as published. With `corrects`, see `entropic.diffusion`."""

    def __init__(self, problem: Barycenter, depth: int, corrects: bool = False) -> None:
        self.problem = problem
        self.corrects = corrects
        self.depth = depth
        self._precisions: dict[Chosen, int] = {}  # of the chunks' last pass
        self._loan: Loan | None = None

    def begin(self, regs: HostArray, start: BarycenterStart | None = None) -> IbpState:
        problem = self.problem
        uniform = problem.log_open - log_total(problem.log_open)
        state = IbpState(reg=float(regs[0]), log_barycenter=uniform, log_debias=problem.zeros())
        if start is not None:
            state.offset, state.log_debias = problem.warm_potentials(state.reg)
            state.log_barycenter = start.log_barycenter + problem.log_open
        else:
            problem.chunks(_from_zero, problem.log_open)
        self._restart(state)
        return state

    def _restart(self, state: IbpState) -> None:
        """From the potentials that the chunks have, with no history."""
        self.problem.chunks(_forget, self.depth)
        state.correction = Correction()
        state.anderson = Anderson.new(1, self.depth)
        put: Any = self.problem.device.put
        state.log_barycenter = put(state.log_barycenter)
        state.log_debias = put(state.log_debias)
        state.means = _Means.new(self.depth, state.log_barycenter, self.problem.request.debias)

    def _next(self, state: IbpState) -> tuple[_Move, HostArray]:
        """The move to the next pass, and ln d there."""
        anderson = state.anderson
        log_debias = state.log_debias
        if not anderson.passes:
            return _Move(anderson.mix(), anderson.plain_weights, state.offset), log_debias
        (shares,) = anderson.shares
        if on_host(shares) and not shares.any():  # a retreat, whose offset is nothing
            return _Move(anderson.mix(), anderson.plain_weights, None), log_debias
        if self._debiases(state):
            # Mixing is blind to bins without mass, where it could blow d up or wipe it out.
            plain = state.means.log_debias[(anderson.passes - 1) % self.depth]
            log_debias = persisted(elementwise.within_reach(history.mean(shares, state.means.log_debias), plain))
        offset = history.mean(-shares, state.means.potentials)
        offset = plus(offset, log_debias) if self.problem.request.debias else offset
        return _Move(anderson.mix(), anderson.plain_weights, offset), log_debias

    def attend(self, state: IbpState, regs: HostArray) -> float:
        problem = self.problem
        is_steady = regs[0] == state.reg and state.anderson.passes and not problem.request.debias
        is_short = problem.size * len(problem.weights) <= _MOST_UNATTENDED
        if not (problem.device == GPU and is_steady and is_short and sum(self._precisions.values()) == 1):
            return math.inf
        renewal = state.correction.serves_until(MOST_UNATTENDED) if self._is_corrected(state) else 0.0
        (chosen,) = self._precisions
        return float(max(chosen.serves_until, renewal))

    def run_unattended(self, state: IbpState, regs: HostArray, count: int) -> None:
        loan = self._loan = Loan(state.anderson, state.correction if self._is_corrected(state) else None)
        for _ in range(count):
            move, _ = self._next(state)
            report: _Report = self.problem.chunks(_step, move, current := self._coming_pass(state))
            log_mass = history.log_totals(report.log_columns[None])
            products = self._enter(state, report, current)
            (chosen,) = report.precisions
            loan.choose(report.merit, products, range(self.depth), chosen, log_mass)
            state.log_barycenter = elementwise.kept_or_normalised(
                report.log_columns, loan.log_total, loan.was_setback, state.log_barycenter
            )

    def iterate(self, state: IbpState, regs: HostArray) -> HostArray:
        move: _Move | None = None
        log_debias_before = state.log_debias
        if regs[0] == state.reg:
            move, state.log_debias = self._next(state)
        else:
            self._anneal(state, float(regs[0]))
        current = self._coming_pass(state)
        report: _Report = self.problem.chunks(_step, move, current)
        self._precisions = report.precisions

        log_mass = history.log_totals(report.log_columns[None])
        minus_entropy = [0.0]
        if self.problem.request.goal.reg is None:  # only a gap needs the estimate
            minus_entropy = history.expectations(state.log_barycenter[None], state.log_barycenter[None])
        products = self._enter(state, report, current)
        if self._loan is not None:
            self._loan.end()
            self._loan = None
        objective = float(result_of(report.merit))
        error = float(result_of(report.error)) + self.problem.debias_part(state.debias_error)
        if current.log_debias is None:
            merit = np.array([objective])
            allowance = np.max([chosen.allowance(merit) for chosen in report.precisions], axis=0)
        else:  # there is no objective then, so the error stands in, and may double
            merit = allowance = np.array([error])
        if self._is_corrected(state) and state.correction.is_setback(merit[0], allowance[0], state.anderson.mixed):
            state.anderson.retreat()
            state.log_debias = log_debias_before
            return np.array([max(error, state.error or 0.0)])
        state.anderson.choose(result_of(products), range(self.depth), merit, allowance)
        state.error = error
        state.log_barycenter = persisted(difference(report.log_columns, float(result_of(log_mass)[0])))
        state.estimate = -state.reg * (float(result_of(minus_entropy)[0]) + objective)
        return np.array([error])

    def _is_corrected(self, state: IbpState) -> bool:
        return self.corrects and diffuses(state.reg, self.problem.cost_range.cell)

    def _coming_pass(self, state: IbpState) -> _Pass:
        problem = self.problem
        diffusion = None
        if self._is_corrected(state):
            diffusion = state.correction.renewed(problem.support, state.log_barycenter, state.reg, state.error)
        if diffusion is not None:  # the earlier steps were of another kind
            state.anderson.forget_steps()
        state.least_error = 1.0 if state.error is None else min(state.error, state.least_error)
        choose = Precision.of(problem.request).choose
        return _Pass(
            reg=state.reg,
            precision=partial(choose, costs=problem.cost_range, reg=state.reg, error=state.least_error),
            log_barycenter=state.log_barycenter,
            log_debias=state.log_debias if self._debiases(state) else None,
            slot=state.anderson.slot,
            diffusion=diffusion,
            damping=state.correction.damping,
        )

    def _debiases(self, state: IbpState) -> bool:
        return self.problem.debiases_at(state.reg) and not self.is_coarse

    def _enter(self, state: IbpState, report: _Report, current: _Pass) -> Any:
        """Remember a pass. Returns the inner products of the remembered steps.

        The chunks' steps share a part that the next offset takes back, so that must not count.
        """
        means = state.means
        slot = current.slot
        shared = history.enter_means(
            means.steps, means.potentials, slot, report.step, report.potential, state.log_barycenter
        )
        if current.log_debias is None:
            return report.products - shared
        means.debias_steps[slot], error = debias_step(state.log_debias, report.log_columns, report.blurred)
        means.log_debias[slot] = state.log_debias + means.debias_steps[slot]
        own = history.products(means.debias_steps[:, None], exp(state.log_barycenter)[None], range(self.depth))
        state.debias_error = result_of(error)
        return result_of(report.products) - result_of(shared) + result_of(own)

    def _anneal(self, state: IbpState, reg: float) -> None:
        state.anderson.forget(slice(None))
        move, state.log_debias = self._next(state)
        self.problem.chunks(_anneal, move, state.log_barycenter, state.log_debias, state.reg / reg)
        state.reg = reg
        state.error = None
        state.correction = Correction()

    def certify(self, state: IbpState, problems: HostArray) -> list[Certificate]:
        """Near the fixed point, the last pass has left the barycenter. Far from it, the mean column sum is better.

        So it is where some moves are far dearer than others, since only that sum keeps the mass of each part exactly.
        """
        is_even = isinstance(self.problem.support, GridOperator | SphereOperator)
        is_near = state.anderson.passes and (state.error or 1.0) <= _NEAR and is_even
        barycenter = persisted(exp(state.log_barycenter)) if is_near else None
        return self.problem.certify(state.reg, state.log_debias, state.debias_error, barycenter)

    def save(self, state: IbpState) -> tuple[IbpState, RowsOf]:
        move, log_debias = self._next(state)
        return replace(state, log_debias=log_debias, offset=None), partial(_saved, move)

    def load(self, state: IbpState) -> None:
        """A checkpoint holds the next start, but not the mixing history."""
        self.problem.chunks(_from_checkpoint, self.problem.log_open)
        self._restart(state)


def _build(depth: int, problem: Barycenter) -> BarycenterSolver:
    return BarycenterSolver(Ibp(problem, depth), problem)


def _seconds(outline: Outline) -> float:
    return outline.passes * (outline.pass_seconds + PYTHON_SECONDS)


IBP = Candidate(
    name="ibp",
    method="ibp",
    build=partial(_build, 1),
    resumes=anneals(IbpState),
    seconds=_seconds,
    copies=3,
    takes_float32=True,
    takes_parts=True,
    runs_on_gpu=True,
    has_recipe=True,
)
PROXIMAL = replace(IBP, name="prox-ibp", method="prox-ibp", is_proximal=True)
ANDERSON = replace(IBP, name="ibp-anderson", method="auto", build=partial(_build, DEPTH), copies=6, has_recipe=False)
