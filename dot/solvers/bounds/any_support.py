"""Lower bounds on the barycenter of clouds, whatever its support, for the squared cost."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from dot.arrays import HostArray

_MOST_PAIRS = 10
_MOST_PAIR_ENTRIES = 2**27


def _on_a_line(places: Sequence[HostArray], masses: Sequence[HostArray], weights: HostArray) -> float:
    """The exact cost: the variance of the measures' quantiles, summed over the levels."""
    levels = []
    jumps = []
    squares = 0.0
    for own, mass, weight in zip(places, masses, weights, strict=True):
        order = np.argsort(own)
        levels.append(np.cumsum(mass[order]) - mass[order])
        jumps.append(weight * np.diff(own[order], prepend=0.0))
        squares += weight * (mass @ own**2)
    starts = np.concatenate(levels)
    order = np.argsort(starts, kind="stable")
    means = np.cumsum(np.concatenate(jumps)[order])
    return float(max(squares * (1 - 1e-11) - np.diff(starts[order], append=1.0) @ means**2, 0.0))


def lower_bound(
    clouds: Sequence[HostArray], masses: Sequence[HostArray], weights: HostArray, between: Callable[..., float]
) -> float:
    """The cost of the means, plus the better of two bounds for the centred clouds.

    One is the sum of the costs along the principal axes. The other, for few clouds, is the sum over pairs of
    ``w[l] * w[k] * between(l, k)``, since each point of a barycenter is the mean of what it receives.
    """
    origin = clouds[0][0]
    means = np.array([mass @ (points - origin) for points, mass in zip(clouds, masses, strict=True)])
    centred = [points - origin - mean for points, mean in zip(clouds, means, strict=True)]
    moments = sum(
        weight * (points.T * mass) @ points for points, mass, weight in zip(centred, masses, weights, strict=True)
    )
    axes = np.linalg.eigh(moments)[1]
    turned = [points @ axes for points in centred]
    bound = sum(_on_a_line([points[:, axis] for points in turned], masses, weights) for axis in range(len(axes)))
    pairs = list(itertools.islice(itertools.combinations(np.flatnonzero(weights).tolist(), 2), _MOST_PAIRS + 1))
    is_few = len(pairs) <= _MOST_PAIRS and sum(len(masses[i]) * len(masses[j]) for i, j in pairs) <= _MOST_PAIR_ENTRIES
    if is_few and len(axes) > 1:
        terms = (weights[i] * weights[j] * between(centred[i], masses[i], centred[j], masses[j]) for i, j in pairs)
        bound = max(bound, sum(terms))
    apart = weights @ np.sum((means - weights @ means) ** 2, axis=1)
    return float(max((bound + apart) * (1 - 1e-11) - 1e-13 * np.trace(moments), 0.0))
