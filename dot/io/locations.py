"""Paths and URLs."""

import os
import tempfile
from pathlib import Path
from typing import Any

from dot.errors import InputError, shown

_S3_TRIES = 17  # their pauses are random, and double up to 20 seconds


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location and not location.startswith("file://")


def absolute(location: Any) -> str:
    """A form that means the same to a worker in another folder."""
    if is_url(location):
        return str(location).rstrip("/")
    if not isinstance(location, str | os.PathLike) or not str(location):
        raise InputError(f"Expected a path or a URL, but got {location!r}.")
    return str(Path(str(location).removeprefix("file://")).expanduser().absolute())


def storage_options(location: str) -> dict[str, Any] | None:
    """For fsspec and Zarr. S3 is asked again for about two minutes, unless the user has set a number of tries."""
    import fsspec

    if not location.startswith(("s3://", "s3a://")) or "AWS_MAX_ATTEMPTS" in os.environ:
        return None
    settings = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {"config_kwargs": {"retries": {"mode": "standard", "total_max_attempts": _S3_TRIES}} | settings}


def filesystem(location: str, is_patient: bool = True) -> tuple[Any, str]:
    """A first look need not be patient: a wrong address should show at once."""
    import fsspec

    options = (is_patient and storage_options(location)) or {}
    try:
        found, path = (
            fsspec.core.url_to_fs(location, use_listings_cache=False, **options)
            if is_url(location)
            else (fsspec.filesystem("file"), location)
        )
    except (ImportError, ValueError) as error:
        hint = " Install dask-ot with the extra [s3]." if location.startswith("s3") else ""
        raise InputError(f"Cannot open {shown(location)}: {shown(error)}.{hint}") from None
    return found, path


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
