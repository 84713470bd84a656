"""Pictures of results. Each function draws into a Matplotlib figure or axes from plain arrays."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.io.export import PLOT_ENDINGS, check_file, replacing

MOST_PIXELS = 1000  # along each side of a matrix
_MOST_TICKS = 40
_STYLE: Any = {
    "text.parse_math": False,  # a label is text, whatever dollar signs it has
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_MASS, _INK = "bone_r", "#1b1b1b"  # no mass is white


@contextlib.contextmanager
def figure(size: tuple[float, float], path: str | os.PathLike[str] | None) -> Iterator[Any]:
    """A figure that is saved to `path`; without one, it belongs to pyplot."""
    import matplotlib
    from matplotlib.figure import Figure

    if path is None:
        from matplotlib import pyplot

        # Outside the context, which would undo what a notebook's back end sets up on first use.
        drawn = pyplot.figure(figsize=size, layout="constrained")
    else:
        check_file(path, PLOT_ENDINGS)
        drawn = Figure(figsize=size, layout="constrained")
    with matplotlib.rc_context(_STYLE):
        yield drawn
        if path is not None:
            with replacing(path) as partial:
                drawn.savefig(partial, dpi=200)


def _short(label: str, length: int = 18) -> str:
    label = " ".join(label.split())
    return label if len(label) <= length else f"{label[: length - 7]}…{label[-6:]}"


def _image(axes: Any, values: HostArray, title: str, spacing: Sequence[float]) -> Any:
    axes.set(xticks=[], yticks=[], title=title)
    axes.spines[:].set(visible=True, color="0.8")
    return axes.imshow(values, cmap=_MASS, vmin=0, aspect=spacing[0] / spacing[1], interpolation="nearest")


def heaviest_slice(volume: HostArray, axis: int = 0) -> tuple[HostArray, int]:
    """The 2-D slice across `axis` nearest the centre of mass. Axes beyond the third are summed."""
    volume = volume.sum(axis=tuple(range(3, volume.ndim)))
    profile = volume.sum(axis=tuple(other for other in range(3) if other != axis))
    centre = np.average(np.arange(len(profile)), weights=profile)
    place = int(np.argmin(np.where(profile > 0.05 * profile.max(), np.abs(np.arange(len(profile)) - centre), np.inf)))
    return volume.take(place, axis), place


def images(
    canvas: Any, barycenter: HostArray, inputs: HostArray, labels: Sequence[str], spacing: Sequence[float], count: int
) -> None:
    """A 2-D barycenter, or three slices of a volume, beside some inputs."""
    left, right = canvas.subfigures(1, 2, width_ratios=[1.1, 1 if barycenter.ndim == 2 else 2])
    sliced = "" if barycenter.ndim == 2 else ", sliced across axis 0"
    left.suptitle(f"Inputs ({len(inputs)} of {count:,}){sliced}" if len(inputs) < count else f"Inputs{sliced}")
    cells = left.subplots(
        2 if len(inputs) > 2 else 1,
        math.ceil(len(inputs) / 2) if len(inputs) > 2 else max(len(inputs), 1),
        squeeze=False,
    ).ravel()
    for axes, values, label in zip(cells, inputs, labels, strict=False):
        _image(axes, values, _short(label, 14), spacing[barycenter.ndim > 2 :])
    for axes in cells[len(inputs) :]:
        axes.set_axis_off()
    right.suptitle("Barycenter")
    if barycenter.ndim == 2:
        axes = right.subplots()
        right.colorbar(_image(axes, barycenter, "", spacing), ax=axes, shrink=0.8, label="mass per bin")
        return
    for axis, axes in enumerate(right.subplots(1, 3)):
        values, place = heaviest_slice(barycenter, axis)
        _image(
            axes, values, f"axis {axis} at {place}", [step for other, step in enumerate(spacing[:3]) if other != axis]
        )


def curves(
    axes: Any,
    places: HostArray,
    barycenter: HostArray,
    inputs: Sequence[tuple[HostArray, HostArray]],
    labels: Sequence[str],
    name: str,
) -> None:
    for (own, masses), label in zip(inputs, labels, strict=False):
        order = np.argsort(own)
        style = {"marker": "o", "markersize": 3, "linestyle": ""} if own is not places else {}
        axes.plot(own[order], masses[order], linewidth=1, alpha=0.7, label=f" {_short(label)}", **style)
    order = np.argsort(places)
    axes.plot(places[order], barycenter[order], color=_INK, linewidth=2.2, label=" barycenter")
    axes.set(xlabel=name, ylabel="mass per bin", title="Barycenter and inputs", ylim=(0, None))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def points(
    axes: Any,
    support: HostArray,
    barycenter: HostArray,
    inputs: Sequence[tuple[HostArray, HostArray]],
    labels: Sequence[str],
) -> None:
    """Areas show masses. Only the first two coordinates are drawn."""
    for (own, masses), label in zip(inputs, labels, strict=False):
        axes.scatter(*own[:, :2].T, s=12 * masses / masses.max(), alpha=0.5, linewidths=0, label=f" {_short(label)}")
    axes.scatter(*support[:, :2].T, s=30 * barycenter / barycenter.max(), color=_INK, linewidths=0, label=" barycenter")
    axes.set(xlabel="coordinate 0", ylabel="coordinate 1", title="Barycenter and inputs", aspect="equal")
    for handle in axes.legend(loc="upper left", bbox_to_anchor=(1, 1)).legend_handles:
        handle.set_sizes([20])


def _log_axis(axes: Any) -> None:
    from matplotlib.ticker import FuncFormatter, NullFormatter

    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))  # the default is maths text
    axes.yaxis.set_minor_formatter(NullFormatter())


def convergence(canvas: Any, history: Mapping[str, HostArray]) -> None:
    """The bounds closing, above the marginal error."""
    steps = history["iteration"]
    has_error = bool((history["marginal_error"] > 0).any())
    panels = canvas.subplots(1 + has_error, 1, sharex=True, squeeze=False)[:, 0]
    known = np.isfinite(history["cost"])
    cost = history["cost"][known]
    lower = history["lower"][known]
    if known.any():
        panels[0].axhspan(lower[-1], cost[-1], color="C0", alpha=0.15, linewidth=0)  # where the optimum is known to lie
        margin = max(0.1 * (cost.max() - lower.min()), 0.01 * abs(cost[-1])) or 1.0
        panels[0].set_ylim(lower.min() - margin, cost.max() + margin)
    for values, label, colour in ((cost, "cost", "C3"), (lower, "lower", "C0")):
        panels[0].plot(steps[known], values, marker="o", markersize=3, color=colour, label=label)
    panels[0].set(title="Bounds on the optimum", ylabel="cost")
    panels[0].legend()
    if has_error:
        panels[1].plot(
            steps, np.where(history["marginal_error"] > 0, history["marginal_error"], np.nan), color=_INK, linewidth=1
        )
        panels[1].set(ylabel="marginal error")
        _log_axis(panels[1])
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


def matrix(canvas: Any, values: HostArray, labels: tuple[Sequence[str], Sequence[str]], name: str) -> None:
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
        ticks = range(0, len(own[::stride]), math.ceil(len(own[::stride]) / _MOST_TICKS))
        axis.set_ticks(
            ticks, [_short(own[tick * stride]) for tick in ticks], rotation=turn, fontsize=7 if len(ticks) > 15 else 9
        )
    axes.set_title(f"Pairwise {name}" + (" (grey: not solved)" if np.ma.is_masked(shown) else ""))


def neighbours(
    canvas: Any, indices: HostArray, distances: HostArray, labels: tuple[Sequence[str], Sequence[str]]
) -> None:
    left, right = canvas.subplots(1, 2, width_ratios=[1.8, 1])
    shown = np.ma.masked_invalid(distances[:12, :6])
    canvas.colorbar(left.imshow(shown, cmap="Blues_r", aspect="auto", alpha=0.6), ax=left, label="distance")
    for row, rank in np.argwhere(~np.ma.getmaskarray(shown)):
        left.text(rank, row, _short(labels[1][indices[row, rank]], 12), ha="center", va="center", fontsize=8)
    some = f" of the first {len(shown)} of {len(indices):,} measures" * (len(shown) < len(indices))
    left.set(title=f"The nearest {shown.shape[1]}{some}", xlabel="neighbour")
    left.set_xticks(range(shown.shape[1]), [str(rank + 1) for rank in range(shown.shape[1])])
    left.set_yticks(range(len(shown)), [_short(label) for label in labels[0][: len(shown)]])
    for rank in sorted({0, distances.shape[1] - 1}):
        right.hist(distances[np.isfinite(distances[:, rank]), rank], 25, alpha=0.6, label=f"neighbour {rank + 1}")
    right.set(title="All measures", xlabel="distance", ylabel="measures")
    right.legend()


def plan(axes: Any, masses: HostArray, shape: tuple[int, int]) -> None:
    """`masses` may be summed over runs of bins; `shape` is that of the whole plan."""
    from matplotlib.colors import PowerNorm

    extent = (-0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5)
    drawn = axes.imshow(
        masses, cmap=_MASS, norm=PowerNorm(0.5, vmin=0), aspect="auto", extent=extent, interpolation="nearest"
    )
    axes.figure.colorbar(drawn, ax=axes, label="mass", shrink=0.8)
    axes.set(xlabel="bin of b", ylabel="bin of a", title="Plan")


def moves(
    axes: Any, origins: HostArray, masses: HostArray, targets: HostArray, ends: HostArray, is_image: bool
) -> None:
    """Where the mass of each point of `a` goes on average. `ends` are the points of `b` that have mass."""
    from matplotlib.collections import LineCollection

    columns = [1, 0] if is_image else [0, 1]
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
    axes.set(aspect="equal", title="Plan: where each point of a goes on average")
    axes.yaxis.set_inverted(is_image)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=2)
