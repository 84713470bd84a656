"""Numba's cache of machine code, made quick to load and safe to share. It rests on Numba's private classes."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable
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
    """`folders` lists where to look, given Numba's own choice. New code goes to the last."""

    def __init__(self, function: Any, folders: Callable[[str], list[str]]) -> None:
        super().__init__(function)
        self._folders = folders

    def _choose_files(self, folder: str, signature: Any, codegen: Any) -> None:
        # Numba numbers the files of all signatures in one index, and workers that compile together would mix them up.
        key = hashlib.sha256(repr(self._index_key(signature, codegen)).encode()).hexdigest()[:16]
        # It also watches only the date of a kernel's own file, so after an upgrade it could run an old helper.
        package, _, module = self._py_func.__module__.rpartition(".")
        stamp = (
            _sources(module) if package == __package__ else (self._impl.locator.get_source_stamp(), _sources("powers"))
        )
        self._cache_file = IndexDataCacheFile(folder, f"{self._impl.filename_base}-{key}", stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders(self.cache_path):
            with contextlib.suppress(Exception):  # a damaged file, or a Numba that has changed: it compiles anew
                # Numba would first import its whole compiler, and SciPy. Machine code needs only the allocator.
                rtsys.initialize(context)
                self._choose_files(folder, signature, context.codegen())
                if (compiled := self._load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # that, or a full disk, costs only the next start its time
            folder = self._folders(self.cache_path)[-1]
            os.makedirs(folder, exist_ok=True)
            self._choose_files(folder, signature, compiled.codegen)
            self._save_overload(signature, compiled)
