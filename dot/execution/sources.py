"""How a store knows the input of a job that solves many problems on one collection."""

from typing import Any

import numpy as np

from dot.errors import InputError
from dot.execution import costs
from dot.execution.scan import scanned
from dot.execution.workers.executor import Executor, Task
from dot.geometry.cost_range import range_of
from dot.geometry.spaces import Space
from dot.io.collection import has_clouds, shape_of
from dot.problems import fingerprints
from dot.problems.batch import Source
from dot.problems.channels import Channels
from dot.problems.options import Options
from dot.problems.plain import Plain
from dot.problems.spaces import Placed, placed


def placement_of(source: Source, options: Options) -> Placed:
    """Return the space and the cost that each of the problems has."""
    if options.channels is None:
        return placed([source.measures], source.space, options, "the measures")
    channels = Channels.of([source.measures], options.channels)
    return placed(channels.layers(0), channels.space(source.space), options, "the measures")


def settings_of(source: Source, found: Placed | Plain) -> dict[str, Any]:
    """Return the settings of the space. Of one that was not given, the fingerprint has all but how it was taken."""
    own = fingerprints.describe(found.space, found.cost)
    if source.space is None and not (own["periodic"] or "space" in own):
        own |= {"shape": None, "spacing": None}
    return own | {"density": found.density or None}


def space_digest(executor: Executor, space: Space) -> str:
    """Return the hash of a space. Costs that are given, or come from a function, are all read for it."""
    return fingerprints.space_digest([space], next(executor.stream([Task(range_of, ())], costs.whole(space, 0))))


def _digests(piece: Any, *_: Any) -> bytes:
    return fingerprints.row_digests(np.ma.filled(piece, 0) if np.ma.isMaskedArray(piece) else piece)


def fingerprint_of(source: Source, found: Placed | Plain, executor: Executor, *more: Any) -> dict[str, Any]:
    """Return the hashes of the measures, of the space in their order, and of any `more` inputs."""
    measures = source.measures
    if has_clouds(measures) and callable(found.cost):
        raise InputError("A store could not tell this cost function from another. Name a cost, or leave the store out.")
    given = None if source.space is None or found.space is None else space_digest(executor, found.space)
    bins = fingerprints.digest(shape_of(measures, 0), measures.spacing or (), *measures._bins.axes.values())
    return {
        "measures": fingerprints.digest(b"".join(scanned(executor, measures, _digests))),
        "labels": fingerprints.digest(*measures.labels or ()),
        "space": f"{given} {bins}",
        "other inputs": fingerprints.digest(*more),
        **fingerprints.of_names(measures._bins),
    }
