"""Measures on a space with a shape of its own, or given per area, as the masses that the solvers take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError
from dot.geometry.domain import Domain
from dot.geometry.spaces import Space, areas_of, domain_of
from dot.geometry.values import is_missing, masses_in, times_areas
from dot.io.changes import changed
from dot.io.collection import Collection, part, shape_of
from dot.problems.request import Request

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


def as_masses(sides: list[Collection], names: list[str], space: Space | None, request: Request) -> list[Collection]:
    """Lazily, where they are lazy. In `names`, {} stands for the number of a measure."""
    domain = domain_of(space)
    areas = areas_of(space) if request.density else None
    if request.density and areas is None:
        raise InputError("density=True needs bins that have an area: a Grid, a Globe or a Mesh.")
    if domain is None and areas is None:
        return sides
    for side, name in zip(sides, names, strict=True):
        for number in range(len(side) if domain and isinstance(side._data, list) else bool(domain)):
            if domain and shape_of(side, number) not in (domain.shape, domain.is_open.shape):
                raise InputError(
                    f"Expected {name.format(number)} to have shape {domain.shape}, for {domain!r}, but its shape is "
                    f"{shape_of(side, number)}."
                )
    change = _AsMasses(domain, areas, names[0])
    if domain is not None and domain.parts.max() > 0 and not request.keeps_masses:
        change = replace(change, shares=change.shares_in(change(np.asanyarray(part(sides[0], 0, 1).load()), 0))[0])
    return [changed(side, replace(change, what=name)) for side, name in zip(sides, names, strict=True)]
