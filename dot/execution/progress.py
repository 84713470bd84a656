"""Telling the user how a job is doing: a bar, log lines, or a callback."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TypeAlias

Report: TypeAlias = dict[str, float]
Listener: TypeAlias = Callable[[Report], object]

_LINE_SECONDS = 10.0
_PHASE_SECONDS = 3.0  # after the last line, a phase that is still running is named
_UNITS = {
    "solves": "measures",
    "groups": "groups",
    "runs": "runs",
    "barycenters": "barycenters",
}  # by a key of the report


def describe(report: Report) -> str:
    if "doing" in report:
        return f"{report['doing']}..."
    if "total" in report:
        left = report["seconds_left"]
        remaining = timedelta(seconds=round(left)) if math.isfinite(left) else "?"
        unit = next((name for key, name in _UNITS.items() if key in report), "pairs")
        return f"{report['done']:,.0f}/{report['total']:,.0f} {unit}, {report['rate']:,.1f} {unit}/s, {remaining} left"
    shown = {
        name: value for name, value in report.items() if name not in ("iteration", "seconds") and math.isfinite(value)
    }
    numbers = (f"{name.replace('_', ' ')} {value:.4g}" for name, value in shown.items())
    return ", ".join([f"iteration {report['iteration']:,.0f}", *numbers])


def counted(done: int, total: int, solved: int, seconds: float) -> Report:
    """For a job of many pieces, of which this run has `solved` so many."""
    rate = solved / max(seconds, 1e-9)
    left = (total - done) / rate if rate else math.inf
    return {"done": done, "total": total, "seconds": seconds, "rate": rate, "seconds_left": left}


@contextlib.contextmanager
def _lines() -> Iterator[Listener]:
    said = -math.inf
    unsaid = None

    def say(report: Report) -> None:
        print(f"[{timedelta(seconds=round(report['seconds']))}] {describe(report)}", file=sys.stderr, flush=True)

    def listen(report: Report) -> None:
        nonlocal said, unsaid
        unsaid = unsaid if "doing" in report else report
        if time.monotonic() >= said + (_PHASE_SECONDS if "doing" in report else _LINE_SECONDS):
            say(report)
            said = time.monotonic()
            unsaid = unsaid if "doing" in report else None

    yield listen
    if unsaid is not None:
        say(unsaid)


@contextlib.contextmanager
def listening(progress: bool | Listener | None) -> Iterator[Listener | None]:
    if not progress or callable(progress):
        yield progress if callable(progress) else None
        return
    if not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        with _lines() as listen:
            yield listen
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(20), bars.TimeElapsedColumn(), bars.TextColumn("{task.description}", markup=False)
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda report: bar.update(
            task, description=describe(report), total=report.get("total"), completed=report.get("done", 0)
        )
