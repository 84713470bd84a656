"""Settling the mass that the separate parts of a measure exchange.

If a part has a little too much mass, its whole potential must move far before any of that crosses the gap. Until
then the error stays as it is, so mixing learns nothing; and the diffusion, which knows nothing of gaps on the other
side, is far too stiff. So the potentials of the parts, one number for each, are found by Newton's method.
"""

from collections.abc import Callable

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import logsumexp
from dot.geometry.grid import GridOperator
from dot.kernels.elementwise import exp
from dot.parallel import limits

_SEA = 1e-3  # of a typical bin's mass: lighter ones join no parts
_MOST_PARTS = 48
_MOST_NUMBERS = 2**24  # parts times bins
_REACH = 300.0  # of one settling, in units of reg
_STEPS = 60
_WORTH_A_RESTART = 0.05  # a shift between parts


class Pace:
    """For one stage: tells when the error has stopped falling. After a vain attempt, it waits twice as long."""

    def __init__(self, passes: int = 4) -> None:
        self._passes = passes
        self._errors: list[float] = []
        self._wait = self._passes
        self._unseen = 0

    def skip(self, passes: int) -> None:
        """Count passes whose errors nobody has seen."""
        self._unseen = passes

    def is_slow(self, error: float) -> bool:
        if self._unseen and self._errors and error > 0:
            self._errors += np.geomspace(self._errors[-1], error, self._unseen + 2)[1:-1].tolist()
        self._unseen = 0
        self._errors.append(error)
        return len(self._errors) > self._wait and min(self._errors[-self._passes :]) > 0.4 * min(
            self._errors[: -self._passes]
        )

    def has_gained(self, shifts: list[HostArray]) -> bool:
        has_gained = any(np.ptp(own) > _WORTH_A_RESTART for own in shifts)
        self._errors = []
        self._wait = self._passes if has_gained else 2 * self._wait
        return has_gained


def parts_of(grid: GridOperator, mass: HostArray, measures: int = 1) -> HostArray | None:
    """For each bin, the number of the nearest of the heaviest parts. None if there is only one."""
    from scipy import ndimage

    labels, count = ndimage.label((mass > _SEA * (mass @ mass)).reshape(grid.lengths))
    if count < 2:
        return None
    heaviest = (
        1
        + np.argsort(-np.bincount(labels.ravel(), mass)[1:])[
            : min(_MOST_PARTS, max(2, _MOST_NUMBERS // (measures * len(mass))))
        ]
    )
    numbers = np.full(count + 1, -1)
    numbers[heaviest] = np.arange(len(heaviest))
    nearest = ndimage.distance_transform_edt(numbers[labels] < 0, return_distances=False, return_indices=True)
    return numbers[labels[tuple(nearest)]].ravel()


def levels_of(grid: GridOperator, potential: HostArray, parts: HostArray, reg: float) -> HostArray:
    """For each part, the logarithm of what it gives to each bin of the other side, but for that bin's potential."""
    return np.asarray(grid.logsumexp(np.where(parts == np.arange(parts.max() + 1)[:, None], potential, -np.inf), reg))


def _shares(levels: HostArray, shifts: HostArray) -> tuple[HostArray, HostArray]:
    """Of the parts in each bin, and the logarithm of their sum."""
    moved = levels + shifts[:, None]
    top = moved.max(axis=0)
    terms = exp(moved - top)
    sums = terms.sum(axis=0)
    return terms / sums, np.log(sums) + top


def _newton(model: Callable[[HostArray], tuple[HostArray, HostArray]], count: int, tol: float) -> HostArray:
    """`model` gives what each part lacks at some shifts, and how that falls with them."""
    shifts = np.zeros(count)
    lack, curvature = model(shifts)
    radius = 4.0
    for _ in limits.heeded(range(_STEPS)):
        if np.abs(lack).sum() <= tol or np.ptp(shifts) > _REACH / 2:
            break
        step = np.linalg.lstsq(curvature + np.eye(count) * np.abs(lack).max() / radius, lack, rcond=1e-15)[0]
        found = model(shifts + step)
        # The objective has too few digits to compare, but its slope tells whether a step went too far.
        if found[0] @ step < -0.3 * abs(lack @ step):
            radius = min(radius, np.abs(step).max()) / 3
        else:
            shifts += step
            lack, curvature = found
            radius *= 2
    return shifts


def for_transport(levels: HostArray, supply: HostArray, mass: HostArray, tol: float) -> HostArray:
    """The shifts with which each part gives its `supply`, once the other side is fitted to its `mass`."""
    is_contested = (np.count_nonzero(levels > levels.max(axis=0) - _REACH, axis=0) > 1) & (mass > 0)
    supply = supply - np.bincount(levels.argmax(axis=0), mass * ~is_contested, len(supply))
    levels, mass = levels[:, is_contested], mass[is_contested]

    def model(shifts: HostArray) -> tuple[HostArray, HostArray]:
        shares, _ = _shares(levels, shifts)
        given = shares @ mass
        return supply - given, np.diag(given) - (shares * mass) @ shares.T

    return _newton(model, len(supply), tol)


def for_barycenter(
    levels: list[HostArray], supplies: list[HostArray], weights: HostArray, tol: float
) -> list[HostArray]:
    """The same for several measures together, whose barycenter is the geometric mean of what they give."""
    owners = np.arange(len(levels)).repeat(list(map(len, levels)))
    ends = np.cumsum(list(map(len, levels)))[:-1]
    own = weights[owners]
    coupling = np.outer(own, own) - own * (owners[:, None] == owners)

    def model(shifts: HostArray) -> tuple[HostArray, HostArray]:
        each, log_sums = zip(*map(_shares, levels, np.split(shifts, ends)), strict=True)
        shares = np.concatenate(each)
        log_barycenter = weights @ log_sums
        barycenter = exp(log_barycenter - logsumexp(log_barycenter))
        given = own * (shares @ barycenter)
        curvature = np.diag(given) + coupling * ((shares * barycenter) @ shares.T) - np.outer(given, given)
        return own * np.concatenate(supplies) - given, curvature

    return np.split(_newton(model, len(owners), tol), ends)
