"""What is asked of a solver: an accuracy, a method, and the options of that method."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.arrays.functions import normalised
from dot.errors import InputError
from dot.geometry.cost_range import CostRange
from dot.problems.marginals import AtMost, Equal, Marginal, Penalised
from dot.problems.regularizers import Regularizer

MAX_ITER = 100_000
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Goal:
    """With `reg`, a marginal error of `tol` at that regularisation; without, a gap.

    A `reg` that depends on the costs is NaN until the request is `scaled`, which also sets `zero`.
    """

    reg: float | None = None
    tol: float = 0.0
    aim: float | None = None  # an error below `tol` that is worth some more passes
    rtol: float = 0.0
    atol: float | None = None
    zero: float = 0.0  # a cost below this is rounding even of the least move

    def allowed_gap(self, cost: Any) -> Any:
        return (self.atol or 0.0) + self.rtol * abs(cost)

    def accepts(self, cost: Any, lower: Any, moves: Any = 0.0, mass: Any = 1.0) -> Any:
        """Whether bounds are close enough, or else both zero to rounding for a plan of this `mass` and `moves`."""
        is_zero = np.maximum(np.abs(cost), np.abs(lower)) <= np.maximum(self.zero * mass, _ROUNDING * moves)
        with np.errstate(invalid="ignore"):
            return np.isfinite(cost) & ((cost - lower <= self.allowed_gap(cost)) | is_zero)


@dataclass(frozen=True)
class Request:
    method: str
    goal: Goal
    anneal: bool = True
    recipe: bool = False
    prox_weight: float | None = None
    dtype: str = "auto"  # the user's; or "mixed", for passes with a `geometry.single_kernel`
    device: Device = CPU
    pricing: Device = CPU  # where the host's simplex prices its arcs
    debias: bool = False
    density: bool = False  # the values are per area
    regularizer: Regularizer | None = None  # None is entropy
    mass: float | None = None
    unbalanced: tuple[float, float] | None = None  # rho for the rows, and for the columns
    max_iter: int | None = None  # the user's

    @property
    def keeps_masses(self) -> bool:
        """Whether they are taken as given, and not scaled to one."""
        return self.mass is not None or self.unbalanced is not None

    @property
    def may_end_on_a_vertex(self) -> bool:
        """Whether the sparse simplex may take over."""
        return self.goal.reg is None and not self.recipe and self.unbalanced is None

    def shares(self, masses: HostArray) -> HostArray:
        """Rows of masses as `marginals` takes them."""
        if self.mass is not None:
            # No bin can move more than all; and a total that misses the mass by rounding is meant to equal it.
            return np.minimum(masses / np.minimum(self.mass, masses.sum(axis=-1, keepdims=True)), 1)
        return masses if self.unbalanced else normalised(masses)

    def marginals(self, a: HostArray, b: HostArray) -> tuple[Marginal, Marginal]:
        if self.unbalanced is not None:
            return Penalised.of(a, self.unbalanced[0]), Penalised.of(b, self.unbalanced[1])
        kind = Equal if self.mass is None else AtMost
        return kind(a), kind(b)

    def scaled(self, cost_range: CostRange, default_reg: float = math.nan) -> "Request":
        """With the numbers filled in that depend on the costs."""
        goal = self.goal
        if goal.reg is not None and math.isnan(goal.reg):
            goal = replace(goal, reg=default_reg)
        if goal.reg is not None and self.regularizer is None and goal.reg < 1e-15 * cost_range.cell:
            raise InputError(
                f"reg={goal.reg:g} is below the rounding of these costs. For the unregularised problem, give rtol."
            )
        # Where the spacings are very uneven, the rounding of a mass along the widest costs more than that.
        uneven = min(1e-15 * cost_range.high, 1e-5 * cost_range.least) if cost_range.is_regular else 0.0
        return replace(self, goal=replace(goal, zero=max(_ROUNDING * cost_range.least, uneven)))

    def settings(self) -> dict[str, Any]:
        """What makes two jobs the same, under the names of the store format. None means chosen from the costs."""
        goal = self.goal
        asked = {"rtol": goal.rtol, "atol": goal.atol} if goal.reg is None else {"reg": goal.reg, "tol": goal.tol}
        return {
            **dict.fromkeys(("reg", "tol", "rtol", "atol")),
            **{name: value for name, value in asked.items() if value is not None and not math.isnan(value)},
            "method": self.method,
            "anneal": self.anneal,
            "recipe": self.recipe,
            "prox_weight": self.prox_weight,
            "mass": self.mass,
            "unbalanced": self.unbalanced and [rho if rho < math.inf else "inf" for rho in self.unbalanced],
            "debias": self.debias,
            **({"density": True} if self.density else {}),
        }
