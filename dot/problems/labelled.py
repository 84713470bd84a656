"""Barycenters and distances along named dimensions. Every dimension that is not reduced is kept."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.fields import areas_in, ever_present, places_in
from dot.geometry.globe import Globe
from dot.geometry.names import is_xarray, order_of_labels
from dot.geometry.values import check_entries, numbers
from dot.io.collection import Collection, shape_of, taken
from dot.io.dimensions import MEASURE, Stack, core_of, labelled_in, names_in, require_dimensions
from dot.io.words import counts_measures
from dot.problems.alignment import weights_of
from dot.problems.barycenter import BarycenterProblem
from dot.problems.degrees import ON_THE_GLOBE
from dot.problems.free_support import FreeSupportProblem
from dot.problems.groups import Groups, are_rows
from dot.problems.layers import Layers
from dot.problems.measures import measures_from
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem

GROUP = "group"


class Naming(NamedTuple):
    """The user's `dim` and `core_dims`."""

    reduced: tuple[str, ...]
    core: tuple[str, ...]

    @classmethod
    def of(cls, dim: Any, core_dims: Any) -> "Naming":
        return cls(names_in(dim, "dim"), names_in(core_dims, "core_dims"))


def _channel_of(array: Any, channels: Any) -> list[str]:
    if channels is None:
        return []
    if not isinstance(channels, str) and not -array.ndim <= channels < 0:
        raise InputError("With named dimensions, give channels as a name, or as a number from the end such as -1.")
    name = channels if isinstance(channels, str) else array.dims[channels]
    require_dimensions(array, [name], "channels")
    return [name]


def _core_of(array: Any, naming: Naming, space: Any, options: Options) -> list[str]:
    """Return the dimensions of the bins, with that of the channels last."""
    channel = _channel_of(array, options.channels)
    given = [name for name in naming.core if name not in channel]
    return [*core_of(array, [*naming.reduced, *channel], given, space), *channel]


def _reduced_in(array: Any, naming: Naming, space: Any, options: Options, call: str) -> tuple[list[str], list[str]]:
    """Return the dimensions that count the measures of one problem, and those of the bins."""
    require_dimensions(array, naming.reduced, "dim")
    core = _core_of(array, naming, space, options)
    leading = [name for name in array.dims if name not in core]
    if not naming.reduced and len(leading) != 1:
        guess = next((name for name in reversed(leading) if counts_measures(name)), leading[-1] if leading else None)
        raise InputError(
            f"Beside its bins, the array has the dimensions {', '.join(leading) or 'none'}. Name those that count the "
            f"measures, as in dot.{call}(array, dim={guess!r}). The others are kept."
        )
    return list(naming.reduced or leading), core


def _unnamed(given: Any, naming: Naming, options: Options, groups: Any = None) -> Stack:
    if naming.reduced or naming.core:
        raise InputError(
            "The options dim and core_dims need dimensions with names, as a DataArray or a NetCDF or Zarr variable "
            "has. Wrap the array in xarray.DataArray(values, dims=...)."
        )
    return Stack.of_collection(
        measures_from(given, options.channels is not None, groups if isinstance(groups, str) else None)
    )


def _with_globe(array: Any, core: list[str], space: Any, options: Options) -> tuple[Any, Options]:
    """Fields get the globe of their dataset where that has more to say than their coordinates: a mask, or areas."""
    places = places_in(array) if space is None and array is not None else None
    dimensions = list(dict.fromkeys(name for each in places or () for name in each.dims))
    is_round = not callable(options.cost) and options.cost in (*ON_THE_GLOBE, *ON_THE_GLOBE.values())
    if not (dimensions and is_round and dimensions == core[: len(core) - (options.channels is not None)]):
        return space, options
    mask = ever_present(array, dimensions)
    if not mask.any() or (mask.all() and areas_in(array, dimensions) is None):
        return space, options
    return Globe.of(array, ON_THE_GLOBE.get(options.cost, options.cost), mask), replace(options, cost=None)


def _channels_in(stack: Stack, is_named: bool, options: Options) -> Any:
    return -1 if is_named and options.channels is not None else options.channels


def _within(values: Any, wanted: Any, what: str, along: Sequence[str] | None = None) -> Any:
    """Return a DataArray with the labels that are `wanted`, along the dimensions that it shares with those."""
    for name in (name for name in along or values.dims if name in wanted.indexes and name in values.indexes):
        own, index = values.indexes[name], wanted.indexes[name]
        if own.equals(index):
            continue
        if not own.is_unique or (found := own.get_indexer(index)).min() < 0:
            odd = "they repeat" if not own.is_unique else f"{index[found.argmin()]} is missing"
            raise InputError(f"The labels of {what} do not match along {name!r}: {odd}. Select or align them first.")
        values = values.isel({name: found}).assign_coords({name: wanted[name].variable})
    return values


def _weights_along(weights: Any, stack: Stack, members: Collection) -> HostArray:
    """Return a weight for each measure of the stack. A DataArray is broadcast by name."""
    shape = tuple(stack.sizes.values())
    if is_xarray(weights) and set(weights.dims) <= set(stack.sizes):
        weights = _within(weights, stack.coordinates, "the weights")
        if odd := [name for name in weights.dims if weights.sizes[name] != stack.sizes[name]]:
            raise InputError(
                f"Expected {stack.sizes[odd[0]]} weights along {odd[0]!r}, but got {weights.sizes[odd[0]]}."
            )
        found = numbers(weights.variable.set_dims(stack.sizes).values, "the weights")
    elif is_xarray(weights) and MEASURE not in stack.sizes:
        raise InputError(
            f"The weights have the dimensions {weights.dims}, but the measures lie along {tuple(stack.sizes)}."
        )
    else:
        found = np.ones(len(members)) if weights is None else weights_of(weights, members)
        if found.shape != (len(members),) and (found.size != len(members) or found.shape != shape[-found.ndim :]):
            raise InputError(f"Expected {len(members)} weights, one per measure, but their shape is {found.shape}.")
    check_entries(found, "the weights")
    rows = np.broadcast_to(found.reshape(-1, len(members)), (len(stack.measures) // len(members), len(members)))
    if not rows.any(axis=1).all():
        raise InputError("The weights of some barycenter are all zero. Give each a measure with some weight.")
    return rows


def _members_of(stack: Stack, reduced: list[str], groups: Any) -> Collection:
    """Return the labels and columns of one problem's measures, to align weights and groups with."""
    if reduced == [MEASURE] and len(stack.sizes) == 1 and not isinstance(groups, str):
        return stack.measures
    sizes = {name: stack.sizes[name] for name in reduced}
    own = {
        str(name): each for name, each in stack.coordinates.coords.items() if each.dims and set(each.dims) <= set(sizes)
    }
    if isinstance(groups, str) and groups.partition(".")[0] in own and groups not in own:  # such as time.month
        try:
            own[groups] = stack.coordinates[groups]
        except (KeyError, AttributeError):
            raise InputError(f"The coordinate has no part {groups!r} to group by.") from None
    columns = {name: np.asarray(each.variable.set_dims(sizes).values).ravel() for name, each in own.items()}
    if stack.measures._columns or isinstance(stack.measures._data, list):
        return stack.measures
    labels = list(map(str, stack.coordinates.indexes[reduced[0]])) if len(reduced) == 1 and reduced[0] in own else None
    return Collection(np.zeros((math.prod(sizes.values()), 1)), labels, _columns=columns)


@dataclass(frozen=True)
class LabelledBarycenters:
    """A barycenter for each place along the kept dimensions, and for each group. `whole` is on all the layers."""

    stack: Stack
    reduced: list[str]
    layers: Layers
    whole: BarycenterProblem | FreeSupportProblem
    weights: HostArray  # a row for each place
    groups: Groups | None
    rescales: bool
    has_own_space: bool

    @classmethod
    def of(
        cls, given: Any, space: Any, options: Options, naming: Naming, weights: Any, groups: Any, rescale: bool,
        make: Callable[..., Any],
    ) -> "LabelledBarycenters":  # fmt: skip
        """``make(sides, space, options)`` returns the problem of one barycenter."""
        if rescale and options.unbalanced is not None:
            raise InputError("The options rescale and unbalanced are two ways to set the barycenter's mass. Give one.")
        if isinstance(space, list | tuple):
            raise InputError("With dim, core_dims, rescale or signed, all measures share one space. Give one.")
        has_own_space = space is not None
        if (array := labelled_in(given)) is None:
            stack, reduced = _unnamed(given, naming, options, groups), [MEASURE]
        else:
            reduced, core = _reduced_in(array, naming, space, options, "barycenter")
            stack = Stack.of(array, core, reduced)
            space, options = _with_globe(array, core, space, options)
        layers = Layers.of([stack.measures], _channels_in(stack, array is not None, options), options)
        whole = make(layers.split([stack.measures]), layers.space(space), replace(options, channels=None, signed=False))
        members = _members_of(stack, reduced, groups)
        has_rows = (
            are_rows(weights)
            and len(reduced) == 1
            and not (is_xarray(weights) and set(weights.dims) <= set(stack.sizes))
        )
        found = None
        if has_rows or groups is not None:
            if is_xarray(groups):
                groups = (
                    _within(groups, stack.coordinates, "the groups")
                    .transpose(*reduced, missing_dims="ignore")
                    .values.ravel()
                )
            found = Groups.of(members, groups, weights if has_rows else None)
        shares = _weights_along(None if has_rows else weights, stack, members)
        return cls(stack, reduced, layers, whole, shares, found, rescale, has_own_space)

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions along which the barycenters lie."""
        kept = {name: size for name, size in self.stack.sizes.items() if name not in self.reduced}
        return kept | ({GROUP: len(self.groups.names)} if self.groups else {})

    def members_of(self, number: int) -> tuple[HostArray, HostArray]:
        """Return the numbers of a barycenter's measures, and their weights."""
        place, group = divmod(number, len(self.groups.names) if self.groups else 1)
        weights = self.weights[place]
        own = self.groups.members[group] if self.groups else np.arange(len(weights))
        row = self.groups.weights[group] if self.groups else None
        return place * len(weights) + own, weights[own] if row is None else row


def _aligned(arrays: list[Any], cores: list[list[str]], apart: Sequence[str]) -> list[Any]:
    """Return two arrays with the same labels along the dimensions that they share. One may have more of them."""
    first, second = arrays
    for name in (name for name in first.dims if name in second.dims and name not in (*cores[0], *cores[1], *apart)):
        shorter, longer = sorted((first, second), key=lambda each: each.sizes[name])
        matched = _within(longer, shorter, "the two sides", [name])
        first, second = (shorter, matched) if shorter is first else (matched, shorter)
        if first.sizes[name] != second.sizes[name]:
            raise InputError(
                f"The dimension {name!r} has the lengths {first.sizes[name]} and {second.sizes[name]} on the two sides."
            )
    return [first, second]


def _in_step(stacks: list[Stack]) -> list[Stack]:
    """Return two stacks, of which one came without names, along one dimension. A single measure meets all."""
    counts = [len(each.measures) for each in stacks]
    if 1 in counts and counts[0] != counts[1]:
        return [
            replace(each, sizes={}, coordinates=each.coordinates.drop_dims(list(each.sizes), errors="ignore"))
            if count == 1
            else each
            for each, count in zip(stacks, counts, strict=True)
        ]
    if counts[0] != counts[1] or max(len(each.sizes) for each in stacks) > 1:
        shapes = " and ".join(str(tuple(each.sizes.values())) for each in stacks)
        raise InputError(
            f"Expected two stacks of equal length, but the measures lie in the shapes {shapes}. For all pairs between "
            "them, use dot.pairwise(a, others=b). To broadcast, give two DataArrays."
        )
    first, second = stacks
    order = order_of_labels(second.measures.labels, first.measures.labels, "the two stacks")
    measures = second.measures if order is None else taken(second.measures, order)
    coordinates = second.coordinates.drop_dims(list(second.sizes), errors="ignore")
    return [first, replace(second, measures=measures, sizes=first.sizes, coordinates=coordinates)]


@dataclass(frozen=True)
class LabelledDistances:
    """A transport for each place of an array. `pairs` has the layers of both sides, or of one against itself."""

    stacks: list[Stack]
    sizes: dict[str, int]
    renamed: dict[str, str]  # the dimensions of the second side that have another name among those
    layers: Layers
    pairs: PairwiseProblem
    has_own_space: bool

    @classmethod
    def of(
        cls, given: list[Any], space: Any, options: Options, naming: Naming, mass: Any, is_paired: bool
    ) -> "LabelledDistances":
        """Unless it `is_paired`, each measure along the reduced dimensions meets each of the other side."""
        has_own_space, arrays = space is not None, list(map(labelled_in, given))
        named = [each for each in arrays if each is not None]
        reduced: list[list[str]]
        if is_paired:
            reduced, cores = [[]] * len(named), [_core_of(each, naming, space, options) for each in named]
        else:
            found = [_reduced_in(each, naming, space, options, "pairwise") for each in named]
            reduced, cores = [own for own, _ in found], [core for _, core in found]
        if len(named) == 2:
            cores[1] = cores[0] if sorted(cores[0]) == sorted(cores[1]) else cores[1]
            named = _aligned(named, cores, [*reduced[0], *reduced[1]])
        if named:
            space, options = _with_globe(named[0], cores[0], space, options)
        labelled = iter(zip(named, cores, reduced, strict=True))
        stacks, across = [], []
        for each, array in zip(given, arrays, strict=True):
            own = None if array is None else next(labelled)
            stacks.append(Stack.of(*own) if own else _unnamed(each, Naming((), ()) if named else naming, options))
            across.append(own[2] if own else [] if is_paired else [MEASURE])
        stacks = _in_step(stacks) if is_paired and len(named) < 2 else stacks
        renamed = {name: f"other_{name}" if name in stacks[0].sizes else name for name in across[-1]}
        both = stacks[0].sizes | {renamed.get(name, name): size for name, size in stacks[-1].sizes.items()}
        last = [*across[0], *renamed.values()]
        sizes = {name: both[name] for name in (*(name for name in both if name not in last), *last)}
        sides = [each.measures for each in stacks]
        layers = Layers.of(sides, _channels_in(stacks[0], bool(named), options), options)
        if layers.count > 1 and mass is not None:
            raise InputError(
                "The option mass does not say how much of each channel or sign to move. Solve them one by one."
            )
        pairs = PairwiseProblem.of(
            layers.split(sides), layers.space(space), replace(options, channels=None, signed=False), mass
        )
        return cls(stacks, sizes, renamed, layers, pairs, has_own_space)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def bins(self) -> int:
        return math.prod(shape_of(self.pairs.sides[0], 0))
