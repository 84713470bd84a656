"""Running a command, and turning its outcome into an exit code."""

import gc
import importlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from dot.cli.parser import build_parser
from dot.errors import ConvergenceWarning, InputError, JobError
from dot.problems.options import JOBS


def _say(said: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Once, though a command checks its problem before the job does."""
    if str(message) in said:
        return
    said.add(str(message))
    print(f"dask-ot: {message}", file=sys.stderr)


def run(arguments: Sequence[str] | None = None) -> int:
    given = build_parser().parse_args(arguments)
    logger = logging.getLogger("dot")
    handler = logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if getattr(given, "verbose", False) else logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says it
            warnings.showwarning = partial(_say, set())
            module = importlib.import_module(f"dot.cli.{'run' if given.command in JOBS else given.command}")
            return int(module.command(given))
    except (InputError, JobError) as error:
        print(f"dask-ot: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        print(
            f"dask-ot: out of memory{f' ({error})' if str(error) else ''}. Give --memory-limit so that the job plans "
            "for less, or use --resize, --count or more workers. With a store, what was done is kept.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("dask-ot: interrupted. With a store, the same command goes on from here.", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label must not crash a terminal that cannot show it
    # Most of a small job's time goes to imports, whose objects the collector would sweep again and again.
    gc.set_threshold(200_000)
    # As an exception, so that queued workers are cancelled and their keys removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        code = run()
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would flush again as it exits
        code = 141
    gc.freeze()
    sys.exit(code)
