"""Paths and URLs."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

from dot.errors import InputError


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location and not location.startswith("file://")


def absolute(location: Any) -> str:
    """A form that means the same to a worker in another folder."""
    if is_url(location):
        return str(location).rstrip("/")
    if not isinstance(location, str | os.PathLike) or not str(location):
        raise InputError(f"Expected a path or a URL, but got {location!r}.")
    return str(Path(str(location).removeprefix("file://")).expanduser().absolute())


def shown(text: object) -> str:
    """For messages and logs: without the passwords and tokens that URLs can hold."""
    return re.sub(r"(://\S*?)\?\S*=\S*", r"\1", re.sub(r"://\S*@", "://", str(text)))


def filesystem(location: str) -> tuple[Any, str]:
    import fsspec

    try:
        found, path = (
            fsspec.core.url_to_fs(location, use_listings_cache=False)
            if is_url(location)
            else (fsspec.filesystem("file"), location)
        )
    except (ImportError, ValueError) as error:
        hint = " Install dask-ot with the extra [s3]." if location.startswith("s3") else ""
        raise InputError(f"Cannot open {shown(location)}: {shown(error)}.{hint}") from None
    return found, path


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
