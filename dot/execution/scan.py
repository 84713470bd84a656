"""Reading a collection once, where its measures lie, for what a job must know of each."""

import math
from collections.abc import Callable
from typing import Any

from dot.execution.workers.executor import Executor, Task
from dot.io.collection import Collection, pieces, shape_of

NUMBERS_AT_ONCE = 2**21


def _scan(_: None, function: Callable[..., Any], piece: Any, first: int, *args: Any) -> tuple[int, Any]:
    return first, function(piece, first, *args)


def scanned(
    executor: Executor, measures: Collection, function: Callable[..., Any], *args: Any, numbers: int = NUMBERS_AT_ONCE
) -> list[Any]:
    """``function(piece, first, labels, *args)`` for runs of the measures with about so many `numbers`, in order."""
    rows = max(1, numbers // math.prod(shape_of(measures, 0)))
    labels = measures.labels
    tasks = (
        Task(_scan, (function, piece, first, labels and labels[first : first + rows], *args))
        for first, piece in zip(range(0, len(measures), rows), pieces(measures, rows), strict=True)
    )
    return [found for _, found in sorted(executor.stream(tasks, None), key=lambda result: result[0])]
