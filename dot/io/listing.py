"""From paths, folders and patterns to a list of files, each with its kind."""

import re
from decimal import Decimal
from pathlib import PurePath

from dot.errors import InputError, shown
from dot.io.export import MAP_ENDINGS
from dot.io.locations import absolute, filesystem, is_url
from dot.io.surface_maps import is_of_a_hemisphere

KINDS = {
    "image": (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"),
    "npy": (".npy",),
    "npz": (".npz",),
    "zarr": (".zarr",),
    "hierarchical": (".nc", ".nc4", ".cdf", ".h5", ".hdf5"),
    "nifti": (".nii", ".nii.gz"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec"),
    "surface": MAP_ENDINGS,
    "matlab": (".mat",),
    "anndata": (".h5ad",),
    "points": (".ply", ".obj", ".xyz"),
    "table": (".csv", ".tsv", ".xlsx", ".xlsm", ".txt", ".tab", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet", ".pq"),
}
_HIDDEN = (".", "~$", "__MACOSX")


def _kind(path: str) -> str | None:
    other = "surface" if is_of_a_hemisphere(path) else None
    return next((kind for kind, endings in KINDS.items() if path.lower().endswith(endings)), other)


def stem_of(path: str) -> str:
    return PurePath(re.sub(r"(?i)\.gz$", "", shown(path))).stem


def natural(path: str) -> list[tuple[Decimal | int, str]]:
    """Sorts 2 before 10 and 0.25 before 0.5, whatever the case. In 2020.1.15 the points are not decimal."""
    parts = re.split(r"((?<![0-9]\.)(?<![0-9])[0-9]+\.[0-9]+(?![0-9]|\.[0-9])|[0-9]+)", path.casefold())
    return [*((Decimal(part), "") if place % 2 else (-1, part) for place, part in enumerate(parts)), (-1, path)]


def _usable(paths: list[str], source: str) -> tuple[list[tuple[str, str]], list[str]]:
    visible = sorted((path for path in paths if not path.rpartition("/")[2].startswith(_HIDDEN)), key=natural)
    groups: dict[str, list[str]] = {}
    for path in visible:
        if kind := _kind(path):
            # Notes lie around in many folders, so text files count only if there is nothing else.
            groups.setdefault("text" if path.lower().endswith(".txt") else kind, []).append(path)
    ranked = sorted(groups, key=lambda kind: (kind != "text", len(groups[kind])), reverse=True)
    if not ranked:
        raise InputError(f"Found no file that can be read in {shown(source)}.")
    if len(ranked) > 1 and ranked[1] != "text" and len(groups[ranked[0]]) == len(groups[ranked[1]]):
        raise InputError(
            f"{shown(source)} has as many {ranked[0]} as {ranked[1]} files. Name the ones you mean, as in "
            "'folder/*.png'."
        )
    chosen = set(groups[ranked[0]])
    skipped = [path.rpartition("/")[2] for path in visible if path not in chosen]
    notes = (
        [f"Skipped {len(skipped)} other item(s): {', '.join(skipped[:5])}{', ...' if len(skipped) > 5 else '.'}"]
        if skipped
        else []
    )
    return [(path, _kind(path) or "") for path in groups[ranked[0]]], notes


def listed(source: str) -> tuple[list[tuple[str, str]], list[str], bool]:
    """The files, notes on what was skipped, and whether `source` named one file itself."""
    location = absolute(source)
    files, root = filesystem(location)
    prefix = location[: len(location) - len(root)] if is_url(location) else ""
    if files.isdir(root):
        if any(files.exists(f"{root}/{name}") for name in ("zarr.json", ".zarray", ".zgroup")):
            return [(location, "zarr")], [], True
        return *_usable([prefix + path.rstrip("/") for path in files.ls(root, detail=False)], source), False
    if files.exists(root):
        if (kind := _kind(location)) is None:
            endings = " ".join(ending for group in KINDS.values() for ending in group)
            raise InputError(f"Cannot tell what kind of file {shown(source)} is. Known endings: {endings}")
        return [(location, kind)], [], True
    if not any(sign in source for sign in "*?["):
        raise InputError(f"There is no file or folder {shown(source)}.")
    # As in a folder, the case of the ending does not matter.
    pattern = re.sub(
        r"\.[A-Za-z]+$", lambda ending: "." + "".join(f"[{c.lower()}{c.upper()}]" for c in ending[0][1:]), root
    )
    return *_usable([prefix + path for path in files.glob(pattern)], source), False
