"""Accelerated gradient methods.

The state of each has `point`, the iterate that its theorem is about; `probe` and `evaluation`, the
last point where the problem was evaluated; `average`, the primal average; and `overshot`, which
says that momentum now points uphill (O'Donoghue and Candès, 2015) and a restart would help.
"""

import math
from typing import Any, Protocol

from dot.arrays import Array
from dot.errors import JobError
from dot.optimize.problem import Problem, averaged, rounding
from dot.optimize.setups import Setup
from dot.state import State


class Method(Protocol):
    def start(self, point: Any) -> State: ...

    def step(self, state: State) -> None: ...


def fresh(point: Any, **entries: Any) -> State:
    return State(point=point, weight=0.0, average=None, overshot=False, **entries)


def restart_if_overshot(method: Method, state: State) -> None:
    if state.overshot:
        learnt = {name: value for name, value in vars(state).items() if name == "lipschitz"}
        vars(state).update(vars(method.start(state.point)) | learnt)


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
        self.problem, self.lipschitz = problem, lipschitz

    def start(self, point: Array) -> State:
        return fresh(point, following=point, anchor=point, count=0)

    def step(self, state: State) -> None:
        problem, probe = self.problem, state.following
        evaluation = problem.evaluate(probe)
        move, size = evaluation.gradient / self.lipschitz, (state.count + 1) / 2
        point = problem.project(probe - move)
        state.overshot = problem.inner(probe - point, point - state.point) > 0
        state.anchor = state.anchor - size * move
        state.weight += size
        state.average = averaged(state.average, problem.primal(probe, evaluation), size / state.weight)
        share = (size + 0.5) / (state.weight + size + 0.5)
        state.following = point + share * (problem.project(state.anchor) - point)
        state.point, state.probe, state.evaluation, state.count = point, probe, evaluation, state.count + 1


class AdaptiveGradient:
    """Adaptive accelerated gradient descent in a proximal set-up.

    This is AAGD of Dvurechensky, Gasnikov and Kroshnin (2018, supplement, Algorithm 1). On a dual
    problem it is their APDAGD, and with the max norm it is APDAMD of Lin, Ho and Jordan (2019).
    """

    def __init__(self, problem: Problem, setup: Setup, lipschitz: float = 1.0) -> None:
        self.problem, self.setup, self.lipschitz = problem, setup, lipschitz

    def start(self, point: Array) -> State:
        return fresh(point, anchor=point, lipschitz=self.lipschitz)

    def step(self, state: State) -> None:
        problem, lipschitz = self.problem, state.lipschitz
        while True:
            size = step_size(lipschitz / self.setup.modulus, state.weight)
            share = size / (state.weight + size)
            probe = state.point + share * (state.anchor - state.point)
            before = problem.evaluate(probe)
            anchor = self.setup.step(state.anchor, size * before.gradient)
            point = state.point + share * (anchor - state.point)
            after, move = problem.evaluate(point), point - probe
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
        state.anchor, state.evaluation, state.lipschitz = anchor, after, halved(lipschitz)
