"""What the barycenter methods are given, and the bounds that they share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray, finite_or, to_host, total
from dot.chunks import Chunks
from dot.devices import CPU, Device
from dot.geometry.cost_range import CostRange
from dot.kernels import elementwise, history
from dot.later import later
from dot.parts import over_parts
from dot.problems.request import Request
from dot.problems.starts import BarycenterStart
from dot.solvers.barycenter.chunk import BoundTerms, Measures, Read, Write
from dot.solvers.bounds import lower
from dot.solvers.entropic import recipes
from dot.solvers.entropic.annealed import Annealed, AnnealedState, Method
from dot.solvers.problem import Certificate


@dataclass(frozen=True)
class Barycenter:
    chunks: Chunks  # of Measures
    weights: HostArray
    log_open: HostArray  # 0 for each bin of the barycenter, or -inf where some measure can send no mass
    cost_range: CostRange
    request: Request
    start: BarycenterStart | None = None
    support: Any = None  # the cost, in this process, where all measures share a grid or a set of points
    home: Device = CPU  # of the method's own vectors: the chunks' device, if they are in this process

    @property
    def size(self) -> int:
        return len(self.log_open)

    def debiases_at(self, reg: float) -> bool:
        """At a blurry stage d collapses and is slow to recover, so it waits for the last stage, if that is known."""
        return self.request.debias and self.request.goal.reg in (None, reg)

    def debias_part(self, debias_error: float) -> float:
        """A gap can close without d having converged."""
        return 0.0 if self.request.goal.reg is None else debias_error

    def certify(self, reg: float, log_debias: HostArray, debias_error: float) -> list[Certificate]:
        """Bounds from the potentials of the chunks' last pass. The barycenter is their mean column sum."""
        barycenter = self.chunks(Measures.columns, reg)
        barycenter /= total(barycenter)
        terms = self.chunks(Measures.certify, barycenter, finite_or(log_debias, 0.0), reg, self.cost_range)
        return [self.bounds(terms._replace(error=terms.error + debias_error), barycenter, reg)]

    def bounds(self, terms: BoundTerms, barycenter: HostArray, reg: float) -> Certificate:
        cheapest = over_parts(terms.columns.min(), np.minimum)
        bound = float(max(terms.rows + cheapest - lower.ROUNDING * terms.size, self.cost_range.low))
        costs = np.concatenate(terms.costs)
        certified = bool(terms.uncertified == 0)
        return Certificate(
            cost=lower.not_below(self.weights @ costs, bound, certified, terms.size),
            lower=bound,
            repair=float(terms.repair),
            error=float(terms.error),
            reg=reg,
            certified=certified,
            noise=float(terms.noise),
            barycenter=barycenter,
            costs=costs,
        )

    def warm_potentials(self, reg: float) -> tuple[HostArray, HostArray]:
        """Load the start into the chunks. Returns the offset that it needs, and ln d.

        Under other weights the potentials' mean is no longer ln d, and the offset puts that right.
        """
        assert self.start is not None
        mean, earlier_mean = self.chunks(_load_start, self.start, reg, self.log_open)
        log_debias = earlier_mean if self.debiases_at(reg) else np.zeros(self.size)
        return log_debias - mean, log_debias


def _load_start(
    chunk: Measures, start: BarycenterStart, reg: float, log_open: HostArray
) -> tuple[HostArray, HostArray]:
    """Returns the mean of the potentials, and their mean under the earlier weights, which was ln d."""
    v = finite_or(chunk.read(start.read), 0.0)
    earlier_weights = chunk.on_device(start.weights[chunk.first : chunk.first + v.shape[0]])
    scale = (start.reg or 1.0) / reg  # an exact result has its potentials in units of the cost
    chunk.v = v * scale + chunk.on_device(log_open)
    return chunk.mean(v) * scale, to_host(earlier_weights @ v) * (start.reg > 0)


def debias_step(log_debias: Any, log_barycenter: Any, blurred: Any, out: Any = None) -> tuple[Any, Any]:
    """How ln d should change (Janati, Cuturi and Gramfort, 2020), and the L1 distance of d * K d from q."""
    errors = history.totals(elementwise.debias_errors(log_barycenter, log_debias, blurred)[None])
    return elementwise.debias_step(log_barycenter, log_debias, blurred, out=out), later(
        lambda found: float(found[0]), errors
    )


class ChunkedMethod(Method):
    """A method that keeps a row of its state for each measure, in the chunks."""

    problem: Barycenter

    @property
    def is_coarse(self) -> bool:
        """Whether it is on a coarser copy of the problem just now."""
        return False

    def whole_chunks(self) -> Chunks:
        """With the potentials of the last pass, on the problem itself."""
        return self.problem.chunks

    @abstractmethod
    def save(self, state: Any, write: Write) -> Any:
        """Have the chunks write their rows. Returns the state that goes with those."""

    @abstractmethod
    def load(self, state: Any, read: Read) -> None: ...


class BarycenterSolver(Annealed):
    method: ChunkedMethod

    def __init__(self, method: ChunkedMethod, problem: Barycenter) -> None:
        bins = int(over_parts(problem.size))
        schedule = recipes.schedule_for(problem.request, problem.cost_range, bins, len(problem.weights))
        if problem.request.method == "auto":
            schedule.hurry()
        super().__init__(method, schedule, problem.start)

    def _needs_bounds(self, state: AnnealedState) -> bool:
        return not self.method.is_coarse and super()._needs_bounds(state)

    def whole_chunks(self) -> Chunks:
        return self.method.whole_chunks()

    def save(self, state: AnnealedState, write: Write) -> AnnealedState:
        return replace(state, inner=self.method.save(state.inner, write))

    def load(self, state: AnnealedState, read: Read) -> None:
        self.method.load(state.inner, read)
