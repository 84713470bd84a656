"""What is asked of a solver: an accuracy, a method, and the options of that method."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, GPU, Device
from dot.arrays.functions import normalised
from dot.errors import InputError
from dot.geometry.cost_range import CostRange
from dot.problems.marginals import AtMost, Equal, Marginal, Penalised
from dot.problems.regularizers import Regularizer

if TYPE_CHECKING:
    from dot.problems.options import Accuracy, Options

MAX_ITER = 100_000
RTOL = 0.01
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

    @classmethod
    def of(cls, accuracy: "Accuracy", default_tol: float, blurs_by_default: bool = False) -> "Goal":
        """Return the goal that the user has asked for. If there is none, it is a gap unless `blurs_by_default`."""
        if not accuracy.wants_gap and (accuracy.reg is not None or blurs_by_default):
            return cls(reg=accuracy.reg or math.nan, tol=accuracy.tol or default_tol)
        if accuracy.tol is not None:
            raise InputError("The option tol belongs to reg. Give reg too, or ask for an accuracy with rtol.")
        return cls(rtol=accuracy.rtol or (0.0 if accuracy.atol else RTOL), atol=accuracy.atol)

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
    alpha: float | None = None  # the weight of the inner distances; None unless the measures are shapes

    @classmethod
    def of(cls, options: "Options", goal: Goal, anneals_by_default: bool = True, **more: Any) -> "Request":
        """Return what the options ask for. With ``device="auto"`` it is for the CPU, until the workers are known."""
        accuracy, rho = options.accuracy, options.unbalanced
        if accuracy.anneal is False and goal.reg is None and not accuracy.recipe:
            raise InputError("Solving to rtol or atol needs annealing. Give reg, or leave anneal out.")
        if rho and more.get("mass") is not None:
            raise InputError("The options unbalanced and mass are two ways to say how much mass moves. Leave one out.")
        if rho and options.debias and rho[0] != rho[1]:
            raise InputError(
                "debias=True needs one rho for both sides. With two, the cost from a to b is not that from b to a, "
                "and the costs of each with itself do not take out its bias."
            )
        if rho and min(rho) == math.inf:
            raise InputError(
                "With rho infinite on both sides, nothing is unbalanced. Leave the option out; or give mass, "
                "to keep the masses as they are."
            )
        return cls(
            unbalanced=rho,
            method=accuracy.method,
            goal=goal,
            anneal=anneals_by_default if accuracy.anneal is None else bool(accuracy.anneal),
            recipe=bool(accuracy.recipe),
            prox_weight=accuracy.prox_weight,
            dtype=accuracy.dtype or "auto",
            device=GPU if options.resources.device == "gpu" else CPU,
            debias=bool(options.debias),
            density=bool(options.density),
            max_iter=options.limits.max_iter,
            **more,
        )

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
