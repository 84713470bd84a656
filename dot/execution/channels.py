"""The job for measures with channels: it weighs them, solves each in turn, and joins their results."""

import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_device_of, to_host
from dot.errors import InputError
from dot.execution.batch import Solver
from dot.execution.deadline import Deadline
from dot.execution.job import Job
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.scan import scanned
from dot.execution.workers.executor import Executor
from dot.geometry.values import is_missing, masses_in
from dot.io.collection import shape_of
from dot.problems import fingerprints
from dot.problems.channels import ChannelProblem
from dot.problems.measures import masses_of
from dot.problems.options import Options
from dot.results.channels import folder_of, joined

if TYPE_CHECKING:
    from dot.store.root import Store

_SHORTEST_TURN = 1.0  # seconds. Where each channel would get less of the max_time, some get none.


def _shares(
    piece: Any, first: int, labels: list[str] | None, shape: tuple[int, ...], axis: int, areas: Any
) -> HostArray:
    values = masses_in(piece, "the measures")  # each channel's job checks that only masked bins are missing
    measures = masses_of(np.where(is_missing(values), 0, values), first, labels).reshape(-1, *shape)
    measures = measures if areas is None else measures * to_device_of(areas, measures)
    totals = to_host(measures.sum(axis=tuple(other + 1 for other in range(len(shape)) if other != axis)))
    return totals / totals.sum(axis=1, keepdims=True)


class ChannelsJob(Job[Any]):
    """The job of each channel has a store of its own within this one's. `unbegun` gives the result of a problem for
    which there is no time."""

    kind = "channels"

    def __init__(
        self, problem: ChannelProblem, options: Options, executor: Executor, solve: Solver, unbegun: Solver
    ) -> None:
        super().__init__(replace(options, signed=False), executor)
        self.problem = problem
        self._solve = solve
        self._unbegun = unbegun
        self._results: list[Any] = []
        self._shares = self._shares_of_mass()
        self._present = np.flatnonzero(self._shares[0][0]).tolist()

    def _shares_of_mass(self) -> list[HostArray]:
        """Return, for each side, an array of (measures, channels). A channel must be empty in all or in none."""
        channels = self.problem.channels
        shares = [
            np.concatenate(scanned(self.executor, side, _shares, shape_of(side, 0), channels.axis, areas))
            for side, areas in zip(channels.sides, channels.areas(self.problem.space, self.options), strict=True)
        ]
        together = np.concatenate(shares)
        if (lacking := np.argwhere((together == 0) & together.any(axis=0))).size:
            measure, channel = lacking[0]
            if channels.are_signs:
                raise InputError(
                    f"Measure {measure} has no {('positive', 'negative')[channel]} values, so that part of the others "
                    "has nowhere to go. dot.paired and dot.pairwise give NaN for such a pair, and solve the rest."
                )
            raise InputError(
                f"Channel {channel} of measure {measure} has no mass, so the others have nowhere to move theirs. "
                "Leave that channel out, or add a little to every pixel."
            )
        return shares

    def make_plan(self) -> ExecutionPlan:
        options = replace(self.options.inner(), dry_run=True)
        plan: ExecutionPlan = self._solve(self.problem.of_channel(self._present[0]), options, self.executor)
        return replace(plan, reason=f"{plan.reason}; once for each of {len(self._present)} channels")

    def prepare(self) -> None:
        """Bad options must show before the store is touched."""
        if self.options.storage.store is not None:
            self.make_plan()

    def description(self) -> Mapping[str, Any]:
        problem = self.problem
        signs = {"signed": True} if problem.channels.are_signs else {}
        return {"settings": {"job": problem.kind, "channels": problem.channels.axis, "k": problem.k} | signs}

    def fingerprint(self) -> Mapping[str, Any]:
        return {"measures": fingerprints.digest(*self._shares)}

    def stored_result(self, store: "Store") -> Any:
        """The job of each channel checks its own store."""
        return self._joined([self._result_of(number, self.options) for number in self._present])

    def take_up(self) -> None:
        if self.store is not None:
            variables = {
                f"shares_{side}": ((f"measure_{side}", "channel"), own) for side, own in enumerate(self._shares)
            }
            self.store.add(variables)
            self.store.commit(variables=list(variables))

    def _result_of(self, number: int, options: Options) -> Any:
        own = replace(options.inner(folder_of(number)), progress=options.progress)
        return self._solve(self.problem.of_channel(number), own, self.executor)

    def steps(self) -> Generator[Report, None, None]:
        """Each channel reports its own progress."""
        limits = self.options.limits
        deadline = Deadline.of(limits)
        for number in self._present[self.done :]:
            if self.done and deadline.is_over(self.executor):
                break
            if limits.max_time is not None:
                left = deadline.seconds_left()
                share = max(left / (len(self._present) - self.done), min(left, _SHORTEST_TURN))
                limits = replace(limits, max_time=share, began=time.time())
            self._results.append(self._result_of(number, replace(self.options, limits=limits)))
            self.done += 1
        yield from ()

    def _joined(self, results: list[Any]) -> Any:
        if missing := self._present[len(results) :]:
            blank = self._unbegun(self.problem.of_channel(missing[0]), self.options.inner(), self.executor)
            results = results + [blank] * len(missing)
        return joined(self.description()["settings"], self._shares, results)

    def end(self) -> Any:
        result = self._joined(self._results)
        if self.store is not None:
            self.store.commit(finished=all(own.converged for own in result.channels if own is not None))
        return result

    def so_far(self) -> Any:
        return self._joined(self._results)
