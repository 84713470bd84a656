"""The job for a batch of barycenters: one for each group, or for each row of weights."""

import math
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.memory import require_room
from dot.execution import sources
from dot.execution.batch import Barycenters, Solver
from dot.execution.job import Pieces
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded, unsolved
from dot.execution.workers.executor import Executor
from dot.io.collection import shape_of
from dot.problems import fingerprints
from dot.problems.barycenter import blurs_by_default
from dot.problems.batch import Batch
from dot.problems.measures import labels_of
from dot.problems.options import Options
from dot.problems.request import RTOL
from dot.results.groups import Average, GroupsResult


class GroupsJob(Recorded[GroupsResult], Pieces[GroupsResult]):
    kind = "groups"

    def __init__(self, batch: Batch, options: Options, executor: Executor, solve: Solver) -> None:
        super().__init__(options, executor)
        self.batch = batch
        self.total = len(batch)
        self._solve = solve
        self._placed = sources.placement_of(batch.source, options)
        self._barycenters = Barycenters(batch.whole, self._placed.space, solve, options, executor)

    def make_plan(self) -> ExecutionPlan:
        numbers = math.prod(shape_of(self.batch.source.measures, 0))
        what = f"The {self.total:,} barycenters of {numbers:,} bins"
        require_room(8.0 * self.total * numbers, what, "Ask for fewer in one call.")
        options = replace(self.options.inner(), dry_run=True)
        plan: ExecutionPlan = self._solve(self._barycenters.problem(self.batch[0]), options, self.executor)
        plan = replace(plan, reason=f"{plan.reason}; for the first of {self.total:,} groups")
        return replace(plan, is_one_task=False, addresses=[], tasks=self.total) if plan.is_one_task else plan

    def prepare(self) -> None:
        self.make_plan()

    def description(self) -> Mapping[str, Any]:
        options = self.options
        settings = sources.settings_of(self.batch.source, self._placed)
        settings |= {name: value for name, value in vars(options.accuracy).items() if name != "dtype"}
        settings |= {"debias": options.debias, "channels": options.channels, "masses": self.batch.masses}
        if not (options.accuracy.wants_gap or options.accuracy.reg or blurs_by_default(options, settings["cost"])):
            settings["rtol"] = RTOL
        return {"settings": settings}

    def fingerprint(self) -> Mapping[str, Any]:
        groups = self.batch.groups
        more = [*groups.names.astype(str).tolist(), *groups.members]
        more += [own for own in groups.weights if own is not None]
        more += [
            fingerprints.digest(0 if own is None else own) for own in (self.batch.support, self.options.unbalanced)
        ]
        return sources.fingerprint_of(self.batch.source, self._placed, self.executor, *more)

    def take_up(self) -> None:
        super().take_up()
        self.done = self.total - len(self.record.open_pieces(self.total))

    def _lay_out(self, first: Average) -> None:
        """The first answer shows which variables there are, and their shapes."""
        assert first.frame is not None
        groups, labels = self.batch.groups, labels_of(self.batch.source.measures)
        constants, description = first.frame
        rows = {name: unsolved(self.total, values) for name, values in first.rows.items()}
        dimensions = dict(description["layout"]["dimensions"])
        dimensions |= {name: ["group", *dimensions.get(name, ())] for name in rows}
        dimensions |= {"group": ["group"], "costs": ["group"] * groups.overlap + ["measure"]}
        names = groups.names if groups.names.dtype.kind in "biuf" else groups.names.astype(str).astype(labels.dtype)
        costs = np.full((self.total, len(labels)) if groups.overlap else len(labels), np.nan)
        self.record.add(
            constants | rows | {"group": names, "costs": costs, "label": labels},
            layout=description["layout"] | {"dimensions": dimensions, "each": description["settings"]},
            solver=description["solver"],
            reason=f"for the group that ended first, {description['reason']}",
        )

    def pieces(self) -> Generator[Report, None, None]:
        record, groups = self.record, self.batch.groups
        waiting = [self.batch[number] for number in record.open_pieces(self.total)]
        for averages in self._barycenters.of(waiting, keeps_stores=True):
            if not record.variables:
                self._lay_out(averages[0])
            for number, rows, costs, _ in averages:
                record.put("costs", number if groups.overlap else groups.members[number], costs)
                for name, values in rows.items():
                    record.put(name, number, values)
            self.done += len(averages)
            yield {"groups": self.done}

    def result_of(self, record: Record) -> GroupsResult:
        return GroupsResult.of(record.variables, record.description)
