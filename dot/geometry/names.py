"""The one rule by which names are matched: those of bins, of axes and of measures, from any source.

Names that match in another order are aligned. Names that partly match are refused. Default names
(0, 1, 2, ...) go by position. So do wholly different ones, where a space says what the positions mean.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError

Names: TypeAlias = tuple[str, ...]


def composed(name: str) -> str:
    """The form in which names are compared. macOS saves "é" as two characters, and others as one."""
    return unicodedata.normalize("NFC", name)


def outline_of(name: str) -> str:
    """What near twins share: names that differ only in case, accents, spaces, or characters that look alike."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(each for each in letters if unicodedata.category(each) not in ("Mn", "Cf", "Zs", "Pd", "Pc"))


def kept_apart(names: Iterable[str]) -> list[str]:
    """Return a note for each of these distinct names that is a near twin of an earlier one."""
    spellings: dict[str, str] = {}
    firsts = ((name, spellings.setdefault(outline_of(name), name)) for name in names)
    return [f"{name!r} and {first!r} kept apart" for name, first in firsts if first != name]


def middle_of(label: Any) -> float | None:
    """Return the middle of a finite interval of pandas, and None for anything else."""
    middle = getattr(label, "mid", None)
    return float(middle) if isinstance(middle, Real) and np.isfinite(label.length) else None


def as_names(labels: Iterable[Any]) -> Names:
    """As text, with 1.0 and 1 alike. An interval is known by its middle."""
    plain = (label if (middle := middle_of(label)) is None else middle for label in labels)
    return tuple(f"{label:.15g}" if isinstance(label, float | np.floating) else composed(str(label)) for label in plain)


def bearing_of(name: str) -> str | None:
    """Return "latitude" or "longitude" if that is what the name means. Those of a rotated pole serve as well."""
    found = re.fullmatch(r"(?:grid_|nav_|x)?(?:(lat|latitude)|lon|long|lng|longitude)", name.strip().lower())
    return found and ("latitude" if found[1] else "longitude")


def bearings_of(array: Any, among: Iterable[Any]) -> dict[str, str]:
    """Return the coordinates of an xarray that are a "latitude" or a "longitude", by the CF conventions or by name."""
    found = {}
    for name in (name for name in among if name in array.coords and array[name].dtype.kind in "iuf"):
        said = array[name].attrs
        unit = str(said.get("units", "degrees")).lower()
        called = bearing_of(str(said.get("standard_name", name))) if unit.startswith(("deg", "°")) else None
        for bearing, way in (("latitude", "north"), ("longitude", "east")):
            if called == bearing or re.fullmatch(f"degrees?[_ ]?({way}|{way[0]})", unit):
                found[composed(str(name))] = bearing
    return found


def is_xarray(array: Any) -> bool:
    return hasattr(array, "dims") and hasattr(array, "coords")


def as_series(given: Any) -> Any:
    """Return a dict as a pandas Series, whose index has its keys, and anything else as it is."""
    if not isinstance(given, Mapping) or is_xarray(given):
        return given
    import pandas

    return pandas.Series(given)


def indexes_of(array: Any) -> list[Any]:
    """The pandas index of each axis of a frame, a series or an xarray; None for one that has none."""
    if is_xarray(array):
        return [array.indexes.get(name) for name in array.dims]
    if hasattr(array, "axes") and hasattr(array, "iloc"):
        return list(array.axes)
    return [None] * len(getattr(array, "shape", ()))


def names_along(array: Any, axis: int) -> Names | None:
    indexes = indexes_of(array)
    return as_names(indexes[axis]) if axis < len(indexes) and indexes[axis] is not None else None


def are_default(names: Sequence[str]) -> bool:
    return all(name == str(number) for number, name in enumerate(names))


def numbers_for(names: Sequence[str] | None, count: int) -> Names | None:
    """Return the default names of so many things, if `names` are those in some order."""
    numbers = tuple(map(str, range(count))) if names is not None and len(names) == count else ()
    return numbers if names and set(names) == set(numbers) else None


def _keys(names: Sequence[str], wanted: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """Without regard to case and padding, unless those tell names apart."""
    names, wanted = (list(map(composed, side)) for side in (names, wanted))
    folded = [[" ".join(name.casefold().split()) for name in side] for side in (names, wanted)]
    if all(len(set(keys)) == len(set(side)) for keys, side in zip(folded, (names, wanted), strict=True)):
        return folded[0], folded[1]
    return names, wanted


def are_unrelated(names: Sequence[str] | None, others: Sequence[str] | None) -> bool:
    """Whether both sides have names of their own, and none in common."""
    if not names or not others or are_default(names) or are_default(others):
        return False
    keys, other_keys = _keys(names, others)
    return set(keys).isdisjoint(other_keys)


def order_of_labels(names: Sequence[str] | None, labels: Sequence[str] | None, what: str) -> HostArray | None:
    """As `order_for`, for values such as weights that belong to the measures with these `labels`."""
    # Whole numbers may be what is left of the row numbers of a frame.
    if (
        names
        and labels
        and are_unrelated(names, labels)
        and not any(all(map(str.isdigit, each)) for each in (names, labels))
    ):
        raise InputError(
            f"The names of {what} have nothing in common, such as {labels[0]!r} and {names[0]!r}. Give both the same "
            "names, or leave the names out to go by position."
        )
    return order_for(names, labels, what, may_have_more=True)


def order_for(
    names: Sequence[str] | None, wanted: Sequence[str] | None, what: str, may_have_more: bool = False
) -> HostArray | None:
    """The positions in `names` of those that are `wanted`; None to go by position. `what` says what they name."""
    if names is None or wanted is None:
        return None
    keys, wanted_keys = _keys(names, wanted)
    places = {key: place for place, key in enumerate(keys)}
    is_found = [key in places for key in wanted_keys]
    if list(keys) == list(wanted_keys) or not any(is_found):
        return None
    are_distinct = len(places) == len(keys) and len(set(wanted_keys)) == len(wanted_keys)
    has_defaults = are_default(names) or are_default(wanted)
    if are_distinct and all(is_found) and (len(names) == len(wanted) or (may_have_more and not has_defaults)):
        return np.array([places[key] for key in wanted_keys])
    if has_defaults:
        return None
    if not are_distinct:
        raise InputError(f"The names of {what} differ and repeat, so they cannot be matched. Make them distinct.")
    known = set(wanted_keys)
    extra = [name for name, key in zip(names, keys, strict=True) if key not in known]
    odd = wanted[is_found.index(False)] if not all(is_found) else extra[0]
    raise InputError(
        f"The names of {what} match only in part: {odd!r} is on one side alone. Give both sides the same names, "
        "or leave the names out to go by position."
    )
