"""A batch of barycenters: which measures go into each, and with what weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, suggestion
from dot.geometry.names import as_series, composed
from dot.geometry.values import check_entries, numbers
from dot.io.collection import Collection, has_clouds
from dot.problems.alignment import order_among, weights_of


def are_rows(weights: Any) -> bool:
    try:
        return weights is not None and np.ndim(weights) == 2
    except ValueError:  # of uneven lengths, which is refused later
        return False


def coded(labels: Any, count: int, what: str, of: str) -> tuple[HostArray, HostArray]:
    """The distinct labels, sorted, and the number of each entry's."""
    import pandas

    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.shape != (count,):
        raise InputError(
            f"Expected {what} to have {count:,} labels, one for each {of}, but their shape is {values.shape}."
        )
    if (is_blank := pandas.isna(values) | (values.astype(str) == "")).any():
        raise InputError(f"There is no label in {what} for {of} {is_blank.argmax()}. Give it one, or leave it out.")
    if values.dtype.kind in "OUT":
        values = np.array([composed(each) if isinstance(each, str) else each for each in values.tolist()])
    return np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)


def column_of(measures: Collection, name: str) -> Any:
    if not has_clouds(measures):
        columns = measures._columns
    else:
        own = [cloud._columns for cloud in measures._data]
        if mixed := [number for number, each in enumerate(own) if len(set(each.get(name, ()))) > 1]:
            raise InputError(f"The points of cloud {mixed[0]} differ in their {name!r}, so it belongs to no one group.")
        columns = {key: [each[key][0] for each in own] for key in own[0] if all(key in each for each in own)}
    if name not in columns:
        known = suggestion(name, columns) if columns else "Give a label for each measure instead."
        raise InputError(f"The input has no column or coordinate {name!r} to group by. {known}")
    return columns[name]


@dataclass(frozen=True)
class Groups:
    names: HostArray
    members: list[HostArray]  # of each group
    weights: list[HostArray | None]  # of those
    overlap: bool  # each has all the measures

    @classmethod
    def of(cls, measures: Collection, groups: Any, weights: Any) -> "Groups":
        count = len(measures)
        if groups is None:
            return cls._of_rows(measures, weights)
        if are_rows(weights):
            raise InputError(
                "The option groups and rows of weights are two ways to ask for many barycenters. Give one."
            )
        labels = column_of(measures, groups) if isinstance(groups, str) else as_series(groups)
        order = order_among(measures, labels, 0, "the measures and their groups")
        names, codes = coded(labels if order is None else np.asarray(labels)[order], count, "groups", "measure")
        categories = getattr(getattr(labels, "dtype", None), "categories", ()) if order is None else ()
        if len(categories) > len(names):
            unused = next(each for each in categories if str(each) not in names.astype(str))
            raise InputError(f"The group {unused!r} has no measure. Remove that category.")
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        if weights is None:
            return cls(names, members, [None] * len(names), False)
        if (shares := weights_of(weights, measures)).shape != (count,):
            raise InputError(f"Expected {count} weights, one per measure, but their shape is {shares.shape}.")
        return cls(names, members, [shares[own] for own in members], False)._checked(shares)

    @classmethod
    def _of_rows(cls, measures: Collection, weights: Any) -> "Groups":
        rows = numbers(weights, "the weights")
        order = order_among(measures, weights, 1, "the measures and their weights")
        rows = rows if order is None else rows[:, order]
        if rows.shape[1] != len(measures) or not len(rows):
            raise InputError(f"Expected {len(measures)} weights, one per measure, but their shape is {rows.shape}.")
        names = np.asarray(weights.index) if hasattr(weights, "iloc") else np.arange(len(rows))
        return cls(names, [np.arange(len(measures))] * len(rows), list(rows), True)._checked(rows)

    def _checked(self, weights: HostArray) -> "Groups":
        check_entries(weights, "the weights")
        for name, own in zip(self.names.tolist(), self.weights, strict=True):
            if own is not None and not own.any():
                raise InputError(f"The group {name!r} has no measure with any weight. Leave it out.")
        return self
