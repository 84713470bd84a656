"""The job for barycenters along named dimensions. Each layer of each is an entry of one batch."""

import math
from collections import defaultdict
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution.batch import Barycenters, Solver
from dot.execution.job import Pieces
from dot.execution.labelled import base
from dot.execution.labelled.survey import missing_among, surveyed
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded
from dot.execution.workers.executor import Executor
from dot.io.collection import has_clouds, shape_of
from dot.io.coordinates import plain_attributes
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import Entry
from dot.problems.labelled import GROUP, LabelledBarycenters
from dot.problems.options import Options
from dot.results import domains
from dot.results.barycenter import origins_of
from dot.results.base import as_distance
from dot.results.groups import Average
from dot.results.labelled import LabelledBarycenterResult
from dot.solvers.state import Status

_CHUNK_NUMBERS = 2**15
_OF_EACH = {"cost": float, "lower": float, "certified": bool, "marginal_error": float, "reg": float, "iterations": int}
_OF_MEASURES = {"costs": float, "distance": float, "measure_status": np.uint8}
_OF_THE_VALUES = (
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "missing_value",
    "scale_factor",
    "add_offset",
)


class _Recipe(NamedTuple):
    """How one barycenter is made from those of its layers."""

    members: HostArray
    entries: dict[int, Entry]  # by layer, for those that have any mass
    shares: HostArray  # of each layer in the cost
    masses: HostArray  # and what its barycenter is multiplied by


class LabelledBarycentersJob(Recorded[LabelledBarycenterResult], Pieces[LabelledBarycenterResult]):
    kind = "labelled barycenters"

    def __init__(self, problem: LabelledBarycenters, options: Options, executor: Executor, solve: Solver) -> None:
        super().__init__(options, executor)
        self.problem = problem
        self.shape = tuple(problem.sizes.values())
        self.total = math.prod(self.shape)
        self._solve = solve
        whole = problem.whole
        self._space = whole.spaces[0] if isinstance(whole, BarycenterProblem) else None
        self._barycenters = Barycenters(
            whole, self._space, solve, replace(options, channels=None, signed=False), executor
        )
        self._lay_out()

    def _bins(self) -> dict[str, int]:
        """Return the dimensions of one barycenter: those of a measure, if it has the same bins."""
        whole, stack, channels = self.problem.whole, self.problem.stack, self.problem.layers.channels
        shape = list(whole.shape) if isinstance(whole, BarycenterProblem) else [whole.count]
        if channels:
            shape.insert(channels.axis, channels.count)
        if tuple(shape) == shape_of(stack.measures, 0) and not has_clouds(stack.measures):
            return dict(zip(stack.core, shape, strict=True))
        return {f"bin_{axis}": length for axis, length in enumerate(shape)}

    def _said_of_the_barycenter(self) -> dict[str, Any]:
        """The attributes of the input hold only if the barycenter is in its units."""
        problem = self.problem
        if problem.rescales or self.options.unbalanced is not None:
            return {
                name: own
                for name, own in plain_attributes(problem.stack.attributes).items()
                if name not in _OF_THE_VALUES
            }
        name = problem.stack.attributes.get("long_name", "the measures")
        domain = self._space and self._space.domain
        is_density = problem.whole.request.density
        unit = (
            {"units": "km-2" if is_density else "1"}
            if not is_density or getattr(domain, "is_on_the_globe", False)
            else {}
        )
        methods = {"cell_methods": f"area: {'mean' if is_density else 'sum'}"} if domain else {}
        return {"long_name": f"barycenter of {name}, of mass one"} | unit | methods

    def _lay_out(self) -> None:
        problem, stack, space = self.problem, self.problem.stack, self._space
        each, bins = list(problem.sizes), self._bins()
        self._measures = {
            name: problem.sizes[name]
            for name in each
            if name != GROUP or problem.groups is None or problem.groups.overlap
        }
        self._measures |= {name: stack.sizes[name] for name in problem.reduced}
        self._large = {"barycenter": problem.sizes | bins}
        self._constants = domains.variables_of(space)
        dimensions = domains.dimensions_of(space)
        if space is None:
            self._large["support"] = self._large["barycenter"] | {"coordinate": stack.measures._data[0].points.shape[1]}
        elif has_clouds(stack.measures) and space.supports:
            self._constants["support"], dimensions["support"] = space.supports[1], [*bins, "coordinate"]
        own = {name: list(sizes) for name, sizes in self._large.items()} | dict.fromkeys((*_OF_EACH, "status"), each)
        own |= {name: list(self._measures) for name in _OF_MEASURES}
        coordinates = _in_order_of_bins(stack, problem.whole.measures)
        if problem.groups:
            if GROUP in stack.sizes:
                raise InputError(f"With groups, the array cannot have a dimension named {GROUP!r}. Rename it.")
            coordinates = coordinates.drop_vars(GROUP, errors="ignore").assign_coords({GROUP: problem.groups.names})
        found = base.coordinates_along(coordinates, [*each, *bins, *problem.reduced], own)
        self._coordinates = found.variables
        self._settings: dict[str, Any] = problem.whole.settings() | {
            "dim": problem.reduced, "rescale": problem.rescales, "signed": problem.layers.is_signed,
            "channels": problem.layers.channels and problem.layers.channels.axis,
        }  # fmt: skip
        attributes = base.units_of(stack, space, problem.has_own_space, self._settings["cost"])
        self._layout = base.layout_of(found, own, attributes | {"barycenter": self._said_of_the_barycenter()})
        self._layout["dimensions"] |= dimensions
        self._layout |= origins_of(stack.measures, tuple(bins.values()))

    def _recipe(self, number: int) -> _Recipe:
        problem = self.problem
        members, weights = problem.members_of(number)
        weights = weights * ~self._is_missing[members]
        totals = self._survey.totals[:, members]
        entries = {}
        for layer, own in enumerate(totals > 0):
            if weights[own].any():
                first = layer * len(problem.stack.measures)
                entries[layer] = Entry(number * len(totals) + layer, first + members[own], weights[own])
        sums = totals.sum(axis=0)
        shares = totals / np.where(sums > 0, sums, 1) @ weights
        shares = shares / (shares.sum() or 1)
        if self.options.unbalanced is not None:
            return _Recipe(members, entries, 1.0 * (shares > 0), 1.0 * (shares > 0))
        if not problem.rescales:
            return _Recipe(members, entries, shares, shares if entries else shares + np.nan)
        return _Recipe(members, entries, shares, totals @ weights / (weights.sum() or np.nan))

    def make_plan(self) -> ExecutionPlan:
        """This reads no measure, so it is the plan of the first barycenter with none of them empty."""
        options = replace(self._barycenters.options.inner(), dry_run=True)
        members, _ = self.problem.members_of(0)
        plan: ExecutionPlan = self._solve(self._barycenters.problem(Entry(0, members)), options, self.executor)
        self._choice = {"solver": plan.solver, "reason": f"{plan.reason}; for the first of {self.total:,} barycenters"}
        plan = replace(plan, reason=self._choice["reason"])
        return replace(plan, is_one_task=False, addresses=[], tasks=self.total) if plan.is_one_task else plan

    def prepare(self) -> None:
        self.make_plan()
        problem = self.problem
        if "_survey" not in vars(self):
            self._survey = surveyed(
                self.executor, problem.whole.measures, problem.stack, bool(self.options.storage.store)
            )
            self._is_missing = missing_among(self.executor, problem.stack, self._survey)

    def description(self) -> Mapping[str, Any]:
        return {"settings": self._settings, "layout": self._layout, **self._choice}

    def fingerprint(self) -> Mapping[str, Any]:
        groups = self.problem.groups
        more = [*groups.members, *(own for own in groups.weights if own is not None)] if groups else []
        values = [*self._coordinates.values(), *self._constants.values(), self.problem.weights, self._is_missing, *more]
        return base.fingerprint_of(self.executor, [self._survey.digest], self._space, self._layout, values)

    def take_up(self) -> None:
        super().take_up()
        record = self.record
        if not record.variables:
            small = {name: (self.shape, kind) for name, kind in (_OF_EACH | {"status": np.uint8}).items()}
            small |= {name: (tuple(self._measures.values()), kind) for name, kind in _OF_MEASURES.items()}
            for name, sizes in self._large.items():
                shape = tuple(sizes.values())
                own, last = shape[len(self.shape) :], self.shape[-1:]
                together = [max(1, min(length, _CHUNK_NUMBERS // math.prod(own))) for length in last]
                record.add_large(name, shape, float, (*[1] * (len(self.shape) - 1), *together, *own))
            blank = {
                name: np.full(shape, np.nan if kind is float else 0, kind) for name, (shape, kind) in small.items()
            }
            record.add(self._coordinates | self._constants | blank)
        for box in record.lost_boxes():
            record.put("status", box[: len(self.shape)], Status.UNSOLVED)
        self.done = self.total - len(record.open_pieces(self.total))

    def _enter(self, number: int, recipe: _Recipe, found: dict[int, Average]) -> None:
        problem, place = self.problem, tuple(map(int, np.unravel_index(number, self.shape)))
        rows = [each.rows for each in found.values()]
        blank = np.zeros(problem.whole.shape if isinstance(problem.whole, BarycenterProblem) else problem.whole.count)
        parts = [
            mass * (found[layer].rows["barycenter"] if layer in found else blank)
            for layer, mass in enumerate(recipe.masses)
        ]
        if self._space is not None and (domain := self._space.domain) is not None:
            parts = [np.where(domain.unfolded(domain.is_open).reshape(blank.shape), each, np.nan) for each in parts]
        self.record.put("barycenter", place, problem.layers.joined(parts))
        if "support" in self._large:
            self.record.put("support", place, rows[0]["support"])

        costs = np.full(len(recipe.members), 0.0 if found else np.nan)
        for layer, average in found.items():
            own = np.full(len(costs), np.nan)
            own[self._survey.totals[layer, recipe.members] > 0] = average.costs
            costs += recipe.shares[layer] * own
        statuses = {int(each["status"]) for each in rows} or {Status.EMPTY}
        status = min(statuses - {Status.CONVERGED}, default=Status.CONVERGED)
        count = problem.weights.shape[1]
        flat = number * count + recipe.members % count if problem.groups and problem.groups.overlap else recipe.members
        where = np.unravel_index(flat, tuple(self._measures.values()))
        self.record.put("costs", where, costs)
        self.record.put("distance", where, as_distance(costs, self._settings["cost"]))
        self.record.put("measure_status", where, np.where(np.isnan(costs), Status.EMPTY, status))

        shares = recipe.shares[list(found)]
        values = {name: shares @ [each[name] for each in rows] if rows else np.nan for name in ("cost", "lower")}
        values |= {
            name: max((each[name] for each in rows), default=0) for name in ("marginal_error", "reg", "iterations")
        }
        for name, value in (values | {"certified": all(each["certified"] for each in rows), "status": status}).items():
            self.record.put(name, place, value)

    def pieces(self) -> Generator[Report, None, None]:
        recipes = {number: self._recipe(number) for number in self.record.open_pieces(self.total)}
        for number in [number for number, recipe in recipes.items() if not recipe.entries]:
            self._enter(number, recipes.pop(number), {})
            self.done += 1
        waiting: dict[int, dict[int, Average]] = defaultdict(dict)
        entries = [entry for recipe in recipes.values() for entry in recipe.entries.values()]
        for averages in self._barycenters.of(entries, keeps_stores=True):
            for average in averages:
                number, layer = divmod(average.number, self.problem.layers.count)
                waiting[number][layer] = average
                if average.frame is not None:
                    self.record.description["solver"] = average.frame[1]["solver"]
                if len(waiting[number]) == len(recipes[number].entries):
                    self._enter(number, recipes.pop(number), dict(sorted(waiting.pop(number).items())))
                    self.done += 1
            yield {"barycenters": self.done}

    def save(self) -> None:
        self.record.save(solver=self.record.description["solver"])

    def result_of(self, record: Record) -> LabelledBarycenterResult:
        return LabelledBarycenterResult(record.to_read(), record.description)


def _in_order_of_bins(stack: Any, masses: Any) -> Any:
    """Return the stack's coordinates, for bins on a line in the order in which the problem has them."""
    given, used = (list(each._bins.axes.values()) for each in (stack.measures, masses))
    if len(given) != 1 or len(used) != 1 or stack.core[0] not in stack.coordinates.dims:
        return stack.coordinates
    return stack.coordinates.isel({stack.core[0]: np.argsort(given[0])[np.argsort(np.argsort(used[0]))]})
