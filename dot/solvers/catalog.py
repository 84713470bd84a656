"""The methods by name: which combinations make sense, and how each is put together."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dot.devices import CPU, Device
from dot.errors import InputError, require_choice
from dot.geometry.blocks import on_device
from dot.geometry.build import is_a_line, is_separable, line_form
from dot.geometry.operator import LocalOperator, Operator
from dot.geometry.points import PointsOperator
from dot.geometry.spaces import Grid, Space
from dot.geometry.survey import Survey
from dot.solvers import gradient, network
from dot.solvers.accelerated_ibp import AcceleratedIbp
from dot.solvers.annealed import Annealed, Method
from dot.solvers.coarse import CoarseFirst
from dot.solvers.duals import EntropicDual
from dot.solvers.greenkhorn import Greenkhorn
from dot.solvers.ibp import Barycenter, Ibp
from dot.solvers.problem import Transport
from dot.solvers.proximal import Proximal
from dot.solvers.regularizers import RegularizedDual, Regularizer
from dot.solvers.schedule import Goal, Schedule
from dot.solvers.simplex import Exact, InOrder, Simplex, StayPut
from dot.solvers.sinkhorn import Sinkhorn
from dot.state import Solver

BARYCENTER_METHODS = ("auto", "ibp", "aam", "aam-backtracking", "prox-ibp")
_GRADIENT = ("fgm", "apdagd", "apdamd")
_AAM = ("aam", "aam-backtracking")
TRANSPORT_METHODS = ("auto", "sinkhorn", "greenkhorn", *_AAM, *_GRADIENT, "prox-sinkhorn", "exact")
SCALING = ("auto", "sinkhorn", "prox-sinkhorn", "ibp", "prox-ibp")


@dataclass(frozen=True)
class Choice:
    """A method with all that was asked of it."""

    method: str
    goal: Goal
    anneal: bool
    recipe: bool = False
    prox_weight: float | None = None
    dtype: str = "float64"
    regularizer: Regularizer | None = None  # None is entropy
    mass: float | None = None
    device: Device = CPU

    @property
    def is_scaling(self) -> bool:
        """Whether it runs on batches, and wholly on a device."""
        return self.method in SCALING and self.regularizer is None

    @property
    def may_end_on_a_vertex(self) -> bool:
        """Whether an exact method may stand in for the iteration."""
        is_plain = self.method == "auto" and self.goal.reg is None and self.regularizer is None
        return is_plain and self.dtype == "float64" and self.device == CPU

    @property
    def runs_on_gpu(self) -> bool:
        return self.method not in ("exact", "greenkhorn") and self.regularizer is None

    def check(self, methods: tuple[str, ...]) -> None:
        method, fixed = self.method, self.goal.reg is not None
        require_choice("method", method, methods)
        proximal, other = method.startswith("prox-"), self.regularizer is not None
        is_partial, has_accuracy = self.mass is not None, not fixed and self.goal.rtol == 0 and self.goal.atol > 0
        refusals = [
            (method == "exact" and fixed, "it solves the unregularised problem, so it takes no reg"),
            (
                other and method not in ("auto", *_GRADIENT),
                "only entropy gives it exact steps; use auto or apdagd",
            ),
            (is_partial and method in ("greenkhorn", *_AAM), "it cannot keep the inequalities of partial transport"),
            (self.dtype == "float32" and not self.is_scaling, f"it needs float64; float32 is for {', '.join(SCALING)}"),
            (self.device != CPU and not self.runs_on_gpu, "it runs on the CPU alone, as do other regularizers"),
            (self.prox_weight is not None and not proximal, "prox_weight is the L of prox-sinkhorn and prox-ibp"),
            (proximal and not self.anneal, "its outer steps are its annealing, so anneal=False does not apply"),
            (self.recipe and method in ("auto", "exact", "fgm"), "no paper gives it a recipe; leave recipe out"),
            (self.recipe and (other or is_partial), "the papers' recipes are for balanced, entropic transport"),
            (self.recipe and not has_accuracy, "a recipe needs the accuracy as atol, with no rtol and no reg"),
        ]
        for applies, reason in refusals:
            if applies:
                raise InputError(f"Cannot use method={method!r} here: {reason}.")


def _recipe(choice: Choice, survey: Survey, size: int, measures: int | None) -> tuple[float, float, float]:
    """The paper's regularisation, bound on the marginal error, and share of mass for smoothing."""
    accuracy, entropy = choice.goal.atol, math.log(max(size, 2))
    relative = min(accuracy / survey.span, 1.0)
    if measures is not None:  # Stonyakin et al., Algorithm 4 and Theorem 6
        return accuracy / (4 * entropy * (measures if choice.method == "prox-ibp" else 1)), relative / 4, 0.0
    if choice.method in ("apdagd", *_AAM):  # Dvurechensky et al., Algorithm 4 and Section 4
        return accuracy / (5 * entropy), relative / 10, relative / 64 if choice.method in _AAM else 0.0
    # Dvurechensky et al., Algorithm 2; Lin et al., Algorithms 2 and 3; Stonyakin et al., Theorem 5
    return accuracy / (4 * entropy), relative / 16, 0.0 if choice.method == "prox-sinkhorn" else relative / 64


def schedule_for(choice: Choice, survey: Survey, size: int, measures: int | None = None) -> Schedule:
    recipe = _recipe(choice, survey, size, measures)[:2] if choice.recipe else None
    if choice.method.startswith("prox-"):
        return Proximal(choice.goal, survey, choice.prox_weight or (survey.span if recipe else None), recipe)
    unit = 1.0 if choice.regularizer is None else size / (choice.regularizer.modulus * (choice.mass or 1.0))
    return Schedule(choice.goal, survey, choice.anneal, unit, recipe)


def _smoothed(truth: Transport, choice: Choice) -> Transport:
    share = _recipe(choice, truth.survey, max(truth.operator.shape), None)[2] if choice.recipe else 0.0
    if not share:
        return truth
    a, b = ((1 - share) * mass + share / mass.shape[1] for mass in (truth.a, truth.b))
    return replace(truth, a=a, b=b)


def sinkhorn_for(truth: Transport, choice: Choice) -> Sinkhorn:
    return Sinkhorn(_smoothed(truth, choice), truth, choice.method == "auto", choice.dtype)


def _transport_method(truth: Transport, choice: Choice) -> Method:
    name, problem = choice.method, _smoothed(truth, choice)
    if choice.is_scaling:
        return sinkhorn_for(truth, choice)
    if name == "greenkhorn":
        return Greenkhorn(problem, truth)
    if choice.regularizer is None:
        dual_at = partial(gradient.AveragedDual if choice.recipe else EntropicDual, problem)
        return gradient.DualMethod(name, dual_at, truth, choice.anneal and not choice.recipe, choice.recipe)
    name = name if name != "auto" else "apdagd" if problem.partial else "lbfgs"
    other_at = partial(RegularizedDual, problem, regularizer=choice.regularizer, mass=choice.mass or 1.0)
    return gradient.DualMethod(name, other_at, truth, choice.anneal, False)


def transport_solver(
    problem: Transport, choice: Choice, simplex_entries: float, max_iter: int | None, whole: Operator | None = None
) -> Solver:
    """For one problem, with its masses on the host. `max_iter` is the user's.

    For a cost in blocks, `whole` is the same cost in this process, if it can be had.
    """
    whole = whole or problem.operator
    if choice.method == "exact":
        return Exact(problem, choice.goal, max_iter)
    if _stays_put(choice, problem):
        return StayPut(problem, choice.goal)
    if (entries := network.entries(problem.a, problem.b)) <= simplex_entries:
        return Simplex(problem, choice.goal)
    is_large = entries > network.MOST_ENTRIES
    if is_large and choice.may_end_on_a_vertex and not problem.partial and (line := line_form(whole)):
        return InOrder(problem, choice.goal, line)
    if choice.device != CPU and isinstance(problem.operator, LocalOperator):  # blocks see to their own device
        moved = {"a": choice.device.put(problem.a), "b": choice.device.put(problem.b)}
        problem = replace(
            problem, **(moved if choice.is_scaling else {"operator": on_device(problem.operator, choice.device)})
        )
    schedule = schedule_for(choice, problem.survey, max(problem.operator.shape))
    is_plain = choice.method == "auto" and choice.is_scaling and choice.anneal and not problem.partial
    if is_plain and isinstance(whole, PointsOperator):
        return CoarseFirst(sinkhorn_for(problem, choice), schedule, whole)
    return Annealed(_transport_method(problem, choice), schedule)


def barycenter_method(problem: Barycenter, choice: Choice) -> Ibp | AcceleratedIbp:
    if choice.method in _AAM:
        return AcceleratedIbp(problem, backtracking=choice.method == "aam-backtracking")
    return Ibp(problem, choice.method == "auto", choice.dtype)


def simplex_limit(choice: Choice, space: Space) -> float:
    """The most pairs of bins with mass for which ``auto`` takes the network simplex, which is faster there."""
    if not choice.may_end_on_a_vertex:
        return 0
    if not (isinstance(space, Grid) and is_separable(space)) or is_a_line(space):
        return network.MOST_ENTRIES
    # A grid pass is linear in the bins, but the passes grow as the gap shrinks.
    return min(400 * math.prod(space.shape) * 0.01 / max(choice.goal.rtol, 1e-9), network.MOST_ENTRIES)


def _stays_put(choice: Choice, problem: Transport) -> bool:
    plain = choice.method == "auto" and choice.goal.reg is None and not problem.partial
    return plain and problem.survey.vanishes and np.array_equal(problem.a, problem.b)
