"""`dot.pairwise`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.errors import InputError
from dot.geometry.build import is_a_line, operator_for
from dot.geometry.points import KINDS, embedded
from dot.geometry.spaces import Points, Space, sizes
from dot.geometry.survey import Survey, of_boxes, survey
from dot.io import collection as collections
from dot.io.collection import Collection
from dot.jobs import inputs, keeping, pairwise_blocks
from dot.jobs.options import Options, scaled, settings
from dot.jobs.pairwise_result import DIMENSIONS, PairwiseResult
from dot.jobs.pairwise_run import PairRun
from dot.jobs.pairwise_store import history, recorded, run_stored
from dot.runtime import costs, planner
from dot.runtime.executor import Executor, Task, connect
from dot.runtime.layout import Layout, Machines
from dot.runtime.progress import listening
from dot.solvers import catalog
from dot.solvers.catalog import Choice
from dot.solvers.pairs import PairSolver
from dot.store import pairs

_INSPECTED_NUMBERS = 2**21
_TYPICAL_PASSES = 150
_SIMPLEX_SECONDS, _LINE_SECONDS = 6e-8, 1e-8  # per pair of bins, and per bin


def pairwise(
    measures: Any, space: Space | None = None, *, others: Any = None, debias: bool = False, **options: Any
) -> PairwiseResult:
    """The transport cost between all pairs of `measures`, or between each of them and each of `others`.

    Each pair is solved as by `transport`: by default until ``cost - lower <= 0.01 * cost``.

    Parameters
    ----------
    measures, others : array of shape (m, *shape), list, or path
        As for `barycenter`. Clouds may differ in size.
    space : Grid, Points or Matrix, optional
    debias : bool
        Also give the Sinkhorn divergences.
    **options
        reg, tol, rtol, atol, method, max_iter, max_time, client, store and others: see docs/api.md.
        `max_iter` holds for each pair, and `max_time` for the whole call.

    Examples
    --------
    >>> pairwise([[1, 0, 0], [0, 1, 0], [0, 0, 1]]).distance.round(6).tolist()
    [[0.0, 1.0, 2.0], [1.0, 0.0, 1.0], [2.0, 1.0, 0.0]]
    """
    given = Options.of(options)
    choice = given.choice("pairwise")
    if given.checkpoint_every is not None:
        raise InputError(
            "A pairwise job stores each block as it ends, so checkpoint_every does not apply. Set its size with chunks."
        )
    sides = [inputs.measures_from(each) for each in (measures, others) if each is not None]
    space = inputs.space_for(sides[0], sides[-1], space, given.cost)
    largest = _checked_space(sides, space, given.cost, bool(debias))
    described = settings(choice, debias=bool(debias), **inputs.describe(space, given.cost))
    keeping.check_store(given)
    with connect(given.client, given.worker_timeout) as executor:
        machines, choice = given.machines(executor, choice)
        _plan(sides, largest, machines, given, choice, 0, None)  # refuse what cannot fit before reading anything
        inspected = [_inspect(executor, side, number, given.store is not None) for number, side in enumerate(sides)]
        digests, supports = zip(*inspected, strict=True)
        room = machines.memory / (96 * max(worker.threads for worker in machines.workers))
        on_a_line = is_a_line(largest) and choice.may_end_on_a_vertex
        limit = math.inf if on_a_line else min(catalog.simplex_limit(choice, largest), room)
        layout = _plan(sides, largest, machines, given, choice, limit, supports).logged()
        if given.dry_run:
            return layout  # type: ignore[return-value]
        operator = None if space is None else costs.for_one_task(space, layout, choice.device)
        found = (
            _cloud_survey(sides, given.cost) if space is None else next(executor.stream([Task(survey, ())], operator))
        )
        template = PairSolver(
            None,
            given.cost or "sqeuclidean",
            found,
            scaled(choice, found),
            limit,
            given.max_iter,
            given.limits.max_iter,
        )
        matrices = pairs.Matrices({}, len(sides) == 1 and found.symmetric)
        run = PairRun(
            executor,
            sides,
            operator,
            template,
            matrices,
            layout.measures_per_chunk,
            bool(debias),
            given.limits.deadline,
        )
        labels = {"row": inputs.labels_of(sides[0]), "column": inputs.labels_of(sides[-1])}
        if given.store is None:
            matrices.arrays = pairs.unsolved((len(sides[0]), len(sides[-1])), run.debias)
            with listening(given.progress) as listener:
                run.run(None, listener, None)
            result = PairwiseResult(
                {**matrices.arrays, **labels, **history(run)},
                described,
                {"dimensions": DIMENSIONS, "tally": recorded(run)},
            )
        else:
            fingerprint = {
                "measures": digests[0],
                "others": digests[1] if others is not None else None,
                "space": inputs.space_digest([] if space is None else [space], found),
                "labels": inputs.digest(*labels["row"], *labels["column"]),
            }
            result = run_stored(
                run, given, {"kind": "pairwise", "settings": described, "fingerprint": fingerprint}, labels
            )
    keeping.warn_if_short(result.converged, result._shortfall())
    return result


def _plan(
    sides: list[Collection],
    largest: Space,
    machines: Machines,
    given: Options,
    choice: Choice,
    limit: float,
    supports: Any,
) -> Layout:
    """Pairs with at most `limit` entries on their `supports` go to the simplex; on a line there is no limit.

    Without supports, this plans the least that the job could need.
    """
    (edge,) = given.chunk_sizes("the number of measures along each side of a block", 1)
    shape, seconds, dense = (len(sides[0]), len(sides[-1])), math.inf, 0.0
    if supports is not None:
        usual, most = supports[0].mean() * supports[-1].mean(), float(supports[0].max()) * supports[-1].max()
        seconds = _TYPICAL_PASSES * (planner.pass_work(largest)[1] + (3e-6 if choice.is_scaling else 1e-3))
        if usual <= limit or choice.method == "exact":
            seconds = 1e-5 + usual * _SIMPLEX_SECONDS
        dense = 2 * most if choice.method == "exact" else min(most, limit)
        if limit == math.inf:
            seconds, dense = 1e-6 + (supports[0].mean() + supports[-1].mean()) * _LINE_SECONDS, 0.0
    in_memory = 0 if given.store else 26 * math.prod(shape)
    layout = planner.for_pairwise(
        largest, shape, machines, edge or (1 if supports is None else None), seconds, dense, in_memory
    )
    return replace(layout, device=choice.device.label)


def _checked_space(sides: list[Collection], space: Space | None, cost: Any, debias: bool) -> Space:
    """`space`, once the measures are seen to fit it; for clouds, that of the largest pair."""
    if space is None:
        x, y = (max((cloud.points for cloud in side._data), key=len) for side in (sides[0], sides[-1]))
        for side in sides if cost == "cosine" else ():
            for cloud in side._data:
                Points(cloud.points, cost=cost)
        return Points(x, y, cost or "sqeuclidean")
    inputs.check_shapes(sides[0], [space], 0)
    inputs.check_shapes(sides[-1], [space], 1, "measure" if len(sides) == 1 else "other measure")
    if debias and (len(set(sizes(space))) > 1 or (isinstance(space, Points) and not np.array_equal(space.x, space.y))):
        raise InputError("debias=True needs one support for both sides, or clouds.")
    return space


def _inspect(executor: Executor, measures: Collection, side: int, digests: bool) -> tuple[str, Any]:
    """Check every measure. Returns the digest of all, and the number of bins with mass in each."""
    what = ("measure", "other measure")[side]
    rows, labels = max(1, _INSPECTED_NUMBERS // math.prod(collections.shape_of(measures, 0))), measures.labels
    tasks = (
        Task(
            pairwise_blocks.inspect,
            (piece, number * rows, labels and labels[number * rows : (number + 1) * rows], what, digests),
        )
        for number, piece in enumerate(collections.pieces(measures, rows))
    )
    _, found, supports = zip(*sorted(executor.stream(tasks, None), key=lambda result: result[0]), strict=True)
    return inputs.digest(b"".join(found)), np.concatenate(supports)


def _cloud_survey(sides: list[Collection], cost: Any) -> Survey:
    """One for all pairs, so that no result depends on the block that it falls in."""
    clouds = [cloud for side in sides for cloud in side._data]
    if callable(cost):  # nothing is known of a function: each pair is read when it is solved
        sample = operator_for(Points(sides[0]._data[0].points[:64], sides[-1]._data[-1].points[:64], cost))
        return replace(survey(sample), symmetric=False, vanishes=False)
    cost = cost or "sqeuclidean"
    corners = np.hstack([np.percentile(embedded(cloud.points, cost), [0, 100], axis=1).T for cloud in clouds])
    return of_boxes(KINDS[cost], corners, corners, same=True)
