"""Turning what goes wrong in a store into errors that name it."""

import contextlib
from collections.abc import Iterator

from dot.errors import InputError, JobError
from dot.locations import shown


@contextlib.contextmanager
def writing(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JobError(
            f"Cannot write to the store {shown(location)}: {shown(error.strerror or error)}. "
            "What it held is kept: make room or mend the access, and run the same job again."
        ) from error


@contextlib.contextmanager
def reading(location: str, what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec fails in its own way
        raise InputError(
            f"Cannot read {what} of the store {shown(location)}, which seems damaged: {shown(error)}"
        ) from error
