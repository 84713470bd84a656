"""Shapes from what has been read as clouds or as matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dot.errors import InputError, require_choice, shown
from dot.geometry.shapes import Shape
from dot.geometry.spaces import Cloud
from dot.io.collection import Collection
from dot.io.options import Reading


def as_clouds(reading: Reading) -> Reading:
    """Return how to read the points of shapes, with their features as further coordinates."""
    columns = reading.columns and [*reading.columns, *(reading.features or ())]
    return replace(reading, form="cloud", columns=columns, features=None)


def _shape_of(cloud: Cloud, features: Sequence[str]) -> Shape:
    names = list(cloud._axes or ())
    for name in features:
        require_choice("column of features", name, names)
    places = [names.index(name) for name in features]
    shape = Shape(np.delete(cloud.points, places, axis=1), cloud.weights, cloud.points[:, places] if places else None)
    shape._index, shape._columns = cloud._index, cloud._columns
    return shape


def from_clouds(clouds: Collection, reading: Reading) -> Collection:
    return replace(clouds, _data=[_shape_of(cloud, reading.features or ()) for cloud in clouds._data])


def from_matrices(matrices: Any, what: str) -> list[Shape]:
    """`matrices` are the distances of one shape, or a stack of them."""
    try:
        return [Shape(distances=own) for own in (np.asarray(matrices) if np.ndim(matrices) == 3 else [matrices])]
    except InputError as error:
        raise InputError(f"{shown(what)}: {error}") from None
