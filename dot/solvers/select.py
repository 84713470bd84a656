"""Which solver runs, and why. This is the only place that decides what ``method="auto"`` does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, GPU
from dot.errors import InputError, require_choice
from dot.problems.request import Request
from dot.solvers.barycenter import accelerated, ibp, line, median, pyramid, relaxed
from dot.solvers.barycenter.unbalanced import UNBALANCED
from dot.solvers.candidate import Candidate, Outline, Placement
from dot.solvers.dual import method as dual
from dot.solvers.entropic import coarse, corrected, greenkhorn, sinkhorn
from dot.solvers.exact import closed_forms, pot, simplex, sparse
from dot.solvers.shapes.descent import GROMOV
from dot.solvers.state import Progress

TRANSPORT = (
    coarse.ANDERSON,
    corrected.MULTIGRID,
    closed_forms.IDENTITY,
    closed_forms.LINE,
    simplex.SIMPLEX,
    sparse.SPARSE_SIMPLEX,
    sinkhorn.SINKHORN,
    greenkhorn.GREENKHORN,
    *dual.CANDIDATES,
    sinkhorn.PROXIMAL,
    pot.EXACT,
    GROMOV,
)
BARYCENTER = (
    ibp.ANDERSON,
    pyramid.MULTIGRID,
    relaxed.RELAXED,
    line.LINE,
    median.MEDIAN,
    UNBALANCED,
    ibp.IBP,
    *accelerated.CANDIDATES,
    ibp.PROXIMAL,
)

_SPARE_SECONDS = 0.05  # that a GPU which was asked for may lose to the host, and that one which was not must gain
_FEW_ITERATIONS = 50  # that a scaling method takes in any case
_WARP_SECONDS = 3.0  # times as long as a core, a GPU takes for a pair that is alone on it
_UNSURE = 4.0  # times the passes that a gap typically needs: a GPU's scaling must beat the host's simplex even so
_LONG_SECONDS = 1.0  # a shorter job is not worth more memory


def methods(table: Sequence[Candidate]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(candidate.method for candidate in table))


TRANSPORT_METHODS = methods(TRANSPORT)
BARYCENTER_METHODS = methods(BARYCENTER)


@dataclass(frozen=True)
class Selection:
    solver: Candidate
    reason: str
    lacks_memory: bool = False  # for a much quicker solver


def eligible(table: Sequence[Candidate], request: Request, has_start: bool = False) -> list[Candidate]:
    """The solvers that can serve a request. It is an error if there is none."""
    if not (asked := [candidate for candidate in table if candidate.method == request.method]):
        require_choice("method", request.method, methods(table))
    if not (able := [candidate for candidate in asked if candidate.objection(request) is None]):
        # Of several, the one that is meant for this regulariser has the objection that matters.
        meant = min(
            asked,
            key=lambda each: (
                each.takes_shapes,
                each.takes_regularizer != (request.regularizer is not None),
                each.takes_unbalanced != bool(request.unbalanced),
            ),
        )
        raise InputError(f"Cannot use method={request.method!r} here: {meant.objection(request)}.")
    if has_start and (request.recipe or not (able := [candidate for candidate in able if candidate.takes_start])):
        what = "a paper's recipe" if request.recipe else f"method={request.method!r}"
        raise InputError(f"Cannot use init here: {what} has a start of its own.")
    return able


def _seconds(candidate: Candidate, outline: Outline, placement: Placement) -> Any:
    if (placement.in_blocks and not candidate.takes_blocks) or (placement.in_parts and not candidate.takes_parts):
        return math.inf
    seconds = candidate.seconds(outline)
    if outline.request.device == GPU and candidate.runs_on_gpu and not candidate.is_a_loop:
        seconds = seconds * (_UNSURE if outline.request.may_end_on_a_vertex else 1)
    if candidate.dense_bytes is None or candidate.method != "auto":  # the planner refuses a method that was named
        return seconds
    fits = not placement.in_blocks and candidate.dense_bytes(outline) <= placement.memory
    return np.where(fits, seconds, np.inf)


def select(
    table: Sequence[Candidate], outline: Outline, placement: Placement, resuming: Progress | None = None
) -> Selection:
    """The solver that should take the least time. One that can go on from the state `resuming` comes first."""
    able = eligible(table, outline.request, outline.has_start)
    if outline.request.method != "auto":
        quickest = min(able, key=lambda each: _seconds(each, outline, placement)) if able[-1].is_a_loop else able[0]
        return Selection(quickest, "it was asked for by name")
    estimates = [(float(_seconds(candidate, outline, placement)), candidate) for candidate in able]
    ranked = sorted((each for each in estimates if math.isfinite(each[0])), key=lambda each: each[0])
    for _, candidate in ranked:
        if resuming is not None and candidate.resumes(resuming):
            return Selection(candidate, "the store holds its checkpoint")
    (seconds, best), *others = ranked
    if seconds > _LONG_SECONDS and (advice := _with_more_memory(able, outline, placement, seconds)):
        return Selection(best, advice, lacks_memory=True)
    if not others:
        return Selection(best, f"no other solver takes {_obstacle(outline.request, placement)}")
    rivals = ", ".join(f"{rival.name} {_about(slower)}" for slower, rival in others[:2])
    return Selection(best, f"the least estimated time: {_about(seconds)}; {rivals}")


def _with_more_memory(able: list[Candidate], outline: Outline, placement: Placement, seconds: float) -> str | None:
    """What the user should know if only memory keeps a much quicker solver out."""
    roomy = replace(placement, memory=math.inf)
    quickest = min(able, key=lambda candidate: _seconds(candidate, outline, roomy))
    if quickest.dense_bytes is None or 2 * _seconds(quickest, outline, roomy) > seconds:
        return None
    lacking = math.ceil((quickest.dense_bytes(outline) - placement.memory) / 1e6)
    return f"{quickest.name} should be quicker, but a solve lacks {lacking:,} MB of memory for it"


def suits_gpu(
    table: Sequence[Candidate], outline: Outline, placement: Placement, is_offered: bool, problems: float = 1
) -> bool:
    """Whether the solver should run on a GPU, for so many `problems` on each of the host's threads.

    The host keeps those that its own solvers are quicker for. Unless the GPU `is_offered` by ``device="gpu"``, it also
    keeps short passes, sparse costs, partial transport and a user's function.
    """
    on_cpu, on_gpu = (replace(outline, request=replace(outline.request, device=each)) for each in (CPU, GPU))
    host_solver = select(table, on_cpu, placement).solver
    if host_solver.objection(on_gpu.request) is not None:
        return False
    if not (solver := select(table, on_gpu, placement).solver).takes_gpu(outline.request):
        return False
    spare = _SPARE_SECONDS if is_offered else -_SPARE_SECONDS
    if solver.is_a_loop:
        return float(host_solver.seconds(on_cpu)) * (_WARP_SECONDS - problems) < spare
    iterations = min(outline.request.max_iter or _FEW_ITERATIONS, _FEW_ITERATIONS)
    if iterations * (solver.launch_seconds - max(problems, 1) * outline.core_seconds) > spare:
        return False
    geometry = outline.geometry
    # Only between clouds can a GPU's scaling make up for the passes that the host's exact solvers save.
    are_clouds = geometry.separable_shape is None and not (geometry.has_neighbours or geometry.is_a_line)
    if not host_solver.runs_on_gpu and not (are_clouds and outline.measures == 1):
        return False
    is_ours = not geometry.calls_function and geometry.stored_entries is None and not outline.request.mass
    return is_offered or is_ours


def select_each(
    table: Sequence[Candidate], outline: Outline, placement: Placement
) -> tuple[list[Candidate], HostArray]:
    """For many pairs: the solvers that may serve, and the number of the one that should be quickest for each pair."""
    able = eligible(table, outline.request)
    chosen = np.zeros(np.shape(outline.rows), np.uint8)
    least = np.inf
    for number, candidate in enumerate(able):
        seconds = _seconds(candidate, outline, placement)
        np.copyto(chosen, number, where=seconds < least)
        least = np.minimum(least, seconds)
    return able, chosen


def patience(outline: Outline, placement: Placement) -> float:
    """The passes that `auto` gives a scaling method before the sparse simplex takes over: as long as that would take.

    How many passes a gap needs cannot be told beforehand. This way no problem takes much over twice its best time.
    """
    if sparse.SPARSE_SIMPLEX not in eligible(TRANSPORT, outline.request):
        return math.inf
    exact = np.max(_seconds(sparse.SPARSE_SIMPLEX, outline, replace(placement, in_blocks=False)))
    return max(100.0, float(exact / outline.pass_seconds))


def _about(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.1g}'):g} ms" if seconds < 0.95 else f"{float(f'{seconds:.1g}'):,.0f} s"


def _obstacle(request: Request, placement: Placement) -> str:
    """What keeps the other solvers out."""
    if request.alpha is not None:
        return "shapes"
    if request.regularizer is not None:
        return "this regulariser"
    if request.unbalanced is not None:
        return "an unbalanced problem"
    if request.goal.reg is not None:
        return "this regularised problem"
    if request.dtype == "float32":
        return "float32"
    if placement.in_parts:
        return "a grid in parts"
    return "a cost in blocks" if placement.in_blocks else "a problem of this kind and size"
