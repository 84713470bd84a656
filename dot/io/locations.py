"""Paths and URLs."""

import contextlib
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dot.errors import InputError, shown

_S3_TRIES = 17  # their pauses are random, and double up to 20 seconds
_REMOVED_AT_ONCE = 32


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location and not location.startswith("file://")


def absolute(location: Any) -> str:
    """A form that means the same to a worker in another folder."""
    if is_url(location):
        return str(location).rstrip("/")
    if not isinstance(location, str | os.PathLike) or not str(location):
        raise InputError(f"Expected a path or a URL, but got {location!r}.")
    return str(Path(str(location).removeprefix("file://")).expanduser().absolute())


def storage_options(location: str, is_patient: bool = True) -> dict[str, Any] | None:
    """Return the options for fsspec and Zarr. No listing is cached, since other processes write too.

    If it `is_patient`, S3 is asked again for about two minutes, unless the user has set a number of tries.
    """
    import fsspec

    if not is_url(location):
        return None
    options: dict[str, Any] = {"use_listings_cache": False}
    if is_patient and location.startswith(("s3://", "s3a://")) and "AWS_MAX_ATTEMPTS" not in os.environ:
        settings = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"retries": {"mode": "standard", "total_max_attempts": _S3_TRIES}} | settings
    return options


def filesystem(location: str, is_patient: bool = True) -> tuple[Any, str]:
    """A first look need not be patient: a wrong address should show at once."""
    import fsspec

    options = storage_options(location, is_patient)
    try:
        found, path = fsspec.core.url_to_fs(location, **options) if options else (fsspec.filesystem("file"), location)
    except (ImportError, ValueError) as error:
        hint = " Install dask-ot with the extra [s3]." if location.startswith("s3") else ""
        raise InputError(f"Cannot open {shown(location)}: {shown(error)}.{hint}") from None
    return found, path


def names_in(location: str) -> list[str]:
    """Return the names in a folder. On S3 a folder's own marker is listed too, and is left out here."""
    files, root = filesystem(location)
    paths = (path.rstrip("/") for path in files.ls(root, detail=False))
    return [path.rpartition("/")[2] for path in paths if path != root.rstrip("/")]


def remove(location: str) -> None:
    """Remove a file or a folder, if it is there.

    fsspec takes a URL with ``*``, ``?`` or ``[`` for a pattern, and would remove whatever matches. So does Zarr when
    it overwrites an array or drops an empty chunk, and it must therefore never be asked to do either.
    """
    files, root = filesystem(location)
    with contextlib.suppress(FileNotFoundError):
        if not (is_url(location) and re.search(r"[*?[]", root)):
            files.rm(root, recursive=True)
            return
        with ThreadPoolExecutor(_REMOVED_AT_ONCE) as pool:
            list(pool.map(files.rm_file, files.find(root)))


def open_file(location: str, compression: str | None = None) -> Any:
    """To read its bytes."""
    files, name = filesystem(location)
    return files.open(name, compression=compression)


def nearest_folder(path: str) -> Path:
    """`path`, or its nearest ancestor that exists."""
    return next(place for place in (Path(path), *Path(path).parents) if os.path.lexists(place))


def require_writable(location: Any, is_file: bool = False) -> None:
    """Try it, since permissions do not tell of read-only or full disks. Leaves nothing behind."""
    path = absolute(location)
    if is_url(path):
        if is_file:
            raise InputError(f"Cannot write {shown(path)}: only stores can be URLs. Give a local path.")
        return
    if is_file and Path(path).is_dir():
        raise InputError(f"Cannot write {location}: it is a folder. Give the name of a file.")
    try:
        with tempfile.TemporaryFile(dir=nearest_folder(str(Path(path).parent) if is_file else path)):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {location}: {error.strerror}. Choose another place.") from None
