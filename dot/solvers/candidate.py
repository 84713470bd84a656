"""How a solver presents itself to `select`: what it can do, how long it would take, and how it is built."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays.devices import CPU, GPU
from dot.geometry.build import is_a_line, is_a_network, is_compiled, is_separable, is_squared, steps_of
from dot.geometry.geodesic import MOST_HELD
from dot.geometry.spaces import Space, stored_entries
from dot.problems.request import Request
from dot.problems.starts import TransportStart
from dot.solvers.problem import Transport
from dot.solvers.state import Progress, Solver

# Rough speeds of one core. They choose among solvers and among chunks, and promise nothing.
_GRID_SECONDS = 1.2e-8  # per bin and axis
_PAIR_SECONDS = 1.5e-9  # per pair of bins
_AXIS_SECONDS = 5e-11  # per pair of bins and dimension
_ENTRY_SECONDS = 2e-8  # per entry of a sparse cost
_PRODUCT_SECONDS = 1.5e-10  # per pair of bins, for each further row of a batch
_IN_REACH = 1500  # bins of such a space that a pass looks at for each output
GPU_SPEED = 500  # of a pass, against one core
_LAUNCH_SECONDS = 3e-4  # that a pass on a GPU takes however small it is


@dataclass(frozen=True)
class SpaceTraits:
    """What the time of a solve depends on in a space. Unlike that, it is small enough to send with every task."""

    sizes: tuple[int, int]
    dimensions: int  # of the points; 0 for a matrix
    separable_shape: tuple[int, ...] | None  # of a grid whose pass goes one axis at a time
    is_compiled: bool
    calls_function: bool
    is_a_line: bool
    stored_entries: int | None  # of a sparse cost
    is_a_network: bool  # a grid on which flows between near bins give the costs: see `geometry.stencil`
    diffuses: bool  # the cost is the squared distance, in few dimensions: see `entropic.diffusion`
    has_neighbours: bool = False  # it is a `Domain`
    has_paths: bool = False  # whose costs must be searched for
    steps: tuple[float, ...] = ()  # the spacing of a grid along its axes of several bins, unless it is periodic

    @classmethod
    def of(cls, space: Space) -> "SpaceTraits":
        return cls(
            sizes=space.sizes,
            dimensions=space.coordinate_count,
            separable_shape=space.sides[0] if is_separable(space) else None,
            is_compiled=is_compiled(space),
            calls_function=space.cost_name == "function",
            is_a_line=is_a_line(space),
            stored_entries=stored_entries(space),
            is_a_network=is_a_network(space),
            diffuses=is_squared(space) and (space.is_grid or space.coordinate_count <= 3),
            has_neighbours=space.domain is not None,
            has_paths=space.has_paths,
            steps=steps_of(space),
        )

    @property
    def is_nonnegative(self) -> bool:
        """Whether it is known, without reading the costs, that none is below zero."""
        return self.is_compiled or self.has_neighbours

    @property
    def device_bytes(self) -> float:
        """Of the distances between all vertices, which a GPU holds where the host would search for them."""
        return 8.0 * math.prod(self.sizes) * self.has_paths

    def pass_work(self, rows: int = 1) -> tuple[float, float]:
        """Operations and seconds for one pass, both ways, with a batch of `rows`."""
        n, k = self.sizes
        if (shape := self.separable_shape) is not None:
            return 2.0 * rows * n * sum(shape), 2 * rows * n * len(shape) * _GRID_SECONDS
        if self.has_neighbours:
            pairs = 2.0 * rows * n * min(k, _IN_REACH)
            return pairs, pairs * _PAIR_SECONDS * (10 if self.has_paths and n > MOST_HELD else 1)
        if (entries := self.stored_entries) is not None:
            return 2.0 * rows * entries, 2 * rows * entries * _ENTRY_SECONDS
        return 2.0 * rows * n * k, 2 * n * k * (
            _PAIR_SECONDS + self.dimensions * _AXIS_SECONDS + (rows - 1) * _PRODUCT_SECONDS
        )


@dataclass(frozen=True)
class Outline:
    """What is known of a problem before it is solved. For many pairs, the last three are arrays."""

    request: Request
    geometry: SpaceTraits  # for pairs of clouds, that of the largest; for a barycenter, that of the first measure
    measures: int = 1  # of a barycenter
    has_start: bool = False
    rows: Any = 0  # the bins that have mass
    columns: Any = 0
    stays_put: Any = False  # the measures are equal, and no move costs less than staying

    @property
    def entries(self) -> Any:
        return np.multiply(self.rows, self.columns, dtype=float)

    @property
    def core_seconds(self) -> float:
        """Of a pass on one core."""
        return self.geometry.pass_work(self.measures)[1]

    @property
    def pass_seconds(self) -> float:
        """Of a pass on the request's device."""
        return self.core_seconds / GPU_SPEED + _LAUNCH_SECONDS if self.request.device == GPU else self.core_seconds

    @property
    def passes(self) -> float:
        """How many a scaling method typically needs. They grow as the gap shrinks."""
        goal = self.request.goal
        return 500 * (1.0 if goal.reg is not None else 0.01 / max(goal.rtol, 1e-9))


@dataclass(frozen=True)
class Placement:
    memory: float = math.inf  # bytes for one solve
    in_blocks: bool = False  # the cost must stay in blocks
    in_parts: bool = False  # the vectors are Dask arrays


@dataclass(frozen=True)
class Instance:
    """What a transport solver is built from."""

    problem: Transport
    request: Request
    start: TransportStart | None = None
    patience: float | None = math.inf  # iterations after which the sparse simplex would have been faster, if it can run


@dataclass(frozen=True, kw_only=True)
class Candidate:
    name: str  # what `result.solver` shows
    method: str = "auto"  # the option that asks for it; those of "auto" compete
    sequel: str = "highs"  # the solver that may take a barycenter over from it
    build: Callable[[Any], Solver]
    resumes: Callable[[Progress], bool]  # whether a checkpoint's state is this solver's
    seconds: Callable[[Outline], Any]  # on one core; inf where it does not apply
    dense_bytes: Callable[[Outline], Any] | None = None  # for a solver that needs all costs in one place
    copies: float = 0.0  # for a barycenter, what it keeps of each measure, in copies of that

    more_copies: Callable[[Outline], float] | None = None  # that depend on the problem
    takes_reg: bool = True
    takes_entropy: bool = True
    takes_regularizer: bool = False
    takes_partial: bool = True
    takes_unbalanced: bool = False
    takes_shapes: bool = False  # and nothing else
    takes_float32: bool = False
    takes_start: bool = True
    takes_blocks: bool = True
    takes_parts: bool = False
    runs_on_gpu: bool = False
    keeps_device: bool = False  # it takes masses that are on a GPU already
    launch_seconds: float = _LAUNCH_SECONDS  # of one of its iterations on a GPU, however small
    is_a_loop: bool = False  # it solves many pairs in one call
    has_recipe: bool = False
    is_proximal: bool = False

    def takes_gpu(self, request: Request) -> bool:
        return self.runs_on_gpu and request.regularizer is None

    def objection(self, request: Request) -> str | None:
        """Why it cannot serve this request, if so."""
        goal = request.goal
        has_reg = goal.reg is not None
        is_other = request.regularizer is not None
        is_partial = request.mass is not None
        if self.takes_shapes != (request.alpha is not None):
            return "it is for shapes" if self.takes_shapes else "it needs a ground cost, which shapes do not have"
        if has_reg and not self.takes_reg:
            return "it solves the unregularised problem, so it takes no reg"
        if is_other and not self.takes_regularizer:
            return "only entropy gives it exact steps; use auto or apdagd"
        if not is_other and not self.takes_entropy:
            return "it is for regularisers other than entropy"
        if is_partial and not self.takes_partial:
            return "it cannot keep the inequalities of partial transport"
        if request.unbalanced is not None and not self.takes_unbalanced:
            return "it needs balanced masses; unbalanced problems are for auto and sinkhorn, with entropy"
        if request.unbalanced is not None and request.recipe:
            return "no paper gives unbalanced problems a recipe"
        if request.dtype == "float32" and not self.takes_float32:
            return "it needs float64; float32 is for auto, sinkhorn, prox-sinkhorn, ibp and prox-ibp, with entropy"
        if request.method != "auto" and request.device != CPU and not self.takes_gpu(request):
            return "it runs on the CPU alone, as do other regularizers"
        if request.prox_weight is not None and not self.is_proximal:
            return "prox_weight is the L of prox-sinkhorn and prox-ibp"
        if self.is_proximal and not request.anneal:
            return "its outer steps are its annealing, so anneal=False does not apply"
        if not request.recipe:
            return None
        if not self.has_recipe:
            return "no paper gives it a recipe; leave recipe out"
        if is_other or is_partial:
            return "the papers' recipes are for balanced, entropic transport"
        return "a recipe needs the accuracy as atol, with no rtol and no reg" if has_reg or goal.rtol else None
