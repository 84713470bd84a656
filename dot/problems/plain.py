"""The one step from any input to a plain problem, and the step back for its answer.

A plain problem has masses on one space, with both sides in one order. Names, units, areas and missing values end here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError
from dot.geometry.domain import Domain
from dot.geometry.spaces import Space
from dot.geometry.values import is_missing, masses_in, times_areas
from dot.io.changes import changed
from dot.io.collection import Collection, part, shape_of
from dot.problems.options import Options
from dot.problems.spaces import check_shapes, placed

_ROUNDING = 1e-6  # of a part's share of the mass; data often come in single precision


@dataclass(frozen=True)
class _AsMasses:
    domain: Domain | None
    areas: HostArray | float | None
    what: str
    shares: HostArray | None = None  # that each part must have

    def __call__(self, values: Any, first: int) -> HostArray:
        if self.domain is None:
            return times_areas(masses_in(values, self.what), self.areas)
        rows = to_host(masses_in(values, self.what)).reshape(len(values), -1)
        is_open = self.domain.is_open
        is_blank = is_missing(rows) & (self.domain.unfolded(is_open) == 0)
        rows = self.domain.folded(np.where(is_blank, 0.0, rows))
        if (stray := np.argwhere(rows[:, ~is_open] != 0)).size:
            row, column = stray[0][0], np.flatnonzero(~is_open)[stray[0][1]]
            raise InputError(
                f"Found a mass of {rows[row, column]:g} in {self.what.format(first + row)} at "
                f"{self.domain.place(column)}, which is masked or in no face. Set such entries to 0 or NaN."
            )
        rows = rows if self.areas is None else times_areas(rows, self.areas)
        return (rows if self.shares is None else self._balanced(rows, first)).reshape(values.shape)

    def shares_in(self, rows: HostArray) -> HostArray:
        assert self.domain is not None
        sums = np.array([np.bincount(self.domain.parts + 1, row)[1:] for row in rows.reshape(len(rows), -1)])
        with np.errstate(all="ignore"):  # bad masses are refused later, by name
            return sums / sums.sum(axis=1, keepdims=True)

    def _balanced(self, rows: HostArray, first: int) -> HostArray:
        assert self.domain is not None and self.shares is not None
        parts = self.domain.parts
        found = self.shares_in(rows)
        if (
            is_off := (np.abs(found - self.shares) > _ROUNDING * self.shares) & (rows.min(axis=1, keepdims=True) >= 0)
        ).any():
            row = is_off.any(axis=1).argmax()
            number = min(np.flatnonzero(is_off[row]), key=np.bincount(parts + 1)[1:].__getitem__)
            raise InputError(
                f"The part around {self.domain.place(int(np.argmax(parts == number)))}, of "
                f"{np.count_nonzero(parts == number):,} bin(s), is not connected to the rest. It has "
                f"{found[row, number]:.7g} of the mass of {self.what.format(first + row)}, but "
                f"{self.shares[number]:.7g} of that of the first measure. Mask or empty that part, connect it, or let "
                "the masses differ with unbalanced=."
            )
        factors = np.divide(self.shares, found, out=np.ones_like(found), where=(found > 0) & (self.shares > 0))
        return rows * factors[:, parts]


@dataclass(frozen=True)
class Plain:
    """One or two collections of masses on their space. What lies in files or on workers is still unread."""

    sides: list[Collection]
    space: Space | None  # None for clouds
    cost: Any  # between clouds
    density: bool  # whether the values were per area
    order: HostArray | None  # the flat positions that the bins of the second side had, if they have moved

    @classmethod
    def of(
        cls, given: list[Collection], space: Any, options: Options, names: Sequence[str], keeps_masses: bool = False
    ) -> "Plain":
        """`names` are those of the sides in messages, where {} stands for the number of a measure."""
        what = " and ".join(f"the {name.removesuffix(' {}')}s" if "{}" in name else name for name in names)
        sides, space, cost, density, order = placed(given, space, options, what)
        sides = as_masses(sides, names, space, density, keeps_masses)
        for number, (side, name) in enumerate(zip(sides, names, strict=False)):
            check_shapes(side, [] if space is None else [space], number, name)
        return cls(sides, space, cost or "sqeuclidean", density, order)

    def like(self, given: Sequence[Any], name: str) -> Collection:
        """Return clouds, or values on the bins of the first side and in its units, as masses."""
        data = list(given) if self.space is None else np.array(given)
        like = replace(self.sides[0], _data=data, labels=None, _columns={})
        return as_masses([like], [name], self.space, self.density)[0]

    def as_given(self, masses: Any) -> Any:
        """Return one measure in the units of the input. This is the inverse of `like`."""
        if self.space is None:
            return masses
        areas = self.space.areas if self.density else None
        return as_given(masses.ravel(), areas, self.space.domain).reshape(masses.shape)


def as_given(masses: Any, areas: Any, domain: Domain | None) -> Any:
    """Return flat masses in the form that the job's input had. `areas` is None unless that was per area."""
    values = masses if areas is None else masses / np.where(areas > 0, areas, np.inf)
    return values if domain is None else domain.unfolded(values)


def as_masses(
    sides: list[Collection], names: Sequence[str], space: Space | None, density: bool, keeps_masses: bool = False
) -> list[Collection]:
    """Return values on the bins of a space as masses: times their areas, and checked against its closed bins."""
    domain = space.domain if space else None
    areas = space.areas if space and density else None
    if density and areas is None:
        raise InputError(
            "Values per area (density=True) need bins that have an area: a Grid, a Mesh, or a Globe whose cells' areas "
            "are known. If the values are masses, give density=False (--no-density)."
        )
    if domain is None and areas is None:
        return sides
    for side, name in zip(sides, names, strict=False):
        for number in range(len(side) if domain and isinstance(side._data, list) else bool(domain)):
            if domain and shape_of(side, number) not in (domain.shape, domain.is_open.shape):
                raise InputError(
                    f"Expected {name.format(number)} to have shape {domain.shape}, for {domain!r}, but its shape is "
                    f"{shape_of(side, number)}."
                )
    change = _AsMasses(domain, areas, names[0])
    if domain is not None and domain.parts.max() > 0 and not keeps_masses:
        change = replace(change, shares=change.shares_in(change(np.asanyarray(part(sides[0], 0, 1).load()), 0))[0])
    return [changed(side, replace(change, what=name)) for side, name in zip(sides, names, strict=False)]
