"""L-BFGS (Nocedal, 1980) for a convex function, one step at a time.

SciPy's cannot be stepped or checkpointed, and stops when values no longer differ. This line
search reads only slopes, so it goes on to a gradient near rounding.
"""

from dot.arrays import HostArray
from dot.solvers.first_order.gradient import Run
from dot.solvers.first_order.problem import Problem
from dot.solvers.state import record, stored

_MEMORY = 12
_MOST_TRIALS = 50


@record("quasi-newton")
class QuasiNewtonRun(Run):
    moves: list[HostArray] = stored("moves", factory=list)
    changes: list[HostArray] = stored("changes", factory=list)  # of the gradient, over each move


class QuasiNewton:
    def __init__(self, problem: Problem, lipschitz: float) -> None:
        self.problem = problem
        self.lipschitz = lipschitz

    def start(self, point: HostArray) -> QuasiNewtonRun:
        return QuasiNewtonRun(point=point)

    def _direction(self, state: QuasiNewtonRun) -> HostArray:
        direction = -state.evaluation.gradient
        shares = []
        pairs = list(zip(state.moves, state.changes, strict=True))
        for move, change in reversed(pairs):
            shares.append(move @ direction / (move @ change))
            direction = direction - shares[-1] * change
        scale = 1 / self.lipschitz  # of the first guess at the inverse Hessian
        if pairs:
            move, change = pairs[-1]
            scale = move @ change / (change @ change)
        direction = direction * scale
        for move, change in pairs:
            direction = direction + (shares.pop() - change @ direction / (move @ change)) * move
        return direction

    def step(self, state: QuasiNewtonRun) -> None:
        state.evaluation = before = state.evaluation or self.problem.evaluate(state.point)
        direction = self._direction(state)
        descent = before.gradient @ direction
        low = 0.0
        high = None
        size = 1.0
        for _ in range(_MOST_TRIALS):
            point = state.point + size * direction
            after = self.problem.evaluate(point)
            slope = after.gradient @ direction
            if not descent < 0 or 0.9 * descent <= slope <= -0.3 * descent:
                break
            low, high = (size, high) if slope < 0 else (low, size)
            size = 4 * low if high is None else low + 0.4 * (high - low)
        move = point - state.point
        change = after.gradient - before.gradient
        useful = move @ change > 1e-200
        state.moves = [*state.moves, move][-_MEMORY:] if useful else []
        state.changes = [*state.changes, change][-_MEMORY:] if useful else []
        state.point = state.probe = point
        state.evaluation = after
