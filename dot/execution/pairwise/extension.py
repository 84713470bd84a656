"""Taking the store of a pairwise job over for the same measures, followed by new ones."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io.locations import filesystem
from dot.problems import fingerprints

if TYPE_CHECKING:
    from dot.store.root import Store

_SIDES = (("row", "measures", "measure"), ("column", "others", "other measure"))
_EACH = 8  # bytes of a measure's digest


def _path(location: str, side: int) -> tuple[Any, str]:
    files, root = filesystem(location)
    return files, f"{root}/checkpoint/digests-{side}"


def keep_digests(store: "Store", digests: Sequence[bytes]) -> None:
    """They only serve to name a measure that has changed."""
    from dot.store.failures import writing

    with writing(store.location):
        for side, own in enumerate(digests):
            files, path = _path(store.location, side)
            files.pipe_file(path, own)


def _require_prefix(store: "Store", side: int, digests: bytes, labels: HostArray) -> None:
    axis, key, what = _SIDES[side]
    stored = store.read(axis).tolist()
    refusal = f"Cannot extend the store {shown(store.location)}, which is unchanged:"
    if len(labels) < len(stored):
        raise InputError(
            f"{refusal} it has {len(stored):,} {key}, and only {len(labels):,} are given. Give its own first."
        )
    for number, (old, new) in enumerate(zip(stored, labels.tolist(), strict=False)):
        if old != new:
            raise InputError(
                f"{refusal} its {what} {number} is {old!r}, and not {new!r}. Give its own first, in order."
            )
    if fingerprints.digest(digests[: _EACH * len(stored)]) == store.attributes["fingerprint"][key]:
        return
    name = f"one of its {key}"
    files, path = _path(store.location, side)
    with contextlib.suppress(OSError, StopIteration):
        kept = files.cat_file(path)
        number = next(place for place, (old, new) in enumerate(zip(kept, digests, strict=False)) if old != new) // _EACH
        name = f"{what} {number} ({stored[number]!r})"
    raise InputError(f"{refusal} {name} has changed since it was stored. Restore it, or start anew with overwrite.")


def take_over(
    location: str, job: Mapping[str, Any], digests: Sequence[bytes], labels: Mapping[str, HostArray], total: int
) -> None:
    """One commit makes the store this job's, unfinished. Whichever run comes next makes room in it."""
    from dot.store.root import attributes, claim

    found = attributes(location)
    if (
        found is None
        or found["kind"] != job["kind"]
        or not found["variables"]
        or found["fingerprint"] == job["fingerprint"]
    ):
        return
    if "costs" in job["fingerprint"]:
        raise InputError(
            "A store of clouds under a cost function cannot be extended: it knows that only by all its values."
        )
    grown = ["measures", "labels", *["others"] * bool(found["fingerprint"]["others"] and len(digests) == 2)]
    earlier = {**job, "fingerprint": job["fingerprint"] | {name: found["fingerprint"][name] for name in grown}}
    with claim(location, earlier, overwrite=False) as store:
        for side, own in enumerate(digests):
            _require_prefix(store, side, own, labels[_SIDES[side][0]])
        layout = store.attributes["layout"]
        store.commit(
            fingerprint=job["fingerprint"],
            finished=False,
            layout=layout | {"tally": layout["tally"] | {"total": total}},
        )


def make_room(store: "Store", names: Sequence[str], labels: Mapping[str, HostArray]) -> None:
    """Safe to repeat. The statuses grow last, since their shape says whether this is done."""
    from dot.store.failures import writing

    shape = tuple(map(len, labels.values()))
    if store.array("status").shape == shape:
        return
    with writing(store.location):
        for name, values in labels.items():
            store.array(name).resize(values.shape)
            store.array(name)[...] = values
        for name in names:
            store.array(name).resize(shape)
