"""Our tasks as Dask's: how they are sent and run, and what their failures mean."""

import asyncio
import contextlib
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Future, KilledWorker

from dot.errors import InputError, JobError
from dot.execution.workers.allocator import reusing_freed_memory
from dot.execution.workers.executor import WorkersLost, is_dask

_LOSSES = (KilledWorker, CancelledError, asyncio.CancelledError)


def random_word() -> str:
    """Of letters alone, so that Dask takes it as part of a key's prefix."""
    return uuid.uuid4().hex[:6].translate(str.maketrans("0123456789", "ghijklmnop"))


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Sort what a task can end in: a loss to recover from, the user's input, or a failure."""
    try:
        yield
    except _LOSSES as error:
        cause = "a task was on each of several workers that died" if isinstance(error, KilledWorker) else None
        raise WorkersLost(cause or "the cluster has dropped the job's data") from error
    except (InputError, JobError):
        raise
    except Exception as error:
        raise JobError(f"A task failed on a worker with {type(error).__name__}: {error}") from error


def is_computed_by_dask(value: Any) -> bool:
    return is_dask(value) or isinstance(value, Future)


class Call:
    """A function with its plain arguments, where Dask does not search them for keys.

    Dask is given the `needs`, and passes their values. Any further ones that it passes come last.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = [... if is_computed_by_dask(value) else value for value in arguments]
        self.needs = [value for value in arguments if is_computed_by_dask(value)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"needs": []}

    def __call__(self, *values: Any) -> Any:
        given = iter(values)
        arguments = [next(given) if value is ... else value for value in self.arguments]
        with reusing_freed_memory():
            return self.function(*arguments, *given)


def same(value: Any) -> Any:
    return value
