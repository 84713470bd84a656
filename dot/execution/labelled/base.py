"""What the jobs along named dimensions share: their coordinates and attributes, and how a store knows them."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution import sources
from dot.execution.workers.executor import Executor
from dot.geometry.costs import power_of
from dot.geometry.spaces import Space
from dot.io.coordinates import Encoded, encoded
from dot.io.dimensions import Stack
from dot.problems import fingerprints
from dot.solvers.state import Status

_STATUS = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(map(str, Status))}


def coordinates_along(coordinates: Any, dimensions: Iterable[str], taken: Iterable[str]) -> Encoded:
    """Return the coordinates that lie along some of these dimensions. The names that are `taken` are the result's."""
    dimensions = set(dimensions)
    found = encoded(
        coordinates.drop_vars([name for name, own in coordinates.coords.items() if set(own.dims) - dimensions])
    )
    for name in (*dimensions, *found.variables):
        if (
            name in (*taken, "checkpoint")
            or name.startswith(("space_", "group_", "history_", "__", "."))
            or "/" in name
        ):
            raise InputError(f"A result cannot have a dimension or a coordinate named {name!r}. Rename it.")
    return found


def units_of(stack: Stack, space: Space | None, has_own_space: bool, cost: str) -> dict[str, dict[str, Any]]:
    """Return the attributes of the variables that every result has."""
    bins = stack.measures._bins
    units = {bins.units.get(name) for name in bins.axes}
    unit = units.pop() if len(units) == 1 and not has_own_space else None
    unit = "km" if "greatcircle" in cost else unit if cost not in ("function", "matrix", "cosine") else None
    power = f"{power_of(cost):g}" if unit else ""
    costs = {"units": unit if power == "1" else f"{unit}{power}"} if unit else {}
    return {
        "cost": {"long_name": "upper bound on the transport cost"} | costs,
        "lower": {"long_name": "lower bound on the transport cost"} | costs,
        "costs": {"long_name": "transport cost from a measure to its barycenter"} | costs,
        "divergence": {"long_name": "Sinkhorn divergence"} | costs,
        "distance": {"long_name": "Wasserstein distance"} | ({"units": unit} if unit else {}),
        "status": _STATUS,
        "measure_status": _STATUS,
    }


def layout_of(
    coordinates: Encoded, dimensions: dict[str, list[str]], attributes: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """Return the layout of a result that has variables with these `dimensions`, beside its coordinates."""
    own = {name: dict(attributes.get(name, {})) for name in dimensions}
    for name, along in dimensions.items():
        others = [key for key, each in coordinates.dimensions.items() if each != [key] and set(each) <= set(along)]
        own[name] |= {"coordinates": " ".join(others)} if others else {}
    return {
        "dimensions": coordinates.dimensions | dimensions,
        "attributes": coordinates.attributes | own,
        "types": coordinates.types,
        "coordinates": list(coordinates.variables),
    }


def fingerprint_of(
    executor: Executor, digests: list[str], space: Space | None, layout: Mapping[str, Any], values: Iterable[HostArray]
) -> dict[str, str]:
    """`values` are those of the coordinates, and whatever else belongs to the input."""
    said = json.dumps([layout["dimensions"], layout["attributes"]], sort_keys=True)
    parts = ("\0".join(own.ravel().tolist()) if own.dtype.kind == "T" else own.tobytes() for own in values)
    return {
        "measures": fingerprints.digest(*digests),
        "space": "" if space is None else sources.space_digest(executor, space),
        "coordinates, attributes or weights": fingerprints.digest(said, *parts),
    }
