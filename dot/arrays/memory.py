"""How much memory this process may take, and the refusal of arrays that would not fit in it."""

import contextlib
from functools import cache
from pathlib import Path

import psutil

from dot.errors import InputError

_NEVER_REFUSED = 2**24  # bytes, so that a small job need not ask the system


@cache
def machine_memory() -> float:
    """Return the bytes of the machine, or the lower limit that a container, SLURM or `ulimit` has set."""
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    for name in ("RLIMIT_RSS", "RLIMIT_AS", "RLIMIT_DATA"):
        with contextlib.suppress(AttributeError):  # only Linux has them
            if (allowed := psutil.Process().rlimit(getattr(psutil, name))[0]) > 0:
                limit = min(limit, allowed)
    return float(limit)


def process_memory() -> float:
    """Return the bytes that a job's arrays may take in this process."""
    return 0.8 * machine_memory()


def require_room(size: float, what: str, remedy: str) -> None:
    """Raise an error if `what` needs more bytes than this process may take. Call it before allocating them."""
    if size > _NEVER_REFUSED and size > process_memory():
        raise InputError(
            f"{what} cannot fit: that needs about {size / 1e9:,.1f} GB of memory, and "
            f"{process_memory() / 1e9:,.1f} GB is available. {remedy}"
        )
