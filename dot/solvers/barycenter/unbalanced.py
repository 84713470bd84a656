"""The unbalanced barycenter (Chizat et al., 2018), with every plan and the barycenter at mass one.

The barycenter is a power mean of the column sums, which tends to IBP's geometric mean as rho grows.
The plans' masses act only as weights in that mean, and the level of each measure's potential holds its weight.
Plain scaling moves the levels by reg / rho of the way in a pass. Here they take a diagonal Newton step.
Debiasing takes off half the cost of the barycenter with itself (Janati, Cuturi and Gramfort, 2022).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or, log_total
from dot.geometry.cost_range import CostRange
from dot.kernels import elementwise, history
from dot.kernels.soft_mean import soft_mean
from dot.parallel.chunks import deferred, in_place, read_only
from dot.problems.marginals import Penalised
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter.chunk import MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter, BarycenterSolver, ChunkedMethod
from dot.solvers.bounds import lower, unbalanced
from dot.solvers.bounds.unbalanced import Masses
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.entropic.anderson import Anderson, Mix, new_history
from dot.solvers.entropic.annealed import anneals
from dot.solvers.problem import Certificate, Transport
from dot.solvers.state import record, stored

_DEPTH = 6
_LEAST_LOG = -600.0  # of an open bin of the barycenter, so that none is ever empty
_OUT_OF_REACH = 50.0  # times rho: a potential beyond which a bin gets nothing, to rounding
Rho = tuple[float, float]


def _bent(values: Any, softness: float) -> Any:
    """``(exp(softness * values) - 1) / softness``. Means of this stay exact as the softness vanishes."""
    return np.expm1(np.minimum(softness * values, 300.0)) / softness if softness else values


def _straight(values: Any, softness: float) -> Any:
    return np.log1p(np.maximum(softness * values, 1e-15 - 1)) / softness if softness else values


def _towards(fitted: Any, potential: Any) -> HostArray:
    """Return the step to a fitted potential, which is none on a closed bin."""
    return finite_or(fitted, 0.0) - finite_or(potential, 0.0)


def _votes(totals: HostArray, values: HostArray, rho: Rho, reg: float) -> tuple[HostArray, float]:
    """The log mass that each measure would give the barycenter, and the power of the mean that settles it."""
    if rho[0] == math.inf:
        return np.log(totals), 1.0
    return (rho[0] * np.log(totals) - values) / (rho[0] + reg), (rho[0] + reg) / (sum(rho) + reg)


# In the chunks, which keep
#   history      of the mixing
#   log_sums     of the columns, without v
#   row_terms    of the dual, over reg
#   weights      of the measures, times their plans' masses
#   excess       of each potential's level over the one that gives its plan the best mass
#   damping      of the step on that level
#   potentials   of the lower bound


class _Pass(NamedTuple):
    rho: Rho
    reg: float
    log_barycenter: HostArray
    log_mass: float  # of the mean measure

    @property
    def softness(self) -> float:
        return self.reg / (self.rho[1] + self.reg)

    @property
    def row_share(self) -> float:
        """The part of a change in cost that the rows' mass answers."""
        return 1.0 if self.rho[1] == math.inf else (self.rho[1] + self.reg) / (sum(self.rho) + self.reg)


def _problem(chunk: MeasureChunk, now: _Pass, cost_range: Any = None) -> Transport:
    target = np.broadcast_to(np.exp(now.log_barycenter), chunk.v.shape)
    rows = Penalised(chunk.mass, now.rho[0], chunk.totals)
    return Transport(chunk.operator, rows, Penalised(target, now.rho[1], np.ones(len(target))), cost_range)


@deferred
def _start(chunk: MeasureChunk, is_warm: bool, log_open: HostArray) -> None:
    chunk.v = finite_or(chunk.v, 0.0) + log_open if is_warm else chunk.repeated(log_open)
    chunk.kept = {"history": new_history(chunk.v, _DEPTH)}


def _leads(chunk: MeasureChunk, now: _Pass) -> HostArray:
    """Return by how much the logarithms of the column sums exceed that of the barycenter."""
    return np.where(now.log_barycenter > -np.inf, chunk.kept["log_sums"] - now.log_barycenter, 0.0)


@in_place
def _project(chunk: MeasureChunk, mix: Mix, plain: HostArray, ratio: float, now: _Pass) -> tuple[float, HostArray]:
    """Fit the rows. Returns the sums from which the barycenter follows."""
    kept = chunk.kept
    history.advance(chunk.v, kept["history"], np.where(chunk.has_weight[:, None], mix.weights, plain), mix.slot)
    if ratio != 1:
        chunk.v = ratio * chunk.v
    rows = _problem(chunk, now).rows
    u = rows.fit(chunk.operator.logsumexp(chunk.v, now.reg), np.array([now.reg]))
    log_sums = chunk.operator.logsumexp(u, now.reg, 0)
    # A bin that no mass of a measure can reach counts as one that is very far from it. A closed one has no lead.
    far = finite_or(now.log_barycenter, 0.0) - (_OUT_OF_REACH / now.softness if now.softness else 0.0)
    kept["log_sums"] = np.where(log_sums > -np.inf, log_sums, far)
    kept["row_terms"] = rows.dual(u, now.reg)
    votes, power = _votes(chunk.totals, np.zeros(1), now.rho, now.reg)
    kept["weights"] = chunk.weights * np.exp(power * (votes - now.log_mass))
    return kept["weights"].sum(), kept["weights"] @ _bent(_leads(chunk, now), now.softness)


def _weigh(chunk: MeasureChunk, log_scale: float, now: _Pass) -> tuple[float, float]:
    """Find how far each level is from its best. Returns the sum of the weights, and the weighted excess."""
    kept = chunk.kept
    shape = np.exp(now.log_barycenter)
    leads = _leads(chunk, now)
    column_terms = soft_mean(-leads, shape, now.softness)
    kept["weights"] = kept["weights"] * np.exp(np.minimum(-now.softness * (column_terms + log_scale), 300))
    kept["excess"] = column_terms - now.row_share * (kept["row_terms"] + column_terms)
    # A new weight moves the barycenter, which moves the best weight back.
    variance = _bent(leads + column_terms[:, None], now.softness) ** 2 @ shape
    kept["damping"] = 1 / (1 + now.softness * (1 - now.row_share) * variance)
    return kept["weights"].sum(), kept["weights"] @ kept["excess"]


@in_place
def _fit_columns(
    chunk: MeasureChunk, slot: int, log_scale: float, mean_excess: float, now: _Pass
) -> tuple[float, HostArray]:
    """Returns the weighted error, and the products of the steps."""
    kept = chunk.kept
    columns = _problem(chunk, now).columns
    regs = np.array([now.reg])
    fitted = columns.fit(kept["log_sums"], regs)
    step = _towards(fitted, chunk.v)
    sums, log_sums = columns.sums_at(fitted, regs)
    excess = kept["excess"] - mean_excess
    errors = history.errors(step, sums, log_sums) + now.softness * np.abs(_bent(excess, now.softness))
    step += (log_scale - kept["damping"] * excess)[:, None]
    history.keep(step, kept["history"], slot)
    products = history.products(kept["history"][:_DEPTH], sums, range(slot, slot + 1))
    return kept["weights"] @ errors, np.tensordot(kept["weights"], products, 1)


def _bounds(chunk: MeasureChunk, now: _Pass, cost_range: CostRange, log_debias: HostArray | None) -> list[HostArray]:
    """A row of numbers for each measure."""
    problem = _problem(chunk, now, cost_range)
    u = problem.rows.fit(chunk.operator.logsumexp(chunk.v, now.reg), np.array([now.reg]))
    rounded, value, error, objective = unbalanced.upper(problem, u, chunk.v, now.reg)
    _, g, least, size = unbalanced.dual_point(
        problem, now.reg * (chunk.v if log_debias is None else chunk.v - finite_or(log_debias, 0.0))
    )
    chunk.kept["potentials"] = np.where(now.log_barycenter > -np.inf, g - problem.columns.dual(g)[:, None], np.inf)
    repair = np.maximum(rounded.repair, error * np.minimum(np.abs(value), min(now.rho)))
    return [np.column_stack([chunk.totals, value, objective, least, size, error, repair, rounded.noise])]


def _shortfall(chunk: MeasureChunk, shares: HostArray, softness: float) -> HostArray:
    """For each bin: a feasible dual point has a sum of at most 0."""
    return shares[chunk.rows] @ _bent(-chunk.kept.pop("potentials"), softness)


# On the driver


@record("unbalanced ibp")
class UnbalancedState:
    reg: float = stored("reg")
    log_barycenter: HostArray = stored("log_barycenter")
    log_mass: float = stored("log_mass")
    log_debias: HostArray | None = stored("log_debias", default=None)  # the potential of the barycenter with itself
    debias_error: float = 0.0
    debias_history: Any = None
    anderson: Any = None


class UnbalancedIbp(ChunkedMethod):
    def __init__(self, problem: Barycenter) -> None:
        assert problem.request.unbalanced is not None
        self.problem = problem
        self.rho = problem.request.unbalanced

    def _now(self, state: UnbalancedState) -> _Pass:
        return _Pass(self.rho, state.reg, state.log_barycenter, state.log_mass)

    def begin(self, regs: HostArray, start: BarycenterStart | None = None) -> UnbalancedState:
        log_open = self.problem.log_open
        shape = log_open if start is None else np.maximum(start.log_barycenter, _LEAST_LOG) + log_open
        if start is not None:
            self.problem.warm_potentials(float(regs[0]))
        self.problem.chunks(_start, start is not None, log_open)
        log_mass = math.log(self.problem.chunks(_mean_total))
        return UnbalancedState(reg=float(regs[0]), log_barycenter=shape - log_total(shape), log_mass=log_mass)

    def iterate(self, state: UnbalancedState, regs: HostArray) -> HostArray:
        anderson = state.anderson = state.anderson or Anderson.new(1, _DEPTH)
        ratio = state.reg / float(regs[0])
        if ratio != 1:
            anderson.forget(slice(None))
        reg = state.reg = float(regs[0])
        chunks = self.problem.chunks
        weight, leads = chunks(_project, anderson.mix(), anderson.plain_weights, ratio, self._now(state))
        shape = state.log_barycenter + _straight(leads / weight, reg / (self.rho[1] + reg))
        if debiases := self.problem.debiases_at(reg):
            shape = shape - self._own_lead(state, ratio)
        log_scale = float(log_total(shape))
        state.log_barycenter = np.maximum(shape - log_scale, _LEAST_LOG) + self.problem.log_open

        weight, excess = chunks(_weigh, log_scale, self._now(state))
        error, products = chunks(_fit_columns, anderson.slot, log_scale, excess / weight, self._now(state))
        if debiases:
            products = products + weight * self._own_step(state)
        errors = np.array([error / weight + self.problem.debias_part(state.debias_error)])
        # There is no objective between the calls, so the error stands in, and may double.
        anderson.choose(products[None] / weight, range(anderson.slot, anderson.slot + 1), errors, errors)
        return errors

    def _itself(self, state: UnbalancedState) -> Penalised:
        return Penalised(np.exp(state.log_barycenter)[None], self.rho[1], np.ones(1))

    def _own_lead(self, state: UnbalancedState, ratio: float) -> HostArray:
        """Mix the potential of the barycenter with itself as the others are. Returns its part in the next shape."""
        if state.log_debias is None:
            state.log_debias = self.problem.log_open.copy()
        if state.debias_history is None or ratio != 1:
            state.debias_history = new_history(state.log_debias[None], _DEPTH)
        anderson = state.anderson
        plain = state.log_debias + state.debias_history[(anderson.passes - 1) % _DEPTH, 0]
        mixed = history.advance(state.log_debias[None].copy(), state.debias_history, *anderson.mix())[0]
        state.log_debias = elementwise.within_reach(mixed, plain)
        softness = self._now(state).softness
        leads = -finite_or(state.log_debias, 0.0) / (1 - softness)
        return leads + soft_mean(-leads, np.exp(state.log_barycenter), softness)

    def _own_step(self, state: UnbalancedState) -> HostArray:
        """Of the barycenter's transport to itself. Returns its products with the earlier ones."""
        itself = self._itself(state)
        regs = np.array([state.reg])
        slot = state.anderson.slot
        fitted = itself.fit(self.problem.chunks(MeasureChunk.blurred, state.log_debias, state.reg)[None], regs)
        sums, log_sums = itself.sums_at(fitted, regs)
        step = _towards(fitted, state.log_debias)
        state.debias_error = float(history.errors(step, sums, log_sums)[0])
        history.keep(step / 2, state.debias_history, slot)
        return np.asarray(history.products(state.debias_history[:_DEPTH], sums, range(slot, slot + 1))[0])

    def _masses(self, totals: HostArray, values: HostArray, reg: float, own: float | None = None) -> Masses:
        """`own` is the value of the barycenter with itself, whose plan must have the mean mass of the others."""
        votes, power = _votes(totals, values, self.rho, reg)
        log_mass = -soft_mean(-votes, self.problem.weights, power)
        if own is not None:
            log_mass = (log_mass * (self.rho[0] + reg) + own) / self.rho[0]
        mass = np.exp(np.maximum(log_mass, _LEAST_LOG))
        return Masses.best(self.rho, (totals, np.full(len(totals), mass)), values, reg)

    def certify(self, state: UnbalancedState, problems: HostArray) -> list[Certificate]:
        problem = self.problem
        weights = problem.weights
        table = np.concatenate(problem.chunks(_bounds, self._now(state), problem.cost_range, state.log_debias))
        totals, value, objective, least, size, error, repair, noise = table.T
        is_regularised = problem.request.goal.reg is not None
        own = None
        if state.log_debias is not None:
            own = 2 * state.reg * float(self._itself(state).dual(state.log_debias[None], state.reg)[0])
        chosen = self._masses(totals, objective, state.reg, own) if is_regularised else self._masses(totals, value, 0.0)
        costs = chosen.cost(value) * (1 + 8 * lower.ROUNDING)
        masses = weights * np.exp(chosen.log_mass)

        # The potentials suit this barycenter. Raised by their worst shortfall, they suit any.
        lowest = self._masses(totals, least, 0.0)
        shares = weights * np.exp(lowest.log_ratios[1])
        shortfall = _straight(problem.chunks(_shortfall, shares, 1 / self.rho[1]).max(), 1 / self.rho[1])
        bound = weights @ lowest.cost(least) * (1 - 1e-13) - lowest.totals[1][0] * _bent(shortfall, 1 / self.rho[0])
        bound = float(max(bound - 1e-13 * (masses @ size), 0.0 if problem.cost_range.low >= 0 else -np.inf))
        return [
            Certificate(
                cost=lower.not_below(float(weights @ costs), bound, True, masses @ size),
                lower=bound,
                repair=float(masses @ repair),
                error=float(masses @ error / max(masses.sum(), 1e-300)) + state.debias_error,
                reg=state.reg,
                noise=float(masses @ noise),
                mass=float(masses.sum()),
                barycenter=chosen.totals[1][0] * np.exp(state.log_barycenter),
                costs=costs,
            )
        ]

    def save(self, state: UnbalancedState) -> tuple[UnbalancedState, RowsOf]:
        return replace(state, anderson=None), MeasureChunk.potentials

    def load(self, state: UnbalancedState) -> None:
        self.problem.chunks(_start, True, self.problem.log_open)


@read_only
def _mean_total(chunk: MeasureChunk) -> float:
    return float(chunk.weights @ chunk.totals)


def _build(problem: Barycenter) -> BarycenterSolver:
    return BarycenterSolver(UnbalancedIbp(problem), problem)


def _seconds(outline: Outline) -> float:
    return math.inf if outline.request.unbalanced is None else 2 * outline.passes * outline.pass_seconds


UNBALANCED = Candidate(
    name="ibp-unbalanced",
    build=_build,
    resumes=anneals(UnbalancedState),
    seconds=_seconds,
    copies=10,
    takes_unbalanced=True,
    runs_on_gpu=True,
)
