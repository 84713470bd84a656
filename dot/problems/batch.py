"""Jobs that solve many problems on one collection of measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.costs import power_of
from dot.io.collection import Collection, at_hand, has_clouds, shape_of
from dot.problems import fingerprints
from dot.problems.barycenter import BarycenterProblem
from dot.problems.channels import ChannelProblem
from dot.problems.free_support import FreeSupportProblem
from dot.problems.groups import Groups
from dot.problems.options import Options, check_number
from dot.problems.plain import Plain

AnyBarycenter: TypeAlias = BarycenterProblem | FreeSupportProblem | ChannelProblem


class Source(NamedTuple):
    """The measures and the space as the user gave them. A store knows its job by these."""

    measures: Collection
    space: Any


class Entry(NamedTuple):
    """One barycenter of a batch."""

    number: int
    members: HostArray  # the numbers of its measures
    weights: HostArray | None = None
    changes: Mapping[str, Any] | None = None  # the fields in which its problem differs from the others


@dataclass(frozen=True)
class Batch:
    """Many barycenters. The problem on all the measures is checked once, and each entry is that on some of them."""

    source: Source
    whole: AnyBarycenter
    groups: Groups
    support: Any  # as the user gave it
    masses: str

    def __len__(self) -> int:
        return len(self.groups.names)

    def __getitem__(self, number: int) -> Entry:
        return Entry(number, self.groups.members[number], self.groups.weights[number])


@dataclass(frozen=True)
class Clustering:
    """The problem of `kmeans`."""

    source: Source
    plain: Plain
    k: int
    seed: int

    @classmethod
    def of(cls, measures: Collection, space: Any, options: Options, k: Any, seed: Any) -> "Clustering":
        plain = Plain.of([at_hand(measures)], space, options, ["measure {}"])
        k, seed = check_number("k", k or 0, whole=True), check_number("seed", seed, zero=True, whole=True) or 0
        if k > len(measures):
            raise InputError(f"Expected k to be at most {len(measures):,}, the number of measures, but got {k:,}.")
        if plain.space is None and plain.cost != "sqeuclidean":
            raise InputError("The centres of clouds are on free points, which need cost='sqeuclidean'.")
        return cls(Source(measures, space), plain, k, seed)


class Reference(NamedTuple):
    """The measure from which an embedding's transports start."""

    measure: Collection
    space: Mapping[str, Any] | None = None  # the settings of the earlier embedding that it is from, if it is
    cloud: Collection | None = None  # the same on its points, for a barycenter that may be of clouds


@dataclass(frozen=True)
class Embedding:
    """The problem of `embed`. A reference that was given is the first side of `plain`, and sets the order."""

    source: Source
    plain: Plain
    reference: Collection | None  # with its values as they were given

    @classmethod
    def of(cls, measures: Collection, space: Any, options: Options, reference: Reference | None) -> "Embedding":
        plain = Plain.of([measures], space, options, ["measure {}"])
        own = fingerprints.describe(plain.space, plain.cost) | {"density": plain.density or None}
        name = str(own["cost"])
        if (plain.space is None) if name == "function" else name not in ("matrix", "cosine") and power_of(name) != 2:
            raise InputError(
                f"Vectors can only stand for a squared distance, which the cost {name!r} is not. Use pairwise."
            )
        if reference is None:
            return cls(Source(measures, space), plain, None)
        start = (has_clouds(measures) and reference.cloud) or reference.measure
        shapes = [sorted(shape_of(each, 0)) for each in (start, measures, plain.sides[0])]
        if has_clouds(start) != has_clouds(measures) or (plain.space and shapes[0] not in shapes[1:]):
            raise InputError(f"Expected the reference to be like one of the measures, which are a {measures!r}.")
        both = Plain.of([start, measures], space, options, ["the reference", "measure {}"])
        if both.space and plain.space and plain.space.shares_bins and not both.space.shares_bins:
            raise InputError("The reference has other coordinates than the measures. Bring both onto one grid.")
        own = fingerprints.describe(both.space, both.cost) | {"density": both.density or None}
        for name, earlier in (reference.space or {}).items():
            if own.get(name) != earlier:
                raise InputError(
                    f"The reference is of an embedding whose {name} is {earlier!r}, and here it is {own.get(name)!r}, "
                    "so their vectors could not be compared. Give the same space and options."
                )
        return cls(Source(measures, space), both, start)
