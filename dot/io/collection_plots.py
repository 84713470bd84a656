"""Pictures of several measures: side by side, as frames, or as points on a map."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.io.figures import shortened
from dot.io.plots import heaviest_slice

_MOST_NAMED = 30
_MOST_FITTED = 2000  # vectors from which the principal components are found


def one(axes: Any, masses: HostArray, points: HostArray | None, top: float, box: HostArray | None = None) -> None:
    """`top` is the largest mass, and `box` has the lowest and highest corner, of all that are drawn alike."""
    if points is not None and box is not None:
        heights = points[:, 1] if points.shape[1] > 1 else masses
        axes.scatter(points[:, 0], heights, s=min(40, 8000 / len(masses)) * masses / top, linewidths=0, alpha=0.7)
        margins = 0.05 * np.ptp(box, axis=0) + 1e-12
        limits = np.array([box[0] - margins, box[1] + margins]).T
        axes.set(xlim=limits[0], ylim=limits[1] if points.shape[1] > 1 else (0, 1.1 * top))
    elif masses.ndim == 1:
        axes.fill_between(np.arange(len(masses)), masses, step="mid")
        axes.set(ylim=(0, 1.05 * top))
    else:
        is_colour = masses.ndim == 3 and masses.shape[2] == 3
        image = masses / top if is_colour or masses.ndim == 2 else heaviest_slice(masses + 1e-300)[0] / top
        axes.imshow(np.minimum(image, 1), cmap="bone_r", vmin=0, vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="0.8")


def box_of(clouds: Sequence[HostArray]) -> HostArray:
    points = np.concatenate(clouds)
    return np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])


def as_a_map(canvas: Any, vectors: HostArray, labels: HostArray, errors: HostArray) -> None:
    left, right = canvas.subplots(1, 2, width_ratios=[2, 1])
    centred = vectors - vectors.mean(axis=0)
    ways = np.linalg.svd(centred[:: math.ceil(len(vectors) / _MOST_FITTED)], full_matrices=False)[2]
    places = np.pad(centred @ ways[:2].T, ((0, 0), (0, 1)))[:, :2]
    kinds, codes = np.unique(labels, return_inverse=True)
    is_classed = len(kinds) <= 10 and len(kinds) < len(labels)
    for number in range(len(kinds) if is_classed else 1):
        own = places[codes == number] if is_classed else places
        left.scatter(*own.T, s=min(30, 3 + 6000 / len(places)), linewidths=0, label=shortened(kinds[number]))
    if is_classed:
        left.legend(loc="upper left", bbox_to_anchor=(1, 1))
    for place, label in zip(places, labels[: len(labels) * (len(labels) <= _MOST_NAMED)], strict=False):
        left.annotate(shortened(label, 14), place, xytext=(3, 3), textcoords="offset points", fontsize=7)
    left.set(xlabel="first principal component", ylabel="second", title="The collection")
    left.set_aspect("equal", "datalim")
    right.hist(np.round(100 * errors, 6), bins=20, color="0.5")
    right.set(xlabel="error of a distance, %", ylabel="pairs", title=f"{len(errors)} pairs that were checked")
