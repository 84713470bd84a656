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
from dot.solvers.barycenter import accelerated, ibp, line, median, pyramid
from dot.solvers.barycenter.unbalanced import UNBALANCED
from dot.solvers.candidate import Candidate, Outline, Placement
from dot.solvers.dual import method as dual
from dot.solvers.entropic import coarse, corrected, greenkhorn, sinkhorn
from dot.solvers.exact import closed_forms, pot, simplex, sparse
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
)
BARYCENTER = (
    ibp.ANDERSON,
    pyramid.MULTIGRID,
    line.LINE,
    median.MEDIAN,
    UNBALANCED,
    ibp.IBP,
    *accelerated.CANDIDATES,
    ibp.PROXIMAL,
)

GPU_SPEED = 50  # a guess, against one core. It only keeps small problems from being spread over many GPUs.
_LAUNCH_SECONDS = 5e-3  # a pass that is shorter on one core is over before a GPU's kernels are launched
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
        return Selection(able[0], "it was asked for by name")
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


def suits_gpu(table: Sequence[Candidate], outline: Outline, placement: Placement, batch: int = 1) -> bool:
    """For ``device="auto"``. A simplex, a closed form, a small pass and a user's function stay on the CPU."""
    request = outline.request
    on_cpu = select(table, replace(outline, request=replace(request, device=CPU)), placement).solver
    geometry = outline.geometry
    is_ours = (
        not (geometry.calls_function or geometry.has_paths) and geometry.stored_entries is None and not request.mass
    )
    can = on_cpu.objection(replace(request, device=GPU)) is None
    return can and is_ours and batch * outline.pass_seconds > _LAUNCH_SECONDS


def select_each(outline: Outline, placement: Placement) -> tuple[list[Candidate], HostArray]:
    """For many pairs: the transport solvers that may serve, and each pair's estimated seconds with each of them."""
    able = eligible(TRANSPORT, outline.request)
    seconds = [np.broadcast_to(_seconds(each, outline, placement), np.shape(outline.rows)) for each in able]
    return able, np.array(seconds)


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
    if request.regularizer is not None:
        return "this regulariser"
    if request.unbalanced is not None:
        return "an unbalanced problem"
    if request.goal.reg is not None:
        return "this regularised problem"
    if request.dtype != "float64" or request.device.label != "cpu":
        return f"{request.dtype} on the {request.device.label.upper()}"
    if placement.in_parts:
        return "a grid in parts"
    return "a cost in blocks" if placement.in_blocks else "a problem of this kind and size"
