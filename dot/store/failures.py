"""Turning what goes wrong in a store into errors that name it."""

import contextlib
import errno
from collections.abc import Iterator

from dot.errors import InputError, JobError, shown

MORE_DISK = "Point Dask's temporary-directory, or a worker's --local-directory, at a larger disk, or add workers."
_OF_THE_DATA = (None, errno.ENOENT, errno.ENOTDIR, errno.EISDIR)


def _is_remote_failure(error: BaseException) -> bool:
    """s3fs passes on the errors of its libraries, which are no OSError."""
    return type(error).__module__.partition(".")[0] in ("botocore", "aiobotocore", "aiohttp", "urllib3")


def _is_outage(error: BaseException) -> bool:
    """Whether it says nothing about what the store holds."""
    is_access = isinstance(error, PermissionError | ConnectionError | TimeoutError)
    return is_access or _is_remote_failure(error) or (isinstance(error, OSError) and error.errno not in _OF_THE_DATA)


@contextlib.contextmanager
def writing(location: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError) or _is_remote_failure(error)):
            raise
        raise JobError(
            f"Cannot write to the store {shown(location)}: {shown(getattr(error, 'strerror', None) or error)}. "
            "What it held is kept: make room or mend the access, and run the same job again."
        ) from error


@contextlib.contextmanager
def spilling(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JobError(f"Cannot write scratch data to {folder}: {error.strerror}. {MORE_DISK}") from None


@contextlib.contextmanager
def reading(location: str, what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, JobError, MemoryError):
        raise
    except Exception as error:  # each codec fails in its own way
        if _is_outage(error):
            raise JobError(
                f"Cannot reach the store {shown(location)}: {shown(error)}. "
                "What it held is kept: run the same job again once it is back."
            ) from error
        raise InputError(
            f"Cannot read {what} of the store {shown(location)}, which seems damaged: {shown(error)}"
        ) from error
