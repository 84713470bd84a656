"""A method for one regularisation, run under a schedule."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from dot.arrays import HostArray
from dot.errors import JobError
from dot.parallel import limits
from dot.problems.starts import WarmStart
from dot.solvers.entropic.schedule import Schedule, Stage
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, record, stored

MOST_UNATTENDED = 8  # iterations of a GPU between two looks from the host
_FIRST_ATTENDED = 3  # iterations of a stage, which tell how fast its error falls
_CAUTION = 0.7  # of the iterations that this rate says are left


class Method(Protocol):
    """Iterates on a batch of problems, all at one regularisation. Most methods take a batch of one."""

    def begin(self, regs: HostArray, start: Any = None) -> Any:
        """The method's own state, a record."""

    def iterate(self, state: Any, regs: HostArray) -> HostArray:
        """One iteration, after moving to `regs` where they changed. Returns the marginal errors."""

    def attend(self, state: Any, regs: HostArray) -> float:
        """Do what only the host can do before an iteration. Returns the error down to which it need not look again."""
        return math.inf

    def run_unattended(self, state: Any, regs: HostArray, count: int) -> None:
        """Start so many iterations without waiting for any. The next call must be to `iterate`."""
        for _ in range(count):
            self.iterate(state, regs)

    def certify(self, state: Any, problems: HostArray) -> list[Certificate]:
        """Bounds from the last iteration."""


@record("annealed")
class AnnealedState(Progress):
    stage: Stage = stored("stage")
    inner: Any = stored("inner")  # the method's
    polish_until: int = stored("polish_until", default=0)  # see `Goal.aim`


def _anneals(kind: type, state: Progress) -> bool:
    return isinstance(state, AnnealedState) and type(state.inner) is kind


def anneals(kind: type) -> Callable[[Progress], bool]:
    """Tells whether a solver's state is that of a method whose own is of this kind."""
    return partial(_anneals, kind)


class Annealed:
    def __init__(self, method: Method, schedule: Schedule, warm_start: WarmStart | None = None) -> None:
        self.method = method
        self.schedule = schedule
        self.warm_start = warm_start
        self._bounds: tuple[int, Certificate] | None = None
        self._looks: list[tuple[float, int, float]] = []  # the last few of this stage: its reg, an iteration, the error

    @property
    def last_bounds(self) -> Certificate | None:
        return self._bounds and self._bounds[1]

    def start(self) -> AnnealedState:
        stage = self.schedule.first(self.warm_start)
        return AnnealedState(stage=stage, inner=self.method.begin(np.array([stage.reg]), self.warm_start))

    def step(self, state: AnnealedState) -> None:
        stage = state.stage
        if stage.is_new:
            state.inner = self.method.begin(np.array([stage.reg]))
            stage.is_new = False
        regs = np.array([stage.reg])
        if count := self._unattended(state, self.method.attend(state.inner, regs)):
            self.method.run_unattended(state.inner, regs, count)
        error = float(self.method.iterate(state.inner, regs)[0])
        state.iterations += count + 1
        earlier = [
            look for look in self._looks[-_FIRST_ATTENDED:] if look[0] == stage.reg and look[1] < state.iterations
        ]
        self._looks = [*earlier, (stage.reg, state.iterations, error)]
        state.report = {"reg": stage.reg, "marginal_error": error, "cost": math.nan, "lower": math.nan}
        if stage.on_trial:
            self.schedule.judge_start(stage, error)
        if stage.cold_passes is not None:
            stage.is_new = self.schedule.leaps(stage, error)
        elif math.isfinite(error) and (error <= stage.target or state.iterations >= stage.due):
            bounds = self.finish(state) if self._needs_bounds(state) else None
            state.status = self.schedule.advance(stage, state.iterations, error, bounds)

    def _unattended(self, state: AnnealedState, floor: float) -> int:
        """Return the iterations that can run before the next one without the error's reaching `floor` or the target."""
        stage = state.stage
        if floor == math.inf or len(self._looks) <= _FIRST_ATTENDED or stage.on_trial or stage.cold_passes is not None:
            return 0
        (_, first, before), *_, (reg, last, error) = self._looks
        floor = max(floor, stage.target)
        if reg != stage.reg or not (0 < floor < error < math.inf and before > 0):
            return 0
        fall = math.log(before / error) / (last - first)
        wanted = _CAUTION * math.log(error / floor) / fall if fall > 0 else math.inf
        left = min(stage.due, self.schedule.last_iteration) - state.iterations
        return max(int(min(wanted, left, last - first, MOST_UNATTENDED)) - 1, 0)

    def _needs_bounds(self, state: AnnealedState) -> bool:
        return self.schedule.needs_bounds(state.stage, state.iterations)

    def finish(self, state: AnnealedState) -> Certificate:
        if self._bounds is None or self._bounds[0] != state.iterations:
            with limits.current().naming("evaluating the bounds"):
                self._bounds = state.iterations, self.method.certify(state.inner, np.arange(1))[0]
        bounds = self._bounds[1]
        if math.isnan(bounds.cost) or math.isnan(bounds.lower):
            raise JobError("The bounds are not numbers. The costs or reg may be too large or small for float64.")
        state.report |= {name: bounds.report()[name] for name in ("cost", "lower")}
        return bounds
