"""What a plan's row or column sums must satisfy. A class here is all that a new kind of constraint needs.

A marginal holds a batch of masses, (problems, bins), on any device, scaled so that each plan has mass one.
Potentials are in units of the regularisation, and -inf on empty bins.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import over_bins, per_bin
from dot.arrays.blockwise import persisted
from dot.arrays.devices import Device
from dot.arrays.functions import expectation, finite_or, log, namespace, take, to_device_of, to_host, total
from dot.kernels import elementwise, history
from dot.kernels.soft_mean import soft_fit, soft_mean, soft_sums


@per_bin
def _trimmed(potential: Array, log_sums: Array, log_mass: Array) -> Any:
    return namespace(potential).minimum(potential, elementwise.quotient(log_mass, log_sums))


@per_bin
def _room(sums: Array, mass: Array) -> Any:
    return namespace(sums).maximum(mass - sums, 0.0)


@over_bins()
def _distance(sums: Array, mass: Array) -> Any:
    return total(namespace(sums).abs(sums - mass))


@dataclass(frozen=True)
class Marginal(ABC):
    mass: Array

    ceiling: ClassVar[float] = math.inf  # of the potential, in the smooth dual
    fixes_sums: ClassVar[bool] = True  # if not, the total mass of the plan is a constraint of its own

    @cached_property
    def log_mass(self) -> Array:
        return persisted(log(self.mass))

    # The update

    @abstractmethod
    def fit(self, log_sums: Array, reg: HostArray) -> Array:
        """The best potential, given the log sums of the plan without it. `reg` has one number per problem."""

    def sums_at(self, potential: Array, reg: HostArray) -> tuple[Array, Array]:
        """The sums that go with a fitted potential, and their logarithms. They weigh the bins in errors and mixing."""
        return self.mass, self.log_mass

    # The dual term

    @abstractmethod
    def dual(self, potential: Array, reg: HostArray | float = 1.0) -> HostArray:
        """This side's term of the dual objective, for each problem, in units of `reg`."""

    def pending_dual(self, potential: Array, reg: HostArray) -> Any:
        """The same, perhaps as `Pending`."""
        return self.dual(potential, reg)

    # The repair

    @abstractmethod
    def error(self, sums: Array) -> Array:
        """How far these sums are from meeting the constraint, in L1."""

    def trim(self, potential: Array, log_sums: Array) -> Array:
        """The potential, lowered wherever a bin is too heavy."""
        return _trimmed(potential, log_sums, self.log_mass)

    def room(self, sums: Array) -> Array:
        """The mass that each bin can still take."""
        return _room(sums, self.mass)

    @abstractmethod
    def remainder(self, room: HostArray, missing: float) -> Self:
        """The constraint on a plan that adds the `missing` mass within `room`, scaled to mass one."""

    @property
    def spare(self) -> float:
        """The mass that stays where it is, for a batch of one."""
        return 0.0

    def take(self, problems: HostArray) -> Self:
        return replace(self, mass=take(self.mass, problems))

    def on(self, device: Device) -> Self:
        return replace(self, mass=device.put(self.mass))

    def _quotient(self, log_sums: Array) -> Array:
        """ln(mass / sums)."""
        return elementwise.quotient(self.log_mass, log_sums)


class Equal(Marginal):
    """The sums equal the masses."""

    def fit(self, log_sums: Array, reg: HostArray) -> Array:
        return self._quotient(log_sums)

    def dual(self, potential: Array, reg: HostArray | float = 1.0) -> HostArray:
        return to_host(expectation(potential, self.mass))

    def pending_dual(self, potential: Array, reg: HostArray) -> Any:
        return history.dots(potential, self.mass)

    def error(self, sums: Array) -> Array:
        return _distance(sums, self.mass)

    def remainder(self, room: HostArray, missing: float) -> Self:
        return replace(self, mass=room / room.sum())


class AtMost(Marginal):
    """The masses are limits: partial transport. It takes a batch of one."""

    ceiling = 0.0
    fixes_sums = False

    def fit(self, log_sums: Array, reg: HostArray) -> Array:
        """The projection onto sums <= limits with total one, which is min(limits, c * exp(log_sums)).

        Its mass is concave in c, so c is the largest of the values found by assuming that the fullest p
        bins are at their limit.
        """
        limits = to_host(self.mass)[0]
        sums = to_host(log_sums)[0]
        present = np.flatnonzero((limits > 0) & (sums > -np.inf))
        order = present[np.argsort(log(limits[present]) - sums[present])]
        left = 1 - (np.cumsum(limits[order]) - limits[order])
        rest = np.logaddexp.accumulate(sums[order][::-1])[::-1]
        log_scale = np.max(log(np.maximum(left, 0)) - rest)
        potential = np.minimum(log(limits) - np.maximum(sums, elementwise.LOG_ZERO), log_scale)
        return to_device_of(potential[None], log_sums)

    def dual(self, potential: Array, reg: HostArray | float = 1.0) -> HostArray:
        """The least <potential, sums> within the limits."""
        limits = to_host(self.mass)[0]
        values = to_host(potential)[0]
        order = np.argsort(values)
        filled = np.minimum(np.cumsum(limits[order]), 1.0)
        return np.array([expectation(values[order], np.diff(filled, prepend=0.0))])

    def error(self, sums: Array) -> Array:
        xp = namespace(sums)
        excess = xp.sum(xp.clip(sums - self.mass, 0.0, None), axis=1)
        return excess + xp.abs(xp.sum(sums, axis=1) - 1) / 2  # each side counts half of the wrong total

    def remainder(self, room: HostArray, missing: float) -> Self:
        return replace(self, mass=room / missing)

    @property
    def spare(self) -> float:
        spare = float(to_host(self.mass).sum()) - 1
        return spare if spare > 1e-14 else 0.0


@dataclass(frozen=True)
class Penalised(Marginal):
    """Sums of total one may differ from the masses, at a price of ``rho * KL(sums | mass)``. It is on the host.

    An unbalanced plan is such a plan times a mass, which has a closed form: see `solvers.bounds.unbalanced`.
    Leaving that out optimises the shift (f + t, g - t) in each pass (Séjourné, Vialard and Peyré, 2022).
    """

    rho: float  # inf keeps this side exact
    totals: HostArray  # what the masses were divided by

    fixes_sums = False

    @classmethod
    def of(cls, masses: HostArray, rho: float) -> "Penalised":
        totals = masses.sum(axis=1)
        return cls(masses / totals[:, None], rho, totals)

    def fit(self, log_sums: Array, reg: HostArray) -> Array:
        return soft_fit(log_sums, self.mass, self.log_mass, reg / self.rho)

    def sums_at(self, potential: Array, reg: HostArray) -> tuple[Array, Array]:
        return soft_sums(potential, self.mass, self.log_mass, reg / self.rho)

    def log_ratios(self, potential: Any, reg: HostArray | float) -> HostArray:
        """ln(sums / mass) at a fitted potential, and 0 on empty bins."""
        softness = np.reshape(reg / self.rho, (-1, 1))
        return np.where(self.mass > 0, softness * (self.dual(potential, reg)[:, None] - finite_or(potential, 0.0)), 0.0)

    def dual(self, potential: Array, reg: HostArray | float = 1.0) -> HostArray:
        return soft_mean(potential, self.mass, reg / self.rho)

    def error(self, sums: Array) -> Array:
        return total(np.abs(sums - self.mass)) * math.isinf(self.rho)

    def remainder(self, room: HostArray, missing: float) -> Self:
        raise TypeError("an unbalanced plan is rounded to sums of its own choosing")

    def take(self, problems: HostArray) -> Self:
        return replace(self, mass=take(self.mass, problems), totals=self.totals[problems])
