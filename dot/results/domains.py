"""A space with a shape of its own among the variables of a result, and so of its store."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dot.geometry.cells import Cells
from dot.geometry.domain import Domain
from dot.geometry.globe import Globe
from dot.geometry.graph import Graph
from dot.geometry.masked_grid import MaskedGrid
from dot.geometry.mesh import Mesh
from dot.geometry.spaces import Space

_MAKERS: dict[str, Callable[..., Domain]] = {
    Globe.kind: Globe,
    Cells.kind: Cells,
    Mesh.kind: Mesh,
    Graph.kind: Graph.from_arrays,
    MaskedGrid.kind: MaskedGrid,
}


def variables_of(space: Space | None) -> dict[str, Any]:
    domain = space.domain if space else None
    return {} if domain is None else {f"space_{name}": values for name, values in domain.arrays.items()}


def dimensions_of(space: Space | None) -> dict[str, list[str]]:
    return {name: [f"{name}_{axis}" for axis in range(values.ndim)] for name, values in variables_of(space).items()}


def domain_in(variables: Mapping[str, Any], settings: Mapping[str, Any]) -> Domain | None:
    names = [name for name in variables if name.startswith("space_")]
    if not names or "space" not in settings:
        return None
    arrays = {name.removeprefix("space_"): getattr(variables[name], "values", variables[name]) for name in names}
    with warnings.catch_warnings(action="ignore"):  # of repairs, which the job has reported
        return _MAKERS[settings["space"]](
            **{name: np.asarray(each) for name, each in arrays.items()}, cost=settings["cost"]
        )
