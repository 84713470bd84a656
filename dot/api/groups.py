"""Many barycenters in one job: `groups`, and rows of `weights`."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.api import composite
from dot.api.composite import Piece
from dot.errors import InputError, quietly
from dot.execution.deadline import Deadline
from dot.execution.persistence import check_store
from dot.execution.progress import counting, listening
from dot.execution.record import Recording, recording, unsolved
from dot.execution.workers.connect import connect
from dot.geometry.spaces import is_stored
from dot.io.collection import shape_of, taken
from dot.problems import fingerprints
from dot.problems.barycenter import blurs_by_default
from dot.problems.groups import Groups
from dot.problems.measures import labels_of, measures_from
from dot.problems.options import RTOL, Options
from dot.results.groups import OF_EACH, GroupsResult

_COPIES = 40  # of a group's measures, which its job may hold
_LARGE = 2**21  # numbers in a group that is worth more than one thread
_OF_THE_WHOLE = ("measures", "groups", "weights", "init", "store", "overwrite", "progress", "dry_run", "max_time")
_DEFINING = (
    "rtol", "atol", "reg", "tol", "method", "anneal", "recipe", "prox_weight", "debias", "channels", "masses",
)  # fmt: skip

Solved = tuple[dict[str, Any], Mapping[str, Any]]  # variables and description


def _solved(job: Callable[..., Any], *args: Any, **options: Any) -> Solved:
    """Without what would only burden the way back."""
    result = job(*args, **options)
    names = [name for name in result._variables if not name.startswith(("history_", "preview", "label", "weights"))]
    return {name: result._array(name) for name in names}, result._description


def barycenters(
    job: Callable[..., Any], shared: Mapping[str, Any], work: list[Piece], options: Options, spreads: bool = True
) -> Iterator[tuple[int, Solved]]:
    """Each is a task. Those too large for that, or too few if `spreads`, get the whole cluster in turn."""
    with connect(options) as executor:
        threads, memory = composite.share_of_memory(executor, options.resources)
    numbers = max((len(piece.measures) * math.prod(shape_of(piece.measures, 0)) for piece in work), default=0)
    is_large = 8 * _COPIES * numbers > memory or (spreads and len(work) < 2 * threads and numbers > _LARGE)
    if not (
        is_large or is_stored(shared["space"]) or options.resources.device != "cpu" or options.storage.checkpoint_every
    ):
        yield from composite.as_tasks(partial(_solved, job), shared, work, options)
        return
    deadline = Deadline.of(options.limits)
    for count, piece in enumerate(work):
        if count and deadline.has_passed():
            return
        own = composite.resources_of(options.resources) | {"max_time": composite.seconds_left(deadline)}
        if spreads and options.storage.store is not None:
            own |= {"store": f"{options.storage.store}/group_{piece.number}"}
        with quietly():
            found = _solved(job, piece.measures, **shared, **piece.options, **own)
        yield piece.number, found


def _begin(record: Recording, groups: Groups, labels: Any, first: Solved) -> None:
    variables, description = first
    count = len(groups.names)
    own = {name: unsolved(count, values) for name, values in variables.items() if name in OF_EACH}
    dimensions = dict(description["layout"]["dimensions"])
    dimensions |= {name: ["group", *dimensions.get(name, ())] for name in own}
    dimensions |= {"group": ["group"], "costs": ["group"] * groups.overlap + ["measure"]}
    names = groups.names if groups.names.dtype.kind in "biuf" else groups.names.astype(str).astype(labels.dtype)
    costs = np.full((count, len(labels)) if groups.overlap else len(labels), np.nan)
    record.add(
        {name: np.asarray(values) for name, values in variables.items()}
        | own
        | {"group": names, "costs": costs, "label": labels},
        layout=description["layout"] | {"dimensions": dimensions, "each": description["settings"]},
        solver=description["solver"],
        reason=f"for the group that ended first, {description['reason']}",
    )


def by_group(job: Callable[..., Any], given: dict[str, Any]) -> Any:
    """`given` has the arguments of a call of `barycenter`, which is `job`."""
    options = Options.among(given)
    if given["init"] is not None or isinstance(given["space"], list | tuple):
        raise InputError("Many barycenters in one job share one space, and take no init. Solve them one by one.")
    column = given["groups"] if isinstance(given["groups"], str) else None
    measures = measures_from(given["measures"], given["channels"] is not None, column)
    groups = Groups.of(measures, given["groups"], given["weights"])
    labels = labels_of(measures)
    named = replace(measures, labels=labels.tolist())  # so that an error names a measure as the user knows it
    shared = {
        name: value
        for name, value in given.items()
        if name not in (*_OF_THE_WHOLE, *composite.resources_of(options.resources))
    }

    def piece(number: int) -> Piece:
        own = named if groups.overlap else taken(named, groups.members[number])
        return Piece(number, own, {"weights": groups.weights[number]})

    check_store(options.storage)
    first = piece(0)
    plan = job(first.measures, **shared, **first.options, **composite.resources_of(options.resources), dry_run=True)
    if options.dry_run:
        return replace(plan, reason=f"{plan.reason}; for the first of {len(groups.names):,} groups")
    settings = {name: getattr(options.accuracy, name, given[name]) for name in _DEFINING}
    placement = composite.placement_of(measures, given["space"], options)
    cost = fingerprints.describe(placement.space, placement.cost)["cost"]
    if not (options.accuracy.wants_gap or options.accuracy.reg or blurs_by_default(options, cost)):
        settings["rtol"] = RTOL
    inputs = [*groups.names.astype(str).tolist(), *groups.members, *(own for own in groups.weights if own is not None)]
    inputs += [fingerprints.digest(0 if own is None else own) for own in (given["support"], options.unbalanced)]
    identity = composite.identity_of("groups", measures, given["space"], options, settings, *inputs)
    with recording(options.storage, identity) as record, listening(options.progress) as listener:
        waiting = record.open_pieces(len(groups.names))
        advance = counting(listener, len(groups.names) - len(waiting), len(groups.names), "groups")
        for number, found in barycenters(job, shared, list(map(piece, waiting)), options):
            if not record.variables:
                _begin(record, groups, labels, found)
            record.put("costs", number if groups.overlap else groups.members[number], found[0]["costs"])
            for name in record.variables.keys() & OF_EACH:
                record.put(name, number, found[0][name])
            record.save_if_due()
            advance(1)
    result = GroupsResult.of(record.variables, record.description)
    result._warn_if_short(stacklevel=4)
    return result
