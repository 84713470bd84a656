"""`dot.embed`."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from dot.api import composite
from dot.api.barycenter import barycenter
from dot.api.composite import Piece
from dot.api.open import open as open_store
from dot.api.pairwise import pairwise
from dot.api.shared import Client, Listener, Location, Measure, Measures, public
from dot.api.transport import transport
from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError, quietly
from dot.execution.deadline import Deadline
from dot.execution.persistence import check_store
from dot.execution.progress import counting, listening
from dot.execution.record import Recording, recording, unsolved
from dot.geometry.costs import cost_for, power_of
from dot.geometry.places import places_of
from dot.geometry.spaces import Cloud, Space
from dot.geometry.values import masses_in
from dot.io.collection import Collection, has_clouds, part, shape_of, taken
from dot.problems import fingerprints
from dot.problems.measures import labels_of, measure_from, measures_from, without_dust
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem
from dot.results.embedding import EmbeddingResult
from dot.solvers.state import Status

_AVERAGED = 500  # measures whose barycenter is the default reference
_MOST_POINTS = 1000  # of that, for clouds
_CHECKED = 20  # measures, all of whose pairs are solved to find the error
_RUN_NUMBERS = 2**15  # of the measures in one task


def _some(measures: Collection, count: int) -> HostArray:
    return np.sort(np.random.default_rng(0).permutation(len(measures))[:count])


def _given_reference(reference: Any, are_clouds: bool) -> Any:
    """An array or a Cloud."""
    if isinstance(reference, str | os.PathLike):
        from dot.store.root import attributes

        if (attributes(os.fspath(reference)) or {}).get("kind") in ("embedding", "barycenter"):
            reference = open_store(reference)
    if isinstance(reference, EmbeddingResult):
        return reference.reference
    if hasattr(reference, "barycenter") and hasattr(reference, "support"):
        return Cloud(reference.support, reference.barycenter) if are_clouds else reference.barycenter
    (found,) = measure_from(reference, "the reference").load()
    return found if isinstance(found, Cloud) else to_host(masses_in(found, "the reference"))


def _default_reference(measures: Collection, space: Space | None, options: dict[str, Any]) -> Any:
    some = taken(measures, _some(measures, _AVERAGED))
    with quietly():
        if not has_clouds(some):
            return without_dust(barycenter(some, tol=1e-3, **options).barycenter, space)
        size = min(int(np.median([len(cloud.points) for cloud in some._data])), _MOST_POINTS)
        squared: dict[str, Any] = options | {"cost": "sqeuclidean"}
        found = barycenter(some, support=size, tol=1e-3, **squared)
    assert found.support is not None
    return Cloud(found.support, found.barycenter)


def _vectors(
    measures: Collection, reference: Any, places: HostArray | None, **options: Any
) -> tuple[HostArray, list[int]]:
    """Where the mass of each bin of the reference goes on average, times the root of that mass."""
    start = replace(measures, _data=[reference] if places is None else reference[None], labels=["the reference"])
    vectors, statuses = [], []
    for number in range(len(measures)):
        result = transport(start, one := part(measures, number, number + 1), **options)
        if "mass_a" not in result._variables:  # out of time
            break
        masses = result._array("mass_a") / result._array("mass_a").sum()
        cost = cost_for(options["cost"])
        here, there = (
            (cost.embedded(each.points) for each in (reference, one._data[0])) if places is None else (places, places)
        )
        vectors.append(((result.pull(there).reshape(here.shape) - here) * np.sqrt(masses)[:, None])[masses > 0].ravel())
        statuses.append(result.status)
    return np.array(vectors), statuses


def _errors(measures: Collection, vectors: HostArray, options: dict[str, Any]) -> HostArray:
    """Relative, of the distances between some of the measures."""
    from scipy.spatial.distance import pdist

    some = _some(measures, _CHECKED)
    with quietly():
        costs = pairwise(taken(measures, some), **options).cost[np.triu_indices(len(some), 1)]
    return pdist(vectors[some])[costs > 0] / np.sqrt(costs[costs > 0]) - 1


def _begin(record: Recording, measures: Collection, reference: Any) -> None:
    own = (
        {"reference": reference.weights, "support": reference.points}
        if has_clouds(measures)
        else {"reference": reference}
    )
    dimensions = {name: ["measure"] for name in ("label", "status")} | {
        "vectors": ["measure", "feature"],
        "reference": [f"axis_{axis}" for axis in range(own["reference"].ndim)],
        "support": ["axis_0", "coordinate"],
        "errors": ["pair"],
    }
    variables = own | {"label": labels_of(measures), "status": np.zeros(len(measures), np.uint8)}
    record.add(variables, layout={"dimensions": dimensions})


@public
def embed(
    measures: Measures,
    space: Space | None = None,
    *,
    reference: "Measure | EmbeddingResult | None" = None,
    cost: str | None = None,
    density: bool | None = None,
    rtol: float | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    progress: bool | Listener | None = None,
    client: Client | None = None,
    worker_timeout: float | None = None,
    memory_limit: float | str | None = None,
) -> EmbeddingResult:
    """A vector for each measure, such that their Euclidean distances approach the Wasserstein distances W2.

    This is linearised transport (Wang et al., 2013): one solve from a reference to each measure, in place of one for
    each pair. It is an approximation, with no bounds, so its error is measured on the pairs of 20 of the measures.
    A space that is not flat is first laid out in a flat one, which adds to that error.

    Parameters
    ----------
    measures : array of shape (m, ...), list, or path
        As for `barycenter`.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie. Its cost must be a squared distance. By default it follows from the measures.
    reference : measure, EmbeddingResult or path, optional
        By default the barycenter of up to 500 of the measures. Give an earlier result, or its store, to place new
        measures beside its own.
    cost : str, optional
        Between clouds, or on the default grid: "sqeuclidean" (the default), "cosine" or "sqgreatcircle".
    rtol : float, optional
        The accuracy of each solve, by default 0.01.

    Returns
    -------
    EmbeddingResult
        With `vectors`, `reference` and `error`.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If some solve stopped short.

    Examples
    --------
    >>> vectors = embed([[1, 0, 0, 0], [0, 0, 0, 1]]).vectors
    >>> round(float(np.linalg.norm(vectors[0] - vectors[1])), 6)
    3.0
    """
    options = Options.among(locals())
    placement = composite.placement_of(measures_from(measures), space, options)
    (collection,) = placement.sides
    if has_clouds(collection):
        options.cost = placement.cost
    placed = PairwiseProblem.of(collection, space, options).space
    name = fingerprints.describe(placed, options.cost)["cost"]
    if (name not in ("matrix", "function", "cosine") and power_of(name) != 2) or (
        placed is None and name == "function"
    ):
        raise InputError(
            f"Vectors can only stand for a squared distance, which the cost {name!r} is not. Use pairwise."
        )
    given = None if reference is None else _given_reference(reference, has_clouds(collection))
    if given is not None and (
        isinstance(given, Cloud) != has_clouds(collection) or (placed and given.shape != shape_of(collection, 0))
    ):
        raise InputError(f"Expected the reference to be like one of the measures, which are a {collection!r}.")
    check_store(options.storage)
    inputs = [] if given is None else [fingerprints.row_digests([given])]
    identity = composite.identity_of(
        "embedding", collection, space, options, {"rtol": options.accuracy.rtol, "method": "auto"}, *inputs
    )
    problem = {"space": space, "cost": options.cost, "density": density}
    deadline = Deadline.of(options.limits)

    def whole() -> dict[str, Any]:
        return problem | composite.resources_of(options.resources) | {"max_time": composite.seconds_left(deadline)}

    with recording(options.storage, identity) as record, listening(progress) as listener:
        if not record.variables:
            _begin(record, collection, _default_reference(collection, placed, whole()) if given is None else given)
        count = len(collection)
        waiting = record.open_pieces(count)
        length = max(1, min(_RUN_NUMBERS // math.prod(shape_of(collection, 0)), count // 16, 64))
        runs = [np.array(waiting[start : start + length]) for start in range(0, len(waiting), length)]
        named = replace(collection, labels=labels_of(collection).tolist())
        work = (Piece(number, taken(named, run), {}) for number, run in enumerate(runs))
        shared = problem | {"rtol": rtol, "reference": EmbeddingResult(record.variables, record.description).reference}
        shared["places"] = places_of(placed) if placed and runs else None
        advance = counting(listener, count - len(waiting), count, "solves")
        for number, (vectors, statuses) in composite.as_tasks(_vectors, shared, work, options):
            if statuses and "vectors" not in record.variables:
                record.add({"vectors": unsolved(count, vectors[0])})
            if statuses:
                record.put("vectors", runs[number][: len(statuses)], vectors)
                record.put("status", runs[number][: len(statuses)], statuses)
                record.save_if_due()
                advance(len(statuses))
        is_whole = (record.variables["status"] != Status.UNSOLVED).all()
        if is_whole and (runs or "errors" not in record.variables):
            errors = _errors(collection, record.variables["vectors"], whole() | {"rtol": rtol, "max_time": None})
            record.add({"errors": errors})
    result = EmbeddingResult(record.variables, record.description)
    result._warn_if_short(stacklevel=3)
    return result
