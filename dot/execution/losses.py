"""A batch of transports as a loss. Small pairs go to the compiled loops, and each of the others is a job."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.devices import GPU
from dot.arrays.functions import finite_or, namespace, to_device_of, to_host
from dot.execution.dispatch import answer
from dot.execution.workers.threads import threads
from dot.geometry.costs import Cost, SquaredEuclidean
from dot.geometry.spaces import Cloud
from dot.io.collection import Collection
from dot.parallel.chunks import idle_threads, map_in_threads
from dot.problems.options import Limits, Options, Resources
from dot.problems.request import MAX_ITER, Request
from dot.problems.transport import TransportProblem
from dot.results.transport import TransportResult
from dot.solvers.batch.candidates import MOST_ENTRIES
from dot.solvers.batch.losses import Clouds, SmallLosses, Term, annealing_share
from dot.solvers.bounds.divergence import divergence
from dot.solvers.state import Status

_PIECE_NUMBERS = 2**19  # of the largest array that a thread makes
_GPU_PIECE_NUMBERS = 2**25
_CAPPED = Status.MAX_ITER, Status.MAX_TIME


def _suits_the_loops(request: Request, options: Options, cost: Cost) -> bool:
    """Return whether a compiled loop does all that the options ask for."""
    asked = request.mass, request.regularizer, request.prox_weight, options.limits.max_time, options.storage.store
    if any(each is not None for each in asked) or request.recipe or options.progress or cost.kernel is None:
        return False
    if options.resources != Resources(device=options.resources.device) or options.storage.checkpoint_every:
        return False
    if request.goal.reg is None:
        return request.method == "auto" and request.unbalanced is None and request.dtype != "float32"
    return request.method in ("auto", "sinkhorn")


class Losses:
    """`wanted` says which gradients are needed: in the points of each side, and then in their weights."""

    def __init__(self, request: Request, options: Options, cost: Cost, wanted: tuple[bool, ...]) -> None:
        self.request = request
        self.options = options
        self.cost = cost
        self.wanted = wanted

    def solve(self, sides: tuple[Clouds, Clouds]) -> tuple[Any, list[Any], bool]:
        """Return the values, the gradients in the order of `wanted`, and whether all solves converged."""
        term = self._term(sides)
        values, gradients = term.values, [*term.in_points, *term.in_weights]
        converged = bool((term.statuses == Status.CONVERGED).all())
        if self.request.debias:
            within = []
            for side, clouds in enumerate(sides):
                wanted = (self.wanted[side],) * 2 + (self.wanted[2 + side],) * 2
                own = Losses(self.request, self.options.inner(), self.cost, wanted)._term((clouds, clouds))
                within.append(own.values)
                converged &= bool((own.statuses == Status.CONVERGED).all())
                for place, halves in ((side, own.in_points), (2 + side, own.in_weights)):
                    if self.wanted[place]:
                        with np.errstate(invalid="ignore"):
                            gradients[place] = gradients[place] - (halves[0] + halves[1]) / 2
            values = divergence(values, within[0], within[1], self.request.goal)
        xp = namespace(sides[0].points)
        for side, clouds in enumerate(sides):
            if (own := gradients[2 + side]) is not None:  # the entropy has an infinite slope at a weight of zero
                gradients[2 + side] = xp.where(clouds.weights > 0, own, finite_or(own, 0.0))
        return to_device_of(values, sides[0].points), gradients, converged

    def _term(self, sides: tuple[Clouds, Clouds]) -> Term:
        xp = namespace(sides[0].points)
        count = len(sides[0].points)
        arrays = [side.points for side in sides] + [side.weights for side in sides]
        gradients = [xp.zeros_like(own) if wanted else None for own, wanted in zip(arrays, self.wanted, strict=True)]
        term = Term(np.zeros(count), np.zeros(count, np.uint8), gradients[:2], gradients[2:])

        def enter(rows: Any, found: Term) -> None:
            term.values[rows], term.statuses[rows] = found.values, found.statuses
            for whole, part in zip(gradients, (*found.in_points, *found.in_weights), strict=True):
                if whole is not None:
                    whole[rows] = to_device_of(part, whole)

        def solve_piece(rows: slice) -> None:
            some = sides[0].taken(rows), sides[1].taken(rows)
            enter(rows, SmallLosses(some, self.cost, self.request, self.wanted).solve())

        entries = sides[0].weights.shape[1] * sides[1].weights.shape[1]
        if entries <= MOST_ENTRIES and _suits_the_loops(self.request, self.options, self.cost):
            numbers = entries * (1 if type(self.cost) is SquaredEuclidean else sides[0].points.shape[2])
            with threads():
                is_on_gpu = self.request.device == GPU
                team = 1 if is_on_gpu else idle_threads.get()  # a CUDA stream is current in one thread only
                rounds = math.ceil(count * numbers / (_GPU_PIECE_NUMBERS if is_on_gpu else _PIECE_NUMBERS) / team)
                size = max(1, math.ceil(count / max(rounds * team, 1)))
                map_in_threads(solve_piece, [slice(start, start + size) for start in range(0, count, size)], team)
        for row in np.flatnonzero(term.statuses == Status.UNSOLVED).tolist():
            enter(row, self._alone([Cloud(*map(to_host, side.taken(row))) for side in sides]))
        return term

    def _alone(self, clouds: list[Cloud]) -> Term:
        """Return the numbers of one pair, without a dimension for the batch."""
        request = self.request
        own = {"mass": request.mass, "regularizer": request.regularizer or "entropy"}
        options = replace(self.options, debias=False)
        result = _ending_at_reg(
            TransportProblem.of([Collection([each]) for each in clouds], None, options, **own), options
        )
        names: Any = "xyab"
        gradients = [result.gradient(name) if wanted else None for name, wanted in zip(names, self.wanted, strict=True)]
        if request.debias and request.unbalanced is None:
            gradients[2:] = [result._debiased_slope(side) if self.wanted[2 + side] else None for side in range(2)]
        value: Any = result.cost if request.goal.reg is None else result.objective
        return Term(value, np.array(result.status), gradients[:2], gradients[2:])


def _ending_at_reg(problem: TransportProblem, options: Options) -> TransportResult:
    """Return the result. If a limit ends the annealing early, the last iterations are made at the goal's `reg`."""
    reg, limits = problem.request.goal.reg, options.limits
    if reg is None or (limits.max_iter is None and limits.max_time is None):
        return answer(problem, options)

    def capped(problem: TransportProblem, options: Options, limits: Limits, anneal: bool) -> TransportResult:
        request = replace(problem.request, anneal=anneal, max_iter=limits.max_iter)
        return answer(replace(problem, request=request), replace(options, limits=limits))

    rest = limits.max_iter or MAX_ITER
    if early := annealing_share(rest):
        first = capped(problem, options, replace(limits, max_iter=early), problem.request.anneal)
        if first.status not in _CAPPED:
            return first
        rest = rest - early if first.status == Status.MAX_ITER else 1
        if first._array("potential_a") is not None:
            problem = problem.starting_from(first._warm_start())
    return capped(problem, options.inner(), Limits(max_iter=rest), False)
