"""`dot.transport`."""

import copy
import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError, require_choice
from dot.geometry.spaces import Points, Space, check_masses, numbers, sizes
from dot.io.collection import shape_of
from dot.jobs import inputs, keeping
from dot.jobs.options import Options, check_number, scaled, settings
from dot.jobs.transport_result import DIMENSIONS, TransportResult
from dot.jobs.transport_work import TransportWork
from dot.runtime.driver import seat_first
from dot.runtime.executor import connect
from dot.solvers.divergence import divergence, term_name
from dot.solvers.regularizers import Regularizer, SquaredNorm
from dot.state import Status


def transport(
    a: Any, b: Any, space: Space | None = None, *, mass: float | None = None,
    regularizer: str | Regularizer = "entropy", debias: bool = False, **options: Any,
) -> TransportResult:  # fmt: skip
    """The least cost ``<C, X>`` of a plan X with row sums `a` and column sums `b`.

    By default it is solved until ``cost - lower <= 0.01 * cost``. With `reg`, the problem is
    ``<C, X> + reg * R(X)``. Either way, ``lower <= unregularised optimum <= cost``.

    Parameters
    ----------
    a, b : array, Cloud or path
        Each is scaled to mass one, unless `mass` is given.
    space : Grid, Points or Matrix, optional
        By default a grid of the measures' shape. Clouds need none; `cost=` names their ground cost.
    mass : float, optional
        Move only this much, with `a` and `b` as limits.
    regularizer : {"entropy", "l2"} or Regularizer
        R is ``sum(X ln X)``, ``|X|**2 / 2``, or the user's own.
    debias : bool
        Also give the Sinkhorn divergence.
    **options
        reg, tol, rtol, atol, method, max_iter, max_time, client, store and others: see docs/api.md.

    Examples
    --------
    >>> result = transport([0.7, 0.2, 0.1], [0.1, 0.2, 0.7], cost="cityblock")
    >>> round(result.cost, 6), round(result.lower, 6)
    (1.2, 1.2)
    """
    given = Options.of(options)
    choice = given.choice("transport", regularizer=_regularizer(regularizer), mass=check_number("mass", mass))
    sides = inputs.measure_from(a, "a"), inputs.measure_from(b, "b")
    found, loaded = inputs.space_for(*sides, space, given.cost), [side.load()[0] for side in sides]
    space = found or Points(loaded[0].points, loaded[1].points, given.cost or "sqeuclidean")
    raw = [numbers(measure if found else measure.weights, name) for name, measure in zip("ab", loaded, strict=True)]
    for side, (name, masses) in enumerate(zip("ab", raw, strict=True)):
        inputs.check_shape(masses.shape, space, side, name)
        check_masses(masses, f"measure {name}" + "".join(f" ({label!r})" for label in sides[side].labels or ()))
    if debias and (
        mass is not None
        or choice.regularizer is not None
        or not (isinstance(space, Points) or len(set(sizes(space))) == 1)
    ):
        raise InputError(
            "debias=True needs balanced, entropic transport, and the costs within each measure: a Grid, Points "
            "or a square Matrix."
        )
    keeping.check_store(given)
    name = regularizer if isinstance(regularizer, str) else type(regularizer).__name__
    described = settings(choice, debias=bool(debias), regularizer=name, **inputs.describe(space, None))
    layout = {"dimensions": DIMENSIONS, "shapes": [list(shape_of(side, 0)) for side in sides]}
    with connect(given.client, given.worker_timeout) as executor:
        work = TransportWork(*_shares(raw, choice.mass), space, given, choice, executor)
        if given.dry_run:
            return work.plan()  # type: ignore[return-value]
        work.constants["label"] = np.array(
            [(side.labels or [own])[0] for side, own in zip(sides, "ab", strict=True)], dtype=np.dtypes.StringDType()
        )
        if isinstance(space, Points) and not callable(space.cost):
            work.constants |= {"points_a": space.x, "points_b": space.y}
        seat_first(work)

        def job() -> dict[str, Any]:
            assert work.survey is not None
            fingerprint = {"measures": inputs.digest(*raw), "space": inputs.space_digest([work.space], work.survey)}
            if choice.regularizer is not None:  # told apart by what it does
                probe = np.cos(np.arange(2.0 * raw[0].size)).reshape(-1, 2) + 1
                fingerprint["regularizer"] = inputs.digest(np.float32(choice.regularizer.value(probe)))
            return {"kind": "transport", "settings": described, "fingerprint": fingerprint, "layout": layout}

        work.has_sequel = bool(debias)
        complete = partial(_with_divergence, work) if debias else dict
        variables = keeping.run(
            work, given, job, partial(TransportResult._dimensions, layout), executor, complete=complete
        )
    result = TransportResult(variables, described, layout, space)
    keeping.warn_if_short(result.converged, result._shortfall())
    return result


def _regularizer(given: Any) -> Regularizer | None:
    if isinstance(given, Regularizer):
        check_number("the regulariser's modulus", given.modulus)
        return given
    require_choice("regularizer", given, ("entropy", "l2"))
    return SquaredNorm() if given == "l2" else None


def _shares(raw: list[Array], mass: float | None) -> tuple[Array, Array]:
    a, b = (masses.ravel() for masses in raw)
    if mass is None:
        return inputs.normalised(a), inputs.normalised(b)
    if mass > min(a.sum(), b.sum()) * (1 + 1e-9):
        raise InputError(
            f"Expected mass to be at most {min(a.sum(), b.sum()):g}, the smaller total of a and b, but got {mass:g}."
        )
    # No bin can move more than all; and a total that misses the mass by rounding is meant to equal it.
    return np.minimum(a / min(mass, a.sum()), 1), np.minimum(b / min(mass, b.sum()), 1)


def _with_divergence(work: TransportWork, variables: dict[str, Any]) -> dict[str, Any]:
    """OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2. It is NaN unless all three converged."""
    assert work.survey is not None
    goal, options = scaled(work.choice, work.survey).goal, copy.copy(work.options)
    options.store = options.progress = options.checkpoint_every = None
    solves = [variables]
    for side, masses in enumerate((work.a, work.b)):
        if solves[-1]["status"] == Status.CONVERGED:
            space = work.space
            if isinstance(space, Points):
                space = Points((space.x, space.y)[side], cost=space.cost)
            own = TransportWork(masses, masses, space, options, work.choice, work.executor)
            seat_first(own)
            solves.append(keeping.run(own, options, dict, lambda _: (), work.executor))
    if (status := solves[-1]["status"]) != Status.CONVERGED:
        return variables | {"status": status, "divergence": math.nan}
    between, own_a, own_b = (solve[term_name(goal)] for solve in solves)
    return variables | {"divergence": float(divergence(between, own_a, own_b, goal, work.survey))}
