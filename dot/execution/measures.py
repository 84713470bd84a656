"""Loading a barycenter's measures, and making its solver from them. This runs wherever the data are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.arrays.functions import log, normalised, on_gpu, to_host
from dot.errors import InputError
from dot.execution.chunks.whole import LoadedSolver
from dot.geometry.build import operator_for
from dot.geometry.cost_range import CostRange, range_of, step_within_support
from dot.geometry.on_device import OnDevice
from dot.geometry.operator import LocalOperator, Operator
from dot.geometry.spaces import Space
from dot.geometry.weighted import Weighted
from dot.kernels.elementwise import exp
from dot.parallel.chunks import Chunks, read_only
from dot.problems import fingerprints
from dot.problems.measures import masses_of
from dot.problems.request import Request
from dot.problems.starts import BarycenterStart
from dot.results import previews
from dot.solvers.barycenter import exact
from dot.solvers.barycenter.chunk import MeasureChunk
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.candidate import Candidate


@dataclass(frozen=True)
class Part:
    """What a task needs to load some of the measures."""

    first: int
    weights: HostArray
    run: int  # measures that are worked on at once
    rows_here: int  # that share an operator's cache
    labels: list[str] | None
    device: Device
    wants_digests: bool
    keeps_totals: bool
    support: Space | bool  # the cost within the barycenter's bins: a space, True for the chunk's own, or False
    log_areas: HostArray | None = None  # see `Weighted`


def load(_: Any, piece: Any, operator: Operator | None, part: Part) -> dict[str, Any]:
    """Plain containers, in which Dask finds the arrays."""
    rows = masses_of(
        piece, part.first, part.labels, device=None if part.keeps_totals or part.wants_digests else part.device
    )
    runs = [rows[start : start + part.run] for start in range(0, len(rows), part.run)]
    return {
        "log_masses": [log((CPU if part.keeps_totals else part.device).put(normalised(run))) for run in runs],
        "operator": operator,
        "support_cost": None if isinstance(part.support, bool) else operator_for(part.support),
        "totals": to_host(rows.sum(axis=1)) if part.keeps_totals else None,
        "digests": fingerprints.row_digests(rows) if part.wants_digests else b"",
        "part": replace(part, labels=None, support=part.support is True),
    }


class _Chunk(MeasureChunk):
    digests = b""


def chunks_of(shared: Operator, loads: list[dict[str, Any]]) -> list[MeasureChunk]:
    """A `View` of what `load` gave."""
    chunks: list[MeasureChunk] = []
    for loaded in loads:
        part = loaded["part"]
        operator = loaded["operator"] or shared
        if part.keeps_totals and part.device != CPU and isinstance(operator, LocalOperator):
            operator = OnDevice(operator, part.device)
        for number, log_mass in enumerate(loaded["log_masses"]):
            own = slice(number * part.run, (number + 1) * part.run)
            weighted = operator if part.log_areas is None else Weighted(operator, part.log_areas)
            chunk = _Chunk(part.first + own.start, log_mass, weighted, part.weights[own])
            chunk.neighbours = part.rows_here - len(log_mass)
            chunk.totals = None if loaded["totals"] is None else loaded["totals"][own]
            if number == 0:
                chunk.support_cost = operator if part.support else loaded["support_cost"]
                chunk.digests = loaded["digests"]
            chunks.append(chunk)
    return chunks


class BarycenterFacts(NamedTuple):
    cost_range: CostRange
    default_reg: float
    digests: bytes
    previews: Sequence[HostArray]
    filled_bins: float = math.inf  # counted only where the linear program may take over


@dataclass(frozen=True)
class BarycenterSpec:
    """All of a problem but its measures and costs."""

    candidate: Candidate
    request: Request
    weights: HostArray
    start: BarycenterStart | None
    space: Space | None  # the first, unless it is a matrix
    size: int
    is_shared: bool
    diffuses: bool
    needs_symmetry: bool
    preview_shape: tuple[int, ...] | None
    cache_bytes: float
    device: Device
    pass_seconds: float


def _preview(log_mass: Any, shape: Any) -> HostArray:
    mass = exp(log_mass if on_gpu(log_mass) else to_host(log_mass))
    return to_host(previews.flattened(mass.reshape(shape)).astype(np.float32))


@read_only
def _inspect(chunk: _Chunk, costs_of: int, shape: tuple[int, ...] | None, counts: bool) -> tuple[Any, ...]:
    """The costs are looked at in the chunks that start below `costs_of`."""
    shown = range(0 if shape is None else min(len(chunk.has_weight), previews.COUNT - chunk.first))
    return (
        [range_of(chunk.operator.unsplit)] if chunk.first < costs_of else [],
        chunk.digests,
        [_preview(chunk.log_mass[row, :], shape) for row in shown],
        int(np.count_nonzero(chunk.log_mass > -np.inf)) if counts else math.inf,
    )


def _open_bins(chunks: Chunks, rho: tuple[float, float]) -> HostArray:
    """Where the barycenter's side is exact, every measure must be able to reach each of its bins."""
    log_open = np.where(np.isfinite(chunks(MeasureChunk.closed_columns)) | (rho[1] < math.inf), 0.0, -np.inf)
    if stuck := chunks(MeasureChunk.stuck, log_open):
        reason = f"measure {stuck[0]} has mass that can reach no bin open to all measures"
        if rho[0] < math.inf:
            raise InputError(f"No plan could carry some of the mass: {reason}. Leave that mass out, or give one rho.")
        raise InputError(f"The problem is infeasible: {reason}.")
    return log_open


def build(chunks: Any, spec: BarycenterSpec) -> LoadedSolver:
    """Learn what only the loaded measures and costs can tell, and make the solver."""
    (found, *others), digests, shown, filled = chunks(
        _inspect, 1 if spec.is_shared else len(spec.weights), spec.preview_shape, exact.can_finish(spec.request)
    )
    for other in others:
        found = found.joined(other)
    if spec.needs_symmetry and not found.symmetric:
        raise InputError("debias=True needs a symmetric cost.")
    default_reg = found.cell if spec.space is None else step_within_support(spec.space, found)
    # A barycenter never ends on a vertex, so between points too it needs a scale for a cost of zero.
    facts = BarycenterFacts(
        replace(found, least=found.least or 1e-3 * default_reg), default_reg, digests, shown, filled
    )
    rho = spec.request.unbalanced or (math.inf, math.inf)
    log_open = _open_bins(chunks, rho) if found.forbidden else np.zeros(spec.size)
    if spec.space is not None and (domain := spec.space.domain) is not None:
        log_open[~domain.is_open] = -np.inf
    support = operator_for(spec.space, spec.cache_bytes) if spec.space and spec.diffuses else None
    return solver_on(chunks, spec, facts, log_open, support)


def solver_on(
    chunks: Any, spec: BarycenterSpec, facts: BarycenterFacts, log_open: HostArray, support: Operator | None
) -> LoadedSolver:
    request = spec.request.scaled(facts.cost_range, facts.default_reg)
    start = spec.start
    if start is not None:
        chunks.load(start.potentials)
        start = replace(start, potentials=None)
    problem = Barycenter(chunks, spec.weights, log_open, facts.cost_range, request, start, support, spec.device)
    problem = replace(problem, grid=spec.space, filled_bins=facts.filled_bins, pass_seconds=spec.pass_seconds)
    solver: Any = spec.candidate.build(problem)
    if solver.saves_rows and facts.filled_bins < math.inf:
        solver = exact.ThenProgram(solver, problem)
    return LoadedSolver(solver, facts, chunks)
