"""Shapes from what has been read as clouds or as matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from dot.errors import InputError, shown
from dot.geometry.shapes import Shape
from dot.geometry.spaces import Cloud
from dot.io.collection import Collection
from dot.io.options import Reading


def from_clouds(clouds: Collection, reading: Reading) -> Collection:
    """The last coordinates of the clouds are the features, if any were named."""
    count = len(reading.features or ())

    def shape_of(cloud: Cloud) -> Shape:
        points, features = np.split(cloud.points, [cloud.points.shape[1] - count], axis=1)
        shape = Shape(points, cloud.weights, features if count else None)
        shape._index, shape._columns = cloud._index, cloud._columns
        return shape

    return replace(clouds, _data=list(map(shape_of, clouds._data)))


def from_matrices(matrices: Any, what: str) -> list[Shape]:
    """`matrices` are the distances of one shape, or a stack of them."""
    try:
        return [Shape(distances=own) for own in (np.asarray(matrices) if np.ndim(matrices) == 3 else [matrices])]
    except InputError as error:
        raise InputError(f"{shown(what)}: {error}") from None
