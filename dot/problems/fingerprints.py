"""What tells one problem from another in a store. The hashes are part of the store format."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.geometry.base import settings_of_cost
from dot.geometry.bins import Bins
from dot.geometry.build import between_points, operator_for
from dot.geometry.cost_range import CostRange, hash_of, range_of
from dot.geometry.costs import Cost
from dot.geometry.spaces import Cloud, Space
from dot.problems.regularizers import GroupLasso, Regularizer, SquaredNorm

NAMES_OF_BINS = "names of bins"


def _as_bytes(part: Any) -> bytes:
    if isinstance(part, str):
        return part.encode("utf-8", "replace")
    return (
        part if isinstance(part, bytes) else bytes((np.asarray(to_host(part), "<f8") + 0.0).tobytes())
    )  # -0.0 becomes 0.0


def digest(*parts: Any) -> str:
    """Of arrays, bytes and text."""
    state = hashlib.sha256()
    for data in map(_as_bytes, parts):
        state.update(len(data).to_bytes(8, "little") + data)
    return state.hexdigest()[:32]


def digest_in_pieces(*vectors: tuple[int, Iterable[HostArray]]) -> str:
    """What `digest` gives for whole vectors, from the size of each and its pieces in order."""
    state = hashlib.sha256()
    for size, pieces in vectors:
        state.update((8 * size).to_bytes(8, "little"))
        for piece in pieces:
            state.update(_as_bytes(piece))
    return state.hexdigest()[:32]


def row_digests(rows: Any) -> bytes:
    """One per measure, so that the whole does not depend on the chunks."""
    return b"".join(bytes.fromhex(digest(*row._content) if isinstance(row, Cloud) else digest(row))[:8] for row in rows)


def describe(space: Space | None, cost: Any) -> dict[str, Any]:
    """The settings that a space adds to a job."""
    return settings_of_cost(cost) if space is None else space.settings()


def space_digest(spaces: Sequence[Space], cost_range: CostRange) -> str:
    parts = [space.supports or (repr(space),) for space in spaces]
    parts += [(space.domain.digest,) for space in spaces if space.domain is not None]
    costs = [space.cost_name for space in spaces]
    return digest(str(cost_range.digest), *costs, *(part for each in parts for part in each))


def has_arcs(cost: Any) -> bool:
    return isinstance(cost, str) and cost.endswith("greatcircle")


def of_names(bins: Bins) -> dict[str, str]:
    """Return the part of a fingerprint that tells the names of the bins, which a result repeats."""
    return {NAMES_OF_BINS: digest(*("\0".join(names) for names in bins.names.values()))}


def of_functions(spaces: Sequence[Space]) -> dict[str, str]:
    """For the costs within a support, which debiasing needs: a user's function is known only by all its values."""
    functions = [space for space in spaces if space.cost_name == "function"]
    digests = [str(range_of(operator_for(space)).digest) for space in functions]
    return {"costs within the supports": digest(*digests)} if functions else {}


def of_pair(cost: Cost, numbers: tuple[int, ...], x: HostArray, y: HostArray) -> int:
    """Of all costs between two clouds, and their place in the job. Such hashes add up in any order."""
    return int(digest(numbers, str(between_points(cost, x, y).fold(hash_of) % 2**64)), 16)


def regularizer_digest(regularizer: Regularizer, probe: HostArray) -> str:
    """Ours by their numbers. A user's by what it does at many scales, which a job backs up at its solution."""
    if type(regularizer) in (SquaredNorm, GroupLasso):
        return digest(*vars(regularizer).values())
    scaled = [probe * 10.0**power for power in range(-9, 4)]
    with np.errstate(all="ignore"):
        values = [part for each in scaled for part in (regularizer.value(each), regularizer.argmax(each - each.mean()))]
        return digest(regularizer.modulus, *map(np.float32, values))
