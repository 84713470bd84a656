"""The result of `dot.transport`."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dot.errors import InputError, require_choice
from dot.geometry.grid import coordinates
from dot.geometry.spaces import Grid, Numbers, Points, Space, areas_of, resolved
from dot.geometry.values import numbers
from dot.io import domain_plots, figures, plots
from dot.io.collection import Collection, bin_names, coordinate_names, has_clouds, shape_of
from dot.io.words import axis_of
from dot.problems.starts import TransportStart
from dot.results import gradients
from dot.results.base import Bounded, Floats, Path, as_distance
from dot.results.plan_view import PlanView
from dot.solvers.problem import Entries, TransportPlan

if TYPE_CHECKING:
    import dask.array
    import scipy.sparse
    from matplotlib.figure import Figure

DIMENSIONS = (
    {name: ["bin_a"] for name in ("mass_a", "potential_a", "plan_u", "plan_patch_a")}
    | {name: ["bin_b"] for name in ("mass_b", "potential_b", "plan_v", "plan_patch_b", "position_b")}
    | {name: ["entry"] for name in ("plan_rows", "plan_columns", "plan_masses")}
    | {"points_a": ["bin_a", "coordinate"], "points_b": ["bin_b", "coordinate"], "label": ["measure"]}
)
# What a debiased result keeps of the solve from each measure to itself, under the prefix "self_a_" or "self_b_".
SELF_TERM = [name for name in DIMENSIONS if name.startswith(("potential_", "plan_"))] + ["reg"]
DIMENSIONS |= {
    f"self_{side}_{name}": [f"entry_{side}" if DIMENSIONS[name] == ["entry"] else f"bin_{side}"]
    for side in "ab"
    for name in SELF_TERM[:-1]
}
_PLAN_PIXELS = 400
_MOST_LINES = 600


def plan_variables(plan: TransportPlan) -> dict[str, Any]:
    variables = dict(zip(("plan_rows", "plan_columns", "plan_masses"), plan.entries, strict=True))
    if plan.reg:
        variables |= {
            "plan_u": plan.u,
            "plan_v": plan.v,
            "plan_patch_a": plan.patch_rows,
            "plan_patch_b": plan.patch_columns,
        }
    return variables


def origins_of(sides: tuple[Collection, Collection]) -> dict[str, Any]:
    """What the inputs say of their bins, for the plot."""
    first = sides[0]
    if len(shape_of(first, 0)) == 1 and not has_clouds(first):
        names = [bin_names(side).get(0) for side in sides]
        return {"bin_names": [own and list(own) for own in names]} if any(names) else {}
    axes = coordinate_names(first)
    if not axes or (not has_clouds(first) and not any(axis_of(name) for name in axes)):
        return {}
    ends = [[float(values[0]), float(values[-1])] for values in first._axes.values()]
    return {"coordinate_names": list(axes), "coordinate_ends": ends}


class TransportResult(Bounded):
    """What `dot.transport` returns. It adds to the bounds of `Bounded`:

    Attributes
    ----------
    distance : float
        The root of `cost`, where that is a power of a distance, as "sqeuclidean" is; else `cost`.
    potentials : pair of arrays
        f and g, shaped like `a` and `b`, in units of the cost. With `reg` and entropy, the plan before
        rounding is ``exp((f + g - C) / reg)``, and they are -inf on empty bins. Otherwise they are
        the feasible point that gives `lower`.
    plan : dask.array.Array of shape (n, k)
        The plan whose cost is `cost`.
    sparse_plan : scipy.sparse.csr_array
        The same, where it is sparse: from a simplex method, or a regulariser other than entropy.
    objective : float
        The regularised value.
    divergence : float or None
        With ``debias=True``, the Sinkhorn divergence.
    """

    _kind = "transport"

    def __init__(
        self, variables: Mapping[str, Any], description: Mapping[str, Any], space: Space | None = None
    ) -> None:
        super().__init__(variables, description)
        settings = self._settings
        if space is None and self._domain is not None:
            space = resolved(self._domain)
        elif space is None and settings["shape"] is not None:
            space = Grid(settings["shape"], settings["spacing"], settings["cost"], settings.get("periodic") or False)
        elif space is None and "points_a" in variables:
            space = Points(variables["points_a"], variables["points_b"], settings["cost"])
        self._space = space

    @cached_property
    def _as_given(self) -> Any:
        """The variables have the bins of `b` in the order of those of `a`. This index puts them back."""
        positions = self._array("position_b")
        return slice(None) if positions is None else np.argsort(positions)

    @property
    def potentials(self) -> tuple[Floats, Floats]:
        f, g = (self._ready(self._array(f"potential_{side}")) for side in "ab")
        return f.reshape(self._layout["shapes"][0]), g[self._as_given].reshape(self._layout["shapes"][1])

    @property
    def distance(self) -> float:
        return float(as_distance(self.cost, self._settings["cost"]))

    @property
    def objective(self) -> float:
        return self._number("objective")

    @property
    def divergence(self) -> float | None:
        return self._number("divergence") if self._settings["debias"] else None

    @cached_property
    def _view(self) -> PlanView:
        entries = Entries(*(self._ready(self._array(f"plan_{name}")) for name in Entries._fields))
        dense = [self._array(f"plan_{name}") for name in ("u", "v", "patch_a", "patch_b")]
        plan = TransportPlan(entries) if dense[0] is None else TransportPlan(entries, self.reg, *dense)
        n, k = map(math.prod, self._layout["shapes"])
        return PlanView(plan, self._settings["mass"] or 1.0, (n, k), self._space)

    @property
    def plan(self) -> "dask.array.Array":
        return self._view.lazy()[:, self._as_given]

    @property
    def sparse_plan(self) -> "scipy.sparse.csr_array":
        if self._view.plan.reg:
            raise InputError("An entropic plan is not sparse. Use `plan`, or solve with regularizer='l2'.")
        return self._view.sparse[:, self._as_given]

    def apply(self, values: Numbers) -> Floats:
        """The plan times `values`, which has one number or one row for each bin of `b`."""
        values = numbers(values, "the values")
        rows, columns = map(tuple, self._layout["shapes"])
        size = math.prod(columns)
        if values.shape[: len(columns)] == columns:
            shape = rows + values.shape[len(columns) :]
        elif values.shape[:1] == (size,):
            shape = (math.prod(rows), *values.shape[1:])
        else:
            raise InputError(f"Expected values with {size} rows, one per bin of b, but their shape is {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError("Expected the values to be finite.")
        positions = self._variables.get("position_b", slice(None))
        return self._view.times(values.reshape(size, -1)[positions]).reshape(shape)

    def gradient(self, of: Literal["a", "b", "x", "y"]) -> Floats:
        """The gradient of the value: of `divergence` with ``debias=True``, of `objective` with `reg`, else of `cost`.

        It is as accurate as the solve. Without `reg` the value has kinks, at which this is one subgradient.

        Parameters
        ----------
        of : {"a", "b", "x", "y"}
            The weights of either measure, as they were given, or the points of either.

        Returns
        -------
        array
            Shaped like those. With `reg`, it is -inf in the weight of an empty bin, unless it is debiased.

        Raises
        ------
        InputError
            For the points of a grid, a matrix or a cost function, and for the weights of a partial transport.

        Examples
        --------
        >>> import dot
        >>> dot.transport(dot.Cloud([0, 1]), dot.Cloud([3, 5])).gradient("x").ravel().tolist()
        [-3.0, -4.0]
        """
        require_choice("gradient", of, "abxy")
        side = "abxy".index(of) % 2
        found = self._in_weights(side) if of in "ab" else gradients.in_points(self._view, side)
        if self._settings["debias"] and of in "xy":
            own = self._self_term(side)._view
            found = found - (gradients.in_points(own, 0) + gradients.in_points(own, 1)) / 2
        if of in "ab" and self._settings.get("density") and self._space is not None:
            found = found * areas_of(self._space)
        found = found[self._as_given] if side else found
        return found.reshape(self._layout["shapes"][side]) if of in "ab" else found

    def _self_term(self, side: int) -> "TransportResult":
        prefix = f"self_{'ab'[side]}_"
        if f"{prefix}reg" not in self._variables:
            raise InputError("This result lacks the solves of each measure with itself. Solve it again, to the end.")
        variables = {
            name.removeprefix(prefix): self._array(name) for name in self._variables if name.startswith(prefix)
        }
        space = self._space
        if isinstance(space, Points):
            space = Points((space.x, space.y)[side], cost=space.cost)
        layout = self._layout | {"shapes": [self._layout["shapes"][side]] * 2}
        return TransportResult(variables, {"settings": self._settings | {"debias": False}, "layout": layout}, space)

    def _soft_potential(self, side: int) -> Floats:
        """Less ``reg * ln(mass)``, which cancels in a divergence. So it is finite on empty bins too."""
        if self._settings["reg"] is None:
            return self._array(f"potential_{'ab'[side]}")
        other = self._array(f"potential_{'ba'[side]}")[None] / self.reg
        return -self.reg * self._view._operator.logsumexp(other, self.reg, 1 - side)[0]

    def _in_weights(self, side: int) -> Floats:
        if self._settings["mass"] is not None:
            raise InputError("A partial transport has no gradient in the weights here, only in the points.")
        if (masses := self._array(f"mass_{'ab'[side]}")) is None:
            raise InputError("This result does not hold its masses: it is unfinished, split, or of an early release.")
        potential = self._array(f"potential_{'ab'[side]}")
        rho = (given := self._settings.get("unbalanced")) and float(given[side])
        if not self._settings["debias"]:
            return gradients.in_weights(potential, masses, rho)
        own = self._self_term(side)
        debiased = self._soft_potential(side) - (own._soft_potential(0) + own._soft_potential(1)) / 2
        if rho is None:
            return gradients.in_weights(debiased, masses, None)
        itself = (own._array("potential_a") + own._array("potential_b")) / 2
        with np.errstate(invalid="ignore"):  # at an empty bin both are infinite, and one outgrows the other
            found = gradients.in_weights(potential, masses, rho) - gradients.in_weights(itself, masses, rho)
        return np.where(np.isnan(found), np.copysign(np.inf, debiased), found)

    def _exported(self, name: str) -> Any:
        of: Any = name.removeprefix("gradient_")
        return self.plan if name == "plan" else self.gradient(of)

    def _warm_start(self) -> TransportStart:
        if (u := self._array("plan_u")) is not None:  # those of an entropic plan, also where `potentials` are not
            f = self.reg * u
            g = self.reg * self._array("plan_v")
        else:
            f, g = (self._ready(self._array(f"potential_{side}")) for side in "ab")
        return TransportStart(self.reg, self.marginal_error, self.cost / (self._settings["mass"] or 1.0), f, g)

    def _summary(self) -> dict[str, Any]:
        more = {"objective": self.objective} if self._settings["reg"] else {}
        return super()._summary() | more | ({"divergence": self.divergence} if self._settings["debias"] else {})

    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        return dict.fromkeys(["plan", *(f"gradient_{of}" for of in "abxy")], ())

    def _draw_plan(self, axes: Any) -> None:
        space = self._space
        n, k = self._view.shape
        if isinstance(space, Grid) and len(space.shape) > 1:
            x = y = coordinates(space.shape, space.spacing, np.arange(n)).T
            if len(ends := self._layout.get("coordinate_ends", ())) == len(space.shape):
                x = y = np.array(ends)[:, 0] + np.sign(np.diff(ends)[:, 0]) * x
        elif isinstance(space, Points) and space.x.shape[1] == space.y.shape[1] > 1:
            x = space.x
            y = space.y
        else:
            steps = {axis: math.ceil(size / _PLAN_PIXELS) for axis, size in enumerate((n, k))}
            sums = np.add.reduceat(
                self._view.times(np.eye(math.ceil(k / steps[1])).repeat(steps[1], axis=0)[:k]),
                np.arange(0, n, steps[0]),
            )
            names = self._layout.get("bin_names", (None, None))
            sides = [
                figures.Axis(f"bin of {side}", np.arange(size), own)
                for side, size, own in zip("ab", (n, k), names, strict=True)
            ]
            plots.plan(axes, np.maximum(sums, 0), sides)
            return
        sums = self._view.times(np.column_stack([np.ones(k), y[:, :2]]))
        random = np.random.default_rng(0)
        arriving = self._view.column_sums()
        starts, ends = (
            random.permutation(np.flatnonzero(mask))
            for mask in (sums[:, 0] > 1e-3 * sums[:, 0].max(), arriving > 1e-3 * arriving.max())
        )
        some = sums[starts[:_MOST_LINES]]
        plots.moves(
            axes,
            x[starts[:_MOST_LINES]],
            some[:, 0],
            some[:, 1:] / some[:, :1],
            y[ends[: 5 * _MOST_LINES]],
            isinstance(space, Grid),
            self._layout.get("coordinate_names"),
        )
        if len(starts) > _MOST_LINES:
            axes.set_title(f"Plan: where {_MOST_LINES} of the {len(starts):,} points of a go on average")

    def plot(self, path: Path | None = None) -> "Figure":
        """The plan, where the costs are at hand, and the bounds closing."""
        if self._domain is not None and "mass_a" in self._variables:
            sides = [self._per_area(self._array(f"mass_{side}")) for side in "ab"]
            with figures.figure((10, 3.8), path) as figure:
                left, right = figure.subfigures(1, 2, width_ratios=[2, 1])
                domain_plots.several(left, self._domain, sides, list(self._array("label")), "From a to b")
                plots.convergence(right, self.history)
            return figure
        has_plan = self._space is not None or not self._view.plan.reg
        with figures.figure((8.5 if has_plan else 4, 3.8), path) as figure:
            if has_plan:
                left, right = figure.subfigures(1, 2, width_ratios=[1.5, 1])
                self._draw_plan(left.subplots())
            plots.convergence(right if has_plan else figure, self.history)
        return figure
