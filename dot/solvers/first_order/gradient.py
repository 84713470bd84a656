"""Accelerated gradient methods."""

import math
from typing import Any, Protocol

from dot.arrays import HostArray
from dot.errors import JobError
from dot.solvers.first_order.problem import Problem, averaged, rounding
from dot.solvers.first_order.setups import Setup
from dot.solvers.state import record, stored


@record("run")
class Run:
    """The state that all these methods share."""

    point: Any = stored("point")  # the iterate that the method's theorem is about
    weight: float = stored("weight", default=0.0)  # the sum of the step sizes
    average: Any = stored("average", default=None)  # of the primal points
    # Momentum now points uphill, and a restart would help (O'Donoghue and Candès, 2015).
    overshot: bool = stored("overshot", default=False)
    probe: Any = None  # where the problem was last evaluated
    evaluation: Any = None


@record("fast gradient")
class FastRun(Run):
    following: Any = stored("following")
    anchor: Any = stored("anchor")
    count: int = stored("count", default=0)


@record("adaptive gradient")
class AdaptiveRun(Run):
    anchor: Any = stored("anchor")
    lipschitz: float = stored("lipschitz")


class GradientMethod(Protocol):
    def start(self, point: Any) -> Run: ...

    def step(self, state: Any) -> None: ...


def restarted_if_overshot(method: GradientMethod, run: Run) -> Run:
    """Drops the momentum, but not what was learnt of the Lipschitz constant."""
    if not run.overshot:
        return run
    fresh = method.start(run.point)
    if isinstance(fresh, AdaptiveRun) and isinstance(run, AdaptiveRun):
        fresh.lipschitz = run.lipschitz
    return fresh


def doubled(lipschitz: float) -> float:
    if lipschitz > 1e300:
        raise JobError("The line search failed: the function is not finite, or the gradient is not its own.")
    return 2 * lipschitz


def halved(lipschitz: float) -> float:
    return max(lipschitz / 2, 1e-100)


def step_size(lipschitz: float, weight: float) -> float:
    """The positive root of ``lipschitz * size**2 = weight + size``."""
    return (1 + math.sqrt(1 + 4 * lipschitz * weight)) / (2 * lipschitz)


class FastGradient:
    """Algorithm 1 of Chernov, Dvurechensky and Gasnikov (2016), with weights (k + 1) / 2."""

    def __init__(self, problem: Problem, lipschitz: float) -> None:
        self.problem = problem
        self.lipschitz = lipschitz

    def start(self, point: HostArray) -> FastRun:
        return FastRun(point=point, following=point, anchor=point)

    def step(self, state: FastRun) -> None:
        problem = self.problem
        probe = state.following
        evaluation = problem.evaluate(probe)
        move = evaluation.gradient / self.lipschitz
        size = (state.count + 1) / 2
        point = problem.project(probe - move)
        state.overshot = problem.inner(probe - point, point - state.point) > 0
        state.anchor = state.anchor - size * move
        state.weight += size
        state.average = averaged(state.average, problem.primal(probe, evaluation), size / state.weight)
        share = (size + 0.5) / (state.weight + size + 0.5)
        state.following = point + share * (problem.project(state.anchor) - point)
        state.point = point
        state.probe = probe
        state.evaluation = evaluation
        state.count = state.count + 1


class AdaptiveGradient:
    """Adaptive accelerated gradient descent in a proximal set-up.

    This is AAGD of Dvurechensky, Gasnikov and Kroshnin (2018, supplement, Algorithm 1). On a dual
    problem it is their APDAGD, and with the max norm it is APDAMD of Lin, Ho and Jordan (2019).
    """

    def __init__(self, problem: Problem, setup: Setup, lipschitz: float = 1.0) -> None:
        self.problem = problem
        self.setup = setup
        self.lipschitz = lipschitz

    def start(self, point: HostArray) -> AdaptiveRun:
        return AdaptiveRun(point=point, anchor=point, lipschitz=self.lipschitz)

    def step(self, state: AdaptiveRun) -> None:
        problem = self.problem
        lipschitz = state.lipschitz
        while True:
            size = step_size(lipschitz / self.setup.modulus, state.weight)
            share = size / (state.weight + size)
            probe = state.point + share * (state.anchor - state.point)
            before = problem.evaluate(probe)
            anchor = self.setup.step(state.anchor, size * before.gradient)
            point = state.point + share * (anchor - state.point)
            after = problem.evaluate(point)
            move = point - probe
            excess = after.value - before.value - problem.inner(before.gradient, move)
            if abs(excess) <= rounding(before.value):
                excess = problem.inner(after.gradient - before.gradient, move) / 2
            if excess <= lipschitz / 2 * self.setup.norm(move) ** 2:
                break
            lipschitz = doubled(lipschitz)
        state.overshot = problem.inner(move, point - state.point) < 0
        state.weight += size
        state.average = averaged(state.average, problem.primal(probe, before), share)
        state.point = state.probe = point
        state.anchor = anchor
        state.evaluation = after
        state.lipschitz = halved(lipschitz)
