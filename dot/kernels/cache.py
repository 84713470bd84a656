"""Numba's cache of machine code, made quick to load and safe to share."""

import contextlib
import hashlib
import re
from functools import cache
from importlib import resources
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


@cache
def _sources(module: str) -> str:
    """A hash of a module of kernels, and of those that it imports."""
    text = resources.files(__package__).joinpath(f"{module}.py").read_text()
    lines = re.findall(r"^from dot\.kernels(?:\.(?!gpu\b)(\w+))? import (.*)", text, re.MULTILINE)
    imported = {name.split()[0] for own, names in lines for name in ([own] if own else names.split(","))}
    return hashlib.sha256("".join([text, *map(_sources, sorted(imported))]).encode()).hexdigest()


class KernelCache(FunctionCache):
    def _choose_files(self, signature: Any, codegen: Any) -> None:
        # Numba numbers the files of all signatures in one index, and workers that compile together would mix them up.
        key = hashlib.sha256(repr(self._index_key(signature, codegen)).encode()).hexdigest()[:16]
        # It also watches a kernel's own file alone, so after an upgrade it could run an old helper.
        package, _, module = self._py_func.__module__.rpartition(".")
        stamp = self._impl.locator.get_source_stamp(), _sources(module if package == __package__ else "powers")
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}-{key}", stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, and SciPy. Machine code needs only the allocator.
        rtsys.initialize(context)
        self._choose_files(signature, context.codegen())
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._choose_files(signature, compiled.codegen)
        with contextlib.suppress(OSError):  # a full disk costs only the next start its time
            super().save_overload(signature, compiled)
