"""`dot.barycenter`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError
from dot.geometry.spaces import Points, Space, check_masses, numbers, sizes
from dot.io.collection import Collection, has_clouds
from dot.jobs import inputs, keeping
from dot.jobs.barycenter_result import BarycenterResult
from dot.jobs.barycenter_work import BarycenterWork
from dot.jobs.options import Options, settings
from dot.runtime.driver import seat_first
from dot.runtime.executor import connect

_DIMENSIONS = {
    "costs": ["measure"], "weights": ["measure"], "label": ["measure"], "support": ["point", "coordinate"],
    "preview_points": ["preview_point", "preview_column"],
}  # fmt: skip
_TAKEN = {
    *_DIMENSIONS, "measure", "point", "coordinate", "record", "shown", "checkpoint",
    "barycenter", "cost", "lower", "certified", "reg", "status", "iterations",
}  # fmt: skip


def barycenter(
    measures: Any, space: Space | Sequence[Space] | None = None, *, weights: Array | None = None,
    support: Array | None = None, debias: bool = False, **options: Any,
) -> BarycenterResult:  # fmt: skip
    """The measure q that minimises ``sum of weights[l] * OT(measures[l], q)``.

    With `reg`, OT is ``min <C, X> + reg * sum(X ln X)``; by default `reg` is the cost of a step of one cell.
    With `rtol` or `atol`, OT is unregularised. Either way, ``lower <= unregularised optimum <= cost``.

    Parameters
    ----------
    measures : array of shape (m, *shape), list, or path
        NumPy, Dask, Zarr or xarray; a list of arrays or of Clouds; or what `dot.read` takes or returns.
        Each is scaled to mass one.
    space : Grid, Points or Matrix, or a list with one per measure, optional
        By default a grid of the measures' shape.
    weights : array of shape (m,), optional
    support : array of shape (k, d), optional
        Where the barycenter of Clouds lives.
    debias : bool
        Take out the blur of the regularisation (Janati, Cuturi and Gramfort, 2020).
    **options
        reg, tol, rtol, atol, method, max_iter, max_time, client, store and others: see docs/api.md.

    Examples
    --------
    >>> result = barycenter([[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]], reg=0.1)
    >>> result.barycenter.round(2).tolist(), result.lower <= 4 <= result.cost
    ([0.0, 0.0, 1.0, 0.0, 0.0], True)
    """
    given = Options.of(options)
    choice, collection = given.choice("barycenter", debias), inputs.measures_from(measures)
    spaces, shares = _spaces(collection, space, support, given.cost), _weights(weights, len(collection))
    keeping.check_store(given)
    with connect(given.client, given.worker_timeout) as executor:
        work = BarycenterWork(collection, spaces, shares, bool(debias), given, choice, executor)
        if given.dry_run:
            return work.plan()  # type: ignore[return-value]
        seat_first(work)
        layout = _layout(collection, work)
        work.constants |= {"weights": shares, "label": inputs.labels_of(collection)}
        described = settings(choice, debias=bool(debias), **inputs.describe(spaces[0], None))

        def job() -> dict[str, Any]:
            assert work.survey is not None
            fingerprint = {
                "measures": inputs.digest(work.digests),
                "weights": inputs.digest(shares),
                "space": inputs.space_digest(spaces, work.survey),
                "labels": inputs.digest(*collection.labels or ()),
            }
            return {"kind": "barycenter", "settings": described, "fingerprint": fingerprint, "layout": layout}

        variables = keeping.run(
            work, given, job, partial(BarycenterResult._dimensions, layout), executor, workers_write=True
        )
    result = BarycenterResult(variables, described, layout)
    keeping.warn_if_short(result.converged, result._shortfall())
    return result


def _spaces(measures: Collection, space: Any, support: Any, cost: Any) -> list[Space]:
    """One for all measures, or one each."""
    if has_clouds(measures) != (support is not None):
        raise InputError(
            "The barycenter of clouds needs a support, the points that it may use; other measures take none."
        )
    listed = isinstance(space, list | tuple)
    if listed and len(space) != len(measures):
        raise InputError(f"Expected one space per measure, {len(measures)} in all, but got {len(space)}.")
    spaces: list[Any] = [inputs.space_for(measures, measures, each, cost) for each in (space if listed else [space])]
    if support is not None:
        points = Points(support).x
        return [Points(cloud.points, points, cost or "sqeuclidean") for cloud in measures._data]
    if all(each is spaces[0] for each in spaces):
        spaces = spaces[:1]
    for number, each in enumerate(spaces):
        if sizes(each)[1] != sizes(spaces[0])[1]:
            raise InputError(
                f"Space {number} has {sizes(each)[1]} columns, but space 0 has {sizes(spaces[0])[1]}: all share "
                "the barycenter's bins."
            )
    inputs.check_shapes(measures, spaces, 0)
    return spaces


def _weights(weights: Any, count: int) -> Array:
    shares = np.ones(count) if weights is None else numbers(weights, "the weights")
    if shares.shape != (count,):
        raise InputError(f"Expected {count} weights, one per measure, but their shape is {shares.shape}.")
    check_masses(shares, "the weights")
    return inputs.normalised(shares)


def _layout(measures: Collection, work: BarycenterWork) -> dict[str, Any]:
    """The dimensions of the variables. An xarray input lends its names and coordinates."""
    axes = [f"axis_{number}" for number in range(len(work.shape))]
    names = list(measures._axes)
    is_free = all(
        name.isidentifier() and name not in _TAKEN and not name.startswith(("_", "history_", "preview", "marginal_"))
        for name in names
    )
    if names and tuple(map(len, measures._axes.values())) == work.shape:
        axes = names if is_free else axes
        work.constants |= dict(zip(axes, measures._axes.values(), strict=True))
    dimensions = _DIMENSIONS | {"barycenter": axes, "preview": ["shown", *(axes if len(axes) < 3 else axes[1:3])]}
    return {"dimensions": dimensions | {name: [name] for name in axes}}
