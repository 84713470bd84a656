"""What stores of earlier releases hold differently, and how a job that takes one up finds out."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.geometry.build import between_points
from dot.geometry.cost_range import CostRange, range_of
from dot.geometry.costs import EARTH, Cost, on_the_unit_sphere, power_of, summed
from dot.geometry.spaces import Space
from dot.problems import fingerprints
from dot.problems.options import Storage
from dot.problems.request import Goal
from dot.solvers.state import Status
from dot.store.root import Store, attributes


def study_of_today(runs: dict[str, HostArray]) -> dict[str, HostArray]:
    """Return the variables of a scaling study, with those that a projection needs and an earlier release lacked."""
    if "calls_per_pass" not in runs:  # the first sent the vectors to every thread, and timed tasks in place of messages
        each = {"bytes_per_pass": runs["bytes_per_pass"] / runs["threads"], "message_seconds": runs["task_seconds"]}
        runs = runs | each | {"calls_per_pass": np.ones(len(runs["threads"]))}
    return {"driver_seconds": np.zeros(len(runs["threads"]))} | runs


def is_of_format_1(store: Store) -> bool:
    return bool(store.attributes["format_version"] == 1)


def without_doubtful(values: dict[str, HostArray], goal: Goal) -> bool:
    """Mark as unsolved the pairs that format 1 left stalled, or converged only by too wide an allowance.

    Returns whether there were any.
    """
    is_doubtful = values["status"] == Status.STALLED
    if goal.reg is None:
        is_doubtful |= (values["status"] == Status.CONVERGED) & ~goal.accepts(values["cost"], values["lower"])
    for name, array in values.items():
        array[is_doubtful] = Status.UNSOLVED if name == "status" else np.nan
    return bool(is_doubtful.any())


@dataclass(frozen=True)
class _OldArc(Cost):
    """A great circle to the last bit as release 59a105c computed it, whose stores hold a hash of all such costs."""

    exponent: float

    def embedded(self, points: HostArray) -> HostArray:
        return on_the_unit_sphere(points)

    def between(self, x: Array, y: Array) -> Any:
        angles = 2 * np.atan2(np.sqrt(summed(np.square, x, y)), np.sqrt(summed(np.square, x, -y)))
        return (EARTH * angles) ** self.exponent


def with_old_arcs(
    storage: Storage, fingerprint: Mapping[str, Any], spaces: Sequence[Space], hashed: Sequence[Space]
) -> Mapping[str, Any]:
    """Return the fingerprint as the job's store has it, if that is of release 59a105c and for great circles.

    That release knew such `spaces` by a hash of all the costs within some others, which are `hashed`.
    """
    if not all(each.supports and not each.domain and fingerprints.has_arcs(each.cost) for each in hashed):
        return fingerprint
    found = None if storage.overwrite else attributes(storage.store)
    if found is None or found["fingerprint"].get("space") == fingerprint["space"]:
        return fingerprint
    operators = [between_points(_OldArc(power_of(each.cost)), *each.supports) for each in hashed if each.supports]
    cost_range = functools.reduce(CostRange.joined, map(range_of, operators))
    return {**fingerprint, "space": fingerprints.space_digest(spaces, cost_range)}
