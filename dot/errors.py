"""What the package raises and warns."""

import contextlib
import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar


class InputError(ValueError):
    """The input or the options cannot be used. Nothing was changed."""


class JobError(RuntimeError):
    """A job could not go on, because of its cluster, its disk or its numbers. What it stored is kept."""


class StoreUnseen(JobError):
    """A worker cannot reach the job's store."""


class Superseded(Exception):
    """Another task of the same job has taken over a block."""


class ConvergenceWarning(UserWarning):
    """A job stopped before it reached the accuracy that was asked for. Its bounds still hold."""


is_quiet = ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a job inside another, which warns for it. Unlike a filter of warnings, this leaves other threads alone."""
    token = is_quiet.set(True)
    try:
        yield
    finally:
        is_quiet.reset(token)


def warn(message: str) -> None:
    """At the line of the user's program that called this package."""
    if is_quiet.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def nothing_stored() -> InputError:
    return InputError("This job has stored nothing yet. Try again in a moment, or run it again.")


def shown(text: object) -> str:
    """For messages and logs: without the passwords and tokens that URLs can hold."""
    return re.sub(r"(://\S*?)\?\S*=\S*", r"\1", re.sub(r"://\S*@", "://", str(text)))


def suggestion(given: object, known: Iterable[str]) -> str:
    """The end of a message about a name that is not one of `known`."""
    names = list(known)
    close = difflib.get_close_matches(str(given), names, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from: {', '.join(names)}."


def require_choice(what: str, given: object, known: Iterable[str]) -> None:
    names = list(known)
    if not isinstance(given, str) or given not in names:
        raise InputError(f"Unknown {what} {given!r}. {suggestion(given, names)}")
