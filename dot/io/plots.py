"""Pictures of results. Each function draws into a Matplotlib figure or axes from plain arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.geometry.bins import as_dates
from dot.io import words
from dot.io.figures import MOST_TICKS, PlotAxis, Scale, beside, shortened, titles

MOST_PIXELS = 1000  # along each side of a matrix
MASS = "bone_r"  # no mass is white
_INK = "#1b1b1b"


def _is_upward(name: str) -> bool:
    return words.axis_of(name) in ("y", "latitude")


def _of(shown: int, count: int) -> str:
    return f" (the first {shown} of {count:,})" if shown < count else ""


def image(
    axes: Any,
    values: HostArray,
    title: str,
    sides: Sequence[PlotAxis],
    has_ticks: bool = False,
    scale: Scale | None = None,
) -> Any:
    """Rows run down, as in a picture; but latitude and y coordinates rise, and longitude runs across."""
    rows, columns = sides
    if columns.is_placed and _is_upward(columns.name):
        values, rows, columns = values.T, columns, rows
    is_map = rows.is_placed and _is_upward(rows.name)
    is_square = not (rows.names or columns.names) and 0.1 < rows.length / columns.length < 10
    extent = (*columns.edges, *rows.edges[::-1])
    aspect = "equal" if is_square else "auto"
    colours = (scale or Scale.of(values, MASS)).options
    drawn = axes.imshow(values, aspect=aspect, extent=extent, interpolation="nearest", **colours)
    axes.set(title=title, xlim=sorted(columns.edges), ylim=sorted(rows.edges) if is_map else None)
    axes.spines[:].set(visible=True, color="0.8")
    for side, axis in ((rows, axes.yaxis), (columns, axes.xaxis)):
        if has_ticks and (side.is_placed or side.names):
            side.label(axis)
        else:
            axis.set_ticks([])
    return drawn


def heaviest_slice(volume: HostArray, axis: int = 0) -> tuple[HostArray, int]:
    """The 2-D slice across `axis` nearest the centre of mass. Axes beyond the third are summed."""
    volume = volume.sum(axis=tuple(range(3, volume.ndim))) if volume.ndim > 3 else volume
    profile = to_host(volume.sum(axis=tuple(other for other in range(3) if other != axis)))
    centre = np.average(np.arange(len(profile)), weights=profile)
    place = int(np.argmin(np.where(profile > 0.05 * profile.max(), np.abs(np.arange(len(profile)) - centre), np.inf)))
    return volume.take(place, axis), place


def middle_slice(volume: HostArray) -> HostArray:
    """Return the `heaviest_slice` across the first axis, for values of either sign."""
    known = np.nan_to_num(volume.sum(axis=tuple(range(3, volume.ndim))))
    return known[heaviest_slice(np.abs(known) + 1e-300)[1]]


def images(
    canvas: Any, barycenter: HostArray, inputs: HostArray, labels: Sequence[str], sides: Sequence[PlotAxis]
) -> None:
    """A 2-D barycenter, or three slices of a volume, beside some inputs."""
    left, right = beside(canvas, [1.1, 1 if barycenter.ndim == 2 else 2], main=1)
    names = [side.name.replace("_", " ") for side in sides]
    sliced = "" if barycenter.ndim == 2 else f", sliced across {names[0]}"
    left.suptitle(f"Inputs{_of(len(inputs), len(labels))}{sliced}")
    cells = left.subplots(
        2 if len(inputs) > 2 else 1,
        math.ceil(len(inputs) / 2) if len(inputs) > 2 else max(len(inputs), 1),
        squeeze=False,
    ).ravel()
    shared = Scale.of(inputs, MASS)
    for axes, values, label in zip(cells, inputs, titles(labels), strict=False):
        image(axes, values, label, sides[:2] if barycenter.ndim == 2 else sides[1:3], scale=shared)
    for axes in cells[len(inputs) :]:
        axes.set_axis_off()
    right.suptitle("Barycenter")
    if barycenter.ndim == 2:
        axes = right.subplots()
        right.colorbar(image(axes, barycenter, "", sides, True), ax=axes, shrink=0.8, label="mass per bin")
        return
    for axis, axes in enumerate(right.subplots(1, 3)):
        values, place = heaviest_slice(barycenter, axis)
        others = [side for other, side in enumerate(sides[:3]) if other != axis]
        image(axes, values, f"{names[axis]}, bin {place}", others, True)


def colours(canvas: Any, barycenter: HostArray) -> None:
    """Red, green and blue along the last axis."""
    axes = canvas.subplots()
    axes.imshow(np.minimum(barycenter / (np.quantile(barycenter, 0.995) or barycenter.max()), 1))
    axes.set_title("Barycenter")


def curves(
    axes: Any,
    side: PlotAxis,
    barycenter: HostArray,
    inputs: Sequence[tuple[HostArray | None, HostArray]],
    labels: Sequence[str],
) -> None:
    """An input has places of its own, or None for those of the barycenter."""
    for (own, masses), label in zip(inputs, labels, strict=False):
        places = side.places if own is None else as_dates(own) if side.places.dtype.kind == "M" else own
        style = {} if np.array_equal(places, side.places) else {"marker": "o", "markersize": 3, "linestyle": ""}
        order = np.argsort(places)
        axes.plot(places[order], masses[order], linewidth=1, alpha=0.7, label=f" {shortened(label)}", **style)
    order = np.argsort(side.places)
    axes.plot(side.places[order], barycenter[order], color=_INK, linewidth=2.2, label=" barycenter")
    side.label(axes.xaxis)
    axes.set(ylabel="mass per bin", title=f"Barycenter and inputs{_of(len(inputs), len(labels))}", ylim=(0, None))
    axes.set_xlabel(axes.get_xlabel() or ("" if side.names else "position"))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _across_and_up(names: Sequence[str] | None, dimension: int) -> tuple[list[int], dict[str, str]]:
    """Which two coordinates to draw, and their labels."""
    columns = [1, 0] if names and _is_upward(names[0]) else [0, 1]
    names = names or [f"coordinate {number}" for number in range(2)]
    rest = f" (2 of {dimension} coordinates are shown)" * (dimension > 2)
    return columns, {"xlabel": names[columns[0]] + rest, "ylabel": names[columns[1]]}


def points(
    axes: Any,
    support: HostArray,
    barycenter: HostArray,
    inputs: Sequence[tuple[HostArray, HostArray]],
    labels: Sequence[str],
    names: Sequence[str] | None,
) -> None:
    """Areas show masses. `names` are those of the coordinates."""
    columns, captions = _across_and_up(names, support.shape[1])
    for (own, masses), label in zip(inputs, labels, strict=False):
        sizes = 12 * masses / masses.max()
        axes.scatter(*own[:, columns].T, s=sizes, alpha=0.5, linewidths=0, label=f" {shortened(label)}")
    sizes = min(30, max(4, 3000 / len(support))) * barycenter / barycenter.max()
    axes.scatter(*support[:, columns].T, s=sizes, color=_INK, linewidths=0, label=" barycenter")
    axes.set(title=f"Barycenter and inputs{_of(len(inputs), len(labels))}", aspect="equal", **captions)
    for handle in axes.legend(loc="upper left", bbox_to_anchor=(1, 1)).legend_handles:
        handle.set_sizes([20])


def _log_axis(axes: Any) -> None:
    from matplotlib.ticker import FuncFormatter, NullFormatter

    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))  # the default is maths text
    axes.yaxis.set_minor_formatter(NullFormatter())


def _errors(axes: Any, history: Mapping[str, HostArray]) -> None:
    errors = history["marginal_error"]
    axes.plot(history["iteration"], np.where(errors > 0, errors, np.nan), color=_INK, linewidth=1)
    axes.set(ylabel="marginal error")
    _log_axis(axes)


def convergence(canvas: Any, history: Mapping[str, HostArray]) -> None:
    """The bounds closing, above the marginal error."""
    steps = history["iteration"]
    has_error = bool((history["marginal_error"] > 0).any())
    known = np.isfinite(history["cost"])
    cost = history["cost"][known]
    lower = history["lower"][known]
    if known.sum() == 1 and (not has_error or len(steps) <= 3):
        canvas.text(0.5, 0.5, f"The optimum lies in\n[{lower[-1]:.7g}, {cost[-1]:.7g}]", ha="center", va="center")
        return
    if has_error and 0 < known.sum() < 3 < len(steps):  # so few bounds say more as numbers
        axes = canvas.subplots()
        _errors(axes, history)
        axes.set(title=f"The optimum lies in\n[{lower[-1]:.4g}, {cost[-1]:.4g}]", xlabel="iteration")
        axes.xaxis.get_major_locator().set_params(integer=True)
        return
    panels = canvas.subplots(1 + has_error, 1, sharex=True, squeeze=False)[:, 0]
    if known.any():
        panels[0].axhspan(lower[-1], cost[-1], color="C0", alpha=0.15, linewidth=0)  # where the optimum is known to lie
        margin = max(0.1 * (cost.max() - lower.min()), 0.01 * abs(cost[-1])) or 1.0
        panels[0].set_ylim(lower.min() - margin, cost.max() + margin)
    for values, label, colour in ((cost, "cost", "C3"), (lower, "lower", "C0")):
        panels[0].plot(steps[known], values, marker="o", markersize=3, color=colour, label=label)
    panels[0].set(title="Bounds on the optimum", ylabel="cost")
    panels[0].legend()
    if has_error:
        _errors(panels[1], history)
    panels[-1].set(xlabel="iteration", xlim=(0, 1.04 * steps[-1]))
    panels[-1].xaxis.get_major_locator().set_params(integer=True)


def series(axes: Any, history: Mapping[str, HostArray]) -> None:
    """The errors of a general method."""
    for name, values in history.items():
        if name.endswith(("_error", "_norm")) and (values > 0).any():
            axes.plot(history["iteration"], np.where(values > 0, values, np.nan), label=name.replace("_", " "))
    _log_axis(axes)
    axes.set(xlabel="iteration", title="Convergence")
    axes.legend()


def matrix(
    canvas: Any, values: HostArray, labels: tuple[Sequence[str], Sequence[str]], name: str, title: str = ""
) -> None:
    """A heat map; pairs that are not solved are grey. A large matrix is thinned."""
    from matplotlib import colormaps

    strides = [math.ceil(length / MOST_PIXELS) for length in values.shape]
    shown = np.ma.masked_invalid(np.asarray(values[:: strides[0], :: strides[1]]))
    axes = canvas.subplots()
    is_slim = max(shown.shape) > 3 * min(shown.shape)
    drawn = axes.imshow(
        shown,
        cmap=colormaps["viridis"].with_extremes(bad="0.85"),
        interpolation="nearest",
        aspect="auto" if is_slim else "equal",
    )
    canvas.colorbar(drawn, ax=axes, label=name, shrink=0.8)
    for axis, own, stride, turn in zip((axes.yaxis, axes.xaxis), labels, strides, (0, 90), strict=True):
        ticks = range(0, len(own[::stride]), math.ceil(len(own[::stride]) / MOST_TICKS))
        axis.set_ticks(
            ticks,
            [shortened(own[tick * stride]) for tick in ticks],
            rotation=turn,
            fontsize=7 if len(ticks) > 15 else 9,
        )
    thinned = f", one row in {strides[0]} and one column in {strides[1]}" * (max(strides) > 1)
    axes.set_title((title or f"Pairwise {name}") + thinned + (" (grey: no value)" if np.ma.is_masked(shown) else ""))


def neighbours(
    canvas: Any, indices: HostArray, distances: HostArray, labels: tuple[Sequence[str], Sequence[str]]
) -> None:
    left, right = canvas.subplots(1, 2, width_ratios=[1.8, 1])
    shown = np.ma.masked_invalid(distances[:12, :6])
    canvas.colorbar(left.imshow(shown, cmap="Blues_r", aspect="auto", alpha=0.6), ax=left, label="distance")
    for row, rank in np.argwhere(~np.ma.getmaskarray(shown)):
        left.text(rank, row, shortened(labels[1][indices[row, rank]], 12), ha="center", va="center", fontsize=8)
    some = f" of the first {len(shown)} of {len(indices):,} measures" * (len(shown) < len(indices))
    left.set(title=f"The nearest {shown.shape[1]}{some}", xlabel="neighbour")
    left.set_xticks(range(shown.shape[1]), [str(rank + 1) for rank in range(shown.shape[1])])
    left.set_yticks(range(len(shown)), [shortened(label) for label in labels[0][: len(shown)]])
    for rank in sorted({0, distances.shape[1] - 1}):
        right.hist(distances[np.isfinite(distances[:, rank]), rank], 25, alpha=0.6, label=f"neighbour {rank + 1}")
    right.set(title="All measures", xlabel="distance", ylabel="measures")
    right.legend()


def plan(axes: Any, masses: HostArray, sides: Sequence[PlotAxis]) -> None:
    """`masses` may be summed over runs of bins; `sides` have all the bins of a and of b."""
    from matplotlib.colors import PowerNorm

    extent = (*sides[1].edges, *sides[0].edges[::-1])
    drawn = axes.imshow(
        masses, cmap=MASS, norm=PowerNorm(0.5, vmin=0), aspect="auto", extent=extent, interpolation="nearest"
    )
    axes.figure.colorbar(drawn, ax=axes, label="mass", shrink=0.8)
    sides[0].label(axes.yaxis)
    sides[1].label(axes.xaxis)
    axes.set(title="Plan")


def moves(
    axes: Any,
    origins: HostArray,
    masses: HostArray,
    targets: HostArray,
    ends: HostArray,
    is_image: bool,
    names: Sequence[str] | None,
) -> None:
    """Where the mass of each point of `a` goes on average. `ends` are the points of `b` that have mass."""
    from matplotlib.collections import LineCollection

    columns, captions = _across_and_up(names, origins.shape[1]) if names else ([1, 0] if is_image else [0, 1], {})
    origins = origins[:, columns]
    targets = targets[:, columns]
    ends = ends[:, columns]
    shares = masses / masses.max()
    axes.scatter(*ends.T, s=5, color="C1", linewidths=0, alpha=0.6, label="b")
    axes.add_collection(
        LineCollection(
            list(np.stack([origins, targets], axis=1)), linewidths=0.15 + 0.5 * shares, color="0.4", alpha=0.7
        )
    )
    axes.scatter(*origins.T, s=2 + 8 * shares, color="C0", linewidths=0, label="a", zorder=3)
    axes.set(aspect="equal", title="Plan: where points of a go on average", **captions)
    axes.yaxis.set_inverted(is_image and not names)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=2)


def matches(axes: Any, points: Sequence[HostArray], places: Sequence[HostArray]) -> None:
    """Draw two shapes side by side. A point's colour shows its pair of `places`, which lie between 0 and 1."""
    widths = [np.ptp(own[:, 0]) for own in points]
    left = 0.0
    for name, own, (across, up), width in zip("ab", points, (each.T for each in places), widths, strict=True):
        colours = np.nan_to_num(np.column_stack([across, 0.15 + 0.7 * up, 1 - across]), nan=0.85).clip(0, 1)
        middle = (own[:, 1].max() + own[:, 1].min()) / 2
        size = float(np.clip(4000 / len(own), 2, 30))
        axes.scatter(own[:, 0] - own[:, 0].min() + left, own[:, 1] - middle, size, colours, linewidths=0)
        axes.text(left + width / 2, -0.03, name, transform=axes.get_xaxis_transform(), ha="center", va="top")
        left += width + 0.1 * sum(widths)
    axes.set(aspect="equal", title="Plan: matched points have the same colour")
    axes.set_axis_off()
