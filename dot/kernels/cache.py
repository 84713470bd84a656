"""Numba's cache of machine code, with two changes."""

import hashlib
from functools import cache
from importlib import resources
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


@cache
def _sources() -> str:
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.name.endswith(".py"))).hexdigest()


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Numba watches a kernel's own file alone, so after an upgrade it could run an old helper.
        self._cache_file._source_stamp = self._impl.locator.get_source_stamp(), _sources()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, and SciPy. Machine code needs only the allocator.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
