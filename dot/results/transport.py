"""The result of `dot.transport`."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dot.arrays.devices import CPU, GPU, gpu_memory
from dot.arrays.memory import require_room
from dot.errors import InputError, require_choice, suggestion
from dot.geometry.domain import Domain
from dot.geometry.globe import Sphere
from dot.geometry.grid import coordinates
from dot.geometry.labelled import bins_of
from dot.geometry.names import (
    Names,
    as_names,
    as_series,
    is_xarray,
    names_along,
    numbers_for,
    order_for,
    order_of_labels,
)
from dot.geometry.spaces import Cloud, Grid, Numbers, Points, Space
from dot.geometry.values import numbers
from dot.io import collection_plots, domain_plots, figures, plots
from dot.io.animation import write_gif
from dot.io.collection import Collection, bin_names, coordinate_names, has_clouds, shape_of
from dot.io.export import ending_of
from dot.io.words import axis_of
from dot.problems.groups import coded
from dot.problems.starts import TransportStart
from dot.results import gradients, maps
from dot.results.base import Bounded, Floats, Path, as_distance
from dot.results.interpolation import Interpolation, checked_times
from dot.results.plan_view import PlanView
from dot.solvers.problem import Entries, TransportPlan

if TYPE_CHECKING:
    import dask.array
    import pandas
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
_FRAMES = 25
_LABELS_AT_ONCE = 64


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
    ends = [[float(values[0]), float(values[-1])] for values in first._bins.axes.values()]
    return {"coordinate_names": list(axes), "coordinate_ends": ends}


class TransportResult(Bounded):
    """What `dot.transport` returns. It adds to the bounds of `Bounded`:

    Attributes
    ----------
    distance : float
        The root of `cost`, where that is a power of a distance, as "sqeuclidean" is; else `cost`. With
        ``debias=True`` it is that of `divergence`.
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
    _inputs: Sequence[Collection] = ()  # for the labels and the names that their points came with
    _used_gpu = False  # then products with the plan are taken on this process's GPU, if it has one

    def __init__(
        self, variables: Mapping[str, Any], description: Mapping[str, Any], space: Space | None = None
    ) -> None:
        super().__init__(variables, description)
        settings = self._settings
        if space is None and self._domain is not None:
            space = self._domain.resolved()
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
        return float(
            as_distance(self.cost if self.divergence is None else max(self.divergence, 0.0), self._settings["cost"])
        )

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
        return PlanView(
            plan, self._settings["mass"] or 1.0, (n, k), self._space, GPU if self._used_gpu and gpu_memory()[0] else CPU
        )

    @property
    def plan(self) -> "dask.array.Array":
        return self._view.lazy()[:, self._as_given]

    @property
    def sparse_plan(self) -> "scipy.sparse.csr_array":
        if self._view.plan.reg:
            raise InputError("An entropic plan is not sparse. Use `plan`, or solve with regularizer='l2'.")
        return self._view.sparse[:, self._as_given]

    def _names_of(self, side: int) -> Names | None:
        """Return the names of a side's bins or points, in the plan's order."""
        if not self._inputs:
            return self._layout.get("bin_names", (None, None))[side]
        given = self._inputs[side]
        if has_clouds(given):
            return next((as_names(index) for index in given._data[0]._index if index is not None), None)
        return given._bins.names.get(0) or next(map(as_names, given._bins.axes.values()), None)

    def _by_name(self, values: Any, side: int) -> Any:
        """Return values that have names or coordinates in the order in which that side was given."""
        values = as_series(values)
        shape = tuple(self._layout["shapes"][side])
        if len(shape) > 1 and is_xarray(values) and self._inputs and values.ndim >= len(shape):
            own = bins_of(values.isel(dict.fromkeys(values.dims[len(shape) :], 0), drop=True))
            if not (own.axes or own.names) or own.counted:
                return values
            numbered = np.arange(math.prod(values.shape[: len(shape)])).reshape(values.shape[: len(shape)])
            order = own.laid_out(numbered, self._inputs[side]._bins, "the values").ravel()
            rows = np.asarray(values).reshape(numbered.size, -1)[order][self._as_given if side else slice(None)]
            return rows.reshape(*shape, *values.shape[len(shape) :])
        if len(shape) > 1 or (names := names_along(values, 0)) is None:
            return values
        wanted = self._names_of(side)
        wanted = wanted and np.array(wanted)[self._as_given if side else slice(None)].tolist()
        what = f"the values and the bins of {'ab'[side]}"
        found = order_of_labels(names, wanted or numbers_for(names, shape[0]), what)
        return values if found is None else np.asarray(values)[found]

    def _over_bins(self, values: Numbers, side: int) -> tuple[Floats, tuple[int, ...]]:
        """As a row for each bin of one side, in the plan's order; and the shape of the like for the other side."""
        values = numbers(self._by_name(values, side), "the values")
        own, other = (tuple(self._layout["shapes"][each]) for each in (side, 1 - side))
        size = math.prod(own)
        if values.shape[: len(own)] == own:
            shape = other + values.shape[len(own) :]
        elif values.shape[:1] == (size,):
            shape = (math.prod(other), *values.shape[1:])
        else:
            raise InputError(
                f"Expected values with {size} rows, one per bin of {'ab'[side]}, but their shape is {values.shape}."
            )
        rows = values.reshape(size, -1)[self._variables.get("position_b", slice(None)) if side else slice(None)]
        if self._domain is not None:
            rows = np.where(self._domain.is_open[:, None], rows, 0.0)
        if not np.isfinite(rows).all():
            raise InputError("Expected the values to be finite.")
        return rows, shape

    def apply(self, values: Numbers) -> Floats:
        """The plan times `values`, which has one number or one row for each bin of `b`."""
        rows, shape = self._over_bins(values, 1)
        return self._view.times(rows).reshape(shape)

    def _means(self, values: Numbers, side: int) -> Floats:
        rows, shape = self._over_bins(values, side)
        sums = self._view.times(np.column_stack([rows, np.ones(len(rows))]), side)
        sums = sums if side else sums[self._as_given]
        return (sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)).reshape(shape)

    def pull(self, values: Numbers) -> Floats:
        """For each bin of `a`, the mean of `values` over where its mass goes; NaN if it sends none.

        `values` has one number or one row for each bin of `b`.

        Examples
        --------
        >>> import dot
        >>> dot.transport([1, 0, 0], [0, 1, 1]).pull([0, 10, 20]).tolist()
        [15.0, nan, nan]
        """
        return self._means(values, 1)

    def push(self, values: Numbers) -> Floats:
        """For each bin of `b`, the mean of `values` over where its mass comes from; NaN if it gets none.

        `values` has one number or one row for each bin of `a`.
        """
        return self._means(values, 0)

    def map(self, points: Any) -> Any:
        """Return where the transport sends `points`, which need not be among those of `a`.

        With `reg`, this is the entropic map: the mean of the points of `b` under the row that the plan would have for
        a new point. It is smooth, and it stays within the convex hull of `b`. An exact plan has no such row, so a new
        point moves as its nearest point of `a` does. Neither holds a matrix of all pairs.

        Parameters
        ----------
        points : array of shape (m, d), or data frame
            In the space of `a`. The columns of a frame are matched by name.

        Returns
        -------
        array of shape (m, d), or data frame

        Raises
        ------
        InputError
            If the transport is not between clouds or Points, or the points have another dimension.

        Examples
        --------
        >>> import dot
        >>> dot.transport(dot.Cloud([0, 1]), dot.Cloud([10, 11])).map([0.25, 2]).tolist()
        [10.25, 12.0]
        """
        if not isinstance(self._space, Points) or self._domain is not None:
            raise InputError("A map for new points needs a transport between clouds or Points, with its cost at hand.")
        is_one = np.ndim(points) == 1 and self._space.x.shape[1] > 1
        names = self._layout.get("coordinate_names")
        cloud = Cloud(np.reshape(points, (1, -1)) if is_one else points)._with_axes(
            names and tuple(names), "the points"
        )
        found = maps.mapped(self._view, cloud.points)
        if hasattr(points, "iloc") and found.shape == points.shape:
            order = order_for(cloud._axes, names_along(points, 1), "the points")
            return type(points)(found if order is None else found[:, order], points.index, points.columns)
        return found.ravel() if np.ndim(points) == 1 and 1 in found.shape else found

    def _coded(self, labels: Any, side: int) -> tuple[Any, Any]:
        name = f"labels_{'ab'[side]}"
        if isinstance(labels, str):
            given = self._inputs[side] if self._inputs else None
            known = given._data[0]._columns if given and has_clouds(given) else {}
            if labels not in known:
                hint = suggestion(labels, known) if known else "Give a label for each bin instead."
                raise InputError(f"The input {'ab'[side]} has no column {labels!r}. {hint}")
            labels = known[labels]
        shape, labels = tuple(self._layout["shapes"][side]), self._by_name(labels, side)
        return coded(
            np.ravel(labels) if np.shape(labels) == shape and len(shape) > 1 else labels, math.prod(shape), name, "bin"
        )

    def transitions(self, labels_a: Any, labels_b: Any) -> "pandas.DataFrame":
        """The mass that goes from each label of `a`, in the rows, to each label of `b`, in the columns.

        Parameters
        ----------
        labels_a, labels_b : array or str
            A label for each bin or point. For cells that were read from AnnData, the name of a column of `obs`.

        Examples
        --------
        >>> import dot
        >>> result = dot.transport(dot.Cloud([0, 1]), dot.Cloud([0, 1]))
        >>> result.transitions(["stem", "stem"], ["blood", "skin"]).loc["stem"].tolist()
        [0.5, 0.5]
        """
        import pandas

        (rows, of_a), (columns, of_b) = self._coded(labels_a, 0), self._coded(labels_b, 1)
        what = f"A table of {len(rows):,} × {len(columns):,} labels"
        require_room(16.0 * len(rows) * len(columns), what, "Use fewer labels, or take `sparse_plan`.")
        table = np.zeros((len(rows), len(columns)))
        for start in range(0, len(columns), _LABELS_AT_ONCE):
            some = np.arange(start, min(start + _LABELS_AT_ONCE, len(columns)))
            sums = self.apply((of_b[:, None] == some) * 1.0)
            table[:, some] = np.column_stack([np.bincount(of_a, own, len(rows)) for own in sums.T])
        return pandas.DataFrame(table, pandas.Index(rows, name="from"), pandas.Index(columns, name="to"))

    @cached_property
    def _interpolation(self) -> Interpolation:
        if (a := self._array("mass_a")) is None:
            raise InputError("This result does not hold its masses: it is unfinished, split, or of an early release.")
        b = self._array("mass_b")
        is_scaled = self._settings["mass"] is None and not self._settings.get("unbalanced")
        is_optimal = self._settings["reg"] is not None or self.cost - self.lower <= 1e-6 * abs(self.cost)
        ends = (a / a.sum(), b / b.sum()) if is_scaled else (a, b)
        return Interpolation(self._view, ends, is_optimal and not self._view.plan.reg)

    def interpolate(self, t: float | Sequence[float] | Floats) -> Any:
        """The measure at time `t`, as each mass goes its shortest way from `a`, at 0, to `b`, at 1.

        Its mass is one; or, where the masses were taken as given, goes evenly from that of `a` to that of `b`.
        A blurred plan would blur the picture, so the first call replaces it by the exact one with the same marginals.

        Parameters
        ----------
        t : float, or a list of them

        Returns
        -------
        array or Cloud
            On a grid, globe, mesh or graph, an array shaped like `a`: a mass that ends between bins is shared among
            them. For clouds and points, a Cloud. For several times, a stack of arrays or a list of Clouds.

        Raises
        ------
        InputError
            For a time outside 0 to 1, and for a Matrix, which knows of no places in between.

        Examples
        --------
        >>> import dot
        >>> dot.transport([1, 0, 0], [0, 0, 1]).interpolate(0.5).tolist()
        [0.0, 1.0, 0.0]
        """
        times = checked_times(t)
        space = self._space
        if isinstance(space, Grid | Sphere | Domain):
            frames = [self._per_area(self._interpolation.bins_at(space, each)) for each in times.ravel().tolist()]
            return np.reshape(frames, (*times.shape, *self._layout["shapes"][0]))
        if not isinstance(space, Points) or space.x.shape[1] != space.y.shape[1]:
            raise InputError(
                "These costs know of no places between the bins. Interpolation needs a space that has some."
            )
        clouds = [self._interpolation.cloud_at(space, each) for each in times.ravel().tolist()]
        return clouds if times.ndim else clouds[0]

    def export(self, path: Path, array: str | None = None) -> None:
        """Write one array, by default the plan, as .npy, .csv, .png or .tif; or the way from a to b as a .gif."""
        if ending_of(path) != ".gif" or array is not None:
            super().export(path, array)
            return
        frames = self.interpolate(np.linspace(0, 1, _FRAMES))
        domain = self._domain
        if isinstance(frames, list):
            box = collection_plots.box_of([frames[0].points, frames[-1].points])
            top = max(cloud.weights.max() for cloud in frames)
            write_gif(
                path, frames, lambda axes, cloud: collection_plots.one(axes, cloud.weights, cloud.points, top, box)
            )
            return
        top = frames[[0, -1]].max()
        if domain is None:
            write_gif(path, frames, lambda axes, frame: collection_plots.one(axes, frame, None, top))
        else:
            write_gif(
                path,
                frames,
                lambda axes, frame: domain_plots.draw(
                    domain, axes, frame.ravel(), figures.Scale(domain_plots.MASS, 0, top)
                ),
            )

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
        found = found * self._areas if of in "ab" else found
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
        space = space and space.within(side)
        layout = self._layout | {"shapes": [self._layout["shapes"][side]] * 2}
        return TransportResult(variables, {"settings": self._settings | {"debias": False}, "layout": layout}, space)

    def _soft_potential(self, side: int) -> Floats:
        """Less ``reg * ln(mass)``, which cancels in a divergence. So it is finite on empty bins too."""
        if self._settings["reg"] is None:
            return self._array(f"potential_{'ab'[side]}")
        other = self._array(f"potential_{'ba'[side]}")[None] / self.reg
        return -self.reg * self._view._operator.logsumexp(other, self.reg, 1 - side)[0]

    def _debiased_slope(self, side: int) -> Floats:
        """Return this solve's part of the gradient of a balanced divergence in the weights of a side."""
        return gradients.in_weights(self._soft_potential(side), self._array(f"mass_{'ab'[side]}"), None)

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
        if self._domain is not None and "mass_a" in self._variables:
            a, b = (self._per_area(own) for own in self._interpolation.ends)
            domain_plots.moves(axes, self._domain, b - a, self._view.times, f"b - a, {self._label_of_values}")
            return
        if isinstance(space, Grid) and len(space.shape) > 1:
            x = y = coordinates(space.shape, space.spacing, np.arange(n)).T
            if len(ends := self._layout.get("coordinate_ends", ())) == len(space.shape):
                x = y = np.array(ends)[:, 0] + np.sign(np.diff(ends)[:, 0]) * x
        elif space and space.supports and space.supports[0].shape[1] == space.supports[1].shape[1] > 1:
            x, y = space.supports
        else:
            steps = {axis: math.ceil(size / _PLAN_PIXELS) for axis, size in enumerate((n, k))}
            sums = np.add.reduceat(
                self._view.times(np.eye(math.ceil(k / steps[1])).repeat(steps[1], axis=0)[:k]),
                np.arange(0, n, steps[0]),
            )
            names = self._layout.get("bin_names", (None, None))
            sides = [
                figures.PlotAxis(f"bin of {side}", np.arange(size), own)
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

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """The plan, where the costs are at hand, and the bounds closing."""
        has_plan = self._space is not None or not self._view.plan.reg
        width = 1.5 if self._domain is None else 2.5
        with figures.figure((3.4 * (1 + width) if has_plan else 4, 3.8), path, ax) as figure:
            if has_plan:
                left, right = figures.beside(figure, [width, 1])
                self._draw_plan(left.subplots())
            plots.convergence(right if has_plan else figure, self.history)
        return figure.figure
